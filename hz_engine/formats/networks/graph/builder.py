"""A model's inputs, outputs and notes."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.errors import InputError, LimitError, located
from hz_engine.formats.archives import cause_of
from hz_engine.formats.networks.graph import affine
from hz_engine.formats.networks.graph.batches import first_places, first_row, one_row
from hz_engine.formats.networks.graph.gathering import graph_of
from hz_engine.formats.networks.graph.signals import (
    Shape,
    Signal,
    Source,
    Value,
    as_signal,
    check_width,
    joined,
    made,
)
from hz_engine.formats.networks.outputs import check_left_out, statistics
from hz_engine.graphs.ops.activation import is_usual, listed
from hz_engine.graphs.unfolded import OperationKind, Unfolded
from hz_engine.model.network import Network, Ports, network_of
from hz_engine.numerics.arrays import numbers

Result = TypeVar("Result")

#: What to do about an operator that is not read.
ADVICE = "take it out of the model, or choose outputs that do not depend on it"


def not_read(what: str) -> InputError:
    """Return the error for an operator, a layer or an activation that no reader knows."""
    return InputError(f"{what} is not one of those that are read; {ADVICE}")


@dataclass(frozen=True)
class Unreadable:
    """Stands for a tensor that could not be read. That is an error once an output must have it."""

    reason: str


@dataclass(frozen=True)
class Choice(Unreadable):
    """An argmax. Nothing can use it, but as a model's one action it is read as its scores."""

    scores: Signal

    @classmethod
    def of(cls, x: Signal, axis: int | None) -> "Choice":
        if axis is not None and x.shape[axis] != x.size:
            raise InputError(f"it chooses in each row of shape {x.shape}; expected a single row")
        reason = (
            "it depends on an argmax, which is read only as the model's one output; end the model"
            ' there, and write select = "argmax" with the actions'
        )
        return cls(reason, x.scores or x)


def first_unreadable(operands: Iterable[object]) -> Unreadable | None:
    """Return what stands for the result of an operator, if it cannot be read for an operand."""
    return next((Unreadable(x.reason) for x in operands if isinstance(x, Unreadable)), None)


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


class NetworkBuilder:
    """Gives a reader the signals to start from, and makes a `Network` of those it ends with."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        #: Once the network is made: for each output that was given, whether it has it.
        self.kept: list[bool] = []
        self._inputs: list[tuple[str, Shape, Source]] = []

    def input(self, name: str, shape: Shape) -> Signal:
        if min(shape, default=1) < 1:
            raise InputError(f"the input {name!r} has shape {shape}, which holds nothing")
        source, first = Source(math.prod(shape)), sum(it.size for _, _, it in self._inputs)
        check_width(source.size)
        self._inputs.append((name, shape, source))
        return Signal.of(
            source, shape, made(OperationKind.INPUT, data=first + np.arange(source.size))
        )

    @property
    def inputs(self) -> dict[str, Shape]:
        return {name: shape for name, shape, _ in self._inputs}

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
        if self._ends_in_a_choice([y for _, y in outputs]):
            outputs = [(name, y.scores if isinstance(y, Choice) else y) for name, y in outputs]
            self.notes.append(
                "The model ends in an argmax, which is left off: the outputs are the scores, of"
                ' which it picks the largest. As a controller, it needs select = "argmax".'
            )
        outputs = outputs if chosen else self._without_statistics(outputs)
        self.kept = [not isinstance(y, Unreadable) for _, y in outputs]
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
        sources, whole = [s for _, _, s in self._inputs], joined([y for _, y in read])
        scores = None if whole.scores is None else Unfolded.of(whole.scores.operation)
        operations = replace(Unfolded.of(whole.operation), scores=scores)
        network = network_of(graph_of(sources, whole), operations)
        if whole.scores is not None:
            vars(network).update(_scores=graph_of(sources, whole.scores))

        sizes = [s.size for _, _, s in self._inputs], [y.size for _, y in read]
        shapes = self.shapes
        tables = [shape for shape in shapes if sum(length > 1 for length in shape) > 1]
        rows = tables[0][0] if tables else 1
        batched = rows > 1 and all(len(shape) > 1 and shape[0] == rows for shape in shapes)
        if batched and (single := one_row(network, rows, *sizes)):
            if network._products is not None:
                first = joined([as_signal(y).taken(np.arange(y.size // rows)) for _, y in read])
                own = graph_of(sources, first).after(first_row(sizes[0], rows))
                vars(single).update(_products=own)
            places = first_places(sizes[0], rows), np.flatnonzero(first_places(sizes[1], rows) >= 0)
            vars(single).update(_operations=operations.rewired(*places))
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
        takes = tuple((name, source.size // rows) for name, _, source in self._inputs)
        gives = tuple((name, y.size // rows) for name, y in read)
        if len(shapes) > 1:
            notes.append(_order("inputs", takes))
        if len(outputs) > 1:
            notes.append(_order("outputs", gives))
        # The network is still ours alone, and a new one would copy all the weights.
        vars(network).update(notes=tuple(notes), _ports=(takes, gives))
        return network

    def _ends_in_a_choice(self, outputs: Sequence[Value | Unreadable]) -> bool:
        """Say whether one output is an argmax, and any others are states that inputs take back."""
        others = [y for y in outputs if not isinstance(y, Choice)]
        states = self.shapes if len(others) < len(self.shapes) else []
        fed = all(isinstance(y, Signal) and y.shape in states for y in others)
        return fed and len(others) == len(outputs) - 1

    def _without_statistics(
        self, outputs: Sequence[tuple[str, Value | Unreadable]]
    ) -> list[tuple[str, Value | Unreadable]]:
        """Beside an action, a statistic is an output only if it is a plain head of layers."""
        kept, sources = list(outputs), [source for _, _, source in self._inputs]
        for k, is_log in statistics([name for name, _ in outputs]).items():
            name, y = outputs[k]
            if isinstance(y, Signal) and (
                is_log or not all(map(is_usual, graph_of(sources, y).actions))
            ):
                kept[k] = (
                    name,
                    Unreadable("it is a statistic of the policy; `outputs` can choose it"),
                )
        return kept


def _order(what: str, ports: Ports) -> str:
    parts = ", ".join(f"{name!r} ({size})" for name, size in ports)
    return f"The {what} are joined in this order, with these sizes: {parts}."
