"""Polyhedra over the state that together hold a target given by formulas.

They hold every state at which the target's score reaches a level, or a formula has no value. They
are close to it only where simulated states are.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.boxes import bisected
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs.query import Query, Target, Targets
from hz_engine.reach.linearization import Linearization, around, linearized
from hz_engine.reach.readings import Readings

#: The box that is tiled is at least so many times that of the states. A larger one is taken if it
#: misses the target.
GROWTHS = 1.5 * 2.0 ** np.arange(13)
#: A target is far from the states if it misses a box of so many times their size.
FAR = 3.0
#: A tile is halved until the states near it miss the level by so many times its error.
MARGIN = 3.0
#: The most tiles that may meet the target, and the most halvings for each coordinate.
MAX_TILES, MAX_DEPTH = 128, 16
#: Of the states, only so many that are nearest to the target are looked at.
NEAREST = 2048


@np.errstate(all="ignore")
def cover(
    query: Query,
    target: Target,
    level: float,
    states: Floats,
    readings: Readings,
    deadline: Deadline,
) -> list[Polyhedron] | None:
    """Return None if no few polyhedra hold the target and miss these states."""
    targets, n, (normals, offsets) = Targets([target]), states.shape[1], target.faces
    if (used := query.measured(targets)) is None:
        return [polyhedron.halfspaces(normals[:, :n], offsets - level)]
    misses = level - query.scores(targets, states)[0]
    if not (misses > 0).all():
        return None
    bent = np.isin(np.arange(n), list(used.function.used_inputs))
    axes, slacks = (
        np.flatnonzero(bent | normals[:, :n].any(axis=0)),
        partial(readings.slacks, targets),
    )

    lower, upper, _ = _clear_box(slacks, axes, level, states)
    found, widths = outside(lower, upper, axes), upper - lower
    lower, upper, tiles = lower[None], upper[None], list[tuple[Floats, Floats]]()
    nearest = misses.argsort()[:NEAREST]
    states, misses = states[nearest][:, axes], misses[nearest]
    for _ in deadline.watched(range(MAX_DEPTH * max(int(bent.sum()), 1))):
        models = slacks(TaylorModels.of_boxes(lower, upper, axes))
        open_ = ~(models.greatest().min(axis=1) < level)
        errors = models.extents[1].max(axis=1)
        middles, sides = ((upper + lower) / 2)[:, None, axes], (upper - lower)[:, None, axes]
        near = (np.abs(states - middles) <= 0.75 * sides).all(axis=2)
        coarse = open_ & (near & ~(MARGIN * errors[:, None] < misses)).any(axis=1)
        tiles += zip(lower[open_ & ~coarse], upper[open_ & ~coarse], strict=True)
        if len(tiles) + coarse.sum() > MAX_TILES:
            break
        if not coarse.any():
            return found + [_part(linearized(slacks, *it, axes), *it, axes, level) for it in tiles]
        lower, upper = lower[coarse], upper[coarse]
        lower, upper, _ = bisected(lower, upper, bent * (upper - lower) / widths)
    return None


@np.errstate(all="ignore")
def far_cover(query: Query, target: Target, states: Floats) -> list[Polyhedron] | None:
    """Return the target if it is a polyhedron, and else half-spaces far from all these states."""
    targets, n, (normals, offsets) = Targets([target]), states.shape[1], target.faces
    if (used := query.measured(targets)) is None:
        return [polyhedron.halfspaces(normals[:, :n], offsets)]
    axes = np.union1d(list(used.function.used_inputs), np.flatnonzero(normals[:, :n].any(axis=0)))
    axes, slacks = axes.astype(np.intp), partial(Readings(query).slacks, targets)
    lower, upper, growth = _clear_box(slacks, axes, 0.0, states)
    return outside(lower, upper, axes) if growth >= FAR else None


def _clear_box(
    slacks: Callable[[TaylorModels], TaylorModels], axes: Ints, level: float, states: Floats
) -> tuple[Floats, Floats, float]:
    """Return the largest box around the states that misses a target, or else the smallest."""
    lower, upper = around(states.min(axis=0), states.max(axis=0), GROWTHS[:, None])
    clear = slacks(TaylorModels.of_boxes(lower, upper, axes)).greatest().min(axis=1) < level
    k = int(np.flatnonzero(clear).max(initial=0))
    return lower[k], upper[k], float(GROWTHS[k])


def outside(lower: Floats, upper: Floats, axes: Ints) -> list[Polyhedron]:
    """Return the half-spaces beyond these sides of a box."""
    eye = np.eye(lower.size)[axes]
    sides = zip(np.vstack([eye, -eye]), np.r_[lower[axes], -upper[axes]], strict=True)
    return [polyhedron.halfspaces(normal[None], offset[None]) for normal, offset in sides]


def _part(
    slacks: Linearization, lower: Floats, upper: Floats, axes: Ints, level: float
) -> Polyhedron:
    """Return the part of a tile in which every slack may reach the level."""
    (W, b, remainder, _), bounded = slacks, np.isin(np.arange(lower.size), axes)
    tile = polyhedron.box(np.where(bounded, lower, -np.inf), np.where(bounded, upper, np.inf))
    offsets = b + remainder - level + ROUNDING * (np.abs(b) + remainder + abs(level))
    known = np.isfinite(offsets) & W.any(axis=1)
    return polyhedron.meet(tile, polyhedron.halfspaces(-W[known], offsets[known]))
