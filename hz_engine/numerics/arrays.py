"""Array types, and the checks that turn a caller's numbers into them."""

from enum import StrEnum
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hz_engine.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
#: A `scipy.sparse.csr_array`; scipy ships no annotations.
Sparse: TypeAlias = Any
Choice = TypeVar("Choice", bound=StrEnum)


def numbers(value: ArrayLike, name: str, *, infinite: bool = False) -> Floats:
    """Return a read-only float64 copy. NaN is refused, and so is ±inf unless `infinite`."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO":
            raise TypeError
        array = given.astype(np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be real numbers, in rows of equal length") from None
    if not np.isfinite(array).all():
        if np.isnan(array).any():
            raise InputError(f"{name} contains NaN")
        if not infinite:
            raise InputError(f"{name} contains an infinite value")
    array.flags.writeable = False
    return array


def vector(
    value: ArrayLike, name: str, size: int | None = None, *, infinite: bool = False
) -> Floats:
    """Return a checked vector. A scalar, a single row or a single column is one too."""
    array = numbers(value, name, infinite=infinite)
    if array.size and sum(length > 1 for length in array.shape) > 1:
        raise InputError(f"{name} has shape {array.shape}; expected a vector")
    if size is not None and array.size != size:
        raise InputError(f"{name} has {array.size} entries; expected {size}")
    return array.reshape(-1)


def matrix(
    value: ArrayLike, name: str, rows: int | None = None, columns: int | None = None
) -> Floats:
    """Return a checked, finite, dense matrix."""
    array = numbers(value, name)
    check_shape(array.shape, name, rows, columns)
    return array


def check_shape(shape: tuple[int, ...], name: str, rows: int | None, columns: int | None) -> None:
    """Refuse a shape that is not that of a matrix with these rows and columns (None: any)."""
    if len(shape) != 2:
        raise InputError(f"{name} has shape {shape}; expected a matrix")
    if rows is not None and shape[0] != rows:
        raise InputError(f"{name} has {shape[0]} rows; expected {rows}")
    if columns is not None and shape[1] != columns:
        raise InputError(f"{name} has {shape[1]} columns; expected {columns}")


def interval(
    lower: ArrayLike, upper: ArrayLike, *, infinite: bool = False
) -> tuple[Floats, Floats]:
    """Return the checked corners of a box that is not empty."""
    low = vector(lower, "lower", infinite=infinite)
    high = vector(upper, "upper", low.size, infinite=infinite)
    if (wrong := np.flatnonzero(low > high)).size:
        i = wrong[0]
        raise InputError(f"lower is above upper at index {i}: {low[i]:g} > {high[i]:g}")
    if infinite and (np.isposinf(low).any() or np.isneginf(high).any()):
        raise InputError("lower cannot be +inf, and upper cannot be -inf")
    return low, high


def whole(value: object, name: str, least: int = 0) -> int:
    """Return a checked count."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} is {value!r}; expected a whole number, {least} or more")
    return int(value)


def choice(options: type[Choice], value: str, name: str) -> Choice:
    """Return the member of an enum that has this value."""
    try:
        return options(value)
    except ValueError:
        raise InputError(f"{name} is {value!r}; expected one of {', '.join(options)}") from None


def check_type(value: object, expected: type, name: str) -> None:
    if not isinstance(value, expected):
        raise InputError(f"{name} is a {type(value).__name__}; expected a {expected.__name__}")
