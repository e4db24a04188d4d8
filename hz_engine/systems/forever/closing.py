"""Closing a tube: a parallelotope around one of its sets, whose own tube comes back into it."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.program.steps import Step, hull
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.search.bounding.separation import Obstacles
from hz_engine.search.query import Query, Targets
from hz_engine.systems.forever import tubes
from hz_engine.systems.forever.invariant import Chain, Listed
from hz_engine.systems.forever.traps import INSIDE, PROVED, THINNEST, Trap
from hz_engine.systems.forever.tubes import Zonotope

#: A tube is given up after this many steps, or once it has grown this many times.
MAX_STEPS, MAX_GROWTH = 8192, 1e3
#: A parallelotope around the set of step t has twice t steps to come back, and these.
PATIENCE = 12


def closed_tube(
    query: Query, step: Step, hazards: Targets, first: int, centre: Floats, deadline: Deadline
) -> Chain | None:
    """Prove that the states after the query's first step never meet a hazard from `first` on.

    At that step itself the query's own targets count. `centre` is where the states seem to settle.
    """
    obstacles = Obstacles(query)

    def safe_sets(source: Query | Trap, skipped: int) -> Iterator[Zonotope]:
        box, placing, targets = (
            (source.factors, source.placing, hazards)
            if isinstance(source, Trap)
            else (hull(source.source), source.steps[0], source.targets[0])
        )
        start = Enclosure.of_boxes(box.lower[None], box.upper[None], tubes.GENERATORS)
        start.follow(placing)
        limit = MAX_GROWTH * (np.abs(np.array(start.box()) - centre).max() or np.inf)
        for t, enclosure in enumerate(chain([start], tubes.tube(start, step, deadline))):
            due = hazards if t else targets
            with np.errstate(all="ignore"):
                if t >= skipped and due and not (obstacles.scores(due, enclosure, 0.0) < 0).all():
                    return
            if np.abs(np.array(enclosure.box()) - centre).max() > limit:
                return
            yield Zonotope.of(enclosure)

    sets: list[Zonotope] = []
    attempt = first
    for t, Z in enumerate(islice(safe_sets(query, first), first + MAX_STEPS)):
        if t == attempt:
            attempt += 2 + (t - first) // 2
            trap = _around(Z, centre)
            if trap.distinct and _gauge(trap, Z) <= PROVED:
                lap: list[Zonotope] = []
                for later in islice(safe_sets(trap, 0), 2 * (t - first) + PATIENCE):
                    if lap and _gauge(trap, later) <= PROVED:
                        return Listed(tuple(sets)), Listed(tuple(lap))
                    lap.append(later)
        sets.append(Z)
    return None


def _around(Z: Zonotope, centre: Floats) -> Trap:
    rows = np.vstack([Z.centre - centre, Z.generators])
    axes, inverse = tubes.principal(rows, centre.size)
    radii = np.abs(rows @ inverse.T).sum(axis=0) / INSIDE
    # The axes are scaled to the set's own extent, which may be lost in rounding.
    least = 1e-6 * np.abs(inverse) @ np.abs(centre) + 1e-100
    return Trap(centre, axes, np.maximum(np.maximum(radii, THINNEST * radii.max()), least))


def _gauge(trap: Trap, Z: Zonotope) -> float:
    rows = np.vstack([Z.centre - trap.centre, Z.generators])
    return float((np.abs(rows @ trap.inverse.T).sum(axis=0) / trap.radii).max())
