"""Proposition 1 and Remark 3: safety from the backward sets in the paper's encoding.

As printed, the proposition skips step 0 and sees only trajectories that stay in the state set.
Here step 0 is checked too, and the state set is widened until it holds every trajectory.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hz_engine.analyses.networks.encodings import Encoding
from hz_engine.analyses.networks.graph import PRECISE_BOUND, EncodingOptions
from hz_engine.analyses.question import Hazard, Question, check_complete
from hz_engine.analyses.reachable.transitions import Transition
from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError, UndecidedError
from hz_engine.milp import BackendLike, MILPProblem
from hz_engine.model.regions import within
from hz_engine.model.wiring import Wiring
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import Query, SearchOutcome, Witness
from hz_engine.programs.steps import Lifted, hull
from hz_engine.search.backend_alone import solve
from hz_engine.search.envelopes import envelopes
from hz_engine.search.points.runs import Runs
from hz_engine.search.points.solver import feasible
from hz_engine.search.progress import Listener, Progress
from hz_engine.sets.form import Form
from hz_engine.sets.hybrid_zonotope import unwrap
from hz_engine.sets.operations import identities
from hz_engine.sets.queries import problems, programs

#: A counterexample is first looked for this near the solver's point, relative to the initial set.
NEIGHBOURHOOD = 1e-3
#: Any state set that holds every trajectory gives the same verdict, and a vast one costs the solver
#: its precision. So it starts at most this many times as large as the initial set's coordinates.
WIDEST = 1e3


@dataclass(frozen=True, eq=False)
class Condition:
    """Pₜ ∩ X₀ for one step and hazard. The loop is safe exactly when all of these are empty."""

    step: int
    hazard: Hazard
    meeting: Lifted

    def problem(self, *, relaxed: bool) -> MILPProblem:
        """By Lemma 1, the least norm exceeds 1 exactly when this problem is infeasible."""
        problem = problems.emptiness_problem(self.meeting)
        return problem.relaxed() if relaxed else problem


def conditions(question: Question, deadline: Deadline) -> Iterator[Condition]:
    problem, initial = question.problem, unwrap(check_complete(question.problem))
    wiring, options = Wiring.of(problem.system), EncodingOptions(Encoding.PAPER)
    runs = replace(question.queries[0], source=_box(initial))
    states = _box(initial if problem.domain is None else unwrap(problem.domain))
    limit = WIDEST * runs.scale
    states = polyhedron.box(states.lower.clip(-limit, limit), states.upper.clip(-limit, limit))
    transition: Transition | None = None
    for t, enclosure in enumerate(envelopes(runs, deadline)):
        (lower,), (upper,) = enclosure.box()
        if not np.abs([lower, upper]).max() < PRECISE_BOUND**0.5:
            raise UndecidedError(f"the bounds on step {t} are too wide for a MILP to be trusted")
        reach = np.full(lower.size, max(limit, np.abs([lower, upper]).max()))
        for hazard in question.hazards:
            if t in hazard.steps:
                P = _target(hazard, t, question, polyhedron.box(-reach, reach))
                if transition is None and t:
                    X = identities.box(states.lower, states.upper)
                    transition = Transition.over(wiring, X, programs.enclosure(X), options)
                for _ in range(t):
                    assert transition is not None
                    P = transition.theorem_2(P, None)
                meeting = identities.intersection(P, Form.bare(initial.image, initial.factors))
                yield Condition(t, hazard, problems.lifted(meeting.assembled(deadline)))
        if (lower < states.lower).any() or (upper > states.upper).any():
            states = polyhedron.box(
                np.minimum(lower, states.lower), np.maximum(upper, states.upper)
            )
            transition = None


def proposition_1(
    question: Question,
    backend: BackendLike,
    deadline: Deadline,
    listener: Listener | None,
    *,
    relaxed: bool,
) -> SearchOutcome:
    """Solve each step's MILP, or with `relaxed` its linear relaxation."""
    horizon, proved = question.problem.horizon, 0
    doubt: SearchOutcome | None = None
    try:
        for condition in conditions(question, deadline) if question.queries else ():
            t = proved = condition.step
            if listener is not None:
                listener(Progress(t, horizon, t))
            result = condition.problem(relaxed=relaxed).solve(
                backend, time_limit=deadline.remaining
            )
            if (factors := feasible(result)) is None:
                continue
            start = condition.meeting.G @ factors + condition.meeting.c
            for query in question.queries:
                if witness := _witness(query, t, start, None if relaxed else deadline, backend):
                    return SearchOutcome(doubt.proved if doubt else t, witness)
            if relaxed:
                return SearchOutcome(t, doubt=f"the relaxation is too loose to rule out step {t}")
            doubt = doubt or SearchOutcome(
                t, doubt=f"the solver's point for step {t} does not replay"
            )
    except UndecidedError as error:
        timed_out = isinstance(error, TimeLimitError)
        return SearchOutcome(
            doubt.proved if doubt else proved, doubt=str(error), timed_out=timed_out
        )
    return doubt or SearchOutcome(horizon + 1)


def _witness(
    query: Query, t: int, start: Floats, deadline: Deadline | None, backend: BackendLike
) -> Witness | None:
    """Simulate the solver's start. If that fails and there is a deadline, solve for another."""
    query = query.until(t, *query.targets[t])
    if query.last < 0:
        return None
    runs = Runs(query)
    if query.polyhedral and (witness := runs.best(runs.from_starts(start[None]))):
        return witness
    if deadline is None:
        return None
    for radius in (NEIGHBOURHOOD * query.scale, np.inf):
        near = polyhedron.meet(hull(query.source), polyhedron.box(start - radius, start + radius))
        if (near.lower <= near.upper).all():
            source = replace(query.source, hull=near) if isinstance(query.source, Lifted) else near
            if witness := solve(replace(query, source=source), backend, deadline).witness:
                return witness
        deadline.check()
    return None


def _target(hazard: Hazard, t: int, question: Question, reached: Polyhedron) -> Form:
    """Return the hazard as a set. Of a vast or unbounded one, only what is near is needed."""
    if any(isinstance(target.region, Lifted) for target in hazard.targets):
        return unwrap(within(question.sets.plain(hazard.name), reached))
    asked = {target for query in question.queries for target in query.targets[t]}
    return unwrap(within([hull(each.region) for each in hazard.targets if each in asked], reached))


def _box(Z: Form) -> Polyhedron:
    (lower,), (upper,) = programs.enclosure(Z).box()
    return polyhedron.box(lower, upper)
