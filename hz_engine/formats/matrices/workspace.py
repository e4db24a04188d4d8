"""Named variables, as .mat and .npz files hold them. An array is read only when it is wanted."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hz_engine import limits
from hz_engine.errors import InputError


@dataclass(frozen=True)
class Array:
    """Real numbers, or text with a string for each entry."""

    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]
    is_text: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class CellArray:
    """A cell array, or an array of structs, in MATLAB's order."""

    shape: tuple[int, ...]
    items: list["Value"]
    brackets: str = "{}"

    def named(self, name: str) -> dict[str, "Value"]:
        left, right = self.brackets[0], self.brackets[1]
        return {f"{name}{left}{k}{right}": item for k, item in enumerate(self.items, 1)}


@dataclass(frozen=True)
class Unread:
    """What is never opened. It does no harm until it is asked for."""

    what: str
    advice: str = "expected real numbers"


Struct: TypeAlias = dict[str, "Value"]
Value: TypeAlias = Array | CellArray | Unread | Struct

#: More cells than this are a data set, and are not searched.
MOST_CELLS: Final = 10_000
#: Arrays, cells and fields of one file.
MOST_VALUES: Final = 1_000_000
MANY_CELLS: Final = Unread(f"an array of more than {MOST_CELLS:,} cells or structs")
COMPLEX: Final = Unread("complex")
FUNCTION: Final = Unread("a function handle")


def matlab_object(kind: str) -> Unread:
    """Return what stands for an object, whose fields only MATLAB can interpret."""
    advice = "save what it holds as plain arrays"
    if kind in ("ss", "tf", "zpk"):
        advice = "save its matrices, from [A, B, C, D] = ssdata(sys)"
    elif kind == "string":
        advice = "convert it with cellstr"
    elif kind.lower().endswith("network"):
        advice = "export it with exportONNXNetwork, or save its layers as cell arrays W and b"
    return Unread(f"a MATLAB object of class {kind[:63]!r}", advice)


def lines(codes: NDArray[Any], count: int) -> NDArray[Any]:
    """Return the rows of a matrix of characters, which is given column by column."""
    rows = codes.reshape((count, -1), order="F").tolist() if codes.size else []
    return np.array(["".join(map(chr, row)) for row in rows], dtype=str)


def walk(struct: Struct, prefix: str = "") -> Iterator[tuple[str, Value]]:
    """Yield every value at any depth, named as in MATLAB: `sys.A`, `W{2}`, `plants(1).B`."""
    for key, value in struct.items():
        name = prefix + key
        yield name, value
        if isinstance(value, dict):
            yield from walk(value, f"{name}.")
        elif isinstance(value, CellArray):
            yield from walk(value.named(name))


def array_of(value: Value, name: str) -> NDArray[Any]:
    """Return the entries, as a dense array."""
    if isinstance(value, Unread):
        raise InputError(f"the variable {name!r} is {value.what}; {value.advice}")
    if not isinstance(value, Array):
        inside = [each for each, _ in walk({name: value})][1:]
        what = "a struct" if isinstance(value, dict) else "an array of cells or structs"
        raise InputError(f"the variable {name!r} is {what}, of {names(inside)}; expected a matrix")
    limits.check_limit(value.size, limits.WEIGHTS, f"entries in {name!r}")
    return value.load()


def names(every: Iterable[str], most: int = 12) -> str:
    """Return names for a message."""
    shown = [repr(name[:80]) for name in every]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more or "nothing"
