"""When a process turns to machine code: once walking without it has cost as much as loading it.

No search waits for the compiler. If the code is not on disk yet, a process of its own builds it,
and the search goes on in numpy meanwhile.
"""

import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from hz_engine.deadline import Deadline
from hz_engine.errors import InputError

logger = logging.getLogger(__name__)

VARIABLE, MODES = "HZ_COMPILED", ("auto", "always", "never")
#: The effort of all walks so far at which the code is loaded, if so many seconds are left.
WORTHWHILE, SECONDS_LEFT = 0.35, 2.0
#: A build that was begun longer ago than this is taken to have died.
BUILD_SECONDS = 120.0


class Loader:
    def __init__(self) -> None:
        self._effort, self._guard = 0.0, threading.Lock()
        self._descend: Callable[..., None] | None = None
        #: The file that stands while the code is built, once this process has looked for it.
        self._flag: Path | None = None
        self._builder: subprocess.Popen[bytes] | None = None
        self._given_up = False

    def spend(self, effort: float) -> None:
        self._effort += effort

    def descent(self, deadline: Deadline) -> Callable[..., None] | None:
        """Return the compiled descent, if it is to be used by now."""
        if (mode := os.environ.get(VARIABLE) or "auto") not in MODES:
            raise InputError(f"{VARIABLE} is {mode!r}; expected one of {', '.join(MODES)}")
        if mode == "never":
            return None
        if self._descend is None and mode == "always":
            from hz_engine.search.compiled import machine_code

            self._descend = machine_code.built()
        elif self._descend is None and self._effort >= WORTHWHILE and not self._given_up:
            left = deadline.remaining
            if (left is None or left > SECONDS_LEFT) and self._guard.acquire(blocking=False):
                try:
                    self._look()
                except Exception as error:
                    self._given_up = True
                    logger.info("the search goes on without machine code: %r", error)
                finally:
                    self._guard.release()
        return self._descend

    def _look(self) -> None:
        if self._flag is not None and _stands(self._flag):
            return
        from hz_engine.search.compiled import machine_code

        self._descend = machine_code.stored()
        if self._descend is not None:
            logger.info("the search goes on in machine code")
        elif self._flag is not None:
            raise RuntimeError("it could not be built; `hz compile` shows why")
        else:
            self._flag = Path(tempfile.gettempdir(), f"hz-engine-{machine_code.digest()}.building")
            if not _stands(self._flag):
                self._builder = _build(self._flag)


def _stands(flag: Path) -> bool:
    with suppress(FileNotFoundError):
        if 0 <= time.time() - flag.stat().st_mtime + 1 < BUILD_SECONDS:
            return True
        flag.unlink()
    return False


def _build(flag: Path) -> "subprocess.Popen[bytes] | None":
    """Start the build, unless another process just has. It may outlast this one."""
    if getattr(sys, "frozen", False):
        raise RuntimeError("there is no Python to build it with")
    try:
        flag.touch(exist_ok=False)
    except FileExistsError:
        return None
    logger.info("machine code for the search is being built in the background, this once")
    return subprocess.Popen(
        [sys.executable, "-m", __package__, flag],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd=Path(__file__).parents[3],
        start_new_session=True,
    )


LOADER = Loader()
