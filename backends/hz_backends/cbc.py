"""CBC, from the `mip` package, in a process of its own.

In the caller's process CBC would print from C, take over SIGINT, ignore Ctrl-C, share static
state between threads, and abort on a failed assertion.
"""

import importlib.util
import math
from typing import ClassVar, Final

from hz_backends.cbc_process import Worker
from hz_engine.errors import InputError
from hz_engine.milp import Backend, Model, Options, Outcome, Solver, Status
from hz_engine.numerics.arrays import Floats

#: From 100 on, CBC reads a number of threads as a mode.
THREADS: Final = 99


def _abbreviated(name: str, least: int, meaning: str) -> dict[str, str]:
    return {name[:length]: meaning for length in range(least, len(name) + 1)}


class CbcBackend(Backend):
    name = "cbc"
    install = 'pip install ".[cbc]"'
    gives_multipliers = True
    tunes_linear_programs = False
    parameter_meanings: ClassVar = {
        **_abbreviated("seconds", 3, "time_limit"),
        **_abbreviated("ratioGap", 5, "gap"),
        **_abbreviated("allowableGap", 5, "objective"),
        **_abbreviated("cutoff", 4, "objective"),
    }

    def version(self) -> str:
        if importlib.util.find_spec("mip") is None:
            raise ModuleNotFoundError("No module named 'mip'")
        worker = Worker.borrow()
        worker.give_back()
        return worker.version

    def load(self, model: Model, options: Options) -> Solver:
        if options.parameters:
            worker = Worker.borrow()
            name = worker.ask({k: str(v) for k, v in options.parameters.items()}, math.inf)
            worker.give_back()
            if name is not None:
                value = options.parameters[name]
                raise InputError(f"cbc does not accept the parameter {name} = {value!r}")
        return _Cbc(model, options)


class _Cbc(Solver):
    def __init__(self, model: Model, options: Options) -> None:
        settings = {
            # With its bound propagation, CBC calls feasible models infeasible.
            "boundPropLevel": "off",
            # Otherwise it skips improvements below 1e-5, and its bound is wrong by as much.
            "increment": 0,
            "allowableGap": 0,
            "ratioGap": options.gap,
            "primalTolerance": options.tolerance,
            "dualTolerance": options.tolerance,
            "integerTolerance": options.tolerance,
            **({} if options.presolve else {"preprocess": "off", "presolve": "off", "cuts": "off"}),
            **({"threads": min(options.threads, THREADS)} if options.threads > 1 else {}),
            **options.parameters,
        }
        A = model.A.tocsc()
        self._model = (
            (A.indptr.astype("i"), A.indices.astype("i"), A.data),
            (model.lower, model.upper, model.row_lower, model.row_upper),
            model.integer.nonzero()[0].tolist(),
            options.tolerance,
            options.gap,
            {name: str(value) for name, value in settings.items()},
        )
        self._worker: Worker | None = None

    def solve(self, cost: Floats, lower: Floats, upper: Floats, time_limit: float) -> Outcome:
        model = None
        if self._worker is None:
            self._worker, model = Worker.borrow(), self._model
        try:
            # CBC does not look at its clock in every phase.
            reply = self._worker.ask((model, cost, lower, upper, time_limit), time_limit + 0.5)
        except TimeoutError:
            self._worker = None
            return Outcome(Status.TIME_LIMIT)
        except EOFError:
            self._worker = None
            return Outcome(Status.NUMERICAL, message="CBC's process ended")
        status, point, bound, multipliers = reply
        return Outcome(Status[status], point, bound, multipliers)

    def interrupt(self) -> None:
        if (worker := self._worker) is not None:
            worker.stop()

    def close(self) -> None:
        worker, self._worker = self._worker, None
        if worker is not None:
            worker.give_back()
