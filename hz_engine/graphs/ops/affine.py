"""The node x ↦ W x + b, whose W is dense or CSR."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.tolerances import ROUNDING

#: Up to this many entries, a dense product is faster than a sparse one whatever the matrix holds.
ALWAYS_DENSE = 1 << 15
#: So it is for a larger matrix with this share of its entries in use.
DENSE_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Affine:
    """Points are rows.

    A map that was multiplied out has `terms`, the magnitudes that were summed to each entry of W
    and b. Its errors are a share of those, and not of entries in which they may have cancelled.
    """

    W: Matrix
    b: Floats
    terms: tuple[Matrix, Floats] | None = field(default=None, kw_only=True)

    @property
    def inputs(self) -> int:
        return int(self.W.shape[1])

    @cached_property
    def transposed(self) -> Matrix:
        return _transposed(self.W)

    @cached_property
    def magnitudes(self) -> tuple[Matrix, Floats]:
        return (abs(self.W), np.abs(self.b)) if self.terms is None else self.terms

    @cached_property
    @np.errstate(all="ignore")
    def dispersion(self) -> Floats:
        """For each value, the usual share of `spread` that independent errors come to."""
        W = self.magnitudes[0]
        return np.asarray(np.fmin(np.sqrt((W * W).sum(axis=1)) / W.sum(axis=1), 1.0))

    def linear(self, points: Floats) -> Floats:
        return times(points, self.transposed)

    def before(self, points: Floats) -> Floats:
        """Return W x + b."""
        values = times(points, self.transposed)
        values += self.b
        return values

    def pulled_back(self, gradients: Floats) -> Floats:
        """Turn gradients with respect to the values into those with respect to the inputs."""
        return times(gradients, self.W)

    def spread(self, radii: Floats) -> Floats:
        """Bound how far the values move when the inputs move by `radii`."""
        return times(radii, self.magnitudes[0].T)

    def after(self, inner: "Affine") -> "Affine":
        """Multiply out self ∘ inner."""
        (outer_W, outer_b), (inner_W, inner_b) = self.magnitudes, inner.magnitudes
        terms = stored(outer_W @ inner_W), outer_W @ inner_b + outer_b
        return Affine(stored(self.W @ inner.W), self.W @ inner.b + self.b, terms=terms)


def rounding(terms: int) -> float:
    """Return the share of its magnitudes by which a sum of so many terms may be off."""
    return ROUNDING * max(1.0, terms / 400)


def times(rows: Floats, M: Matrix) -> Floats:
    """Return rows @ M as a new array."""
    product: Floats = rows.dot(M) if isinstance(M, np.ndarray) else np.ascontiguousarray(rows @ M)
    return product


def entries(M: Matrix) -> int:
    """Return how many entries a product with the matrix goes through."""
    return int(M.size if isinstance(M, np.ndarray) else M.nnz)


def dense(M: Matrix) -> Floats:
    return M if isinstance(M, np.ndarray) else np.asarray(M.toarray())


def stored(M: Matrix) -> Matrix:
    """Return the matrix in the form in which products with it are faster."""
    if isinstance(M, np.ndarray):
        return M
    size = M.shape[0] * M.shape[1]
    return dense(M) if size <= ALWAYS_DENSE or M.nnz > DENSE_SHARE * size else M.tocsr()


def compact(M: Matrix) -> Matrix:
    """Like `stored`, but also look whether a dense matrix is mostly zeros."""
    large = isinstance(M, np.ndarray) and M.size > ALWAYS_DENSE
    if large and np.count_nonzero(M) <= DENSE_SHARE * M.size:
        return scipy.sparse.csr_array(M)
    return stored(M)


def identity(rows: int, columns: int | None = None) -> Matrix:
    """Return the matrix that keeps the first coordinates."""
    columns = rows if columns is None else columns
    if rows * columns <= 8 * ALWAYS_DENSE:
        return np.eye(rows, columns)
    return scipy.sparse.eye_array(rows, columns, format="csr")


def diagonal(values: Floats) -> Matrix:
    small = values.size**2 <= 8 * ALWAYS_DENSE
    return np.diag(values) if small else scipy.sparse.diags_array(values, format="csr")


def assembled(rows: list[list[Matrix | None]]) -> Matrix:
    """Return the block matrix, in which None is zero. It is sparse if a block is."""
    if not all(isinstance(M, np.ndarray | None) for row in rows for M in row):
        blocks = [[None if M is None else scipy.sparse.coo_array(M) for M in row] for row in rows]
        return stored(scipy.sparse.block_array(blocks, format="csr"))
    heights = [next(M.shape[0] for M in row if M is not None) for row in rows]
    widths = [next(M.shape[1] for M in each if M is not None) for each in zip(*rows, strict=True)]
    result, top = np.zeros((sum(heights), sum(widths))), 0
    for row, height in zip(rows, heights, strict=True):
        left = 0
        for M, width in zip(row, widths, strict=True):
            if M is not None:
                result[top : top + height, left : left + width] = M
            left += width
        top += height
    return result


def between(M: Matrix, before: int, after: int) -> Matrix:
    """Return the block diagonal matrix with identities of these sizes on either side."""
    return assembled(
        [[identity(before), None, None], [None, M, None], [None, None, identity(after)]]
    )


def _transposed(M: Matrix) -> Matrix:
    # A small product is faster with rows in order; a large one is not, and a copy costs memory.
    return np.ascontiguousarray(M.T) if isinstance(M, np.ndarray) and M.size < 1 << 18 else M.T
