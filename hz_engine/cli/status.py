"""Exit statuses."""

from enum import IntEnum


class Exit(IntEnum):
    #: Safe, unsat, or nothing to decide.
    DONE = 0
    UNSAFE = 1
    BAD_INPUT = 2
    UNKNOWN = 3
    #: Python and click would say 1, and a crash must never read as "unsafe".
    CRASH = 4
