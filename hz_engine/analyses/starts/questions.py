"""The queries by which a start is put on one side, for a horizon or for all time."""

import math
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from hz_engine.analyses.question import Question, check_complete
from hz_engine.limits import HORIZON
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.problem import PROPERTIES, Problem
from hz_engine.model.variants import nothing, until, varied
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import Query

#: Runs are simulated for so many steps past the first that counts, and basins sought with this
#: counted work.
STEPS, EFFORT = 1024, 3.0
#: Starts near the edge of a region of attraction take longer than sampled ones did, by this factor.
SLOWER = 1.5


class Sides(NamedTuple):
    """A start is safe if no run from it meets a target of `safe`.

    It is unsafe if some run meets one of `failing`, or meets none of `avoiding`: that has the
    `reach` set as its unsafe one. For all time these are not the whole story, and leave a rest.
    """

    safe: Query
    failing: Query | None
    avoiding: Query | None = None
    endless: bool = False


def for_a_horizon(sets: Approximation, query: Query) -> Sides:
    if query.staged or sets.problem.reach is None:
        return Sides(query, query)
    return Sides(query, query, _query(_avoiding(sets)))


def for_all_time(sets: Approximation) -> Sides:
    """Ask whether runs end in a basin, by a step at which the sampled ones long have."""
    from hz_engine.analyses.invariants.arrival import Arrivals, horizon_for
    from hz_engine.analyses.invariants.samples import points_of

    problem, goal, escape = sets.problem, None, list[Polyhedron]()
    horizon, watched = problem.steps[0] + 1, problem.unsafe is not None or problem.safe is not None
    if watched:
        steps, goal = _settled(replace(sets, problem=varied(problem, reach=None)))
        horizon, goal = max(horizon, steps), goal or [nothing(problem.system.dim)]
    if problem.reach is not None:
        arrivals = Arrivals(sets)(points_of(check_complete(problem), sets.budget.deadline))
        steps, escape = _settled(_avoiding(sets))
        horizon = max(horizon, steps, int(SLOWER * horizon_for(arrivals)))

    def asked(each: Approximation, **changes: object) -> Query:
        finite = until(each.problem, min(horizon, HORIZON))
        return _query(replace(each, problem=varied(finite, **changes)))

    return Sides(
        asked(sets, goal=goal),
        asked(sets, reach=None) if watched else None,
        asked(_avoiding(sets), goal=escape) if escape else None,
        endless=True,
    )


def _query(sets: Approximation) -> Query:
    (query,) = Question.of(sets, staged=False).queries
    return query


def _avoiding(sets: Approximation) -> Approximation:
    problem = sets.problem
    only = {"unsafe": problem._members("reach"), "steps": (0, problem.horizon)}
    avoiding = varied(problem, **dict.fromkeys(PROPERTIES) | only)
    return Approximation(avoiding, Side.OUTER, sets.budget)


def _settled(sets: Approximation) -> tuple[int, list[Polyhedron]]:
    """Return a horizon, and sets from which no run ever meets a hazard.

    By then the sampled runs that fail have done so, and those that get into the sets are there.
    """
    from hz_engine.analyses.invariants.samples import AT_REST, Sampler, points_of
    from hz_engine.analyses.invariants.settling import Settler
    from hz_engine.analyses.invariants.stepping import Stepping

    problem: Problem = sets.problem
    first, deadline = problem.steps[0], sets.budget.deadline
    query = _query(replace(sets, problem=until(varied(problem, steps=(0, math.inf)), 1)))
    sampler = Sampler.of(problem.system, Stepping(query), deadline)
    states = [points_of(check_complete(problem), deadline)]
    failures, spent = np.full(len(states[0]), np.inf), sampler.allowance(EFFORT)
    for t, now in enumerate(islice(sampler.onward(states[0]), min(first + STEPS, HORIZON)), 1):
        if t >= first and query.targets[1]:
            with np.errstate(all="ignore"):
                failed = query.scores(query.targets[1], now).max(axis=0) > 0
            failures[failed] = np.minimum(failures[failed], t)
        moves, ways = (np.abs(now - states[k]).max(axis=1) for k in (-1, 0))
        states.append(now)
        if t >= first and (spent() or not (moves > AT_REST * ways)[failures > t].any()):
            break
    history = np.array(states)[:, (failures == np.inf) & np.isfinite(states[-1]).all(axis=1)]
    settling = Settler(query, deadline).settling(history[-1], EFFORT, deadline)
    latest = int(2 * SLOWER * failures[failures < np.inf].max(initial=2))
    if settling.sets:
        latest = max(latest, int(SLOWER * settling.horizon(history, 0)))
    return latest, settling.goal
