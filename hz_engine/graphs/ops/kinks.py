"""The piecewise-linear operators, all of which are written with ReLU."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.ops.elementwise import Band
from hz_engine.graphs.ops.jumps import STEP
from hz_engine.graphs.ops.operator import Calculus, Feature, Operator, Ufunc, V
from hz_engine.numerics.arrays import Floats


class Relu(Operator):
    """In a circuit it is a `Clip`, which has its split and its encoding."""

    name, piecewise_linear = "relu", True
    _CLIP = Clip(np.zeros(1), np.full(1, np.inf))

    def __call__(self, z: Floats) -> Floats:
        return np.maximum(z, 0.0)

    def band(self, least: Floats, most: Floats) -> Band:
        return self._CLIP.band(least, most)

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        return c.product(c.apply(STEP, *operands), rates[0])


class Abs(Ufunc):
    name, aliases, ufunc, piecewise_linear = "abs", ("absolute", "fabs"), np.absolute, True

    def never_negative(self, operands: Sequence[bool]) -> bool:
        return True

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V:
        return c.sum((2.0, c.apply(RELU, *operands)), (-1.0, operands[0]))

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        return [(Feature.KINK, operands[0], 1.0)]


class _Extreme(Ufunc):
    arity, commutative, piecewise_linear = 2, True, True
    sign: ClassVar[float]

    def never_negative(self, operands: Sequence[bool]) -> bool:
        return any(operands) if self.sign > 0 else all(operands)

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V:
        # The constant, if there is one, is what the other is measured from.
        first, last = sorted(operands, key=lambda each: c.number(each) is None)
        beyond = c.apply(RELU, c.sum((self.sign, last), (-self.sign, first)))
        return c.sum((1.0, first), (self.sign, beyond))

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        first, last = sorted(operands, key=lambda each: c.number(each) is not None)
        return [(Feature.KINK, c.sum((1.0, first), (-1.0, last)), 1.0)]


class Min(_Extreme):
    name, aliases, ufunc, sign, neutral = "min", ("minimum",), np.minimum, -1.0, np.inf


class Max(_Extreme):
    name, aliases, ufunc, sign, neutral = "max", ("maximum",), np.maximum, 1.0, -np.inf


RELU, ABS, MIN, MAX = Relu(), Abs(), Min(), Max()
