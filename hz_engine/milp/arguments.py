"""Checks of the numbers that make up a problem or a solve."""

import math
import os
from collections.abc import Mapping
from numbers import Real
from typing import Any, Final

import numpy as np
import scipy
from numpy.typing import ArrayLike

from hz_engine.errors import InputError
from hz_engine.milp.contract import Options
from hz_engine.numerics.arrays import (
    Bools,
    Floats,
    Sparse,
    check_shape,
    matrix,
    numbers,
    vector,
    whole,
)
from hz_engine.numerics.tolerances import SOLVER_FLOOR

#: Products of finite numbers up to this size cannot overflow in scaling or checking.
LARGEST: Final = 1e100


def constraint_matrix(A: ArrayLike | Sparse) -> Sparse:
    """Return a read-only CSR copy, with duplicates summed and no stored zeros."""
    if scipy.sparse.issparse(A):
        given: Sparse = A
        check_shape(given.shape, "A", None, None)
        entries = scipy.sparse.coo_array(given)
        result = scipy.sparse.csr_array(
            (numbers(entries.data, "A"), entries.coords), shape=given.shape
        )
    else:
        result = scipy.sparse.csr_array(matrix(A, "A"))
    result.sum_duplicates()
    result.eliminate_zeros()
    _check_size(result.data, "A")
    for part in (result.data, result.indices, result.indptr):
        part.flags.writeable = False
    return result


def entries(value: ArrayLike, name: str, size: int, *, infinite: bool = False) -> Floats:
    """Return a read-only vector of this size; a scalar is repeated."""
    array = numbers(value, name, infinite=infinite)
    if array.shape != (size,):
        array = vector(array if array.ndim else np.full(size, array), name, size, infinite=infinite)
    _check_size(array, name)
    return array


def check_order(lower: Floats, upper: Floats, prefix: str = "") -> None:
    """Refuse intervals that hold no number."""
    if (wrong := (lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
        i = int(wrong.argmax())
        fault = f"is above {prefix}upper" if lower[i] > upper[i] else "leaves no finite value"
        raise InputError(f"{prefix}lower {fault} at index {i}: [{lower[i]:g}, {upper[i]:g}]")


def mask(integer: ArrayLike | None, size: int) -> Bools:
    values = entries(False if integer is None else integer, "integer", size)
    if ((values != 0) & (values != 1)).any():
        raise InputError("integer has values other than True and False; expected a boolean mask")
    result: Bools = values == 1
    result.flags.writeable = False
    return result


def options(
    threads: int, tolerance: float, gap: float, parameters: Mapping[str, Any] | None
) -> Options:
    for name, value, least, most in (
        ("tolerance", tolerance, SOLVER_FLOOR, 1e-3),
        ("gap", gap, 0, 1),
    ):
        if not isinstance(value, Real) or not least <= value <= most:
            raise InputError(f"{name} is {value!r}; expected a number from {least:g} to {most:g}")
    if parameters is not None and not isinstance(parameters, Mapping):
        raise InputError(f"parameters is {parameters!r}; expected a mapping from names to values")
    # HiGHS starts every thread that it may use.
    threads = min(whole(threads, "threads", 1), os.cpu_count() or 1)
    return Options(threads, float(tolerance), float(gap), True, dict(parameters or {}))


def _check_size(array: Floats, name: str) -> None:
    size = np.abs(array)
    if size.max(initial=0.0) > LARGEST and (wrong := (size > LARGEST) & (size < math.inf)).any():
        raise InputError(
            f"{name} contains {array[wrong][0]:g}; expected finite values of at most {LARGEST:g}"
        )
