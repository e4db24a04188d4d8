"""Verdicts in words, and trajectories as tables."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from hz_engine.cli import console

if TYPE_CHECKING:
    from hz_engine.analyses.results import Counterexample, Verification
    from hz_engine.model.problem import Problem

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
        if result.safe_through is not None:
            lines.append(f"Proved so far: nothing fails up to step {result.safe_through}.")
        if result.proved_share:
            percent = math.floor(1000 * result.proved_share) / 10
            lines.append(f"Proved so far: about {percent:g}% of the initial set is safe.")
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
    from hz_engine.analyses.labels import trajectory_table

    return console.table(*trajectory_table(run))
