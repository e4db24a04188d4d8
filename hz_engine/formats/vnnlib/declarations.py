"""The tensors that VNN-LIB 2 declares for a network, and the names of their entries."""

import math
import re
from dataclasses import dataclass, field

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats.vnnlib.syntax import Expression, shown

_INDEXED = re.compile(r"([A-Za-z]\w*)(?:\s*\[([\s0-9,]*)\])?", re.ASCII)
_INDICES = re.compile(r"\s*(?:[0-9]{1,9}\s*(?:,\s*[0-9]{1,9}\s*)*)?")
_TYPES = ("real", "float64", "float32", "float16", "bfloat16")
_SIDES = {"declare-input": "X", "declare-output": "Y"}


@dataclass
class Declarations:
    """The inputs are joined in their order, and so are the outputs, the last index fastest."""

    #: By name: "X" or "Y", the place of its first entry among those, and its shape.
    places: dict[str, tuple[str, int, tuple[int, ...]]] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=lambda: {"X": 0, "Y": 0})
    #: The element types, other than the real numbers.
    types: set[str] = field(default_factory=set)

    def declare(self, declarations: list[Expression]) -> None:
        """Take what follows the name in a `declare-network`."""
        if self.places:
            raise InputError("a second network is declared; expected a property of one")
        for each in declarations:
            match each:
                case [str(word), str(name), str(typed)] if word in _SIDES:
                    self._add(_SIDES[word], name, typed)
                case ["declare-hidden", *_]:
                    raise InputError(
                        "a hidden node is declared, which is not read; make it one of the model's"
                        " outputs, and declare it as that"
                    )
                case _:
                    raise InputError(
                        f"found {shown(each)}; expected (declare-input NAME TYPE [SHAPE]) or"
                        " (declare-output NAME TYPE [SHAPE]), in the model's order"
                    )
        if not all(self.sizes.values()):
            raise InputError("the network needs a declare-input and a declare-output")

    def variable(self, text: str) -> str | None:
        """Return what VNN-LIB 1 calls an entry such as `X[0, 2]`, if its tensor is declared."""
        name, indices = _split(text)
        if name not in self.places:
            return None
        side, start, shape = self.places[name]
        indices, place = indices or (), 0
        if len(indices) != len(shape) or any(k >= n for k, n in zip(indices, shape, strict=True)):
            raise InputError(f"{shown(text)} is not an entry of {name}, of shape {list(shape)}")
        for k, n in zip(indices, shape, strict=True):
            place = place * n + k
        return f"{side}_{start + place}"

    def entry(self, side: str, place: int) -> str:
        """Return the name that the file has for an input or an output."""
        for name, (its_side, start, shape) in self.places.items():
            if its_side == side and 0 <= (rest := place - start) < math.prod(shape):
                indices = [rest // math.prod(shape[k + 1 :]) % n for k, n in enumerate(shape)]
                return f"{name}[{','.join(map(str, indices))}]" if shape else name
        return f"{side}_{place}"

    def _add(self, side: str, name: str, typed: str) -> None:
        kind, shape = _split(typed)
        if _split(name) != (name, None) or name in self.places:
            raise InputError(f"{shown(name)} is not a name, or is declared twice")
        if kind.lower() not in _TYPES or shape is None or 0 in shape:
            raise InputError(
                f"{name} is declared as {shown(typed)}; expected `real` or a type of floats, and a"
                " shape such as [1, 5]"
            )
        limits.check_limit(len(shape), limits.NESTING, "dimensions")
        self.types |= {kind.lower()} - {"real"}
        self.places[name] = side, self.sizes[side], shape
        self.sizes[side] += math.prod(shape)
        limits.check_limit(self.sizes[side], limits.NEURONS, "inputs or outputs")


def _split(text: str) -> tuple[str, tuple[int, ...] | None]:
    """Return the word and the numbers of `word[1, 2]`. The word is empty if it has another form."""
    if (found := _INDEXED.fullmatch(text)) is None or not _INDICES.fullmatch(found[2] or ""):
        return "", None
    return found[1], None if found[2] is None else tuple(map(int, re.findall("[0-9]+", found[2])))
