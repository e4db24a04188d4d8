"""A period of continuous time as a formula, with a proved bound on how far the flow is from it.

The formula is the cheapest Runge–Kutta scheme that will do. On each cell of the set, Taylor models
of the scheme and of the validated flow share their parameters, so their difference is small.
"""

from collections.abc import Sequence

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.errors import LimitError
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import bisected
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.reach.flow import Flow, Pace

#: For each slope: the share of a substep by which it follows the one before, and its weight.
EULER = ((0.0, 1.0),)
MIDPOINT = ((0.0, 0.0), (0.5, 1.0))
CLASSICAL = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))
#: With their substeps, from the cheapest to the most exact.
SCHEMES = ((EULER, 1), (MIDPOINT, 1), *((CLASSICAL, 2**k) for k in range(5)))
#: The most cells that are looked at, in all and at once.
MAX_CELLS, BATCH = 200_000, 512


@np.errstate(all="ignore")
def discretised(
    field: Function,
    dt: float,
    box: Polyhedron,
    samples: Floats,
    allowed: Floats,
    deadline: Deadline,
) -> tuple[Function, Floats]:
    """Return the state after `dt` and its errors. The field's inputs after the states are held."""
    reference = _scheme(field, dt, CLASSICAL, 64)(samples)
    for slopes, substeps in SCHEMES:
        scheme = _scheme(field, dt, slopes, substeps)
        if (np.abs(scheme(samples) - reference) <= allowed / 2).all():
            return scheme, _errors(scheme, Flow(field, dt), box, allowed, deadline)
    raise _too_hard()


def _too_hard() -> LimitError:
    return LimitError(
        "a period cannot be enclosed to this tolerance over the set, where the plant may be stiff"
        " or undefined; use a larger tolerance, a smaller set or fewer steps"
    )


def _scheme(
    field: Function, dt: float, slopes: Sequence[tuple[float, float]], substeps: int
) -> Function:
    builder, n = Builder(field.n_inputs, limit=None), field.n_outputs
    x, held = list(builder.inputs[:n]), builder.inputs[n:]

    def moved(start: list[int], share: float, rates: list[int]) -> list[int]:
        if not share:
            return start
        length = share * dt / substeps
        return [builder.sum((1.0, z), (length, rate)) for z, rate in zip(start, rates, strict=True)]

    for _ in range(substeps):
        start, rates = x, x
        for share, weight in slopes:
            rates = builder.call(field, [*moved(start, share, rates), *held])
            x = moved(x, weight, rates)
    return builder.function(x)


def _errors(
    scheme: Function, flow: Flow, box: Polyhedron, allowed: Floats, deadline: Deadline
) -> Floats:
    """Bisect the box until the bound on each cell is within what is allowed."""
    axes = np.array([k for k in sorted(scheme.used_inputs) if box.lower[k] < box.upper[k]], np.intp)
    formulas = Formulas.of(scheme)

    def bounds(cells: Floats) -> Floats:
        start = TaylorModels.of_boxes(cells[:, 0], cells[:, 1], axes)
        pace = Pace(relative=0.0, absolute=min(1e-7, 1e-2 * allowed.min() / (start.size.max() + 1)))
        return _distance(flow.period(start, pace, deadline)[0], formulas(start))

    errors, count = np.zeros(allowed.size), 0
    waiting = np.array([[box.lower, box.upper]])
    while len(waiting):
        cells, waiting = waiting[-BATCH:], waiting[:-BATCH]
        found, count = bounds(cells), count + len(cells)
        excess = (found / allowed).max(axis=1)
        errors = np.maximum(errors, found[excess <= 1].max(axis=0, initial=0.0))
        if (excess <= 1).all():
            continue
        worst = cells[[excess.argmax()]]
        shares = np.diff(worst[0, :, axes])[:, 0] / (box.upper - box.lower)[axes]
        if count > MAX_CELLS or not axes.size or shares.max() < 1e-4:
            raise _too_hard()
        # The axis that helps the worst cell most is taken for all; where none helps, the longest.
        trials = bounds(np.concatenate([_halves(worst, k) for k in axes]))
        left = (trials / allowed).reshape(axes.size, -1).max(axis=1)
        axis = axes[left.argmin() if left.min() < 0.9 * excess.max() else shares.argmax()]
        waiting = np.concatenate([waiting, _halves(cells[excess > 1], axis)])
    return errors


def _halves(cells: Floats, axis: int) -> Floats:
    across = np.eye(cells.shape[2])[axis]
    return np.stack(bisected(cells[:, 0], cells[:, 1], across)[:2], axis=1)


def _distance(first: TaylorModels, second: TaylorModels) -> Floats:
    """Bound |first − second| for models that share their parameters, but no generators."""
    named = first.named
    distance = np.abs(first.terms[:named] - second.terms[:named]).sum(axis=0)
    for each in (first, second):
        distance += np.abs(each.terms[named:]).sum(axis=0) + each.remainder + ROUNDING * each.size
    return np.asarray(np.fmin(distance, np.inf))
