"""The tensors of a graph, and the nodes that receive them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hz_engine import limits
from hz_engine.arrays import Floats, numbers
from hz_engine.errors import InputError
from hz_engine.formats.networks.chain import Affine, check_layer_size
from hz_engine.networks.activations import Activation

Shape: TypeAlias = tuple[int, ...]
Constant: TypeAlias = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Signal:
    """A tensor that depends on the input: its entries, row by row, given the last layer's."""

    map: Affine
    shape: Shape


@dataclass(frozen=True, eq=False)
class Activated:
    """A signal that has yet to pass through an activation, which takes a new layer."""

    signal: Signal
    activation: Activation


Value: TypeAlias = Signal | Constant


@dataclass(frozen=True, eq=False)
class Node:
    """A node's operands. An operator pops the attributes it knows; any that is left is refused."""

    inputs: list[Value | None]
    attributes: dict[str, Any]
    n_outputs: int
    opset: int
    #: Takes the formula of a normalisation that was folded into the weights.
    note: Callable[[str], None]

    def given(self, k: int) -> bool:
        return k < len(self.inputs) and self.inputs[k] is not None

    def value(self, k: int) -> Value:
        if k >= len(self.inputs) or (value := self.inputs[k]) is None:
            raise InputError(f"operand {k + 1} is missing")
        return value

    def values(self) -> list[Value]:
        return [self.value(k) for k in range(len(self.inputs))]

    def constant(self, k: int) -> Constant:
        if isinstance(value := self.value(k), Signal):
            raise InputError(f"operand {k + 1} depends on the input; expected a constant")
        return value

    def floats(self, k: int, *, infinite: bool = False) -> Floats:
        return numbers(self.constant(k), f"operand {k + 1}", infinite=infinite)

    def signal(self, k: int) -> Signal:
        if not isinstance(value := self.value(k), Signal):
            raise InputError(f"operand {k + 1} is a constant; expected it to depend on the input")
        return value

    def integers(self, k: int, attribute: str) -> list[int] | None:
        """Return what is an attribute in old opsets and operand k in new ones, if it is given."""
        if self.given(k):
            return [int(entry) for entry in self.constant(k).ravel()]
        return list(self.attributes.pop(attribute)) if attribute in self.attributes else None


def moved(value: Value, move: Callable[[Constant], Constant]) -> Value:
    """Apply a function that only rearranges, selects or repeats entries."""
    if not isinstance(value, Signal):
        return np.asarray(move(value))
    indices = np.asarray(move(np.arange(value.map.b.size).reshape(value.shape)))
    return Signal(value.map.rows(indices), indices.shape)


def common_shape(*shapes: Shape) -> Shape:
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the shapes {' and '.join(map(str, shapes))} do not match") from None
    check_size(shape)
    return shape


def spread(signal: Signal, shape: Shape) -> Affine:
    """Return the map of a signal that is broadcast to a shape."""
    check_layer_size(math.prod(shape), 1)
    indices = np.arange(signal.map.b.size).reshape(signal.shape)
    return signal.map.rows(np.broadcast_to(indices, shape))


def flat(constant: Constant, shape: Shape) -> Floats:
    """Return the entries of a constant that is broadcast to a shape."""
    if common_shape(constant.shape, shape) != shape:
        raise InputError(f"a constant has shape {constant.shape}; expected it to fit {shape}")
    return np.broadcast_to(constant, shape).astype(np.float64).ravel()


def check_size(shape: Shape) -> None:
    limits.check_limit(math.prod(shape), limits.WEIGHTS, "entries in one tensor")
