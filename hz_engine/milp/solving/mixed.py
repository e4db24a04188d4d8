"""Deciding a program with integers, where a solver offers no proof that could be checked.

Two faults are guarded against. A solver may lose feasible points to rounding, so its claim that
there are none (or no better ones) is put to a second solve. And it may call 1e-7 an integer,
which a big-M row magnifies, so such a point is repaired or branched away.
"""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.milp.contract import Outcome, Status
from hz_engine.milp.solving import big_m
from hz_engine.milp.solving.audit import audit
from hz_engine.milp.solving.checks import Task
from hz_engine.milp.solving.formulations import Effort, Formulations
from hz_engine.milp.solving.linear import decide_linear
from hz_engine.numerics.arrays import Floats

#: The most times that one solve branches on a nearly whole value.
BRANCHINGS: Final = 32
#: The most cases that are solved apart, where big Ms leave the whole undecided.
CASES: Final = 128
NEXT: Final = {Effort.PLAIN: Effort.STRICT, Effort.STRICT: Effort.UNSCALED}


@dataclass(frozen=True)
class _OpenTask:
    task: Task
    bound: float
    effort: Effort = Effort.PLAIN


def decide_mixed(formulations: Formulations, task: Task, deadline: Deadline) -> Outcome:
    """Return a checked outcome. `UNBOUNDED` is still only a claim."""
    outcome = _audited(formulations, task, deadline)
    if outcome.status is Status.NUMERICAL and formulations.integers.size:
        return _by_cases(formulations, task, outcome, deadline)
    return outcome


def _audited(formulations: Formulations, task: Task, deadline: Deadline) -> Outcome:
    outcome = _search(formulations, task, deadline)
    conditioned = formulations.conditioned(Effort.PLAIN)
    provable = formulations.small and conditioned.bounded and formulations.backend.gives_multipliers
    claims = outcome.status is Status.INFEASIBLE or (
        outcome.status is Status.OPTIMAL and task.cost.any()
    )
    if claims and provable and conditioned.ill_scaled:
        return audit(formulations, task, outcome, deadline)
    return outcome


def _by_cases(
    formulations: Formulations, task: Task, doubt: Outcome, deadline: Deadline
) -> Outcome:
    """Fix the integers of big Ms one by one, and solve each case as a model without those Ms."""
    model, checker, gap = formulations.given, formulations.checker, formulations.options.gap
    best, nodes, leaves = doubt.point, [_OpenTask(task, doubt.bound)], list[float]()
    for _ in range(CASES):
        if not nodes:
            break
        node = nodes.pop()
        if (model.integer & (node.task.lower == node.task.upper)).any():
            outcome = _case(formulations, node.task, deadline, forgiving=True)
            if outcome.status is Status.INFEASIBLE:
                continue
            found = formulations.accept(outcome.point, node.task)
            if found is None and outcome.point is not None:
                found = _repair(formulations, outcome.point, node.task, deadline)
            best, node = (
                task.better(best, found),
                _OpenTask(node.task, max(node.bound, outcome.bound)),
            )
        if best is not None and not task.cost.any():
            return Outcome(Status.OPTIMAL, best, 0.0)
        closed = best is not None and checker.closes(best, node.bound, task, gap)
        if closed or (column := big_m.loosest_switch(model, node.task)) is None:
            leaves.append(node.bound)
        else:
            halves = node.task.split(
                column, (node.task.lower[column] + node.task.upper[column]) / 2
            )
            nodes += [replace(node, task=half) for half in halves]
        if deadline.passed:
            doubt = replace(doubt, status=Status.TIME_LIMIT)
            break
    if not (bounds := leaves + [node.bound for node in nodes]):
        return Outcome(Status.INFEASIBLE) if best is None else replace(doubt, point=best)
    if best is not None and checker.closes(best, min(bounds), task, gap):
        return Outcome(Status.OPTIMAL, best, min(bounds))
    return replace(doubt, point=best, bound=min(bounds))


def _case(whole: Formulations, task: Task, deadline: Deadline, *, forgiving: bool) -> Outcome:
    model = big_m.substituted(whole.given, task, forgiving=forgiving)
    linear = whole.backend.gives_multipliers and (task.lower == task.upper)[model.integer].all()
    with closing(Formulations(model, whole.backend, whole.options)) as part:
        return (decide_linear if linear else _audited)(part, task, deadline)


def _search(formulations: Formulations, task: Task, deadline: Deadline) -> Outcome:
    checker, gap = formulations.checker, formulations.options.gap
    best: Floats | None = None
    nodes, leaves = [_OpenTask(task, task.box_bound())], list[float]()
    branchings, doubt, unbounded = 0, "", False
    while nodes:
        node = nodes.pop()
        outcome, points = _ask(formulations, node, deadline)
        exact = True
        for point in points:
            found = formulations.accept(point, node.task)
            if found is None:
                exact, found = False, _repair(formulations, point, node.task, deadline)
            best = task.better(best, found)
        if best is not None and not task.cost.any():
            return Outcome(Status.OPTIMAL, best, 0.0)
        if outcome.status is Status.INFEASIBLE:
            if best is None or ((best < node.task.lower) | (best > node.task.upper)).any():
                continue
            outcome = Outcome(Status.NUMERICAL, message="infeasible, though a point is known")
        node = replace(node, bound=max(node.bound, outcome.bound))
        if outcome.status is Status.TIME_LIMIT:
            return Outcome(Status.TIME_LIMIT, best, min(leaves + [n.bound for n in [node, *nodes]]))
        unbounded |= outcome.status is Status.UNBOUNDED
        closed = best is not None and checker.closes(best, node.bound, task, gap)
        halves = [] if closed and exact else _branch(formulations, node, points)
        if halves and branchings < BRANCHINGS:
            branchings += 1
            nodes += halves
        elif not closed and node.effort in NEXT:
            nodes.append(replace(node, effort=NEXT[node.effort]))
        else:
            leaves.append(node.bound)
            doubt = doubt if closed else outcome.message or outcome.status
    if best is None and not leaves:
        return Outcome(Status.INFEASIBLE)
    bound = min(leaves, default=-math.inf)
    if best is not None and checker.closes(best, bound, task, gap):
        return Outcome(Status.OPTIMAL, best, bound)
    if best is None and formulations.backend.gives_multipliers:
        relaxed = decide_linear(formulations, task, deadline)
        if relaxed.status is Status.INFEASIBLE:
            return relaxed
    message = f"the solver's answer ({doubt}) could not be confirmed"
    return Outcome(Status.UNBOUNDED if unbounded else Status.NUMERICAL, best, bound, None, message)


def _ask(
    formulations: Formulations, node: _OpenTask, deadline: Deadline
) -> tuple[Outcome, list[Floats]]:
    """Return as much of the solver's claim as can be trusted, and the points it proposed."""
    conditioned = formulations.conditioned(node.effort)
    first = formulations.mixed(node.effort).solve(node.task, deadline)
    points = [] if first.point is None else [first.point]
    if conditioned.impossible_row is not None:
        return first, points
    doubtful = conditioned.ill_scaled or formulations.small or node.effort is not Effort.PLAIN
    if first.status is Status.INFEASIBLE:
        if conditioned.ill_scaled and not conditioned.bounded:
            return Outcome(Status.NUMERICAL, message="infeasible, on too wide a range of sizes"), []
        doubtful = True
    elif first.bound <= node.task.box_bound() or not node.task.cost.any():
        doubtful = False  # It claims nothing that the column bounds do not show.
    if not doubtful:
        return first, points
    if first.status is Status.TIME_LIMIT and not conditioned.ill_scaled:
        return first, points
    second = formulations.widened(node.effort).solve(node.task, deadline)
    points += [] if second.point is None else [second.point]
    if first.status is Status.INFEASIBLE:
        return second, points
    status = Status.TIME_LIMIT if second.status is Status.TIME_LIMIT else first.status
    return replace(first, status=status, bound=min(first.bound, second.bound)), points


def _repair(
    formulations: Formulations, point: Floats, task: Task, deadline: Deadline
) -> Floats | None:
    """Fix the integers at the point's rounded values, and solve for the other columns."""
    integer, whole = formulations.model.integer, formulations.checker.rounded(point, task)
    fixed = Task(
        task.cost, np.where(integer, whole, task.lower), np.where(integer, whole, task.upper)
    )
    outcome = formulations.linear(Effort.STRICT).solve(fixed, deadline)
    found = formulations.accept(outcome.point, fixed)
    # Unless they are moved into the sides, large terms of the integers blur the others.
    if found is None and outcome.point is not None and formulations.backend.gives_multipliers:
        exact = _case(formulations, fixed, deadline, forgiving=False)
        found = formulations.accept(exact.point, fixed)
    return found


def _branch(formulations: Formulations, node: _OpenTask, points: list[Floats]) -> list[_OpenTask]:
    """Split the node on the integer whose rounding moves the rows most, if any does."""
    task = node.task
    if not points or not formulations.integers.size:
        return []
    whole = formulations.checker.rounded(points[-1], task)
    weight = abs(formulations.conditioned(node.effort).model.A).sum(axis=0)
    leak = (
        np.abs(points[-1] - whole)
        * weight
        * (formulations.model.integer & (task.lower < task.upper))
    )
    column = int(leak.argmax())
    if leak[column] <= formulations.options.tolerance / 10:
        return []
    return [replace(node, task=half) for half in task.split(column, points[-1][column])]
