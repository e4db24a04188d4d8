"""Bounds over all remaining steps at once: how far is each set proved to meet no target?"""

import numpy as np

from hz_engine.arrays import Ints
from hz_engine.deadline import Deadline
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.steps import hull
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.search.bounding.separation import Obstacle
from hz_engine.search.query import Query

#: Generators kept from one step to the next.
GENERATORS = 16
#: Between targets, bounds that have grown this many times are not followed further.
HOPELESS_GROWTH = 1e3


class Lookahead:
    """A query's sets, ready for tests against enclosures."""

    def __init__(self, query: Query) -> None:
        self.query = query
        self._obstacles: dict[Polyhedron, Obstacle] = {}

    def obstacle(self, polyhedron: Polyhedron) -> Obstacle:
        if polyhedron not in self._obstacles:
            self._obstacles[polyhedron] = Obstacle(polyhedron, self.query.scale)
        return self._obstacles[polyhedron]

    def proved(self, enclosure: Enclosure, first: int, known: Ints, deadline: Deadline) -> Ints:
        """Return for each set its first step with a target that it may meet, or `last + 1`.

        The enclosure holds the states before step `first`. `known` is what was proved already.
        """
        query = self.query
        proved, live = known.copy(), np.arange(known.size)
        for t in range(first, query.last + 1):
            if deadline.passed:
                break
            step = query.steps[t]
            enclosure.follow(step)
            due = proved[live] <= t
            onward = np.ones(live.size, np.bool_)
            if query.targets[t] and due.any():
                for target in query.targets[t]:
                    onward &= self.obstacle(hull(target.region)).missed_by(enclosure)
                onward |= ~due
            proved[live[onward & due]] = t + 1
            if step.require is not None:
                gone = self.obstacle(step.require).missed_by(enclosure, oblique=False)
                proved[live[gone]] = query.last + 1
                onward &= ~gone
            if not query.targets[t] and t > first and enclosure.corners is not None:
                onward &= enclosure.size.max(axis=1) < HOPELESS_GROWTH * query.scale
            if t == query.last or not onward.any():
                break
            if not onward.all():
                live = live[onward]
                enclosure.keep(onward)
            if step.circuit.stages:
                enclosure.reduce()
        return proved
