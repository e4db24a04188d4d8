"""Bounds over many steps at once: how far is each set proved to stay below the level?"""

from dataclasses import dataclass, field

import numpy as np

from hz_engine.arrays import Floats, Ints
from hz_engine.deadline import Deadline
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.steps import hull
from hz_engine.search import effort
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.search.bounding.separation import Cuts, Obstacles
from hz_engine.search.query import Query

#: Generators kept from one step to the next.
GENERATORS = 16
#: Between targets, bounds that have grown this many times are not followed further.
HOPELESS_GROWTH = 1e3
#: A cut is worth its vertices if it removes this share of a set's extent.
DEEP_CUT = 0.2


@dataclass
class Outlook:
    """For each set: its first step with a target that it may meet, and a bound on its score."""

    proved: Ints
    bounds: Floats
    #: Cuts, each with the sets that it is for.
    cuts: list[tuple[Ints, Cuts]] = field(default_factory=list)
    effort: float = 0.0


class Lookahead:
    """With `cutting`, which needs a single target, it also finds parts that lead nowhere."""

    def __init__(self, query: Query, *, cutting: bool = False) -> None:
        self._query, self.obstacles, self._cutting = query, Obstacles(query), cutting

    def __call__(
        self, enclosure: Enclosure, steps: range, known: Ints, level: float, deadline: Deadline
    ) -> Outlook:
        """The enclosure holds the states before these steps. `known` is what was proved already."""
        query, live = self._query, np.arange(known.size)
        result = Outlook(known.copy(), np.full(known.size, np.inf))
        proved, so_far = result.proved, np.full(known.size, -np.inf)
        for t in steps:
            if deadline.passed:
                break
            step, targets = query.steps[t], query.targets[t]
            enclosure.follow(step)
            rows = live.size * (len(enclosure.terms) + enclosure.vertices / 3)
            result.effort += effort.of_circuit(step.circuit, rows, 50, 3)
            due, onward = proved[live] == t, np.ones(live.size, np.bool_)
            if step.require is not None:
                onward = self._scores(step.require, enclosure, 0.0, t, live, result) >= 0
                proved[live[~onward & (proved[live] >= t)]] = query.last + 1
                result.bounds[live[~onward]] = so_far[live[~onward]]
                due &= onward
            if targets and (due.any() or query.gap is not None):
                if self._cutting:
                    region = hull(targets[0].region)
                    scores = self._scores(region, enclosure, level, t, live, result)
                else:
                    scores = self.obstacles.scores(targets, enclosure, level).max(axis=0)
                so_far[live] = np.maximum(so_far[live], scores)
                if query.gap is None:
                    onward &= ~due | (scores < level)
                due &= scores < level
            proved[live[due]] = t + 1
            if t == query.last:
                result.bounds[live[onward]] = so_far[live[onward]]
                break
            if not targets and t > steps.start and not self._cutting:
                onward &= enclosure.size.max(axis=1) < HOPELESS_GROWTH * query.scale
            if not onward.any():
                break
            if not onward.all():
                live = live[onward]
                enclosure.keep(onward)
            if step.circuit.stages:
                enclosure.reduce()
        return result

    def _scores(
        self, P: Polyhedron, enclosure: Enclosure, level: float, t: int, live: Ints, out: Outlook
    ) -> Floats:
        obstacle = self.obstacles[P]
        heights = obstacle.view(enclosure)
        cuts = obstacle.cuts(heights, level) if self._cutting else None
        if cuts is not None and (deep := (cuts.depths > DEEP_CUT) & (cuts.depths < 1)).any():
            out.cuts.append((live[deep], Cuts(*(each[deep] for each in cuts))))
        return obstacle.scores(heights, level, oblique=t == self._query.last)
