"""The paths through a Python function with `if`, joined into one formula of conditionals."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from hz_engine import limits
from hz_engine.errors import InputError, LimitError
from hz_engine.graphs import conditions
from hz_engine.graphs.expressions import Builder

T = TypeVar("T")


class TracedPath:
    """Answers the conditions that a traced function asks, in each way in turn."""

    def __init__(self, builder: Builder) -> None:
        self.builder, self._count = builder, 0
        #: Until this is set, a condition is an error.
        self.branching = False
        #: An error that the function was given, and may have caught.
        self.refusal: InputError | None = None
        #: The conditions of the present path, in the order in which they were first asked.
        self._answers: dict[int, bool] = {}

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.refusal = error
            raise

    def unrefused(self, result: T) -> T:
        """What a function does after catching such an error, it would not do with numbers."""
        if self.refusal is not None:
            raise self.refusal
        return result

    def holds(self, condition: int) -> bool:
        if (known := self.builder.number(condition)) is not None:
            return bool(known)
        if not self.branching:
            raise InputError("the function branches")
        plain, same = conditions.positive(self.builder, condition)
        answer = self._answers.setdefault(plain, True)
        if len(self._answers) > limits.NESTING:
            raise _too_many(f"{limits.NESTING} conditions in a row")
        return answer == same

    def outputs(self, run: Callable[[], list[int]]) -> list[int]:
        """Return what the function gives on all paths that begin with the present answers."""
        given, self._count = len(self._answers), self._count + 1
        if self._count > limits.PATHS:
            raise _too_many(f"{limits.PATHS:,} paths")
        found = run()
        while len(self._answers) > given:
            condition, _ = self._answers.popitem()
            self._answers[condition] = False
            other = self.outputs(run)
            del self._answers[condition]
            if len(other) != len(found):
                raise InputError(
                    f"the function gives {len(found)} values on one side of an `if` and"
                    f" {len(other)} on the other; expected the same number"
                )
            pairs = zip(found, other, strict=True)
            found = [conditions.chosen(self.builder, condition, *pair) for pair in pairs]
        return found


def _too_many(what: str) -> LimitError:
    return LimitError(
        f"the function has more than {what}; write separate choices with np.where, and a `while`"
        " that wraps an angle with %"
    )
