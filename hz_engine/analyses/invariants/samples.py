"""Long simulations, which find late violations and suggest where the states settle."""

from collections.abc import Callable, Iterator
from itertools import islice, repeat

import numpy as np

from hz_engine.analyses.invariants.stepping import Stepping
from hz_engine.deadline import Deadline
from hz_engine.model.approximation.inside import outer_region
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.starts import CurvedStarts, Initial
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.boxes import sampled
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import Witness
from hz_engine.reach.horizon import (
    Corners,
    Flowpipe,
)

#: How many runs are simulated at once.
RUNS = 192
#: Runs that move by less than this share of their way from the start are at rest.
AT_REST = 1e-10


def spread(box: Polyhedron) -> Floats:
    """Return points of a box: its centre, then corners, and a quarter of them from inside."""
    return sampled(box.lower, box.upper, RUNS, np.random.default_rng(0), corners=0.75, centre=True)


def points_of(Z: Initial, deadline: Deadline) -> Floats:
    if isinstance(Z, CurvedStarts):
        return Z.source.pulled_in(points_of(Z.hull, deadline))
    P = outer_region(Z)
    if isinstance(P, Polyhedron) and not P.h.size:
        return spread(P)
    return Z.sample(RUNS, time_limit=deadline.remaining)


class Sampler:
    """Runs of one step, repeated, with rows of `noises` as its noise. It proves nothing."""

    def __init__(self, stepping: Stepping, noises: Floats, deadline: Deadline) -> None:
        self._domain, self._hazards = stepping.points, stepping.hazards
        self._noises, self._deadline = noises, deadline

    @classmethod
    def of(cls, system: ClosedLoop, stepping: Stepping, deadline: Deadline) -> "Sampler":
        """Draw the noise from the system's own sets."""
        each = [
            np.roll(points_of(Z, deadline), k, axis=0)
            for k, Z in enumerate((system.process_noise, system.sensor_noise))
            if Z is not None
        ]
        return cls(stepping, np.hstack([np.empty((RUNS, 0)), *each]), deadline)

    def allowance(self, effort: float) -> Callable[[], bool]:
        """Return a test of whether simulation has taken this much more counted work."""
        end = self._domain.effort + effort
        return lambda: self._domain.effort >= end

    def onward(self, states: Floats) -> Iterator[Floats]:
        """Yield the states of each later step. Runs that overflow are NaN, until all are."""
        domain, held = self._domain, self._held(len(states))

        def noise(t: int, owners: Ints) -> Corners:
            return (rows := next(held)), rows

        for _ in (
            pipe := Flowpipe(domain, domain.points(states), repeat(1), self._deadline, noise)
        ):
            states = pipe.sets.states
            if not np.abs(states).max() < 1e100:
                states[~(np.abs(states).max(axis=1) < 1e100)] = np.nan
                if np.isnan(states).all():
                    return
            yield states

    @np.errstate(all="ignore")
    def following(self, states: Floats) -> Floats:
        """Take one step, with the same noise for all."""
        domain, rows = self._domain, np.tile(self._noises[0], (len(states), 1))
        return domain.step(domain.points(states), 1, (rows, rows), self._deadline).states

    @np.errstate(all="ignore")
    def failing(self, states: Floats) -> int | None:
        """Return which state is deepest in a hazard, if any is in one."""
        if not self._hazards:
            return None
        scores = self._domain.query.scores(self._hazards, states).max(axis=0)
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
