"""Polyhedral cones over the integers, by the double description method (Motzkin and others, 1953).

A polyhedron is the slice t = 1 of a cone over (x, t).
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import reduce
from operator import and_, mul
from typing import NamedTuple

from hz_engine.deadline import Deadline

Vector = tuple[int, ...]


class TooLargeError(Exception):
    """Exact arithmetic would take too long, so the caller goes another way."""


class Work:
    """Counts products of vectors, so that the route taken does not depend on the clock."""

    def __init__(self, limit: float, deadline: Deadline) -> None:
        self.left, self.deadline = limit, deadline

    def spend(self, products: float) -> None:
        self.left -= products
        if self.left < 0:
            raise TooLargeError
        self.deadline.check()


def whole(values: Iterable[Fraction | float]) -> Vector:
    """Return the shortest vector of integers in this direction."""
    ratios = [each.as_integer_ratio() for each in values]
    scale = math.lcm(*(below for _, below in ratios))
    return _reduced([above * (scale // below) for above, below in ratios])


def dot(row: Vector, vector: Vector) -> int:
    return sum(map(mul, row, vector))


def opposite(vector: Vector) -> Vector:
    return tuple(-each for each in vector)


class Cone(NamedTuple):
    """All sums of multiples of `lines` and of nonnegative multiples of `rays`.

    It was cut by `cuts` rows. Bit k of a ray's entry in `tight` says that it lies on row k.
    """

    lines: Sequence[Vector]
    rays: Sequence[Vector]
    tight: Sequence[int]
    cuts: int
    #: The dimension of the subspace that was cut.
    rank: int

    @classmethod
    def everything(cls, size: int) -> "Cone":
        axes = [tuple(int(i == j) for j in range(size)) for i in range(size)]
        return cls(axes, [], [], 0, size)

    @classmethod
    def space(cls, dim: int, work: Work) -> "Cone":
        """Return the cone of all points of so many coordinates. Its row 0 is t ≥ 0."""
        return cls.everything(dim + 1).cut((0,) * dim + (-1,), work)

    @property
    def flat(self) -> int:
        """The bits of the rows on which the whole cone lies."""
        return reduce(and_, self.tight, (1 << self.cuts) - 1)

    def cut(self, row: Vector, work: Work) -> "Cone":
        """Return the part where row · v ≤ 0."""
        bit, cuts = 1 << self.cuts, self.cuts + 1
        if (found := self._along(row, work)) is not None:
            lines, rays, ray = found
            tight = [each | bit for each in self.tight]
            return Cone(lines, [*rays, ray], [*tight, bit - 1], cuts, self.rank)
        heights = [dot(row, ray) for ray in self.rays]
        rays = [ray for ray, height in zip(self.rays, heights, strict=True) if height <= 0]
        tight = [m | bit * (not h) for m, h in zip(self.tight, heights, strict=True) if h <= 0]
        below = [k for k, height in enumerate(heights) if height < 0]
        least = self.rank - len(self.lines) - 2
        for i in (k for k, height in enumerate(heights) if height > 0):
            shared = [(j, self.tight[i] & self.tight[j]) for j in below]
            shared = [each for each in shared if each[1].bit_count() >= least]
            work.spend((len(below) + len(shared) * len(heights)) / 8)
            for j, common in shared:
                # Two rays span an edge if no third one lies on all the rows that they share.
                if sum(common & each == common for each in self.tight) == 2:
                    work.spend(_cost(heights[i], self.rays[j]))
                    rays.append(_sum(heights[i], self.rays[j], -heights[j], self.rays[i]))
                    tight.append(common | bit)
        return Cone(self.lines, rays, tight, cuts, self.rank)

    def cut_by(self, rows: Iterable[Vector], work: Work) -> "Cone":
        return reduce(lambda cone, row: cone.cut(row, work), rows, self)

    def on(self, row: Vector, work: Work) -> "Cone | None":
        """Return the part where row · v = 0, or None if the row adds nothing to the lines."""
        if (found := self._along(row, work)) is None:
            return None
        return Cone(found[0], found[1], self.tight, self.cuts, self.rank - 1)

    def is_within(self, row: Vector) -> bool:
        """Say whether row · v ≤ 0 all over."""
        return all(dot(row, ray) <= 0 for ray in self.rays) and not any(
            dot(row, line) for line in self.lines
        )

    def greatest(self, sign: int, axis: int) -> Fraction | float:
        """Return the greatest sign · x[axis] of a polyhedron that is not empty."""
        endless = (*self.lines, *map(opposite, self.lines), *(it for it in self.rays if not it[-1]))
        if any(sign * each[axis] > 0 for each in endless):
            return math.inf
        return max(Fraction(sign * ray[axis], ray[-1]) for ray in self.rays if ray[-1])

    def points(self) -> list[tuple[Fraction, ...]]:
        """Return the vertices of a bounded polyhedron."""
        return [tuple(Fraction(each, ray[-1]) for each in ray[:-1]) for ray in self.rays]

    def _along(self, row: Vector, work: Work) -> tuple[list[Vector], list[Vector], Vector] | None:
        """Slide all else along one line onto the row, if any line crosses it."""
        work.spend((len(self.lines) + len(self.rays)) * (1 + len(row) / 4))
        heights = [dot(row, line) for line in self.lines]
        if (k := next((k for k, height in enumerate(heights) if height), None)) is None:
            return None
        pivot, depth = opposite(self.lines[k]) if heights[k] > 0 else self.lines[k], abs(heights[k])

        work.spend((len(self.lines) + len(self.rays)) * _cost(depth, pivot))

        def slid(vector: Vector, height: int) -> Vector:
            return _sum(depth, vector, height, pivot) if height else vector

        lines = [slid(line, heights[j]) for j, line in enumerate(self.lines) if j != k]
        return lines, [slid(ray, dot(row, ray)) for ray in self.rays], pivot


def _cost(factor: int, vector: Vector) -> float:
    """Return the work of a `_sum`, which grows with the length of its numbers."""
    return len(vector) * (0.5 + (factor.bit_length() / 400) ** 2)


def _sum(a: int, first: Vector, b: int, second: Vector) -> Vector:
    return _reduced([a * x + b * y for x, y in zip(first, second, strict=True)])


def _reduced(values: list[int]) -> Vector:
    divisor = math.gcd(*values)
    return tuple(values if divisor < 2 else (each // divisor for each in values))
