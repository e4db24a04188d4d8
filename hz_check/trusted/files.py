"""Reading files and the values in them. What is not understood is refused."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hz_check.trusted.claim import Floats, UnreadableError

#: What Python and numpy raise for a value of the wrong kind or shape.
MALFORMED = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError


@contextmanager
def reading(what: object) -> Iterator[None]:
    try:
        yield
    except (UnreadableError, OSError, EOFError, zlib.error, *MALFORMED) as error:
        raise UnreadableError(f"{what}: {str(error)[:400]}") from None


def content(path: Path, mebibytes: int) -> bytes:
    """Return a file's bytes, unpacked if they are gzip."""
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        found = stream.read((mebibytes << 20) + 1)
    if len(found) > mebibytes << 20:
        raise UnreadableError(f"it is larger than {mebibytes} MiB")
    return found


def text(path: Path) -> str:
    found = content(path, 64)
    return found.decode("utf-16" if found[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def table(value: Any, name: str, required: str, optional: str = "") -> dict[str, Any]:
    """Return a table that has all of some keys, and no others than some more."""
    if not isinstance(value, dict):
        raise UnreadableError(f"{name} is not a table")
    for key in value:
        if key not in f"{required} {optional}".split():
            raise UnreadableError(f"{name} has `{key[:60]}`, which certificates do not cover")
    for key in required.split():
        if key not in value:
            raise UnreadableError(f"{name} needs the key `{key}`")
    return value


def whole(value: Any, name: str) -> int:
    if type(value) not in (int, float) or not 0 <= value < 2**31 or value % 1:
        raise UnreadableError(f"{name} is not a whole number, 0 or more")
    return int(value)


def numbers(value: Any, name: str, *, infinite: bool = False) -> Floats:
    """Return a number, or nested lists of them."""
    if isinstance(value, dict):
        raise UnreadableError(f"{name} is from a `file`, which certificates do not cover")
    entries = np.array(value, dtype=object)
    if not {type(each) for each in entries.ravel()} <= {int, float}:
        raise UnreadableError(f"{name} is not an array of numbers")
    array = entries.astype(np.float64)
    if np.isnan(array).any() or (np.isinf(array).any() and not infinite):
        raise UnreadableError(f"{name} has a number that is not finite")
    return array


def vector(value: Any, name: str, size: int, *, infinite: bool = False) -> Floats:
    """One number stands for every entry."""
    array = numbers(value, name, infinite=infinite)
    if array.shape not in ((), (size,)):
        raise UnreadableError(f"{name} has the shape {array.shape}; expected {size} numbers")
    return np.broadcast_to(array, size).copy()


def matrix(value: Any, name: str, rows: int | None, columns: int | None) -> Floats:
    """A flat list is one row or one column, whichever has the size that is expected."""
    array = numbers(value, name)
    if array.ndim < 2:
        array = array.reshape((1, -1) if rows == 1 or (rows is None and columns != 1) else (-1, 1))
    if array.ndim > 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        expected = f"{rows or 'some'} rows and {columns or 'some'} columns"
        raise UnreadableError(f"{name} has the shape {array.shape}; expected {expected}")
    return array
