"""Each query on a form as a mixed-integer linear program.

The first columns are always the factors: ξc in [−1, 1], then (ξb + 1) / 2 in {0, 1}.
"""

import numpy as np
import scipy

from hz_engine.errors import TimeLimitError, UndecidedError
from hz_engine.milp import MILPProblem, MILPResult, Status
from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats, Sparse
from hz_engine.programs.steps import Lifted
from hz_engine.sets.form import Bare, Form


def lifted(form: Form) -> Lifted:
    """Return the set over variables with bounds, inside a box that takes no solver to find."""
    return Bare(form.image, form.factors).lifted()


def solution(result: MILPResult) -> Floats | None:
    """Return the optimal point, or None where there provably is none. Raise on anything else."""
    if result.status is Status.TIME_LIMIT:
        raise TimeLimitError
    if result.status not in (Status.OPTIMAL, Status.INFEASIBLE):
        raise UndecidedError(f"{result.backend} could not decide the query: {result.message}")
    return result.point


def emptiness_problem(Z: Lifted) -> MILPProblem:
    return MILPProblem(Z.A, Z.b - Z.slack, Z.b + Z.slack, Z.lower, Z.upper, Z.integer)


def support_problem(Z: Lifted, direction: Floats) -> MILPProblem:
    """Maximise direction · z. A last column, fixed at 1, carries the constant."""
    return MILPProblem(
        scipy.sparse.hstack([Z.A, scipy.sparse.csr_array((Z.b.size, 1))]),
        Z.b - Z.slack,
        Z.b + Z.slack,
        np.append(Z.lower, 1.0),
        np.append(Z.upper, 1.0),
        np.append(Z.integer, False),
        np.append(direction @ Z.G, direction @ Z.c),
        maximize=True,
    )


def membership_problem(Z: Lifted, point: Floats, tolerance: float) -> MILPProblem:
    return MILPProblem(
        scipy.sparse.vstack([Z.A, Z.G]),
        np.concatenate([Z.b - Z.slack, point - Z.c - (tolerance + Z.blur)]),
        np.concatenate([Z.b + Z.slack, point - Z.c + (tolerance + Z.blur)]),
        Z.lower,
        Z.upper,
        Z.integer,
    )


def nearest_point_problem(Z: Lifted, point: Floats, norm: float) -> MILPProblem:
    """Minimise ‖z − point‖ in the 1-norm or the ∞-norm."""
    spread = scipy.sparse.eye_array(point.size) if norm == 1 else np.ones((point.size, 1))
    farthest = np.maximum(Z.hull.upper - point, point - Z.hull.lower).max()
    return _least_deviation(Z, Z.G, point - Z.c, spread, Z.lower, Z.upper, 2 * farthest)


def minimum_norm_problem(form: Form) -> MILPProblem:
    """Lemma 1: minimise ‖ξc‖∞ under the constraints. The set is empty unless that is at most 1."""
    Z, count = lifted(form), form.n_continuous
    lower, upper = np.where(Z.integer, 0.0, -np.inf), np.where(Z.integer, 1.0, np.inf)
    continuous = scipy.sparse.eye_array(count, Z.integer.size)
    return _least_deviation(Z, continuous, np.zeros(count), np.ones((count, 1)), lower, upper)


def _least_deviation(
    Z: Lifted,
    M: Sparse,
    goal: Floats,
    spread: blocks.Matrix,
    lower: Floats,
    upper: Floats,
    most: float = np.inf,
) -> MILPProblem:
    """Minimise Σ t subject to |M y − goal| ≤ spread t, with t in the last columns."""
    spread, free = scipy.sparse.csr_array(spread), np.full(goal.size, np.inf)
    extra = spread.shape[1]
    rows = [[Z.A, scipy.sparse.csr_array((Z.b.size, extra))], [M, -spread], [M, spread]]
    return MILPProblem(
        scipy.sparse.vstack([scipy.sparse.hstack(row) for row in rows]),
        np.concatenate([Z.b - Z.slack, -free, goal]),
        np.concatenate([Z.b + Z.slack, goal, free]),
        np.append(lower, np.zeros(extra)),
        np.append(upper, np.full(extra, most)),
        np.append(Z.integer, np.zeros(extra, dtype=bool)),
        np.append(np.zeros(lower.size), np.ones(extra)),
    )
