"""Closing a tube: a parallelotope around one of its sets, whose own tube comes back into it."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from hz_engine.analyses.invariants import tubes
from hz_engine.analyses.invariants.candidates import INSIDE, PROVED, THINNEST, Candidate
from hz_engine.analyses.invariants.invariant import Chain, Forward, Listed
from hz_engine.analyses.invariants.stepping import Stepping
from hz_engine.analyses.invariants.tubes import Zonotope
from hz_engine.deadline import Deadline
from hz_engine.model.loop import ClosedLoop
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.steps import Step, hull

#: A tube is given up after this many steps, or once it has grown this many times.
MAX_STEPS, MAX_GROWTH = 8192, 1e3
#: A parallelotope around the set of step t has twice t steps to come back, and these.
PATIENCE = 12
#: An enlarged parallelotope is this many times larger. Its tube has so many laps to become safe.
ROOM, LAPS = 2.0, 30


@np.errstate(all="ignore")
def closed_tube(
    stepping: Stepping, source: Candidate | None, first: int, centre: Floats, deadline: Deadline
) -> Chain | None:
    """Prove that the states from a candidate, or else the query's source, are safe from `first` on.

    `centre` is where the states seem to settle.
    """
    sets: list[Zonotope] = []
    for t, Z in enumerate(_safe_sets(stepping, source, first, centre, deadline)):
        if (candidate := _due(t - first, Z, centre, 1.0)) is not None:
            lap: list[Zonotope] = []
            for later in islice(
                _safe_sets(stepping, candidate, 0, centre, deadline), _wait(t - first)
            ):
                if lap and _gauge(candidate, later) <= PROVED:
                    return Listed(tuple(sets)), Listed(tuple(lap))
                lap.append(later)
        sets.append(Z)
    return None


@np.errstate(all="ignore")
def shrunk_tube(
    system: ClosedLoop, stepping: Stepping, first: int, centre: Floats, deadline: Deadline
) -> Chain | None:
    """Do the same from the query's source with an enlarged parallelotope P, which may be unsafe.

    If the states are in P at step t and again every k steps, then from step t + j on they are in
    the sets j to j + k − 1 of its tube. For a large j, those are little more than the states.
    """
    sets: list[Zonotope] = []
    way_in = _safe_sets(stepping, None, first, centre, deadline)
    for t, Z in enumerate(way_in):
        if (candidate := _due(t - first, Z, centre, ROOM)) is not None:
            period, unsafe = 0, -1
            for i, (later, clear) in enumerate(_sets(stepping, candidate, centre, deadline)):
                unsafe = unsafe if clear else i
                period = period or i * (_gauge(candidate, later) <= PROVED)
                # The set after the last answers for the time between those two.
                if period and i > unsafe + period:
                    if len(list(islice(way_in, j := unsafe + 1))) < j:
                        return None
                    lap = Forward(system, candidate.as_set(), period, skipped=j)
                    return Listed(tuple(sets)), Forward(system, Z.as_set(), j), lap
                if period and i > LAPS * period + PATIENCE:
                    return None
                if not period and i >= _wait(t - first):
                    break
        sets.append(Z)
    return None


def _sets(
    stepping: Stepping, source: Candidate | None, centre: Floats, deadline: Deadline
) -> Iterator[tuple[Zonotope, bool]]:
    """Yield the sets of a tube and whether each is safe, until it has grown too much."""
    query, limit = stepping.query, None
    if source is None:
        tube = stepping.tube(hull(query.source), Step(), query.targets[0], deadline)
    else:
        tube = stepping.tube(source.factors, source.placing, stepping.hazards, deadline)
    for t, (Z, clear) in enumerate(tube):
        size = (np.abs(Z.centre - centre) + np.abs(Z.generators).sum(axis=0)).max()
        # From a point under noise, the first sets say nothing about the size of later ones.
        limit = MAX_GROWTH * size if t < 2 or limit is None else limit
        if size > limit:
            return
        yield Z, clear


def _safe_sets(
    stepping: Stepping, source: Candidate | None, first: int, centre: Floats, deadline: Deadline
) -> Iterator[Zonotope]:
    """Yield the sets of a tube for as long as those from `first` on are safe."""
    for t, (Z, clear) in enumerate(_sets(stepping, source, centre, deadline)):
        if t >= first + MAX_STEPS or (t >= first and not clear):
            return
        yield Z


def _due(step: int, Z: Zonotope, centre: Floats, room: float) -> Candidate | None:
    """Return a parallelotope that holds the set, at steps that are ever further apart."""
    attempt = 0
    while attempt < step:
        attempt += 2 + attempt // 2
    if attempt != step:
        return None
    candidate = _around(Z, centre, room)
    return candidate if candidate.distinct and _gauge(candidate, Z) <= PROVED else None


def _wait(step: int) -> int:
    return 2 * step + PATIENCE


def _around(Z: Zonotope, centre: Floats, room: float) -> Candidate:
    rows = np.vstack([Z.centre - centre, Z.generators])
    axes, inverse = tubes.principal(rows, centre.size)
    radii = room * np.abs(rows @ inverse.T).sum(axis=0) / INSIDE
    # The axes are scaled to the set's own extent, which may be lost in rounding.
    least = 1e-6 * np.abs(inverse) @ np.abs(centre) + 1e-100
    return Candidate(centre, axes, np.maximum(np.maximum(radii, THINNEST * radii.max()), least))


def _gauge(candidate: Candidate, Z: Zonotope) -> float:
    rows = np.vstack([Z.centre - candidate.centre, Z.generators])
    return float((np.abs(rows @ candidate.inverse.T).sum(axis=0) / candidate.radii).max())
