"""numpy's functions that are no ufuncs, on arrays of objects that can add and multiply."""

import math
from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import Any, Final

import numpy as np

from hz_engine.errors import InputError

#: The work of a determinant doubles with each row.
MAX_ROWS: Final = 8


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.ravel(axis).tolist())
    if ord is None or (ord in ("fro", "f") and len(axes) == 2):
        return vector_norm(x, axis=axes, keepdims=keepdims)
    if len(axes) == 1:
        return vector_norm(x, axis=axes, keepdims=keepdims, ord=ord)
    if len(axes) != 2 or ord not in (1, -1, math.inf, -math.inf):
        raise InputError(
            f"a matrix's norm of order {ord!r} cannot be traced; expected 'fro', ±1 or ±inf"
        )
    summed, other = axes if abs(ord) == 1 else axes[::-1]
    sums = np.abs(x).sum(axis=summed, keepdims=True)
    result = (np.maximum if ord > 0 else np.minimum).reduce(sums, axis=other, keepdims=True)
    return result if keepdims else result.squeeze(axes)[()]


def vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    if not isinstance(ord, Real) or ord == 0:
        raise InputError(f"a vector's norm of order {ord!r} cannot be traced")
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.ravel(axis).tolist())
    order, infinite = float(ord), math.isinf(ord)
    result = np.abs(x) if infinite else (x if order % 2 == 0 else np.abs(x)) ** order
    join: np.ufunc = np.add if not infinite else np.maximum if order > 0 else np.minimum
    for each in axes:
        result = join.reduce(result, axis=each, keepdims=True)
    result = result if infinite else result ** (1 / order)
    return result if keepdims else result.squeeze(axes)[()]


def det(a: Any) -> Any:
    return _minors(a)(every := tuple(range(len(a))), every)


def inv(a: Any) -> Any:
    adjugate, determinant = _adjugate(a)
    return adjugate / determinant


def solve(a: Any, b: Any) -> Any:
    """Cramer's rule divides only by the determinant. Elimination could meet a pivot of zero."""
    if all(isinstance(entry, Real) for entry in a.flat):
        return np.linalg.inv(np.asarray(a, np.float64)) @ b
    adjugate, determinant = _adjugate(a)
    return adjugate @ b / determinant


def _adjugate(a: Any) -> tuple[Any, Any]:
    minor, every, result = _minors(a), tuple(range(len(a))), np.empty_like(a)
    for i, j in np.ndindex(a.shape):
        value = minor(every[:i] + every[i + 1 :], every[:j] + every[j + 1 :])
        result[j, i] = -value if (i + j) % 2 else value
    return result, minor(every, every)


def _minors(a: Any) -> Callable[[tuple[int, ...], tuple[int, ...]], Any]:
    """Return the determinant of some rows and columns, as a function of those."""
    if a.ndim != 2 or not a.shape[0] == a.shape[1] <= MAX_ROWS:
        raise InputError(
            f"the function inverts an array of shape {a.shape}; expected a square matrix of up to"
            f" {MAX_ROWS} rows"
        )

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Any:
        total: Any = 0.0 if rows else 1.0
        for k, column in enumerate(columns):
            term = a[rows[0], column] * minor(rows[1:], columns[:k] + columns[k + 1 :])
            total = total - term if k % 2 else total + term
        return total

    return minor
