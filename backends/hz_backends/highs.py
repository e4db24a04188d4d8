"""HiGHS, through highspy."""

import math
from typing import Any, ClassVar, Final

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.errors import BackendError, InputError
from hz_engine.milp import Backend, Model, Options, Outcome, Solver, Status
from hz_engine.milp.interruption import interruptibly

STATUSES: Final = {
    "kOptimal": Status.OPTIMAL,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
    "kUnboundedOrInfeasible": Status.UNBOUNDED,
    "kTimeLimit": Status.TIME_LIMIT,
}


class HighsBackend(Backend):
    name = "highs"
    install = "pip install highspy"
    gives_multipliers = True
    parameter_meanings: ClassVar = {
        "time_limit": "time_limit",
        "mip_rel_gap": "gap",
        "mip_abs_gap": "objective",
        "objective_bound": "objective",
        "objective_target": "objective",
    }

    def version(self) -> str:
        import highspy as h

        return f"{h.HIGHS_VERSION_MAJOR}.{h.HIGHS_VERSION_MINOR}.{h.HIGHS_VERSION_PATCH}"

    def load(self, model: Model, options: Options) -> Solver:
        return _Highs(model, options)


class _Highs(Solver):
    def __init__(self, model: Model, options: Options) -> None:
        import highspy

        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._error = highspy.HighsStatus.kError
        self._linear = not model.integer.any()
        settings = {
            "output_flag": False,
            "threads": options.threads,
            "presolve": "on" if options.presolve else "off",
            "primal_feasibility_tolerance": options.tolerance,
            "dual_feasibility_tolerance": options.tolerance,
            "mip_feasibility_tolerance": options.tolerance,
            "mip_rel_gap": options.gap,
            "mip_abs_gap": 0.0,
            # Its fixed effort is many times the whole cost of a small solve.
            "mip_heuristic_run_feasibility_jump": False,
            **options.parameters,
        }
        for name, value in settings.items():
            try:
                refused = self._highs.setOptionValue(name, value) == self._error
            except TypeError:
                refused = True
            if refused:
                raise InputError(f"highs does not accept the parameter {name} = {value!r}")
        self._parallel = settings["threads"] != 1
        A = model.A
        rows, columns = A.shape
        self._columns = np.arange(columns, dtype=np.int32)
        status = self._highs.passModel(
            *(columns, rows, A.nnz, int(highspy.MatrixFormat.kRowwise), 1, 0.0, np.zeros(columns)),
            *(model.lower, model.upper, model.row_lower, model.row_upper),
            *(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data),
            model.integer.astype(np.int32),
        )
        if status == self._error:
            raise BackendError(f"highs refused a model of {rows} rows and {columns} columns")

    def solve(self, cost: Floats, lower: Floats, upper: Floats, time_limit: float) -> Outcome:
        highs = self._highs
        changes = (
            highs.changeColsCost(cost.size, self._columns, cost),
            highs.changeColsBounds(cost.size, self._columns, lower, upper),
        )
        if self._error in changes:
            return Outcome(Status.NUMERICAL, message="the costs or bounds were refused")
        # The simplex method's clock runs on from one solve to the next.
        highs.setOptionValue("time_limit", time_limit + (highs.getRunTime() if self._linear else 0))
        # HiGHS keeps a pool of workers for each calling thread. One of another size makes `run`
        # fail, and one that outlives the solve hangs a forked child; a new thread has neither.
        if self._parallel or highs.run() == self._error:
            interruptibly(highs.run, self.interrupt)

        name = highs.getModelStatus().name
        status = STATUSES.get(name, Status.NUMERICAL)
        if status is Status.INFEASIBLE:
            _, found, ray = highs.getDualRay() if self._linear else (None, False, None)
            return Outcome(status, multipliers=ray if found else None, message=name[1:])
        solution = highs.getSolution()
        point = np.array(solution.col_value) if solution.value_valid else None
        if not self._linear:
            return Outcome(status, point, highs.getInfo().mip_dual_bound, message=name[1:])
        duals = np.array(solution.row_dual) if solution.dual_valid else None
        bound = highs.getObjectiveValue() if status is Status.OPTIMAL else -math.inf
        return Outcome(status, point, bound, duals, name[1:])

    def interrupt(self) -> None:
        # HiGHS's interrupt callbacks would take the GIL at every simplex iteration.
        self._highs.setOptionValue("time_limit", 0.0)
