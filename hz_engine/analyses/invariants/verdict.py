"""The verdict for all time, in rounds of growing effort."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from hz_engine.analyses.invariants.arrival import arrival
from hz_engine.analyses.invariants.invariant import Invariant
from hz_engine.analyses.invariants.prover import Prover, ViolationError
from hz_engine.analyses.question import check_complete, covers, obstacle
from hz_engine.analyses.results import Method, Verdict, Verification
from hz_engine.deadline import Deadline
from hz_engine.errors import OUT_OF_MEMORY, BackendError, LimitError, UndecidedError
from hz_engine.heap import Room
from hz_engine.limits import HORIZON
from hz_engine.milp import BackendLike, find_backend
from hz_engine.model.approximation.inside import Side, has_faces, polyhedra
from hz_engine.model.approximation.pieces import split
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.problem import Problem
from hz_engine.model.regions import Part
from hz_engine.model.variants import check_endless, narrowed, varied
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import SearchOutcome
from hz_engine.search.progress import Listener
from hz_engine.search.workers.pool import Workers
from hz_engine.sets.pieces.leaves import Budget

#: The steps that each round simulates, and the seconds that it gives to each attempt. Simulation
#: gets as much counted work.
ROUNDS = (1024, 4.0), (4096, 12.0), (16_384, 36.0), (HORIZON, 108.0)
#: An unsafe set with no known faces is taken by its pieces, if it has no more than these.
MAX_PIECES = 1000


def for_all_time(
    problem: Problem,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers,
    listener: Listener | None,
    decide: Callable[[Problem], Verification],
) -> Verification:
    """Decide a problem with no last step. `decide` does so for one that has."""
    check_endless(problem)
    started, solver = time.perf_counter(), None if backend is None else find_backend(backend).name
    result = Verification(Verdict.SAFE, Method.AUTO, solver, 0.0, covers(problem))
    if problem.unsafe is not None or problem.safe is not None:
        result = _always(varied(problem, reach=None), result, backend, deadline, workers, listener)
        if problem.reach is not None:
            result = _stopped(result, SearchOutcome(0))
    if problem.reach is not None and result.verdict is Verdict.SAFE:
        unknown = replace(result, verdict=Verdict.UNKNOWN, invariant=None)
        try:
            found = arrival(Approximation(problem, Side.OUTER, Budget(backend, deadline)), decide)
        except (UndecidedError, BackendError) as error:
            found = SearchOutcome(0, doubt=str(error))
        except MemoryError:
            found = SearchOutcome(0, doubt=OUT_OF_MEMORY)
        if isinstance(found, int):
            result = replace(result, arrived_by=found)
        else:
            rest = "; all but `reach` is proved" * (result.invariant is not None)
            result = _stopped(replace(unknown, reason=f"{found.doubt}{rest}"), found)
    return replace(result, seconds=time.perf_counter() - started)._cross_checked()


def _stopped(result: Verification, outcome: SearchOutcome) -> Verification:
    return replace(result, proved_share=outcome.share, _unproved=outcome.unproved)


def _always(
    problem: Problem,
    result: Verification,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers,
    listener: Listener | None,
) -> Verification:
    """Decide `unsafe` and `safe`, and put that into the result."""
    result, provers = replace(result, verdict=Verdict.UNKNOWN), list[Prover]()
    try:
        sets = Approximation(problem, Side.OUTER, Budget(backend, deadline), listed=())
        with suppress(LimitError):
            # Of a set with no known faces, bounds see only a box.
            few = replace(sets.budget, limit=MAX_PIECES)
            if len(polyhedra(sets.plain("unsafe"), Side.OUTER, "unsafe", few)) <= MAX_PIECES:
                sets = replace(sets, listed=("unsafe",))
        provers = [
            Prover(replace(sets, problem=each), workers, listener)
            for each in deadline.watched(_narrowed(sets))
        ]
        if (invariant := _invariant(provers)) is not None:
            result = replace(result, verdict=Verdict.SAFE, invariant=invariant)
        else:
            reason = "no set was found that the states enter and never leave"
            result = replace(result, reason=reason)
    except ViolationError as violation:
        result = replace(result, verdict=Verdict.UNSAFE, counterexample=violation.counterexample)
    except (UndecidedError, BackendError) as error:
        result = replace(result, reason=str(error))
    except MemoryError:
        result = replace(result, reason=OUT_OF_MEMORY)
    if result.reason is not None and any(each.unbounded for each in provers):
        result = replace(result, reason=f"{result.reason}; in simulation the states keep growing")
    proved = min((each.proved for each in provers if each.chain is None), default=0)
    if proved:
        result = replace(result, safe_through=proved - 1)
    if result.verdict is Verdict.UNKNOWN and len(provers) == 1:
        result = _stopped(result, provers[0].stopped)
    return result


def _narrowed(sets: Approximation) -> list[Problem]:
    """Return a problem of one query for each part of the initial set. They may settle far apart."""
    problem, budget = sets.problem, sets.budget
    initial, found = check_complete(problem), list[Part]()
    for each in split(initial):
        faceless = not has_faces(each)
        found += (
            [each] if faceless and obstacle(problem) is None else sets.polyhedra(each, "initial")
        )
    problems = []
    for each in budget.deadline.watched(found):
        Z = check_complete(part := narrowed(problem, each))
        box = isinstance(each, Polyhedron) and not each.h.size
        if box or not Z.is_empty(backend=budget.backend, time_limit=budget.deadline.remaining):
            problems.append(part)
    return problems


def _invariant(provers: Sequence[Prover]) -> Invariant | None:
    """Go on until every attempt has ended by itself, so that the clock decides no verdict."""

    def unproved() -> list[Prover]:
        return [each for each in provers if each.chain is None]

    room = Room()
    room.keep()
    for number, (steps, seconds) in enumerate(ROUNDS):
        for prover in unproved():
            prover.simulate(steps, seconds)
        for prover in unproved():
            prover.attempt(number, seconds)
    while any(each.waiting for each in unproved()):
        for prover in unproved():
            prover.repeat(seconds)
        seconds *= 3
    return None if unproved() else Invariant(tuple(each.chain for each in provers if each.chain))
