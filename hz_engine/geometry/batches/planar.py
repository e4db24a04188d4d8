"""Polygons united by shapely, and their union cut into few convex pieces."""

from typing import Any

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry import hulls
from hz_engine.geometry.batches import ragged
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.numerics.arrays import Floats

#: A piece thinner than this many grains stays out of the union, whose edges are smoothed.
_THIN = 1e3
#: In grains. The check on the union sees a piece that is lost, but not a hole that is.
_GRID = 0.125
#: Polygons that are checked between two looks at the clock.
_AT_ONCE = 1000
#: Triangulating takes time that grows as the square of this many corners.
_MAX_CORNERS = 4000


def united(pieces: Polytopes, deadline: Deadline) -> tuple[Polytopes, Polytopes]:
    """Return convex tiles of the union of the solid pieces, and the pieces that they leave out.

    shapely's arithmetic is not exact, so every piece is checked to lie within four grains of
    the tiles. One that does not is kept, and so are all if the tiles would be more.
    """
    import shapely

    # Powers of two, so that no digit is lost. The grain is between 1/2 and 1 in these units.
    unit = np.ldexp(1.0, np.frexp(pieces.grain)[1])
    shapes = hulls.polygons(pieces.points / unit, ragged.owners(pieces.counts))
    solid = shapely.area(shapes) > _THIN * shapely.length(shapes) / 2
    unchanged = pieces.take(np.flatnonzero(solid)), pieces.take(np.flatnonzero(~solid))
    if not solid.any():
        return unchanged
    try:
        whole = hulls.union(shapes[solid], deadline, _GRID)
        parts = shapely.get_parts(shapely.simplify(whole, 0.5))
        parts = [_without_cracks(part) for part in parts]
        clouds = [tile * unit for part in parts for tile in _tiles(part, deadline)]
        reach = shapely.buffer(shapely.multipolygons(parts), 2.0, quad_segs=1)
        shapely.prepare(reach)
        covered = np.zeros(len(pieces), dtype=bool)
        for start in range(0, len(pieces), _AT_ONCE):
            deadline.check()
            some = slice(start, start + _AT_ONCE)
            covered[some] = shapely.covers(reach, shapes[some])
    except (shapely.errors.GEOSException, _TilingError):
        return unchanged
    if len(clouds) + np.count_nonzero(solid & ~covered) >= np.count_nonzero(solid):
        return unchanged[0], pieces.take(np.flatnonzero(~solid & ~covered))
    return Polytopes.of(clouds, 2, pieces.grain, deadline), pieces.take(np.flatnonzero(~covered))


class _TilingError(Exception):
    """The triangles are not those of the polygon."""


def _without_cracks(polygon: Any) -> Any:
    """Fill the holes that rounding leaves between pieces that meet along an edge."""
    import shapely

    shell, *holes = shapely.get_rings(polygon)
    wide = [hole for hole in holes if shapely.Polygon(hole).area > hole.length / 4]
    return shapely.Polygon(shell, wide)


def _tiles(polygon: Any, deadline: Deadline) -> list[Floats]:
    """Triangulate, and remove each diagonal that convexity can spare (Hertel and Mehlhorn)."""
    import shapely

    deadline.check()
    if shapely.get_num_coordinates(polygon) > _MAX_CORNERS:
        return [tile for half in _halves(polygon) for tile in _tiles(half, deadline)]
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(polygon))
    if abs(shapely.area(triangles).sum() - polygon.area) > polygon.length:
        raise _TilingError
    corners = shapely.get_coordinates(shapely.orient_polygons(triangles)).reshape(-1, 4, 2)[:, :3]
    points, numbers = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    # For the edge from a to b, with its tile on the left: the corner after b, and that before a.
    after: dict[tuple[int, int], int] = {}
    for a, b, c in numbers.reshape(-1, 3).tolist():
        after |= {(a, b): c, (b, c): a, (c, a): b}
    if len(after) != numbers.size:
        raise _TilingError
    before, at = dict(after), points.tolist()

    def turns_left(a: int, b: int, c: int) -> bool:
        (ax, ay), (bx, by), (cx, cy) = at[a], at[b], at[c]
        return bool((bx - ax) * (cy - by) >= (by - ay) * (cx - bx))

    diagonals = [(a, b) for a, b in after if a < b and (b, a) in after]
    for a, b in diagonals:
        p, q, r, s = before[a, b], after[b, a], before[b, a], after[a, b]
        if p != q and r != s and turns_left(p, a, q) and turns_left(r, b, s):
            after[p, a], before[a, q], after[r, b], before[b, s] = q, p, s, r
            del after[a, b], after[b, a]
    tiles = []
    while after:
        (a, b), c = after.popitem()
        ring = [a]
        while (b, c) in after:
            ring.append(b)
            b, c = c, after.pop((b, c))
        tiles.append(points[ring])
    return tiles


def _halves(polygon: Any) -> list[Any]:
    """Cut a polygon across, with about half of its corners on each side."""
    import shapely

    corners = shapely.get_coordinates(polygon)
    low, high, middle = corners.min(axis=0), corners.max(axis=0), np.median(corners, axis=0)
    across = np.arange(2) == np.minimum(middle - low, high - middle).argmax()
    sides = (low, np.where(across, middle, high)), (np.where(across, middle, low), high)
    parts = shapely.get_parts(
        [shapely.intersection(polygon, shapely.box(*a, *b), grid_size=_GRID) for a, b in sides]
    )
    return list(parts[shapely.area(parts) > 0])
