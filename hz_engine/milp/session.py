"""A model that stays loaded for many solves, and the result of each."""

import math
import threading
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Final, Self

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.deadline import Deadline
from hz_engine.errors import InputError, TimeLimitError
from hz_engine.milp import arguments
from hz_engine.milp.contract import Backend, Model, Options, Outcome, Status
from hz_engine.milp.parameters import reconciled
from hz_engine.milp.solving.checks import Task
from hz_engine.milp.solving.formulations import Formulations
from hz_engine.milp.solving.linear import decide_linear
from hz_engine.milp.solving.mixed import decide_mixed
from hz_engine.milp.solving.residues import corrected_direction
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import RESIDUAL

MESSAGES: Final = {
    Status.OPTIMAL: "an optimal point was found",
    Status.INFEASIBLE: "no point satisfies the constraints",
    Status.UNBOUNDED: "the objective improves without end",
    Status.TIME_LIMIT: str(TimeLimitError()),
}


@dataclass(frozen=True, eq=False)
class MILPResult:
    """The answer to one solve, the same in meaning on every backend."""

    status: Status
    #: The best point found. It satisfies the original problem, and its integers are whole.
    point: Floats | None
    #: The objective at `point`.
    objective: float | None
    #: No feasible point is better than this, whatever the status; infinite if nothing is known.
    bound: float
    message: str
    backend: str


class Session:
    """A loaded problem, made by `MILPProblem.load`. Threads that share one take turns."""

    def __init__(
        self, model: Model, objective: Floats, maximize: bool, backend: Backend, options: Options
    ) -> None:
        self._model, self._objective, self._maximize = model, objective, maximize
        options, self._seconds = reconciled(backend, options, linear=not model.integer.any())
        self._formulations = Formulations(_with_whole_bounds(model, options), backend, options)
        self._lock = threading.Lock()
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the solver's memory."""
        with self._lock:
            self._closed = True
            self._formulations.close()

    def solve(
        self,
        objective: ArrayLike | None = None,
        *,
        maximize: bool | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        time_limit: float | None = None,
    ) -> MILPResult:
        """Solve, with these arguments in place of the problem's for this one call."""
        deadline = Deadline.after(time_limit).within(self._seconds)
        model, size = self._model, self._objective.size
        cost = self._objective
        if objective is not None:
            cost = arguments.entries(objective, "objective", size)
        if lower is not None:
            model = replace(model, lower=arguments.entries(lower, "lower", size, infinite=True))
        if upper is not None:
            model = replace(model, upper=arguments.entries(upper, "upper", size, infinite=True))
        if model is not self._model:
            arguments.check_order(model.lower, model.upper)
        sign = -1.0 if (self._maximize if maximize is None else maximize) else 1.0

        # An overflow in a check gives inf or NaN, and either makes that check fail.
        with self._lock, np.errstate(all="ignore"):
            if self._closed:
                raise InputError("the session is closed; load the problem again")
            model = _with_whole_bounds(model, self._formulations.options)
            task = Task(sign * cost, model.lower, model.upper)
            if self._formulations.integers.size and (task.lower > task.upper).any():
                outcome = Outcome(Status.INFEASIBLE, message="an integer's bounds hold no integer")
            else:
                self._cover(task)
                outcome = _decide(self._formulations, task, deadline)
            return _result(outcome, task, sign, self._formulations.backend.name)

    def _cover(self, task: Task) -> None:
        """Load again if the bounds pass those for which entries were removed or shrunk."""
        old = self._formulations
        model = old.given
        if (task.lower < model.lower).any() or (task.upper > model.upper).any():
            lower, upper = np.minimum(task.lower, model.lower), np.maximum(task.upper, model.upper)
            self._formulations = Formulations(
                replace(model, lower=lower, upper=upper), old.backend, old.options
            )
            old.close()


def _with_whole_bounds(model: Model, options: Options) -> Model:
    if not model.integer.any():
        return model
    return replace(
        model,
        lower=np.where(model.integer, np.ceil(model.lower - options.tolerance), model.lower),
        upper=np.where(model.integer, np.floor(model.upper + options.tolerance), model.upper),
    )


def _decide(formulations: Formulations, task: Task, deadline: Deadline) -> Outcome:
    integers = formulations.integers
    linear = not integers.size or (task.lower[integers] == task.upper[integers]).all()
    decide = decide_linear if linear and formulations.backend.gives_multipliers else decide_mixed
    outcome = decide(formulations, task, deadline)
    if outcome.status is not Status.UNBOUNDED:
        return outcome
    # The solver may have meant "infeasible or unbounded": it takes a point and a direction.
    message = "the solver's answer (infeasible or unbounded) could not be confirmed"
    doubt = replace(outcome, status=Status.NUMERICAL, message=message)
    if outcome.point is None:
        found = decide(formulations, replace(task, cost=np.zeros_like(task.cost)), deadline)
        if found.point is None:
            return doubt if found.status is Status.UNBOUNDED else replace(found, bound=doubt.bound)
        doubt = replace(doubt, point=found.point)
    if task.box_bound() == -math.inf and _descends_forever(formulations, task, deadline):
        return Outcome(Status.UNBOUNDED, doubt.point)
    return replace(doubt, status=Status.TIME_LIMIT, message="") if deadline.passed else doubt


def _descends_forever(formulations: Formulations, task: Task, deadline: Deadline) -> bool:
    """Look for a direction that lowers the cost, and that no row or bound ever stops."""
    model = formulations.model
    cone = Model(
        model.A,
        np.where(np.isfinite(model.row_lower), 0.0, -np.inf),
        np.where(np.isfinite(model.row_upper), 0.0, np.inf),
        np.where(np.isfinite(task.lower), 0.0, -1.0),
        np.where(np.isfinite(task.upper), 0.0, 1.0),
        np.zeros_like(model.integer),
    )
    with closing(Formulations(cone, formulations.backend, formulations.options)) as directions:
        ray = _decide(directions, Task(task.cost, cone.lower, cone.upper), deadline).point
    if ray is None:
        return False
    if formulations.has_residues:
        ray = corrected_direction(cone, ray)
    # Along a ray any violation grows without end, so only rounding is forgiven.
    drift, rounding = model.A @ ray, RESIDUAL * (abs(model.A) @ np.abs(ray))
    inside = (drift >= cone.row_lower - rounding) & (drift <= cone.row_upper + rounding)
    return bool(inside.all() and task.cost @ ray < -RESIDUAL * (np.abs(task.cost) @ np.abs(ray)))


def _result(outcome: Outcome, task: Task, sign: float, backend: str) -> MILPResult:
    status, point, bound = outcome.status, outcome.point, outcome.bound
    if status is Status.INFEASIBLE:
        bound = math.inf
    elif status is not Status.OPTIMAL or not task.cost.any():
        bound = max(bound, task.box_bound())
    objective = None
    if point is not None:
        point.flags.writeable = False
        value = float(task.cost @ point)
        objective, bound = sign * value + 0.0, min(bound, value)
    message = outcome.message if status is Status.NUMERICAL else MESSAGES[status]
    return MILPResult(status, point, objective, sign * bound + 0.0, message, backend)
