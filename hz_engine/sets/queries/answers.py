"""Points of a form: by a closed formula, by its programs, or by the MILP, in that order."""

import math
from functools import partial

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.milp import BackendLike
from hz_engine.numerics import blocks, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import FEASIBILITY, ROUNDING, SOLVER_FLOOR
from hz_engine.programs import compiling
from hz_engine.programs.steps import Program
from hz_engine.sets.form import Form
from hz_engine.sets.operations import identities
from hz_engine.sets.queries import enumerating, problems, programs, searching


def find_point(form: Form, backend: BackendLike, deadline: Deadline) -> Floats | None:
    """Return a point of the set, or None if it is proved empty."""
    if not form.n_constraints:
        return np.asarray(form.image.c + blocks.assemble(form.image.Gb).sum(axis=1))
    if (plain := searchable(form)) is not None:
        # Where the search has doubts, the MILP is no help: it would call a sliver empty.
        return searching.find_point(plain, backend, deadline)
    Z = problems.lifted(form.assembled(deadline))
    result = problems.emptiness_problem(Z).solve(backend, time_limit=deadline.remaining)
    factors = problems.solution(result)
    return None if factors is None else np.asarray(Z.G @ factors + Z.c)


def contains(
    form: Form, point: Floats, tolerance: float, backend: BackendLike, deadline: Deadline
) -> bool:
    """Say whether some point of the set is within `tolerance` of this one in each coordinate."""
    near = polyhedron.box(point - tolerance, point + tolerance)
    if (parts := compiling.polyhedra(form.description)) is not None:
        undecided = False
        for part in parts:
            common = polyhedron.meet(part, near)
            if (common.lower > common.upper).any():
                continue
            gaps = part.H @ np.clip(point, common.lower, common.upper) - part.h
            if (gaps <= 0).all():
                return True
            room = 2 * tolerance + ROUNDING * np.abs(point).max()
            undecided |= bool((gaps <= room * np.abs(part.H).sum(axis=1)).all())
        if not undecided:
            return False
    if (
        plain := searchable(identities.intersection(form, identities.box(near.lower, near.upper)))
    ) is not None:
        return searching.find_point(plain, backend, deadline) is not None
    Z = problems.lifted(form.assembled(deadline))
    if (near.upper < Z.hull.lower).any() or (near.lower > Z.hull.upper).any():
        return False
    # The solver's slack comes on top of the caller's, so it is kept well below it.
    slack = min(max(tolerance / 10, 10 * SOLVER_FLOOR), FEASIBILITY)
    problem = problems.membership_problem(Z, point, tolerance)
    result = problem.solve(backend, time_limit=deadline.remaining, tolerance=slack)
    return problems.solution(result) is not None


def nearest_point(
    form: Form, point: Floats, norm: float, backend: BackendLike, deadline: Deadline
) -> Floats | None:
    if not form.n_binary or (plain := searchable(form)) is None:
        Z = problems.lifted(form.assembled(deadline))
        problem = problems.nearest_point_problem(Z, point, norm)
        found = problems.solution(problem.solve(backend, time_limit=deadline.remaining))
        return None if found is None else np.asarray(Z.G @ found[: Z.lower.size] + Z.c)
    if (start := searching.find_point(plain, backend, deadline)) is None:
        return None
    asked = []
    for program in plain:
        (lower,), (upper,) = programs.enclosure_of(program).box()
        away = np.nan_to_num(np.clip(point, lower, upper) - point)
        asked.append(
            (-float(np.linalg.norm(away, norm)), partial(searching.near, program, point, norm))
        )
    best = searching.Optimum(-float(np.linalg.norm(start - point, norm)), start)
    if (doubt := searching.improve(best, asked, backend, deadline).doubt) is not None:
        raise doubt
    return best.point


def minimum_norm(form: Form, backend: BackendLike, deadline: Deadline) -> float:
    """Return a lower bound on Lemma 1's value, so that doubt never reads as empty."""
    if not form.n_constraints:
        return 0.0
    problem = problems.minimum_norm_problem(form.assembled(deadline))
    result = problem.solve(backend, time_limit=deadline.remaining)
    return math.inf if problems.solution(result) is None else max(result.bound, 0.0)


def searchable(form: Form) -> tuple[Program, ...] | None:
    """Return the set's programs if they help. A convex set with many factors is one LP."""
    plain = programs.plain_programs(form)
    return plain if plain is None or form.n_binary or enumerating.worth_enumerating(plain) else None
