"""Convex hulls of points given as rows. Flat hulls are as welcome as solid ones.

A `grain` is the length, for each coordinate, below which a difference is taken to be error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hz_engine.deadline import NEVER, Deadline
from hz_engine.geometry import qhull
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.tolerances import ROUNDING

#: A grain for a piece that has no size at all, large enough to divide by.
_LEAST_GRAIN = 1e-150
#: Qhull merges faces that bend by less than the grain, up to this share of the hull's width.
MOST_MERGED = 1e-9
#: For polygons in the unit square. Off a grid, shapely's union may silently lose a whole piece
#: whose edge nearly lies on another's.
GRID = 2.0**-46
#: A coordinate that varies by less than this share of its grain is constant.
_STILL = 0.25
#: Coordinates whose sizes are within this factor share a grain.
_ALIKE = 128.0
#: Heights of points over faces that are computed at once.
HEIGHTS = 1 << 20
#: A hull is thin if it is less than this share of its width across.
_THIN = 1e-4
#: Polygons that are united between two looks at the clock.
_UNITED_AT_ONCE = 1000


def rounding_grain(points: Floats, floor: float = 0.0, terms: Floats | None = None) -> Floats:
    """Return the grain of points that carry only rounding errors.

    `terms` bounds what was summed to get each coordinate, so that one in small units stays fine.
    """
    sizes = np.full(points.shape[-1], max(float(np.abs(points).max()), floor))
    if terms is not None:
        sizes = np.where(terms > 0, np.minimum(sizes / _ALIKE, terms) * _ALIKE, sizes)
    return np.asarray(np.maximum(ROUNDING * sizes, _LEAST_GRAIN))


def axis_grain(points: Floats) -> Floats:
    """Return the rounding of each coordinate by itself, for points in which they were not mixed."""
    return np.asarray(np.maximum(ROUNDING * np.abs(points).max(axis=0), _LEAST_GRAIN))


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates in the affine hull of some points, in which they are 1 wide along each axis.

    Past the `deadline`, whatever needs a large hull raises `TimeLimitError`.
    """

    origin: Floats
    grain: Floats
    #: Orthonormal rows, in units of the grain, and the points' width along each.
    axes: Floats
    widths: Floats
    deadline: Deadline

    @classmethod
    def around(
        cls, points: Floats, grain: Floats | None = None, deadline: Deadline = NEVER
    ) -> "Frame":
        grain = rounding_grain(points) if grain is None else grain
        origin = points.mean(axis=0)
        scaled = (points - origin) / grain
        # Divided by a tiny grain, a residue along a constant coordinate would turn every normal.
        moving = np.ptp(scaled, axis=0) > _STILL
        axes = np.linalg.svd(scaled * moving, full_matrices=False)[2] * moving
        widths = np.ptp(scaled @ axes.T, axis=0)
        return cls(origin, grain, axes[widths > 1], widths[widths > 1], deadline)

    @property
    def rank(self) -> int:
        return self.widths.size

    @property
    def edges(self) -> Floats:
        """The local axes as rows: a point is origin + local @ edges."""
        return self.axes * self.widths[:, None] * self.grain

    @property
    def gradients(self) -> Floats:
        """The gradient of each local coordinate, as rows."""
        return self.axes / self.widths[:, None] / self.grain

    def local(self, points: Floats) -> Floats:
        return (points - self.origin) @ self.gradients.T

    def across(self) -> Floats:
        """Return unit normals that span the directions in which the points have no width."""
        moving = self.axes.any(axis=0)
        axes = np.eye(moving.size)
        oblique = np.linalg.qr(self.axes[:, moving].T, mode="complete")[0].T[self.rank :]
        return _unit(np.concatenate([oblique @ axes[moving] / self.grain, axes[~moving]]))

    def hull(self, points: Floats) -> Any:
        """Return Qhull's hull of the points in local coordinates; the rank is 2 or more."""
        merged = min(1 / self.widths.min(), MOST_MERGED)
        return qhull.hull(self.local(points), merged, self.deadline)

    def simplices(self, points: Floats) -> tuple[Floats, Floats]:
        """Tile the hull with simplices; return their corners and their `rank`-dimensional sizes."""
        if not self.rank:
            return points[None, :1], np.ones(1)
        facets = self.hull(points).simplices if self.rank > 1 else self._ends(points)[:, None]
        spokes = points[facets] - self.origin
        heights = np.diagonal(np.linalg.qr(spokes.swapaxes(1, 2), mode="r"), axis1=1, axis2=2)
        sizes = np.abs(heights / np.arange(1, self.rank + 1)).prod(axis=1)
        apex = np.broadcast_to(self.origin, (len(facets), 1, self.origin.size))
        return np.concatenate([apex, points[facets]], axis=1), sizes

    def vertices(self, points: Floats) -> Floats:
        """Return the hull's vertices: a polygon's in order, anticlockwise if in the plane."""
        if self.rank < 2:
            return points[self._ends(points)] if self.rank else points[:1]
        corners: Floats = points[self.hull(points).vertices]
        mirrored = self.axes.shape == (2, 2) and np.linalg.det(self.axes) < 0
        return corners[::-1] if mirrored else corners

    def facets(self, points: Floats) -> Floats:
        """Return the unit normals of the hull's faces within its affine hull, each once."""
        if self.rank < 2:
            return _unit(np.concatenate([self.gradients, -self.gradients]))
        normals = self.hull(points).equations[:, :-1]
        first = np.unique(normals.round(12) + 0.0, axis=0, return_index=True)[1]
        return _unit(normals[np.sort(first)] @ self.gradients)

    def _ends(self, points: Floats) -> Ints:
        along = self.local(points)[:, 0]
        return np.array([along.argmin(), along.argmax()])


@dataclass(frozen=True, eq=False)
class Shape:
    """Points in their frame, which keep the faces of their hull once those are found."""

    frame: Frame
    points: Floats

    @cached_property
    def normals(self) -> Floats:
        across = self.frame.across()
        return np.concatenate([across, -across, self.frame.facets(self.points)])


def hull_vertices(
    points: Floats, grain: Floats | None = None, deadline: Deadline = NEVER
) -> Floats:
    """Return the vertices of the hull, each once. A polygon's go round its boundary."""
    return Frame.around(points, grain, deadline).vertices(points) if len(points) else points


def hull_faces(
    points: Floats, grain: Floats | None = None, deadline: Deadline = NEVER
) -> tuple[Floats, Floats]:
    """Return the hull as H x ≤ h with unit normals. A flat one has pairs of opposite faces."""
    H = Shape(Frame.around(points, grain, deadline), points).normals
    return H, spans(points, H, deadline)[1]


def rim(points: Floats, deadline: Deadline = NEVER) -> Floats:
    """Return normals around a thin hull, and none for another. No coordinate may be constant.

    The top and bottom of a thin hull meet at so small an angle that they do not fix its rim.
    """
    coarse = np.maximum(axis_grain(points), _THIN * np.ptp(points, axis=0))
    thin = Frame.around(points, coarse).rank < points.shape[1]
    return hull_faces(points, coarse, deadline)[0] if thin else np.empty((0, points.shape[1]))


def spans(points: Floats, normals: Floats, deadline: Deadline) -> tuple[Floats, Floats]:
    """Return the least and the greatest height of the points along each normal."""
    least, most = np.empty((2, len(normals)))
    for first in range(0, len(normals), size := 1 + HEIGHTS // len(points)):
        if first:
            deadline.check()
        heights, some = points @ normals[first : first + size].T, slice(first, first + size)
        least[some], most[some] = heights.min(axis=0), heights.max(axis=0)
    return least, most


def measures(
    pieces: Sequence[Floats], grain: Floats | None = None, deadline: Deadline = NEVER
) -> Floats:
    """Return the volume of each piece's hull: exactly 0 if it is no wider than rounding errors.

    Those are taken to be alike in all coordinates, or else in proportion to the `grain`.
    """
    if not len(pieces):
        return np.empty(0)
    if (
        grain is not None
        and (unit := np.ldexp(1.0, np.frexp(grain / grain.max())[1] - 1)).min() < 1
    ):
        return np.asarray(
            measures([points / unit for points in pieces], None, deadline) * unit.prod()
        )
    dim = pieces[0].shape[1]
    if dim > 2:
        return np.array([_volume(points, deadline) for points in pieces])
    points, starts, owners = _packed(pieces)
    low, high = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
    least = ROUNDING * np.maximum(high, -low).max(axis=1)
    diameter = np.linalg.norm(high - low, axis=1)
    if dim == 1:
        return np.where(diameter > least, diameter, 0.0)
    import shapely

    areas = shapely.area(polygons(points - low[owners], owners))
    return np.where(areas > least * diameter / 2, areas, 0.0)


def union_volume(
    pieces: Sequence[Floats], deadline: Deadline = NEVER, grain: Floats | None = None
) -> float:
    """Return the volume of the union. Past two dimensions the pieces must not overlap."""
    sizes = measures(pieces, grain, deadline)
    solid = [points for points, size in zip(pieces, sizes, strict=True) if size]
    if len(solid) < 2 or solid[0].shape[1] > 2:
        return float(sizes.sum())
    points, starts, owners = _packed(solid)
    if points.shape[1] == 1:
        low, high = (each.reduceat(points[:, 0], starts) for each in (np.minimum, np.maximum))
        order = low.argsort()
        low, high = low[order], np.maximum.accumulate(high[order])
        return float((high - np.maximum(low, np.append(-np.inf, high[:-1]))).sum())
    points = points - points.min(axis=0)
    unit = np.ldexp(1.0, np.frexp(points.max(axis=0))[1])
    whole = union(polygons(points / unit, owners), deadline)
    return float(whole.area * unit.prod())


def _volume(points: Floats, deadline: Deadline) -> float:
    deadline.check()
    frame = Frame.around(points, None, deadline)
    if frame.rank < points.shape[1]:
        return 0.0
    return float(frame.hull(points).volume * (frame.widths * frame.grain).prod())


def _packed(pieces: Sequence[Floats]) -> tuple[Floats, Ints, Ints]:
    """Return all points, where each piece starts, and each point's piece."""
    counts = np.fromiter(map(len, pieces), np.intp, len(pieces))
    return np.concatenate(pieces), counts.cumsum() - counts, np.arange(counts.size).repeat(counts)


def polygons(points: Floats, owners: Ints) -> Any:
    """Return shapely's hull of each owner's points."""
    import shapely

    # Line strings are much cheaper to make than sets of points, but need two points each.
    copies = np.where(np.bincount(owners)[owners] == 1, 2, 1)
    lines = shapely.linestrings(points.repeat(copies, axis=0), indices=owners.repeat(copies))
    return shapely.convex_hull(lines)


def union(shapes: Any, deadline: Deadline, grid: float = GRID) -> Any:
    """Unite one or more of shapely's polygons, with their corners moved onto a grid."""
    import shapely

    size = _UNITED_AT_ONCE
    if len(shapes) > size:
        shapes = shapes[shapely.bounds(shapes)[:, 0].argsort()]
    while len(shapes) > 1:
        parts = []
        for start in range(0, len(shapes), size):
            deadline.check()
            parts.append(shapely.union_all(shapes[start : start + size], grid_size=grid))
        shapes, size = parts, 2
    return shapes[0]


def _unit(normals: Floats) -> Floats:
    normals = normals / np.abs(normals).max(axis=1, keepdims=True)
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))
