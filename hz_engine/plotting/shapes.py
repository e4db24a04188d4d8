"""Convex pieces, sorted into the polygons, segments and points that draw them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Final

import numpy as np

from hz_engine.deadline import NEVER, Deadline
from hz_engine.geometry import hulls
from hz_engine.milp import BackendLike
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.description import Hull, Polytope, Union
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.pieces.enumeration import piece_vertices

#: The default limit on the pieces of one set.
MAX_PIECES: Final = 100_000
#: A width below this share of a piece's coordinates is drawn as none.
_FLAT: Final = 1e-11
#: A gap between pieces below this share of their whole extent is closed.
_CRACK: Final = 1e-5


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each is an array of rows: a polygon's corners in order, a segment's ends, or one point."""

    polygons: list[Floats]
    segments: list[Floats]
    points: list[Floats]


def projected_pieces(
    Z: HybridZonotope,
    dims: Sequence[int],
    backend: BackendLike,
    deadline: Deadline,
    limit: int = MAX_PIECES,
) -> list[Floats]:
    """Return the vertices of each piece. Projecting comes first, which leaves few of them."""
    shadow = Z if list(dims) == list(range(Z.dim)) else Z.project(dims)
    return list(piece_vertices(unwrap(shadow), backend=backend, deadline=deadline, limit=limit))


def member_pieces(
    Z: HybridZonotope, dims: Sequence[int], backend: BackendLike, deadline: Deadline
) -> list[Floats]:
    """Return those pieces, at once for a union of boxes and hulls, which may have very many."""
    whole, shown = unwrap(Z).description, list(dims)
    members = whole.members if isinstance(whole, Union) else (whole,)
    found = []
    for member in members:
        if isinstance(member, Hull):
            found.append(member.points[:, shown])
        elif isinstance(member, Polytope) and not (P := member.polyhedron).h.size:
            found.append(np.array(list(product(*np.array([P.lower, P.upper]).T[shown]))))
        else:
            return projected_pieces(Z, dims, backend, deadline)
    return found


def shapes_of(pieces: Sequence[Floats], deadline: Deadline = NEVER) -> Shapes:
    """Return the hulls of points with two or three coordinates. A solid gives its faces."""
    shapes = Shapes([], [], [])
    if len(pieces) and pieces[0].shape[1] == 2:
        _add_planar(shapes, pieces)
    else:
        _add_spatial(shapes, pieces, deadline)
    return shapes


def _add_planar(shapes: Shapes, pieces: Sequence[Floats]) -> None:
    import shapely

    owners = np.arange(len(pieces)).repeat([len(each) for each in pieces])
    hulls = shapely.convex_hull(shapely.multipoints(np.concatenate(pieces), indices=owners))
    low, high = np.split(shapely.bounds(hulls), 2, axis=1)
    # Each axis has its own unit, so each is measured against its own coordinates.
    grain = np.maximum(_FLAT * np.maximum(high, -low), 1e-150)
    lengths, areas = ((high - low) / grain).max(axis=1), shapely.area(hulls) / grain.prod(axis=1)
    corners, owners = shapely.get_coordinates(hulls, return_index=True)
    rings = np.split(corners, np.flatnonzero(np.diff(owners)) + 1)
    for ring, length, area in zip(rings, lengths, areas, strict=True):
        if length <= 1:
            shapes.points.append(ring[:1])
        elif area > length:
            shapes.polygons.append(ring[:-1])
        else:
            along = ring[:, np.ptp(ring, axis=0).argmax()]
            shapes.segments.append(ring[[along.argmin(), along.argmax()]])


def _add_spatial(shapes: Shapes, pieces: Sequence[Floats], deadline: Deadline) -> None:
    for points in pieces:
        frame = hulls.Frame.around(points, None, deadline)
        if frame.rank < 3:
            kind = (shapes.points, shapes.segments, shapes.polygons)[frame.rank]
            kind.append(frame.vertices(points))
            continue
        # Qhull gives triangles, whose diagonals would show as edges.
        hull, local = frame.hull(points), frame.local(points)
        planes, faces = np.unique(hull.equations.round(7) + 0.0, axis=0, return_inverse=True)
        for k, plane in enumerate(planes):
            deadline.check()
            corners = np.unique(hull.simplices[faces.ravel() == k])
            spokes = local[corners] - local[corners].mean(axis=0)
            angles = np.arctan2(spokes @ np.cross(plane[:3], spokes[0]), spokes @ spokes[0])
            shapes.polygons.append(points[corners[angles.argsort()]])


def merged(polygons: Sequence[Floats]) -> list[list[Floats]]:
    """Return the parts of a union of polygons, each as its closed outer ring and then its holes."""
    import shapely

    pieces, origin, size = _unit_polygons(polygons)
    # Computed neighbours do not quite meet, and each crack would be drawn as an edge.
    whole = shapely.union_all(
        shapely.buffer(pieces, _CRACK, join_style="bevel"), grid_size=hulls.GRID
    )
    parts = shapely.get_parts(shapely.simplify(whole, 2 * _CRACK))
    rings = (shapely.geometry.polygon.orient(part) for part in parts)
    return [
        [origin + size * shapely.get_coordinates(ring) for ring in shapely.get_rings(part)]
        for part in rings
    ]


def beside_polygons(shapes: Shapes) -> Shapes:
    """Leave out the segments and points that lie on the polygons, as their borders often do."""
    import shapely

    if not shapes.polygons or not (flat := shapes.segments + shapes.points):
        return shapes
    solid, origin, size = _unit_polygons(shapes.polygons)
    ends = (np.array([each[[0, -1]] for each in flat]) - origin) / size
    probes = np.linspace(ends[:, 0], ends[:, 1], 5, axis=1).reshape(-1, 2)
    near = shapely.STRtree(solid).query(shapely.points(probes), "dwithin", _CRACK)[0]
    hidden = np.isin(np.arange(len(probes)), near).reshape(-1, 5).all(axis=1)
    kept = [each for each, gone in zip(flat, np.ravel(hidden), strict=True) if not gone]
    return Shapes(shapes.polygons, *([each for each in kept if len(each) == n] for n in (2, 1)))


def _unit_polygons(polygons: Sequence[Floats]) -> tuple[Any, Floats, Floats]:
    """Return shapely's polygons, moved into the unit square, and that square's corner and size."""
    import shapely

    corners = np.concatenate(polygons)
    origin, size = corners.min(axis=0), np.ptp(corners, axis=0)
    owners = np.arange(len(polygons)).repeat([len(each) for each in polygons])
    rings = shapely.linearrings((corners - origin) / size, indices=owners)
    return shapely.polygons(rings), origin, size


def bars(pieces: Sequence[Floats], centre: float, width: float) -> list[Floats]:
    """Turn the intervals of points with one coordinate into upright bars."""
    sides = centre + np.array([-width, width, width, -width]) / 2
    return [np.column_stack([sides, np.repeat([each.min(), each.max()], 2)]) for each in pieces]
