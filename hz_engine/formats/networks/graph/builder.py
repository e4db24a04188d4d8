"""A model's inputs, outputs and notes."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from numpy.typing import ArrayLike

from hz_engine.errors import InputError, LimitError, located
from hz_engine.formats.archives import cause_of
from hz_engine.formats.networks.graph import affine
from hz_engine.formats.networks.graph.batches import one_row
from hz_engine.formats.networks.graph.gathering import graph_of
from hz_engine.formats.networks.graph.signals import Shape, Signal, Source, Value, joined
from hz_engine.formats.networks.outputs import check_left_out
from hz_engine.graphs.ops.activation import listed
from hz_engine.model.network import Network, network_of
from hz_engine.numerics.arrays import numbers

Result = TypeVar("Result")

#: What to do about an operator that is not read.
ADVICE = "take it out of the model, or choose outputs that do not depend on it"
#: More to the point for some, by a pattern of the names that the libraries give them.
_REMEDIES = {
    r"softmax|argmax": (
        "it keeps the largest entry the largest, so take it off the end of the model, and write "
        'select = "argmax" or state the property on the scores'
    ),
    r"(layer|group|instance|rms|unit|lp)_?norm": (
        "it divides by a size that depends on the input, so train with batch normalisation or none"
    ),
    r"rnn|lstm|gru": (
        "write one step of it with dense layers, and its state among the inputs and outputs"
    ),
    r"^(sin|cos|atan2?)$": (
        "take it off the start of the model, and write it in the controller's `observation`"
    ),
}


def not_read(what: str, name: str) -> InputError:
    """Return the error for an operator, a layer or an activation that no reader knows."""
    fitting = (remedy for names, remedy in _REMEDIES.items() if re.search(names, name.lower()))
    return InputError(f"{what} is not one of those that are read; {next(fitting, ADVICE)}")


@dataclass(frozen=True)
class Unreadable:
    """Stands for a tensor that could not be read. That is an error once an output must have it."""

    reason: str


def attempt(place: str, step: Callable[[], Result]) -> Result | Unreadable:
    """Return what one node of a model gives, or why it cannot be read."""
    try:
        with located(place):
            return step()
    except LimitError:
        raise
    except InputError as error:
        return Unreadable(str(error))
    except (ValueError, IndexError, KeyError, TypeError, ZeroDivisionError) as error:
        return Unreadable(
            f"{place}: it does not fit its operands or its options ({cause_of(error)})"
        )


class Builder:
    """Gives a reader the signals to start from, and makes a `Network` of those it ends with."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._inputs: list[tuple[str, Shape, Source]] = []

    def input(self, name: str, shape: Shape) -> Signal:
        if min(shape, default=1) < 1:
            raise InputError(f"the input {name!r} has shape {shape}, which holds nothing")
        source = Source(math.prod(shape))
        self._inputs.append((name, shape, source))
        return Signal.of(source, shape)

    @property
    def shapes(self) -> list[Shape]:
        return [shape for _, shape, _ in self._inputs]

    def note_folded(self, what: str, formula: str) -> None:
        self.notes.append(f"{what}: {formula}, folded into the weights.")

    def scale(self, x: Value, factor: ArrayLike, shift: ArrayLike, what: str) -> Value:
        """Return `x * factor + shift`, and note it of the values called `what`."""
        times, plus = numbers(factor, "the scale"), numbers(shift, "the offset")
        if (times != 1).any() or plus.any():
            self.note_folded(what, f"x * {listed(times)} + {listed(plus)}")
        return affine.scaled(x, times, plus)

    def standardise(self, x: Value, mean: ArrayLike, deviation: ArrayLike, what: str) -> Value:
        """Return `(x - mean) / deviation`, and note it of the values called `what`."""
        centre, size = numbers(mean, "the mean"), numbers(deviation, "the scale")
        if not size.all():
            raise InputError(f"the normalisation divides by zero: x / {listed(size)}")
        if (size != 1).any() or centre.any():
            self.note_folded(what, f"(x - {listed(centre)}) / {listed(size)}")
        return affine.divided(affine.minus(x, centre), size)

    def network(
        self, outputs: Sequence[tuple[str, Value | Unreadable]], *, chosen: bool = False
    ) -> Network:
        """Return the network. Each output that is chosen, or may be the action, must be read."""
        read = [(name, y) for name, y in outputs if not isinstance(y, Unreadable)]
        varies = any(isinstance(y, Signal) for _, y in read)
        reasons = {k: y.reason for k, (_, y) in enumerate(outputs) if isinstance(y, Unreadable)}
        if reasons and (chosen or not varies):
            raise InputError(reasons[min(reasons)])
        check_left_out([name for name, _ in outputs], reasons)
        notes = list(dict.fromkeys(self.notes))
        notes += [f"The output {outputs[k][0]!r} is left out: {why}." for k, why in reasons.items()]
        if not varies or not sum(y.size for _, y in read):
            names = ", ".join(repr(name) for name, _ in outputs)
            raise InputError(f"the output {names or 'list'} does not depend on the input")
        network = network_of(
            graph_of([s for _, _, s in self._inputs], joined([y for _, y in read]))
        )

        sizes = [s.size for _, _, s in self._inputs], [y.size for _, y in read]
        shapes = self.shapes
        tables = [shape for shape in shapes if sum(length > 1 for length in shape) > 1]
        rows = tables[0][0] if tables else 1
        batched = rows > 1 and all(len(shape) > 1 and shape[0] == rows for shape in shapes)
        if batched and (single := one_row(network, rows, *sizes)):
            network = single
            notes.append(
                f"The input of shape {tables[0]} is a batch of {rows}; "
                "the network is that of one row."
            )
        else:
            rows = 1
            notes += [
                f"The input of shape {shape} is read as one vector, the last index fastest."
                for shape in dict.fromkeys(tables)
            ]
        if len(shapes) > 1:
            notes.append(_order("inputs", [n for n, _, _ in self._inputs], sizes[0], rows))
        if len(outputs) > 1:
            notes.append(_order("outputs", [name for name, _ in read], sizes[1], rows))
        # The network is still ours alone, and a new one would copy all the weights.
        vars(network).update(notes=tuple(notes))
        return network


def _order(what: str, names: Sequence[str], sizes: Sequence[int], rows: int) -> str:
    parts = ", ".join(f"{name!r} ({size // rows})" for name, size in zip(names, sizes, strict=True))
    return f"The {what} are joined in this order, with these sizes: {parts}."
