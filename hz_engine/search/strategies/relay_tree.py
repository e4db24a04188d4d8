"""Deciding a loop whose runs chatter or gather, by one zonotope and few affine steps.

Boxes follow each sequence of actions, and those of a relay that chatters double at every step.
Here the relay is a linear law with a bounded remainder (`reach/hybridization/`). The same serves a
network that has kinks where the runs come to rest, at which no box is ever small enough.
"""

from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING

import numpy as np

from hz_engine.deadline import NEVER, Deadline
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.programs.query import NO_TARGETS, Query, Targets
from hz_engine.programs.steps import hull
from hz_engine.reach.horizon import Flowpipe
from hz_engine.reach.points import PointDomain
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.tree import Sweeping

if TYPE_CHECKING:
    from hz_engine.reach.hybridization.windows import Windows


class RelayTree(Sweeping):
    complete = True

    def __init__(self, query: Query, best: Incumbent) -> None:
        super().__init__(query, best)
        self._arrived_by = float(query.last)
        self._deadline, self._weight, self._widest = NEVER, 1.0, np.inf
        self._windows: Windows | None = None

    @staticmethod
    def accepts(query: Query) -> bool:
        return _is_suitable(query) and query.gap is None and query.last >= tuning.RELAY_MIN_STEPS

    def round(self, deadline: Deadline) -> None:
        self._deadline = deadline
        if (windows := self._windows) is None:
            self._go_on()
            return
        windows.deadline, before = deadline, windows.effort
        self._go_on()
        self.effort += self._weight * (windows.effort - before)
        self.nodes = windows.boxes

    def arrived_by(self) -> float:
        return self._arrived_by

    def _sweeps(self) -> Iterator[None]:
        query, source = self.query, hull(self.query.source)
        gather = _gather(states := self._simulated())
        if not chatters(query, states, tuning.CHATTERING if gather else tuning.FAST_CHATTERING):
            if query.last < tuning.GATHERING_STEPS or not gather:
                return
            self.effort = tuning.GATHERING_DELAY
        if not query.noisy:
            self._widest = tuning.RELAY_WIDEST * np.ptp(states, axis=(0, 1)).max()
        yield
        from hz_engine.reach.hybridization.windows import STRIDES, Windows, avoids, of_box

        self._windows, start = Windows(query, self._deadline), of_box(source.lower, source.upper)
        yield
        for stride in STRIDES if self.first or avoids(query, start, query.targets[0]) else ():
            # Proving the remainders is most of the work, and of no use if simulated ones fail.
            if (yield from self._followed(start, stride, estimate=True)):
                self._weight *= tuning.PROMISING_WEIGHT
                if (yield from self._followed(start, stride, estimate=False)):
                    self._proved = len(query.steps)
                    return
            self._weight = tuning.SECOND_WEIGHT

    def _followed(
        self, start: Floats, stride: float, *, estimate: bool
    ) -> Generator[None, None, bool]:
        """Return whether the windows get through all steps."""
        from hz_engine.reach.hybridization.windows import avoids

        assert self._windows is not None
        query, t, arrived = self.query, 0, not self.query.unreached
        for tube in self._windows.chain(start, stride, self._plan, estimate=estimate):
            if tube is not None:
                t, arrived = t + tube.count, arrived or avoids(query, tube.end(), query.unreached)
                if arrived and not estimate:
                    self._arrived_by = min(self._arrived_by, t)
                if arrived and t >= query.last_watched:
                    return True
                if not np.abs(tube.zonotope(tube.count)[1:]).sum(axis=0).max() <= self._widest:
                    break
                if not estimate:
                    self._proved = max(self._proved, min(t + 1, query.last))
            yield
        return False

    def _plan(self, t: int) -> tuple[Query, int]:
        from hz_engine.reach.hybridization.windows import LONGEST, one_period

        query, count = self.query, 0
        if t == query.last:
            return query, 0
        while count < min(LONGEST, query.last - t) and self._due(t + 1 + count) == self._due(t + 1):
            count += 1
        return one_period(query, *self._due(t + 1)), count

    def _due(self, t: int) -> tuple[Targets, Targets]:
        """Return the targets of a step that are still open, and those that count before it."""
        query = self.query
        if t < self.first:
            return NO_TARGETS, NO_TARGETS
        if query.unreached and t == query.last:
            return Targets(query.targets[t][:-1]), query.between[t]
        return query.targets[t], query.between[t]

    def _simulated(self) -> Floats:
        query, source, domain = self.query, hull(self.query.source), PointDomain(self.query)
        random, steps = np.random.default_rng(3), range(min(query.last, tuning.RELAY_STEPS) + 1)
        starts = sampled(source.lower, source.upper, tuning.RELAY_RUNS, random, corners=0.5)
        pipe = Flowpipe(domain, domain.points(starts), steps, self._deadline)
        states = np.array([pipe.sets.states for _ in pipe])
        self.effort += 2 * domain.effort
        return states


@np.errstate(all="ignore")
def chatters(query: Query, states: Floats, share: float = tuning.CHATTERING) -> bool:
    """Say whether runs, given as (step, run, state), end with an input that keeps switching."""
    late = states[len(states) // 2 :][-tuning.RELAY_STEPS :, : tuning.RELAY_RUNS]
    if not _is_suitable(query) or len(late) < 2 or not np.isfinite(late).all():
        return False
    flat, noise = late.reshape(-1, late.shape[2]), query.steps[-1].noise
    noises = np.tile(np.empty(0) if noise is None else hull(noise).lower, (len(flat), 1))
    held = query.dynamics.held(flat, noises, np.full(len(flat), query.dynamics.first_action))[0]
    switches = np.diff(held.reshape(*late.shape[:2], -1), axis=0).any(axis=2).mean()
    return bool(switches >= share and len(np.unique(held, axis=0)) <= len(held) / 4)


@np.errstate(all="ignore")
def _gather(states: Floats) -> bool:
    spreads = np.ptp(states, axis=1)
    return bool((spreads[-1] <= tuning.GATHERING * spreads.max(axis=0)).mean() >= 0.5)


def _is_suitable(query: Query) -> bool:
    if query.staged:
        return False
    return query.dynamics.memoryless and query.dynamics.states <= tuning.RELAY_MAX_DIMENSION
