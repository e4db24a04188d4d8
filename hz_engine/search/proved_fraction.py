"""How much of the source a search had proved when it was stopped, estimated by sampling."""

from collections.abc import Iterable

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry.cells import Cells
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.numerics.polyhedron import Polyhedron, excess

#: Points are tested a group at a time, until there are this many or the time is up.
SAMPLES, GROUP, SECONDS = 2048, 64, 0.3
#: A point that these do not separate from a cell counts as in it, which lowers the estimate.
GILBERT_STEPS = 20
#: Vertices that are tested at once.
VERTICES = 100_000


def outside_boxes(source: Polyhedron, lower: Floats, upper: Floats) -> float | None:
    """Return the share of the source that is in none of these boxes."""
    return _estimate(source, lower, upper, None)


def outside_cells(source: Polyhedron, batches: Iterable[Cells]) -> float | None:
    """Return the share of the source that is proved to be in none of these cells' starts."""
    own = (each.carrying(each.data[:, : source.dim]).tagged(each.counts) for each in batches)
    starts = Cells.joined(list(own))
    return _estimate(source, *starts.ranges(starts.data), starts)


def _estimate(
    source: Polyhedron, lower: Floats, upper: Floats, cells: Cells | None
) -> float | None:
    points = sampled(source.lower, source.upper, SAMPLES, np.random.default_rng(0))
    points = points[excess(source, points) <= 0]
    deadline, free = Deadline.after(SECONDS), []
    free_axes = np.flatnonzero(source.lower < source.upper)
    for first in range(0, len(points), GROUP):
        group = points[first : first + GROUP]
        near = np.ones((len(group), len(lower)), np.bool_)
        for axis in free_axes:
            near &= (lower[:, axis] <= group[:, axis, None]) & (
                group[:, axis, None] <= upper[:, axis]
            )
        free += list(
            near.sum(axis=1) == 0 if cells is None else _apart(group, near, cells, deadline)
        )
        if deadline.passed:
            break
    return float(np.mean(free)) if free else None


def _apart(points: Floats, near: Bools, cells: Cells, deadline: Deadline) -> Bools:
    """Say which points are proved, in time, to be outside every cell that they are near."""
    apart = np.ones(len(points), np.bool_)
    which, candidates = near.nonzero()
    size = min(1 + VERTICES // int(cells.counts.max()), 256)
    while which.size and not deadline.passed:
        some, theirs = which[:size], candidates[:size]
        missed = _without_origin(cells.data[cells.rows(theirs)] - points[some, None])
        apart[some[~missed]] = False
        rest = apart[which[size:]]
        which, candidates = which[size:][rest], candidates[size:][rest]
    apart[which] = False
    return apart


@np.errstate(all="ignore")
def _without_origin(vertices: Floats) -> Bools:
    """Say which hulls a plane separates from the origin, by Gilbert's algorithm."""
    # The steps converge quickly only on a round hull, so each is stretched to be one.
    centred = vertices - vertices.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred.swapaxes(1, 2) @ centred)
    lengths = np.sqrt(np.maximum(variances, 1e-14 * variances[:, -1:] + 1e-300))
    vertices = vertices @ (axes / lengths[:, None])
    nearest, each = vertices.mean(axis=1), np.arange(len(vertices))
    found = np.zeros(len(vertices), np.bool_)
    for _ in range(GILBERT_STEPS):
        heights = (vertices @ nearest[:, :, None])[:, :, 0]
        lowest = heights.argmin(axis=1)
        found |= heights[each, lowest] > 0
        way = vertices[each, lowest] - nearest
        length = -(way * nearest).sum(axis=1) / ((way * way).sum(axis=1) + 1e-300)
        nearest = nearest + np.clip(length, 0, 1)[:, None] * way
    return found
