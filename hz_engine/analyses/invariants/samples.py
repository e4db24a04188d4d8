"""Long simulations, which find late violations and suggest where the states settle."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from hz_engine.analyses.invariants.stepping import Stepping
from hz_engine.deadline import Deadline
from hz_engine.model.approximation.inside import outer_region
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import Witness
from hz_engine.sets.hybrid_zonotope import HybridZonotope

#: How many runs are simulated at once.
RUNS = 192


def spread(box: Polyhedron) -> Floats:
    """Return points of a box: its centre, then corners, and a quarter of them from inside."""
    return sampled(box.lower, box.upper, RUNS, np.random.default_rng(0), corners=0.75, centre=True)


def points_of(Z: HybridZonotope, deadline: Deadline) -> Floats:
    P = outer_region(Z)
    if isinstance(P, Polyhedron) and not P.h.size:
        return spread(P)
    return Z.sample(RUNS, time_limit=deadline.remaining)


class Sampler:
    """Runs of one step, repeated, with rows of `noises` as its noise. It proves nothing."""

    def __init__(self, stepping: Stepping, noises: Floats, deadline: Deadline) -> None:
        self._stepping, self._noises, self._deadline = stepping, noises, deadline

    def allowance(self, effort: float) -> Callable[[], bool]:
        """Return a test of whether simulation has taken this much more counted work."""
        end = self._stepping.effort + effort
        return lambda: self._stepping.effort >= end

    def onward(self, states: Floats) -> Iterator[Floats]:
        """Yield the states of each later step. Runs that overflow are NaN, until all are."""
        for noises in self._held(len(states)):
            self._deadline.check()
            states = self.following(states, noises)
            if not np.abs(states).max() < 1e100:
                states[~(np.abs(states).max(axis=1) < 1e100)] = np.nan
                if np.isnan(states).all():
                    return
            yield states

    @np.errstate(all="ignore")
    def following(self, states: Floats, noises: Floats | None = None) -> Floats:
        """Take one step; by default with the same noise for all."""
        noises = np.tile(self._noises[0], (len(states), 1)) if noises is None else noises
        return self._stepping.following(states, noises)

    @np.errstate(all="ignore")
    def failing(self, states: Floats) -> int | None:
        """Return which state is deepest in a hazard, if any is in one."""
        if not self._stepping.hazards:
            return None
        scores = self._stepping.scores(states).max(axis=0)
        return int(np.nanargmax(scores)) if (scores > 0).any() else None

    def witness(self, starts: Floats, run: int, step: int) -> Witness:
        """Return one of the runs `onward` from these starts."""
        held = islice(self._held(len(starts)), step)
        noises = (each[run] if each.size else None for each in held)
        return Witness(starts[run], (None, *noises), step, 0.0)

    def _held(self, count: int) -> Iterator[Floats]:
        """Each run holds a noise for a time of its own, which drives the states far out."""
        random, rates = np.random.default_rng(0), 0.5 ** (1 + np.arange(count) % 12)
        chosen = random.integers(len(self._noises), size=count)
        while True:
            yield self._noises[chosen]
            if self._noises.size:
                fresh = random.integers(len(self._noises), size=count)
                chosen = np.where(random.random(count) < rates, fresh, chosen)
