"""The piecewise-linear operators, all of which are written with ReLU, and ReLU's derivatives."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.ops.elementwise import Band
from hz_engine.graphs.ops.operator import Calculus, Feature, Operator, Ufunc, V
from hz_engine.numerics.arrays import Bools, Floats


class Piecewise(Operator):
    """A function of one value that is linear on either side of 0."""

    @abstractmethod
    def band(self, least: Floats, most: Floats) -> Band: ...

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        return c.apply(Spike(), *operands)


class Relu(Piecewise):
    """In a circuit it is a `Clip`, which has its split and its encoding."""

    name, piecewise_linear = "relu", True
    _CLIP = Clip(np.zeros(1), np.full(1, np.inf))

    def __call__(self, z: Floats) -> Floats:
        return np.maximum(z, 0.0)

    def band(self, least: Floats, most: Floats) -> Band:
        return self._CLIP.band(least, most)

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        return c.product(c.apply(Step(), *operands), rates[0])


class Step(Piecewise):
    """The slope of ReLU."""

    name = "step"

    def __call__(self, z: Floats) -> Floats:
        return np.heaviside(z, 0.5)

    def band(self, least: Floats, most: Floats) -> Band:
        open_ = _meets_zero(least, most)
        return Band(
            np.zeros(least.shape), np.where(open_, 0.5, least > 0), np.where(open_, 0.5, 0.0)
        )


class Spike(Piecewise):
    """Any derivative of a step: 0, but undefined where it jumps."""

    name = "spike"

    def __call__(self, z: Floats) -> Floats:
        return np.where(_meets_zero(z, z), np.nan, 0.0)

    def band(self, least: Floats, most: Floats) -> Band:
        flat = np.zeros(least.shape)
        return Band(flat, flat, np.where(_meets_zero(least, most), np.nan, 0.0))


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


def _meets_zero(least: Floats, most: Floats) -> Bools:
    return ~((least > 0) | (most < 0))
