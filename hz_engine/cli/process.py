"""What belongs to the process as a whole: its streams, its signals and its end."""

import atexit
import os
import signal
import sys
import threading
import traceback
from contextlib import suppress
from typing import NoReturn

from hz_engine import files, heap, processes
from hz_engine.cli.status import Exit

#: Seconds that the libraries' exit handlers may take.
_GRACE = 0.5


def main() -> NoReturn:
    """Work on another thread, so that this one can take a signal while a solver is busy."""
    statuses: list[int] = []

    def work() -> None:
        try:
            from hz_engine.cli.program import run

            statuses.append(run(sys.argv[1:]))
        except BaseException:
            traceback.print_exc()

    for name in processes.THREAD_COUNTS:
        os.environ.setdefault(name, "1")
    for number in (getattr(signal, name, 0) for name in ("SIGINT", "SIGTERM", "SIGHUP")):
        if number and signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _interrupted)
    heap.tune_process()
    _guard_streams()
    # A new thread's stack is as small as 128 KB on some systems.
    threading.stack_size(16 * 2**20)
    thread = threading.Thread(target=work, name="hz-command", daemon=True)
    thread.start()
    threading.stack_size(0)
    # A signal that the system delivers to another thread does not end an untimed wait.
    while thread.is_alive():
        thread.join(0.1)
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    _leave(statuses[0] if statuses else Exit.CRASH)


def _guard_streams() -> None:
    """Send what native code and child processes print to standard error."""
    for descriptor in (0, 1, 2):
        try:
            os.fstat(descriptor)
        except OSError:
            os.open(os.devnull, os.O_RDWR)  # It takes the lowest number, the closed one.
    encoding = getattr(sys.stdout, "encoding", None)
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=encoding, errors="backslashreplace")
    sys.stderr = sys.stderr or os.fdopen(2, "w")
    os.dup2(2, 1)


def _interrupted(number: int, _: object) -> NoReturn:
    with suppress(OSError):
        os.write(2, b"\r\x1b[K" * os.isatty(2) + b"hz: interrupted\n")
    processes.dismiss()
    _leave(128 + number)


def _leave(status: int) -> NoReturn:
    """End at once, and the workers with us. Python's own exit can crash under a running solver."""
    try:
        # Work that is still running would now report that its workers have died.
        nothing = os.open(os.devnull, os.O_WRONLY)
        for descriptor in (sys.stdout.fileno(), 1, 2):
            os.dup2(nothing, descriptor)
        files.abandon()
        # The handlers remove temporary folders, and let a build of machine code go on.
        handlers = threading.Thread(target=atexit._run_exitfuncs, daemon=True)
        handlers.start()
        handlers.join(_GRACE)
    finally:
        os._exit(status)
