"""Letting Ctrl-C or a deadline stop a solver that is busy in native code."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Final, TypeVar

from hz_engine.deadline import NEVER, Deadline
from hz_engine.errors import TimeLimitError

Result = TypeVar("Result")

#: Seconds to wait for an interrupted solver before leaving it to end in the background.
GRACE: Final = 1.0
#: Seconds past a deadline at which it is left likewise: some phases never look at the clock.
OVERTIME: Final = 0.5


def interruptibly(
    work: Callable[[], Result], interrupt: Callable[[], None], deadline: Deadline = NEVER
) -> Result:
    """Run `work` on a new thread while this one waits, free to take signals.

    Raises `TimeLimitError` if it goes on well past the deadline.
    """
    future: Future[Result] = Future()
    done = threading.Event()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)
        done.set()

    thread = threading.Thread(target=run, name="hz-solver", daemon=True)
    try:
        thread.start()
        # A signal that the system delivers to another thread does not end an untimed wait.
        while not done.wait(0.1):
            if time.monotonic() > deadline.end + OVERTIME:
                raise TimeLimitError
    except BaseException as error:
        give_up = time.monotonic() + (0.05 if isinstance(error, TimeLimitError) else GRACE)
        # Repeated, since a solver that is only just starting clears the request.
        while not done.is_set() and time.monotonic() < give_up:
            interrupt()
            done.wait(0.02)
        raise
    thread.join()
    return future.result()
