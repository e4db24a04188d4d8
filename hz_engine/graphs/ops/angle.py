"""atan2, which jumps on the negative x-axis."""

from collections.abc import Sequence

import numpy as np

from hz_engine.graphs.ops.arithmetic import MULTIPLY
from hz_engine.graphs.ops.curves.elementary import Atan
from hz_engine.graphs.ops.curves.powers import Floored, Reciprocal, Sqrt, Square
from hz_engine.graphs.ops.operator import Calculus, Encoder, Feature, Operator, Ufunc, V
from hz_engine.numerics.arrays import Floats


class Atan2(Ufunc):
    """The operands are y, then x."""

    name, aliases, arity, ufunc, rough = "atan2", ("arctan2",), 2, np.arctan2, True

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V | None:
        return c.apply(Atan(), operands[0]) if c.number(operands[1]) == 1 else None

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        (y, x), jump = operands, c.apply(Jump(), *operands)
        turn = c.sum((1.0, c.product(x, rates[0])), (-1.0, c.product(y, rates[1])))
        smooth = c.product(turn, c.apply(Reciprocal(), _squared_length(c, operands)))
        return c.sum((1.0, smooth), (1.0, jump))

    def encoded(self, e: Encoder[V], operands: Sequence[V]) -> V:
        """Measure in the half-plane that seems to hold the operands, or else by half the angle."""
        y, x = operands
        (bottom, top), right = e.extent(y), e.extent(x)[0] > 0
        cos = np.where(right, 1.0, 0.0)
        sin = np.select([right, bottom > 0, top < 0], [0.0, 1.0, -1.0])
        if (cos + sin).all():
            rise, run = e.sum((cos, y), (-sin, x)), e.sum((cos, x), (sin, y))
            return e.sum((1.0, _slope_angle(e, rise, run)), offset=sin * np.pi / 2)
        length = e.apply(Floored(Sqrt()), e.sum(*((1.0, e.apply(Square(), z)) for z in (x, y))))
        return e.sum((2.0, _slope_angle(e, y, e.sum((1.0, length), (1.0, x)))))

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        return [(Feature.POLE, _squared_length(c, operands), 1.0), (Feature.KINK, operands[0], 1.0)]


class Jump(Operator):
    """What the jump adds to the derivatives of atan2: 0, but undefined where it jumps."""

    name, arity = "jump", 2

    def __call__(self, y: Floats, x: Floats) -> Floats:
        return np.where((np.abs(y) > 0) | (x > 0), 0.0, np.nan)

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        return value


class _OverPositive(Reciprocal):
    name = "atan2's inner quotient"
    domain = ((Reciprocal.POSITIVE, np.inf),)


def _squared_length(c: Calculus[V], operands: Sequence[V]) -> V:
    return c.sum(*((1.0, c.apply(Square(), each)) for each in operands))


def _slope_angle(e: Encoder[V], rise: V, run: V) -> V:
    return e.apply(Atan(), e.apply(MULTIPLY, rise, e.apply(_OverPositive(), run)))
