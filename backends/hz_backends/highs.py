"""HiGHS, through highspy."""

import math
from typing import Any, ClassVar, Final

import numpy as np

from hz_engine.errors import BackendError, InputError
from hz_engine.milp import Backend, Model, Options, Outcome, Solver, Status
from hz_engine.milp.contract import QuadraticSolver
from hz_engine.milp.interruption import interruptibly
from hz_engine.numerics.arrays import Floats, Sparse
from hz_engine.numerics.tolerances import SOLVER_FLOOR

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

    def quadratic(self) -> QuadraticSolver:
        return _HighsQuadratic()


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


class _HighsQuadratic(QuadraticSolver):
    def __init__(self) -> None:
        import highspy

        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._error = highspy.HighsStatus.kError
        self._formats = int(highspy.MatrixFormat.kRowwise), int(highspy.HessianFormat.kTriangular)
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("threads", 1)
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("primal_feasibility_tolerance", SOLVER_FLOOR)

    def solve(self, model: Model, hessian: Sparse, cost: Floats, time_limit: float) -> Outcome:
        highs, A = self._highs, model.A
        rows, columns = A.shape
        # The rows of the upper triangle are the columns of the lower one, which HiGHS reads.
        status = highs.passModel(
            *(columns, rows, A.nnz, hessian.nnz, *self._formats, 1, 0.0, cost),
            *(model.lower, model.upper, model.row_lower, model.row_upper),
            *(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data),
            *(hessian.indptr.astype(np.int32), hessian.indices.astype(np.int32), hessian.data),
            np.zeros(columns, np.int32),
        )
        if status == self._error:
            return Outcome(Status.NUMERICAL, message="the model was refused")
        # The active-set method can cycle on a degenerate model.
        highs.setOptionValue("qp_iteration_limit", 100 + 5 * (rows + columns))
        highs.setOptionValue("time_limit", time_limit + highs.getRunTime())
        # On a new thread if it may take long, or if this one has a pool of another size.
        if columns > 500 or (highs.run() == self._error and self._unsolved()):
            interruptibly(highs.run, lambda: highs.setOptionValue("time_limit", 0.0))
        name = highs.getModelStatus().name
        if name == "kInfeasible":
            _, found, ray = highs.getDualRay()
            return Outcome(Status.INFEASIBLE, multipliers=ray if found else None)
        solution = highs.getSolution()
        point = np.array(solution.col_value) if solution.value_valid else None
        duals = np.array(solution.row_dual) if solution.dual_valid else None
        return Outcome(STATUSES.get(name, Status.NUMERICAL), point, -math.inf, duals, name[1:])

    def _unsolved(self) -> bool:
        return bool(self._highs.getModelStatus().name == "kNotset")
