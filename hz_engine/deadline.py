"""One time limit, shared by the many steps of a query."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from hz_engine.errors import InputError, TimeLimitError

Item = TypeVar("Item")


@dataclass(frozen=True)
class Deadline:
    """A moment on this process's monotonic clock."""

    end: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        """Start the clock; None is no limit."""
        if seconds is None:
            return cls()
        if not seconds >= 0:
            raise InputError(f"the time limit is {seconds}; expected seconds, zero or more")
        return cls(time.monotonic() + seconds)

    @property
    def remaining(self) -> float | None:
        """Seconds left, as a `time_limit=` argument."""
        return None if self.end == math.inf else max(0.0, self.end - time.monotonic())

    @property
    def passed(self) -> bool:
        return time.monotonic() >= self.end

    def within(self, seconds: float) -> "Deadline":
        """Return the earlier of this deadline and `seconds` from now."""
        return Deadline(min(self.end, time.monotonic() + seconds))

    def part(self, parts: float) -> "Deadline":
        """Return the end of the first of so many equal parts of the time that is left."""
        return self.within((self.end - time.monotonic()) / parts)

    def check(self) -> None:
        """Raise `TimeLimitError` once the time is up."""
        if self.passed:
            raise TimeLimitError

    def watched(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the items, with a `check` before each but the first few."""
        for k, item in enumerate(items):
            if k > 8:
                self.check()
            yield item


#: For work that has no time limit.
NEVER = Deadline()
