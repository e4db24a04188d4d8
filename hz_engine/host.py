"""Settings of the whole process that a call changes for a moment, and puts back."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_turn = threading.RLock()


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Go around a block that saves and restores such a setting, as `catch_warnings` does.

    Of two threads whose blocks overlap, the later would save the other's change and restore that.
    """
    with _turn:
        yield


def _after_fork() -> None:
    global _turn
    _turn = threading.RLock()  # The thread that held it is not in the child.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
