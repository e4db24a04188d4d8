"""The least value of a convex quadratic on a set. The set's shape chooses the route.

Polytopes and their unions are branched on as they were described, and bare matrices by their
binaries. A set with networks in it has its pieces listed if they are few, and else is searched.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hz_engine.errors import InputError, TimeLimitError, UndecidedError
from hz_engine.milp.quadratic import Quadratic
from hz_engine.milp.solving.convex import Solvers
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.steps import Program
from hz_engine.search.quadratic import pieces
from hz_engine.search.quadratic.choice_tree import ChoiceTree
from hz_engine.search.quadratic.disjunctive import Disjunctive
from hz_engine.search.quadratic.least import Least
from hz_engine.sets.form import Form
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import corners, disjunctions, enumerating, problems, programs, supports
from hz_engine.sets.queries.answers import searchable
from hz_engine.sets.queries.corners import Corners
from hz_engine.sets.queries.supports import Interval
from hz_engine.sets.queries.tangents import Tangents

#: With no more binaries than this, branching on them beats several rounds of the search.
FEW_BINARIES = 20
#: A part of a set: the corners of a box around it, and how to search it from a first bound.
Part = tuple[Floats, Floats, Callable[[Least, float], None]]


def minimum(form: Form, objective: Quadratic, gap: float, budget: Budget) -> Interval:
    least, _ = _search(form, objective, gap, budget)
    return Interval(*least.interval(), least.point)


def projection(form: Form, point: Floats, budget: Budget) -> Floats | None:
    least, doubt = _search(form, Quadratic.distance(point), 0.0, budget)
    if doubt is not None:
        raise doubt
    return least.point


def _search(
    form: Form, objective: Quadratic, gap: float, budget: Budget
) -> tuple[Least, UndecidedError | None]:
    """Search the parts in the order of their first bounds. Return why not to the gap, if so."""
    parts = _parts(form, gap, budget)
    boxes = np.array([part[:2] for part in parts] or np.zeros((1, 2, form.dim)))
    with np.errstate(all="ignore"):
        least = Least(objective, boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0), gap)
        if not np.isfinite(least.best.unit + objective(least.objective.origin)):
            raise InputError("the objective overflows on this set; scale one of them down")
    origin, doubt = least.objective.origin, None
    bounds = [least.objective.floor(origin.clip(low, high), low, high) for low, high, _ in parts]
    for bound, (_, _, search) in sorted(zip(bounds, parts, strict=True), key=lambda each: each[0]):
        if bound >= least.level or doubt is not None:
            least.close(bound)
            break
        try:
            search(least, bound)
        except TimeLimitError as error:
            doubt = error
    if doubt is None and least.best.doubt is not None and -least.best.closed < least.level:
        return least, UndecidedError(least.best.doubt[1])
    return least, doubt


def _parts(form: Form, gap: float, budget: Budget) -> list[Part]:
    solvers = Solvers(budget.backend, budget.deadline)
    if (listed := corners.of(form.description)) is not None:
        return [_pieces(listed, solvers)]
    problem = disjunctions.lowered(form.description)
    if problem is None and (plain := searchable(form)) is not None:
        if enumerating.worth_enumerating(plain):
            listed = supports.enumerated(form, plain, budget.deadline)
        elif not gap:
            listed = supports.polygons(form, budget)
        if listed is None and form.n_binary > FEW_BINARIES:
            return _programs(form, plain, solvers)
    elif form.n_binary and (problem is None or problem.model.integer.any()):
        listed = supports.polygons(form, budget)
    if listed is not None:
        return [_pieces(listed, solvers)]
    try:
        whole = problem or Disjunctive.of_matrices(problems.lifted(form.assembled(budget.deadline)))
    except TimeLimitError:
        (lower,), (upper,) = programs.enclosure(form).box()
        return [(lower, upper, _out_of_time)]
    box = whole.image.box(whole.model.lower, whole.model.upper)
    return [(*box, lambda least, _: ChoiceTree(whole, least, solvers).search())]


def _out_of_time(least: Least, bound: float) -> None:
    least.close(bound)
    raise TimeLimitError


def _pieces(listed: Corners, solvers: Solvers) -> Part:
    points, errors, _ = listed
    lower, upper = (points - errors).min(axis=0), (points + errors).max(axis=0)
    return lower, upper, lambda least, _: pieces.search(*listed, least, solvers)


def _programs(form: Form, plain: Sequence[Program], solvers: Solvers) -> list[Part]:
    tangents, around = Tangents(solvers), form.image.hull()
    parts: list[Part] = []
    for program in plain:
        (lower,), (upper,) = programs.enclosure_of(program).box()
        lower, upper = np.fmax(lower, around.lower), np.fmin(upper, around.upper)
        if (lower <= upper).all():
            parts.append((lower, upper, partial(tangents.search, program)))
    return parts
