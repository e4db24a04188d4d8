"""One way of putting a model to a solver: conditioned, loaded once, and solved many times."""

import logging
import math
import threading
from functools import partial
from typing import Final

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError
from hz_engine.milp.contract import Backend, Options, Outcome, Solver, Status
from hz_engine.milp.interruption import interruptibly
from hz_engine.milp.solving.checks import Task
from hz_engine.milp.solving.conditioning import Conditioned, moderate
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import BOUND_PADDING

logger = logging.getLogger(__name__)

#: The largest cost is scaled to just under 2 to this power, far above any dual tolerance.
COST_EXPONENT: Final = 8
#: A linear program with fewer entries ends too soon to be worth a thread of its own.
BRIEF: Final = 20_000
#: A model with more entries may take seconds to load.
LARGE: Final = 100_000


class ScaledSolver:
    """Takes tasks and gives outcomes, still unchecked, in the units of the original model."""

    def __init__(self, backend: Backend, conditioned: Conditioned, options: Options) -> None:
        self._backend, self._conditioned, self._options = backend, conditioned, options
        self._solver: Solver | None = None
        model = conditioned.model
        self._linear = not model.integer.any()
        self._brief = self._linear and model.A.nnz < BRIEF
        self._row_scale = conditioned.row_scale[conditioned.rows]

    def solve(self, task: Task, deadline: Deadline) -> Outcome:
        conditioned = self._conditioned
        if conditioned.impossible_row is not None:
            ray = np.zeros(conditioned.row_scale.size)
            ray[conditioned.impossible_row] = 1.0
            message = f"row {conditioned.impossible_row} cannot be satisfied"
            return Outcome(Status.INFEASIBLE, multipliers=ray, message=message)
        if not conditioned.rows.size:
            return _without_rows(task, conditioned.row_scale.size)
        if deadline.passed:
            return Outcome(Status.TIME_LIMIT)

        scale = conditioned.column_scale
        cost = task.cost * scale
        exponent = math.frexp(np.abs(cost).max())[1]
        unit = math.ldexp(1.0, max(exponent - COST_EXPONENT, -1000))
        scaled = Task(cost / unit, task.lower / scale, task.upper / scale)
        if not conditioned.bounded:
            scaled = Task(scaled.cost, *moderate(scaled.lower, scaled.upper))
        outcome = self._run(scaled, deadline)

        point, duals = _finite(outcome.point), _finite(outcome.multipliers)
        multipliers = None
        if duals is not None:
            multipliers = np.zeros(conditioned.row_scale.size)
            multipliers[conditioned.rows] = duals * self._row_scale * unit
        proved = self._linear and self._backend.gives_multipliers and conditioned.bounded
        bound = -math.inf if proved else self._padded(outcome, scaled) * unit
        point = None if point is None else point * scale
        return Outcome(outcome.status, point, bound, multipliers, outcome.message)

    def close(self) -> None:
        solver, self._solver = self._solver, None
        if solver is not None:
            solver.close()

    def _run(self, task: Task, deadline: Deadline) -> Outcome:
        try:
            solver, seconds = self._loaded(deadline), deadline.remaining
            limit = math.inf if seconds is None else seconds
            work = partial(solver.solve, task.cost, task.lower, task.upper, limit)
            signalled = threading.current_thread() is threading.main_thread()
            if self._brief or not (signalled or seconds is not None):
                outcome = work()
            else:
                outcome = interruptibly(work, solver.interrupt, deadline)
        except TimeLimitError:
            # The solver may still be running, so it is dropped and not closed.
            self._solver = None
            return Outcome(Status.TIME_LIMIT)
        except BaseException as error:
            # So it may after a signal.
            self._solver = None
            logger.debug("%s was stopped by %r", self._backend.name, error)
            raise
        logger.debug("%s: %s (%s)", self._backend.name, outcome.status, outcome.message)
        return outcome

    def _loaded(self, deadline: Deadline) -> Solver:
        if self._solver is None:
            load = partial(self._backend.load, model := self._conditioned.model, self._options)
            slow = model.A.nnz > LARGE and deadline.remaining is not None
            self._solver = interruptibly(load, lambda: None, deadline) if slow else load()
        return self._solver

    def _padded(self, outcome: Outcome, task: Task) -> float:
        """Return the solver's dual bound, less what its tolerances may have added."""
        # Solvers write "no bound yet" as a huge number, of either sign.
        if outcome.status not in (Status.OPTIMAL, Status.TIME_LIMIT) or not (
            abs(outcome.bound) < 1e19
        ):
            return -math.inf
        tolerance = self._options.tolerance
        # A cost near the dual tolerance may have been ignored.
        faint = (task.cost != 0) & (np.abs(task.cost) < 100 * tolerance)
        ignored = float(np.abs(task.cost[faint]) @ (task.upper - task.lower)[faint])
        return outcome.bound - 10 * tolerance - BOUND_PADDING * abs(outcome.bound) - ignored


def _finite(values: Floats | None) -> Floats | None:
    return values if values is not None and np.isfinite(values).all() else None


def _without_rows(task: Task, rows: int) -> Outcome:
    """Solve a model that has only column bounds, or no columns at all."""
    point = np.where(task.cost > 0, task.lower, task.upper)
    point = np.where(task.cost == 0, np.clip(0.0, task.lower, task.upper), point)
    if np.isinf(point).any():
        return Outcome(Status.UNBOUNDED)
    return Outcome(Status.OPTIMAL, point, task.box_bound(), np.zeros(rows))
