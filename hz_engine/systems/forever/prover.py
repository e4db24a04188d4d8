"""The attempts to decide one initial set for all time: simulation, and three kinds of proof."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError
from hz_engine.limits import HORIZON
from hz_engine.milp import BackendLike
from hz_engine.polyhedron import Polyhedron
from hz_engine.search import branch_and_bound
from hz_engine.search.progress import Listener
from hz_engine.search.query import Outcome, Query, Witness
from hz_engine.search.workers.pool import Workers
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.systems.forever import lattice
from hz_engine.systems.forever.closing import closed_tube
from hz_engine.systems.forever.invariant import Chain, Forward, Listed
from hz_engine.systems.forever.samples import RUNS, Sampler, points_of
from hz_engine.systems.forever.traps import Trap, middle, traps
from hz_engine.systems.problem import Problem
from hz_engine.systems.question import Question, check_complete
from hz_engine.systems.results import Counterexample
from hz_engine.systems.variants import until, varied

logger = logging.getLogger(__name__)

#: Of the simulated states, at most this many numbers are kept.
MAX_NUMBERS = 8_000_000
#: A round proves the first steps, up to this share of those that it simulates.
PROVED_SHARE, MAX_PROVED = 1 / 16, 1024
#: States that get this many times further in the second half of a simulation still spread.
GROWTH = 1.1
#: Simulation stops after this many runs that seem to fail and do not replay.
MAX_REPLAYS = 8


class ViolationError(Exception):
    def __init__(self, counterexample: Counterexample) -> None:
        self.counterexample = counterexample


class Prover:
    """The attempts on one initial set. A counterexample is raised as a `ViolationError`."""

    def __init__(
        self,
        problem: Problem,
        backend: BackendLike,
        deadline: Deadline,
        workers: Workers,
        listener: Listener | None,
    ) -> None:
        self._problem, self._initial = problem, check_complete(problem)
        self._backend, self._deadline = backend, deadline
        self._workers, self._listener = workers, listener
        self._first = problem.steps[0]
        #: The same loop and hazards, which count at every step.
        self._always = varied(problem, steps=(0, problem.horizon))
        (self._query,) = self._question(self._always, 1).queries
        self._step, self._hazards = self._query.steps[1], self._query.targets[1]
        noises = problem.system.process_noise, problem.system.sensor_noise
        each = [np.roll(points_of(Z), k, axis=0) for k, Z in enumerate(noises) if Z is not None]
        rows = np.hstack([np.empty((RUNS, 0)), *each])
        self._sampler = Sampler(self._step, rows, self._hazards, deadline)
        self._starts = points_of(self._initial)
        self._history = np.empty((0, 0, 0))
        self._simulated = 0
        #: The attempts that ended by themselves, and would end so again.
        self._spent: set[object] = set()
        self._traps: list[Trap] = []
        self.chain: Chain | None = None
        self.proved, self.unbounded = 0, False

    def simulate(self, steps: int) -> None:
        """Simulate at least so many steps, and more for as long as the states spread."""
        steps = min(steps + 2 * self._first, HORIZON)
        while steps > self._simulated:
            sizes, self._simulated = self._run(steps), steps
            self.unbounded = not sizes[steps // 2 :].max() <= GROWTH * sizes[: steps // 2].max()
            if self.unbounded and np.isfinite(sizes).all():
                steps = min(4 * steps, HORIZON)

    def _run(self, steps: int) -> Floats:
        """Keep the history, and return how far the states are from the start at each step."""
        starts, sampler = self._starts, self._sampler
        kept, replays, sizes = [], 0, np.full(steps + 1, np.inf)
        for t, states in enumerate(chain([starts], islice(sampler.onward(starts), steps))):
            if t * states.size <= MAX_NUMBERS:
                kept.append(states)
            sizes[t] = np.abs(states - starts[0]).max()
            due = t >= self._first and replays < MAX_REPLAYS
            if due and (run := sampler.failing(states)) is not None:
                self._replay(self._question(self._problem, t), sampler.witness(starts, run, t))
                replays += 1
        self._history = np.array(kept)
        return sizes

    def attempt(self, number: int, steps: int, seconds: float) -> None:
        for key, attempt in self._attempts(number, steps):
            if key in self._spent:
                continue
            try:
                self.chain = attempt(self._deadline.within(seconds))
            except TimeLimitError:
                self._deadline.check()
                continue
            if self.chain is not None:
                logger.info("proved for all time by %s", key)
                return
            self._spent.add(key)

    def _attempts(
        self, number: int, steps: int
    ) -> Iterator[tuple[object, Callable[[Deadline], Chain | None]]]:
        history = self._history
        if len(history) > self._first + 4 and np.isfinite(history).all() and not self.unbounded:
            yield ("a tube", len(history)), partial(self._by_tube, self._query, self._first)
            if ("traps", len(history)) not in self._spent:
                self._spent.add(("traps", len(history)))
                self._traps = traps(self._sampler, history, self._first)
            untried = [trap for trap in self._traps if trap not in self._spent]
            # Neighbours in the list are alike, and are apt to fail alike.
            for trap in untried[:1] + untried[1 + number % 2 :: 2][: 1 + number]:
                yield trap, partial(self._by_search, trap)
            if history.shape[2] <= lattice.MAX_DIMENSION:
                extent = np.ptp(history, axis=(0, 1))
                extent = np.maximum(extent, 1e-3 * extent.max() or 1e-3)
                for boxes in (32 << 2 * number, 64 << 2 * number, 128 << 2 * number):
                    yield ("a grid", boxes), partial(self._by_lattice, extent / boxes)
        horizon = min(self._first + min(int(PROVED_SHARE * steps), MAX_PROVED), HORIZON)
        yield ("the first steps", horizon), partial(self._first_steps, horizon)

    def _by_tube(self, query: Query, first: int, deadline: Deadline) -> Chain | None:
        return closed_tube(query, self._step, self._hazards, first, middle(self._history), deadline)

    def _by_lattice(self, sides: Floats, deadline: Deadline) -> Chain | None:
        Z = lattice.reached(self._query, self._step, self._hazards, sides, deadline)
        return None if Z is None else (Listed((Z,)),)

    def _by_search(self, trap: Trap, deadline: Deadline) -> Chain | None:
        """Prove that the initial set enters the trap, and that the trap comes back to itself."""
        system = self._problem.system
        # Sampled runs miss the extremes, so each leg may take somewhat longer than they did.
        for entry in _longer(trap.entry):
            outcome = self._from_initial(entry, trap.core, deadline)
            if outcome.witness is None:
                break
        if outcome.witness is not None or outcome.doubt is not None:
            return None
        way_in = Forward(system, self._initial, entry)
        for period in _longer(trap.period):
            query = self._question(self._always, period, trap.core).queries[0]
            query = replace(
                query,
                source=trap.factors,
                steps=(trap.placing, *query.steps[1:]),
                targets=(self._hazards, *query.targets[1:]),
            )
            outcome = self._searched([query], deadline.within((deadline.remaining or 0) / 2))
            if outcome.timed_out:
                if (rest := self._by_tube(query, 0, deadline)) is None:
                    raise TimeLimitError
                return way_in, *rest
            if outcome.witness is None and outcome.doubt is None:
                start = HybridZonotope.from_zonotope(trap.axes * trap.radii, trap.centre)
                return way_in, Forward(system, start, period)
        return None

    def _first_steps(self, horizon: int, deadline: Deadline) -> None:
        """Look for what simulation misses, and prove what can be proved meanwhile."""
        self._from_initial(horizon, None, deadline)

    def _from_initial(self, horizon: int, goal: Polyhedron | None, deadline: Deadline) -> Outcome:
        question = self._question(self._problem, horizon, goal)
        outcome = self._searched(question.queries, deadline)
        self.proved = max(self.proved, min(outcome.proved, horizon + 1))
        if outcome.witness is not None:
            self._replay(question, outcome.witness)
        if outcome.timed_out:
            raise TimeLimitError
        return outcome

    def _searched(self, queries: Sequence[Query], deadline: Deadline) -> Outcome:
        return branch_and_bound.decide_all(
            queries, len(queries[0].steps), self._backend, deadline, self._workers, self._listener
        )

    def _replay(self, question: Question, witness: Witness) -> None:
        found = question.replay(witness, self._backend)
        if found is not None and found.violates != "goal":
            raise ViolationError(found)

    def _question(self, problem: Problem, horizon: int, goal: Polyhedron | None = None) -> Question:
        finite = varied(until(problem, horizon), goal=goal)
        return Question.of(finite, self._backend, self._deadline)


def _longer(steps: int) -> list[int]:
    return sorted({min(each, HORIZON) for each in (steps, steps + 1 + steps // 3, 2 * steps + 2)})
