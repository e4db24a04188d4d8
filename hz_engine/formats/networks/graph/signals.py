"""Tensors that depend on the input, and moving their entries about."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.graphs import matrices
from hz_engine.graphs.graph import Action
from hz_engine.graphs.ops.activation import IDENTITY, is_partial
from hz_engine.graphs.unfolded import Operation, OperationKind
from hz_engine.numerics.arrays import Bools, Floats, Ints, numbers
from hz_engine.numerics.blocks import Matrix

Shape: TypeAlias = tuple[int, ...]
Constant: TypeAlias = NDArray[Any]

#: A larger matrix is not kept beside its product with others.
_KEPT_WEIGHTS = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """Neurons: `action(argument)`, or an input of the model if there is no argument.

    The argument has an action's first operands, and then its second.
    """

    size: int
    argument: "Signal | None" = None
    action: Action = IDENTITY
    #: A source is younger than all that it depends on.
    birth: int = field(default_factory=count().__next__)
    #: Whether it has no value at some inputs. Then nor has zero times it, so zeros stay stored.
    partial: bool = field(init=False)

    def __post_init__(self) -> None:
        inherited = self.argument is not None and self.argument.partial
        vars(self)["partial"] = inherited or is_partial(self.action)


@dataclass(frozen=True, eq=False, repr=False)
class Signal:
    """A tensor whose entries, the last index fastest, are `offset + Σ matrix @ source`."""

    terms: dict[Source, Matrix]
    offset: Floats
    shape: Shape
    #: What the model does to get it, which tells how it rounds.
    operation: Operation
    #: Of a softmax: what it was taken of, whose entries are in the same order.
    scores: "Signal | None" = None

    @classmethod
    def of(cls, source: Source, shape: Shape, operation: Operation) -> Self:
        check_width(size := source.size)
        return cls({source: matrices.identity(size)}, np.zeros(size), shape, operation)

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def partial(self) -> bool:
        return any(source.partial for source in self.terms)

    @property
    def varies(self) -> Bools:
        """Which entries depend on the input."""
        found = np.zeros(self.size, bool)
        for M in self.terms.values():
            found |= matrices.used_rows(M)
        return found

    @property
    def has_weights(self) -> bool:
        """Whether a matrix has been applied since the last activation."""
        return any(matrices.picked(M) is None for M in self.terms.values())

    def mapped(self, M: Matrix, shape: Shape) -> "Signal":
        """Return `M @ self`, in a shape."""
        if M.size > _KEPT_WEIGHTS:
            return self._mapped(M, shape, unknown(f"a layer of over {_KEPT_WEIGHTS:,} weights"))
        return self._mapped(M, shape, made(OperationKind.LINEAR, self, data=M))

    def _mapped(self, M: Matrix, shape: Shape, operation: Operation) -> "Signal":
        check_width(M.shape[0])
        terms = {s: matrices.product(M, term, zeros=s.partial) for s, term in self.terms.items()}
        kept = {s: term for s, term in terms.items() if term.size}
        return Signal(kept, M @ self.offset, shape, operation)

    def taken(self, indices: Ints) -> "Signal":
        """Return these entries, in the shape of the indices. The index -1 gives a zero."""
        check_width(indices.size)
        if np.array_equal(indices.ravel(), np.arange(self.size)):
            return replace(self, shape=indices.shape)
        operation = made(OperationKind.TAKE, self, data=(places := indices.ravel()))
        return self._mapped(matrices.selection(places, self.size), indices.shape, operation)

    def indices(self) -> Ints:
        return np.arange(self.size).reshape(self.shape)


Value: TypeAlias = Signal | Constant


def made(kind: OperationKind, *operands: Signal, data: Any = None) -> Operation:
    return Operation(kind, tuple(each.operation for each in operands), data)


def unknown(what: str) -> Operation:
    return made(OperationKind.UNKNOWN, data=what)


def standing_for(result: Value, operation: Operation) -> Value:
    """Return a result that was written in other operations than the model's own, which is this."""
    return replace(result, operation=operation) if isinstance(result, Signal) else result


def check_width(size: int) -> None:
    limits.check_limit(size, limits.NEURONS, "neurons")


def check_size(shape: Sequence[int]) -> None:
    limits.check_limit(math.prod(map(int, shape)), limits.WEIGHTS, "entries in one tensor")


def as_signal(value: Value) -> Signal:
    if isinstance(value, Signal):
        return value
    entries = numbers(value, "the constant").ravel()
    return Signal({}, entries, value.shape, made(OperationKind.CONSTANT, data=entries))


def joined(values: Sequence[Value]) -> Signal:
    """Return the entries of all the values, as one vector."""
    check_width(size := sum(value.size for value in values))
    parts = [as_signal(value) for value in values]
    if len(parts) == 1:
        return replace(parts[0], shape=(size,))
    terms = {
        source: matrices.stacked(
            [
                part.terms[source]
                if source in part.terms
                else sparse.csr_array((part.size, source.size))
                for part in parts
            ]
        )
        for source in {source: None for part in parts for source in part.terms}
    }
    offset = np.concatenate([part.offset for part in parts])
    return Signal(terms, offset, (size,), made(OperationKind.JOIN, *parts))


def rearranged(values: Sequence[Value], move: Callable[..., Any]) -> Signal:
    """Apply a function that only moves, drops or repeats entries, or puts zeros among them."""
    whole, labels, start = joined(values), [], 1
    for value in values:
        labels.append(np.arange(start, start + value.size).reshape(value.shape))
        start += value.size
    return whole.taken(np.asarray(move(*labels)).astype(np.intp) - 1)


def moved(value: Value, move: Callable[[Constant], Any]) -> Value:
    """`rearranged` for one value, which may be a constant."""
    return rearranged([value], move) if isinstance(value, Signal) else np.asarray(move(value))


def combined(values: Sequence[Value], move: Callable[..., Any]) -> Value:
    """`rearranged` for values that may all be constants."""
    check_size([sum(value.size for value in values)])
    if any(isinstance(value, Signal) for value in values):
        return rearranged(values, move)
    return np.asarray(move(*values))


def concatenated(values: Sequence[Value], axis: int) -> Value:
    return combined(values, lambda *parts: np.concatenate(parts, axis))


def padded(value: Value, widths: Sequence[Sequence[int]], mode: Any, fill: Value) -> Value:
    """Return `numpy.pad`, where a negative width cuts."""
    cut, added = np.maximum(np.negative(widths), 0), np.maximum(widths, 0)
    check_size(lengths := value.shape + added.sum(axis=1))
    # A constant is added before the cut, which may reach into it. Other modes copy what is left.
    before_cut = lengths if mode == "constant" else np.array(value.shape)
    if (cut.sum(axis=1) > before_cut).any():
        raise InputError(f"the widths {list(widths)} cut more than there is of {value.shape}")
    window = tuple(slice(a, n - b) for (a, b), n in zip(cut, before_cut, strict=True))
    if mode != "constant":
        return moved(value, lambda entries: np.pad(entries[window], added, mode))
    return combined(
        [value, fill], lambda x, constant: np.pad(x, added, constant_values=constant.item())[window]
    )


def common_shape(*shapes: Shape) -> Shape:
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the shapes {' and '.join(map(str, shapes))} do not match") from None
    check_size(shape)
    return shape


def spread(value: Value, shape: Shape) -> Signal:
    """Return a value that is broadcast to a shape."""
    signal = as_signal(value)
    if signal.shape == shape:
        return signal
    return signal.taken(np.broadcast_to(signal.indices(), shape))


def flat(constant: Constant, shape: Shape) -> Floats:
    """Return the entries of a constant that is broadcast to a shape."""
    if common_shape(constant.shape, shape) != shape:
        raise InputError(f"a constant has shape {constant.shape}; expected it to fit {shape}")
    return np.broadcast_to(constant, shape).astype(np.float64).ravel()
