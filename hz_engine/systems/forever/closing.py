"""Closing a tube: a parallelotope around one of its sets, whose own tube comes back into it."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.program.steps import Step, hull
from hz_engine.systems.forever import tubes
from hz_engine.systems.forever.invariant import Chain, Listed
from hz_engine.systems.forever.stepping import Stepping
from hz_engine.systems.forever.traps import INSIDE, PROVED, THINNEST, Trap
from hz_engine.systems.forever.tubes import Zonotope

#: A tube is given up after this many steps, or once it has grown this many times.
MAX_STEPS, MAX_GROWTH = 8192, 1e3
#: A parallelotope around the set of step t has twice t steps to come back, and these.
PATIENCE = 12


@np.errstate(all="ignore")
def closed_tube(
    stepping: Stepping, source: Trap | None, first: int, centre: Floats, deadline: Deadline
) -> Chain | None:
    """Prove that the states from a trap, or else the query's source, are safe from `first` on.

    `centre` is where the states seem to settle.
    """

    def safe_sets(source: Trap | None, skipped: int) -> Iterator[Zonotope]:
        query, limit = stepping.query, None
        if source is None:
            tube = stepping.tube(hull(query.source), Step(), query.targets[0], deadline)
        else:
            tube = stepping.tube(source.factors, source.placing, stepping.hazards, deadline)
        for t, (Z, clear) in enumerate(tube):
            size = (np.abs(Z.centre - centre) + np.abs(Z.generators).sum(axis=0)).max()
            # From a point under noise, the first sets say nothing about the size of later ones.
            limit = MAX_GROWTH * size if t < 2 or limit is None else limit
            if size > limit or (t >= skipped and not clear):
                return
            yield Z

    sets: list[Zonotope] = []
    attempt = first
    for t, Z in enumerate(islice(safe_sets(source, first), first + MAX_STEPS)):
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
