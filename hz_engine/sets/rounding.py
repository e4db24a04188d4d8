"""A bound on the rounding errors in a set's centre and generators, through any chain of operations.

Each operation adds a box of errors, which the later maps carry along. Interval arithmetic bounds
their sum, but grows exponentially even under rotations: the wrapping effect. So after a few maps
the boxes are also carried as ellipsoids, whose matrices Pⱼ become M Pⱼ Mᵀ with no loss. Only the
sum of these is kept, since by Cauchy and Schwarz Σⱼ √(dᵀ Pⱼ d) ≤ √(J dᵀ (Σⱼ Pⱼ) d) for J of them.
That gives away a factor of at most √J, however the maps stretch or turn.

Errors are in units of `FORMED`, which is 16 roundings.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hz_engine.numerics.arrays import Floats, Sparse
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.outward import EPSILON
from hz_engine.numerics.tolerances import FORMED

#: Interval arithmetic alone serves for this many maps that mix coordinates.
INTERVAL_MAPS = 3
#: So it does past this many coordinates, where a map of an ellipsoid would take seconds.
_MAX_DIMENSION = 1024
_ONE_ROUNDING = EPSILON / 2 / FORMED
#: No bound but 0 is smaller, and no ellipsoid's square radius. That covers underflow.
_LEAST = 1e-290


@dataclass(frozen=True, eq=False, slots=True)
class _Ellipsoids:
    """Three sums of ellipsoids, as one array of three matrices: one for each row of a `Rounding`.

    Generators are assembled lazily, and a run of maps may be multiplied out first. Its errors then
    fill the box around the second sum, wherever the run ends. So the third gets those boxes too.
    """

    matrices: Floats
    #: How many ellipsoids are in each sum.
    counts: Floats
    #: The sums that these were mapped from, and the off-diagonal blocks of both taken together.
    source: tuple[Floats, Floats] | None = None

    @classmethod
    def around(cls, box: Floats) -> "_Ellipsoids":
        n = box.shape[1]
        return cls(np.zeros((3, n, n)), np.zeros(3)).plus(box)

    def plus(self, box: Floats) -> "_Ellipsoids":
        matrices = self.matrices.copy()
        _diagonals(matrices)[:] += box.shape[1] * box * box + _LEAST
        return _Ellipsoids(matrices, self.counts + box.any(axis=1), self.source)

    def mapped(self, M: Matrix, *, mixes: bool) -> "_Ellipsoids":
        (rows, columns), before = M.shape, self.matrices
        squares = _diagonals(before)
        if mixes:
            M, before = M if isinstance(M, np.ndarray) else M.toarray(), before.copy()
            squares = _diagonals(before)
            squares[2] += columns * squares[1]
        half = _times(M, _times(M, before).swapaxes(1, 2)) / 2
        matrices = np.add(half, half.swapaxes(1, 2), order="C")
        # These products are rounded too.
        summed = _absolute_product(M, np.sqrt(squares))
        _diagonals(matrices)[:] += 2 * EPSILON * rows * (columns + 2) * summed * summed
        source = self.source and (self.source[0], _times(M, self.source[1]))
        return _Ellipsoids(matrices, self.counts, source)

    def narrowed(self, box: Floats) -> Floats:
        """Return the lesser of these bounds and the box's, with all errors in the second row."""
        squares, (values, *errors) = _diagonals(self.matrices), self.counts.tolist()
        result = np.zeros(box.shape)
        np.fmin(box[0], np.sqrt(values * squares[0]), result[0])
        np.fmin(box[1] + box[2], np.sqrt(sum(errors) * (squares[1] + squares[2])), result[1])
        return result


@dataclass(frozen=True, eq=False, slots=True)
class Rounding:
    """What is known of an affine function of factors in [−1, 1], whatever they are.

    The first row of `box` bounds what the generators add to each coordinate, and the others
    together its error. Only the second may have errors of generators that are yet to be assembled.
    """

    box: Floats
    #: How many maps that mix coordinates it has been through.
    maps: int = 0
    ellipsoids: _Ellipsoids | None = None

    @classmethod
    def of(cls, c: Floats, terms: Floats) -> "Rounding":
        """Start from a function no larger than `terms`, and off by `FORMED` of that at most."""
        centre = np.minimum(np.abs(c), terms)
        radius = terms - centre
        return cls(np.array([radius, radius, centre]))

    @property
    def errors(self) -> Floats:
        # Past an overflow, 0 times infinity may have been taken.
        return np.asarray(np.fmin(self.box[1] + self.box[2], np.inf))

    @classmethod
    @np.errstate(all="ignore")
    def total(cls, each: Sequence["Rounding"], centres: Floats) -> "Rounding":
        """Return that of a sum of functions of separate factors, whose |c| add up to `centres`."""
        box = sum((one.box for one in each[1:]), each[0].box.copy())
        box[2] += (summing := (len(each) - 1) * _ONE_ROUNDING * centres)
        maps = max(one.maps for one in each)
        if not (known := [one.ellipsoids for one in each if one.ellipsoids is not None]):
            return cls(box, maps)
        rest = sum((one.box for one in each if one.ellipsoids is None), np.zeros(box.shape))
        rest[2] += summing
        matrices = sum((one.matrices for one in known[1:]), known[0].matrices)
        counts = sum((one.counts for one in known[1:]), known[0].counts)
        ellipsoids = _Ellipsoids(matrices, counts, known[0].source).plus(rest)
        return cls(ellipsoids.narrowed(box), maps, ellipsoids)

    @np.errstate(all="ignore")
    def mapped(self, M: Matrix, c: Floats, v: Floats | None) -> "Rounding":
        """Return that of M (self) + v, where c is the centre of self."""
        products = _absolute_product(M, np.concatenate([self.box, np.abs(c)[None]]))
        box, added = products[:3], np.zeros((3, M.shape[0]))
        longest = M.shape[1] if isinstance(M, np.ndarray) else _longest_row(M)
        share = (longest + 1) * _ONE_ROUNDING
        # M is multiplied by the maps after it, and then by the generators.
        added[1] = 2 * share * (box[0] + FORMED * (box[1] + box[2]))
        added[2] = share * products[3] if v is None else share * products[3] + np.abs(v)
        box += added
        np.maximum(box, _LEAST, out=box, where=box > 0)
        maps = self.maps + (longest > 1)
        if maps <= INTERVAL_MAPS or max(M.shape) > _MAX_DIMENSION:
            return Rounding(box, maps)
        ellipsoids = self._ellipsoids().mapped(M, mixes=longest > 1).plus(added)
        return Rounding(ellipsoids.narrowed(box), maps, ellipsoids)

    def shifted(self, c: Floats, v: Floats) -> "Rounding":
        """Return that of self + v, where c is the centre of self."""
        added = np.zeros(self.box.shape)
        added[2] = _ONE_ROUNDING * np.abs(c) + np.abs(v)
        return self._plus(added)

    def rearranged(self, c: Floats, moved: Floats, roundings: int) -> "Rounding":
        """Return that after up to `moved` has gone from the centre c to generators, or back."""
        added = np.array([moved, moved, roundings * _ONE_ROUNDING * (np.abs(c) + self.box[0])])
        return self._plus(added)

    def followed(self) -> "Rounding":
        """Return the same, such that `above` knows which errors its images share with it.

        Those of a state and of its feedback cancel in a stable loop.
        """
        if (own := self.ellipsoids) is None:
            return self
        return replace(self, ellipsoids=replace(own, source=(own.matrices, own.matrices)))

    @np.errstate(all="ignore")
    def above(self, other: "Rounding", *, same_factors: bool) -> "Rounding":
        """Return that of two functions, stacked."""
        box, maps = np.concatenate([self.box, other.box], axis=1), max(self.maps, other.maps)
        n, both = self.box.shape[1], box.shape[1]
        if not (self.ellipsoids or other.ellipsoids) or both > _MAX_DIMENSION:
            return Rounding(box, maps)
        mine, theirs, matrices = self._ellipsoids(), other._ellipsoids(), np.zeros((3, both, both))
        matrices[:, :n, :n], matrices[:, n:, n:] = mine.matrices, theirs.matrices
        if same_factors and theirs.source is not None and theirs.source[0] is mine.matrices:
            shared = theirs.source[1]
            matrices[:, n:, :n], matrices[:, :n, n:] = shared, shared.swapaxes(1, 2)
            # The shared blocks were rounded as the others were.
            _diagonals(matrices)[:] *= 1 + EPSILON * both * _MAX_DIMENSION
            return Rounding(box, maps, _Ellipsoids(matrices, theirs.counts))
        return Rounding(box, maps, _Ellipsoids(matrices, mine.counts + theirs.counts))

    @np.errstate(all="ignore")
    def _plus(self, box: Floats) -> "Rounding":
        return Rounding(self.box + box, self.maps, self.ellipsoids and self.ellipsoids.plus(box))

    def _ellipsoids(self) -> _Ellipsoids:
        return self.ellipsoids or _Ellipsoids.around(self.box)


def _longest_row(M: Sparse) -> int:
    return int((M.indptr[1:] - M.indptr[:-1]).max(initial=0))


def _diagonals(matrices: Floats) -> Floats:
    """Return a view that can be written to."""
    return matrices.reshape(3, -1)[:, :: matrices.shape[1] + 1]


def _times(M: Matrix, matrices: Floats) -> Floats:
    return M @ matrices if isinstance(M, np.ndarray) else np.array([M @ one for one in matrices])


def _absolute_product(M: Matrix, sizes: Floats) -> Floats:
    """Return |M| times each row. A sparse |M| would cost more to make than to use."""
    if isinstance(M, np.ndarray):
        return np.asarray(sizes.dot(np.abs(M).T))
    rows = np.arange(M.shape[0]).repeat(M.indptr[1:] - M.indptr[:-1])
    products = np.abs(M.data) * sizes[:, M.indices]
    return np.array([np.bincount(rows, each, M.shape[0]) for each in products], np.float64)
