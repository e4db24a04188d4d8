"""Whether every run gets to the `reach` set at some time: it does if it does by some step."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from hz_engine.analyses.invariants.samples import AT_REST, Sampler, points_of
from hz_engine.analyses.invariants.stepping import Stepping
from hz_engine.analyses.question import Question, check_complete
from hz_engine.analyses.results import Verdict, Verification
from hz_engine.limits import HORIZON
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.problem import Problem
from hz_engine.model.variants import until, varied
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import SearchOutcome

#: Runs are simulated for at most this much counted work.
SIMULATION = 2.0
#: Once some have arrived, the others get so many times the steps of the latest, and so many more.
WAIT = 8, 1000
#: So many horizons are tried, each at least twice the one before: where the last left doubt, and
#: where it had a run that was late.
HORIZONS = 2, 6


def only_reach(problem: Problem) -> Problem:
    return varied(problem, unsafe=None, safe=None, steps=(0, problem.horizon))


class Arrivals:
    """Simulated runs toward the `reach` set, which are looked at only at the samples."""

    def __init__(self, sets: Approximation) -> None:
        problem, self._deadline = until(only_reach(sets.problem), 1), sets.budget.deadline
        self._system, self._queries = (
            problem.system,
            Question.of(replace(sets, problem=problem)).queries,
        )
        #: The most steps that any run was simulated for.
        self.simulated = 0

    @np.errstate(all="ignore")
    def __call__(self, starts: Floats) -> Floats:
        """Return the step at which each run arrives, or ∞."""
        if not (self._queries and (query := self._queries[0]).unreached):
            return np.zeros(len(starts))
        sampler, before = Sampler.of(self._system, Stepping(query), self._deadline), starts
        arrivals, spent = np.full(len(starts), np.inf), sampler.allowance(SIMULATION)
        for t, states in enumerate(chain([starts], islice(sampler.onward(starts), HORIZON))):
            inside = query.scores(query.unreached, states).max(axis=0) < 0
            arrivals[inside], self.simulated = (
                np.minimum(arrivals[inside], t),
                max(self.simulated, t),
            )
            moves, ways = (np.abs(states - each).max(axis=1) for each in (before, starts))
            moving = moves > AT_REST * ways if not query.noisy else np.isfinite(moves)
            latest = arrivals[arrivals <= t].max(initial=-1)
            waited = latest > 0 and t > WAIT[0] * latest + WAIT[1]
            if t and (spent() or waited or not moving[arrivals > t].any()):
                break
            before = states
        return arrivals


def horizon_for(arrivals: Floats) -> int:
    """Return a horizon that leaves room for runs that were not sampled, and for bounds."""
    latest = int(arrivals[arrivals < np.inf].max(initial=0))
    return min(latest + latest // 4 + 4, HORIZON)


def arrival(sets: Approximation, decide: Callable[[Problem], Verification]) -> int | SearchOutcome:
    """Return a step by which every run has arrived, or why none is known."""
    problem, simulate, deadline = only_reach(sets.problem), Arrivals(sets), sets.budget.deadline
    starts = points_of(problem._curved or check_complete(problem), deadline)
    horizon = setbacks = 0
    while True:
        never = (arrivals := simulate(starts)) == np.inf
        # A run may pass through the set between two samples.
        if never.any() and not (problem.between_samples and horizon < simulate.simulated):
            return _late(starts[never.argmax()], max(simulate.simulated, horizon))
        horizon = min(max(horizon_for(arrivals), 2 * horizon), HORIZON)
        if (result := decide(until(problem, horizon))).verdict is Verdict.SAFE:
            return horizon if result.arrived_by is None else result.arrived_by
        if deadline.passed and result.counterexample is None:
            stopped = SearchOutcome(0, doubt=result.reason, share=result.proved_share)
            return replace(stopped, unproved=result._unproved)
        run, setbacks = result.counterexample, setbacks + (not never.any())
        if horizon == HORIZON or setbacks >= HORIZONS[run is not None]:
            return (
                SearchOutcome(0, doubt=result.reason)
                if run is None
                else _late(run.states[0], run.step)
            )
        starts = starts[:1] if run is None else run.states[:1]


def _late(start: Floats, steps: int) -> SearchOutcome:
    reason = (
        f"a trajectory from [{', '.join(f'{each:.9g}' for each in start)}] has not been in the"
        f" reach set by step {steps}, and no number of steps shows that it never will be"
    )
    return SearchOutcome(0, doubt=reason)
