"""The attempts to decide one initial set for all time: simulation, and several kinds of proof."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import chain, islice
from operator import or_
from typing import TYPE_CHECKING

import numpy as np

from hz_engine.analyses.invariants.candidates import Candidate, candidates, middle
from hz_engine.analyses.invariants.closing import closed_tube, shrunk_tube
from hz_engine.analyses.invariants.funnel import BasinChain, Funnel
from hz_engine.analyses.invariants.invariant import Chain, Forward
from hz_engine.analyses.invariants.samples import AT_REST, Sampler, points_of
from hz_engine.analyses.invariants.settling import Settler, Settling
from hz_engine.analyses.invariants.stepping import Stepping
from hz_engine.analyses.question import Question, check_complete
from hz_engine.analyses.results import Counterexample
from hz_engine.deadline import Deadline
from hz_engine.errors import LimitError, TimeLimitError
from hz_engine.limits import HORIZON
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.problem import Problem
from hz_engine.model.regions import Shapes
from hz_engine.model.sublevel_set import sublevel_set
from hz_engine.model.variants import until, varied
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Query, SearchOutcome, Witness
from hz_engine.reach.curved_source import curves_of
from hz_engine.reach.relaxation import with_stages
from hz_engine.search import branch_and_bound
from hz_engine.search.basins.given import inductions
from hz_engine.search.points.falsification import random_simulation
from hz_engine.search.progress import Listener
from hz_engine.search.strategies.relay_tree import chatters
from hz_engine.search.workers.pool import Workers
from hz_engine.sets.hybrid_zonotope import HybridZonotope

if TYPE_CHECKING:
    from hz_engine.analyses.invariants.cells import CellProof

logger = logging.getLogger(__name__)

#: Of the simulated states, at most this many numbers are kept.
MAX_NUMBERS = 8_000_000
#: The search decides so many of the first steps, each once the one before has ended.
PROVED_STEPS = 64, 256, 1024
#: States that get this many times further in the second half of a simulation still spread.
GROWTH = 1.1
#: So many steps are always simulated.
FIRST_STEPS = 32
#: Simulation stops after this many runs that seem to fail and do not replay.
MAX_REPLAYS = 8
#: A centre has moved if it is off by this share of the range of the late states.
MOVED = 0.05
#: So many of the candidates that one simulation suggests are tried.
MAX_CANDIDATES = 12
#: The way into a proved basin may take so many turns at once.
LONG_TURN = 30
#: A graph of cells is tried in up to so many states. Its share of a turn grows, and is all of it
#: once turns are so long.
MAX_CELL_STATES, CELL_EFFORT = 3, 50.0

Proof = Callable[[Deadline], Chain | None]
#: What names an attempt, and the attempt.
Attempt = tuple[object, Proof]


class ViolationError(Exception):
    def __init__(self, counterexample: Counterexample) -> None:
        self.counterexample = counterexample


class Prover:
    """The attempts on one initial set. A counterexample is raised as a `ViolationError`.

    Which attempts there are follows from counted work. The clock only sets their order.
    """

    def __init__(self, sets: Approximation, workers: Workers, listener: Listener | None) -> None:
        problem, deadline = sets.problem, sets.budget.deadline
        self._sets, self._problem = sets, problem
        self._initial = problem._curved or check_complete(problem)
        self._backend, self._deadline = sets.budget.backend, deadline
        self._workers, self._listener = workers, listener
        self._first = problem.steps[0]
        #: The same loop and hazards, which count at every step.
        self._always = varied(problem, steps=(0, problem.horizon))
        (query,) = self._question(self._always, 1).queries
        #: The second is the first as stages, once the curved sets are seen to be far away.
        self._given = self._stepping = Stepping(query)
        self._sampler = Sampler.of(problem.system, self._stepping, deadline)
        self._starts = points_of(self._initial, deadline)
        self._history = np.empty((0, 0, 0))
        self._simulated, self._centre = 0, np.full(problem.system.dim, np.inf)
        #: The attempts that ended by themselves, and would end so again.
        self._spent: set[object] = set()
        #: The attempts that ran out of time, or have not had a turn.
        self.waiting: dict[object, Proof] = {}
        self._candidates: list[Candidate] = []
        self._cells: dict[bool, CellProof] = {}
        self.chain: Chain | None = None
        self.proved, self.unbounded = 0, False
        #: Of the searches that were stopped on the way into a basin, the one that proved the most.
        self.stopped = SearchOutcome(0)

    def simulate(self, steps: int, effort: float) -> None:
        """Simulate so many steps, and more while the states spread, within this counted work."""
        if not self._simulated:
            # This sees the time between the samples too.
            question = self._question(self._problem, min(self._first + FIRST_STEPS, HORIZON))
            if (witness := random_simulation(question.queries[0], self._deadline)) is not None:
                self._replay(question, witness)
        steps, spent = min(steps + 2 * self._first, HORIZON), self._sampler.allowance(effort)
        while steps > self._simulated and not spent():
            sizes = self._run(steps, spent)
            self._simulated, half = len(sizes) - 1, len(sizes) // 2
            self.unbounded = not sizes[half:].max() <= GROWTH * sizes[:half].max()
            if self.unbounded and np.isfinite(sizes).all():
                steps = min(4 * steps, HORIZON)

    def _run(self, steps: int, spent: Callable[[], bool]) -> Floats:
        """Keep the history, and return how far the states are from the start at each step."""
        starts, sampler = self._starts, self._sampler
        kept, replays, sizes = [], 0, np.full(steps + 1, np.inf)
        before = starts
        for t, states in enumerate(chain([starts], islice(sampler.onward(starts), steps))):
            if t * states.size <= MAX_NUMBERS:
                kept.append(states)
            sizes[t] = np.abs(states - starts[0]).max()
            due = t >= self._first and replays < MAX_REPLAYS
            if due and (run := sampler.failing(states)) is not None:
                self._replay(self._question(self._problem, t), sampler.witness(starts, run, t))
                replays += 1
            if t >= 2 * self._first + FIRST_STEPS:
                if np.abs(states - before).max() <= AT_REST * sizes[t]:
                    sizes[t:], kept = sizes[t], kept + kept[-1:] * len(kept)
                    break
                if spent():
                    sizes = sizes[: t + 1]
                    break
            before = states
        self._history = np.array(kept)
        if not self._given.query.staged:
            self._stepping = Stepping(self._with_stages(self._given.query))
        return sizes

    def _with_stages(self, query: Query) -> Query:
        states = self._history.reshape(-1, self._history.shape[2])
        return (with_stages(query, states) if np.isfinite(states).all() else None) or query

    def attempt(self, number: int, seconds: float) -> None:
        """Make the attempts of one round."""
        self._make(self._attempts(number, seconds), seconds)

    def repeat(self, seconds: float) -> None:
        """Give each waiting attempt another turn."""
        self._make(list(self.waiting.items()), seconds)

    def _make(self, attempts: Iterable[Attempt], seconds: float) -> None:
        for key, attempt in attempts:
            if key in self._spent:
                continue
            self.waiting[key] = attempt
            try:
                self.chain = attempt(self._deadline.within(seconds))
            except TimeLimitError:
                self._deadline.check()
                continue
            if self.chain is not None:
                logger.info("proved for all time by %s", key)
                return
            self._spent.add(key)
            del self.waiting[key]

    def _attempts(self, number: int, effort: float) -> Iterator[Attempt]:
        history = self._history
        bounded = (
            len(history) > self._first + 4 and np.isfinite(history).all() and not self.unbounded
        )
        if self._memoryless:
            yield "a given set", self._by_induction
        elif bounded:
            # The other proofs see the state alone.
            yield from self._graphs(effort)
        if bounded and self._memoryless:
            centre = self._settled()
            yield ("a tube", *centre.tolist()), partial(self._by_tube, None, centre)
            basin = ("a basin", len(history), number), partial(self._by_basin, effort)
            if self._by_boxes_alone:
                yield basin
            if chatters(self._given.query, history):
                yield "a relay", self._by_relay
            each = self._searches(number, effort), self._graphs(effort)
            # Cells are exact sets for every loop, and forward sets are only outer ones for some.
            yield from chain(*each[:: 1 if self._stepping.query.staged else -1])
            if not self._by_boxes_alone:
                yield basin
            yield ("a shrunk tube", *centre.tolist()), partial(self._by_shrinking, centre)
        horizons = (min(self._first + count, HORIZON) for count in PROVED_STEPS)
        firsts = [(("the first steps", h), partial(self._first_steps, h)) for h in horizons]
        self.waiting |= {key: attempt for key, attempt in firsts if key not in self._spent}
        for key, attempt in firsts:
            yield key, attempt
            if key not in self._spent:
                break

    def _settled(self) -> Floats:
        """Return where the states settle: as before, unless a longer simulation has moved it."""
        centre, late = middle(self._history), self._history[3 * len(self._history) // 4 :]
        if not (np.abs(centre - self._centre) <= MOVED * np.ptp(late, axis=(0, 1))).all():
            self._centre = centre
        return self._centre

    def _searches(self, number: int, effort: float) -> Iterator[Attempt]:
        if (key := ("candidates", len(self._history))) not in self._spent:
            spent = self._sampler.allowance(effort)
            self._candidates = candidates(self._sampler, self._history, self._first, spent)[
                :MAX_CANDIDATES
            ]
            self.waiting |= {
                candidate: partial(self._by_search, candidate) for candidate in self._candidates
            }
            if not spent():
                self._spent.add(key)
        untried = [candidate for candidate in self._candidates if candidate not in self._spent]
        # Neighbours in the list are alike, and are apt to fail alike.
        for candidate in untried[:1] + untried[1 + number % 2 :: 2][: 1 + number]:
            yield candidate, self.waiting[candidate]

    def _graphs(self, effort: float) -> Iterator[Attempt]:
        if self._history.shape[2] <= MAX_CELL_STATES:
            # Forward sets could not start from a last action.
            for long in (False, True)[: 1 + self._memoryless]:
                yield ("a graph of cells", long, effort), partial(self._by_cells, long, effort)

    def _by_induction(self, deadline: Deadline) -> Chain | None:
        def proves(queries: Sequence[Query]) -> bool:
            if (outcome := self._searched(queries, deadline)).timed_out:
                raise TimeLimitError
            return outcome.witness is None and outcome.doubt is None

        query, system = self._given.query, self._problem.system
        if (curves := curves_of(query)) is not None:
            itself = sublevel_set(curves.condition, curves.hull)
            if proves(self._question(self._always, 1, itself).queries):
                return (Forward(system, self._initial, 1),)
        for P, queries in inductions(query, deadline):
            if proves(queries):
                return (Forward(system, HybridZonotope.from_polyhedron(P), 1),)
        return None

    def _by_tube(
        self, source: Candidate | None, centre: Floats, deadline: Deadline
    ) -> Chain | None:
        first = self._first if source is None else 0
        return closed_tube(self._stepping, source, first, centre, deadline)

    def _by_shrinking(self, centre: Floats, deadline: Deadline) -> Chain | None:
        return shrunk_tube(self._problem.system, self._stepping, self._first, centre, deadline)

    def _by_relay(self, deadline: Deadline) -> Chain | None:
        from hz_engine.analyses.invariants.relays import settled_tube

        return settled_tube(self._given.query, self._first, deadline)

    def _by_cells(self, long: bool, effort: float, deadline: Deadline) -> Chain | None:
        from hz_engine.analyses.invariants.cells import CellProof

        proof = self._cells.setdefault(long, CellProof(self._sets, long=long))
        with suppress(LimitError):
            return proof(effort * min(effort / CELL_EFFORT, 1.0), deadline)
        return None

    @property
    def _memoryless(self) -> bool:
        return self._given.query.staged or self._given.query.dynamics.memoryless

    @property
    def _by_boxes_alone(self) -> bool:
        """Whether the loop is not piecewise linear, and each start has one run."""
        query = self._stepping.query
        return not (query.staged or query.noisy or query.dynamics.argmax)

    @cached_property
    def _settler(self) -> Settler:
        problem = replace(self._sets, problem=until(self._always, 1))
        return Settler(Question.of(problem, staged=False).queries[0], self._deadline)

    def _by_basin(self, effort: float, deadline: Deadline) -> Chain | None:
        """Prove basins where the runs settle, and that the initial set gets into them."""
        history = self._history
        settling = self._settler.settling(history[-1], effort, deadline)
        if not settling.holds(history[-1]).all():
            return None
        if self._by_boxes_alone:
            # No other proof needs less than this search, which cannot be taken up again.
            deadline = self._deadline.within(LONG_TURN * effort + (deadline.remaining or 0.0))
        for entry in _longer(settling.horizon(history, self._first)):
            if (key := ("the way in", entry, len(settling.sets))) in self._spent:
                continue
            outcome = self._from_initial(entry, settling.goal, deadline, final=True)
            if outcome.witness is None and outcome.doubt is None:
                return self._settled_sets(settling, entry)
            self._spent.add(key)
            if outcome.witness is None:
                break
        return None

    def _settled_sets(self, settling: Settling, entry: int) -> Chain:
        if self._by_boxes_alone:
            (query,) = self._question(self._problem, entry, settling.goal).queries
            return Funnel(query), BasinChain(query, tuple(each.ellipsoid for each in settling.sets))
        system, start = self._problem.system, reduce(or_, (it.as_set() for it in settling.sets))
        return Forward(system, self._initial, entry), Forward(system, start, settling.period)

    def _by_search(self, candidate: Candidate, deadline: Deadline) -> Chain | None:
        """Prove that the initial set enters the candidate, which then comes back to itself."""
        system = self._problem.system
        # Sampled runs miss the extremes, so each leg may take somewhat longer than they did.
        for entry in _longer(candidate.entry):
            outcome = self._from_initial(entry, candidate.core, deadline)
            if outcome.witness is None:
                break
        if outcome.witness is not None or outcome.doubt is not None:
            return None
        way_in = Forward(system, self._initial, entry)
        # A tube's sets are simpler than forward sets, and it fails soon if it does.
        cut = False
        try:
            if (rest := self._by_tube(candidate, candidate.centre, deadline.part(4))) is not None:
                return way_in, *rest
        except TimeLimitError:
            cut = True
        for period in _longer(candidate.period):
            start, query = self._from_candidate(candidate, period)
            outcome = self._searched([query], deadline)
            if outcome.timed_out:
                raise TimeLimitError
            if outcome.witness is None and outcome.doubt is None:
                return way_in, Forward(system, start, period)
        if cut:
            raise TimeLimitError
        return None

    def _from_candidate(self, candidate: Candidate, period: int) -> tuple[HybridZonotope, Query]:
        """Return a set that holds the candidate's core, and the query whether it returns."""
        (query,) = self._question(self._always, period, candidate.core).queries
        query = self._with_stages(replace(query, targets=(self._given.hazards, *query.targets[1:])))
        if not query.staged:
            start = HybridZonotope.from_polyhedron(candidate.bounded_core)
            return start, replace(query, source=candidate.bounded_core)
        # The search is at its best from a box.
        steps = (candidate.placing, *query.steps[1:])
        return candidate.as_set(), replace(query, source=candidate.factors, steps=steps)

    def _first_steps(self, horizon: int, deadline: Deadline) -> None:
        """Look for what simulation misses, and prove what can be proved meanwhile."""
        self._from_initial(horizon, None, deadline)

    def _from_initial(
        self, horizon: int, goal: Shapes | None, deadline: Deadline, *, final: bool = False
    ) -> SearchOutcome:
        """If the goal is `final`, a run that gets there is safe for all time."""
        question = self._question(self._problem, horizon, goal)
        outcome = self._searched(question.queries, deadline)
        self.proved = max(self.proved, min(outcome.proved, horizon + 1))
        if final and outcome.unproved and (outcome.share or 0.0) >= (self.stopped.share or 0.0):
            self.stopped = outcome
        if outcome.witness is not None:
            self._replay(question, outcome.witness)
        if outcome.timed_out:
            raise TimeLimitError
        return outcome

    def _searched(self, queries: Sequence[Query], deadline: Deadline) -> SearchOutcome:
        return branch_and_bound.decide_all(
            queries, len(queries[0].steps), self._backend, deadline, self._workers, self._listener
        )

    def _replay(self, question: Question, witness: Witness) -> None:
        found = question.replay(witness)
        if found is not None and found.violates != "goal":
            raise ViolationError(found)

    def _question(self, problem: Problem, horizon: int, goal: Shapes | None = None) -> Question:
        finite = varied(until(problem, horizon), goal=goal)
        return Question.of(replace(self._sets, problem=finite))


def _longer(steps: int) -> list[int]:
    return sorted({min(each, HORIZON) for each in (steps, steps + 1 + steps // 3, 2 * steps + 2)})
