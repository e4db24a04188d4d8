"""A convex polyhedron with rational faces, the operations that keep it exact, and its rounding."""

import itertools
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import NEVER, Deadline
from hz_engine.geometry import hulls
from hz_engine.geometry.exact.cones import Cone, TooLargeError, Vector, Work, opposite, whole
from hz_engine.numerics import outward
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron, box, halfspaces
from hz_engine.numerics.tolerances import FORMED

Point = tuple[Fraction, ...]
#: The entries of a vector that are not 0.
Entries = dict[int, Fraction]

#: Faces that are mapped by a worse matrix are too nearly parallel to be rounded.
MAX_CONDITION = 1e3
#: The work allowed for the box around a polyhedron: about what a solver would take.
BOX_WORK = 2e4


class Face(NamedTuple):
    """The half-space normal · x ≤ offset. Its errors are in the units of the offset."""

    normal: Entries
    offset: Fraction
    #: Whether the user wrote it at this scale. Otherwise it is rounded to a normal of length 1.
    given: bool = False
    #: A gap this wide to a neighbouring piece may be no more than rounding.
    seam: float = 0.0
    #: How far the true face may lie inside this one, and how far outside.
    inward: float = 0.0
    outward: float = 0.0

    def row(self, dim: int, shift: float = 0.0) -> Vector:
        """Return it as row · (x, 1) ≤ 0, moved out by `shift`."""
        return whole([*(self.normal.get(j, 0) for j in range(dim)), -self.offset - Fraction(shift)])

    def excess(self, point: Point) -> Fraction:
        return _product(self.normal, point) - self.offset


class Rounded(NamedTuple):
    """Faces in float64. Each entry of `H` is off by at most that of `error`."""

    H: Floats
    error: Floats
    #: The offsets, rounded down and up.
    low: Floats
    high: Floats
    seam: Floats
    inward: Floats
    outward: Floats


@dataclass(frozen=True, eq=False)
class Convex:
    """The points within all faces. A bounded one has faces along the axes on all sides."""

    dim: int
    faces: tuple[Face, ...]
    #: Its vertices where they are known, and how far rounding had moved each coordinate.
    points: tuple[Point, ...] | None = None
    blur: Floats | None = None

    @classmethod
    def of(cls, P: Polyhedron) -> "Convex":
        sides = _sides(P.lower.tolist(), P.upper.tolist())
        rows = zip(P.H, P.h.tolist(), strict=True)
        faces = (Face(entries(a), Fraction(b), True) for a, b in rows if a.any() or b < 0)
        return cls(P.dim, (*sides, *faces))

    @classmethod
    def hull(cls, given: Iterable[Point], blur: Floats, work: Work) -> "Convex":
        """Return the convex hull of one or more points."""
        points, dim = list(dict.fromkeys(given)), blur.size
        work.spend(10 * len(points) * dim)
        floats = np.array([[nearest(each) for each in point] for point in points])
        # The farthest points come first, so that most of the others cut nothing.
        spread = (floats - floats.min(axis=0)) / (np.ptp(floats, axis=0) + 1e-300)
        spread -= spread.mean(axis=0)
        points = [points[k] for k in (-np.square(spread).sum(axis=1)).argsort(kind="stable")]
        dual = Cone.everything(dim + 1).cut_by((whole([*each, 1]) for each in points), work)
        work.spend(len(points) * len(dual.rays) / 8)
        corners = [point for k, point in enumerate(points) if _is_vertex(dual, k)]
        rows = [row for row, tight in zip(dual.rays, dual.tight, strict=True) if tight]
        rows += [*dual.lines, *map(opposite, dual.lines)]
        faces = [_face(row) for row in rows if sum(map(bool, row[:-1])) > 1]
        for normal in map(entries, _rim(floats, work)):
            work.spend(4 * len(corners))
            faces.append(Face(normal, max(_product(normal, each) for each in corners)))
        columns = list(zip(*corners, strict=True))
        faces[:0] = _sides(list(map(min, columns)), list(map(max, columns)))
        if blur.any():
            faces = [each._replace(seam=_spread(each.normal, blur)) for each in faces]
        return cls(dim, tuple(faces), tuple(corners), blur)

    @cached_property
    def bounds(self) -> tuple[list[Fraction | float], list[Fraction | float]]:
        """The lower and upper bounds that its faces along the axes give."""
        lower: list[Fraction | float] = [-math.inf] * self.dim
        upper: list[Fraction | float] = [math.inf] * self.dim
        for face in self.faces:
            if len(face.normal) == 1:
                ((j, a),), limit = face.normal.items(), face.offset + Fraction(face.outward)
                if a > 0:
                    upper[j] = min(upper[j], limit / a)
                else:
                    lower[j] = max(lower[j], limit / a)
        return lower, upper

    @property
    def is_box(self) -> bool:
        return all(len(face.normal) == 1 and not face.seam for face in self.faces)

    @property
    def is_plainly_empty(self) -> bool:
        """Whether its bounds cross, also once they are rounded outward."""
        return any(-up(-low) > up(high) for low, high in zip(*self.bounds, strict=True))

    @cached_property
    def extent(self) -> Floats:
        """No coordinate of a point of it is larger."""
        extent = np.array([up(max(-low, high)) for low, high in zip(*self.bounds, strict=True)])
        if self.points is None and self.rounded.error.any():
            # Its bounds may be those of a far larger box, from which it was cut.
            outer = halfspaces(self.rounded.H, self.offsets(extent, outer=True))
            if (least := least_box(outer, NEVER)) is not None:
                extent = np.minimum(extent, np.maximum(least.upper, -least.lower))
        return extent

    def is_clearly_empty(self, work: Work) -> bool:
        """Say whether it has no point, also with each face moved out by its rounding."""
        sizes = (_spread(each.normal, self.extent) + abs(each.offset) for each in self.faces)
        rows = (
            face.row(self.dim, face.seam + FORMED * size)
            for face, size in zip(self.faces, sizes, strict=True)
        )
        return not any(ray[-1] for ray in Cone.space(self.dim, work).cut_by(rows, work).rays)

    @cached_property
    def rounded(self) -> Rounded:
        H, error = np.zeros((2, len(self.faces), self.dim))
        rest = np.zeros((5, len(self.faces)))
        for k, face in enumerate(self.faces):
            scale = _scale(face)
            for j, a in face.normal.items():
                H[k, j] = nearest(a := a * scale)
                error[k, j] = up(abs(a - Fraction(H[k, j])))
            errors = (up(Fraction(e) * scale) for e in (face.seam, face.inward, face.outward))
            rest[:, k] = -up(-face.offset * scale), up(face.offset * scale), *errors
        return Rounded(H, error, *rest)

    def offsets(self, extent: Floats, *, outer: bool) -> Floats:
        """Return offsets for `rounded.H` that err this way wherever |x| ≤ extent."""
        faces = self.rounded
        slip = faces.error @ np.minimum(extent, 1e300) * (1 + self.dim * outward.EPSILON)
        if outer:
            return outward.sum_up(faces.high, outward.sum_up(slip, faces.outward))
        return outward.sum_down(faces.low, -outward.sum_up(slip, faces.inward))

    def excludes(self, point: Point) -> bool:
        """Say whether the point is surely outside."""
        return any(face.excess(point) > face.outward for face in self.faces)

    def holds(self, point: Point) -> bool:
        """Say whether the point is surely inside."""
        return all(face.excess(point) <= -face.inward for face in self.faces)

    def meet(self, other: "Convex", R: Sequence[Entries] | None) -> "Convex":
        """Return its points x with R x in the other, where None is the identity."""
        faces = other.faces
        if R is not None:
            faces = tuple(each._replace(normal=_combination(each.normal, R)) for each in faces)
        if any(not face.normal and face.offset < 0 for face in faces):
            # Whether that is by more than rounding is for the routes that have a tolerance.
            raise TooLargeError
        return Convex(self.dim, self.faces + tuple(face for face in faces if face.normal))

    def times(self, other: "Convex") -> "Convex":
        moved = (
            each._replace(normal={j + self.dim: a for j, a in each.normal.items()})
            for each in other.faces
        )
        return Convex(self.dim + other.dim, (*self.faces, *moved))

    def shifted(self, v: Point) -> "Convex":
        faces = (
            each._replace(offset=each.offset + _product(each.normal, v)) for each in self.faces
        )
        points = self.points and tuple(_added(each, v) for each in self.points)
        return replace(self, faces=tuple(faces), points=points)

    def plus(self, other: "Convex", work: Work) -> "Convex":
        """Return the Minkowski sum."""
        if self.is_box and other.is_box:
            self._check_occupied()
            other._check_occupied()
            ends = (
                [a + b for a, b in zip(mine, theirs, strict=True)]
                for mine, theirs in zip(self.bounds, other.bounds, strict=True)
            )
            return Convex(self.dim, _sides(*ends))
        for moved, point in ((self, other), (other, self)):
            if point.is_box and point.bounds[0] == point.bounds[1]:
                return moved.shifted(tuple(Fraction(each) for each in point.bounds[0]))
        (mine, blur), (theirs, more) = self._vertices(work), other._vertices(work)
        work.spend(4 * len(mine) * len(theirs))
        sums = itertools.starmap(_added, itertools.product(mine, theirs))
        return Convex.hull(sums, blur + more, work)

    def mapped(self, M: Floats, work: Work) -> "Convex":
        """Return the image of a bounded one."""
        rows = [entries(row) for row in M]
        if self.is_box and all(np.count_nonzero(M, axis).max() < 2 for axis in (0, 1)):
            self._check_occupied()
            return Convex(len(M), self._box_around(rows))
        if self.points is None and _is_well_conditioned(M):
            inverse = _inverse(rows, work)
            work.spend(sum(len(face.normal) for face in self.faces) * self.dim)
            faces = (
                face._replace(normal=_combination(face.normal, inverse), given=False)
                for face in self.faces
            )
            seams = np.abs(M).sum(axis=1) * max(face.seam for face in self.faces)
            around = (
                each._replace(seam=float(seams[min(each.normal)]))
                for each in self._box_around(rows)
            )
            return Convex(self.dim, (*around, *faces))
        if self.is_box:
            self._check_occupied()
            # It has about this many facets, and no fewer vertices.
            count = int(M.any(axis=0).sum())
            work.spend(min(2 * math.comb(count, max(min(count, len(M)) - 1, 0)), 1e9) ** 2)
            work.spend(2.0 ** min(count, len(M), 99) * count**2)
            ends = zip(M.T.tolist(), *self.bounds, strict=True)
            segments = (
                [tuple(Fraction(a) * Fraction(end) for a in column) for end in both]
                for column, *both in ends
            )
            return sum_of_hulls(segments, np.zeros(len(M)), work)
        points, blur = self._vertices(work)
        images = (tuple(_product(row, point) for row in rows) for point in points)
        return Convex.hull(images, np.abs(M) @ blur, work)

    def _box_around(self, rows: Sequence[Entries]) -> tuple[Face, ...]:
        lower, upper = self.bounds
        terms = [[(a * lower[j], a * upper[j]) for j, a in row.items()] for row in rows]
        return _sides(*([sum(map(end, each)) for each in terms] for end in (min, max)))

    def _check_occupied(self) -> None:
        """A box that is empty only by rounding is left to the routes that have a tolerance."""
        if any(low > high for low, high in zip(*self.bounds, strict=True)):
            raise TooLargeError

    def _vertices(self, work: Work) -> tuple[Sequence[Point], Floats]:
        if self.points is not None and self.blur is not None:
            return self.points, self.blur
        self._check_occupied()
        cone = Cone.space(self.dim, work).cut_by((each.row(self.dim) for each in self.faces), work)
        # Operands that only touch may have been meant to overlap, or to miss.
        if (cone.flat and not self.is_box) or any(face.seam for face in self.faces):
            raise TooLargeError
        return cone.points(), np.zeros(self.dim)


def least_box(P: Polyhedron, deadline: Deadline) -> Polyhedron | None:
    """Return the box around a solid polyhedron of few vertices, at any scale."""
    with suppress(TooLargeError):
        work = Work(BOX_WORK, deadline)
        work.spend(10 * P.H.size + P.dim**3)
        rows = (face.row(P.dim) for face in Convex.of(P).faces)
        if not (cone := Cone.space(P.dim, work).cut_by(rows, work)).flat:
            ends = [[up(cone.greatest(sign, i)) for i in range(P.dim)] for sign in (-1, 1)]
            return box(0.0 - np.array(ends[0]), np.array(ends[1]))
    return None


def sum_of_hulls(clouds: Iterable[Sequence[Point]], blur: Floats, work: Work) -> Convex:
    """Return the Minkowski sum of the hulls of one or more lists of points."""
    total: Sequence[Point] = [(Fraction(0),) * blur.size]
    for cloud in clouds:
        work.spend(4 * len(total) * len(cloud))
        sums = itertools.starmap(_added, itertools.product(total, cloud))
        found = Convex.hull(sums, blur, work)
        total = found.points or ()
    return found


def entries(vector: Floats) -> Entries:
    used = np.flatnonzero(vector)
    return dict(zip(used.tolist(), map(Fraction, vector[used].tolist()), strict=True))


def exact(point: Floats) -> Point:
    return tuple(map(Fraction, point.tolist()))


def nearest(value: Fraction | float) -> float:
    try:
        return float(value)
    except OverflowError:
        raise TooLargeError from None


def up(value: Fraction | float) -> float:
    """Return the least float that is no less."""
    return math.nextafter(rounded, math.inf) if (rounded := nearest(value)) < value else rounded


def _sides(
    lower: Sequence[Fraction | float], upper: Sequence[Fraction | float]
) -> tuple[Face, ...]:
    return tuple(
        Face({j: Fraction(sign)}, sign * Fraction(end), True)
        for sign, ends in ((1, upper), (-1, lower))
        for j, end in enumerate(ends)
        if abs(end) != math.inf
    )


def _face(row: Vector) -> Face:
    size = max(map(abs, row[:-1]))
    normal = {j: Fraction(a, size) for j, a in enumerate(row[:-1]) if a}
    return Face(normal, Fraction(-row[-1], size))


def _scale(face: Face) -> Fraction:
    """Return what a face is multiplied by when it is rounded. Opposite faces stay opposite."""
    if face.given:
        return Fraction(1)
    size = max(map(abs, face.normal.values()))
    return Fraction(1 / math.hypot(*(a / size for _, a in sorted(face.normal.items())))) / size


def _is_vertex(dual: Cone, k: int) -> bool:
    """A point is a vertex if no other one is on all of its facets."""
    shared = (1 << dual.cuts) - 1
    for tight in dual.tight:
        if tight >> k & 1:
            shared &= tight
    return shared == 1 << k


def _rim(points: Floats, work: Work) -> Floats:
    """Return `hulls.rim` over the coordinates that are not constant."""
    moving = np.ptp(points, axis=0) > 0
    if moving.sum() < 2:
        return np.empty((0, moving.size))
    found = hulls.rim(points[:, moving], work.deadline)
    normals = np.zeros((len(found), moving.size))
    normals[:, moving] = found
    return normals


def _is_well_conditioned(M: Floats) -> bool:
    scales = np.abs(M).max(axis=1, keepdims=True)
    square = M.shape[0] == M.shape[1] and scales.all()
    return bool(square and np.linalg.cond(M / scales) < MAX_CONDITION)


def _inverse(rows: Sequence[Entries], work: Work) -> list[Entries]:
    """Return the rows of the inverse, by Gauss–Jordan elimination."""
    n = len(rows)
    table = [row | {n + i: Fraction(1)} for i, row in enumerate(rows)]
    for j in range(n):
        k = next(k for k in range(j, n) if j in table[k])
        table[j], table[k] = table[k], table[j]
        pivot = table[j] = {i: a / table[j][j] for i, a in table[j].items()}
        for k, row in enumerate(table):
            if k != j and j in row:
                work.spend(2 * len(pivot))
                table[k] = _combination({0: Fraction(1), 1: -row[j]}, (row, pivot))
    return [{j - n: a for j, a in row.items() if j >= n} for row in table]


def _combination(weights: Entries, rows: Sequence[Entries]) -> Entries:
    total: Entries = {}
    for i, weight in weights.items():
        for j, a in rows[i].items():
            total[j] = total.get(j, 0) + weight * a
    return {j: a for j, a in total.items() if a}


def _product(normal: Entries, point: Point) -> Fraction:
    return sum((a * point[j] for j, a in normal.items()), Fraction(0))


def _added(first: Point, second: Point) -> Point:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def _spread(normal: Entries, blur: Floats) -> float:
    return float(sum(abs(float(a)) * blur[j] for j, a in normal.items()))
