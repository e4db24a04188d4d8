"""Bounds on the runs from boxes of factors, by Taylor models and linear programs.

The faces that a run must be inside are linear inequalities on a model's parameters, up to its
terms of higher order. So a bound under them errs by the square of the box's size.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hz_engine.analyses.reachable.direct.runs import RegionUnion, SampledRuns
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics import simplex
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs import effort
from hz_engine.reach.horizon import Corners, Flowpipe, given_noise
from hz_engine.reach.taylor import TaylorDomain
from hz_engine.sets.queries.supports import axes

#: A set is split rather than followed once its errors are so many times the box that it must be in.
SWOLLEN = 0.5


class Enclosed(NamedTuple):
    """For each box."""

    #: As (box, step, side): on the negated state and then the state, of the runs that belong.
    bounds: Floats
    #: The starts at which the bounds of step 0 were found, as (box, side, state).
    starts: Floats
    #: For each factor, its share in the errors.
    branching_scores: Floats
    effort: float


class _Rows(NamedTuple):
    """Each set's inequalities A ξ ≤ b on its parameters, and the box that it is from."""

    A: Floats
    b: Floats
    boxes: Ints

    def of(self, chosen: Ints | Bools) -> "_Rows":
        return _Rows(self.A[chosen], self.b[chosen], self.boxes[chosen])


@np.errstate(all="ignore")
def enclosed(
    runs: SampledRuns,
    corners: Corners,
    depth: float,
    errors: Floats | None,
    deadline: Deadline,
    *,
    ahead: bool,
) -> Enclosed:
    """Bound the starts, or if `ahead` the states of every step. Each step may add the `errors`."""
    (lower, upper), n, domain = corners, runs.dim, TaylorDomain(runs.query, depth)
    sides, count, parameters = axes(n), len(lower), domain.axes.size
    bounds = np.full((count, runs.steps + 1 if ahead else 1, 2 * n), -np.inf)
    starts = (lower / 2 + upper / 2)[:, None, :n].repeat(2 * n, axis=1)
    branching_scores = np.zeros((count, parameters + lower.shape[1] - n))
    first, noise = (
        domain.enclose(lower[:, :n], upper[:, :n]),
        given_noise(runs.query, lower[:, n:], upper[:, n:]),
    )
    rows = _Rows(np.empty((count, 0, parameters)), np.empty((count, 0)), np.arange(count))

    def bound(step: int, states: TaylorModels, own: _Rows) -> None:
        values = states.mapped(sides)
        most, points = simplex.maximised(values.linear.transpose(1, 2, 0), own.A, own.b)
        domain.effort += effort.of_arrays(60 * parameters + 100, 8 * n * parameters * own.A.size)
        found = np.fmin(np.fmin(values.centre + most + _rest(values), values.greatest()), np.inf)
        found[np.isneginf(most).any(axis=1)] = -np.inf
        np.maximum.at(bounds[:, step], own.boxes, found)
        if not step:
            starts[own.boxes] = states.centre[:, None] + points @ states.linear.swapaxes(0, 1)

    # A set's owner is its row before the step, since an argmax may make several sets of one.
    pipe = Flowpipe(
        domain, first, range(runs.steps + 1), deadline, lambda t, _: noise(t, rows.boxes)
    )
    for t in pipe:
        domain.bound(sets := pipe.sets, t, 0.0)
        rows, states = rows.of(sets.owners), sets.states
        if t and errors is not None:
            states = TaylorModels(states.terms, states.remainder + errors, parameters)
        sets, possible = (
            replace(sets, states=states, owners=rows.boxes),
            np.ones(len(sets), np.bool_),
        )
        lost = domain.lost(sets)
        if (union := runs.within[t]) is not None:
            A, b, possible = _inequalities(union, states)
            rows = _Rows(np.hstack([rows.A, A]), np.hstack([rows.b, b]), rows.boxes)
            if t and not ahead:
                widths = union.box.upper - union.box.lower
                lost |= (
                    (states.extents[1] > SWOLLEN * widths) & (states.extents[1] > states.extents[0])
                ).any(axis=1)
        if not t and runs.curves is not None:
            room = runs.curves.room(states)
            b = room.centre + _rest(room) + (0.0 if errors is None else errors.max())
            A, known = -room.linear.transpose(1, 2, 0), np.isfinite(b + room.radius)
            A, b = np.where(known[..., None], A, 0.0), np.where(known, b, 1.0)
            possible &= (b + (1 + ROUNDING) * np.abs(A).sum(axis=2) >= 0).all(axis=1)
            rows = _Rows(np.hstack([rows.A, A]), np.hstack([rows.b, b]), rows.boxes)
        ends = possible & (lost | (t == runs.steps))
        own = sets.branching_scores[ends]
        np.add.at(branching_scores[:, : own.shape[1]], rows.boxes[ends], own)
        if ahead:
            bound(t, states[possible], rows.of(possible))
            bounds[rows.boxes[ends], t + 1 :] = np.inf
        elif ends.any():
            bound(0, first.states[rows.boxes[ends]], rows.of(ends))
        rows, sets = rows.of(going := possible & ~ends), sets[going]
        pipe.sets = replace(sets, owners=np.arange(len(sets)))
    scores = np.zeros(lower.shape)
    scores[:, domain.axes], scores[:, n:] = np.hsplit(branching_scores, [parameters])
    return Enclosed(bounds, starts, scores, domain.effort)


def _inequalities(union: RegionUnion, states: TaylorModels) -> tuple[Floats, Floats, Bools]:
    """Return what holds where the sets are in the union, and which of them may meet it at all.

    A set that may meet several members is held only to the box around all.
    """
    normals, offsets = union.faces
    shape = len(states.remainder), *offsets.shape
    padding = np.isinf(offsets).ravel()
    slacks = states.mapped(
        -normals.reshape(offsets.size, -1), np.where(padding, 1.0, offsets.ravel())
    )
    met = ~np.asarray((slacks.greatest() < 0).reshape(shape).any(axis=2))[:, :-1]
    every, chosen = np.arange(shape[0]), np.where(met.sum(axis=1) == 1, met.argmax(axis=1), -1)
    A = -slacks.linear.transpose(1, 2, 0).reshape(*shape, states.parameters)[every, chosen]
    return A, (slacks.centre + _rest(slacks)).reshape(shape)[every, chosen], met.sum(axis=1) > 0


def _rest(values: TaylorModels) -> Floats:
    """Bound how far the values are above their centre and linear part, rounding included."""
    return values.radius - values.extents[0]
