"""The processes that CBC runs in. Starting one is slow, so idle ones are kept for reuse."""

import os
import pickle
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, cast

from hz_engine import processes
from hz_engine.errors import BackendError

_idle: list["Worker"] = []
_inherited: list["Worker"] = []
_all: "weakref.WeakSet[Worker]" = weakref.WeakSet()


class Worker:
    """One process. It ends when dropped, and by itself when this process ends in any way."""

    def __init__(self) -> None:
        if processes.python() is None:
            raise BackendError(f"CBC needs a process of its own, but {processes.NO_PYTHON}")
        # In a session of its own, since a terminal's Ctrl-C is for the caller to act on.
        program = str(Path(__file__).with_name("cbc_worker.py"))
        self._process = processes.start(program, start_new_session=True)
        self._requests = cast(IO[bytes], self._process.stdin)
        self._replies = cast(IO[bytes], self._process.stdout)
        self._end = weakref.finalize(self, processes.end, self._process)
        _all.add(self)
        try:
            self.version: str = pickle.load(self._replies)
        except (EOFError, pickle.UnpicklingError):
            self._end()
            raise BackendError("the mip package could not load CBC's library") from None

    @staticmethod
    def borrow() -> "Worker":
        with suppress(IndexError):
            while (worker := _idle.pop())._process.poll() is not None:
                pass
            return worker
        return Worker()

    def give_back(self) -> None:
        if self._end.alive:
            _idle.append(self)

    def ask(self, request: object, seconds: float) -> Any:
        """Return the reply. After `TimeoutError`, `EOFError` or a signal, the worker is gone."""
        timer = None
        if seconds < threading.TIMEOUT_MAX:
            timer = threading.Timer(seconds, self.stop)
            timer.daemon = True
            timer.start()
        end = time.monotonic() + seconds
        try:
            pickle.dump(request, self._requests)
            self._requests.flush()
            return pickle.load(self._replies)
        except BaseException as error:
            self._end()
            if isinstance(error, EOFError | OSError | ValueError | pickle.UnpicklingError):
                raise (TimeoutError if time.monotonic() >= end - 0.1 else EOFError) from None
            raise
        finally:
            if timer is not None:
                timer.cancel()

    def stop(self) -> None:
        self._process.kill()

    def _disown(self) -> None:
        """In a forked child, let go of the parent's worker without disturbing it."""
        if self._end.detach():
            # The pipes' locks may be held by threads that the child does not have.
            with Path(os.devnull).open("r+b") as nothing:
                for pipe in self._requests, self._replies:
                    os.dup2(nothing.fileno(), pipe.fileno(), inheritable=False)
            self._process.returncode = 0
            _inherited.append(self)


def _after_fork() -> None:
    for worker in list(_all):
        worker._disown()
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
