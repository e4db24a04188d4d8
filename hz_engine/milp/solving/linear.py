"""Deciding a linear program. The solver only proposes; "infeasible" and bounds are proved."""

import math

from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.milp.contract import Outcome, Status
from hz_engine.milp.solving.checks import Task
from hz_engine.milp.solving.formulations import Effort, Formulations


def decide_linear(formulations: Formulations, task: Task, deadline: Deadline) -> Outcome:
    """Return a checked outcome for the linear relaxation. `UNBOUNDED` is still only a claim."""
    checker = formulations.checker
    best: Floats | None = None
    bound, claims = -math.inf, []
    for effort in Effort:
        outcome = formulations.linear(effort).solve(task, deadline)
        claims.append(outcome.status)
        if outcome.status is Status.INFEASIBLE:
            if checker.refutes(outcome.multipliers, task):
                return Outcome(Status.INFEASIBLE, message=outcome.message)
        elif outcome.multipliers is not None:
            proved = checker.dual_bound(outcome.multipliers, task)
            # Nothing can be proved from inexact duals on columns that have no bounds.
            if proved == -math.inf and not formulations.conditioned(effort).ill_scaled:
                proved = outcome.bound
            bound = max(bound, proved)
        best = task.better(best, checker.accept(outcome.point, task))
        if best is None and effort is Effort.PLAIN and outcome.status is not Status.UNBOUNDED:
            elastic = formulations.least_violation(task, deadline)
            if checker.refutes(elastic.multipliers, task):
                return Outcome(Status.INFEASIBLE)
            best = checker.accept(elastic.point, task)
        if best is not None and (not task.cost.any() or checker.closes(best, bound, task, 0.0)):
            return Outcome(Status.OPTIMAL, best, bound)
        if outcome.status is Status.TIME_LIMIT:
            return Outcome(Status.TIME_LIMIT, best, bound)
    if Status.UNBOUNDED in claims:
        return Outcome(Status.UNBOUNDED, best, bound)
    message = f"the solver's answer ({outcome.message or outcome.status}) could not be confirmed"
    return Outcome(Status.NUMERICAL, best, bound, message=message)
