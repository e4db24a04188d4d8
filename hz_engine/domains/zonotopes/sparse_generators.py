"""The generators of one wide zonotope, such as a convolution's, of which each moves few values."""

from dataclasses import dataclass

import numpy as np
import scipy

from hz_engine.numerics.arrays import Floats, Ints, Sparse

#: They are given up for their box before they would have more entries than this.
MAX_ENTRIES = 1 << 23


@dataclass(frozen=True, eq=False)
class SparseGenerators:
    """A CSR matrix with a row for each value."""

    G: Sparse

    @classmethod
    def none(cls, width: int) -> "SparseGenerators":
        return cls(scipy.sparse.csr_array((width, 0)))

    @property
    def count(self) -> int:
        return int(self.G.shape[1])

    def radii(self) -> Floats:
        return np.asarray(abs(self.G).sum(axis=1))

    def dense(self) -> Floats:
        """Return them as (generator, 1, value)."""
        return np.asarray(self.G.T.toarray()[:, None])

    def with_axes(self, places: Ints, sizes: Floats) -> "SparseGenerators":
        """Add generators of one entry each."""
        places, sizes = places[sizes != 0], sizes[sizes != 0]
        shape = self.G.shape[0], places.size
        axes = scipy.sparse.csr_array((sizes, (places, np.arange(places.size))), shape=shape)
        return SparseGenerators(scipy.sparse.hstack([self.G, axes], format="csr"))

    def scaled(self, slopes: Floats) -> "SparseGenerators":
        G = self.G.copy()
        G.data *= slopes.repeat(np.diff(G.indptr))
        G.eliminate_zeros()
        return SparseGenerators(G)

    def fits(self, W: Sparse) -> bool:
        """Say whether the product with a sparse matrix is sure to be small enough."""
        return bool(np.diff(self.G.indptr)[W.indices].sum() <= 4 * MAX_ENTRIES)

    def mapped(self, W: Sparse) -> "SparseGenerators":
        return SparseGenerators(scipy.sparse.csr_array(W @ self.G))
