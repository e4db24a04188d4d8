"""Gathering a formula's scalars into a graph, and its derivatives along a vector field.

Values are kept as sums of *atoms*. An atom is the number 1, an input, or an operator applied to
sums. Equal atoms are made once, so repeated derivatives grow with the square of their order and no
faster. The atoms of one depth become one node.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from hz_engine.errors import InputError
from hz_engine.graphs.conditions import guards_of_roots
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.graph import Action, Graph, Node, Sums, Term
from hz_engine.graphs.ops.activation import IDENTITY
from hz_engine.graphs.ops.arithmetic import DIVIDE, MULTIPLY, Multiply
from hz_engine.graphs.ops.curves.activations import Sigmoid
from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.curves.elementary import Exp
from hz_engine.graphs.ops.curves.powers import Reciprocal
from hz_engine.graphs.ops.jumps import SELECT, STEP
from hz_engine.graphs.ops.kinks import MAX, RELU
from hz_engine.graphs.ops.operator import Operator
from hz_engine.numerics.tolerances import ROUNDING

#: For each atom, its coefficient and the magnitudes that were summed to get that.
Sum: TypeAlias = tuple[tuple[int, float, float], ...]

ONE: Sum = ((0, 1.0, 1.0),)
_NOUGHT: Sum = ((0, 0.0, 0.0),)
#: The same with a trace of size, by which Taylor models see that a product depends on its factor.
_TRACE: Sum = ((0, 0.0, 1e-150),)
#: Larger matrices are sparse. For smaller ones, that would not repay the time to import it.
MAX_DENSE = 1 << 19


class Atom(NamedTuple):
    operator: Operator
    operands: tuple[Sum, ...]


def graph_of(function: Function) -> Graph:
    algebra = Algebra(function.n_inputs, series=False)
    graph = algebra.graph(algebra.outputs(function))
    for _, (terms, b, _) in graph.nodes:
        if not all(np.isfinite(each.sum()) for each in (b, *(term.W for term in terms))):
            raise InputError("a coefficient overflows float64")
    return graph


class Algebra:
    """A `Calculus` of sums. Atom 0 is the number 1, and the inputs follow it.

    With `series`, operators are written as derivatives and Taylor models need them.
    """

    def __init__(self, inputs: int, *, series: bool) -> None:
        self.inputs: list[Sum] = [((k + 1, 1.0, 1.0),) for k in range(inputs)]
        self._series, self._leaves = series, inputs + 1
        self._atoms: dict[int, Atom] = {}
        self._positions: dict[Atom, int] = {}
        self._rates: dict[int, Sum] = {}
        #: The atoms that depend on a curve whose slope is unbounded, such as a root.
        self._rough: set[int] = set()

    def outputs(self, function: Function) -> list[Sum]:
        """Return a function's outputs at the inputs."""
        values, guarded = self._values(function, set()), set()
        for k, guards in guards_of_roots(function).items():
            base = values[function.instructions[k].operands[0]]
            if any(_is_multiple(base, values[j], sign) for j, sign in guards):
                guarded.add(k)
        values = self._values(function, guarded) if guarded else values
        return [values[k] for k in function.outputs]

    def _values(self, function: Function, guarded: set[int]) -> list[Sum]:
        """The first operands of the `guarded` instructions are not negative where they count."""
        values, signs = list(self.inputs), [False] * len(self.inputs)
        for operator, operands, constant in function.instructions[function.n_inputs :]:
            if operator is None:
                values.append(self.constant(constant or 0.0))
                signs.append((constant or 0.0) >= 0)
                continue
            known = [signs[k] for k in operands]
            own = operator.floored() if known[0] or len(values) in guarded else operator
            given = [values[k] for k in operands]
            if self._series and operator is DIVIDE and (floor := _floor(function, operands[1])):
                own, given[1] = MULTIPLY, self._atom(Reciprocal().above(floor), given[1])
            values.append(self.apply(own, *given))
            signs.append(operator.never_negative(known))
        return values

    def graph(self, outputs: Sequence[Sum]) -> Graph:
        needed = {term[0] for each in outputs for term in each}
        for k, atom in reversed(self._atoms.items()):
            if k in needed:
                needed.update(term[0] for each in atom.operands for term in each)
        atoms = {k: self._shifted(self._atoms[k]) for k in sorted(needed) if k >= self._leaves}
        depths = dict.fromkeys(range(self._leaves), 0)
        for k, atom in atoms.items():
            below = (depths[term[0]] for each in atom.operands for term in each)
            depths[k] = 1 + max(below, default=0)
        kinds = {each: repr(each) for each in {atom.operator for atom in atoms.values()}}
        order = sorted(atoms, key=lambda k: (depths[k], kinds[atoms[k].operator]))
        places = {k: place for place, k in enumerate([*range(self._leaves), *order], -1)}
        nodes = []
        for _, level in groupby(order, depths.__getitem__):
            operands, parts = list[Sum](), list[tuple[Action, int]]()
            for operator, group in groupby(map(atoms.__getitem__, level), lambda a: a.operator):
                sides = list(zip(*(atom.operands for atom in group), strict=True))
                operands += [each for side in sides for each in side]
                parts.append((operator, len(sides[0])))
            nodes.append(Node(tuple(parts), _gathered(operands, places)))
        last = Node(((IDENTITY, len(outputs)),), _gathered(outputs, places))
        return Graph(len(self.inputs), (*nodes, last))

    def move(self, rates: list[Sum]) -> None:
        """Give the first inputs these derivatives in time. The others are constant."""
        self._rates = dict(enumerate(rates, 1))

    def rate(self, value: Sum) -> Sum:
        """Return the derivative in time."""
        return self.sum(*((1.0, _scaled(self._rate(atom), *factor)) for atom, *factor in value))

    def constant(self, value: float) -> Sum:
        return ((0, value, abs(value)),) if value else ()

    def number(self, value: Sum) -> float | None:
        first = value[0][1] if value else 0.0
        return first if value == self.constant(first) else None

    def sum(self, *parts: tuple[float, Sum]) -> Sum:
        total: dict[int, tuple[float, float]] = {}
        for weight, part in parts:
            for atom, value, size in part:
                before, magnitude = total.get(atom, (0.0, 0.0))
                total[atom] = before + weight * value, magnitude + abs(weight) * size
        return tuple((atom, *total[atom]) for atom in sorted(total))

    def product(self, first: Sum, second: Sum) -> Sum:
        if not first or not second:
            return ()
        # A lone atom's coefficient is taken outside, so that its multiples share their products.
        for one, other in ((first, second), (second, first)):
            if len(one) == 1 and (one[0][0] == 0 or one[0][1:] != (1.0, 1.0)):
                atom, value, size = one[0]
                return _scaled(
                    self.product(((atom, 1.0, 1.0),), other) if atom else other, value, size
                )
        return self._atom(MULTIPLY, *sorted((first, second)))

    def apply(self, operator: Operator, *operands: Sum) -> Sum:
        if isinstance(operator, Multiply):
            # Zero times an atom keeps the atom, since that may be undefined.
            nought = _TRACE if self._series else _NOUGHT
            return self.product(*(each or nought for each in operands))
        if isinstance(operator, Reciprocal) and (exponent := self._logistic(*operands)):
            return self._atom(Sigmoid(), self.sum((-1.0, exponent)))
        written = (operator.for_series if self._series else operator.expanded)(self, operands)
        return self._atom(operator, *operands) if written is None else written

    def _logistic(self, divisor: Sum) -> Sum | None:
        """Return z if this is 1 + exp(z). Its inverse is near 0 where the exponential overflows."""
        if len(divisor) != 2 or divisor[0] != ONE[0] or divisor[1][1:] != (1.0, 1.0):
            return None
        atom = self._atoms.get(divisor[1][0])
        return atom.operands[0] if atom and isinstance(atom.operator, Exp) else None

    def _atom(self, operator: Operator, *operands: Sum) -> Sum:
        atom, new = Atom(operator, operands), self._leaves + len(self._atoms)
        if (position := self._positions.setdefault(atom, new)) == new:
            self._atoms[new] = atom
            below = (term[0] in self._rough for each in operands for term in each)
            if (operator.rough and isinstance(operator, Curve)) or any(below):
                self._rough.add(new)
        return ((position, 1.0, 1.0),)

    def _shifted(self, atom: Atom) -> Atom:
        """Taylor models take the atoms of one operator in one call, so the fewer the better."""
        operator, shift = atom.operator.shifted()
        if not shift or not self._series:
            return atom
        return Atom(operator, (self.sum((1.0, atom.operands[0]), (shift, ONE)),))

    def _rate(self, position: int) -> Sum:
        if position not in self._rates:
            # In order, since a long chain of atoms would be too deep to recurse through.
            for k in range(len(self._rates) + 1, position + 1):
                self._rates[k] = self._rate_of(k)
        return self._rates.get(position, ())

    def _rate_of(self, position: int) -> Sum:
        if position < self._leaves:
            return ()
        operator, operands = self._atoms[position]
        rates = [self.rate(each) for each in operands]
        if operator is RELU and any(term[0] in self._rough for term in operands[0]):
            # Where ReLU is level, its operand need have no rate.
            return self.apply(SELECT, self.apply(STEP, *operands), rates[0], ())
        return operator.rate(self, operands, rates, ((position, 1.0, 1.0),)) if any(rates) else ()


def _gathered(sums: Sequence[Sum], places: dict[int, int]) -> Sums:
    """Return the sums as matrices. The place of the number 1 is −1."""
    entries = [(row, places[k], *rest) for row, each in enumerate(sums) for k, *rest in each]
    table, offsets = np.array(entries).reshape(-1, 4), np.zeros((2, len(sums)))
    fixed = table[table[:, 1] < 0]
    offsets[:, fixed[:, 0].astype(np.intp)] = fixed[:, 2:].T
    rows, atoms, values, sizes = table[table[:, 1] >= 0].T
    columns, where = np.unique(atoms.astype(np.intp), return_inverse=True)
    at, shape = (rows.astype(np.intp), where), (len(sums), columns.size)
    if shape[0] * shape[1] > MAX_DENSE:
        W, magnitudes = (scipy.sparse.csr_array((v, at), shape=shape) for v in (values, sizes))
    else:
        W, magnitudes = np.zeros((2, *shape))
        W[at], magnitudes[at] = values, sizes
    return Sums((Term(columns, W, magnitudes),) if columns.size else (), *offsets)


def _floor(function: Function, place: int) -> float:
    """Return the c of a value max(c, ·), if that is positive. Its bounds may go far below."""
    operator, operands, _ = function.instructions[place]
    constants = (function.instructions[k].constant or 0.0 for k in operands)
    return max(0.0, *constants) if operator is MAX else 0.0


def _is_multiple(value: Sum, other: Sum, sign: int) -> bool:
    """Say whether a sum is another times a number of this sign, but for rounding."""
    if not value or [term[0] for term in value] != [term[0] for term in other]:
        return False
    factor = value[-1][1] / other[-1][1] if other[-1][1] else 0.0
    close = (
        abs(a - factor * b) <= ROUNDING * abs(a)
        for (_, a, _), (_, b, _) in zip(value, other, strict=True)
    )
    return factor * sign > 0 and all(close)


def _scaled(value: Sum, factor: float, size: float) -> Sum:
    return tuple((atom, factor * each, size * magnitude) for atom, each, magnitude in value)
