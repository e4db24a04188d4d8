"""Checking a solver's verdict on a small, ill-scaled program by proving it again.

On such models two solves can share one mistake. This branch and bound closes a node only on a
Farkas ray or a dual bound that was checked against the original problem.
"""

import math
from typing import Final

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.milp.contract import Outcome, Status
from hz_engine.milp.solving.checks import Task
from hz_engine.milp.solving.formulations import Effort, Formulations
from hz_engine.milp.solving.linear import decide_linear
from hz_engine.numerics.arrays import Bools

#: Past this many nodes, the solver is believed about the rest.
NODES: Final = 400


def audit(formulations: Formulations, task: Task, claim: Outcome, deadline: Deadline) -> Outcome:
    """Return an `INFEASIBLE` or `OPTIMAL` claim, corrected where the search contradicts it."""
    checker, best = formulations.checker, claim.point
    bound = math.inf if claim.status is Status.INFEASIBLE else claim.bound
    nodes = [task]
    for _ in range(NODES):
        if not nodes:
            break
        node = nodes.pop()
        undecided = formulations.model.integer & (node.lower < node.upper)
        if not undecided.any():
            leaf = decide_linear(formulations, node, deadline)
            if leaf.status is not Status.INFEASIBLE:
                best, bound = task.better(best, leaf.point), min(bound, leaf.bound)
        else:
            nodes += _children(formulations, node, undecided, bound, deadline)
        if best is not None and not task.cost.any():
            return Outcome(Status.OPTIMAL, best, 0.0)
        if deadline.passed:
            return Outcome(Status.TIME_LIMIT, best)
    if bound == math.inf:
        return claim
    if best is not None and checker.closes(best, bound, task, formulations.options.gap):
        return Outcome(Status.OPTIMAL, best, bound)
    message = (
        f"the solver's answer ({claim.status}) could not be proved on so wide a range of sizes"
    )
    return Outcome(Status.NUMERICAL, best, -math.inf if nodes else bound, message=message)


def _children(
    formulations: Formulations, node: Task, undecided: Bools, bound: float, deadline: Deadline
) -> list[Task]:
    """Split the node, unless its relaxation provably has no point below the bound."""
    relaxed = formulations.linear(Effort.PLAIN).solve(node, deadline)
    if relaxed.multipliers is not None and (
        formulations.checker.refutes(relaxed.multipliers, node)
        if relaxed.status is Status.INFEASIBLE
        else formulations.checker.dual_bound(relaxed.multipliers, node) >= bound
    ):
        return []
    point = (node.lower + node.upper) / 2 if relaxed.point is None else relaxed.point
    column = int(np.where(undecided, np.abs(point - np.round(point)), -1).argmax())
    return node.split(column, point[column])
