"""Points that are in a set to within rounding, where a solver's are only within its tolerance."""

import numpy as np

from hz_engine.milp import MILPProblem
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import CANCELLATION, FORMED, REPLAY
from hz_engine.sets.form import Form
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import answers, problems

#: A correction may be this many times as large as the error, and there are so many of them.
REACH, ROUNDS = 1e3, 4


def point_near(form: Form, point: Floats, budget: Budget) -> Floats | None:
    """Return a point of the set that is about the nearest to this one, if one is found."""
    backend, deadline = budget.backend, budget.deadline
    if _is_blurred(form, point):
        return None
    if form.n_binary and answers.searchable(form) is not None:
        return answers.nearest_point(form, point, np.inf, backend, deadline)
    Z = problems.lifted(form)
    nearest = problems.nearest_point_problem(Z, point, np.inf)
    if (found := problems.solution(nearest.solve(backend, time_limit=deadline.remaining))) is None:
        return None
    factors = _refined(problems.emptiness_problem(Z), found[: Z.lower.size], budget)
    return None if factors is None else np.asarray(Z.G @ factors + Z.c)


def holds(form: Form, point: Floats, tolerance: float, budget: Budget) -> bool:
    """Say whether a point of the set was found within `tolerance` of this one."""
    backend, deadline = budget.backend, budget.deadline
    if _is_blurred(form, point):
        return False
    if answers.searchable(form) is not None:
        return answers.contains(form, point, tolerance, backend, deadline)
    problem = problems.membership_problem(problems.lifted(form), point, tolerance)
    found = problems.solution(problem.solve(backend, time_limit=deadline.remaining))
    return found is not None and _refined(problem, found, budget) is not None


def _is_blurred(form: Form, point: Floats) -> bool:
    """Say whether rounding may have moved the set too far for any point to be known in it."""
    return bool((FORMED * form.image.terms > REPLAY + CANCELLATION * np.abs(point).max()).any())


def _refined(problem: MILPProblem, point: Floats, budget: Budget) -> Floats | None:
    """Iterative refinement: solve again for the correction, with the errors scaled up to 1."""
    A, fixed = problem.A, problem.integer
    sizes = abs(A).sum(axis=1)
    for _ in range(ROUNDS):
        point = np.where(fixed, point.round(), point).clip(problem.lower, problem.upper)
        values, errors = A @ point, 4 * FORMED * sizes
        below, above = problem.row_lower - values, problem.row_upper - values
        if not (broken := np.maximum(below, -above) > errors).any():
            return point
        if not sizes[broken].all():
            return None
        unit = (np.maximum(below, -above)[broken] / sizes[broken]).max()
        moves = (np.array([problem.lower, problem.upper]) - point) / unit * ~fixed
        ends = (below - errors / 2) / unit, (above + errors / 2) / unit
        step = MILPProblem(A, *ends, *moves.clip(-REACH, REACH))
        found = step.solve(budget.backend, time_limit=budget.deadline.remaining).point
        budget.deadline.check()
        if found is None:
            return None
        point = point + unit * found
    return None
