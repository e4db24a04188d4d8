"""Sets as the marked boxes of a grid."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray

from hz_engine.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Grid:
    """`edges` are the cuts along each axis. Boxes are closed, and given as rows of corners."""

    edges: list[Floats]
    marked: Bools

    @classmethod
    def covering(cls, lower: Floats, upper: Floats, resolution: int) -> "Grid":
        """Return a grid whose marked boxes together hold the given ones."""
        ends = zip(lower.min(axis=0), upper.max(axis=0), strict=True)
        edges = [np.unique(np.linspace(a, b, resolution + 1).clip(a, b)) for a, b in ends]
        edges = [each.repeat(2) if each.size == 1 else each for each in edges]
        # Comparisons with the edges themselves, so that no rounding can leave a gap.
        first = [
            (e.searchsorted(lower[:, i], "right") - 1).clip(0, e.size - 2)
            for i, e in enumerate(edges)
        ]
        past = [np.maximum(e.searchsorted(upper[:, i]), first[i] + 1) for i, e in enumerate(edges)]
        # Each box marks its corners with ±1, and running sums then count the boxes over each cell.
        shape = [each.size for each in edges]
        counts = np.zeros(np.prod(shape), np.int32)
        for sign, corners in _corners(first, past, shape):
            counts += sign * np.bincount(corners, minlength=counts.size).astype(np.int32)
        return cls(edges, _summed(counts.reshape(shape))[(slice(-1),) * len(shape)] > 0)

    def boxes(self) -> tuple[Floats, Floats]:
        used = self.marked.nonzero()
        low, high = (
            np.column_stack([e[k + up] for e, k in zip(self.edges, used, strict=True)])
            for up in (0, 1)
        )
        return low, high

    def only(self, chosen: Bools) -> "Grid":
        """Keep these of the marked boxes."""
        marked = self.marked.copy()
        marked[self.marked] = chosen
        return Grid(self.edges, marked)

    @cached_property
    def extent(self) -> tuple[Floats, Floats]:
        lower, upper = self.boxes()
        return lower.min(axis=0, initial=np.inf), upper.max(axis=0, initial=-np.inf)

    def meets(self, lower: Floats, upper: Floats) -> Bools:
        """Say which of these boxes touch a marked one."""
        table, edges = _summed(np.pad(self.marked, (1, 0)).astype(np.int32)), self.edges
        first = [e[1:].searchsorted(lower[:, i]) for i, e in enumerate(edges)]
        past = [e[:-1].searchsorted(upper[:, i], "right") for i, e in enumerate(edges)]
        counts = sum(s * table.take(at) for s, at in _corners(first, past, list(table.shape)))
        return np.asarray(counts != 0)


def _corners(first: list[Ints], past: list[Ints], shape: list[int]) -> list[tuple[int, Ints]]:
    """Return the flat indices of the corners of blocks of cells, with alternating signs."""
    corners = []
    for sides in product((0, 1), repeat=len(shape)):
        indices = [(past if side else first)[i] for i, side in enumerate(sides)]
        corners.append(((-1) ** sum(sides), np.asarray(np.ravel_multi_index(indices, shape))))
    return corners


def _summed(counts: NDArray[np.int32]) -> NDArray[np.int32]:
    for axis in range(counts.ndim):
        counts = counts.cumsum(axis, dtype=np.int32)
    return counts
