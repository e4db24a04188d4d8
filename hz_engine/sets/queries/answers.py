"""Queries on a form: by a closed formula, by its programs, or by the MILP, in that order."""

import math

import numpy as np

from hz_engine import blocks, polyhedron
from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.errors import UndecidedError
from hz_engine.milp import BackendLike
from hz_engine.program import compiling
from hz_engine.sets.form import Form
from hz_engine.sets.operations import identities
from hz_engine.sets.queries import problems, shortcuts
from hz_engine.tolerances import FEASIBILITY, ROUNDING, SOLVER_FLOOR


def find_point(form: Form, backend: BackendLike, deadline: Deadline) -> Floats | None:
    """Return a point of the set, or None if it is proved empty."""
    if not form.n_constraints:
        return np.asarray(form.image.c + blocks.assemble(form.image.Gb).sum(axis=1))
    if _is_searchable(form):
        # Where the search has doubts, the MILP is no help: it would call a sliver empty.
        return shortcuts.find_point(form, backend, deadline)
    Z = problems.lifted(form)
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
    if _is_searchable(form):
        nearby = identities.intersection(form, identities.box(near.lower, near.upper))
        if shortcuts.plain_programs(nearby) is not None:
            return shortcuts.find_point(nearby, backend, deadline) is not None
    Z = problems.lifted(form)
    if (near.upper < Z.hull.lower).any() or (near.lower > Z.hull.upper).any():
        return False
    # The solver's slack comes on top of the caller's, so it is kept well below it.
    slack = min(max(tolerance / 10, 10 * SOLVER_FLOOR), FEASIBILITY)
    problem = problems.membership_problem(Z, point, tolerance)
    result = problem.solve(backend, time_limit=deadline.remaining, tolerance=slack)
    return problems.solution(result) is not None


def extreme_points(
    form: Form, directions: Floats, backend: BackendLike, deadline: Deadline
) -> tuple[Floats, Floats] | None:
    """Return a bound on each row's support value and a point that attains it; None if empty."""
    if not form.n_constraints:
        return _unconstrained_extremes(form, directions)
    if shortcuts.plain_programs(form) == ():
        return None
    if shortcuts.walkable(form):
        return shortcuts.extreme_points(form, directions, deadline)
    Z = problems.lifted(form)
    values, points = np.empty(len(directions)), np.empty(directions.shape)
    with problems.emptiness_problem(Z).load(backend) as session:
        for k, direction in enumerate(directions):
            result = session.solve(direction @ Z.G, maximize=True, time_limit=deadline.remaining)
            if (factors := problems.solution(result)) is None:
                if k:
                    raise UndecidedError(f"{result.backend} found the set both empty and not")
                return None
            values[k], points[k] = result.bound + direction @ Z.c, Z.G @ factors + Z.c
    return values + ROUNDING * (np.abs(values) + np.abs(directions) @ np.abs(Z.c)), points


def bounding_box(form: Form, backend: BackendLike, deadline: Deadline) -> tuple[Floats, Floats]:
    """Return the corners of a box around the set: +inf and −inf if it is empty."""
    parts = compiling.polyhedra(form.description)
    if parts and all(not P.h.size and (P.lower <= P.upper).all() for P in parts):
        return np.min([P.lower for P in parts], axis=0), np.max([P.upper for P in parts], axis=0)
    if not form.n_constraints:
        c, reach = form.image.c, form.image.radius()
        reach = reach + ROUNDING * (np.abs(c) + reach)
        return c - reach, c + reach
    axes = np.eye(form.dim)
    found = extreme_points(form, np.concatenate([-axes, axes]), backend, deadline)
    values = np.full(2 * form.dim, -np.inf) if found is None else found[0]
    return -values[: form.dim], values[form.dim :]


def nearest_point(
    form: Form, point: Floats, norm: float, backend: BackendLike, deadline: Deadline
) -> Floats | None:
    Z = problems.lifted(form)
    problem = problems.nearest_point_problem(Z, point, norm)
    found = problems.solution(problem.solve(backend, time_limit=deadline.remaining))
    return None if found is None else np.asarray(Z.G @ found[: Z.lower.size] + Z.c)


def minimum_norm(form: Form, backend: BackendLike, deadline: Deadline) -> float:
    """Return a lower bound on Lemma 1's value, so that doubt never reads as empty."""
    if not form.n_constraints:
        return 0.0
    result = problems.minimum_norm_problem(form).solve(backend, time_limit=deadline.remaining)
    return math.inf if problems.solution(result) is None else max(result.bound, 0.0)


def _unconstrained_extremes(form: Form, directions: Floats) -> tuple[Floats, Floats]:
    points = np.tile(form.image.c, (len(directions), 1))
    for G in map(blocks.assemble, (form.image.Gc, form.image.Gb)):
        points += np.where(directions @ G < 0, -1.0, 1.0) @ G.T
    magnitudes = np.abs(directions) @ (np.abs(form.image.c) + form.image.radius())
    return (directions * points).sum(axis=1) + ROUNDING * magnitudes, points


def _is_searchable(form: Form) -> bool:
    """Say whether its programs help. A convex set with many factors is one linear program."""
    if (programs := shortcuts.plain_programs(form)) is None:
        return False
    return not programs or form.n_binary > 0 or shortcuts.walkable(form)
