"""A convex set in the plane that few operations made, as a polygon.

This is one step of an estimator. Its dozen corners are worked on as plain floats, since each call
to numpy would cost more than a whole operation on them.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs import description as d

Point = tuple[float, float]
#: The half-plane a x + b y ≤ h, and the magnitudes that were summed to get a, b and h.
_Face = tuple[float, float, float, float, float, float]

#: The most operations in a row, corners of a sum or faces of a cut, and dimensions of a mapped box.
_DEPTH, _CROWD, _BOX = 6, 400, 4
#: Outside this range of sizes, a product of two coordinates may underflow or overflow.
_SMALLEST, _LARGEST = 1e-100, 1e100


class Polygon(NamedTuple):
    """The set lies within `error` of the hull of the corners, which go round it."""

    corners: list[Point]
    error: Point
    #: No coordinate is larger than this.
    size: Point

    def box(self) -> tuple[Floats, Floats]:
        (xs, ys), (ex, ey) = zip(*self.corners, strict=True), self.error
        return np.array([min(xs) - ex, min(ys) - ey]), np.array([max(xs) + ex, max(ys) + ey])


class _UnsuitedError(Exception):
    """The set is of another kind, or it may be empty."""


def of(node: d.Description) -> Polygon | None:
    """Return the polygon, if this is the way to find it."""
    try:
        return _evaluated(node, _DEPTH)
    except _UnsuitedError:
        return None


def _evaluated(node: d.Description, depth: int) -> Polygon:
    if node.dim != 2 or not depth:
        raise _UnsuitedError
    match node:
        case d.Polytope(polyhedron=P):
            (left, bottom), (right, top) = P.lower.tolist(), P.upper.tolist()
            if left > right or bottom > top:
                raise _UnsuitedError
            corners = [(left, bottom), (right, bottom), (right, top), (left, top)]
            box = _rounded(corners, (0.0, 0.0), (max(right, -left), max(top, -bottom)))
            return _cut(box, _faces(P, None, None, bounds=False)) if P.h.size else box
        case d.Mapped(of=d.Polytope(polyhedron=P)) if P.dim != 2 and node.M is not None:
            if P.dim > _BOX or P.h.size or (P.lower > P.upper).any():
                raise _UnsuitedError
            points = np.array(list(product(*zip(P.lower, P.upper, strict=True)))) @ node.M.T
            size = abs(node.M) @ np.maximum(P.upper, -P.lower) + np.abs(node.v)
            return _rounded(_hull((points + node.v).tolist()), (0.0, 0.0), tuple(size.tolist()))
        case d.Mapped():
            return _mapped(_evaluated(node.of, depth - 1), _rows(node.M), node.v.tolist())
        case d.Sum():
            return _sum(_evaluated(node.first, depth - 1), _evaluated(node.second, depth - 1))
        case d.Cut(polyhedron=P) | d.Intersection(other=d.Polytope(polyhedron=P)):
            return _cut(_evaluated(node.of, depth - 1), _faces(P, node.R, None))
        case d.Intersection(other=d.Mapped(of=d.Polytope(polyhedron=P), M=None, v=shift)):
            return _cut(_evaluated(node.of, depth - 1), _faces(P, node.R, shift))
    raise _UnsuitedError


def _rows(M: object) -> list[list[float]]:
    if M is None:
        return [[1.0, 0.0], [0.0, 1.0]]
    if not isinstance(M, np.ndarray):
        raise _UnsuitedError
    rows: list[list[float]] = M.tolist()
    return rows


def _rounded(corners: list[Point], error: Point, size: Point) -> Polygon:
    if not (min(size) > _SMALLEST and max(size) < _LARGEST):
        raise _UnsuitedError
    return Polygon(corners, (error[0] + ROUNDING * size[0], error[1] + ROUNDING * size[1]), size)


def _mapped(P: Polygon, M: list[list[float]], v: list[float]) -> Polygon:
    ((a, b), (c, e)), (s, t) = M, v
    corners = [(a * x + b * y + s, c * x + e * y + t) for x, y in P.corners]
    a, b, c, e, (ex, ey), (x, y) = abs(a), abs(b), abs(c), abs(e), P.error, P.size
    size = a * x + b * y + abs(s), c * x + e * y + abs(t)
    return _rounded(corners, (a * ex + b * ey, c * ex + e * ey), size)


def _sum(P: Polygon, Q: Polygon) -> Polygon:
    if len(P.corners) * len(Q.corners) > _CROWD:
        raise _UnsuitedError
    corners = _hull([(x + u, y + v) for x, y in P.corners for u, v in Q.corners])
    error = P.error[0] + Q.error[0], P.error[1] + Q.error[1]
    return _rounded(corners, error, (P.size[0] + Q.size[0], P.size[1] + Q.size[1]))


def _hull(points: list[Point]) -> list[Point]:
    """Andrew's monotone chain. A turn that rounding misjudges moves the hull by as little."""
    points.sort()
    corners: list[Point] = []
    for side in (points, points[::-1]):
        chain: list[Point] = []
        for point in side:
            x, y = point
            while len(chain) > 1:
                (ax, ay), (bx, by) = chain[-2], chain[-1]
                if (bx - ax) * (y - ay) > (by - ay) * (x - ax):
                    break
                chain.pop()
            chain.append(point)
        corners += chain[:-1]
    return corners


def _faces(P: Polyhedron, R: object, shift: Floats | None, *, bounds: bool = True) -> list[_Face]:
    """Return the faces of {z : R z − shift ∈ P}."""
    if P.dim * (2 + P.h.size) > _CROWD:
        raise _UnsuitedError
    rows, moves = _rows(R), [0.0] * P.dim if shift is None else shift.tolist()
    faces = []
    if bounds:
        for (a, b), v, low, high in zip(
            rows, moves, P.lower.tolist(), P.upper.tolist(), strict=True
        ):
            faces.append((a, b, high + v, abs(a), abs(b), abs(high) + abs(v)))
            faces.append((-a, -b, -low - v, abs(a), abs(b), abs(low) + abs(v)))
    if R is None and shift is None:
        own = zip(P.H.tolist(), P.h.tolist(), strict=True)
        faces += [(a, b, h, abs(a), abs(b), abs(h)) for (a, b), h in own]
    elif P.h.size:
        both = np.column_stack([rows, moves])
        table = np.hstack([P.H @ both, np.abs(P.H) @ np.abs(both)])
        table[:, [2, 5]] += np.column_stack([P.h, np.abs(P.h)])
        faces += map(tuple, table.tolist())
    return faces


def _cut(P: Polygon, faces: list[_Face]) -> Polygon:
    """Each face moves out by the polygon's error, so no shallow angle can magnify that."""
    corners, (ex, ey), (sx, sy) = P
    for a, b, h, size_a, size_b, size_h in faces:
        # Four more roundings of a corner are a few hundredths of `ROUNDING`.
        ex, ey = ex + ROUNDING / 32 * sx, ey + ROUNDING / 32 * sy
        limit = h + size_a * ex + size_b * ey + ROUNDING * size_h
        if not (_SMALLEST < size_a + size_b < _LARGEST and limit > -_LARGEST):
            raise _UnsuitedError
        kept, (px, py) = [], corners[-1]
        before = a * px + b * py - limit
        for corner in corners:
            x, y = corner
            height = a * x + b * y - limit
            if (height > 0) != (before > 0):
                share = before / (before - height)
                kept.append((px + share * (x - px), py + share * (y - py)))
            if height <= 0:
                kept.append(corner)
            px, py, before = x, y, height
        if not (corners := kept):
            raise _UnsuitedError
    return Polygon(corners, (ex, ey), P.size)
