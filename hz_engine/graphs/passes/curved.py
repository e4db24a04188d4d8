"""A function given by formulas as a circuit of curves and ReLUs.

A product becomes two squares, by 4 a b = (a + b)² − (a − b)², after both operands are centred and
scaled to the same range. Samples choose those scales; any would give the same function.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.expressions import POWERS, Function, Instruction, Operation
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.ops.curves import elementary
from hz_engine.graphs.ops.curves.activations import Tanh
from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.mixed import node_of
from hz_engine.numerics.arrays import Bools, Floats

#: Exact coefficients, by the number of an input or a neuron. That of `_ONE` is the offset.
_Sum: TypeAlias = dict[int, Fraction]
_ONE = -1
_CURVES: dict[Operation, Curve] = {
    Operation.SIN: elementary.Sin(),
    Operation.COS: elementary.Cos(),
    Operation.TAN: elementary.Tan(),
    Operation.TANH: Tanh(),
    Operation.EXP: elementary.Exp(),
    Operation.LOG: elementary.Log(),
    Operation.SQRT: elementary.Sqrt(),
}


class _OverPositive(elementary.Reciprocal):
    name = "atan2's inner quotient"

    def defined(self, least: Floats, most: Floats) -> Bools:
        return least > 0


class _Neuron(NamedTuple):
    argument: _Sum
    #: None is a ReLU.
    curve: Curve | None
    depth: int


@np.errstate(all="ignore")
def circuit_of(function: Function, samples: Floats) -> Circuit:
    """Return the same function, but for one rounding of each weight. Samples are rows."""
    neurons = _Neurons(samples)
    values: list[_Sum] = [{k: Fraction(1)} for k in range(function.n_inputs)]
    try:
        for instruction in function.instructions[function.n_inputs :]:
            values.append(neurons.applied(instruction, [values[k] for k in instruction.operands]))
        return neurons.circuit([values[k] for k in function.outputs])
    except OverflowError:
        raise InputError("a coefficient overflows float64") from None


class _Neurons:
    def __init__(self, samples: Floats) -> None:
        self._inputs = samples.shape[1]
        self._samples = {_ONE: np.ones(len(samples)), **dict(enumerate(samples.T))}
        self._neurons: dict[int, _Neuron] = {}
        self._numbers: dict[object, int] = {}

    def applied(self, instruction: Instruction, operands: Sequence[_Sum]) -> _Sum:
        operation, _, constant = instruction
        if operation is Operation.CONSTANT:
            return {_ONE: Fraction(constant)}
        a, b = operands[0], operands[-1]
        match operation:
            case Operation.ADD:
                return _total((1, a), (1, b))
            case Operation.SUBTRACT:
                return _total((1, a), (-1, b))
            case Operation.NEGATE:
                return _total((-1, a))
            case Operation.MULTIPLY:
                return self._product(a, b)
            case Operation.DIVIDE if b.keys() == {_ONE}:
                return _total((1 / b[_ONE], a))
            case Operation.DIVIDE:
                return self._product(a, self._neuron(b, elementary.Reciprocal()))
            case Operation.ABS:
                return self._magnitude(a)
            case Operation.MAX:
                return _total((1, b), (1, self._neuron(_total((1, a), (-1, b)), None)))
            case Operation.MIN:
                return _total((1, a), (-1, self._neuron(_total((1, a), (-1, b)), None)))
            case Operation.ATAN2:
                return self._angle(a, b)
            case _ if operation in POWERS:
                square = elementary.Square()
                return self._neuron(a, square if constant == 2 else elementary.Power(constant))
        return self._neuron(a, _CURVES[operation])

    def circuit(self, outputs: Sequence[_Sum]) -> Circuit:
        """Put each neuron in the stage of its depth, and carry values to their last use."""
        end = 1 + max((each.depth for each in self._neurons.values()), default=0)
        last = {k: end for each in outputs for k in each}
        for argument, _, depth in self._neurons.values():
            last |= {k: max(depth, last.get(k, 0)) for k in argument}
        layout, stages = list(range(self._inputs)), []
        for depth in range(1, end):
            kept = [k for k in layout if last.get(k, 0) > depth]
            new = {k: each for k, each in self._neurons.items() if each.depth == depth}
            rows = [{k: Fraction(1)} for k in kept] + [each.argument for each in new.values()]
            relus = Clip(np.zeros(len(new)), np.full(len(new), np.inf))
            node = node_of([each.curve for each in new.values()], relus).between(len(kept), 0)
            stages.append(Stage(*_matrices(rows, layout), node))
            layout = [*kept, *new]
        return Circuit((*stages, Stage.affine(*_matrices(outputs, layout))))

    def _neuron(self, argument: _Sum, curve: Curve | None) -> _Sum:
        if (key := (frozenset(argument.items()), curve)) not in self._numbers:
            number = self._numbers[key] = self._inputs + len(self._neurons)
            below = (self._neurons[k].depth for k in argument if k in self._neurons)
            self._neurons[number] = _Neuron(argument, curve, 1 + max(below, default=0))
            z = self._sampled(argument)
            self._samples[number] = np.maximum(z, 0.0) if curve is None else curve(z)
        return {self._numbers[key]: Fraction(1)}

    def _sampled(self, value: _Sum) -> Floats:
        terms = (float(weight) * self._samples[k] for k, weight in value.items())
        return np.asarray(sum(terms, 0 * self._samples[_ONE]))

    def _magnitude(self, a: _Sum) -> _Sum:
        return _total((2, self._neuron(a, None)), (-1, a))

    def _product(self, a: _Sum, b: _Sum) -> _Sum:
        for factor, other in ((a, b), (b, a)):
            if factor.keys() <= {_ONE}:
                return _total((factor.get(_ONE, 0), other))
        (p, r), (q, s) = self._extent(a), self._extent(b)
        x, y = _total((1 / r, a), (1, {_ONE: -p / r})), _total((1 / s, b), (1, {_ONE: -q / s}))
        plus, minus = (self._neuron(_total((1, x), (k, y)), elementary.Square()) for k in (1, -1))
        return _total((r * s / 4, plus), (-r * s / 4, minus), (q, a), (p, b), (-p, {_ONE: q}))

    def _extent(self, value: _Sum) -> tuple[Fraction, Fraction]:
        """Return a centre and a radius that are short numbers, so that fractions stay short."""
        z = self._sampled(value)
        z = z[np.abs(z) < 1e30]
        low, high = (z.min(), z.max()) if z.size else (0.0, 0.0)
        centre, radius = np.array([(low + high) / 2, (high - low) / 2], np.float32).tolist()
        return Fraction(centre), Fraction(max(radius, 1e-6 * abs(centre)) or 1.0)

    def _angle(self, y: _Sum, x: _Sum) -> _Sum:
        """Return atan2(y, x), by the half-plane that holds the samples, or by half the angle."""
        quarter = Fraction(np.pi / 2)
        turns = (0, y, x), (quarter, _total((-1, x)), y), (-quarter, x, _total((-1, y)))
        for turn, rise, run in turns:
            if self._sampled(run).min() > 0:
                return _total((turn, {_ONE: Fraction(1)}), (1, self._slope_angle(rise, run)))
        squares = [(1, self._neuron(each, elementary.Square())) for each in (x, y)]
        length = self._neuron(_total(*squares), elementary.Sqrt())
        return _total((2, self._slope_angle(y, _total((1, length), (1, x)))))

    def _slope_angle(self, rise: _Sum, run: _Sum) -> _Sum:
        ratio = self._product(rise, self._neuron(run, _OverPositive()))
        return self._neuron(ratio, elementary.Atan())


def _total(*terms: tuple[Fraction | int, _Sum]) -> _Sum:
    total: _Sum = {}
    for weight, value in terms:
        for k, coefficient in value.items():
            total[k] = total.get(k, 0) + weight * coefficient
    return {k: coefficient for k, coefficient in total.items() if coefficient}


def _matrices(rows: Sequence[_Sum], layout: Sequence[int]) -> tuple[Floats, Floats]:
    places = {k: place for place, k in enumerate([*layout, _ONE])}
    matrix = np.zeros((len(rows), len(places)))
    for row, value in zip(matrix, rows, strict=True):
        row[[places[k] for k in value]] = [float(each) for each in value.values()]
    return matrix[:, :-1].copy(), matrix[:, -1].copy()
