"""The checks on the arguments of a set's methods."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy

from hz_engine.deadline import Deadline
from hz_engine.errors import InputError
from hz_engine.milp import BackendLike
from hz_engine.numerics import arrays, blocks
from hz_engine.numerics.arrays import Sparse
from hz_engine.sets.operations.constructors import Matrices
from hz_engine.sets.pieces.leaves import Budget


def matrices(Gc: Any, Gb: Any, c: Any, Ac: Any, Ab: Any, b: Any) -> Matrices:
    """Return checked copies of a caller's matrices, with zeros for the absent ones."""
    if c is None:
        raise InputError("c is None; expected the centre, a vector")
    centre = arrays.vector(c, "c")
    check_dimension(centre.size, "c")
    right = arrays.vector(() if b is None else b, "b")

    def pair(G: Any, A: Any, kind: str) -> tuple[Sparse, Sparse]:
        top, bottom = _sparse(G, f"G{kind}"), _sparse(A, f"A{kind}")
        width = next((each.shape[1] for each in (top, bottom) if each is not None), 0)
        if top is None:
            top = scipy.sparse.csr_array((centre.size, width))
        if bottom is None:
            bottom = scipy.sparse.csr_array((right.size, width))
        for name, rows, other, size in (
            ("G", top.shape[0], "c", centre.size),
            ("A", bottom.shape[0], "b", right.size),
        ):
            if rows != size:
                raise InputError(f"{name}{kind} has {rows} rows; expected {size}, as {other} has")
        arrays.check_shape(bottom.shape, f"A{kind}", None, width)
        return top, bottom

    (Gc, Ac), (Gb, Ab) = pair(Gc, Ac, "c"), pair(Gb, Ab, "b")
    return Matrices(Gc, Gb, centre, Ac, Ab, right)


def linear_map(value: Any, name: str, rows: int | None, columns: int) -> blocks.Matrix:
    """Return a checked copy of a linear map, sparse if it was given so. A vector is one row."""
    if scipy.sparse.issparse(value) and value.ndim == 2:
        matrix = _sparse(value, name)
        matrix = np.zeros(value.shape) if matrix is None else matrix
    else:
        matrix = arrays.numbers(value, name)
        matrix = matrix[None] if matrix.ndim == 1 else matrix
    arrays.check_shape(matrix.shape, name, rows, columns)
    if not matrix.shape[0]:
        raise InputError(f"{name} has no rows; expected one or more")
    return matrix


def selection(dims: Any, dim: int) -> Sparse:
    """Return the matrix that picks these coordinates."""
    chosen = listed([dims] if isinstance(dims, int | np.integer) else dims, "dims")
    for index in chosen:
        if arrays.whole(index, "an entry of dims") >= dim:
            raise InputError(f"dims has the entry {index}; expected 0 to {dim - 1}")
    count = len(chosen)
    return scipy.sparse.csr_array(
        (np.ones(count), chosen, np.arange(count + 1)), shape=(count, dim)
    )


def listed(values: Any, name: str) -> list[Any]:
    """Return the items of a collection that must have some."""
    if not isinstance(values, Iterable):
        raise InputError(f"{name} is a {type(values).__name__}; expected a list")
    if not (items := list(values)):
        raise InputError(f"{name} is empty; expected one or more entries")
    return items


def check_dimension(dim: int, name: str) -> None:
    if not dim:
        raise InputError(f"{name} has no coordinates; expected one or more")


def check_same_dimension(found: int, name: str, expected: int) -> None:
    if found != expected:
        raise InputError(f"{name} has dimension {found}; expected {expected}")


def tolerance(value: float, name: str = "tolerance") -> float:
    slack = float(arrays.vector(value, name, 1)[0])
    if slack < 0:
        raise InputError(f"{name} is {slack:g}; expected zero or more")
    return slack


def norm(value: object, choices: tuple[float, ...] = (1, np.inf)) -> float:
    if not isinstance(value, int | float | np.number) or value not in choices:
        finite = ", ".join(map(str, choices[:-1]))
        raise InputError(f"norm is {value!r}; expected {finite} or math.inf")
    return float(value)


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else arrays.whole(seed, "seed"))


def solving(backend: BackendLike, time_limit: float | None) -> tuple[BackendLike, Deadline]:
    """Check the backend, even if no solver ends up running, and start the clock."""
    budget = Budget.checked(backend, time_limit)
    return budget.backend, budget.deadline


def _sparse(value: Any, name: str) -> Sparse | None:
    if value is None:
        return None
    given = value if scipy.sparse.issparse(value) else arrays.numbers(value, name)
    if 0 in given.shape:
        return None
    arrays.check_shape(given.shape, name, None, None)
    matrix = scipy.sparse.csr_array(given, copy=True)
    matrix.sum_duplicates()
    arrays.numbers(matrix.data, name)
    return matrix.astype(np.float64)
