"""The one call into Qhull, which cannot be interrupted, under a deadline."""

import bisect
import math
import time
from contextlib import suppress
from typing import Any

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError, UndecidedError

#: A hull is begun only if it is expected to end at most so many seconds past the deadline.
GRACE = 0.5
#: Rough seconds for one facet in one dimension, and for merging one pair of coplanar points.
_FACET, _PAIR = 3e-6, 1e-9
#: A sample is not worth its time unless it has this many times the points of the last.
_LEAST_GROWTH = 1.1


def hull(points: Floats, merged: float, deadline: Deadline) -> Any:
    """Return the hull of points that span their space, with faces merged that bend by `merged`.

    If the worst case would take too long, ever larger samples are timed first. From each, the worst
    case says how much longer the next can take. Raises `TimeLimitError` if the whole does not fit.
    """
    count, dim = points.shape
    done, pace = dim + 1, 1.0
    while (left := deadline.remaining) is not None:
        if (allowed := (left + GRACE) / pace) >= _worst_seconds(count, dim):
            break
        deadline.check()
        size = bisect.bisect(range(count), allowed, done, key=lambda n: _worst_seconds(n, dim)) - 1
        if size < _LEAST_GROWTH * done:
            raise TimeLimitError
        size = min(size, max(count // 3, 2 * done))
        sample, started = (
            np.random.default_rng(0).choice(count, size, replace=False),
            time.monotonic(),
        )
        with suppress(UndecidedError):
            _hull(points[sample], merged)
        done, pace = size, max(time.monotonic() - started, 1e-4) / _worst_seconds(size, dim)
    return _hull(points, merged)


def _worst_seconds(count: int, dim: int) -> float:
    """No hull has more facets than the cyclic polytope: McMullen's upper bound theorem."""
    low, high = dim // 2, (dim + 1) // 2
    facets = math.comb(count - high, low) + math.comb(count - low - 1, high - 1)
    return _FACET * dim * min(facets, 10**300) + _PAIR * count**2


def _hull(points: Floats, merged: float) -> Any:
    from scipy.spatial import ConvexHull, QhullError

    # Joggling always succeeds, but costs digits, so it comes last.
    for options in (f"C-{merged:.1e}", None, "QJ"):
        try:
            return ConvexHull(points, qhull_options=options)
        except QhullError:
            continue
    raise UndecidedError(f"Qhull could not find the hull of {len(points)} points")
