"""When a process turns to machine code: once searching without it has cost as much as loading it.

No search waits for the compiler. If the code is not on disk yet, a process of its own builds it,
and the search goes on in numpy meanwhile.
"""

import logging
import math
import os
import threading
from typing import TYPE_CHECKING

from hz_engine.errors import InputError

if TYPE_CHECKING:
    from hz_engine.domains.native.machine_code import Routines
    from hz_engine.processes import Process

logger = logging.getLogger(__name__)

VARIABLE, MODES = "HZ_COMPILED", ("auto", "always", "never")
#: The effort of all searches so far at which the code is loaded as a library, or else by LLVM,
#: and at which it is worth building.
LINKING, LOADING, BUILDING = 0.012, 0.1, 0.5
#: While it is missing, it is looked for again after this much more.
WAITING = 0.2


class Loader:
    def __init__(self) -> None:
        self._effort, self._guard = 0.0, threading.Lock()
        self._routines: Routines | None = None
        #: The effort at which to look for it next.
        self._due = LINKING
        self._builder: Process | None = None

    def spend(self, effort: float) -> None:
        self._effort += effort

    def routines(self) -> "Routines | None":
        """Return the machine code, if it is to be used by now."""
        if (mode := os.environ.get(VARIABLE) or "auto") not in MODES:
            raise InputError(f"{VARIABLE} is {mode!r}; expected one of {', '.join(MODES)}")
        if mode == "never":
            return None
        if self._routines is None and mode == "always":
            from hz_engine.domains.native import builder

            with self._guard:
                self._routines = self._routines or builder.built(must_store=False)
        elif self._routines is None and self._effort >= self._due:
            with self._guard:
                try:
                    self._routines = self._routines or self._look()
                except Exception as error:
                    self._due = math.inf
                    # A folder that is refused is the user's to mend.
                    level = logging.WARNING if isinstance(error, InputError) else logging.INFO
                    logger.log(level, "the search goes on without machine code: %s", error)
            if self._routines is not None:
                logger.info("the search goes on in machine code")
        return self._routines

    def _look(self) -> "Routines | None":
        from hz_engine.domains.native import builder, machine_code

        if self._effort < LOADING:
            self._due = LOADING
            return machine_code.linked()
        # Both of these change after the code is stored, so they are looked at first.
        building = builder.running()
        ended = self._builder is not None and self._builder.poll() is not None
        if (found := machine_code.stored()) is not None:
            return found
        if ended:
            raise RuntimeError("it could not be built; `hz compile` shows why")
        if not building and self._builder is None and self._effort >= BUILDING:
            self._builder = builder.start()
        self._due = self._effort + WAITING
        return None

    def _after_fork(self) -> None:
        """The build is the parent's, and so is any thread that held the lock."""
        self._guard, self._builder = threading.Lock(), None


LOADER = Loader()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=LOADER._after_fork)
