"""Several requirements in one call: each is asked by itself, and they share the time."""

import math
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from hz_engine.analyses.question import covers
from hz_engine.analyses.results import Counterexample, Verdict, Verification
from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError, located
from hz_engine.model.problem import Problem
from hz_engine.model.separation import Separate, separated, stated

if TYPE_CHECKING:
    from hz_engine.analyses.margins import Margin

#: The first turns together take this share of the time, and show which requirements are easy.
FIRST_TURNS = 0.2
#: A search cannot be resumed, so one is begun again only with this many times its last turn.
LONGER = 1.5


class _Answer(Protocol):
    @property
    def reason(self) -> str | None: ...


Answer = TypeVar("Answer", bound=_Answer)


def in_turns(
    parts: Sequence[Separate],
    ask: Callable[[Problem, float | None], Answer],
    better: Callable[[Answer, Answer], Answer],
    time_limit: float | None,
) -> list[Answer]:
    """Ask each part with a time limit. What the easy ones leave is shared among the others."""
    deadline, answers = Deadline.after(time_limit), dict[int, Answer]()
    turns = dict.fromkeys(range(len(parts)), 0.0)

    def take(k: int, seconds: float | None) -> None:
        own = Deadline.after(seconds)
        with located(parts[k].title):
            answer = ask(parts[k].problem, seconds)
        answers[k] = better(answers[k], answer) if k in answers else answer
        late = answer.reason is not None and (own.passed or str(TimeLimitError()) in answer.reason)
        if late and seconds is not None:
            turns[k] = seconds
        else:
            del turns[k]

    for k in range(len(parts)):
        left = deadline.remaining
        share = FIRST_TURNS if len(parts) > 1 else 1.0
        take(k, None if left is None else min(left, share * (time_limit or 0.0) / len(parts)))
    while waiting := sorted(turns, key=turns.__getitem__):
        before = dict(turns)
        for place, k in enumerate(waiting):
            seconds = (deadline.remaining or 0.0) / (len(waiting) - place)
            if seconds > LONGER * turns[k]:
                take(k, seconds)
        if turns == before:
            break
    return [answers[k] for k in range(len(parts))]


def verdicts(
    problem: Problem,
    verify: Callable[[Problem, float | None], Verification],
    time_limit: float | None,
) -> Verification:
    """Return the worst verdict, with each requirement's own."""

    def further(old: Verification, new: Verification) -> Verification:
        proved = [-1 if each.safe_through is None else each.safe_through for each in (old, new)]
        kept = old if new.verdict is Verdict.UNKNOWN and proved[0] > proved[1] else new
        return replace(kept, seconds=old.seconds + new.seconds)

    started, parts = time.perf_counter(), separated(problem)
    found = in_turns(parts, verify, further, time_limit)
    each = {it.name: _verdict(result, it, problem) for it, result in zip(parts, found, strict=True)}
    open_ = [result for result in each.values() if result.verdict is not Verdict.SAFE]
    proved = [-1 if result.safe_through is None else result.safe_through for result in open_]
    through = min(proved, default=problem.horizon)
    whole = Verification(
        Verdict.UNKNOWN if open_ else Verdict.SAFE,
        found[0].method,
        found[0].backend,
        time.perf_counter() - started,
        covers(problem),
        reason(parts, [*each.values()]),
        safe_through=through if 0 <= through < math.inf else None,
        confirmation=None if open_ else found[0].confirmation,
        requirements={name: result for name, result in each.items() if name is not None},
        sets=each.get(None),
    )
    runs = [it.counterexample for it in open_ if it.verdict is Verdict.UNSAFE and it.counterexample]
    if not runs:
        return whole
    first = min(runs, key=lambda run: run.step)
    return replace(whole, verdict=Verdict.UNSAFE, reason=None, counterexample=first)


def margins(
    problem: Problem, margin: Callable[[Problem, float | None], "Margin"], time_limit: float | None
) -> "Margin":
    """Return the least margin, with each requirement's own."""

    def closer(old: "Margin", new: "Margin") -> "Margin":
        lower, worst = max(old.lower, new.lower), min(new, old, key=lambda each: each.upper)
        kept = replace(worst, lower=lower, reason=new.reason) if lower <= worst.upper else new
        return replace(kept, seconds=old.seconds + new.seconds)

    started, parts = time.perf_counter(), separated(problem)
    each = {
        it.name: replace(found, trajectory=_run(found.trajectory, it), reason=_words(found, it))
        for it, found in zip(parts, in_turns(parts, margin, closer, time_limit), strict=True)
    }
    return replace(
        min(each.values(), key=lambda found: found.upper),
        lower=min(found.lower for found in each.values()),
        seconds=time.perf_counter() - started,
        reason=reason(parts, [*each.values()]),
        requirements={name: found for name, found in each.items() if name is not None},
        sets=each.get(None),
    )


def _verdict(result: Verification, part: Separate, problem: Problem) -> Verification:
    """Return the verdict in the steps and the words of the requirement."""
    if (requirement := part.requirement) is None:
        return result
    through = -1 if result.safe_through is None else (result.safe_through - part.lag) // part.stride
    arrival = result.arrived_by if requirement.reach is not None else None
    return replace(
        result,
        covers=covers(stated(problem, requirement), requirement),
        reason=_words(result, part),
        counterexample=_run(result.counterexample, part),
        safe_through=through if through >= 0 else None,
        arrived_by=None if arrival is None else min(part.step(arrival), requirement._steps[1]),
    )


def _run(run: Counterexample | None, part: Separate) -> Counterexample | None:
    """Leave out the steps that only record. Their inputs and sensor noise are those that count."""
    if run is not None and part.lag:
        step, every = part.step(run.step), part.stride

        def rows(values: Any, first: int = 0, count: int | None = None) -> Any:
            return None if values is None else values[first::every][:count]

        times = rows(run.times, count=step + 1)
        if run.times is not None and every > 1:
            times = np.append(times[:-1] / 2, times[-1] - step * run.times[1])
        run = replace(
            run,
            step=step,
            states=rows(run.states, count=step + 1),
            times=times,
            process_noise=rows(run.process_noise, every - 1, step),
            sensor_noise=rows(run.sensor_noise),
            actions=rows(run.actions),
        )
    if run is None or part.requirement is None:
        return run
    return replace(run, violates=part.requirement._kind, requirement=part.name)


def _words(answer: _Answer, part: Separate) -> str | None:
    """Return the reason, with the steps that the user counts."""
    if answer.reason is None:
        return None
    steps = r"\b(step |steps up to )(\d+)"
    return re.sub(steps, lambda it: f"{it[1]}{part.step(int(it[2]))}", answer.reason)


def reason(parts: Sequence[Separate], answers: Sequence[_Answer]) -> str | None:
    """Say which part is the first that is open, and why."""
    open_ = [(it, each.reason) for it, each in zip(parts, answers, strict=True) if each.reason]
    more = f" (and {len(open_) - 1} more)" * (len(open_) > 1)
    return f"{open_[0][0].title}{more}: {open_[0][1]}" if open_ else None
