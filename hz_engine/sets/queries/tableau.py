"""Support values of a small convex set, in all directions at once.

A call to a backend costs many times what such a linear program does, so the dual simplex method
runs here on a stack of dense tableaux. It only proposes: each bound is proved from its multipliers
and met by a point, and where anything is in doubt there is no answer and the backend decides.
"""

from dataclasses import dataclass

import numpy as np

from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import FORMED, ROUNDING, VERTEX
from hz_engine.sets.form import Form

#: The most rows and factors together, for which `ROUNDING` covers every sum.
_LONGEST = 400
#: The most numbers in all tableaux together.
_MAX_NUMBERS = 1 << 20
#: Costs are moved by this share, so that no two steps tie and the method cannot cycle.
_NUDGES = 1e-12 * (1.5 + np.sin(np.arange(_LONGEST) ** 2.0) / 2)
#: A factor may pass its bound by this much, and no smaller entry is a pivot.
_SMALL = 1e-11


@dataclass(frozen=True, eq=False)
class Tableau:
    """{G ξ + c : A ξ = b, ‖ξ‖∞ ≤ 1}, where the absolute values in each row of A sum to 1.

    `blur` and `slack` cover the rounding of each coordinate and each row, past and to come.
    """

    G: Floats
    c: Floats
    A: Floats
    b: Floats
    blur: Floats
    slack: Floats

    @classmethod
    def of(cls, Z: Form) -> "Tableau | None":
        """Return a small convex set with constraints, unless one is mostly rounding error."""
        image, factors = Z.image, Z.factors
        if Z.n_binary or not Z.n_constraints or Z.dim + Z.n_continuous + Z.n_constraints > _LONGEST:
            return None
        G, A, b = blocks.dense(image.Gc), blocks.dense(factors.Ac), blocks.dense(factors.b)[:, 0]
        sizes = np.abs(A).sum(axis=1)
        errors = 0.0 if factors.terms is None else FORMED * blocks.dense(factors.terms)[:, 0]
        if not (errors < VERTEX * sizes).all():
            return None
        blur = FORMED * image.terms + ROUNDING * (np.abs(image.c) + np.abs(G).sum(axis=1))
        return cls(G, image.c, A / sizes[:, None], b / sizes, blur, errors / sizes + 2 * ROUNDING)

    @np.errstate(all="ignore")
    def supports(self, directions: Floats) -> tuple[Floats, Floats] | None:
        """Return a bound on each row's support value and a point that attains it, or None."""
        A, b, costs = self.A, self.b, directions @ self.G
        sizes = np.abs(costs).sum(axis=1)
        if len(costs) * A.size > _MAX_NUMBERS:
            return None
        if (found := _solved(A, b, costs / (sizes[:, None] + 1e-300))) is None:
            return None
        factors, multipliers = found[0], found[1] * sizes[:, None]
        bounds = multipliers @ b + np.abs(costs - multipliers @ A).sum(axis=1)
        bounds += np.abs(multipliers) @ self.slack
        feasible = np.abs(factors @ A.T - b).max() <= _SMALL
        if not (feasible and (bounds - (costs * factors).sum(axis=1) <= VERTEX * sizes).all()):
            return None
        bounds += directions @ self.c + np.abs(directions) @ self.blur
        return bounds, factors @ self.G.T + self.c


def _solved(A: Floats, b: Floats, costs: Floats) -> tuple[Floats, Floats] | None:
    """Maximise each row of costs. Return the factors and the multipliers, as rows."""
    (m, n), count = A.shape, len(costs)
    # A factor that is in one row alone starts in the basis. Other rows get one that must be 0.
    alone = np.abs(A) * (np.count_nonzero(A, axis=0) == 1)
    first, each = alone.argmax(axis=1), np.arange(m)
    lacking = (alone[each, first] < 1e-6).nonzero()[0]
    width = n + lacking.size
    first[lacking] = np.arange(n, width)
    radii = np.zeros(width + 1)
    radii[:n] = 1.0
    rows, nudged = np.zeros((m, width + 1)), np.zeros((count, width + 1))
    rows[:, :n], rows[:, -1], rows[lacking, first[lacking]] = A, b, 1.0
    nudged[:, :n] = costs + _NUDGES[:n]
    leads = rows[each, first]
    rows /= leads[:, None]
    T = np.empty((count, m + 1, width + 1))
    T[:, :m], T[:, m] = rows, nudged - nudged[:, first] @ rows
    body, reduced, sides = T[:, :m], T[:, m], T[:, :m, -1]
    basis, every = first[None].repeat(count, 0), np.arange(count)
    column = every[:, None]
    for _ in range(20 + 4 * (m + n)):
        # The reduced cost of a basic factor is exactly 0, and the others sit at their best bound.
        x = np.sign(reduced) * radii
        values = sides - (body @ x[..., None])[..., 0]
        excess = np.abs(values) - radii[basis]
        leaving = excess.argmax(axis=1)
        worst = excess[every, leaving]
        if worst.max() <= _SMALL:
            x[column, basis] = values
            return x[:, :n].clip(-1.0, 1.0), (nudged - reduced)[:, first] / leads
        # The step passes every factor whose flip to its other bound leaves the row still violated.
        row = T[every, leaving]
        gains = row * x * np.copysign(2.0, -values[every, leaving])[:, None]
        order = np.where(gains > _SMALL, np.abs(reduced / row), np.inf).argsort(axis=1)
        enough = gains[column, order].cumsum(axis=1) >= worst[:, None] - _SMALL / 2
        place, busy = enough.argmax(axis=1), worst > _SMALL
        if (busy > enough[every, place]).any():
            return None
        entering = np.where(busy, order[every, place], basis[every, leaving])
        row /= row[every, entering][:, None]
        T -= T[every, :, entering][..., None] * row[:, None]
        T[every, leaving], basis[every, leaving] = row, entering
    return None
