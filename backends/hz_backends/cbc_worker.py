"""The program that runs CBC: pickled requests on standard input, replies on standard output.

It calls the C interface of the library that `mip` finds, since `mip` itself loads only row by
row and gives no Farkas ray. Linear programs go straight to CBC's LP solver, Clp.
"""

import ctypes
import math
import os
import pickle
import queue
import re
import sys
import tempfile
import threading
import time
from ctypes import c_char_p, c_double, c_int, c_void_p
from typing import Any, Final

import numpy as np

Reply = tuple[str, Any, float, Any]
INTEGER_TOLERANCE: Final = 3
CLP_STATUSES: Final = {0: "OPTIMAL", 1: "INFEASIBLE", 2: "UNBOUNDED", 3: "TIME_LIMIT"}


class Handle:
    """A Cbc or Clp model, whose C functions are called by name."""

    def __init__(self, library: ctypes.CDLL, prefix: str) -> None:
        self._library, self._prefix = library, prefix
        create = getattr(library, f"{prefix}_newModel")
        create.restype = c_void_p
        self._pointer = c_void_p(create())

    def call(self, name: str, *arguments: Any, returns: Any = c_int) -> Any:
        function = getattr(self._library, f"{self._prefix}_{name}")
        function.restype = returns
        return function(self._pointer, *map(_to_c, arguments))

    def array(self, name: str, size: int, *, free: str = "") -> Any:
        address = self.call(name, returns=c_void_p)
        if not address:
            return None
        values = np.frombuffer(ctypes.string_at(address, 8 * size)).copy()
        if free:
            self.call(free, c_void_p(address))
        return values


def _to_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "f":
            value = np.clip(value, -sys.float_info.max, sys.float_info.max)
        return value.ctypes.data_as(c_void_p)
    if isinstance(value, str):
        return value.encode()
    return c_double(value) if isinstance(value, float) else value


class Loaded:
    """The one model that this process holds."""

    def __init__(self, library: ctypes.CDLL, model: Any) -> None:
        self._library = library
        self._matrix, ends, self._integers, self._tolerance, self._gap, self._settings = model
        lower, upper, *self._sides = ends
        self._columns, self._rows = lower.size, self._sides[0].size
        self._clp = Handle(library, "Clp")
        if not self._integers:
            self._load(self._clp, np.zeros_like(lower), lower, upper)
            self._clp.call("setPrimalTolerance", self._tolerance)
            self._clp.call("setDualTolerance", self._tolerance)

    def close(self) -> None:
        self._clp.call("deleteModel")

    def solve(self, cost: Any, lower: Any, upper: Any, seconds: float) -> Reply:
        solve = self._solve_mixed if self._integers else self._solve_linear
        return solve(cost, lower, upper, min(seconds, 1e9))

    def _load(self, handle: Handle, cost: Any, lower: Any, upper: Any) -> None:
        handle.call("setLogLevel", 0)
        arrays = (*self._matrix, lower, upper, cost, *self._sides)
        handle.call("loadProblem", self._columns, self._rows, *arrays)

    def _solve_linear(self, cost: Any, lower: Any, upper: Any, seconds: float) -> Reply:
        clp = self._clp
        clp.call("chgObjCoefficients", cost)
        clp.call("chgColumnLower", lower)
        clp.call("chgColumnUpper", upper)
        clp.call("setMaximumSeconds", seconds)
        clp.call("dual", 0)
        status = CLP_STATUSES.get(clp.call("status"), "NUMERICAL")
        if status == "INFEASIBLE":
            ray = clp.array("infeasibilityRay", self._rows, free="freeRay")
            return status, None, -math.inf, ray
        bound = clp.call("getObjValue", returns=c_double) if status == "OPTIMAL" else -math.inf
        point = clp.array("getColSolution", self._columns)
        return status, point, bound, clp.array("getRowPrice", self._rows)

    def _solve_mixed(self, cost: Any, lower: Any, upper: Any, seconds: float) -> Reply:
        # CBC's documentation advises against solving one model twice.
        cbc = Handle(self._library, "Cbc")
        self._load(cbc, cost, lower, upper)
        for column in self._integers:
            cbc.call("setInteger", column)
        cbc.call("setMaximumSeconds", seconds)
        cbc.call("setAllowableGap", 0.0)
        cbc.call("setAllowableFractionGap", self._gap)
        cbc.call("setPrimalTolerance", self._tolerance)
        cbc.call("setDualTolerance", self._tolerance)
        cbc.call("setDblParam", INTEGER_TOLERANCE, self._tolerance)
        for name, value in {"timeMode": "elapsed", **self._settings}.items():
            cbc.call("setParameter", name, value)
        start = time.monotonic()
        cbc.call("solve")
        point = cbc.array("bestSolution", self._columns)
        bound = cbc.call("getBestPossibleObjValue", returns=c_double)
        if cbc.call("isAbandoned"):
            status = "NUMERICAL"
        elif cbc.call("isSecondsLimitReached"):
            status = "TIME_LIMIT"
        elif time.monotonic() - start >= 0.9 * seconds:
            # Preprocessing that runs out of time reports "infeasible".
            status, bound = "TIME_LIMIT", -math.inf
        elif cbc.call("isProvenOptimal"):
            status, point = "OPTIMAL", cbc.array("getColSolution", self._columns)
            if cbc.call("secondaryStatus") == 0:  # The search ended, and its bound is stale.
                bound = cbc.call("getObjValue", returns=c_double)
        elif cbc.call("isContinuousUnbounded"):
            status = "UNBOUNDED"
        else:
            status = "INFEASIBLE" if cbc.call("isProvenInfeasible") else "NUMERICAL"
        cbc.call("deleteModel")
        return status, point, bound, None


def _refused(library: ctypes.CDLL, parameters: dict[str, str]) -> str | None:
    """Return a parameter that CBC does not accept. It only says so in print, while it solves."""
    one = np.ones(1)
    matrix = np.array([0, 1], "i"), np.array([0], "i"), 2 * one
    for name, value in parameters.items():
        trial = Loaded(
            library, (matrix, (0 * one, one, one, 3 * one), [0], 1e-7, 0.0, {name: value})
        )
        with tempfile.TemporaryFile() as log:
            os.dup2(log.fileno(), 1)
            trial.solve(one, 0 * one, one, 5.0)
            trial.close()
            os.dup2(2, 1)
            log.seek(0)
            if re.search(rb"Unrecognized|Illegal|valid range", log.read()):
                return name
    return None


def _listen(requests: "queue.SimpleQueue[Any]") -> None:
    """Pass requests on, and end the process, even in mid-solve, once the parent is gone."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def main() -> None:
    # What CBC prints joins standard error, which the parent discards.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()

    from mip.cbc import libfile

    library = ctypes.CDLL(libfile)
    library.Cbc_getVersion.restype = c_char_p
    reply: object = library.Cbc_getVersion().decode()
    loaded = None
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        request = requests.get()
        if isinstance(request, dict):
            reply = _refused(library, request)
            continue
        model, *task = request
        if model is not None:
            if loaded is not None:
                loaded.close()
            loaded = Loaded(library, model)
        assert loaded is not None
        reply = loaded.solve(*task)


if __name__ == "__main__":
    try:
        main()
    finally:
        os._exit(1)
