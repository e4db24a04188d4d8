"""Sets that hold the states of each step on the way into basins.

Forward sets of so wide a start and so many steps would be too large to build. So the starts are
divided again until each box is proved, and the sets are unions of those boxes' enclosures.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hz_engine.analyses.tiles import fused
from hz_engine.deadline import NEVER
from hz_engine.errors import LimitError
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import bisected
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.basins import Ellipsoids, TimedBasin, retired
from hz_engine.reach.curved_source import curves_of
from hz_engine.reach.horizon import Flowpipe
from hz_engine.reach.sweep import Sweep
from hz_engine.reach.taylor import TaylorDomain, beyond
from hz_engine.search.strategies.basin_tree import basins_of
from hz_engine.sets.form import Form
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap
from hz_engine.sets.operations import unions

#: The counted work that dividing the starts may take, and that finding the basins may.
EFFORT, BASIN_EFFORT = 30.0, 2.0
#: The faces around an ellipsoid are moved out by this share, which covers their rounding.
ROOM = 1e-6


@dataclass(frozen=True, eq=False)
class Funnel:
    """A set for each step before the last of a query that has no noise, and is proved."""

    query: Query

    @property
    def count(self) -> int:
        return len(self.query.steps) - 1

    @np.errstate(all="ignore")
    def sets(self) -> Sequence[HybridZonotope]:
        """Raises `LimitError` if boxes alone take too long to prove the query."""
        query, basins = self.query, basins_of(self.query, BASIN_EFFORT, NEVER)
        boxes: list[list[Floats]] = [[] for _ in range(self.count)]
        radii = np.full((self.count + 1, len(basins)), -np.inf)
        for lower, upper, depth in _proved(query, basins):
            domain = TaylorDomain(query, depth)
            starts = domain.enclose(lower, upper)
            empty = beyond(hull(query.source), starts.states)
            if (curves := curves_of(query)) is not None:
                empty |= curves.misses(starts.states)
            pipe = Flowpipe(domain, starts[~empty], range(self.count), NEVER)
            for t in pipe:
                for k, each in enumerate(basins):
                    if (done := retired([each], pipe.sets.states, t)).any():
                        most = each.basin.shape.greatest(pipe.sets.states[done]).max()
                        radii[t, k] = max(radii[t, k], most)
                        pipe.keep(~done)
                boxes[t].append(np.array(domain.box(pipe.sets)))
        found, walls = [], _walls(query)
        for t, parts in enumerate(boxes):
            if not all(np.isfinite(each).all() for each in parts):
                raise LimitError(f"the invariant's set for step {t} could not be bounded")
            forms = fused(*np.concatenate(parts, axis=1)) if parts else []
            for k in np.flatnonzero(radii[t] >= 0).tolist():
                basin = basins[k].basin
                forms.append(_around(basin.shape, radii[t, k], walls))
                radii[t + 1, k] = max(radii[t + 1, k], basin.after(radii[t, k]))
            found.append(wrap(unions.union(forms)))
        return found


@dataclass(frozen=True, eq=False)
class BasinChain:
    """One set, which holds these ellipsoids and as few of the query's targets as they do."""

    query: Query
    ellipsoids: tuple[tuple[Ellipsoids, float], ...]
    count = 1

    def sets(self) -> Sequence[HybridZonotope]:
        walls = _walls(self.query)
        return [wrap(unions.union([_around(*each, walls) for each in self.ellipsoids]))]


def _proved(query: Query, basins: tuple[TimedBasin, ...]) -> Iterator[tuple[Floats, Floats, float]]:
    """Yield batches of boxes that a sweep proves, with the depth at which it does."""
    sweep, source = Sweep(query), hull(query.source)
    sweep.basins, lower, upper, halvings = basins, source.lower[None], source.upper[None], 0
    while len(lower):
        depth, left = halvings / max(sweep.axes.size, 1), []
        for first in range(0, len(lower), sweep.batch):
            if sweep.effort > EFFORT:
                raise LimitError("the invariant's sets would be unions of too many boxes")
            low, high = lower[first : first + sweep.batch], upper[first : first + sweep.batch]
            swept = sweep(low, high, 0.0, NEVER, depth)
            if (safe := swept.bounds < 0).any():
                yield low[safe], high[safe], depth
            left.append(np.stack([low, high, swept.branching_scores])[:, ~safe])
        times = 3 if len(lower) < sweep.batch / 16 else 1
        lower, upper, scores = np.concatenate(left, axis=1)
        lower, upper, _ = bisected(lower, upper, scores, times)
        halvings += times


def _walls(query: Query) -> Floats:
    """Return normals that point into the flat faces of the last step's targets."""
    n, normals = hull(query.source).dim, query.targets[-1].stacked.normals
    return np.asarray(-normals[~normals[:, n:].any(axis=1), :n])


def _around(shape: Ellipsoids, radius: float, walls: Floats) -> Form:
    """Return a polytope whose faces touch the ellipsoid, with these normals among them."""
    own = np.concatenate([np.eye(shape.centre.size), shape.matrix])
    normals = np.unique(np.concatenate([own, -own, walls]), axis=0)
    reach = radius * np.linalg.norm(normals @ shape.axes, axis=1) + np.abs(normals) @ shape.spread
    reach = (1 + ROOM) * reach + ROOM**2 * np.abs(normals) @ np.abs(shape.centre)
    P = polyhedron.halfspaces(normals, normals @ shape.centre + reach)
    return unwrap(HybridZonotope.from_polyhedron(P))
