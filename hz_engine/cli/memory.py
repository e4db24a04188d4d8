"""Running out of memory, which says nothing about the user's problem."""

import errno
from typing import Final

#: What the system's loader and Python say, under a cap on the address space.
_SIGNS: Final = ("failed to map segment", "cannot allocate memory", "can't start new thread")


def ran_out(error: BaseException) -> bool:
    if isinstance(error, ImportError | RuntimeError):
        return any(sign in str(error).lower() for sign in _SIGNS)
    return isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
