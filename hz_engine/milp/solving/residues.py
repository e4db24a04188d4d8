"""Entries such as cos(π / 2) = 6e-17, on columns without bounds.

A solver ignores such an entry, yet no widening of its row makes up for it. So the solver gets
the model without them, and its certificates are corrected until they hold with them.
"""

from dataclasses import replace
from typing import Final

import numpy as np
import scipy

from hz_engine.milp.contract import Model
from hz_engine.milp.solving.checks import Task
from hz_engine.milp.solving.conditioning import ROW_SIZE, row_maximum
from hz_engine.numerics.arrays import Bools, Floats, Sparse
from hz_engine.numerics.tolerances import NEGLIGIBLE, RESIDUAL

#: A correction can leave a far smaller residue of its own, so there are several.
ROUNDS: Final = 4
#: The most entries of the dense system behind one correction.
ENTRIES: Final = 4_000_000


def without_residues(model: Model) -> Model | None:
    """Return the model without them, which is no relaxation of it; None if it has none."""
    A, free = model.A, np.isinf(model.lower) | np.isinf(model.upper)
    if not free.any():
        return None
    sizes, in_column = np.abs(A.data), np.zeros(A.shape[1])
    np.maximum.at(in_column, A.indices, sizes)
    in_row = np.repeat(row_maximum(A, sizes), np.diff(A.indptr))
    # A column that is small throughout is only in other units.
    faint = free[A.indices] & (sizes < NEGLIGIBLE * np.minimum(in_row, in_column[A.indices]))
    if not faint.any():
        return None
    rest = A.copy()
    rest.data[faint] = 0.0
    rest.eliminate_zeros()
    return replace(model, A=rest)


def corrected_multipliers(model: Model, multipliers: Floats, task: Task) -> Floats:
    """Return multipliers nearby, with no reduced cost that leads toward an infinite bound."""
    lower = np.where(np.isinf(task.lower), task.cost, -np.inf)
    upper = np.where(np.isinf(task.upper), task.cost, np.inf)
    signs = np.isfinite(model.row_upper), np.isfinite(model.row_lower)
    return _corrected(model.A.T.tocsr(), multipliers, lower, upper, *signs)


def corrected_direction(cone: Model, ray: Floats) -> Floats:
    """Return a direction nearby that leaves no row of the cone."""
    return _corrected(cone.A, ray, cone.row_lower, cone.row_upper, cone.lower < 0, cone.upper > 0)


def _corrected(
    M: Sparse, v: Floats, lower: Floats, upper: Floats, negative: Bools, positive: Bools
) -> Floats:
    """Move v a little, within the signs it may have, toward lower ≤ M v ≤ upper. It may fail."""
    limits = np.where(negative, -np.inf, 0.0), np.where(positive, np.inf, 0.0)
    v = v.clip(*limits)
    for _ in range(ROUNDS):
        values, room = M @ v, RESIDUAL / 2 * (abs(M) @ np.abs(v))
        miss = values.clip(lower, upper) - values
        size = np.abs(miss[np.abs(miss) > room]).max(initial=0.0)
        # Only rows with little to spare can be upset by so small a move.
        spare = np.minimum(values - lower, upper - values) + room
        tight = np.flatnonzero(spare < ROW_SIZE * size)
        if not 0 < size < np.inf or tight.size * (v.size + tight.size) > ENTRIES:
            break
        rows, slack = M[tight].toarray(), np.eye(tight.size)
        up, down = np.flatnonzero(positive | (v < 0)), np.flatnonzero(negative | (v > 0))
        slacks = slack[:, np.isinf(lower[tight])], -slack[:, np.isinf(upper[tight])]
        moves = np.hstack([rows[:, up], -rows[:, down], *slacks])
        if not moves.size:
            break
        try:
            amounts = size * scipy.optimize.nnls(moves, miss[tight] / size)[0]
        except RuntimeError:  # It reached its limit on iterations.
            break
        v[up] += amounts[: up.size]
        v[down] -= amounts[up.size : up.size + down.size]
        v = v.clip(*limits)
    return v
