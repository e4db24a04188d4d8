"""Batches of convex polytopes, held by their vertices, that split without a linear program.

Every cell is combinatorially simple: each vertex lies on exactly d labelled facets, and two
vertices that share d − 1 of them are the ends of an edge. A vertex on a cutting plane counts as
below it, so cuts keep cells simple; coincident vertices are the price. No cell is ever dropped
for being thin.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hz_engine.numerics.arrays import Bools, Floats, Ints

Labels: TypeAlias = NDArray[np.uint64]


@dataclass(frozen=True, eq=False)
class Cells:
    """The vertices of all cells, one cell after another.

    `data` has a row for each vertex, of quantities that are affine on its cell. `tags` has a
    number or a row for each cell, which its parts inherit. No facet is numbered `cuts` or more.
    """

    data: Floats
    facets: Labels
    counts: Ints
    tags: NDArray[Any]
    cuts: int

    @classmethod
    def box(cls, lower: Floats, upper: Floats) -> "Cells":
        """Return one box, of as many dimensions as it has sides that are not flat."""
        free = np.flatnonzero(lower < upper)
        d = free.size
        bits = (np.arange(1 << d)[:, None] >> np.arange(d)) & 1
        data = np.tile(lower, (1 << d, 1))
        data[:, free] = np.where(bits, upper[free], lower[free])
        facets = labels(np.arange(2 * d))[2 * np.arange(d) + bits]
        return cls(data, facets, np.array([1 << d]), np.zeros(1, np.intp), 2 * d)

    @classmethod
    def joined(cls, batches: Sequence["Cells"]) -> "Cells":
        if len(batches) == 1:
            return batches[0]
        return cls(
            np.concatenate([each.data for each in batches]),
            np.concatenate([each.facets for each in batches]),
            np.concatenate([each.counts for each in batches]),
            np.concatenate([each.tags for each in batches]),
            max(each.cuts for each in batches),
        )

    def __len__(self) -> int:
        return self.counts.size

    @cached_property
    def starts(self) -> Ints:
        return np.asarray(self.counts.cumsum() - self.counts)

    @cached_property
    def owners(self) -> Ints:
        """The cell of each vertex."""
        return np.arange(self.counts.size).repeat(self.counts)

    def carrying(self, data: Floats) -> "Cells":
        return Cells(data, self.facets, self.counts, self.tags, self.cuts)

    def tagged(self, tags: NDArray[Any]) -> "Cells":
        return Cells(self.data, self.facets, self.counts, tags, self.cuts)

    def where(self, chosen: Bools) -> "Cells":
        if chosen.all():
            return self
        rows = chosen.repeat(self.counts).nonzero()[0]
        data, facets = self.data.take(rows, 0), self.facets.take(rows, 0)
        return Cells(data, facets, self.counts[chosen], self.tags[chosen], self.cuts)

    def between(self, first: int, last: int) -> "Cells":
        """Return a copy of the cells first, …, last − 1, which does not keep the rest alive."""
        rows = slice(self.starts[first], self.starts[last - 1] + self.counts[last - 1])
        data, facets = self.data[rows].copy(), self.facets[rows].copy()
        return Cells(data, facets, self.counts[first:last], self.tags[first:last], self.cuts)

    def ranges(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each cell's least and greatest of values given at the vertices."""
        if values.size < 2000 or len(values) < 12 * len(self):
            return np.minimum.reduceat(values, self.starts), np.maximum.reduceat(
                values, self.starts
            )
        # Reducing over the outer axis of a block that fits the cache is several times faster.
        least, most = np.empty((2, len(self), values.shape[1]))
        order, values = self.counts.argsort(), np.ascontiguousarray(values)
        for group, _ in groups(self.counts[order], values.shape[1]):
            block = values.take(self.rows(order[group]).T, 0)
            least[order[group]], most[order[group]] = block.min(axis=0), block.max(axis=0)
        return least, most

    def means(self, values: Floats) -> Floats:
        means: Floats = np.add.reduceat(values, self.starts) / self.counts[:, None]
        return means

    def rows(self, chosen: Ints) -> Ints:
        """Return the rows of these cells as (cell, vertex), repeating the last of shorter ones."""
        counts = self.counts[chosen, None]
        return self.starts[chosen, None] + np.minimum(np.arange(counts.max()), counts - 1)

    def split(self, heights: Floats, *, keep_above: bool = True) -> "Cells":
        """Divide each cell where an affine function, given at the vertices, is zero."""
        above = heights > 0
        one, other, side = self._edges()
        crossing = (above[one] != above[other]).nonzero()[0]
        one, other, side = one[crossing], other[crossing], side[crossing]
        # Two weights, and not a + w (b − a): a point very near b then keeps b's precision.
        first, second = np.abs(heights[one]), np.abs(heights[other])
        total = first + second
        points = self.data.take(one, 0) * (second / total)[:, None]
        points += self.data.take(other, 0) * (first / total)[:, None]
        facets = self.facets.take(one, 0)
        facets[np.arange(one.size), side] = _label(self.cuts)

        n, owners = len(self), self.owners
        fresh, born = np.arange(above.size, above.size + one.size), owners[one]
        if keep_above:
            rows = np.concatenate([np.arange(above.size), fresh, fresh])
            homes = np.concatenate([owners + n * above, born, born + n])
        else:
            below = (~above).nonzero()[0]
            rows, homes = np.concatenate([below, fresh]), np.concatenate([owners[below], born])
        # Short integers are sorted by radix.
        rows = rows[homes.astype(np.min_scalar_type(2 * n)).argsort(kind="stable")]
        counts = np.bincount(homes, minlength=2 * n)
        filled = counts.nonzero()[0]
        return Cells(
            np.concatenate([self.data, points]).take(rows, 0),
            np.concatenate([self.facets, facets]).take(rows, 0),
            counts[filled],
            self.tags[filled % n],
            self.cuts + 1,
        )

    def _edges(self) -> tuple[Ints, Ints, Ints]:
        """Return both ends of each edge, and the column of the facet that the first leaves."""
        d = self.facets.shape[1]
        salts = labels(~np.arange(len(self))).repeat(self.counts)
        keys = ((np.einsum("ij->i", self.facets) + salts)[:, None] - self.facets).ravel()
        # Sorting numbers is several times faster than sorting indices, so the low bits hold those.
        bits = np.uint64(keys.size.bit_length())
        keys >>= bits
        keys <<= bits
        keys |= np.arange(keys.size, dtype=np.uint64)
        keys.sort()
        order, distinct = (keys & np.uint64((1 << int(bits)) - 1)).view(np.int64), keys[::2] >> bits
        if (distinct[1:] == distinct[:-1]).any():
            # Four ends with one key: a degenerate cell, or a collision. Sort by the labels.
            others = np.array([np.delete(np.arange(d), j) for j in range(d)])
            shared = np.sort(self.facets[:, others].reshape(keys.size, d - 1), axis=1)
            order = np.lexsort((*shared.T, self.owners.repeat(d)))
        one, side = np.divmod(order[::2], d)
        return one, order[1::2] // d, side


def groups(counts: Ints, width: int) -> list[tuple[slice, int]]:
    """Divide cells, sorted by their counts, into runs whose values fit the processor's cache.

    Each run comes with its largest count.
    """
    size = max(1, _CACHED_VALUES * counts.size // (int(counts.sum()) * width))
    ends = [min(first + size, counts.size) for first in range(0, counts.size, size)]
    return [(slice(k * size, end), int(counts[end - 1])) for k, end in enumerate(ends)]


_CACHED_VALUES = 40_000
_MIXERS = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9)


def labels(numbers: Ints) -> Labels:
    """Scramble numbers one to one, so that sums of labels identify sets of them."""
    bits = numbers.astype(np.uint64) + np.uint64(1 << 62)
    for mixer in _MIXERS:
        bits *= np.uint64(mixer)
        bits ^= bits >> np.uint64(29)
    return bits


def _label(number: int) -> np.uint64:
    """`labels` for one number, without the cost of arrays."""
    bits = number + (1 << 62)
    for mixer in _MIXERS:
        bits = bits * mixer & (1 << 64) - 1
        bits ^= bits >> 29
    return np.uint64(bits)
