"""Formulas applied to Taylor models. The atoms of one depth and kind are one call of numpy."""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor import angles, parabolas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.ops.affine import rounding
from hz_engine.graphs.passes.algebra import ANGLE, JUMP, PRODUCT, Algebra, Kind, Sum, as_sine
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.blocks import Matrix

#: Larger matrices are sparse. For smaller ones, that would not repay the time to import it.
MAX_DENSE = 1 << 19
_BINARY: dict[Kind, Callable[[TaylorModels, TaylorModels, float], TaylorModels]] = {
    PRODUCT: TaylorModels.times,
    ANGLE: angles.angle,
    JUMP: lambda y, x, _: angles.jump(y, x),
}


class Sums(NamedTuple):
    """Several sums, as matrices over the atoms in `columns`."""

    columns: Ints
    W: Matrix
    magnitudes: Matrix

    @classmethod
    def of(cls, sums: list[Sum], places: dict[int, int]) -> "Sums":
        entries = [(row, places[k], *rest) for row, each in enumerate(sums) for k, *rest in each]
        rows, atoms, values, sizes = np.array(entries).reshape(-1, 4).T
        columns, where = np.unique(atoms.astype(np.intp), return_inverse=True)
        at, shape = (rows.astype(np.intp), where), (len(sums), columns.size)
        if shape[0] * shape[1] > MAX_DENSE:
            stored = (scipy.sparse.csr_array((each, at), shape=shape) for each in (values, sizes))
            return cls(columns, *stored)
        W, magnitudes = np.zeros((2, *shape))
        W[at], magnitudes[at] = values, sizes
        return cls(columns, W, magnitudes)

    def __call__(self, terms: Floats, remainder: Floats, parameters: int) -> TaylorModels:
        """Take atoms as (atom, term × set), and return models whose axes are (value, set)."""
        sets = remainder.shape[1]
        values = self.W.dot(terms[self.columns]).reshape(
            self.W.shape[0], terms.shape[1] // sets, sets
        )
        return TaylorModels(
            values.swapaxes(0, 1), self.magnitudes.dot(remainder[self.columns]), parameters
        )


class Level(NamedTuple):
    """Atoms that need only earlier levels: each kind with its count, and all their operands."""

    operands: Sums
    groups: list[tuple[Kind, int]]


class Formulas:
    """Some sums of an algebra, as a function of its inputs.

    An atom's interval also covers the rounding of the sums that it goes into. A set for which any
    atom is undefined gets NaN.
    """

    def __init__(self, algebra: Algebra, outputs: list[Sum]) -> None:
        leaves = len(algebra.inputs) + 1
        needed = {term[0] for each in outputs for term in each}
        for k in range(len(algebra.atoms) - 1, leaves - 1, -1):
            if k in needed:
                needed.update(term[0] for each in algebra.atoms[k].operands for term in each)
        atoms = {k: as_sine(algebra.atoms[k]) for k in sorted(needed) if k >= leaves}
        depths = dict.fromkeys(range(leaves), 0)
        for k, atom in atoms.items():
            below = (depths[term[0]] for each in atom.operands for term in each)
            depths[k] = 1 + max(below, default=0)
        order = sorted(atoms, key=lambda k: (depths[k], atoms[k].kind))
        places = {k: place for place, k in enumerate([*range(leaves), *order])}
        self._levels = []
        for _, level in groupby(order, depths.__getitem__):
            operands, groups = [], []
            for kind, group in groupby(map(atoms.__getitem__, level), lambda atom: atom.kind):
                sides = list(zip(*(atom.operands for atom in group), strict=True))
                operands += [each for side in sides for each in side]
                groups.append((kind, len(sides[0])))
            self._levels.append(Level(Sums.of(operands, places), groups))
        self._outputs, self._atoms = Sums.of(outputs, places), len(places)
        self.kinds = {atom.kind for atom in atoms.values()}
        #: Calls of numpy, and passes over each term of each set.
        self.calls = 20 + sum(10 + 40 * len(level.groups) for level in self._levels)
        self.passes = 4 * (leaves + len(outputs)) + 20 * len(atoms)

    @classmethod
    def of(cls, function: Function) -> "Formulas":
        algebra = Algebra(function.n_inputs)
        return cls(algebra, algebra.outputs(function))

    def __call__(self, inputs: TaylorModels) -> TaylorModels:
        (count, sets, width), parameters = inputs.terms.shape, inputs.parameters
        terms, remainder = np.empty((self._atoms, count, sets)), np.empty((self._atoms, sets))
        flat, done, share = terms.reshape(self._atoms, -1), width + 1, rounding(self._atoms)
        terms[0], terms[0, 0], remainder[0] = 0.0, 1.0, share
        terms[1:done] = inputs.terms.transpose(2, 0, 1)
        remainder[1:done] = (inputs.remainder + share * inputs.size).T
        for level in self._levels:
            operands, used = level.operands(flat, remainder, parameters), 0
            _ = operands.extents
            for kind, size in level.groups:
                first, used = operands[used : used + size], used + size
                if (binary := _BINARY.get(kind)) is not None:
                    made, used = binary(first, operands[used : used + size], share), used + size
                else:
                    made = first.through(parabolas.of_kind(kind, first), share)[0]
                terms[done : done + size] = made.terms.swapaxes(0, 1)
                remainder[done : done + size] = made.remainder
                done += size
        result = self._outputs(flat, remainder, parameters)
        # Zero times a finite number is zero, and times anything else NaN.
        result.remainder += 0.0 * np.add.reduce(remainder)
        return TaylorModels(
            np.ascontiguousarray(result.terms.swapaxes(1, 2)), result.remainder.T, parameters
        )


class Series:
    """The derivatives in time of the states, which are the first inputs of a vector field."""

    def __init__(self, field: Function) -> None:
        self._algebra, self.outputs = Algebra(field.n_inputs), field.n_outputs
        rates = self._algebra.outputs(field)
        self._algebra.move(rates)
        self._derivatives = [self._algebra.inputs[: self.outputs], rates]
        self._formulas: dict[tuple[int, int], Formulas] = {}
        kinds = self.only(1, Deadline()).kinds
        self.linear = not kinds
        #: Whether the field has values at which its derivatives do not exist.
        self.rough = any(kind.name in ("relu", "angle") or kind.exponent % 1 for kind in kinds)

    def up_to(self, order: int, deadline: Deadline) -> Formulas:
        """Return the states, and then their derivatives of each order up to this one."""
        return self._between(0, order, deadline)

    def only(self, order: int, deadline: Deadline) -> Formulas:
        return self._between(order, order, deadline)

    def _between(self, first: int, last: int, deadline: Deadline) -> Formulas:
        if (first, last) not in self._formulas:
            while len(self._derivatives) <= last:
                deadline.check()
                self._derivatives.append(list(map(self._algebra.rate, self._derivatives[-1])))
            deadline.check()
            outputs = [each for order in self._derivatives[first : last + 1] for each in order]
            self._formulas[first, last] = Formulas(self._algebra, outputs)
        return self._formulas[first, last]
