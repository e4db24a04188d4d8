"""An executor of local processes that leaves the calling program as it was.

`multiprocessing` would fix the program's start method, run its main script again in each worker,
and leave a tracker process. Nor can its pool be stopped in mid-task.
"""

import io
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from functools import partial
from typing import IO, Any, TypeVar, cast

from hz_engine import processes
from hz_engine.processes import Process
from hz_engine.search.workers import worker

_Result = TypeVar("_Result")


class LocalExecutor(Executor):
    """Each process has a thread here, which starts it, and starts another if it dies."""

    def __init__(self, size: int) -> None:
        #: How often the cancel flag has been raised.
        self.rings = 0
        self._size, self._closed = size, False
        self._tasks: queue.SimpleQueue[tuple[Future[Any], object] | None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        #: Each process, with a lock on its input. `_guard` is held to add to them or end them.
        self._processes: dict[Process, threading.Lock] = {}
        self._guard, self._cancels = threading.Lock(), threading.Event()
        self._ringer = _thread(self._pass_on_rings)

    def submit(
        self, function: Callable[..., _Result], /, *arguments: Any, **keywords: Any
    ) -> Future[_Result]:
        if self._closed:
            raise BrokenExecutor("the workers have been ended")
        if len(self._threads) < self._size:
            self._threads.append(_thread(self._serve))
        future: Future[_Result] = Future()
        self._tasks.put((future, partial(function, *arguments, **keywords)))
        return future

    def ring(self) -> None:
        self.rings += 1
        self._cancels.set()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Kill the processes. Whatever the arguments, tasks that are not done fail."""
        with self._guard:
            self._closed = True
            for process in list(self._processes):
                process.kill()
        self._cancels.set()
        for _ in range(self._size):
            self._tasks.put(None)
        for thread in (*self._threads, self._ringer) if wait else ():
            thread.join(1)

    def _serve(self) -> None:
        process = None
        while (item := self._tasks.get()) is not None:
            future, task = item
            if not future.set_running_or_notify_cancel():
                continue
            try:
                process = process or self._start()
                self._send(process, pickle.dumps(task, pickle.HIGHEST_PROTOCOL))
                reply = worker.receive(cast(IO[bytes], process.stdout))[1]
            except (OSError, EOFError) as error:
                self._end(process)
                process = None
                future.set_exception(BrokenExecutor(f"a worker's process is gone: {error}"))
            except Exception as error:
                future.set_exception(error)
            else:
                _settle(future, reply)
        self._end(process)

    def _start(self) -> Process:
        main = sys.modules.get("__main__")
        name = getattr(getattr(main, "__spec__", None), "name", "")
        with self._guard:
            if self._closed:
                raise EOFError("the workers have been ended")
            process = processes.start(
                "-c", worker.PROGRAM, name, str(getattr(main, "__file__", ""))
            )
            self._processes[process] = threading.Lock()
        # Python's start may have printed something before it.
        if not any(line.endswith(worker.GREETING) for line in cast(IO[bytes], process.stdout)):
            self._end(process)
            raise EOFError("it could not start")
        return process

    def _end(self, process: "Process | None") -> None:
        if process is not None:
            processes.end(process)
            del self._processes[process]

    def _send(self, process: Process, message: bytes) -> None:
        with self._processes[process]:
            worker.send(cast(IO[bytes], process.stdin), message, self.rings)

    def _pass_on_rings(self) -> None:
        while not self._closed:
            self._cancels.wait()
            self._cancels.clear()
            for process in list(self._processes):
                with suppress(OSError, ValueError, KeyError):  # It has ended.
                    self._send(process, b"")


class _Replies(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class("__main__" if module == worker.MAIN else module, name)


def _settle(future: Future[Any], reply: bytes) -> None:
    try:
        succeeded, value = _Replies(io.BytesIO(reply)).load()
    except Exception as error:
        succeeded, value = False, error
    (future.set_result if succeeded else future.set_exception)(value)


def _thread(work: Callable[[], None]) -> threading.Thread:
    def run() -> None:
        if os.name == "posix":
            # Processes inherit this: a terminal's Ctrl-C is for the caller to act on.
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGPIPE})
        work()

    thread = threading.Thread(target=run, name="hz-workers", daemon=True)
    thread.start()
    return thread
