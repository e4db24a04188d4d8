"""Looking for counterexamples that lie in thin strips of starts, without gradients.

Between two starts whose runs go different ways lies one whose run cannot decide, and lingers. So
such pairs are bisected. Where an argmax or a jump makes the scores a staircase, runs are mutated.
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import NEVER
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.programs.query import Query
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.trajectories import LoopRuns


class Sample(NamedTuple):
    """Some runs, with any leading axes."""

    runs: Floats
    #: How near each is to an answer. Only their order matters.
    merits: Floats
    #: Each one's states at some steps, side by side.
    courses: Floats


class Strips:
    """An attempt yields after a batch of runs. They are seeded, so results repeat."""

    def __init__(self, query: Query, best: Incumbent) -> None:
        self._runs, self._best, self.deadline = LoopRuns(query), best, NEVER
        self._random, self._span = np.random.default_rng(4), self._runs.upper - self._runs.lower
        numbers = 8 * self._span.size + 4 * (query.last + 1) * query.dynamics.states
        #: The most runs in a batch.
        self._most = max(tuning.RUNS_NUMBERS // numbers, 2 * tuning.STRIP_CUTS)
        #: Whether a run's merit is how late it gets to the set that it must reach.
        self._by_arrival = False
        #: The greatest merit of this attempt.
        self._top = -np.inf

    @property
    def effort(self) -> float:
        return self._runs.effort

    def attempt(self) -> Generator[None, None, bool]:
        """Search from new runs. Return whether that got at least halfway to an answer."""
        runs, query, self._top = self._runs, self._runs.query, -np.inf
        watched = query.last_watched >= 0 and self._by_arrival
        self._by_arrival = bool(query.unreached) and query.gap is None and not watched
        count = min(tuning.FLOW_POOL if query.dynamics.dt else tuning.STRIP_POOL, self._most)
        pool = self._simulated(sampled(runs.lower, runs.upper, count, self._random, faces=0.25))
        aim = query.last + 1 if self._by_arrival else self._best.level
        way = aim - self._top
        yield
        # Gradients serve as well, unless some runs part however near they start.
        if (yield from self._bisections(pool)) or query.dynamics.branching:
            for k, _ in enumerate(self._mutations(pool), 1):
                yield
                if not aim - self._top <= way * (
                    1 - tuning.LEAST_GAIN * (k // tuning.HALVING_ROUNDS)
                ):
                    break
        return bool(aim - self._top <= way / 2)

    def _bisections(self, pool: Sample) -> Generator[None, None, bool]:
        """Cut the ways between neighbours, and go on with the parts whose ends differ most.

        Return whether any still differ at the resolution of float64.
        """
        cuts = tuning.STRIP_CUTS
        count = min(tuning.STRIP_PAIRS, self._most // cuts)
        scales = np.ptp(pool.courses.reshape(len(pool.runs), tuning.STRIP_STEPS, -1), axis=(0, 1))
        weights = np.tile(1 / (scales + 1e-300), tuning.STRIP_STEPS)
        scaled = (pool.runs - self._runs.lower) / (self._span + 1e-300)
        distances = (scaled * scaled).sum(axis=1) - 2 * scaled @ scaled.T
        np.fill_diagonal(distances, np.inf)
        near = np.argsort(distances, axis=1)[:, :2].ravel()
        ends = np.unique(np.sort([np.arange(near.size) // 2, near], axis=0), axis=1).T
        pairs, shares = Sample(*(each[ends] for each in pool)), np.arange(1, cuts)[:, None] / cuts
        changes, tops = np.full(len(ends), np.inf), [self._top]
        for _ in range(int(53 / np.log2(cuts))):
            gaps = (np.abs(pairs.courses[:, 0] - pairs.courses[:, 1]) * weights).max(axis=1)
            apart = np.flatnonzero((gaps > tuning.STRIP_GAP) & (changes > tuning.STRIP_GAP / 4))
            best = apart[np.argsort(-pairs.merits[apart].sum(axis=1))[: 2 * count // 3]]
            others = self._random.permutation(np.setdiff1d(apart, best))
            if not (chosen := np.r_[best, others[: count - best.size]]).size:
                return False
            whole = Sample(*(each[chosen] for each in pairs))
            first, last = whole.runs[:, :1], whole.runs[:, 1:]
            inner = self._simulated(first + shares * (last - first))
            rows = (np.hstack([a[:, :1], b, a[:, 1:]]) for a, b in zip(whole, inner, strict=True))
            parts = (np.stack([each[:, :-1], each[:, 1:]], axis=2) for each in rows)
            pairs = Sample(*(each.reshape(-1, *each.shape[2:]) for each in parts))
            # At a plain jump, the runs on both sides stay as they are, and none lingers.
            changes = np.abs(pairs.courses - whole.courses.repeat(cuts, axis=0)) * weights
            changes = changes.max(axis=(1, 2)) + (not self._runs.query.dynamics.branching)
            yield
            # A run that lingers arrives later, so arrivals show at once whether this helps.
            tops.append(self._top)
            if self._by_arrival and tops.count(self._top) > 2:
                break
        return True

    def _mutations(self, pool: Sample) -> Iterator[None]:
        """Let the best runs climb, each by itself, and the better half of them go on for longer."""
        random, count = self._random, min(tuning.MUTANTS, self._most)
        order = np.argsort(-pool.merits)[: min(tuning.PARENTS, count // 4)]
        runs, merits = pool.runs[order], pool.merits[order]
        before, scales = runs.copy(), np.full(len(runs), 0.03)
        for round_ in range(1, 1 + tuning.MUTATION_ROUNDS):
            every, shape = np.arange(len(runs)), (len(runs), count // len(runs))
            sizes = scales[:, None] * 10 ** random.normal(0, 0.6, shape)
            moves = random.normal(size=(*shape, runs.shape[1]))
            moves *= random.random(moves.shape) < random.uniform(0.2, 1.5, (*shape, 1))
            # Going on as before follows a narrow ridge.
            onward = random.uniform(0, 2, (*shape, 1)) * (random.random((*shape, 1)) < 0.5)
            moves = moves * sizes[..., None] * self._span + onward * (runs - before)[:, None]
            young = self._simulated(runs[:, None] + moves)
            best = young.merits.argmax(axis=1)
            better = young.merits[every, best] > merits
            before[better] += 0.5 * (runs - before)[better]
            runs[better], merits[better] = (
                young.runs[every, best][better],
                young.merits[every, best][better],
            )
            scales = np.where(better, np.sqrt(scales * sizes[every, best]), scales * 0.7).clip(
                1e-9, 0.2
            )
            if not round_ % tuning.HALVING_ROUNDS and len(runs) > 4:
                kept = np.argsort(-merits)[: len(runs) // 2]
                runs, merits, before, scales = (
                    each[kept] for each in (runs, merits, before, scales)
                )
            yield

    def _simulated(self, points: Floats) -> Sample:
        runs, shape = self._runs, points.shape[:-1]
        points, runs.record = runs.inside(points.reshape(-1, points.shape[-1])), self._best.score
        trial = runs.simulate(points, 0.0, self.deadline, taped=True, brief=True)
        self._best.offer(runs.witness(points, trial))
        steps = np.linspace(0, runs.query.last, tuning.STRIP_STEPS).astype(int)
        states = (trial.periods[min(t, len(trial.periods) - 1)].states for t in steps)
        merits = trial.arrivals.astype(float) if self._by_arrival else trial.scores
        merits = np.where(trial.strays > 0, -np.inf, merits)
        self._top = max(self._top, merits.max())
        courses = np.nan_to_num(np.hstack(list(states)), posinf=0.0, neginf=0.0)
        return Sample(
            points.reshape(*shape, -1), merits.reshape(shape), courses.reshape(*shape, -1)
        )
