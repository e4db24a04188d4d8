"""Turning a model into one whose numbers solvers can handle, without losing a feasible point.

Scale factors are powers of two, so scaling is exact. Every other change only relaxes the model.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
import scipy

from hz_engine.milp.contract import Model
from hz_engine.numerics.arrays import Bools, Floats, Ints, Sparse
from hz_engine.numerics.tolerances import ILL_SCALED, NEGLIGIBLE, ROUNDING

#: Rows are scaled until their largest term is between 1 and this. Scaling a big-M row all the
#: way down to 1 would multiply the solver's tolerance by M.
ROW_SIZE: Final = 1024.0
#: The same for the largest value of a continuous column.
COLUMN_SIZE: Final = 64.0
#: Scaled bounds and sides beyond this are relaxed.
HUGE: Final = 1e13


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A relaxation of a model, in the variables x / column_scale."""

    model: Model
    column_scale: Floats
    #: The factor on each row of the original.
    row_scale: Floats
    #: Which rows of the original the model has.
    rows: Ints
    #: A row that no point within the column bounds satisfies, having no entries left.
    impossible_row: int | None
    #: Whether some row's terms differ so much that a solver's tolerances blur the small ones.
    ill_scaled: bool
    #: Whether the values of all columns are known to be of moderate size.
    bounded: bool


def condition(model: Model, *, margin: float = 0.0, by_bounds: bool = True) -> Conditioned:
    """Scale the model, and trade the entries that a solver would ignore for wider rows.

    `margin` widens each scaled row further. Without `by_bounds`, large column bounds are taken
    to be loose, and say nothing of the size of a solution.
    """
    A = model.A
    row, column = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), A.indices
    reach = np.maximum(np.abs(model.lower), np.abs(model.upper))
    sized = np.isfinite(reach) if by_bounds else reach <= COLUMN_SIZE
    typical = _typical_values(model, row, np.where(sized, reach, 0.0), sized)
    column_scale = np.where(model.integer, 1.0, 1 / power_of_two(typical, COLUMN_SIZE))
    terms = np.abs(A.data) * typical[column]
    size = np.maximum(row_maximum(A, terms), _nearest(model.row_lower, model.row_upper))
    row_scale = power_of_two(size, ROW_SIZE)
    # Where the entries to be removed add up to something, scale the row up as far as it goes.
    faint = np.abs(A.data) * row_scale[row] * column_scale[column] < NEGLIGIBLE
    loss = np.bincount(row[faint], np.abs(A.data[faint]) * reach[column[faint]], A.shape[0])
    raised = power_of_two(size / ROW_SIZE * 2, 2.0)
    row_scale = np.where(
        loss * row_scale > 50 * NEGLIGIBLE, np.maximum(raised, row_scale), row_scale
    )

    data = A.data * row_scale[row] * column_scale[column]
    worth = np.abs(A.data) * row_scale[row] * reach[column]
    negligible = (np.abs(data) < NEGLIGIBLE) | (worth < NEGLIGIBLE)
    if margin:
        negligible |= worth < margin
    slack = np.bincount(row[negligible], worth[negligible], A.shape[0]) * (1 + ROUNDING)
    slack = np.where(slack > 0, slack + ROUNDING * size * row_scale, 0.0)
    row_lower, row_upper = model.row_lower * row_scale - slack, model.row_upper * row_scale + slack

    kept = ~negligible
    counts = np.bincount(row[kept], minlength=A.shape[0])
    impossible = np.flatnonzero((counts == 0) & ((row_lower > 0) | (row_upper < 0)))
    row_lower, row_upper = moderate(row_lower - margin, row_upper + margin)
    rows = np.flatnonzero((counts > 0) & (np.isfinite(row_lower) | np.isfinite(row_upper)))
    starts = np.concatenate([[0], np.cumsum(counts)])
    scaled = scipy.sparse.csr_array((data[kept], column[kept], starts), shape=A.shape)
    lower, upper = moderate(model.lower / column_scale, model.upper / column_scale)
    # A fixed column is a constant, however small; a small entry on a free one is never harmless.
    varies = (model.lower < model.upper)[column] & (kept | ~sized[column])
    return Conditioned(
        Model(
            scaled if rows.size == A.shape[0] else scaled[rows],
            row_lower[rows],
            row_upper[rows],
            lower,
            upper,
            model.integer,
        ),
        column_scale,
        row_scale,
        rows,
        int(impossible[0]) if impossible.size else None,
        ill_scaled=bool((varies & (terms * ILL_SCALED < size[row])).any()),
        bounded=bool(sized.all() and (reach[model.integer] <= ILL_SCALED).all()),
    )


def power_of_two(size: Floats, ceiling: float) -> Floats:
    """Return the powers of two nearest 1 that bring each size into [1, ceiling]; 1 for 0."""
    exponent = np.log2(np.where(size > 0, size, 1.0))
    shift = np.maximum(np.ceil(-exponent), 0) - np.maximum(np.ceil(exponent - np.log2(ceiling)), 0)
    factors: Floats = np.ldexp(1.0, np.clip(shift, -500, 500).astype(np.int32))
    return factors


def moderate(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Relax the ends of intervals that a solver might read as infinite."""
    return (
        np.where(lower < -HUGE, -np.inf, np.minimum(lower, HUGE)),
        np.where(upper > HUGE, np.inf, np.maximum(upper, -HUGE)),
    )


def _nearest(lower: Floats, upper: Floats) -> Floats:
    """Return the least magnitude in each interval."""
    nearest: Floats = np.maximum(np.maximum(lower, -upper), 0.0)
    return nearest


def row_maximum(A: Sparse, values: Floats) -> Floats:
    largest = np.zeros(A.shape[0])
    filled = np.flatnonzero(np.diff(A.indptr))
    largest[filled] = np.maximum.reduceat(values, A.indptr[filled])
    return largest


def least_entries(A: Sparse) -> Floats:
    """Return the size of each row's smallest entry; 0 for a row that has none."""
    return -row_maximum(A, -np.abs(A.data))


def _typical_values(model: Model, row: Ints, reach: Floats, sized: Bools) -> Floats:
    """Return each column's reach or, failing that, the value that would balance its rows."""
    if sized.all():
        return reach
    A, entries = model.A, np.abs(model.A.data)
    size = np.maximum(
        row_maximum(A, entries * reach[A.indices]), _nearest(model.row_lower, model.row_upper)
    )
    telling = size[row] > 0
    column = A.indices[telling]
    logs = np.log2(size[row[telling]]) - np.log2(entries[telling])
    least, most = np.full(A.shape[1], np.inf), np.full(A.shape[1], -np.inf)
    np.minimum.at(least, column, logs)
    # One side of 4e-16 does not make a column small, if another side leaves it room.
    for side in (size, model.row_lower, model.row_upper):
        stated = (np.isfinite(side) & (side != 0))[row]
        room = np.log2(np.abs(side[row[stated]])) - np.log2(entries[stated])
        np.maximum.at(most, A.indices[stated], room)
    # This is a guess, so the caller's own units stand unless every row finds them far off.
    shift = np.where(least > 10, least, np.where(most < -10, most, 0.0))
    guess = np.where(model.integer | (least > most), 1.0, np.exp2(np.clip(shift, -300, 300)))
    return np.where(sized, reach, np.maximum(guess, _nearest(model.lower, model.upper)))
