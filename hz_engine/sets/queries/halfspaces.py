"""A convex set as the half-spaces that it needs."""

import numpy as np

from hz_engine.errors import InputError
from hz_engine.milp import MILPProblem
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import VERTEX
from hz_engine.programs import compiling
from hz_engine.sets.form import Form
from hz_engine.sets.operations import differences
from hz_engine.sets.pieces.enumeration import all_pieces
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.pieces.piece import SMALL_RANK, Piece
from hz_engine.sets.queries import answers, problems


def halfspaces(Z: Form, budget: Budget) -> tuple[Floats, Floats]:
    parts = compiling.polyhedra(Z.description) if Z.dim > SMALL_RANK else None
    if parts is not None and len(parts) == 1:
        is_empty = answers.find_point(Z, budget.backend, budget.deadline) is None
        found = None if is_empty else _needed(parts[0], budget)
    else:
        found = _of_hull(Z, budget)
    H, h = found or (np.zeros((1, Z.dim)), np.array([-1.0]))
    budget.count(h.size, "faces")
    return H + 0.0, h + 0.0


def _of_hull(Z: Form, budget: Budget) -> tuple[Floats, Floats] | None:
    if len(pieces := all_pieces(Z, budget)) < 2:
        return pieces[0].faces if pieces else None
    points = np.concatenate([piece.vertices for piece in pieces])
    hull = Piece(points, np.max([piece.grain for piece in pieces], axis=0), budget)
    if differences.point_outside(hull.form(), Z, 0.0, budget) is not None:
        raise InputError(
            "the set is not convex; ask for the half-spaces of each of pieces(), or of "
            "convex_hull()"
        )
    return hull.faces


def _needed(P: Polyhedron, budget: Budget) -> tuple[Floats, Floats]:
    """Drop each face that the others imply, by a linear program. This needs no vertices."""
    H, h = polyhedron.faces(P)
    lengths = np.linalg.norm(H, axis=1)
    H, h = H[lengths > 0] / lengths[lengths > 0, None], h[lengths > 0] / lengths[lengths > 0]
    # In units of the set's own widths, so that the solver's tolerance means the same for all.
    centre, widths = (P.lower + P.upper) / 2, P.upper - P.lower
    A = H * np.where(widths > 0, widths, 1.0)
    sizes = np.abs(A).max(axis=1)
    A, heights = A / sizes[:, None], (h - H @ centre) / sizes
    # The columns are a point and its height along each face. A face that is dropped has no limit.
    free = np.concatenate([np.full(P.dim, 2.0), 2 * np.abs(A).sum(axis=1) + np.abs(heights)])
    upper, kept = np.concatenate([free[: P.dim], heights]), np.ones(h.size, bool)
    problem = MILPProblem(np.hstack([A, -np.eye(h.size)]), 0.0, 0.0, -free, free)
    with problem.load(budget.backend) as lp:
        for k, column in enumerate(range(P.dim, free.size)):
            upper[column], cost = free[column], np.eye(1, free.size, column)[0]
            result = lp.solve(
                cost, maximize=True, upper=upper, time_limit=budget.deadline.remaining
            )
            point = problems.solution(result)
            kept[k] = point is None or point[column] > heights[k] + VERTEX
            if kept[k]:
                upper[column] = heights[k]
    return H[kept], h[kept]
