"""Gurobi, through gurobipy."""

import math
from numbers import Real
from typing import Any, ClassVar, Final

import numpy as np

from hz_engine.errors import BackendError, InputError
from hz_engine.milp import Backend, Model, Options, Outcome, Solver, Status, available_backends
from hz_engine.numerics.arrays import Floats

STATUSES: Final = {
    2: Status.OPTIMAL,
    3: Status.INFEASIBLE,
    4: Status.UNBOUNDED,  # infeasible or unbounded
    5: Status.UNBOUNDED,
    9: Status.TIME_LIMIT,
}
INTERRUPTED: Final = 11
SIZE_LIMIT_EXCEEDED: Final = 10010


class GurobiBackend(Backend):
    name = "gurobi"
    install = 'pip install ".[gurobi]"'
    gives_multipliers = True
    parameter_meanings: ClassVar = {
        "TimeLimit": "time_limit",
        "MIPGap": "gap",
        "MIPGapAbs": "objective",
        "Cutoff": "objective",
        "BestObjStop": "objective",
        "BestBdStop": "objective",
    }

    def version(self) -> str:
        import gurobipy

        _environment().dispose()
        return ".".join(map(str, gurobipy.gurobi.version()))

    def load(self, model: Model, options: Options) -> Solver:
        return _Gurobi(model, options)


class _Gurobi(Solver):
    def __init__(self, model: Model, options: Options) -> None:
        import gurobipy

        self._shape, self._linear = model.A.shape, not model.integer.any()
        # An environment serves one thread at a time, so each model has its own.
        self._environment = _environment()
        self._model: Any = gurobipy.Model(env=self._environment)
        settings = {
            "Threads": options.threads,
            "Presolve": -1 if options.presolve else 0,
            "FeasibilityTol": options.tolerance,
            "OptimalityTol": options.tolerance,
            "IntFeasTol": options.tolerance,
            "MIPGap": options.gap,
            "MIPGapAbs": 0.0,
            # With them, a bounded program with a large bound was "infeasible or unbounded".
            "DualReductions": 0,
            "InfUnbdInfo": int(self._linear),
            **options.parameters,
        }
        for name, value in settings.items():
            try:
                self._model.setParam(name, value)
                if name in options.parameters:
                    _check_range(self._model, name, value)
            except (gurobipy.GurobiError, TypeError, ValueError):
                self.close()
                message = f"gurobi does not accept the parameter {name} = {value!r}"
                raise InputError(message) from None
        kinds = np.where(model.integer, "I", "C")
        columns = self._model.addMVar(kinds.size, lb=model.lower, ub=model.upper, vtype=kinds)
        self._columns = columns.tolist()
        # A range is given as two rows.
        equal = model.row_lower == model.row_upper
        below = np.flatnonzero(np.isfinite(model.row_lower))
        above = np.flatnonzero(np.isfinite(model.row_upper) & ~equal)
        self._rows = np.concatenate([below, above])
        senses = np.concatenate([np.where(equal[below], "=", ">"), np.full(above.size, "<")])
        sides = np.concatenate([model.row_lower[below], model.row_upper[above]])
        self._model.addMConstr(model.A[self._rows], columns, senses, sides)

    def solve(self, cost: Floats, lower: Floats, upper: Floats, time_limit: float) -> Outcome:
        import gurobipy

        model = self._model
        for attribute, values in ("Obj", cost), ("LB", lower), ("UB", upper):
            model.setAttr(attribute, self._columns, values.tolist())
        model.setParam("TimeLimit", time_limit)
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            if error.errno == SIZE_LIMIT_EXCEEDED:
                raise BackendError(self._too_large()) from None
            return Outcome(Status.NUMERICAL, message=str(error))
        if model.Status == INTERRUPTED:
            raise KeyboardInterrupt
        status, message = STATUSES.get(model.Status, Status.NUMERICAL), f"status {model.Status}"
        point = self._read("X") if model.SolCount else None
        if not self._linear:
            return Outcome(status, point, getattr(model, "ObjBound", -math.inf), None, message)
        duals = self._read("FarkasDual" if status is Status.INFEASIBLE else "Pi")
        if duals is not None:
            duals = np.bincount(self._rows, duals, self._shape[0]).astype(np.float64)
        bound = model.ObjVal if status is Status.OPTIMAL else -math.inf
        return Outcome(status, point, bound, duals, message)

    def interrupt(self) -> None:
        self._model.terminate()

    def close(self) -> None:
        self._model.dispose()
        self._environment.dispose()

    def _read(self, attribute: str) -> Floats | None:
        import gurobipy

        try:
            return np.array(self._model.getAttr(attribute))
        except (gurobipy.GurobiError, AttributeError):
            return None

    def _too_large(self) -> str:
        others = [b.name for b in available_backends() if b.available and b.name != "gurobi"]
        return (
            f"gurobi's licence is too small for this model of {self._rows.size} rows and "
            f"{self._shape[1]} columns (the free one allows 2000 of each); "
            f"other backends that work here: {', '.join(others) or 'none'}"
        )


def _check_range(model: Any, name: str, value: object) -> None:
    """Gurobi moves a value into its range, and says so only in its log."""
    info = model.getParamInfo(name)
    if info is not None and isinstance(value, Real) and info[1] is not str:
        least, most = info[3:5]
        # The greatest value of a limit stands for "none".
        if value < least or (value > most and most < 2e9):
            raise ValueError(name)


def _environment() -> Any:
    import gurobipy

    try:
        return gurobipy.Env(params={"OutputFlag": 0})
    except gurobipy.GurobiError as error:
        raise BackendError(f"gurobi cannot start: {error}") from None
