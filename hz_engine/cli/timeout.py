"""A hard stop for work whose own time limit is only looked at now and then."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from typing import TypeVar

from hz_engine.errors import TimeLimitError

Result = TypeVar("Result")


def within(seconds: float | None, work: Callable[[], Result]) -> Result:
    """Return what `work` does, or raise `TimeLimitError` and leave it to end with the process."""
    if seconds is None:
        return work()
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=copy_context().run, args=(run,), name="hz-work", daemon=True).start()
    if not wait([future], min(seconds, threading.TIMEOUT_MAX)).done:
        raise TimeLimitError
    return future.result()
