"""Matrices that are dense as a file stored them, or CSR. Each is sized before it is made."""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from hz_engine import limits
from hz_engine.numerics.arrays import Bools, Floats, Ints, Sparse
from hz_engine.numerics.blocks import Matrix

#: A layer with no more entries than this, zeros included, is dense whatever its pattern.
_SMALL = 2**20
#: The share of stored entries from which a larger layer is dense.
_FULL = 0.25


def check_entries(count: int) -> None:
    limits.check_limit(count, limits.WEIGHTS, "weights")


def from_rows(counts: Ints, columns: NDArray[np.integer], entries: Floats, width: int) -> Sparse:
    """Return the matrix whose row k has the next `counts[k]` of the entries."""
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    parts = entries, columns.astype(np.int32, copy=False), starts
    return scipy.sparse.csr_array(parts, shape=(counts.size, width))


def selection(indices: Ints, width: int) -> Sparse:
    """Return the matrix that picks these entries of a vector. The index -1 picks a zero."""
    real = indices >= 0
    return from_rows(real.astype(np.intp), indices[real], np.ones(real.sum()), width)


def identity(size: int) -> Sparse:
    return selection(np.arange(size), size)


def picked(M: Matrix) -> Ints | None:
    """Return the entry that each row picks, if the matrix does no more than that."""
    if isinstance(M, np.ndarray) or (np.diff(M.indptr) != 1).any() or (M.data != 1).any():
        return None
    return np.asarray(M.indices, dtype=np.intp)


def is_identity(M: Matrix) -> bool:
    indices = picked(M) if M.shape[0] == M.shape[1] else None
    return indices is not None and np.array_equal(indices, np.arange(indices.size))


def as_sparse(M: Matrix) -> Sparse:
    if not isinstance(M, np.ndarray):
        return M
    height, width = M.shape
    columns = np.tile(np.arange(width, dtype=np.int32), height)
    return from_rows(np.full(height, width), columns, M.flatten(), width)


def used_rows(M: Matrix) -> Bools:
    """Return which rows have a stored entry. A dense matrix stores all, so its zeros count."""
    return np.ones(len(M), bool) if isinstance(M, np.ndarray) else np.diff(M.indptr) > 0


def used_columns(M: Matrix) -> Bools:
    if isinstance(M, np.ndarray):
        return np.full(M.shape[1], len(M) > 0)
    return np.bincount(M.indices, minlength=M.shape[1]) > 0


def rows(M: Matrix, indices: Ints) -> Matrix:
    """Return some rows, which the caller has put in ascending order."""
    return M if indices.size == M.shape[0] else M[indices]


def columns(M: Matrix, indices: Ints) -> Matrix:
    """Return some columns, which the caller has put in ascending order."""
    return M if indices.size == M.shape[1] else M[:, indices]


def added(A: Matrix, B: Matrix, *, zeros: bool = False) -> Matrix:
    """With `zeros`, an entry that cancels stays stored."""
    total: Matrix = A + B
    if not zeros or isinstance(total, np.ndarray):
        return total
    return _storing(total, _pattern(A) + _pattern(B))


def _pattern(M: Matrix) -> Sparse:
    M = as_sparse(M)
    return from_rows(np.diff(M.indptr), M.indices, np.ones(M.indices.size), M.shape[1])


def _storing(M: Sparse, pattern: Sparse) -> Sparse:
    """Return the matrix with a zero stored wherever only the pattern has an entry."""
    own, more = M.tocoo(), pattern.tocoo()
    places = np.r_[own.row, more.row], np.r_[own.col, more.col]
    return scipy.sparse.csr_array((np.r_[own.data, 0 * more.data], places), shape=M.shape)


def product(A: Matrix, B: Matrix, *, zeros: bool = False) -> Matrix:
    """With `zeros`, an entry that cancels, or has a factor of zero, stays stored."""
    if is_identity(B):
        return A
    if is_identity(A):
        return B
    if isinstance(A, np.ndarray) and not isinstance(B, np.ndarray):
        # Columns that B leaves empty stay so, which lets the lowering drop their neurons.
        used = np.flatnonzero(used_columns(B))
        check_entries(len(A) * used.size)
        block = A @ columns(B, used)
        if used.size == B.shape[1]:
            return block
        return from_rows(
            np.full(len(A), used.size), np.tile(used, len(A)), block.ravel(), B.shape[1]
        )
    if not isinstance(B, np.ndarray):
        terms = int(np.diff(B.indptr)[as_sparse(A).indices].sum())
        check_entries(min(terms, A.shape[0] * B.shape[1]))
        return _storing(A @ B, _pattern(A) @ _pattern(B)) if zeros else A @ B
    filled = used_rows(A)
    check_entries(int(filled.sum()) * B.shape[1])
    if filled.all():
        return A @ B
    block = A[np.flatnonzero(filled)] @ B
    places = np.tile(np.arange(B.shape[1], dtype=np.int32), len(block))
    return from_rows(filled * B.shape[1], places, block.ravel(), B.shape[1])


def stacked(blocks: Sequence[Matrix]) -> Matrix:
    check_entries(sum(block.size for block in blocks))
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.vstack(blocks)
    return scipy.sparse.vstack([as_sparse(block) for block in blocks], format="csr")


def assembled(blocks: Sequence[tuple[int, Ints, Matrix]], shape: tuple[int, int]) -> Matrix:
    """Return the sum of blocks, each with its first row and the places of its columns."""
    check_entries(stored := sum(M.size for _, _, M in blocks))
    if len(blocks) == 1 and blocks[0][2].shape == shape and _is_run(blocks[0][1]):
        return blocks[0][2]
    if _is_dense(stored, shape):
        W = np.zeros(shape)
        for top, places, M in blocks:
            at = slice(places[0], places[-1] + 1) if _is_run(places) else places
            W[top : top + M.shape[0], at] += M if isinstance(M, np.ndarray) else M.toarray()
        return W
    total = scipy.sparse.csr_array(shape)
    for top, places, M in blocks:
        block, counts = as_sparse(M), np.zeros(shape[0], np.intp)
        counts[top : top + M.shape[0]] = np.diff(block.indptr)
        total = total + from_rows(counts, places[block.indices], block.data, shape[1])
    return total


def as_weights(M: Matrix) -> Matrix:
    """Return a layer's matrix in the form in which a network that was read has it."""
    return M.toarray() if not isinstance(M, np.ndarray) and _is_dense(M.size, M.shape) else M


def _is_dense(stored: int, shape: tuple[int, ...]) -> bool:
    size = shape[0] * shape[1]
    return size <= _SMALL or (stored >= _FULL * size and size <= limits.WEIGHTS)


def _is_run(places: Ints) -> bool:
    return bool(places.size and (places[1:] - places[:-1] == 1).all())
