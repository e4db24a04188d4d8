"""One step of a loop with its hazards, taken again and again by points and by zonotopes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hz_engine.analyses.invariants.tubes import TUBE_GENERATORS, LinearizingDomain, Zonotope
from hz_engine.deadline import Deadline
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import Query, Targets
from hz_engine.programs.steps import Step
from hz_engine.reach.horizon import Flowpipe, SetDomain, endless
from hz_engine.reach.points import PointDomain
from hz_engine.reach.taylor import TaylorDomain

#: Flows are as exact as for a source that the search has halved this many times.
DEPTH = 6


class Stepping:
    """The query is of one step, at which the hazards count."""

    _for_tubes: SetDomain[Any]

    def __init__(self, query: Query) -> None:
        self.query, self.hazards, self.points = query, query.targets[1], PointDomain(query)
        if query.staged:
            self._for_tubes = LinearizingDomain(query, TUBE_GENERATORS)
        else:
            self._for_tubes = TaylorDomain(query, DEPTH, linear=True)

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
