"""Enclosures of all the states of each step, on which sets are built."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import SEPARATION
from hz_engine.programs.query import Query, Target, Targets
from hz_engine.programs.steps import hull
from hz_engine.reach.horizon import (
    Flowpipe,
)
from hz_engine.reach.zonotopes import ZonotopeDomain
from hz_engine.search import tuning
from hz_engine.search.strategies.linear_regions import RegionEnumeration, crowded, enumerable


def envelopes(query: Query, deadline: Deadline) -> Iterator[Enclosure]:
    """Yield an enclosure of the states after each step. The steps must keep the dimension.

    Bounds alone can grow without end, so they start afresh from the exact box while that is cheap.
    """
    source, domain = hull(query.source), ZonotopeDomain(query, tuning.ENVELOPE_GENERATORS)
    start = domain.enclose(source.lower[None], source.upper[None])
    exact = _boxes(query, deadline) if enumerable(query) and not crowded(query) else iter(())
    for _ in (pipe := Flowpipe(domain, start, range(len(query.steps)), deadline)):
        with np.errstate(all="ignore"):
            pipe.sets = domain.reduce(pipe.sets)
            (lower, upper), box = domain.box(pipe.sets), next(exact, None)
            if box is not None and not (upper - lower <= 1.5 * (box[1] - box[0])).all():
                pipe.sets = domain.enclose(box[0][None], box[1][None])
        yield pipe.sets.enclosure.copy()


def _boxes(query: Query, deadline: Deadline) -> Iterator[tuple[Floats, Floats]]:
    everywhere = Targets([Target.anywhere(hull(query.source).dim)])
    regions = RegionEnumeration(
        replace(query, targets=(everywhere,) * len(query.steps)), outward=True
    )
    regions.begin(deadline)
    states: list[Floats] = []
    step = rounds = 0
    while regions.busy:
        deadline.check()
        for hit in regions.round(deadline):
            own, errors = hit.cells.data[:, hit.states], regions.drift(hit.cells)[hit.cells.owners]
            states += [own - errors, own + errors]
        rounds += 1
        # Many rounds for one step mean that it has many cells too.
        many = sum(map(len, states)) > 2 * tuning.ENVELOPE_VERTICES or rounds > 4 * (step + 2)
        if many or regions.overflow is not None:
            return
        if regions.earliest > step and states:
            points = np.concatenate(states)
            margin = SEPARATION * (np.abs(points).max(axis=0) + query.scale)
            yield points.min(axis=0) - margin, points.max(axis=0) + margin
            states, step = [], step + 1
