"""A curve on an interval as a polyline with few kinks."""

from dataclasses import dataclass

import numpy as np

from hz_engine import limits
from hz_engine.errors import InputError, LimitError
from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.jumps import Staircase
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ROUNDING

#: Curvature is measured on cells whose bands are this many times narrower than is asked for.
FINER = 16
#: How often the kinks are moved towards equal errors before another is added.
MOVES = 4


@dataclass(frozen=True, eq=False)
class Polyline:
    """z ↦ offset + slopes[0] · z + Σ (slopes[k + 1] − slopes[k]) · ReLU(z − kinks[k])."""

    offset: float
    slopes: Floats
    kinks: Floats
    #: How far it may be from the curve, on the interval.
    error: float


@np.errstate(all="ignore")
def fitted(curve: Curve, least: float, most: float, allowed: float) -> Polyline:
    """Return a polyline whose error is about `allowed` or less, on an interval of the domain."""
    slope, offset, gap = curve.band(np.array([least]), np.array([most]))
    if gap[0] <= allowed:
        return Polyline(float(offset[0]), slope, np.empty(0), float(gap[0]))
    if isinstance(curve, Staircase):
        raise InputError(
            f"`{curve.name}` jumps on the set, in a network or in a set's own formula; there a jump"
            " has no form as a hybrid zonotope"
        )
    edges, needs = _needs(curve, least, most, allowed)
    count = max(2, int(np.ceil(needs[-1])))
    while True:
        check_kinks(count)
        marks = np.linspace(0, needs[-1], count + 1)
        for _ in range(MOVES):
            knots = np.unique(np.r_[least, np.interp(marks[1:-1], needs, edges), most])
            heights, errors = _joined(curve, knots)
            if errors.max() <= allowed:
                return _through(knots, heights, float(errors.max()))
            shares = np.r_[0, np.sqrt(errors + allowed / FINER).cumsum()]
            even = np.linspace(0, shares[-1], count + 1)
            marks = (marks + np.interp(even, shares, np.interp(knots, edges, needs))) / 2
        count += 1 + count // 12


def check_kinks(count: float) -> None:
    if not count <= limits.KINKS:
        raise LimitError(
            f"enclosing the smooth functions to this tolerance takes more than {limits.KINKS:,}"
            " kinks; use a larger tolerance, a smaller set or fewer steps"
        )


def _needs(curve: Curve, least: float, most: float, allowed: float) -> tuple[Floats, Floats]:
    """Return points, and about how many segments the curve needs up to each."""
    edges = np.linspace(least, most, 17).clip(least, most)
    while True:
        gaps = curve.band(edges[:-1], edges[1:]).gap
        middles = (edges[:-1] / 2 + edges[1:] / 2)[~(gaps <= allowed / FINER)]
        finer = np.union1d(edges, middles)
        needs = np.r_[0, np.sqrt(gaps / allowed).cumsum()]
        if not middles.size:
            return edges, needs
        check_kinks(needs[-1] / FINER)
        # If floats run out, rounding alone is more than is allowed.
        check_kinks(finer.size / FINER if finer.size > np.unique(edges).size else np.inf)
        edges = finer


def _joined(curve: Curve, knots: Floats) -> tuple[Floats, Floats]:
    """Return heights at the knots, between the bands on either side, and each segment's error."""
    slope, offset, gap = curve.band(knots[:-1], knots[1:])
    first, last = slope * knots[:-1] + offset, slope * knots[1:] + offset
    heights = np.r_[first[0], last[:-1] / 2 + first[1:] / 2, last[-1]]
    return heights, gap + np.maximum(abs(heights[:-1] - first), abs(heights[1:] - last))


def _through(knots: Floats, heights: Floats, error: float) -> Polyline:
    slopes = np.diff(heights) / np.diff(knots)
    steepness = abs(slopes[0]) + np.abs(np.diff(slopes)).sum()
    error += ROUNDING * (np.abs(heights).max() + steepness * np.abs(knots).max())
    return Polyline(float(heights[0] - slopes[0] * knots[0]), slopes, knots[1:-1], error)
