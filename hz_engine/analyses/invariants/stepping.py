"""One step of a loop with its hazards, taken again and again by points, zonotopes and boxes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hz_engine.analyses.invariants.tubes import TUBE_GENERATORS, LinearizingDomain, Zonotope
from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import Query, Targets
from hz_engine.programs.steps import Step
from hz_engine.reach.horizon import Flowpipe, SetDomain, endless
from hz_engine.reach.points import PointDomain
from hz_engine.reach.taylor import TaylorDomain
from hz_engine.reach.zonotopes import ZonotopeDomain

#: A batch of zonotopes holds about this many values of one stage.
BATCH = 40_000
#: Flows are as exact as for a source that the search has halved this many times.
DEPTH = 6


class Stepping:
    """The query is of one step, at which the hazards count."""

    _for_boxes: SetDomain[Any]
    _for_tubes: SetDomain[Any]

    def __init__(self, query: Query) -> None:
        self.query, self.hazards, self.points = query, query.targets[1], PointDomain(query)
        if not query.staged:
            self._for_boxes = self._for_tubes = models = TaylorDomain(query, DEPTH, linear=True)
            #: How many boxes are best taken at once.
            self.batch = models.batch
        else:
            self._for_boxes = ZonotopeDomain(query, TUBE_GENERATORS)
            self._for_tubes = LinearizingDomain(query, TUBE_GENERATORS)
            self.batch = 1 + BATCH // query.width

    def tube(
        self, box: Polyhedron, placing: Step, targets: Targets, deadline: Deadline
    ) -> Iterator[tuple[Zonotope, bool]]:
        """Yield what holds the placed box and then each later step, and whether that is safe.

        For the first set, `targets` stand for the hazards. It ends where bounds fail.
        """
        domain = self._for_tubes
        start = domain.enclose(box.lower[None], box.upper[None])
        for stage in placing.circuit.stages:
            start = domain.mapped(start, stage)
        for t in (pipe := Flowpipe(domain, start, endless(), deadline)):
            # A set on which an argmax may go two ways has no one successor.
            if (sets := pipe.sets).owners.size > 1:
                return
            if not np.abs(terms := domain.zonotope(sets)).max() < 1e100:
                return
            bounds = domain.bound(sets, t, 0.0) if t else domain.scores(sets, targets, 0.0)
            yield Zonotope.of(terms), bool(bounds[0] < 0)

    def images(
        self, lower: Floats, upper: Floats, deadline: Deadline, *, watched: bool
    ) -> Floats | None:
        """Return corners of boxes that hold the successors of these.

        If they are `watched`, and they or their runs during the step may be unsafe, return None.
        """
        domain = self._for_boxes
        for t in (pipe := Flowpipe(domain, domain.enclose(lower, upper), (0, 1), deadline)):
            if watched:
                sets = pipe.sets
                bounds = domain.bound(sets, t, 0.0) if t else domain.scores(sets, self.hazards, 0.0)
                if not (bounds < 0).all():
                    return None
        return np.array(domain.box(pipe.sets))
