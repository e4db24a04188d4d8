"""Safety verdicts."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from hz_engine.analyses.projection import own_verdict
from hz_engine.analyses.proposition import proposition_1
from hz_engine.analyses.question import Question, check_complete, check_exact, covers, obstacle
from hz_engine.analyses.requirements import verdicts
from hz_engine.analyses.results import Confirmation, Counterexample, Method, Verdict, Verification
from hz_engine.deadline import Deadline
from hz_engine.errors import OUT_OF_MEMORY, BackendError, InputError, TimeLimitError, UndecidedError
from hz_engine.milp import BackendLike, find_backend
from hz_engine.model import contracting
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.lifting import augmented
from hz_engine.model.problem import Problem
from hz_engine.model.variants import unrounded
from hz_engine.model.wiring import is_rounded
from hz_engine.numerics import arrays
from hz_engine.programs.query import SearchOutcome
from hz_engine.search import branch_and_bound
from hz_engine.search.backend_alone import solve
from hz_engine.search.progress import Listener
from hz_engine.search.workers.pool import Workers
from hz_engine.sets.pieces.leaves import Budget

#: The most seconds for a proof for all time in which the parameters are noise.
AS_NOISE = 20.0


def verify(
    problem: Problem,
    *,
    method: str = "auto",
    backend: BackendLike = None,
    time_limit: float | None = None,
    confirm: BackendLike = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: Listener | None = None,
) -> Verification:
    """Decide whether every trajectory from the initial set has the problem's property.

    A time-out, numerical trouble or a solver's size limit gives `unknown` with its reason. With
    `confirm`, a `safe` is decided again by that solver, and stands only if it agrees.
    `time_limit` covers both. A long search is shared between `workers` processes, or sent to an
    `executor` that runs that many tasks at once. `progress` is called now and then.

    Each of the problem's requirements gets its own verdict, and a fair share of `time_limit`.

    Raises `InputError` if a set is missing, and `BackendError` if a named solver is.
    """
    arrays.check_type(problem, Problem, "problem")
    if problem.requirements:
        how: dict[str, Any] = {"method": method, "backend": backend, "confirm": confirm}
        how |= {"workers": workers, "executor": executor, "progress": progress}
        return verdicts(problem, lambda it, left: verify(it, time_limit=left, **how), time_limit)
    check_complete(problem)
    given, problem = problem, augmented(problem)
    chosen = arrays.choice(Method, method, "method")
    if chosen is not Method.AUTO or confirm is not None:
        check_exact(
            problem, "a second opinion" if chosen is Method.AUTO else f"the method `{chosen}`"
        )
    second = None if confirm is None else find_backend(confirm)
    if backend is not None or chosen is not Method.AUTO:
        backend = find_backend(backend)
    started, deadline = time.perf_counter(), Deadline.after(time_limit)
    with Workers(workers, executor) as pool:
        if problem.horizon == math.inf:
            if chosen is not Method.AUTO or confirm is not None:
                asked = "`confirm`" if chosen is Method.AUTO else f"method {chosen}"
                raise InputError(f"the horizon is inf, and {asked} needs a number of steps")
            endless = partial(endless_verdict, backend=backend, workers=pool, listener=progress)
            result = _for_all_parameters(given, problem, endless, deadline)
            return replace(result, seconds=time.perf_counter() - started)
        result = _verdict(problem, chosen, backend, deadline, pool, progress)
        if second is not None and result.verdict is Verdict.SAFE:
            # The search seldom uses a solver, so its second opinion is the MILP.
            again = Method.MILP if chosen is Method.AUTO else chosen
            result = _weighed(result, _verdict(problem, again, second, deadline, pool, progress))
    return replace(own_verdict(result, given), seconds=time.perf_counter() - started)


def endless_verdict(
    problem: Problem,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers,
    listener: Listener | None,
) -> Verification:
    """Decide a plain loop's problem that has no last step."""
    from hz_engine.analyses.invariants.verdict import for_all_time

    def finite(each: Problem) -> Verification:
        return _verdict(each, Method.AUTO, backend, deadline, workers, listener)

    return for_all_time(problem, backend, deadline, workers, listener, finite)


def _for_all_parameters(
    given: Problem,
    plain: Problem,
    decide: Callable[..., Verification],
    deadline: Deadline,
) -> Verification:
    """Decide a problem with no last step. Parameters are first tried as noise, which is faster."""
    if given.reach is None and (noisy := contracting.with_parameters_as_noise(given)) is not None:
        result = decide(augmented(noisy), deadline=deadline.part(3).within(AS_NOISE))
        if result.verdict is Verdict.SAFE:
            return replace(own_verdict(result, noisy), covers=covers(given))
    clipped = contracting.with_parameters_clipped(plain, given.system)
    return own_verdict(decide(clipped, deadline=deadline), given)


def _verdict(
    problem: Problem,
    method: Method,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers,
    listener: Listener | None,
) -> Verification:
    """Decide on outer sets. Where that leaves doubt, closer or inner ones may settle it."""
    attempt = partial(_attempt, method=method, workers=workers, listener=listener)
    sets = Approximation(problem, Side.OUTER, Budget(backend, deadline), listed=())
    outcome, counterexample, polyhedral = attempt(sets)
    with suppress(UndecidedError, BackendError):
        if _is_open(outcome) and not polyhedral and method in (Method.AUTO, Method.MILP):
            # A solver's tolerance is far coarser than the faces are, if they can be found.
            with suppress(InputError):
                sets = Approximation(problem, Side.OUTER, sets.budget)
                outcome, counterexample, _ = attempt(sets)
        if _is_open(outcome) and not sets.is_exact:
            with suppress(InputError):
                _, counterexample, _ = attempt(Approximation(problem, Side.INNER, sets.budget))
        if counterexample is None and _is_open(outcome) and (doubt := sets.doubt()):
            outcome = replace(outcome, doubt=f"{outcome.doubt}; {doubt}")
    verdict = Verdict.SAFE if outcome.doubt is None else Verdict.UNKNOWN
    arrives = problem.reach is not None and outcome.doubt is None and counterexample is None
    return Verification(
        verdict if counterexample is None else Verdict.UNSAFE,
        method,
        None if backend is None else find_backend(backend).name,
        0.0,
        covers(problem),
        outcome.doubt if counterexample is None else None,
        counterexample,
        min(outcome.proved - 1, problem.horizon) if outcome.proved else None,
        outcome.share if counterexample is None else None,
        arrived_by=int(min(outcome.arrived_by, problem.horizon)) if arrives else None,
        _unproved=outcome.unproved,
    )._cross_checked()


def _is_open(outcome: SearchOutcome) -> bool:
    return outcome.doubt is not None and not outcome.timed_out


def _attempt(
    sets: Approximation, method: Method, workers: Workers, listener: Listener | None
) -> tuple[SearchOutcome, Counterexample | None, bool]:
    """Return what the method finds, its witness if that replays, and whether all sets had faces."""
    polyhedral = True
    try:
        question = Question.of(sets)
        polyhedral = all(query.polyhedral for query in question.queries)
        budget = sets.budget
        if (found := _in_real_numbers(question, workers, listener)) is not None:
            return SearchOutcome(0), found, polyhedral
        outcome = _outcome(question, method, budget.backend, budget.deadline, workers, listener)
        if outcome.witness is None:
            return outcome, None, polyhedral
        if (counterexample := question.replay(outcome.witness)) is not None:
            return replace(outcome, doubt=None), counterexample, polyhedral
        how = " in both float64 and float32" * is_rounded(sets.problem.system)
        outcome = SearchOutcome(
            outcome.proved, doubt=f"a trajectory was found, but does not replay{how}"
        )
    except (UndecidedError, BackendError) as error:
        outcome = SearchOutcome(0, doubt=str(error), timed_out=isinstance(error, TimeLimitError))
    except MemoryError:
        outcome = SearchOutcome(0, doubt=OUT_OF_MEMORY)
    return outcome, None, polyhedral


def _in_real_numbers(
    question: Question, workers: Workers, listener: Listener | None
) -> Counterexample | None:
    """Search a loop in float32 without its rounding, if it then has stages, which find far more."""
    problem, budget = question.problem, question.sets.budget
    if not is_rounded(problem.system) or obstacle(plain := unrounded(problem)) is not None:
        return None
    with suppress(BackendError):
        exact = Question.of(replace(question.sets, problem=plain))
        outcome = _outcome(exact, Method.AUTO, budget.backend, budget.deadline, workers, listener)
        return None if outcome.witness is None else question.replay(outcome.witness)
    return None


def _outcome(
    question: Question,
    method: Method,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers,
    listener: Listener | None,
) -> SearchOutcome:
    steps = question.problem.horizon + 1
    if method is Method.AUTO:
        return branch_and_bound.decide_all(
            question.queries, steps, backend, deadline, workers, listener
        )
    if method is Method.MILP:
        each = (solve(query, backend, deadline, 0, listener) for query in question.queries)
        return SearchOutcome.combined(each, len(question.queries), steps)
    return proposition_1(question, backend, deadline, listener, relaxed=method is Method.RELAXED)


def _weighed(first: Verification, second: Verification) -> Verification:
    """Keep a `safe` only if the second opinion is `safe` too."""
    assert second.backend is not None
    agrees = {Verdict.SAFE: True, Verdict.UNSAFE: False}.get(second.verdict)
    confirmation = Confirmation(second.backend, second.method, agrees, second.reason)
    if agrees:
        return replace(first, confirmation=confirmation)
    objection = f"could not confirm it: {second.reason}"
    if second.counterexample is not None:
        objection = f"disagrees, with a trajectory that fails at step {second.counterexample.step}"
    return replace(
        first,
        verdict=Verdict.UNKNOWN,
        reason=f"method {first.method} says safe, but {second.backend} {objection}",
        counterexample=second.counterexample,
        safe_through=second.safe_through,
        confirmation=confirmation,
    )
