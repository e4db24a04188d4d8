"""The descent as numba compiles it and keeps it on disk. Importing this takes half a second."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from hz_engine import tolerances
from hz_engine.program.nodes import affine, clip
from hz_engine.search.compiled import descent, lanes
from hz_engine.search.compiled.memory import TASK, Batch, Ledger, Pool, Stack, Zonotopes
from hz_engine.search.compiled.tables import CLIP, LAYER, Tables


class _NotStoredError(Exception):
    pass


class _Refusal(event.Listener):  # type: ignore[misc]
    """numba announces a compilation once it has looked on disk in vain."""

    def __init__(self, dispatcher: object) -> None:
        self._dispatcher = dispatcher

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self._dispatcher:
            raise _NotStoredError

    def on_end(self, happening: Any) -> None:
        pass


def digest() -> str:
    """Return a name for the sources that the machine code is made from."""
    paths = sorted(Path(__file__).parent.glob("*.py"))
    paths += [Path(str(module.__file__)) for module in (tolerances, affine, clip)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


def stored() -> Callable[..., None] | None:
    """Return the descent, if it is on disk."""
    dispatcher = _dispatcher()
    try:
        with event.install_listener("numba:compile", _Refusal(dispatcher)):
            return _finished(dispatcher)
    except _NotStoredError:
        return None


def built() -> Callable[..., None]:
    """Return the descent, which is first compiled and stored if need be."""
    return _finished(_dispatcher())


inlined = numba.njit(inline="always")(descent.descend)


def _dispatcher() -> Any:
    # numba would notice a change in this file alone, but it also keys its store by the closure.
    sources = digest()

    def descend(  # type: ignore[no-untyped-def]
        tables, tasks, cells, errors, labels, out, pool, Z, ledger, stack
    ) -> None:
        if len(sources):
            inlined(tables, tasks[0], cells, errors, labels, out, pool, Z, ledger, stack)

    return numba.njit(cache=True, nogil=True, **lanes.OPTIONS)(descend)


def _finished(dispatcher: Any) -> Callable[..., None]:
    tables = Tables(np.zeros(1, LAYER), np.zeros(1, CLIP), np.zeros(1), np.zeros((2, 2)))
    batch, memory = Batch.new(2, 2), (Zonotopes.new(tables), Ledger.new(), Stack.new(tables))
    example = tables, np.zeros(1, TASK), batch, batch.data, batch.facets[0], batch, Pool.new(2)
    dispatcher.compile(tuple(map(numba.typeof, (*example, *memory))))
    dispatcher.disable_compile()
    return dispatcher  # type: ignore[no-any-return]
