"""From a description to the straight-line programs whose union is its set.

Each node is either *built*, which puts a point of it on a stack of values, or *tested*, which goes
on only if the point on top is in it. `layout` then makes steps of these instructions.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from hz_engine.errors import LimitError
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.wires import Wires
from hz_engine.numerics import polyhedron
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import description as d
from hz_engine.programs import faces
from hz_engine.programs.layout import CLOSE, Apply, Instruction, Layout, Open, Push, Require
from hz_engine.programs.steps import Lifted, Program

#: Where choices multiply to more programs than this, unions are given by their matrices.
MAX_PROGRAMS = 1000
#: A set that is its own operand again and again has a short description, but no short program.
MAX_LENGTH = 10_000_000


def programs(description: d.Description) -> Iterator[Program]:
    """Yield programs whose union is the set. Those that are plainly empty are left out."""
    facts = _facts(description)
    if facts.length > MAX_LENGTH and facts.choices:
        raise LimitError(
            f"the set was made by more than {MAX_LENGTH:,} operations, counting repeats"
        )
    most = max(MAX_PROGRAMS, facts.members)
    if facts.choices <= most:
        lift = _Lift.NOTHING
    else:
        lift = _Lift.NOISE if facts.choices_of_states <= most else _Lift.UNIONS
    compiler = _Compiler()
    layout = Layout(compiler.wires)
    for instructions in compiler.expansions(_Build(description, lift)):
        if (program := layout.program(instructions)) is not None:
            yield program


def polyhedra(
    description: d.Description, *, unrounded: bool = False
) -> tuple[Polyhedron, ...] | None:
    """Return the set as a union of polyhedra, if its faces are known.

    Rounding errs outward, or with `unrounded` there must have been none.
    """
    faced = _facts(description).faced
    return None if faced is None or (unrounded and not faced.unrounded) else faced.parts


@dataclass(frozen=True, eq=False, slots=True)
class _Facts:
    """What the compiler needs to know of a node. The counts are floats, and stop at 1e18."""

    faced: faces.Faced | None
    #: Whether a point can be tested against it, with no need to find the same point a second way.
    testable: bool
    #: Roughly how many stages its programs have.
    length: float
    #: How many programs it has, and how many of them if noise is not counted.
    choices: float
    choices_of_states: float
    #: How many members its unions have together. As many programs as that are no explosion.
    members: float


def _facts(root: d.Description) -> _Facts:
    """Work out the facts once for each node, and keep them on it as a cached property would."""
    for node in d.upward(root, lambda each: "facts" in vars(each)):
        vars(node)["facts"] = _derived(node, [vars(each)["facts"] for each in node.operands])
    facts: _Facts = vars(root)["facts"]
    return facts


def _derived(node: d.Description, operands: Sequence[_Facts]) -> _Facts:
    faced = faces.faced(node, [each.faced for each in operands])
    length = 1 + sum(each.length for each in operands)
    members = sum(each.members for each in operands)
    counts = [each.choices for each in operands], [each.choices_of_states for each in operands]
    if isinstance(node, d.Successors | d.CircuitGraph | d.Preimage):
        length += len(node.circuit.stages)
    if isinstance(node, d.Successors | d.Preimage) and node.noise is not None:
        counts[1].pop()
        members -= operands[-1].members
    choices, of_states = map(sum if isinstance(node, d.Union) else math.prod, counts)
    match node:
        case d.Union():
            testable, members = all(each.testable for each in operands), members + len(operands)
            length = 1 + max((each.length for each in operands), default=0)
        case d.Product() | d.Intersection(R=None):
            testable = all(each.testable for each in operands)
        case d.Cut() | d.Intersection() | d.Preimage() | d.Mapped(M=None):
            testable = operands[0].testable
        case _:
            testable = False
    if faced is not None and faced.plain:
        length, choices, of_states = 1, len(faced.parts), len(faced.parts)
    counted = (min(float(each), 1e18) for each in (length, choices, of_states, members))
    return _Facts(faced, testable or faced is not None, *counted)


class _Lift(Enum):
    """Which unions are given by their matrices."""

    NOTHING = auto()
    NOISE = auto()
    UNIONS = auto()


class _Build(NamedTuple):
    node: d.Description
    lift: _Lift


class _Test(NamedTuple):
    node: d.Description
    lift: _Lift


class _Either(NamedTuple):
    options: Sequence["_Task"]


_Task: TypeAlias = _Build | _Test | _Either | Instruction
#: A linked list, so that the expansions share what they have in common.
_Linked: TypeAlias = "tuple[_Task, _Linked] | None"


class _Compiler:
    """Each node is translated once, so a step that repeats is one object."""

    def __init__(self) -> None:
        self.wires = Wires()
        self._translated: dict[tuple[type, d.Description, _Lift], Sequence[_Task]] = {}

    def expansions(self, root: _Task) -> Iterator[list[Instruction]]:
        """Yield the instructions for each way to choose from the unions."""
        done: list[Instruction] = []
        choices: list[tuple[_Linked, int]] = [((root, None), 0)]
        while choices:
            todo, count = choices.pop()
            del done[count:]
            while todo is not None:
                task, todo = todo
                if isinstance(task, _Either):
                    choices += [((each, todo), len(done)) for each in reversed(task.options)]
                    break
                if isinstance(task, _Build | _Test):
                    for each in reversed(self._tasks(task)):
                        todo = each, todo
                else:
                    done.append(task)
            else:
                yield done

    def _tasks(self, task: _Build | _Test) -> Sequence[_Task]:
        if (key := (type(task), task.node, task.lift)) not in self._translated:
            translate = self._build if isinstance(task, _Build) else self._test
            self._translated[key] = translate(*task) if _facts(task.node).choices else [_Either(())]
        return self._translated[key]

    def _build(self, node: d.Description, lift: _Lift) -> Sequence[_Task]:
        faced, n = _facts(node).faced, node.dim
        if faced is not None and faced.plain and _may_choose(faced, lift):
            return [_Either([Push(P) for P in faced.parts])]
        match node:
            case d.Hull():
                return self._hull(node)
            case d.Opaque():
                return [Push(node.lifted)]
            case d.Union() if lift is _Lift.UNIONS and len(node.members) > 1:
                return [Push(_tightened(node.whole.lifted, faced))]
            case d.Union():
                return [_Either([_Build(each, lift) for each in node.members])]
            case d.Mapped():
                return [_Build(node.of, lift), Apply(self.wires.affine(node.M, node.v))]
            case d.Sum():
                total = Apply(self.wires.combining(n, 1.0))
                return [_Build(node.first, lift), _Build(node.second, lift), total]
            case d.Product():
                return [_Build(node.first, lift), _Build(node.second, lift)]
            case d.Successors():
                return [_Build(node.of, lift), *self._advance(node, lift)]
            case d.CircuitGraph():
                return [_Build(node.of, lift), Apply(node.circuit.beside_input())]
            case d.Intersection(R=None) if _is_better_built(node.other, node.of):
                return [_Build(node.other, lift), _Test(node.of, lift)]
            case d.Cut() | d.Intersection() | d.Preimage():
                return [_Build(node.of, lift), *self._condition(node, lift)]
        raise TypeError(f"no program builds a {type(node).__name__}")

    def _test(self, node: d.Description, lift: _Lift) -> Sequence[_Task]:
        facts, n = _facts(node), node.dim
        faced = facts.faced
        last_resort = isinstance(node, d.Hull | d.Sum | d.Mapped)
        if faced is not None and (faced.plain or last_resort) and _may_choose(faced, lift):
            return [_Either([Require(P) for P in faced.parts])]
        match node:
            case d.Union() if lift is not _Lift.UNIONS or len(node.members) == 1:
                return [_Either([_Test(each, lift) for each in node.members])]
            case d.Mapped(M=None) if facts.testable:
                back = Apply(self.wires.affine(None, -node.v))
                return [Open(n), back, _Test(node.of, lift), CLOSE]
            case d.Product() if facts.testable:
                first = Apply(self.wires.leading(node.first.dim, n))
                return [_Test(node.second, lift), Open(n), first, _Test(node.first, lift), CLOSE]
            case d.Cut() | d.Intersection() | d.Preimage():
                own, condition = _Test(node.of, lift), self._condition(node, lift)
                # The longer goes last, where the point need not be carried through it.
                longer = 2 * _facts(node.of).length > facts.length
                return [*condition, own] if longer else [own, *condition]
        same = Apply(self.wires.combining(n, -1.0)), Require(self.wires.origin(n))
        return [Open(n), _Build(node, lift), *same, CLOSE]

    def _condition(self, node: d.Cut | d.Intersection | d.Preimage, lift: _Lift) -> list[_Task]:
        """Test what the node asks of a point of its first operand."""
        if isinstance(node, d.Preimage):
            return [Open(node.dim), *self._advance(node, lift), _Test(node.target, lift), CLOSE]
        test = Require(node.polyhedron) if isinstance(node, d.Cut) else _Test(node.other, lift)
        return [test] if node.R is None else [Open(node.dim), self._linear(node.R), test, CLOSE]

    def _advance(self, node: d.Successors | d.Preimage, lift: _Lift) -> list[_Task]:
        if node.noise is None:
            return [Apply(node.circuit)]
        noise = _Build(node.noise, lift if lift is _Lift.NOTHING else _Lift.UNIONS)
        return [noise, Apply(node.circuit, noisy=True)]

    def _linear(self, M: Matrix) -> Apply:
        return Apply(self.wires.affine(M, np.zeros(M.shape[0])))

    def _hull(self, node: d.Hull) -> list[_Task]:
        """Range over the faces, or over the weights of all points but the first."""
        count, outer = len(node.points) - 1, node.outer
        if not count:
            return [Push(polyhedron.box(node.points[0], node.points[0]))]
        if outer is not None and np.count_nonzero(outer.lower < outer.upper) <= count:
            return [Push(outer)]
        ones = np.ones(count)
        weights = Polyhedron(0 * ones, ones, ones[None][: count - 1], ones[:1][: count - 1])
        stages = self.wires.completing(count), Stage.affine(node.points.T, np.zeros(node.dim))
        return [Push(weights), Apply(Circuit(stages))]


def _may_choose(faced: faces.Faced, lift: _Lift) -> bool:
    return lift is not _Lift.UNIONS or len(faced.parts) < 2


def _is_better_built(first: d.Description, second: d.Description) -> bool:
    """Say whether, of two sets that meet, it is better to build the first and test the second."""
    mine, theirs = _facts(first), _facts(second)
    if mine.testable and mine.faced is not None and not mine.faced.plain:
        return theirs.faced is not None and theirs.faced.plain and _is_bounded(mine.faced)
    return theirs.testable and not mine.testable


def _is_bounded(faced: faces.Faced) -> bool:
    return all(np.isfinite([P.lower, P.upper]).all() for P in faced.parts)


def _tightened(region: Lifted, faced: faces.Faced | None) -> Lifted:
    if faced is None:
        return region
    lower = np.min([P.lower for P in faced.parts], axis=0)
    upper = np.max([P.upper for P in faced.parts], axis=0)
    return replace(region, hull=polyhedron.box(lower, upper))
