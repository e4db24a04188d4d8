"""Sums, products, quotients and powers."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.graphs.ops.curves.elementary import Exp, Log
from hz_engine.graphs.ops.curves.powers import Reciprocal, Square, power
from hz_engine.graphs.ops.operator import Calculus, Encoder, Feature, Known, Ufunc, V
from hz_engine.numerics.arrays import Floats


class _Linear(Ufunc):
    signs: tuple[int, ...]

    def weights(self, known: Known) -> tuple[int, ...]:
        return self.signs

    def never_negative(self, operands: Sequence[bool]) -> bool:
        return min(self.signs) > 0 and all(operands)

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V:
        return c.sum(*zip(map(float, self.signs), operands, strict=True))


class Add(_Linear):
    name, arity, ufunc, signs = "add", 2, np.add, (1, 1)
    commutative, neutral = True, 0.0

    def is_exponential(self, operands: Sequence[bool]) -> bool:
        return all(operands)


class Subtract(_Linear):
    name, arity, ufunc, signs = "subtract", 2, np.subtract, (1, -1)
    neutral = 0.0


class Negate(_Linear):
    name, ufunc, signs = "negate", np.negative, (-1,)


class Multiply(Ufunc):
    name, arity, ufunc = "multiply", 2, np.multiply
    commutative, neutral = True, 1.0

    def weights(self, known: Known) -> tuple[Fraction | int, ...] | None:
        first, last = known
        if last is not None:
            return Fraction(last), 0
        return None if first is None else (0, Fraction(first))

    def never_negative(self, operands: Sequence[bool]) -> bool:
        return all(operands)

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        a, b = operands
        return c.sum((1.0, c.product(rates[0], b)), (1.0, c.product(a, rates[1])))

    def encoded(self, e: Encoder[V], operands: Sequence[V]) -> V:
        """4 x y = (x + y)² − (x − y)², where x and y are the operands scaled to the same range."""
        a, b = operands
        (p, r), (q, s) = (_centre_and_radius(*e.extent(each)) for each in operands)
        x, y = e.sum((1 / r, a), offset=-p / r), e.sum((1 / s, b), offset=-q / s)
        plus, minus = (e.apply(Square(), e.sum((1.0, x), (sign, y))) for sign in (1.0, -1.0))
        return e.sum((r * s / 4, plus), (-r * s / 4, minus), (q, a), (p, b), offset=-p * q)

    def is_exponential(self, operands: Sequence[bool]) -> bool:
        return all(operands)


class Divide(Ufunc):
    name, arity, ufunc, neutral = "divide", 2, np.divide, 1.0

    def weights(self, known: Known) -> tuple[Fraction | int, ...] | None:
        return (1 / Fraction(known[1]), 0) if known[1] else None

    def is_partial(self, known: Known) -> bool:
        return known[1] is None

    def never_negative(self, operands: Sequence[bool]) -> bool:
        return all(operands)

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V:
        a, b = operands
        if number := c.number(b):
            return c.sum((1 / number, a))
        return c.apply(MULTIPLY, a, c.apply(Reciprocal(), b))

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        return [(Feature.POLE, operands[1], 1.0)]

    def is_exponential(self, operands: Sequence[bool]) -> bool:
        return all(operands)


class Raise(Ufunc):
    """base ** exponent. With an exponent that varies, it is exp(exponent · log base)."""

    name, aliases, arity, ufunc, shorthand = "pow", ("power", "float_power"), 2, np.power, True

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V:
        base, exponent = operands
        if (number := c.number(exponent)) is None:
            if (fixed := c.number(base)) is not None and fixed <= 0:
                raise InputError(f"the base of a varying exponent is {fixed:g}; expected above 0")
            return c.apply(Exp(), c.apply(MULTIPLY, exponent, c.apply(Log(), base)))
        if number in (0, 1):
            return base if number else c.constant(1.0)
        if not abs(number) <= limits.EXPONENT:
            raise InputError(f"an exponent is {number:g}; the limit is ±{limits.EXPONENT:,}")
        return c.apply(power(number), base)


ADD, SUBTRACT, NEGATE = Add(), Subtract(), Negate()
MULTIPLY, DIVIDE, RAISE = Multiply(), Divide(), Raise()


def _centre_and_radius(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    centre = low / 2 + high / 2
    radius = np.maximum(high / 2 - low / 2, 1e-6 * np.abs(centre))
    return centre, np.where(radius > 1e-100, radius, 1.0)
