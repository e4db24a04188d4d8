"""Taking large coefficients of integers out of a model, since they magnify every tolerance.

Sides are computed exactly and rounded outward, so no feasible point is lost.
"""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Final

import numpy as np

from hz_engine.milp.contract import Model
from hz_engine.milp.solving.checks import Task
from hz_engine.milp.solving.conditioning import ROW_SIZE, least_entries, row_maximum
from hz_engine.numerics.arrays import Floats, Ints, Sparse
from hz_engine.numerics.outward import EPSILON

#: A sum that was rounded seldom fits in this many of the 53 bits of a float.
EXACT_BITS: Final = 43


def tightened(model: Model) -> Model:
    """Shrink each M that is far larger than it takes to switch its inequality off.

    Within these column bounds the points with whole integers stay the same, but for rounding.
    """
    if not model.integer.any():
        return model
    A, row = model.A, _rows(model.A)
    # With these signs, each inequality reads: at most its side.
    sign = np.where(np.isinf(model.row_lower), 1.0, -1.0)
    side = np.where(sign > 0, model.row_upper, -model.row_lower)
    entries, integer = A.data * sign[row], model.integer[A.indices]
    ends = np.where(entries > 0, model.upper[A.indices], model.lower[A.indices])
    terms = entries * ends
    with np.errstate(invalid="ignore"):
        excess = np.bincount(row, terms, side.size) - side
        needed = np.maximum(excess, row_maximum(A, np.where(integer, 0.0, np.abs(terms))))
    one_sided = np.isinf(model.row_lower) != np.isinf(model.row_upper)
    loose = integer & one_sided[row] & (np.abs(entries) > ROW_SIZE * needed[row])
    if not loose.any():
        return model
    data, lower, upper = A.data.copy(), model.row_lower.copy(), model.row_upper.copy()
    for i in np.unique(row[loose]).tolist():
        span = slice(A.indptr[i], A.indptr[i + 1])
        most = _dot(entries[span], ends[span])
        allowed = Fraction(side[i]) + _rounding(side[i], terms[span] * loose[span], needed[i])
        # One step of any of these integers must make up for the row's greatest excess.
        M = max(_above(most - allowed), needed[i])
        if M > 0:
            shrunk = np.where(loose[span], entries[span].clip(-M, M), entries[span])
            moved = _above(allowed + _dot(shrunk, ends[span]) - most)
            data[span] = sign[i] * shrunk
            (upper if sign[i] > 0 else lower)[i] = sign[i] * moved
    return replace(model, A=_with_entries(A, data), row_lower=lower, row_upper=upper)


def substituted(model: Model, task: Task, *, forgiving: bool) -> Model:
    """Return the model within the task's bounds, with its fixed integers moved into the sides.

    Only a `forgiving` one allows for the rounding of its sides, and so can prove something.
    """
    A, row = model.A, _rows(model.A)
    fixed = (model.integer & (task.lower == task.upper))[A.indices]
    values = np.where(fixed, task.lower[A.indices], 0.0)
    reach = np.maximum(-task.lower, task.upper)[A.indices]
    others = row_maximum(A, np.where(fixed, 0.0, np.abs(A.data) * reach))
    lower, upper = model.row_lower.copy(), model.row_upper.copy()
    for i in np.unique(row[values != 0]).tolist():
        span = slice(A.indptr[i], A.indptr[i + 1])
        constant = _dot(A.data[span], values[span])
        for sign, sides in ((-1, lower), (1, upper)):
            if math.isfinite(sides[i]):
                room = forgiving * _rounding(sides[i], A.data[span] * values[span], others[i])
                sides[i] = sign * _above(sign * (Fraction(sides[i]) - constant) + room)
    rest = _with_entries(A, np.where(fixed, 0.0, A.data))
    return Model(rest, lower, upper, task.lower, task.upper, model.integer)


def loosest_switch(model: Model, task: Task) -> int | None:
    """Return the open integer whose coefficient most dwarfs another in its row, if any does."""
    A = model.A
    widths = task.upper - task.lower
    switch = (model.integer & (widths > 0) & (widths < math.inf))[A.indices]
    ratios = switch * np.abs(A.data) / least_entries(A)[_rows(A)]
    return int(A.indices[ratios.argmax()]) if ratios.max(initial=0.0) > ROW_SIZE else None


def _rounding(side: float, large: Floats, others: float) -> Fraction:
    """Return the error of a side that was summed from these large terms and smaller others.

    Once the large terms are gone, scaling would turn that error into a real cut. A side such as
    4 − 1e12 has bits to spare and has swallowed nothing, so it is taken at its word.
    """
    error = large.size * EPSILON * float(np.abs(large).sum())
    short = math.ldexp(math.frexp(side)[0], EXACT_BITS).is_integer()
    return Fraction(0 if short and others > ROW_SIZE * error else error)


def _rows(A: Sparse) -> Ints:
    return np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))


def _with_entries(A: Sparse, data: Floats) -> Sparse:
    result = A.copy()
    result.data = data
    result.eliminate_zeros()
    return result


def _dot(first: Floats, second: Floats) -> Fraction:
    products = (Fraction(a) * Fraction(b) for a, b in zip(first, second, strict=True))
    return sum(products, Fraction(0))


def _above(exact: Fraction) -> float:
    nearest = float(exact)
    return nearest if nearest >= exact else math.nextafter(nearest, math.inf)
