"""Looking for a witness by simulation: a spread of runs first, then descent from the best."""

import numpy as np
from numpy.random import default_rng

from hz_engine.arrays import Floats, Ints
from hz_engine.deadline import Deadline
from hz_engine.polyhedron import excess
from hz_engine.program.steps import hull
from hz_engine.search.query import Query, Witness
from hz_engine.tolerances import ROUNDING

#: Runs that descent keeps, and variations that it tries of each.
ELITE, OFFSPRING = 24, 24
#: A batch of runs holds at most about this many numbers, however long the horizon.
MAX_NUMBERS = 4_000_000


class Attack:
    """Runs as rows of numbers: the start, then each step's noise. Seeded, so results repeat.

    It sees only the hulls of a query's sets.
    """

    def __init__(self, query: Query, deadline: Deadline | None = None) -> None:
        self.query, self._deadline = query, deadline or Deadline()
        self._source = hull(query.source)
        steps = query.steps[: query.last + 1]
        self._boxes = [self._source, *(hull(s.noise) for s in steps if s.noise is not None)]
        self._lower = np.concatenate([box.lower for box in self._boxes])
        self._upper = np.concatenate([box.upper for box in self._boxes])
        self._random = default_rng(0)
        self._elite = np.empty((0, self._lower.size))

    def spread(self, count: int) -> Floats:
        """Return runs from the centre, from corners and from inside."""
        count = max(1, min(count, MAX_NUMBERS // self._lower.size))
        shares = self._random.random((count, self._lower.size))
        shares[: count // 4] = shares[: count // 4].round()
        shares[0] = 0.5
        return self._inside(self._lower + shares * (self._upper - self._lower))

    def from_starts(self, starts: Floats) -> Floats:
        """Return the runs from these starts with each noise at its centre."""
        runs = np.tile(self._lower / 2 + self._upper / 2, (len(starts), 1))
        runs[:, : starts.shape[1]] = starts
        return self._inside(runs)

    def test(self, runs: Floats, tolerance: float = 0.0) -> Witness | None:
        """Return the best of the runs, if it meets a target. Remember the nearest misses."""
        misses, steps = self._simulate(runs, tolerance)
        best = misses.argmin()
        if misses[best] <= tolerance:
            return self._witness(runs[best], int(steps[best]))
        self._elite = runs[
            misses.argsort()[: min(ELITE, 1 + MAX_NUMBERS // (OFFSPRING * runs.shape[1]))]
        ]
        return None

    def descend(self, runs: Floats, rounds: int) -> Witness | None:
        """Improve on the best of these runs by random changes of every size."""
        random, span = self._random, self._upper - self._lower
        for _ in range(rounds):
            if (witness := self.test(runs)) is not None or self._deadline.passed:
                return witness
            parents = self._elite.repeat(OFFSPRING, axis=0)
            sizes = 10 ** random.uniform(-5, 0, (len(parents), 1))
            changes = random.standard_normal(parents.shape) * (random.random(parents.shape) < 0.6)
            # Half move along the line to another good run, which follows narrow valleys.
            partners = self._elite[random.integers(len(self._elite), size=len(parents[::2]))]
            children = parents + sizes * span * changes
            children[::2] += (partners - parents[::2]) * random.uniform(-1, 1, (len(partners), 1))
            runs = np.concatenate([self._elite, self._inside(children)])
        return self.test(runs)

    def _inside(self, runs: Floats) -> Floats:
        inside: Floats = np.minimum(np.maximum(runs, self._lower), self._upper)
        return inside

    def _simulate(self, runs: Floats, tolerance: float) -> tuple[Floats, Ints]:
        """Return by how much each run misses, and at which step. Stop once one does not."""
        query, used = self.query, self._source.dim
        state = runs[:, :used]
        misses, steps = np.full(len(runs), np.inf), np.zeros(len(runs), np.intp)
        # How far a run has been outside the sets that it must stay in, or −∞.
        stray = np.full(len(runs), -np.inf)
        if self._source.h.size:
            stray = _outside(excess(self._source, state))
        with np.errstate(all="ignore"):
            for t in range(query.last + 1):
                step = query.steps[t]
                if step.noise is not None:
                    box = hull(step.noise)
                    noise, used = runs[:, used : used + box.dim], used + box.dim
                    state = np.concatenate([state, noise], axis=1)
                    if box.h.size:
                        stray = np.maximum(stray, _outside(excess(box, noise)))
                state = step.circuit(state)
                if step.require is not None:
                    stray = np.maximum(stray, _outside(excess(step.require, state)))
                for target in query.targets[t]:
                    miss = excess(hull(target.region), state)
                    if target.strict:
                        depth = ROUNDING * np.abs(state).max(axis=1)
                        miss = np.where(miss < -depth, miss, miss + depth + 2 * tolerance + 1e-300)
                    miss = np.maximum(miss, stray)
                    closer = miss < misses
                    misses[closer], steps[closer] = miss[closer], t
                if (query.targets[t] and misses.min() <= 0) or self._deadline.passed:
                    break
        return misses, steps

    def _witness(self, run: Floats, step: int) -> Witness:
        start, *noises = np.split(run, np.cumsum([box.dim for box in self._boxes[:-1]], dtype=int))
        each = iter(noises)
        steps = self.query.steps[: step + 1]
        return Witness(start, tuple(None if s.noise is None else next(each) for s in steps), step)


def _outside(distances: Floats) -> Floats:
    return np.where(distances <= 0, -np.inf, distances)
