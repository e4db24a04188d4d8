"""SCIP, through pyscipopt. Linear programs go straight to SCIP's LP solver, SoPlex."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, ClassVar, Final

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import InputError
from hz_engine.milp import Backend, Model, Options, Outcome, Solver, Status
from hz_engine.numerics.arrays import Floats

STATUSES: Final = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.UNBOUNDED,
    "timelimit": Status.TIME_LIMIT,
}
INFINITY: Final = 1e20
#: SCIP refuses more threads than this.
THREADS: Final = 64
#: `pyscipopt.LP` holds the GIL, so it runs this many iterations at a time.
SLICE: Final = 200
#: One token for each call into SCIP that is running with its error messages off.
_quiet_calls: set[object] = set()


class ScipBackend(Backend):
    name = "scip"
    install = "pip install pyscipopt"
    gives_multipliers = True
    tunes_linear_programs = False
    parameter_meanings: ClassVar = {
        "limits/time": "time_limit",
        "limits/gap": "gap",
        "limits/absgap": "objective",
        "limits/primal": "objective",
        "limits/dual": "objective",
    }

    def version(self) -> str:
        from pyscipopt import scip

        return f"{scip.MAJOR}.{scip.MINOR}.{scip.PATCH}"

    def load(self, model: Model, options: Options) -> Solver:
        if model.integer.any():
            return _Scip(model, options)
        if options.parameters:
            _configured(options)  # They do not apply to SoPlex, but a wrong one is still an error.
        return _Soplex(model, options)


class _Scip(Solver):
    def __init__(self, model: Model, options: Options) -> None:
        from pyscipopt import Expr, ExprCons
        from pyscipopt.scip import Term

        self._scip = scip = _configured(options)
        self._columns = [
            scip.addVar(vtype="I" if whole else "C", lb=max(low, -INFINITY), ub=min(high, INFINITY))
            for whole, low, high in zip(model.integer, model.lower, model.upper, strict=True)
        ]
        self._terms = [Term(column) for column in self._columns]
        self._lower, self._upper = model.lower, model.upper
        for row, low, high in zip(_rows(model), model.row_lower, model.row_upper, strict=True):
            expression = Expr({self._terms[j]: value for j, value in row})
            scip.addCons(ExprCons(expression, max(low, -INFINITY), min(high, INFINITY)))

    def solve(self, cost: Floats, lower: Floats, upper: Floats, time_limit: float) -> Outcome:
        from pyscipopt import Expr

        scip = self._scip
        scip.freeTransform()
        for j in np.flatnonzero((lower != self._lower) | (upper != self._upper)):
            # Opened first, so that the bounds never cross on the way.
            scip.chgVarLb(self._columns[j], max(min(lower[j], self._lower[j]), -INFINITY))
            scip.chgVarUb(self._columns[j], min(upper[j], INFINITY))
            scip.chgVarLb(self._columns[j], max(lower[j], -INFINITY))
        self._lower, self._upper = lower, upper
        scip.setObjective(Expr({self._terms[j]: cost[j] for j in np.flatnonzero(cost)}))
        scip.setParam("limits/time", min(time_limit, INFINITY))
        try:
            with _quiet():
                scip.optimizeNogil()
        except Exception as error:  # pyscipopt raises nothing more specific.
            return Outcome(Status.NUMERICAL, message=str(error))
        name, point = scip.getStatus(), None
        if scip.getNSols():
            best = scip.getBestSol()
            point = np.array([scip.getSolVal(best, column) for column in self._columns])
        return Outcome(STATUSES.get(name, Status.NUMERICAL), point, scip.getDualbound(), None, name)

    def interrupt(self) -> None:
        # `interruptSolve` prints an error in some stages; a limit can be set in any.
        self._scip.setParam("limits/time", 0.0)

    def close(self) -> None:
        self._scip.freeProb()


class _Soplex(Solver):
    def __init__(self, model: Model, options: Options) -> None:
        from pyscipopt import LP
        from pyscipopt.scip import PY_SCIP_LPPARAM as SCIP_LPPARAM

        self._lp: Any = LP()
        lp, size = self._lp, model.lower.size
        self._cost, self._lower, self._upper = np.zeros(size), model.lower, model.upper
        self._infinity = lp.infinity()
        lp.addCols([[]] * size, [0.0] * size, self._finite(model.lower), self._finite(model.upper))
        lp.addRows(list(_rows(model)), self._finite(model.row_lower), self._finite(model.row_upper))
        lp.setIntParam(SCIP_LPPARAM.PRESOLVING, options.presolve)
        lp.setIntParam(SCIP_LPPARAM.LPITLIM, SLICE)
        lp.setRealParam(SCIP_LPPARAM.FEASTOL, options.tolerance)
        lp.setRealParam(SCIP_LPPARAM.DUALFEASTOL, options.tolerance)
        # Each slice starts SoPlex's own guard against cycling afresh.
        self._slices = 10 + 100 * sum(model.A.shape) // SLICE
        self._interrupted = False

    def solve(self, cost: Floats, lower: Floats, upper: Floats, time_limit: float) -> Outcome:
        lp, deadline = self._lp, Deadline.after(time_limit)
        for j in np.flatnonzero(cost != self._cost).tolist():
            lp.chgObj(j, cost[j])
        for j in np.flatnonzero((lower != self._lower) | (upper != self._upper)).tolist():
            lp.chgBound(j, max(lower[j], -self._infinity), min(upper[j], self._infinity))
        self._cost, self._lower, self._upper = cost, lower, upper
        try:
            for _ in range(self._slices):
                with _quiet():
                    value = lp.solve()
                if lp.isOptimal():
                    point, duals = np.array(lp.getPrimal()), np.array(lp.getDual())
                    return Outcome(Status.OPTIMAL, point, value, duals)
                if (ray := lp.getDualRay()) is not None:
                    return Outcome(Status.INFEASIBLE, multipliers=np.array(ray))
                if lp.getNIterations() < SLICE:
                    return Outcome(Status.UNBOUNDED)
                if deadline.passed or self._interrupted:
                    return Outcome(Status.TIME_LIMIT)
        except Exception as error:  # pyscipopt raises nothing more specific.
            return Outcome(Status.NUMERICAL, message=str(error))
        return Outcome(Status.NUMERICAL, message="the simplex method stalled")

    def interrupt(self) -> None:
        self._interrupted = True

    def _finite(self, values: Floats) -> list[float]:
        return list(np.clip(values, -self._infinity, self._infinity))


@cache
def _library() -> ctypes.CDLL | None:
    from pyscipopt import scip

    library = ctypes.PyDLL(scip.__file__)
    return library if hasattr(library, "SCIPmessageSetErrorPrinting") else None


@contextmanager
def _quiet() -> Iterator[None]:
    """Turn off SCIP's error messages, which ignore `hideOutput` and have one switch a process."""
    library, token = _library(), object()
    if library is None:
        yield
        return
    try:
        _quiet_calls.add(token)
        library.SCIPmessageSetErrorPrinting(None, None)
        yield
    finally:
        _quiet_calls.discard(token)
        if not _quiet_calls:
            library.SCIPmessageSetErrorPrintingDefault()
        if _quiet_calls:  # Another thread may have begun between the two lines above.
            library.SCIPmessageSetErrorPrinting(None, None)


def _configured(options: Options) -> Any:
    import pyscipopt

    scip: Any = pyscipopt.Model()
    scip.hideOutput()
    if not options.presolve:
        scip.setPresolve(pyscipopt.scip.PY_SCIP_PARAMSETTING.OFF)
    settings = {
        "misc/catchctrlc": False,
        "lp/threads": min(options.threads, THREADS),
        "limits/gap": options.gap,
        # In trouble SCIP asks SoPlex for a thousandth of this, and below 1e-10 SoPlex prints.
        "numerics/feastol": max(options.tolerance, 1e-7),
    }
    known = scip.getParams() if options.parameters else settings
    for name, value in (settings | dict(options.parameters)).items():
        try:
            if name not in known:
                raise KeyError(name)
            with _quiet():
                scip.setParam(name, value)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"scip does not accept the parameter {name} = {value!r}") from None
    return scip


def _rows(model: Model) -> Iterator[list[tuple[int, float]]]:
    entries = list(zip(model.A.indices.tolist(), model.A.data.tolist(), strict=True))
    for start, end in pairwise(model.A.indptr.tolist()):
        yield entries[start:end]
