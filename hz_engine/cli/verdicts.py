"""Verdicts in words, and trajectories as tables."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from hz_engine.cli import console
from hz_engine.cli.advice import advice

if TYPE_CHECKING:
    from hz_engine.analyses.results import Counterexample, Verification
    from hz_engine.model.problem import Problem

#: On a terminal, a run of more rows than the first number shows so many at each end.
_LONG, _ENDS = 40, 10
_FAILURES = {
    "unsafe": "is in the unsafe set",
    "safe": "is outside the safe set",
    "goal": "is outside the goal set",
    "reach": "has not been in the reach set",
}


def report(result: "Verification", problem: "Problem") -> str:
    """Return the verdict as the first word, then what it covers and what it rests on."""
    witness = result.counterexample
    if result.verdict == "safe":
        lines = [f"safe: {result.covers}"]
    elif result.verdict == "unsafe" and witness is not None:
        failure = f"{_FAILURES[witness.violates]} {when(witness)}"
        broken = result.sets or result
        if witness.requirement is not None and result.requirements is not None:
            failure += f", against `{witness.requirement}`"
            broken = result.requirements[witness.requirement]
        lines = [
            f"unsafe: a trajectory from the initial set {failure}",
            f"It is not true that {broken.covers}.",
        ]
    else:
        lines = [f"unknown: {result.reason}", f"It is open whether {result.covers}."]
        lines += [f"Proved so far: {each}." for each in _proved(result, problem)]
        lines.append(f"To try next: {advice(result, problem)}.")
    if result.arrived_by is not None:
        lines.append(f"Every trajectory has been in the reach set by step {result.arrived_by}.")
    if result.invariant:
        count = len(result.invariant)
        sets = "one set" if count == 1 else f"the union of {count:,} sets"
        lines.append(f"Invariant: the states never leave {sets} from one step to the next.")
    if (second := result.confirmation) is not None and second.agrees:
        lines.append(f"Confirmed: {second.backend} also finds it safe, by method {second.method}.")
    solver = f" with {result.backend}" if result.backend else ""
    lines.append(f"Method {result.method}{solver}, {result.seconds:.3f} s.")
    lines = [console.plain(line) for line in lines]
    lines += parts(result, ["verdict", ""], lambda each: [each.verdict, _remark(each)], problem)
    if witness is not None:
        lines += ["", table(witness)]
    return "\n".join(lines)


def _proved(result: "Verification", problem: "Problem") -> list[str]:
    """Return what an `unknown` has shown. Steps at which nothing is checked show nothing."""
    found, first = [], _first_checked(problem)
    each = {f"`{name}`": it for name, it in (result.requirements or {}).items()}
    each |= {"[sets]": result.sets} if result.sets else {}
    if held := [name for name, it in each.items() if it.verdict == "safe"]:
        found.append(f"what {', '.join(held)} ask{'s' * (len(held) == 1)} for")
    if result.safe_through is not None and result.safe_through >= first:
        found.append(f"nothing fails up to step {result.safe_through}")
    if percent := math.floor(1000 * (result.proved_share or 0.0)) / 10:
        share = "nearly all" if percent >= 99.9 else f"about {percent:g}%"
        found.append(f"{share} of the initial set is safe, by an estimate from random starts")
    if found or "is proved" in (result.reason or "") or result.confirmation is not None:
        return found
    return ["nothing" + f"; the first step that can fail is {first}" * (0 < first < math.inf)]


def _first_checked(problem: "Problem") -> float:
    """Return the first step at which a run can fail. `goal` and `reach` fail only at their last."""
    steps: list[float] = [
        each._steps[each.goal is not None or each.reach is not None]
        for each in problem.requirements
    ]
    if problem.unsafe is not None or problem.safe is not None:
        steps.append(problem.steps[0])
    return min(steps, default=problem.horizon)


def parts(
    result: Any, header: list[str], cells: Callable[[Any], list[object]], problem: "Problem"
) -> list[str]:
    """Return the lines of a table with a row for each requirement, if there are any."""
    if result.requirements is None:
        return []
    rows = [] if result.sets is None else [["[sets]", "", *cells(result.sets)]]
    for each in problem.requirements:
        first, last = each._steps
        steps = str(last) if first == last or each.goal is not None else f"{first} to {last}"
        rows.append([each.name, steps, *cells(result.requirements[each.name])])
    return ["", console.table(["requirement", "steps", *header], rows, align="<")]


def _remark(result: "Verification") -> str:
    if result.verdict == "unsafe" and (run := result.counterexample) is not None:
        return f"a trajectory {_FAILURES[run.violates]} {when(run)}"
    if result.arrived_by is not None:
        return f"every trajectory has been there by step {result.arrived_by}"
    return result.reason or ""


def when(run: "Counterexample") -> str:
    """Say where a run ends."""
    return f"at step {run.step}" + ("" if run.time is None else f" (time {run.time:.9g})")


def table(run: "Counterexample") -> str:
    """Return a row for each step. A terminal gets only the ends of a long run."""
    from hz_engine.analyses.labels import trajectory_table

    header, rows = trajectory_table(run)
    if len(rows) <= _LONG or not console.is_terminal():
        return console.table(header, rows)
    shown = console.table(header, [*rows[:_ENDS], ["..."] * len(header), *rows[-_ENDS:]])
    return (
        f"{shown}\nSteps {_ENDS} to {len(rows) - _ENDS - 1} are left out. For all of them, add"
        " --json, or send the output to a file or a pipe."
    )
