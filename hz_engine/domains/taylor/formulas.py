"""A formula's graph applied to Taylor models. Each part of a node is one call of numpy."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor import angles, jumps, parabolas, policies
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.graph import Action, Graph, Sums
from hz_engine.graphs.lowering import circuit_of
from hz_engine.graphs.ops import affine
from hz_engine.graphs.ops.affine import rounding
from hz_engine.graphs.ops.angle import Atan2, Jump
from hz_engine.graphs.ops.arithmetic import MULTIPLY
from hz_engine.graphs.ops.call import WHOLE
from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.jumps import SELECT, Staircase
from hz_engine.graphs.ops.kinks import Relu
from hz_engine.graphs.ops.operator import Operator
from hz_engine.graphs.passes.algebra import Algebra
from hz_engine.graphs.passes.calls import Called, separated
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.blocks import Matrix

#: What keeps the correlation of two operands is this domain's own.
_BINARY: dict[Action, Callable[[TaylorModels, TaylorModels, float], TaylorModels]] = {
    MULTIPLY: TaylorModels.times,
    Atan2(): angles.angle,
    Jump(): lambda y, x, _: angles.jump(y, x),
}


class _Operands(NamedTuple):
    """A node's sums, as one matrix over the number 1 and then the graph's values."""

    columns: Ints
    W: Matrix
    magnitudes: Matrix

    @classmethod
    def of(cls, sums: Sums) -> "_Operands":
        columns = np.concatenate([[0], *(term.columns + 1 for term in sums.terms)])
        sides = [sums.b[:, None], *(term.W for term in sums.terms)]
        sizes = [sums.sizes[:, None], *(term.sizes for term in sums.terms)]
        return cls(columns, affine.assembled([[*sides]]), affine.assembled([[*sizes]]))

    def __call__(self, terms: Floats, remainder: Floats, parameters: int) -> TaylorModels:
        """Take atoms as (atom, term × set), and return models whose axes are (value, set)."""
        sets = remainder.shape[1]
        values = self.W.dot(terms[self.columns]).reshape(
            self.W.shape[0], terms.shape[1] // sets, sets
        )
        return TaylorModels(
            values.swapaxes(0, 1), self.magnitudes.dot(remainder[self.columns]), parameters
        )


class Formulas:
    """A graph that was made for series, as a function of Taylor models.

    A value's interval also covers the rounding of the sums that it goes into. A set for which any
    value is undefined gets NaN, unless that is on the side of a conditional that is not chosen.
    Where a set meets a jump, one model holds both sides; `branching.branches` parts them.
    """

    def __init__(self, graph: Graph, networks: Sequence[Called] = ()) -> None:
        """The outputs of the `networks` are the graph's last inputs."""
        *inner, last = graph.nodes
        self._levels = [(_Operands.of(node.operands), node.parts) for node in inner]
        self._outputs, self._atoms = _Operands.of(last.operands), 1 + graph.starts[-2]
        self.operators = {each for each in graph.actions if isinstance(each, Operator)}
        self.inputs = networks[0].arguments.n_inputs if networks else graph.n_inputs
        #: Calls of numpy, and passes over each term of each set.
        self.calls = 20 + sum(10 + 40 * len(node.parts) for node in inner)
        self.passes = 4 * (1 + graph.n_inputs + last.size) + 20 * sum(n.size for n in inner)
        self._width = graph.n_inputs
        self._networks = [(Formulas.of(it.arguments), circuit_of(it.graph)) for it in networks]
        for arguments, circuit in self._networks:
            self.calls += arguments.calls + 70 * len(circuit.folded)
            self.passes += arguments.passes + 5 * circuit.size[0]
        #: A staircase for each value that jumps, in the order of evaluation.
        self.jumps: list[Staircase] = [f for each, _ in self._networks for f in each.jumps]
        parts = (part for node in inner for part in node.parts)
        self.jumps += [f for f, size in parts if isinstance(f, Staircase) for _ in range(size)]

    @classmethod
    def of(cls, function: Function) -> "Formulas":
        networks, function = separated(function)
        algebra = Algebra(function.n_inputs, series=True)
        return cls(algebra.graph(algebra.outputs(function)), networks)

    def __call__(self, inputs: TaylorModels) -> TaylorModels:
        if not self.jumps:
            return self._evaluated(inputs, None)
        return self.at_levels(inputs, np.full((len(self.jumps), len(inputs.remainder)), np.nan))[0]

    def at_levels(
        self, inputs: TaylorModels, levels: Floats
    ) -> tuple[TaylorModels, TaylorModels, Bools]:
        """Evaluate where each jump has its level in (jump, set), or any if that is NaN.

        Also return the jumps' operands, and which jumps are open and matter, with those axes.
        """
        dependence = jumps.Dependence(levels, self.inputs)
        outputs = self._evaluated(inputs, dependence)
        outputs.remainder[dependence.undefined] = np.nan
        return outputs, TaylorModels.stacked(dependence.guards), dependence.open

    def _evaluated(self, inputs: TaylorModels, dependence: jumps.Dependence | None) -> TaylorModels:
        for arguments, circuit in self._networks:
            made = policies.called(circuit, arguments._evaluated(inputs, dependence))
            inputs = inputs.beside(dependence.appended(made) if dependence else made)
        (count, sets, width), parameters = inputs.terms.shape, inputs.parameters
        terms, remainder = np.empty((self._atoms, count, sets)), np.empty((self._atoms, sets))
        flat, done, share = terms.reshape(self._atoms, -1), width + 1, rounding(self._atoms)
        terms[0], terms[0, 0], remainder[0] = 0.0, 1.0, share
        assert width == self._width, "the outputs of the networks come after the inputs"
        terms[1:done] = inputs.terms.transpose(2, 0, 1)
        remainder[1:done] = (inputs.remainder + share * inputs.size).T
        if dependence:
            dependence.begin(self._atoms, share)
        for sums, parts in self._levels:
            operands, used = sums(flat, remainder, parameters), 0
            _ = operands.extents
            if dependence:
                dependence.read(sums.columns, sums.magnitudes)
            for action, size in parts:
                rows = slice(used, used := used + action.arity * size)
                given = [operands[k : k + size] for k in range(rows.start, used, size)]
                made = _applied(action, given, share)
                if dependence:
                    made = dependence.revised(action, given, made, rows, done)
                terms[done : done + size] = made.terms.swapaxes(0, 1)
                remainder[done : done + size] = made.remainder
                done += size
        result = self._outputs(flat, remainder, parameters)
        if dependence:
            dependence.read(self._outputs.columns, self._outputs.magnitudes)
        # Zero times a finite number is zero, and times anything else NaN.
        result.remainder += 0.0 * np.add.reduce(remainder)
        return TaylorModels(
            np.ascontiguousarray(result.terms.swapaxes(1, 2)), result.remainder.T, parameters
        )


def _applied(action: Action, given: list[TaylorModels], share: float) -> TaylorModels:
    if action == WHOLE:
        return replace(given[0], remainder=given[0].remainder + share * given[0].size)
    if isinstance(action, (Curve, Relu)):
        return given[0].through(parabolas.of_operator(action, given[0]), share)[0]
    if action == SELECT:
        return jumps.selected(given, share)
    return _BINARY[action](given[0], given[1], share)


def _is_edged(operator: Operator) -> bool:
    return isinstance(operator, Curve) and len(operator.unfloored()[0].domain) == 1


class Series:
    """The derivatives in time of the states, which are the first inputs of a vector field."""

    def __init__(self, field: Function) -> None:
        self._algebra, self.outputs = Algebra(field.n_inputs, series=True), field.n_outputs
        rates = self._algebra.outputs(field)
        self._algebra.move(rates)
        self._derivatives = [self._algebra.inputs[: self.outputs], rates]
        self._formulas: dict[tuple[int, int], Formulas] = {}
        operators = self.only(1, Deadline()).operators
        self.linear = not operators
        #: Whether the field has values at which its derivatives do not exist.
        self.rough = any(each.rough for each in operators)
        #: Whether it has a root or a logarithm, which is steepest at the edge of its domain.
        self.edged = any(_is_edged(each) for each in operators)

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
            self._formulas[first, last] = Formulas(self._algebra.graph(outputs))
        return self._formulas[first, last]
