"""By how much a loop has its property, or misses it: the least slack of any trajectory."""

import math
import time
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hz_engine import arrays, polyhedron
from hz_engine.deadline import Deadline
from hz_engine.errors import OUT_OF_MEMORY, BackendError, UndecidedError
from hz_engine.milp import BackendLike, find_backend
from hz_engine.program.steps import hull
from hz_engine.search import branch_and_bound
from hz_engine.search.points.falsification import glance
from hz_engine.search.progress import Listener
from hz_engine.search.query import Query, Target, Targets, Witness
from hz_engine.search.workers.pool import Workers
from hz_engine.sets import arguments
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.systems.problem import PROPERTIES, Problem
from hz_engine.systems.question import Hazard, Question, check_complete
from hz_engine.systems.results import Counterexample
from hz_engine.systems.variants import as_polyhedra, check_finite, check_served, faced_noise, varied

#: The default gap is this share of the margin, and no less than the second share of the states.
RELATIVE_GAP, LEAST_GAP = 1e-3, 1e-6
#: Under a time limit the gap is closed in stages, each this many times narrower than the last.
NARROWING = 30


@dataclass(frozen=True, eq=False)
class Margin:
    """The least slack of any trajectory lies in [`lower`, `upper`]. Below 0 it is a violation."""

    lower: float
    upper: float
    #: A trajectory whose slack is `upper`, up to the step that decides. Its `violates` names the
    #: deciding set, whatever the sign.
    trajectory: Counterexample | None
    seconds: float
    #: Why the bounds did not close to the gap.
    reason: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return what `hz margin --json` prints."""
        return {**vars(self), "trajectory": self.trajectory and self.trajectory.to_dict()}


def margin(
    problem: Problem,
    gap: float | None = None,
    *,
    backend: BackendLike = None,
    time_limit: float | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: Listener | None = None,
) -> Margin:
    """Enclose the least slack of any trajectory from the initial set, under any noise.

    Slack is that of the deciding inequality, in its own units. The bounds close to `gap`, by
    default a thousandth of the margin. At the time limit or in doubt they are wider, and `reason`
    says why. Workers and `progress` are as in `verify`.

    Raises `InputError` if a set is missing, or the horizon is not finite.
    """
    arrays.check_type(problem, Problem, "problem")
    check_complete(problem)
    check_finite(problem, "a margin")
    check_served(problem, "a margin")
    gap = None if gap is None else arguments.tolerance(gap, "gap")
    backend = None if backend is None else find_backend(backend)
    started, deadline = time.perf_counter(), Deadline.after(time_limit)
    bounds = _Bounds(problem)
    with Workers(workers, executor) as pool:
        try:
            bounds.close(gap, Budget(backend, deadline), pool, progress)
        except (UndecidedError, BackendError) as error:
            bounds.doubt = str(error)
        except MemoryError:
            bounds.doubt = OUT_OF_MEMORY
    lower, seconds = min(bounds.lower, bounds.upper), time.perf_counter() - started
    return Margin(lower + 0.0, bounds.upper + 0.0, bounds.worst, seconds, bounds.doubt)


class _Bounds:
    """What is known so far. The search's score is minus the slack."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.lower, self.upper = -math.inf, math.inf
        self.worst: Counterexample | None = None
        self.doubt: str | None = None

    def close(
        self, gap: float | None, budget: Budget, workers: Workers, listener: Listener | None
    ) -> None:
        question, backend, deadline = (
            _question(self._problem, budget),
            budget.backend,
            budget.deadline,
        )
        queries = question.queries
        for query in queries:
            self._offer(question, glance(query, deadline))
        least = LEAST_GAP * min([1.0, *(query.scale for query in queries)])
        lowers = np.full(len(queries), -math.inf)

        def wanted() -> float:
            size = abs(self.upper) if self.worst is not None else 0.0
            return max(RELATIVE_GAP * size, least) if gap is None else gap

        # One search bounds its targets in turn, and if stopped knows little of the later ones.
        staged = deadline.remaining is not None and self.worst is not None
        stage = abs(self.upper) / 2 if staged else 0.0
        while True:
            stage, self.doubt = stage if stage > max(2 * wanted(), least) else wanted(), None
            for k, query in enumerate(queries):
                if lowers[k] >= self.upper - stage:
                    continue
                outcome = branch_and_bound.search(
                    replace(query, gap=stage), backend, deadline, workers, listener, -self.upper
                )
                self._offer(question, outcome.witness)
                lowers[k], self.doubt = max(lowers[k], -outcome.bound), outcome.doubt or self.doubt
            self.lower = float(lowers.min(initial=math.inf))
            if self.lower >= self.upper - wanted():
                self.doubt = None
                return
            if stage <= wanted() or deadline.passed:
                break
            stage = min(stage / NARROWING, abs(self.upper) / 2)
        if self.doubt is None and self.lower < self.upper - least:
            deadline.check()
            self.doubt = "rounding errors keep the bounds from closing to the gap"

    def _offer(self, question: Question, witness: Witness | None) -> None:
        """Keep a run if it is the worst so far, as simulated on the system that the user gave."""
        if witness is None:
            return
        anywhere = Target.anywhere(self._problem.system.dim)
        end = Hazard("end", range(witness.step, witness.step + 1), (), (anywhere,))
        if (run := replace(question, hazards=(end,)).replay(witness, None)) is None:
            return
        for hazard in question.hazards:
            for target in hazard.targets if run.step in hazard.steps else ():
                normals, offsets = target.faces
                if (slack := float((normals @ run.states[-1] - offsets).max())) < self.upper:
                    self.upper, self.worst = slack, replace(run, violates=hazard.name)


def _question(problem: Problem, budget: Budget) -> Question:
    """Return the question whose scores are in the units of the user's inequalities."""
    dim = problem.system.dim
    sets = {
        name: [polyhedron.verbatim(P) for P in as_polyhedra(given, name, dim, budget)]
        for name in PROPERTIES
        if (given := problem._members(name))
    }
    question = Question.of(varied(problem, **sets), budget.backend, budget.deadline)
    own = {
        target: Target(polyhedron.verbatim(hull(target.region)))
        for hazard in question.hazards
        for target in hazard.targets
    }
    hazards = tuple(
        replace(each, targets=tuple(own[target] for target in each.targets))
        for each in question.hazards
    )
    queries: list[Query] = []
    if question.queries:
        query = faced_noise(question.queries[0], problem, budget)
        # A verdict skips at step 0 what the initial set plainly misses, but that has a slack too.
        first = Targets(one for each in hazards if 0 in each.steps for one in each.targets)
        shared = {id(each): Targets(own[one] for one in each) for each in query.distinct_targets}
        query = replace(query, targets=(first, *(shared[id(each)] for each in query.targets[1:])))
        sources = as_polyhedra(question.initial, "initial", dim, budget)
        queries = [replace(query, source=source, gap=0.0) for source in sources]
    return replace(question, hazards=hazards, queries=tuple(queries))
