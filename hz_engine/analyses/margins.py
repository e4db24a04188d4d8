"""By how much a loop has its property, or misses it: the least slack of any trajectory."""

import math
import time
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from hz_engine.analyses.projection import own_run
from hz_engine.analyses.question import Hazard, Question, check_complete
from hz_engine.analyses.replay import at_points, closest
from hz_engine.analyses.requirements import margins
from hz_engine.analyses.results import Counterexample, parts_dict, parts_table
from hz_engine.deadline import Deadline
from hz_engine.display import Displayed
from hz_engine.errors import OUT_OF_MEMORY, BackendError, UndecidedError, contradiction
from hz_engine.milp import BackendLike, find_backend
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.lifting import augmented
from hz_engine.model.problem import Problem
from hz_engine.model.variants import check_finite
from hz_engine.numerics import arrays, polyhedron
from hz_engine.numerics.tolerances import SEPARATION
from hz_engine.programs.query import Query, Target, Targets, Witness
from hz_engine.programs.steps import hull
from hz_engine.reach.readings import Readings
from hz_engine.reach.single_run import Scores
from hz_engine.search import branch_and_bound
from hz_engine.search.points.falsification import random_simulation
from hz_engine.search.progress import Listener
from hz_engine.search.workers.pool import Workers
from hz_engine.sets import arguments
from hz_engine.sets.pieces.leaves import Budget

#: The default gap is this share of the margin, and no less than the second share of the states.
RELATIVE_GAP, LEAST_GAP = 1e-3, 1e-6
#: Under a time limit the gap is closed in stages, each this many times narrower than the last.
NARROWING = 30


@dataclass(frozen=True, eq=False)
class Margin(Displayed):
    """The least slack of any trajectory lies in [`lower`, `upper`]. Below 0 it is a violation."""

    lower: float
    upper: float
    #: A trajectory whose slack is `upper`, or in continuous time proved to be no more, up to the
    #: step that decides. Its `violates` names the deciding set, whatever the sign.
    trajectory: Counterexample | None
    seconds: float
    #: Why the bounds did not close to the gap.
    reason: str | None = None
    #: If the problem has requirements: each one's own margin by its name, and that of the problem's
    #: own sets, if it has any. The bounds above are on the least of them.
    requirements: "Mapping[str, Margin] | None" = None
    sets: "Margin | None" = None

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | parts_table(self, "lower", "upper")

    def to_dict(self) -> dict[str, Any]:
        """Return what `hz margin --json` prints."""
        result = {**vars(self), "trajectory": self.trajectory and self.trajectory.to_dict()}
        del result["requirements"], result["sets"]
        return result | parts_dict(self)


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
    if problem.requirements:
        ask = partial(
            margin, backend=backend, workers=workers, executor=executor, progress=progress
        )
        return margins(problem, lambda it, seconds: ask(it, gap, time_limit=seconds), time_limit)
    check_complete(problem)
    check_finite(problem, "a margin")
    gap = None if gap is None else arguments.tolerance(gap, "gap")
    backend = None if backend is None else find_backend(backend)
    started, deadline = time.perf_counter(), Deadline.after(time_limit)
    bounds = _Bounds(augmented(problem))
    with Workers(workers, executor) as pool:
        try:
            bounds.close(gap, Budget(backend, deadline), pool, progress)
        except (UndecidedError, BackendError) as error:
            bounds.doubt = str(error)
        except MemoryError:
            bounds.doubt = OUT_OF_MEMORY
    result = bounds.result(time.perf_counter() - started)
    return replace(result, trajectory=own_run(result.trajectory, problem.system))


class _Bounds:
    """What is known so far. The search's score is minus the slack."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.lower, self.upper = -math.inf, math.inf
        self.worst: Counterexample | None = None
        self.doubt: str | None = None
        self._scale = self._precision = 0.0
        #: With outer sets, and with inner ones if those differ. A run has the greater slack.
        self._hazards: list[tuple[Hazard, ...]] = []

    def result(self, seconds: float) -> Margin:
        lower, upper = self.lower + 0.0, self.upper + 0.0
        # The two are summed in different orders, so they may cross by rounding.
        if lower > upper + SEPARATION * (abs(upper) + self._scale):
            reason = contradiction(
                f"no slack is below {lower:.12g}", f"a trajectory has {upper:.12g}"
            )
            return Margin(-math.inf, math.inf, None, seconds, reason)
        return Margin(min(lower, upper), upper, self.worst, seconds, self.doubt)

    def close(
        self, gap: float | None, budget: Budget, workers: Workers, listener: Listener | None
    ) -> None:
        question = _question(sets := Approximation(self._problem, Side.OUTER, budget, slacks=True))
        self._hazards = [question.hazards]
        if not sets.is_exact:
            self._hazards.append(_question(replace(sets, side=Side.INNER)).hazards)
        queries, backend, deadline = question.queries, budget.backend, budget.deadline
        self._scale = max((query.scale for query in queries), default=0.0)
        least = LEAST_GAP * min([1.0, *(query.scale for query in queries)])
        self._precision = least if gap is None else min(least, gap / 10)
        for query in deadline.watched(queries):
            self._offer(question, random_simulation(query, deadline), deadline)
        lowers = np.full(len(queries), -math.inf)

        def wanted() -> float:
            size = abs(self.upper) if self.worst is not None else 0.0
            return max(RELATIVE_GAP * size, least) if gap is None else gap

        # One search bounds its targets in turn, and if stopped knows little of the later ones.
        staged = deadline.remaining is not None and self.worst is not None
        stage = abs(self.upper) / 2 if staged else 0.0
        while True:
            stage, self.doubt = stage if stage > max(2 * wanted(), least) else wanted(), None
            for k, query in deadline.watched(enumerate(queries)):
                if lowers[k] >= self.upper - stage:
                    continue
                outcome = branch_and_bound.search(
                    replace(query, gap=stage), backend, deadline, workers, listener, -self.upper
                )
                self._offer(question, outcome.witness, deadline)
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
            self.doubt = sets.doubt() or "rounding errors keep the bounds from closing to the gap"

    def _offer(self, question: Question, found: Witness | None, deadline: Deadline) -> None:
        """Keep a run if it is the worst so far, as followed on the problem that the user gave."""
        if found is None or -found.score >= self.upper:
            return
        if (witness := question.sets.admitted(found)) is None:
            return
        noises, query = [it for it in witness.noises if it is not None], question.queries[0]
        results = []
        for hazards in self._hazards:
            depths = {
                each.name: self._depths(query, each.unreached or Targets(each.targets))
                for each in hazards
                if witness.step in each.steps and each.targets
            }
            results.append(
                closest(
                    self._problem,
                    witness.start,
                    noises,
                    witness.step,
                    depths,
                    self._precision,
                    deadline,
                )
            )
        slack, run = max(results, key=lambda each: each[0])
        if slack < self.upper:
            self.upper, self.worst = slack, run

    def _depths(self, query: Query, targets: Targets) -> Scores:
        if self._problem.between_samples:
            return Readings(query).scores(targets)
        return at_points(lambda states: query.scores(targets, states).max(axis=0))


def _question(sets: Approximation) -> Question:
    """Return the question whose scores are in the units of the user's inequalities."""
    question = Question.of(sets)

    @cache
    def unscaled(targets: Targets) -> Targets:
        return Targets(Target(polyhedron.verbatim(hull(each.region))) for each in targets)

    queries = (
        replace(
            query,
            targets=tuple(map(unscaled, query.targets)),
            between=tuple(map(unscaled, query.between)),
            unreached=unscaled(query.unreached),
            gap=0.0,
        )
        for query in question.queries
    )
    hazards = (
        replace(each, targets=unscaled(Targets(each.targets)), unreached=unscaled(each.unreached))
        for each in question.hazards
    )
    return replace(question, hazards=tuple(hazards), queries=tuple(queries))
