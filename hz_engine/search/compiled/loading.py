"""When a process turns to machine code: once searching without it has cost as much as loading it.

No search waits for the compiler. If the code is not on disk yet, a process of its own builds it,
and the search goes on in numpy meanwhile.
"""

import gc
import logging
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from hz_engine.errors import InputError

if TYPE_CHECKING:
    from hz_engine.search.compiled.machine_code import Routines

logger = logging.getLogger(__name__)

VARIABLE, MODES = "HZ_COMPILED", ("auto", "always", "never")
#: The effort of all searches so far at which the code is loaded as a library, or else by LLVM,
#: and at which it is worth building.
LINKING, LOADING, BUILDING = 0.012, 0.1, 0.5
#: While it is missing, it is looked for again after this much more.
WAITING = 0.2
#: A build that was begun longer ago than this is taken to have died.
BUILD_SECONDS = 120.0


class _Builder(subprocess.Popen[bytes]):
    def __del__(self) -> None:
        """It may outlast this process, which is nothing to warn of."""


class Loader:
    def __init__(self) -> None:
        self._effort, self._guard = 0.0, threading.Lock()
        self._routines: Routines | None = None
        #: The effort at which to look for it next.
        self._due = LINKING
        self._builder: _Builder | None = None

    def spend(self, effort: float) -> None:
        self._effort += effort

    def routines(self) -> "Routines | None":
        """Return the machine code, if it is to be used by now."""
        if (mode := os.environ.get(VARIABLE) or "auto") not in MODES:
            raise InputError(f"{VARIABLE} is {mode!r}; expected one of {', '.join(MODES)}")
        if mode == "never":
            return None
        if self._routines is None and mode == "always":
            from hz_engine.search.compiled import machine_code

            self._routines = machine_code.built()
        elif self._routines is None and self._effort >= self._due:
            with self._guard, _uncollected():
                try:
                    self._routines = self._routines or self._look()
                except Exception as error:
                    self._due = math.inf
                    logger.info("the search goes on without machine code: %r", error)
            if self._routines is not None:
                logger.info("the search goes on in machine code")
        return self._routines

    def _look(self) -> "Routines | None":
        from hz_engine.search.compiled import machine_code

        if self._effort < LOADING:
            self._due = LOADING
            return machine_code.linked()
        # Both of these change after the code is stored, so they are looked at first.
        building = _stands(flag := machine_code.path(".building"))
        ended = self._builder is not None and self._builder.poll() is not None
        if (found := machine_code.stored()) is not None:
            return found
        if ended:
            raise RuntimeError("it could not be built; `hz compile` shows why")
        if not building and self._builder is None and self._effort >= BUILDING:
            self._builder = _build(flag)
        self._due = self._effort + WAITING
        return None


@contextmanager
def _uncollected() -> Iterator[None]:
    """The objects of an import would set off a full collection, which doubles its cost."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _stands(flag: Path) -> bool:
    """Say whether the file that marks a build is there, and remove one that is too old."""
    with suppress(FileNotFoundError):
        if 0 <= time.time() - flag.stat().st_mtime + 1 < BUILD_SECONDS:
            return True
        flag.unlink()
    return False


def _build(flag: Path) -> _Builder | None:
    """Start the build, unless another process just has."""
    if getattr(sys, "frozen", False):
        raise RuntimeError("there is no Python to build it with")
    flag.parent.mkdir(parents=True, exist_ok=True)
    try:
        flag.touch(exist_ok=False)
    except FileExistsError:
        return None
    logger.info("machine code for the search is being built in the background, this once")
    return _Builder(
        [sys.executable, "-m", __package__, flag],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd=Path(__file__).parents[3],
        env=os.environ | {"HZ_CACHE": str(flag.parent)},
        start_new_session=True,
    )


LOADER = Loader()
