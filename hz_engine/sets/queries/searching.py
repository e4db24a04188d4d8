"""Points and optima of a set, by the branch and bound on its programs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError, UndecidedError
from hz_engine.graphs.circuit import Stage
from hz_engine.graphs.ops import affine
from hz_engine.graphs.ops.clip import Clip
from hz_engine.milp import BackendLike
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Query, SearchOutcome
from hz_engine.programs.steps import Program
from hz_engine.search import branch_and_bound
from hz_engine.search.workers.pool import Workers
from hz_engine.sets.queries.programs import greatest, survival


@dataclass
class Optimum:
    """The greatest value is between that of `point` and `bound`, or `doubt` says why not more."""

    value: float
    point: Floats
    bound: float = -math.inf
    doubt: UndecidedError | None = None


def find_point(
    programs: Sequence[Program],
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers | None = None,
) -> Floats | None:
    """Return a point of the set, or None if it is proved empty."""
    doubt = None
    for query in map(survival, programs):
        outcome = branch_and_bound.decide_all([query], len(query.steps), backend, deadline, workers)
        if outcome.witness is not None:
            return outcome.witness.point(query)
        if isinstance(doubt := _doubt(outcome) or doubt, TimeLimitError):
            break
    if doubt is not None:
        raise doubt
    return None


def improve(
    best: Optimum,
    asked: Sequence[tuple[float, Callable[[], Query]]],
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers | None = None,
) -> Optimum:
    """Search each program's query, which comes with a first bound, for a better point."""
    for bound, make in sorted(asked, key=lambda each: -each[0]):
        if bound > best.value and deadline.passed:
            best.doubt = TimeLimitError()
        elif bound > best.value:
            query = make()
            outcome = branch_and_bound.search(query, backend, deadline, workers, None, best.value)
            if (found := outcome.witness) is not None:
                best.value, best.point = found.score, found.point(query)
            bound, best.doubt = min(bound, outcome.bound), _doubt(outcome) or best.doubt
        best.bound = max(best.bound, bound, best.value)
    return best


def toward(program: Program, direction: Floats, gap: float) -> Query:
    """Return the query whose score is direction · z."""
    above = polyhedron.box(np.zeros(1), np.full(1, np.inf))
    return greatest(program, Stage.affine(direction[None], np.zeros(1)), above, gap)


def near(program: Program, point: Floats, norm: float) -> Query:
    """Return the query whose score is minus the distance to the point."""
    n = point.size
    offset = Stage.affine(affine.identity(n), -point)
    if norm != 1:
        return greatest(program, offset, polyhedron.box(np.zeros(n), np.zeros(n)), 0.0)
    # |v| = 2 ReLU(v) − v
    twice = affine.assembled([[affine.identity(n)], [affine.identity(n)]])
    halves = Stage(twice, np.zeros(2 * n), Clip(np.zeros(n), np.full(n, np.inf)).between(n, 0))
    total = Stage.affine(np.repeat([[-1.0, 2.0]], n, axis=1), np.zeros(1))
    below = polyhedron.box(np.full(1, -np.inf), np.zeros(1))
    return greatest(program, offset, below, 0.0, (halves, total))


def _doubt(outcome: SearchOutcome) -> UndecidedError | None:
    if outcome.doubt is None:
        return None
    return TimeLimitError() if outcome.timed_out else UndecidedError(outcome.doubt)
