"""A function as operators on vectors. Every network and every formula has one.

Its values are numbered: the inputs first, and then those of each node in turn. A node applies
operators to affine maps of earlier values, and the last node's values are the outputs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from hz_engine.graphs.ops.activation import Activation, is_partial, is_piecewise_linear
from hz_engine.graphs.ops.operator import Operator
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.blocks import Matrix

#: An operator, or a layer's activation, whose neurons may each have parameters of their own.
Action: TypeAlias = Operator | Activation


class Term(NamedTuple):
    """W times the values whose numbers are `columns`, which ascend.

    If W was multiplied out, its errors are a share of `magnitudes`, as in an `Affine`.
    """

    columns: Ints
    W: Matrix
    magnitudes: Matrix | None = None

    @property
    def sizes(self) -> Matrix:
        return abs(self.W) if self.magnitudes is None else self.magnitudes


class Sums(NamedTuple):
    """The vector b + Σ terms."""

    terms: tuple[Term, ...]
    b: Floats
    #: Those of b. It is None only if no term has any, and each term reads a single node.
    magnitudes: Floats | None = None

    @property
    def sizes(self) -> Floats:
        return np.abs(self.b) if self.magnitudes is None else self.magnitudes

    def __call__(self, values: Floats) -> Floats:
        """Take and return arrays of (value, point)."""
        total = np.repeat(self.b[:, None], values.shape[1], axis=1)
        for term in self.terms:
            total += term.W @ values[term.columns]
        return total


class Node(NamedTuple):
    """Each part applies its action so many times, to its first operands and then its second."""

    parts: tuple[tuple[Action, int], ...]
    operands: Sums

    @property
    def size(self) -> int:
        return sum(count for _, count in self.parts)

    def spans(self) -> Iterator[tuple[Action, list[slice]]]:
        """Yield each part's action, with the rows of each of its operands."""
        start = 0
        for action, count in self.parts:
            ends = range(start, start := start + action.arity * count, count or 1)
            yield action, [slice(first, first + count) for first in ends] or [slice(0, 0)]

    @np.errstate(all="ignore")
    def __call__(self, values: Floats) -> Floats:
        """Take and return arrays of (value, point)."""
        z = self.operands(values).T
        parts = [action(*(z[:, rows] for rows in sides)) for action, sides in self.spans()]
        return np.hstack(parts).T


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    n_inputs: int
    nodes: tuple[Node, ...]

    @classmethod
    def chain(
        cls, weights: Sequence[Matrix], biases: Sequence[Floats], activations: Sequence[Activation]
    ) -> "Graph":
        nodes, start = [], 0
        for W, b, f in zip(weights, biases, activations, strict=True):
            columns = np.arange(start, start := start + W.shape[1])
            nodes.append(Node(((f, b.size),), Sums((Term(columns, W),), b)))
        return cls(weights[0].shape[1], tuple(nodes))

    @cached_property
    def starts(self) -> list[int]:
        """The number of each node's first value, and then how many values there are."""
        return list(np.cumsum([self.n_inputs, *(node.size for node in self.nodes)]).tolist())

    @property
    def n_outputs(self) -> int:
        return self.nodes[-1].size

    @cached_property
    def actions(self) -> list[Action]:
        return [action for node in self.nodes for action, _ in node.parts]

    @property
    def is_layered(self) -> bool:
        """Whether every action is of one value, so that layers hold it without rounding."""
        return all(action.arity == 1 for action in self.actions)

    @property
    def is_partial(self) -> bool:
        """Whether some action has no value at some numbers."""
        return any(map(is_partial, self.actions))

    @cached_property
    def is_piecewise_linear(self) -> bool:
        return all(map(is_piecewise_linear, self.actions))

    def __call__(self, points: Floats) -> Floats:
        """Evaluate along the last axis. Outside its domain, an output is NaN or infinite."""
        rows = points.reshape(-1, self.n_inputs)
        values = np.empty((self.starts[-1], len(rows)))
        values[: self.n_inputs] = rows.T
        for node, start in zip(self.nodes, self.starts, strict=False):
            values[start : start + node.size] = node(values)
        return values[self.starts[-2] :].T.reshape(*points.shape[:-1], self.nodes[-1].size).copy()

    def after(self, W: Matrix) -> "Graph":
        """Return x ↦ self(W x)."""
        n = W.shape[1]
        first = Graph.chain([W], [np.zeros(self.n_inputs)], [Activation.identity()]).nodes

        def moved(sums: Sums) -> Sums:
            return sums._replace(terms=tuple(t._replace(columns=t.columns + n) for t in sums.terms))

        return Graph(n, (*first, *(Node(parts, moved(sums)) for parts, sums in self.nodes)))
