"""Large convex polygons inside a union of polygons, grown as in IRIS (Deits and Tedrake, 2015)."""

import heapq
from typing import Any

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry import hulls
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.numerics.arrays import Floats
from hz_engine.sets.operations.reduction import parts

#: Polygons are grown from so many more of the largest pieces than can be kept, up to a limit.
_SPARE, _MAX_SEEDS = 16, 300
#: How often a polygon is cut out anew around the ellipse of the last one.
_ROUNDS = 4
#: In units of the set's widths: cracks narrower than this are closed, and the rim is kept clear.
_CRACK = 1e-9


def cover(pieces: Polytopes, count: int, deadline: Deadline) -> list[Floats]:
    """Return at most `count` solid polygons in the union that cover much of it, if it has area."""
    import shapely

    if not len(solid := pieces.solid()):
        return []
    origin, widths = solid.points.min(axis=0), np.ptp(solid.points, axis=0)

    def shapes(polygons: Polytopes) -> Any:
        owners = np.arange(len(polygons)).repeat(polygons.counts)
        return hulls.polygons((polygons.points - origin) / widths, owners)

    own = shapes(solid)
    try:
        whole = hulls.union(shapely.buffer(own, _CRACK, join_style="bevel"), deadline)
        rings = shapely.get_rings(shapely.get_parts(whole.buffer(-3 * _CRACK, join_style="mitre")))
        corners, owners = shapely.get_coordinates(rings, return_index=True)
        edges = np.stack([corners[:-1], corners[1:]], axis=1)[owners[:-1] == owners[1:]]
        grown = []
        for k in (-shapely.area(own)).argsort()[: min(2 * count + _SPARE, _MAX_SEEDS)]:
            deadline.check()
            grown.append(_grown((solid.vertices[k] - origin) / widths, edges) * widths + origin)
        tried = Polytopes.of([each for each in grown if len(each)], 2, solid.grain, deadline)
        # Neither shapely's union nor the growing is trusted.
        wrong = parts.uncovered(tried, solid, deadline) if len(tried) else set()
        right = np.array([k for k in range(len(tried)) if k not in wrong], np.intp)
        options = Polytopes.joined([solid, tried.take(right)])
        return [options.vertices[k] for k in _greedy(shapes(options), count, deadline)]
    except shapely.errors.GEOSException:
        return []


def _grown(polygon: Floats, edges: Floats) -> Floats:
    """Return a convex polygon around the middle of this one that no edge enters."""
    for _ in range(_ROUNDS):
        if len(polygon) < 3:
            break
        centre, axes = _ellipse(polygon)
        inverse = np.linalg.pinv(axes)
        ends = (edges - centre) @ inverse
        along = ends[:, 1] - ends[:, 0]
        share = -(ends[:, 0] * along).sum(axis=1) / ((along * along).sum(axis=1) + 1e-300)
        nearest = ends[:, 0] + share.clip(0.0, 1.0)[:, None] * along
        distances = (nearest * nearest).sum(axis=1)
        polygon = (np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]) - centre) @ inverse
        while len(polygon) and distances[k := distances.argmin()] < np.inf:
            normal, offset = nearest[k], distances[k]
            polygon = _clipped(polygon, normal, offset)
            distances[(ends @ normal).min(axis=1) >= offset * (1 - 1e-11)] = distances[k] = np.inf
        polygon = polygon @ axes + centre
    return polygon


def _ellipse(polygon: Floats) -> tuple[Floats, Floats]:
    """Return the centroid, and as rows the axes of the ellipse with the same second moments."""
    a = polygon - polygon.mean(axis=0)
    b = np.roll(a, -1, axis=0)
    areas = np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) + 1e-300
    shares = areas / areas.sum()
    centre = shares @ (a + b) / 3
    moments = sum((each.T * shares) @ each for each in (a, b, a + b)) / 12
    squares, turn = np.linalg.eigh(moments - np.outer(centre, centre))
    return polygon.mean(axis=0) + centre, (turn * np.sqrt(np.maximum(squares, _CRACK**2))).T


def _clipped(polygon: Floats, normal: Floats, offset: float) -> Floats:
    heights = polygon @ normal - offset
    following, later = np.roll(polygon, -1, axis=0), np.roll(heights, -1)
    crosses = heights * later < 0
    share = heights / np.where(crosses, heights - later, 1.0)
    both = np.stack([polygon, polygon + share[:, None] * (following - polygon)], axis=1)
    return np.asarray(both[np.column_stack([heights <= 0, crosses])])


def _greedy(shapes: Any, count: int, deadline: Deadline) -> list[int]:
    """Choose each time the shape that adds most. That only falls, so old values are bounds."""
    import shapely

    queue = [(-area, k, 0) for k, area in enumerate(shapely.area(shapes).tolist())]
    heapq.heapify(queue)
    chosen: list[int] = []
    left = list(shapes)
    while queue and len(chosen) < count:
        deadline.check()
        _, k, seen = heapq.heappop(queue)
        if seen == len(chosen):
            chosen.append(k)
            continue
        later = shapes[chosen[seen:]]
        for other in later[shapely.intersects(shapes[k], later)]:
            left[k] = left[k].difference(other)
        heapq.heappush(queue, (-left[k].area, k, len(chosen)))
    return chosen
