"""The records that only version 1 has. Its recipes are read as descriptions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.sets.reader import (
    Integers,
    RecordReader,
    expect,
    limits_and_rows,
    references,
    require,
    sides,
)
from hz_engine.formats.sets.records import Kind
from hz_engine.graphs.circuit import Stage
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.wires import Wires
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import description as d
from hz_engine.programs.steps import Step, hull
from hz_engine.sets.form import Bare, OpenUnion


class _Signature(NamedTuple):
    """What steps do to a state: they take `inputs` entries (None: any) and add `growth` more."""

    inputs: int | None
    growth: int = 0


def _then(first: _Signature | None, second: _Signature | None) -> _Signature | None:
    """Compose two shapes. None stands for steps that do not fit together."""
    if first is None or second is None:
        return None
    needed = first.inputs if second.inputs is None else second.inputs - first.growth
    return (
        _Signature(needed, first.growth + second.growth) if first.inputs in (None, needed) else None
    )


@dataclass(frozen=True, eq=False, repr=False)
class _StepChain:
    """A step in front of a chain, with its shape as a head and as a tail, which run opposite ways.

    `passing` is the set of points that get through it as a tail; None is all of them.
    """

    step: Step
    rest: "_StepChain | None"
    as_head: _Signature | None
    as_tail: _Signature | None
    passing: d.Description | None


class Version1(RecordReader):
    STAGES = ("layer",)

    def __init__(self) -> None:
        super().__init__()
        self._shapes: dict[Step, _Signature] = {}
        self._reached: dict[tuple[Polyhedron, _StepChain], d.Description] = {}
        self._builders |= {
            Kind.BRANCHES: self._branches,
            "layer": _layer,
            "step": self._step,
            "chain": self._chain,
            "recipe": self._recipe,
            "recipes": self._recipes,
        }

    def _branches(self, integers: Integers, floats: Floats) -> OpenUnion:
        bare, switches = self._matrices(integers, floats, 3)
        return self._switched(bare, switches, np.zeros(bare.dim))

    def _step(self, integers: Integers, floats: Floats) -> Step:
        function, *regions = references(integers, floats, 3)
        circuit = self.get(function, (Kind.FUNCTION,))
        noise, condition = (self.get(k, (Kind.POLYHEDRON,), optional=True) for k in regions)
        shape: _Signature | None = _Signature(None, 0 if noise is None else _bounded(noise).dim)
        if circuit.stages:
            inputs = circuit.stages[0].W.shape[1]
            shape = _then(shape, _Signature(inputs, circuit.stages[-1].b.size - inputs))
        if condition is not None:
            shape = _then(shape, _Signature(condition.dim))
        if shape is None:
            raise InputError("its function and its polyhedron differ in dimension")
        step = Step(circuit, noise, condition)
        self._shapes[step] = shape
        return step

    def _chain(self, integers: Integers, floats: Floats) -> _StepChain:
        first, others = references(integers, floats, 2)
        step, rest = self.get(first, ("step",)), self.get(others, ("chain",), optional=True)
        shape = self._shapes[step]
        as_head, as_tail = _then(_as_head(rest), shape), _then(shape, _as_tail(rest))
        passing = None
        if as_tail is not None and as_tail.inputs is not None:
            require(as_tail.inputs > 0, "the dimensions of its steps do not fit")
            passing = _passing(step, as_tail.inputs, rest and rest.passing)
        return _StepChain(step, rest, as_head, as_tail, passing)

    def _recipe(self, integers: Integers, floats: Floats) -> d.Description:
        start, before, layer, after = references(integers, floats, 4)
        source = _bounded(self.get(start, (Kind.POLYHEDRON,)))
        head, tail = (self.get(k, ("chain",), optional=True) for k in (before, after))
        output = self.get(layer, self.STAGES, optional=True)
        shape = _then(_then(_Signature(source.dim), _as_head(head)), _as_tail(tail))
        require(shape is not None, "the dimensions of its steps do not fit")
        node = self._after(source, head)
        if tail is not None and tail.passing is not None:
            node = d.Intersection(node, tail.passing)
        if output is None:
            return node
        require(not output.bends, "its output is not affine")
        expect(output.W.shape[1], node.dim, "inputs to its output")
        return d.Mapped(node, output.W, output.b)

    def _after(self, source: Polyhedron, head: _StepChain | None) -> d.Description:
        """Return what a head makes of a source. Sets of later steps go on from earlier ones."""
        pending = []
        while head is not None and (source, head) not in self._reached:
            pending.append(head)
            head = head.rest
        node = d.Polytope(source) if head is None else self._reached[source, head]
        for chain in reversed(pending):
            step = chain.step
            noise = _noise(step)
            if step.circuit.stages:
                node = d.Successors(node, step.circuit, noise)
            elif noise is not None:
                node = d.Product(node, noise)
            if step.require is not None:
                node = d.Cut(node, step.require)
            self._reached[source, chain] = node
        return node

    def _recipes(self, integers: Integers, floats: Floats) -> tuple[d.Description, ...]:
        return tuple(self.get(k, ("recipe",)) for k in references(integers, floats))

    def _description(self, number: int, bare: Bare) -> d.Description:
        members: tuple[d.Description, ...] | None = self.get(number, ("recipes",), optional=True)
        if members is None:
            return d.Opaque(bare)
        require(all(each.dim == bare.dim for each in members), "a recipe has another dimension")
        return members[0] if len(members) == 1 else d.Union(members, d.Opaque(bare))


def _as_head(chain: _StepChain | None) -> _Signature | None:
    return _Signature(None) if chain is None else chain.as_head


def _as_tail(chain: _StepChain | None) -> _Signature | None:
    return _Signature(None) if chain is None else chain.as_tail


def _noise(step: Step) -> d.Description | None:
    return None if step.noise is None else d.Polytope(hull(step.noise))


def _passing(step: Step, dim: int, then: d.Description | None) -> d.Description | None:
    """Return the points that the step takes into `then`."""
    if step.require is not None:
        then = d.Polytope(step.require) if then is None else d.Cut(then, step.require)
    if then is None or (not step.circuit.stages and step.noise is None):
        return then
    circuit = step.circuit if step.circuit.stages else Wires().leading(then.dim, then.dim)
    space = d.Polytope(polyhedron.box(np.full(dim, -np.inf), np.full(dim, np.inf)))
    return d.Preimage(space, circuit, _noise(step), then)


def _layer(integers: Integers, floats: Floats) -> Stage:
    expect(integers.size, 2, "integers")
    rows, columns = sides(integers)
    require(rows and columns, "it has no weights")
    lower, upper, W, b = limits_and_rows(floats, rows, rows, columns)
    require((lower <= upper).all(), "a lower limit is above its upper one")
    return Stage(W, b, Clip(lower, upper))


def _bounded(region: Polyhedron) -> Polyhedron:
    known = np.isfinite(region.lower).all() and np.isfinite(region.upper).all()
    require(known, "a polyhedron lacks the bounds that it needs")
    return region
