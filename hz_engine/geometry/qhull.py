"""The one call into Qhull, which cannot be interrupted, under a deadline."""

import bisect
import math
import time
from typing import Any

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError, UndecidedError
from hz_engine.numerics.arrays import Floats

#: A hull is begun only if it is expected to end at most so many seconds past the deadline.
GRACE = 0.5
#: Rough seconds for one facet in one dimension.
_FACET = 3e-6
#: The same for the cube of the number of points, as it takes to merge them into one large facet.
_MERGING = 2e-12
#: A trial run is not worth its time unless it adds this many times the vertices of the last.
_LEAST_GROWTH = 1.1


def hull(points: Floats, merged: float, deadline: Deadline) -> Any:
    """Return the hull of points that span their space, with faces merged that bend by `merged`.

    If the worst case would take too long, Qhull is first timed as it adds only so many vertices,
    and then ever more. Each time the worst case says how much longer the next run can take. Raises
    `TimeLimitError` if the whole does not fit.
    """
    count, dim = points.shape
    done, pace, vertices = dim + 1, 1.0, None
    while (left := deadline.remaining) is not None:
        if (allowed := (left + GRACE) / pace) >= _worst_seconds(count, dim):
            break
        deadline.check()
        size = bisect.bisect(range(count), allowed, done, key=lambda n: _worst_seconds(n, dim)) - 1
        if size < _LEAST_GROWTH * done:
            raise TimeLimitError
        done, started = min(size, max(count // 3, 2 * done)), time.monotonic()
        before, vertices = vertices, _hull(points, merged, f" TA{max(done - dim - 1, 1)}").vertices
        if before is not None and np.array_equal(before, vertices):
            break  # There was nothing more to add.
        pace = max(time.monotonic() - started, 1e-4) / _worst_seconds(done, dim)
    return _hull(points, merged)


def _worst_seconds(count: int, dim: int) -> float:
    """No hull has more facets than the cyclic polytope: McMullen's upper bound theorem."""
    low, high = dim // 2, (dim + 1) // 2
    facets = math.comb(count - high, low) + math.comb(count - low - 1, high - 1)
    return _FACET * dim * min(facets, 10**300) + _MERGING * count**3 * (dim > 2)


def _hull(points: Floats, merged: float, stop: str = "") -> Any:
    from scipy.spatial import ConvexHull, QhullError

    # Joggling always succeeds, but costs digits, so it comes last.
    for options in (f"C-{merged:.1e}", "Qx" if points.shape[1] > 4 else "", "QJ"):
        try:
            return ConvexHull(points, qhull_options=options + stop)
        except QhullError:
            continue
    raise UndecidedError(f"Qhull could not find the hull of {len(points)} points")
