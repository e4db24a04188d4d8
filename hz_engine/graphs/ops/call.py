"""A call of a network in a formula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hz_engine.graphs.graph import Action, Graph, Sums
from hz_engine.graphs.ops.activation import Activation, curves_of
from hz_engine.graphs.ops.kinks import MAX, MIN
from hz_engine.graphs.ops.operator import Calculus, Known, Operator, V
from hz_engine.numerics.arrays import Floats

#: With no wider layer than this, the sums of a network's derivatives are multiplied out.
NARROW = 16


class Whole(Operator):
    """The identity. It keeps a sum from being multiplied out, and each of its derivatives too.

    So a layer costs one product with its matrix for each order.
    """

    name = "whole"

    def __call__(self, z: Any) -> Any:
        return z

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        return c.apply(self, *rates)


WHOLE = Whole()


@dataclass(frozen=True)
class Call(Operator):
    """One output of a network, with an operand for each of its inputs.

    Runs, circuits and Taylor models take the network whole (`passes/calls.py`). It is `expanded`
    to its neurons only to be differentiated.
    """

    name = "call"
    graph: Graph
    output: int

    @property
    def piecewise_linear(self) -> bool:  # type: ignore[override]
        return self.graph.is_piecewise_linear

    def __call__(self, *operands: Any) -> Any:
        return self.outputs(*operands)[self.output]

    def outputs(self, *operands: Any) -> Floats:
        """Return all outputs of the network, along the first axis."""
        return np.moveaxis(self.graph(np.stack(np.broadcast_arrays(*operands), axis=-1)), -1, 0)

    def is_partial(self, known: Known) -> bool:
        return self.graph.is_partial

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V:
        return self._written(c, operands, lambda value: value)

    def for_series(self, c: Calculus[V], operands: Sequence[V]) -> V:
        if not any(node.size > NARROW for node in self.graph.nodes):
            return self.expanded(c, operands)
        return self._written(c, operands, lambda value: c.apply(WHOLE, value))

    def _written(self, c: Calculus[V], operands: Sequence[V], keep: Callable[[V], V]) -> V:
        values = list(map(keep, operands))
        for node in self.graph.nodes:
            sums = list(map(keep, _sums(c, node.operands, values)))
            for action, sides in node.spans():
                values += map(keep, _applied(c, action, [sums[rows] for rows in sides]))
        return values[self.graph.starts[-2] + self.output]


def _sums(c: Calculus[V], sums: Sums, values: Sequence[V]) -> list[V]:
    parts = [[(1.0, c.constant(offset))] for offset in sums.b.tolist()]
    for columns, W, _ in sums.terms:
        rows, places = W.nonzero()
        entries = rows.tolist(), columns[places].tolist(), np.ravel(W[rows, places]).tolist()
        for row, column, weight in zip(*entries, strict=True):
            parts[row].append((weight, values[column]))
    return [c.sum(*each) for each in parts]


def _applied(c: Calculus[V], action: Action, sides: list[list[V]]) -> list[V]:
    if not isinstance(action, Activation):
        return [c.apply(action, *operands) for operands in zip(*sides, strict=True)]
    values, count = [], len(sides[0])
    limits = (np.broadcast_to(each, count) for each in (action.lower, action.upper, action.slope))
    for z, curve, lower, upper, slope in zip(
        sides[0], curves_of(action, count), *(each.tolist() for each in limits), strict=True
    ):
        held = z if curve is None else c.apply(curve, z)
        for operator, limit in ((MAX, lower), (MIN, upper)):
            held = held if np.isinf(limit) else c.apply(operator, held, c.constant(limit))
        values.append(c.sum((slope, z), (1 - slope, held)) if slope else held)
    return values
