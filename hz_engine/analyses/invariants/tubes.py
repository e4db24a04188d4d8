"""Zonotopes that hold the states of many steps, with one linear law for each step.

The step is the law plus a rest, which is bounded over that step's zonotope by bisection in the few
dimensions of the state. Errors then pass through the stable law, and do not compound as they do
with a generator for each neuron.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.boxes import bisected
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs.steps import Step
from hz_engine.reach.horizon import Corners
from hz_engine.reach.zonotopes import ZonotopeDomain, ZonotopeSets
from hz_engine.sets.hybrid_zonotope import HybridZonotope

#: Generators that a zonotope keeps, and points to which a law is fitted.
TUBE_GENERATORS, POINTS = 400, 256
#: A box is bisected while its bound on the rest is this share of the sampled range too far out.
EXCESS = 0.25
#: Bisection stops once a step has bounded about this many values in all.
MAX_VALUES = 150_000


class Zonotope(NamedTuple):
    """The points `centre` + ξ `generators`, with |ξ| ≤ 1."""

    centre: Floats
    generators: Floats

    @classmethod
    def of(cls, terms: Floats) -> "Zonotope":
        """Take the centre and the generators as rows."""
        return cls(terms[0], terms[1:][terms[1:].any(axis=1)])

    def as_set(self) -> HybridZonotope:
        return HybridZonotope(self.generators.T, None, self.centre)


class LinearizingDomain(ZonotopeDomain):
    """It takes a lone set through a query of one step. Once that overflows, it is all NaN."""

    def step(self, sets: ZonotopeSets, t: int, noise: Corners, deadline: Deadline) -> ZonotopeSets:
        if not t:
            return sets
        enclosure = sets.enclosure.copy()
        if noise[0].shape[1]:
            enclosure.append_box(*noise)
        if (following := _followed(enclosure, self.query.steps[t], self._both)) is None:
            return self.enclose(*np.full((2, *sets.enclosure.size.shape), np.nan))
        return ZonotopeSets.of(following)

    def reduce(self, sets: ZonotopeSets) -> ZonotopeSets:
        """Each step ends with a reduction, so that the next holds the image of its result."""
        return sets

    @cached_property
    def _both(self) -> Circuit:
        return self.query.steps[1].circuit.beside_input()


def _followed(enclosure: Enclosure, step: Step, both: Circuit) -> Enclosure | None:
    """Take a step from an enclosure of states and noise. `both` keeps those beside the result."""
    Z = Zonotope.of(enclosure.zonotope())
    if not np.abs(np.vstack(Z)).max() < 1e100:
        return None
    random, n = np.random.default_rng(0), step.circuit.stages[-1].b.size
    axes, inverse = principal(Z.generators, n)
    local = Z.generators @ inverse.T
    radii = _padded(np.abs(local).sum(axis=0), np.abs(inverse) @ np.abs(np.vstack(Z)).sum(axis=0))

    signs = np.sign(random.normal(size=(POINTS, radii.size)) / radii @ local.T)
    offsets = signs @ local * np.minimum(random.uniform(0, 1.5, (POINTS, 1)), 1.0)
    offsets = np.concatenate([offsets, -offsets])
    values = step.circuit(Z.centre + offsets @ axes.T)
    if not np.isfinite(values).all():
        return None
    fit = np.linalg.lstsq(offsets / radii, values - values.mean(axis=0), 1e-7)[0]
    law = fit.T / radii @ inverse
    rests = values - (Z.centre + offsets @ axes.T) @ law.T
    directions, measures = principal(rests - rests.mean(axis=0), n)
    rests = rests @ measures.T

    last = Stage.affine(np.hstack([-law, np.eye(n)]), np.zeros(n))
    stages = Stage.affine(axes, Z.centre), *both.stages, last, Stage.affine(measures, np.zeros(n))
    # A rest that is small beside the next set, in its own direction, is not worth bisecting.
    widths = np.abs(Z.generators @ law.T @ measures.T).sum(axis=0)
    room = EXCESS * np.ptp(rests, axis=0) + 1e-3 * widths + 1e-9 * np.abs(rests).max()
    wanted = rests.min(axis=0) - room, rests.max(axis=0) + room
    lower, upper = _range(Circuit(stages), radii, local, wanted)
    pad = _padded(np.zeros(n), np.maximum(upper, -lower))
    enclosure.append_box(lower - pad, upper + pad)
    enclosure.bound(Stage.affine(np.hstack([law, directions]), np.zeros(n)))
    enclosure.reduce()
    return enclosure if np.isfinite(enclosure.box()).all() else None


def principal(rows: Floats, n: int) -> tuple[Floats, Floats]:
    """Return axes as columns and their inverse: principal ones for the first n coordinates.

    They are orthonormal once each coordinate is scaled by a power of two.
    """
    sizes = np.abs(rows).sum(axis=0)
    scales = np.ldexp(1.0, np.frexp(np.maximum(sizes, 1e-6 * sizes.max() + 1e-100))[1])
    scaled, turn = rows[:, :n] / scales[:n], np.eye(rows.shape[1])
    turn[:n, :n] = np.linalg.eigh(scaled.T @ scaled)[1]
    return scales[:, None] * turn, turn.T / scales


def _padded(radii: Floats, sizes: Floats) -> Floats:
    """Allow for the rounding of coordinates of these sizes, and for axes not quite orthonormal."""
    return np.asarray(radii + ROUNDING * sizes.sum() + 1e-150)


def _range(
    circuit: Circuit, radii: Floats, generators: Floats, wanted: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """Bound a circuit's values over a zonotope around 0, which is within the radii."""
    lower, upper, (least, most) = -radii[None], radii[None], wanted
    bounds, spent = np.array([[np.inf], [-np.inf]]) + np.zeros(least.size), 0
    branching_score = _branching_score(circuit)
    while len(lower):
        enclosure = Enclosure.of_boxes(lower, upper, TUBE_GENERATORS)
        enclosure.follow(Step(circuit))
        low, high = enclosure.box()
        spent += len(lower) * circuit.size[0]
        loose = ~((low >= least) & (high <= most)).all(axis=1)
        loose &= spent + 2 * loose.sum() * circuit.size[0] <= MAX_VALUES
        bounds[0] = np.minimum(bounds[0], low[~loose].min(axis=0, initial=np.inf))
        bounds[1] = np.maximum(bounds[1], high[~loose].max(axis=0, initial=-np.inf))
        lower, upper = lower[loose], upper[loose]
        lower, upper, _ = bisected(lower, upper, (upper - lower) * branching_score, 2)
        near = _may_meet(lower, upper, generators, radii)
        lower, upper = lower[near], upper[near]
    return bounds[0], bounds[1]


def _branching_score(circuit: Circuit) -> Floats:
    """Guess how much each input moves the first values that bend."""
    W = np.eye(circuit.stages[0].inputs)
    for stage in circuit.folded:
        W = stage.W @ W
        if stage.bends:
            far = np.full(stage.b.size, 1e30)
            W = W[(stage.activation(far) != far) | (stage.activation(-far) != -far)]
            break
    return np.asarray(np.abs(W).sum(axis=0))


def _may_meet(lower: Floats, upper: Floats, generators: Floats, radii: Floats) -> Bools:
    """Say which boxes no plane is found to separate from the zonotope."""
    nearest = np.clip(0.0, lower, upper)
    normals = nearest / (radii * radii)
    support = np.abs(normals @ generators.T).sum(axis=1)
    # `radii` has the generators' rounding errors on top of their sum.
    errors = np.abs(normals) @ (radii * (1 + ROUNDING) - np.abs(generators).sum(axis=0))
    return np.asarray(~((normals * nearest).sum(axis=1) > support + errors))
