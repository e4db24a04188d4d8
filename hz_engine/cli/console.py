"""Results go to standard output; notes, warnings and errors to standard error, a line each."""

import json
import logging
import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import click

from hz_engine.errors import InputError
from hz_engine.spelling import width

#: Whether the command that is running was given `--quiet`.
quiet = ContextVar("quiet", default=False)


def say(text: str) -> None:
    """Print a result. A reader that has gone, as `head` does, changes no exit status."""
    context = click.get_current_context()
    context.meta["said"], stream = True, context.obj
    try:
        stream.write(f"{text}\n")
        stream.flush()
    except BrokenPipeError:
        pass
    except OSError as error:
        raise InputError(f"standard output cannot be written: {error.strerror}") from None


def say_report(text: str) -> None:
    """Print a result whose first line sums it up. With `--quiet`, that is all."""
    say(text.partition("\n")[0] if quiet.get() else text)


def is_terminal() -> bool:
    """Say whether results go to a terminal, and not to a file or a program."""
    return bool(click.get_current_context().obj.isatty())


def has_said() -> bool:
    return "said" in click.get_current_context().meta


def say_json(value: dict[str, Any]) -> None:
    """Print one object, with null for the numbers that JSON does not have."""
    say(json.dumps(_finite(value), allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def tell(kind: str, message: object) -> None:
    """Print one line on standard error, over the progress bar if there is one."""
    if kind in ("note", "wrote") and quiet.get():
        return
    with suppress(OSError):
        clear = "\r\x1b[K" if sys.stderr.isatty() else ""
        sys.stderr.write(f"{clear}hz: {kind}: {plain(message)}\n")
        sys.stderr.flush()


def plain(text: object) -> str:
    """Return one line in which nothing from a user's file can steer the terminal."""
    line = " ".join(str(text).split("\n"))
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def outward(lower: float, upper: float, digits: int = 9) -> tuple[float, float]:
    """Round bounds outward, by default to the digits of a table, so that they still hold."""
    from decimal import ROUND_CEILING, ROUND_FLOOR, Context

    down, up = Context(digits, ROUND_FLOOR), Context(digits, ROUND_CEILING)
    return float(down.create_decimal(float(lower))), float(up.create_decimal(float(upper)))


def table(header: Sequence[str], rows: Sequence[Sequence[object]], *, align: str = ">") -> str:
    """Return columns of equal width. Numbers have nine significant digits."""
    cells = [
        [f"{cell:.9g}" if isinstance(cell, float) else plain(cell) for cell in row]
        for row in (header, *rows)
    ]
    widths = [max(map(width, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            f"{cell:{align}{n + len(cell) - width(cell)}}"
            for cell, n in zip(row, widths, strict=True)
        ).rstrip()
        for row in cells
    )


class _LineHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell("warning", record.getMessage())


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show logged warnings and Python's warnings without their source lines."""
    handler = _LineHandler(logging.WARNING)
    logging.getLogger().addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            yield
    finally:
        logging.getLogger().removeHandler(handler)
