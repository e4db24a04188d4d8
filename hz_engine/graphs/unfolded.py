"""A network's operations as its model has them, before any are multiplied out.

Two layers in a row are one affine map in real numbers, and round twice. So a `Graph` says what
a network is, and this says how it rounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from hz_engine.graphs.ops.activation import Activation
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.blocks import Matrix


class OperationKind(Enum):
    """What an operation on vectors does, with what its `data` is."""

    #: The places of some of the network's inputs.
    INPUT = auto()
    #: A vector.
    CONSTANT = auto()
    #: The entries to take. The index -1 takes a zero.
    TAKE = auto()
    JOIN = auto()
    #: A matrix.
    LINEAR = auto()
    SUM = auto()
    PRODUCT = auto()
    #: An `Activation`.
    ACTIVATION = auto()
    #: A row of entries for each result, filled up with -1.
    LARGEST = auto()
    #: It changes nothing. Its data is the size of constants that the model adds and takes away.
    CANCELLED = auto()
    #: What it is, in words. The reader wrote it in other operations, which round in another way.
    UNKNOWN = auto()


@dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """One that a reader has met. It is younger than its operands."""

    kind: OperationKind
    operands: tuple["Operation", ...] = ()
    data: Any = None
    birth: int = field(default_factory=count().__next__)


class UnfoldedStep(NamedTuple):
    kind: OperationKind
    #: The numbers of earlier steps.
    operands: tuple[int, ...] = ()
    data: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class Unfolded:
    """The last step gives the outputs."""

    steps: tuple[UnfoldedStep, ...]
    #: If it ends in a softmax, the operations before that.
    scores: "Unfolded | None" = None

    @classmethod
    def of(cls, last: Operation) -> "Unfolded":
        found, waiting = {last}, [last]
        while waiting:
            waiting += (new := set(waiting.pop().operands) - found)
            found |= new
        numbers = {each: k for k, each in enumerate(sorted(found, key=lambda it: it.birth))}
        return cls(
            tuple(
                UnfoldedStep(it.kind, tuple(numbers[x] for x in it.operands), it.data)
                for it in numbers
            )
        )

    @classmethod
    def chain(
        cls, weights: Sequence[Matrix], biases: Sequence[Floats], activations: Sequence[Activation]
    ) -> "Unfolded":
        x = Operation(OperationKind.INPUT, (), np.arange(weights[0].shape[1]))
        for W, b, f in zip(weights, biases, activations, strict=True):
            terms = (
                Operation(OperationKind.LINEAR, (x,), W),
                Operation(OperationKind.CONSTANT, (), b),
            )
            x = Operation(OperationKind.ACTIVATION, (Operation(OperationKind.SUM, terms),), f)
        return cls.of(x)

    def rewired(self, inputs: Ints, outputs: Ints) -> "Unfolded":
        """Return the network that finds its inputs at these places, and gives these outputs.

        The output -1 is a zero.
        """
        steps = (
            it._replace(data=inputs[it.data]) if it.kind is OperationKind.INPUT else it
            for it in self.steps
        )
        return replace(
            self,
            steps=(*steps, UnfoldedStep(OperationKind.TAKE, (len(self.steps) - 1,), outputs)),
            scores=None,
        )


#: For a network that was made of another one, whose layers are not the model's own.
UNRECORDED = Unfolded((UnfoldedStep(OperationKind.UNKNOWN, (), "merged layers"),))


def taken(values: Any, indices: Ints, fill: float = 0.0) -> Any:
    """Index the last axis, where -1 stands for `fill`."""
    return np.where(indices < 0, values.dtype.type(fill), values[..., indices])
