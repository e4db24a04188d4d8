"""Deciding a linear program. The solver only proposes; "infeasible" and bounds are proved."""

import math
from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.milp.contract import Outcome, Status
from hz_engine.milp.solving.checks import Task
from hz_engine.milp.solving.formulations import Effort, Formulations
from hz_engine.milp.solving.residues import corrected_multipliers
from hz_engine.numerics.arrays import Floats


def decide_linear(formulations: Formulations, task: Task, deadline: Deadline) -> Outcome:
    """Return a checked outcome for the linear relaxation. `UNBOUNDED` is still only a claim."""
    checker = formulations.checker
    best: Floats | None = None
    bound, claims = -math.inf, []
    efforts = [each for each in Effort if each is not Effort.CLEANED or formulations.has_residues]
    for effort in efforts:
        outcome = formulations.linear(effort).solve(task, deadline)
        claims.append(outcome.status)
        if outcome.status is Status.INFEASIBLE:
            if _refutes(formulations, outcome.multipliers, task):
                return Outcome(Status.INFEASIBLE, message=outcome.message)
        elif outcome.multipliers is not None:
            proved = checker.dual_bound(outcome.multipliers, task)
            if proved == -math.inf and formulations.has_residues:
                corrected = corrected_multipliers(formulations.model, outcome.multipliers, task)
                proved = checker.dual_bound(corrected, task)
            # Nothing can be proved from inexact duals on columns that have no bounds.
            if proved == -math.inf and not formulations.conditioned(effort).ill_scaled:
                proved = outcome.bound
            bound = max(bound, proved)
        best = task.better(best, formulations.accept(outcome.point, task))
        if best is None and effort is efforts[0] and outcome.status is not Status.UNBOUNDED:
            elastic = formulations.least_violation(task, deadline)
            if _refutes(formulations, elastic.multipliers, task):
                return Outcome(Status.INFEASIBLE)
            best = formulations.accept(elastic.point, task)
        if best is not None and (not task.cost.any() or checker.closes(best, bound, task, 0.0)):
            return Outcome(Status.OPTIMAL, best, bound)
        if outcome.status is Status.TIME_LIMIT:
            return Outcome(Status.TIME_LIMIT, best, bound)
    if Status.UNBOUNDED in claims:
        return Outcome(Status.UNBOUNDED, best, bound)
    message = f"the solver's answer ({outcome.message or outcome.status}) could not be confirmed"
    return Outcome(Status.NUMERICAL, best, bound, message=message)


def _refutes(formulations: Formulations, ray: Floats | None, task: Task) -> bool:
    if formulations.checker.refutes(ray, task):
        return True
    if ray is None or not formulations.has_residues:
        return False
    feasibility = replace(task, cost=np.zeros_like(task.cost))
    rays = (corrected_multipliers(formulations.model, sign * ray, feasibility) for sign in (1, -1))
    return any(formulations.checker.refutes(each, task) for each in rays)
