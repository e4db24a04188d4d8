"""Looking for good runs: a spread of them first, then gradient ascent over start and noise."""

from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.heap import Room
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.boxes import sampled
from hz_engine.programs import effort
from hz_engine.programs.query import Query, Witness
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.runs import Runs, Trial
from hz_engine.search.points.trajectories import runs_of


def random_simulation(query: Query, deadline: Deadline) -> Witness | None:
    """Return the best of a handful of simulated runs, if it is an answer."""
    if not query.polyhedral or query.last < 0:
        return None
    runs = runs_of(query, range(min(query.next_target(0) + tuning.RUNS_WINDOW, query.last) + 1))
    # A wide layer's values for all runs are large enough to be mapped anew at every step.
    circuit = query.steps[query.last].circuit if query.staged else query.dynamics.policies[0]
    room = Room()
    room.keep(runs.steps.stop * effort.of_circuit(circuit, tuning.FIRST_RUNS, 0, 6))
    return runs.best(_spread(runs, tuning.FIRST_RUNS, np.random.default_rng(0)), 0.0, deadline)


@dataclass
class Experience:
    """What one try of a `Falsifier` leaves for the next."""

    tries: int = 0
    #: How many tries in a row have found nothing.
    fruitless: int = 0
    #: The work so far, in which a try counts for more the more tries have found nothing.
    effort: float = 0.0
    elite: Floats = field(default_factory=lambda: np.empty((0, 0)))
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(1))


class Falsifier:
    """Ever longer ascents. They are seeded, so results repeat."""

    def __init__(self, query: Query, best: Incumbent, growth: float = 1.5) -> None:
        self._query, self.best, self._growth = query, best, growth
        self.experience = Experience()

    def twin(self) -> "Falsifier":
        """Return a copy for a worker."""
        twin = Falsifier(self._query, replace(self.best), self._growth)
        twin.experience = deepcopy(self.experience)
        return twin

    def ascend(self, starts: Floats, first: int, deadline: Deadline) -> None:
        """Improve on runs from these starts and from anywhere, toward targets from `first` on."""
        query, past = self._query, self.experience
        random, growth = past.random, self._growth ** min(past.tries, 20)
        if (first := query.next_target(first)) > query.last:
            return
        window = tuning.RUNS_WINDOW * 2 ** min(past.tries, 20)
        runs = runs_of(query, range(first, min(first + window, query.last) + 1))
        count, rounds = np.minimum(
            growth * np.array(tuning.FIRST_ASCENT), tuning.LARGEST_ASCENT
        ).astype(int)
        count, score = min(max(count, _free_runs(runs)), _most_runs(runs)), self.best.score
        past.tries += 1
        runs.record = score

        pool = _spread(runs, max(4 * count, 8 * _free_runs(runs)), random)
        pool = np.concatenate([runs.from_starts(past.elite), runs.from_starts(starts), pool])
        trial = runs.simulate(pool, 0.0, deadline)
        if query.staged and _is_flat(trial):
            wide = _spread(runs, tuning.FLAT_POOL * count, random)
            order = _ranked(runs.simulate(wide, 0.0, deadline), self.best.level)
            pool = np.concatenate([pool, wide[order[:count]]])
            trial = runs.simulate(pool, 0.0, deadline)
        self.best.offer(runs.witness(pool, trial))
        # Half are the best of the pool, and half are any, which keeps several hills in play.
        order = _ranked(trial, self.best.level)
        others = random.permutation(order[count // 2 :])[: count - count // 2]
        attack = _GradientAttack(runs, pool[np.concatenate([order[: count // 2], others])], random)
        if query.gap is not None:
            # Each aims past the level, by a share of how far the open nodes or other runs are.
            away = np.abs(trial.scores - max(self.best.level, trial.scores.min()))
            away = away[len(past.elite) :][: len(starts) if len(starts) > 8 else None]
            attack.ambitions = np.median(away) * 10 ** random.uniform(-2, 0, count)
        for k in range(rounds):
            if self.best.settled or deadline.passed:
                break
            self.best.offer(attack.step(k / rounds, self.best.level, deadline))
            if k in (rounds // 3, 2 * rounds // 3):
                attack.keep_better_half()
        past.elite = attack.points[:2]
        past.fruitless = 0 if self.best.score > score + 1e-4 * abs(score) else past.fruitless + 1
        past.effort += runs.effort * max(1.0, 1.4 ** (past.fruitless - 3))


class _GradientAttack:
    """Runs that follow their gradients, in units of each factor's range.

    Most take steps of one size in every factor, as Adam does, since the best run is usually in a
    corner. The others take Polyak's step to where the misses would vanish, which finds small sets.
    """

    def __init__(self, runs: Runs, points: Floats, random: np.random.Generator) -> None:
        self._runs, self.points, count = runs, points, len(points)
        self._rates = 10 ** random.uniform(-1.3, 0, (count, 1))
        self._polyak = np.arange(count) % 4 == 1
        if any(step.require is not None for step in runs.query.distinct_steps):
            self._polyak = np.arange(count) % 4 > 0
        self.ambitions = np.zeros(count)
        self._mean, self._square = np.zeros((2, *points.shape))
        self._order, self._rounds = np.arange(count), 0
        # Left to choose, all would go for the target that is nearest at first.
        query = runs.query
        steps = np.array([t for t in runs.steps if query.targets[t]])
        self._steps = np.where(np.arange(count) % 4 >= 2, random.choice(steps, count), -1)
        self._steps[2:4], self._rates[2:4, 0] = steps[-1], (1.0, 0.5)
        sizes = [max(1, len(query.targets[t])) for t in self._steps]
        self._targets = random.permutation(count) % sizes

    @np.errstate(all="ignore")
    def step(self, progress: float, level: float, deadline: Deadline) -> Witness | None:
        runs, points, span = self._runs, self.points, self._runs.upper - self._runs.lower
        trial = runs.simulate(points, 0.0, deadline, taped=True)
        witness, self._order = runs.witness(points, trial), _ranked(trial, level)
        pinned = self._steps >= 0
        trial.steps[pinned], trial.targets[pinned] = self._steps[pinned], self._targets[pinned]
        if witness is not None or level == -np.inf:
            level = max(level, trial.scores.min() if witness is None else witness.score)
        pull, misses = runs.gradients(points, trial, level + self.ambitions * 0.1**progress)
        pull *= span * np.where(pull > 0, points < runs.upper, points > runs.lower)
        largest = np.abs(pull).max(axis=1, keepdims=True) + 1e-300
        pull /= largest
        self._rounds += 1
        runs.effort += effort.of_arrays(120, 40 * points.size)
        self._mean += 0.4 * (pull - self._mean)
        self._square += max(0.1, 1 / self._rounds) * (pull * pull - self._square)
        moves = self._rates * 0.003**progress * self._mean / (np.sqrt(self._square) + 1e-300)
        direct = self._polyak & (misses > 0)
        lengths = 1.3 * misses[:, None] / largest / (pull * pull).sum(axis=1, keepdims=True)
        moves[direct] = (np.fmin(lengths, 0.5 * 0.1**progress) * pull)[direct]
        self.points = runs.inside(points + moves * span)
        return witness

    def keep_better_half(self) -> None:
        kept = self._order[: max(4, len(self._order) // 2)]
        for name in ("points", "_rates", "_polyak", "_mean", "_square", "_steps", "_targets"):
            setattr(self, name, getattr(self, name)[kept])
        self.ambitions = self.ambitions[kept]


def _ranked(trial: Trial, level: float) -> Ints:
    """Return the runs from the nearest to an answer to the furthest."""
    return np.lexsort((-trial.scores, np.maximum(level - trial.scores, 0.0) + trial.strays))


def _is_flat(trial: Trial) -> bool:
    """Say whether a quarter of the runs have one score, as they do behind neurons that are off."""
    scores = np.sort(trial.scores[np.isfinite(trial.scores)])
    quarter = len(trial.scores) // 4
    return 0 < quarter < scores.size and bool((scores[quarter:] == scores[:-quarter]).any())


def _free_runs(runs: Runs) -> int:
    """Return how many runs take no longer than numpy's calls for them do."""
    if not runs.query.staged:
        return 0
    circuit = runs.query.steps[runs.steps.stop - 1].circuit
    calls, each = effort.of_circuit(circuit, 0, 10, 0), effort.of_circuit(circuit, 1, 0, 8)
    return int(min(calls / (each + effort.ELEMENT * 50), tuning.LARGEST_ASCENT[0]))


def _most_runs(runs: Runs) -> int:
    values = sum(step.circuit.size[0] for step in runs.query.steps[: runs.steps.stop])
    return max(4, tuning.RUNS_NUMBERS // (8 * runs.lower.size + values // 4 + 8 * runs.query.width))


def _spread(runs: Runs, count: int, random: np.random.Generator) -> Floats:
    """Return runs from the centre, from corners, from edges and faces, and from inside."""
    count = max(4, min(count, tuning.RUNS_NUMBERS // (8 * max(runs.lower.size, runs.query.width))))
    # Where the scores are flat, no gradient leads to an answer that lies on an edge.
    points = sampled(runs.lower, runs.upper, count, random, corners=1 / 4, faces=3 / 8, centre=True)
    return runs.inside(points)
