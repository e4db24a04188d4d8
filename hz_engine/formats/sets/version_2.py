"""The records of descriptions, which came with version 2."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hz_engine.formats.sets.reader import (
    BLOCK,
    MATRIX,
    Integers,
    RecordReader,
    expect,
    finite,
    limits_and_rows,
    references,
    require,
)
from hz_engine.formats.sets.records import NONE, Kind, check_sides
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops.clip import Clip
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import description as d
from hz_engine.sets.form import Bare, OpenUnion


class Version2(RecordReader):
    STAGES = (Kind.CLIPPED,)

    def __init__(self) -> None:
        super().__init__()
        #: Sets that lack bounds. Points can be tested against them, and that is all.
        self._unbounded: set[d.Description] = set()
        nodes: dict[str, tuple[int | None, Callable[..., d.Description]]] = {
            Kind.POLYTOPE: (1, self._polytope),
            Kind.HULL: (2, self._hull),
            Kind.MAPPED: (3, self._mapped),
            Kind.SUM: (2, self._sum),
            Kind.CARTESIAN: (2, self._cartesian),
            Kind.UNION: (None, self._union),
            Kind.CUT: (3, self._cut),
            Kind.INTERSECTION: (3, self._intersection),
            Kind.SUCCESSORS: (3, self._successors),
            Kind.GRAPH: (2, self._graph),
            Kind.PREIMAGE: (4, self._preimage),
        }
        self._nodes = (*nodes, Kind.OPAQUE)
        self._builders |= {
            Kind.CLIPPED: self._clipped,
            Kind.OPAQUE: self._opaque,
            Kind.BRANCHES: self._branches,
        }
        self._builders |= {kind: partial(_from_references, *each) for kind, each in nodes.items()}

    def _description(self, number: int, bare: Bare) -> d.Description:
        if number == NONE:
            return d.Opaque(bare)
        node = self._node(number)
        expect(node.dim, bare.dim, "dimensions in its description")
        return node

    def _matrices(self, integers: Integers, floats: Floats, others: int) -> tuple[Bare, list[int]]:
        expect(integers.size, 7 + others, "integers")
        bare, numbers = super()._matrices(integers[:-1], floats[:0], others)
        expect(floats.size, bare.dim + 1, "floats")
        require((finite(floats) >= 0).all(), "the size of a term is negative")
        terms = self.get(int(integers[-1]), BLOCK, optional=True)
        require(terms is None or terms.shape == bare.factors.b.shape, "its terms do not fit b")
        factors = replace(bare.factors, terms=terms, largest=float(floats[-1]))
        return Bare(bare.image.with_terms(floats[:-1]), factors), numbers

    def _branches(self, integers: Integers, floats: Floats) -> OpenUnion:
        bare, (*switches, origin) = self._matrices(integers, floats, 4)
        return self._switched(bare, switches, self.get(origin, (Kind.VECTOR,)))

    def _opaque(self, integers: Integers, floats: Floats) -> d.Description:
        return d.Opaque(self._matrices(integers, floats, 0)[0])

    def _clipped(self, integers: Integers, floats: Floats) -> Stage:
        expect(integers.size, 1, "integers")
        W = self.get(int(integers[0]), MATRIX)
        require(min(W.shape), "it has no weights")
        lower, upper, _, b = limits_and_rows(floats, W.shape[0], W.shape[0], 0)
        require((lower <= upper).all(), "a lower limit is above its upper one")
        return Stage(W, b, Clip(lower, upper))

    def _node(self, number: int, *, tested: bool = False) -> d.Description:
        node: d.Description = self.get(number, self._nodes)
        require(tested or node not in self._unbounded, "a set lacks the bounds that it needs")
        return node

    def _polytope(self, number: int) -> d.Description:
        node = d.Polytope(self.get(number, (Kind.POLYHEDRON,)))
        if not _has_bounds(node.polyhedron):
            self._unbounded.add(node)
        return node

    def _hull(self, rows: int, around: int) -> d.Hull:
        points = self.get(rows, (Kind.DENSE,))
        require(points.size, "it has no points")
        if (outer := self.get(around, (Kind.POLYHEDRON,), optional=True)) is not None:
            expect(outer.dim, points.shape[1], "dimensions in its polyhedron")
            require(_has_bounds(outer), "a polyhedron lacks the bounds that it needs")
        return d.Hull(points, partial(_stored, outer))

    def _mapped(self, operand: int, matrix: int, shift: int) -> d.Description:
        of, v = self._node(operand), self.get(shift, (Kind.VECTOR,))
        require(v.size, "it has no coordinates")
        return d.Mapped(of, self._map(matrix, v.size, of.dim), v)

    def _sum(self, *operands: int) -> d.Description:
        first, second = map(self._node, operands)
        expect(second.dim, first.dim, "dimensions in its second set")
        return d.Sum(first, second)

    def _cartesian(self, *operands: int) -> d.Description:
        node = d.Product(*map(self._node, operands))
        check_sides([node.dim])
        return node

    def _union(self, *numbers: int) -> d.Description:
        require(numbers, "it has no matrices")
        whole, members = self.get(numbers[0], (Kind.OPAQUE,)), tuple(map(self._node, numbers[1:]))
        require(all(each.dim == whole.dim for each in members), "a member has another dimension")
        return d.Union(members, whole)

    def _cut(self, operand: int, by: int, matrix: int) -> d.Description:
        of, P = self._node(operand, tested=True), self.get(by, (Kind.POLYHEDRON,))
        return self._within(of, d.Cut(of, P, self._map(matrix, P.dim, of.dim)))

    def _intersection(self, operand: int, second: int, matrix: int) -> d.Description:
        of, other = self._node(operand), self._node(second, tested=True)
        return d.Intersection(of, other, self._map(matrix, other.dim, of.dim))

    def _successors(self, operand: int, function: int, noise: int) -> d.Description:
        of = self._node(operand)
        return d.Successors(of, *self._dynamics(of, function, noise))

    def _graph(self, operand: int, function: int) -> d.Description:
        of = self._node(operand)
        return d.CircuitGraph(of, self._dynamics(of, function, NONE)[0])

    def _preimage(self, operand: int, function: int, noise: int, goal: int) -> d.Description:
        of, target = self._node(operand, tested=True), self._node(goal, tested=True)
        circuit, disturbance = self._dynamics(of, function, noise)
        expect(target.dim, circuit.stages[-1].b.size, "dimensions in its target")
        return self._within(of, d.Preimage(of, circuit, disturbance, target))

    def _within(self, of: d.Description, node: d.Description) -> d.Description:
        if of in self._unbounded:
            self._unbounded.add(node)
        return node

    def _map(self, number: int, rows: int, columns: int) -> Matrix | None:
        M = self.get(number, MATRIX, optional=True)
        fits = rows == columns if M is None else M.shape == (rows, columns)
        require(fits, "its matrix does not fit its sets")
        return M

    def _dynamics(
        self, of: d.Description, function: int, number: int
    ) -> tuple[Circuit, d.Description | None]:
        circuit = self.get(function, (Kind.FUNCTION,))
        require(circuit.stages, "its function has no layers")
        noise = None if number == NONE else self._node(number)
        inputs = of.dim + (0 if noise is None else noise.dim)
        expect(circuit.stages[0].W.shape[1], inputs, "inputs to its function")
        return circuit, noise


def _from_references(
    count: int | None, make: Callable[..., d.Description], integers: Integers, floats: Floats
) -> d.Description:
    return make(*references(integers, floats, count))


def _stored(outer: Polyhedron | None) -> Polyhedron | None:
    return outer


def _has_bounds(P: Polyhedron) -> bool:
    return bool(np.isfinite([P.lower, P.upper]).all())
