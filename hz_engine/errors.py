"""The one exception family."""

from collections.abc import Iterator
from contextlib import contextmanager

OUT_OF_MEMORY = "there is not enough memory"


class HZError(Exception):
    """Base of every error that hz-engine raises on purpose."""


class InputError(HZError, ValueError):
    """An argument or a file is wrong. The message is one line that names the cause."""


class LimitError(InputError):
    """A request is past a stated limit on size. The message names the limit."""


class BackendError(HZError):
    """A solver is unknown, not installed, or refuses the model (a licence's size limit)."""


class UndecidedError(HZError):
    """A query could not be decided: a time limit, or numerical trouble."""


class TimeLimitError(UndecidedError):
    """The time limit passed before the query was decided."""

    def __init__(self, message: str = "the time limit was reached") -> None:
        super().__init__(message)


class PrecisionWarning(RuntimeWarning):
    """Numbers have grown so large that float64 no longer resolves what they are meant to bound."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put the file, key or layer in front of an input error's message."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def contradiction(proved: str, simulated: str) -> str:
    """Return the reason for giving no answer where two that should agree do not."""
    return (
        f"a proof and a simulation contradict each other, so neither is relied on: {proved}, but"
        f" {simulated}"
    )
