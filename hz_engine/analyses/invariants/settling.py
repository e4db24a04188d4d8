"""Parallelotopes in proved basins. A run that gets into one is safe for all time from then on."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hz_engine.analyses.invariants.candidates import INSIDE, PROVED, Candidate
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.limits import HORIZON
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import Query
from hz_engine.reach.basins import Basin, Ellipsoids, TimedBasin
from hz_engine.search import tuning
from hz_engine.search.basins.decrease import Basins

#: Proved rates are slower than true ones, so runs get so many times the steps that samples took.
PATIENCE = 1.5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Inscribed(Candidate):
    #: The shape and the radius of the invariant ellipsoid that it lies in.
    ellipsoid: tuple[Ellipsoids, float]


@dataclass(frozen=True, eq=False)
class Settling:
    """Runs from one of the `sets` meet no hazard, and are back in it after `period` steps."""

    sets: tuple[Inscribed, ...] = ()
    period: int = 1

    @property
    def goal(self) -> list[Polyhedron]:
        return [each.core for each in self.sets]

    def holds(self, states: Floats) -> Bools:
        """Say which states are well inside one of the sets."""
        held = np.zeros(states.shape[:-1], np.bool_)
        for each in self.sets:
            local = (states - each.centre) @ each.inverse.T
            held |= (np.abs(local) <= INSIDE * each.radii).all(axis=-1)
        return held

    def horizon(self, history: Floats, first: int) -> int:
        """Return by which step, from `first` on, runs that are like these should have settled."""
        entry = int(self.holds(history).argmax(axis=0).max(initial=0))
        return min(max(first, int(PATIENCE * entry) + self.period), HORIZON)


class Settler:
    """The query is of one step of a loop, at which the hazards count."""

    def __init__(self, query: Query, deadline: Deadline) -> None:
        self._basins, self._deadline = Basins(query, tuning.BASIN_STEPS[1]), deadline
        self._sets: dict[TimedBasin, Inscribed | None] = {}

    def settling(self, ends: Floats, effort: float, turn: Deadline) -> Settling:
        """Grow basins until their sets hold these states, or by this much counted work.

        If the `turn` runs out, the next call goes on from there.
        """
        basins, limit = self._basins, self._basins.effort + effort
        while not (found := self._chosen(ends)).holds(ends).all():
            known = basins.found
            while basins.found == known:
                if not basins.busy or basins.effort > limit:
                    return found
                turn.check()
                basins.round(self._deadline)
        return found

    def _chosen(self, ends: Floats) -> Settling:
        """Take the largest sets first, and no set that holds no further state."""
        self._sets = {it: self._sets.get(it) or _inscribed(it) for it in self._basins.found}
        found = Settling()
        for each in sorted(filter(None, self._sets.values()), key=_volume, reverse=True):
            more = Settling((*found.sets, each), max(found.period, each.period))
            if more.holds(ends).sum() > found.holds(ends).sum():
                found = more
        return found


def _volume(candidate: Candidate) -> float:
    return float(np.linalg.slogdet(candidate.axes * candidate.radii)[1])


def _inscribed(timed: TimedBasin) -> Inscribed | None:
    """Return a parallelotope in the part of a basin that is clear of hazards, if it comes back."""
    basin, clear = timed.basin, min(timed.clearance.at[1], timed.clearance.during[1])
    radii = sorted({min(each, clear) for each in basin.radii}, reverse=True)
    found = list(filter(None, (_within(basin, each) for each in radii)))
    # The outer shells may shrink very slowly, and would make the horizon long.
    shortest = min((each.period for each in found), default=0)
    return next((each for each in found if each.period <= 2 * shortest), None)


def _within(basin: Basin, outer: float) -> Inscribed | None:
    if not outer > basin.radii[0]:
        return None
    shape, n = basin.shape, basin.shape.centre.size
    side = PROVED * outer / math.sqrt(shape.dim)
    # No run has a constant outside its range, so the set may be wider there.
    widths = (2 * shape.spread + 1e-3 * np.abs(shape.centre) + 1e-3) / side
    axes = np.hstack([shape.axes, np.diag(widths)[:, ~shape.moving]])
    candidate = Inscribed(shape.centre, axes, np.full(n, side), ellipsoid=(shape, outer))
    factors = TaylorModels.of_boxes(-candidate.radii[None], candidate.radii[None], np.arange(n))
    within = shape.greatest(factors.mapped(axes, shape.centre))[0] < outer
    period = basin.steps(outer, PROVED**2 * side, HORIZON)
    if not (within and candidate.distinct and period):
        return None
    return replace(candidate, period=period)
