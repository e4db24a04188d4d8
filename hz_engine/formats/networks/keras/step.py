"""What a layer is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.builder import NetworkBuilder
from hz_engine.formats.networks.graph.signals import Signal, Value, as_signal
from hz_engine.numerics.arrays import Floats, numbers


@dataclass(frozen=True)
class LayerStep:
    """One call of a layer, on a batch of 1. It pops the options it knows; any left is refused."""

    builder: NetworkBuilder
    place: str
    #: Those of the layer, and the keywords of the call.
    options: dict[str, Any]
    arrays: list[Floats]
    arguments: list[Any]
    #: The major version of Keras, if it is known.
    version: int | None

    @property
    def x(self) -> Signal:
        if len(self.arguments) != 1 or not isinstance(self.arguments[0], Signal | np.ndarray):
            raise InputError("it is not called on one tensor")
        return as_signal(self.arguments[0])

    def operands(self, *keywords: str) -> list[Value]:
        """Return the tensors of a merge layer's list, or the arguments of a function."""
        given = self.arguments + [self.options.pop(k) for k in keywords if k in self.options]
        if len(given) == 1 and not isinstance(given := given[0], list | tuple):
            raise InputError("it is called on one tensor; expected several")
        return [
            x if isinstance(x, Signal) else numbers(x, "an operand", infinite=True) for x in given
        ]

    def take(self, count: int) -> list[Floats]:
        if len(self.arrays) != count:
            raise InputError(f"the file has {len(self.arrays)} arrays for it; expected {count}")
        return [self.arrays.pop(0) for _ in range(count)]

    def channels_first(self) -> bool:
        return bool(self.options.pop("data_format", None) == "channels_first")
