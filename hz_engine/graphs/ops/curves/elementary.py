"""The functions that plants are written with."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.curves.powers import Power, Reciprocal, Square
from hz_engine.graphs.ops.operator import Calculus, Feature, V
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.tolerances import ELEMENTARY

_TURN = 2 * np.pi


class _Wave(Curve):
    #: Where it is greatest.
    crest: ClassVar[float]
    limits, feature = (-1.0, 1.0), (Feature.ANGLE, 1.0)

    def slope(self, least: Floats, most: Floats) -> Floats:
        # Only with no slope is one period like the next.
        return np.where(most - least < 6.0, super().slope(least, most), 0.0)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        angle = np.arcsin(np.minimum(np.maximum(slope, -1.0), 1.0))
        return [_next(at, _TURN, least) for at in (self.crest - angle, self.crest + np.pi + angle)]

    def doubt(self, slope: Floats, least: Floats, most: Floats) -> Floats:
        # Far from 0, a multiple of the period is off by a share of its size.
        return np.square(ELEMENTARY * (np.maximum(most, -least) + _TURN))

    def third(self, ends: Floats, values: Floats) -> float:
        return 1.0


class Sin(_Wave):
    name, ufunc, crest = "sin", np.sin, np.pi / 2

    def __call__(self, z: Floats) -> Floats:
        return np.sin(z)

    def derivative(self, z: Floats) -> Floats:
        return np.cos(z)

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.apply(Cos(), z)


class Cos(_Wave):
    name, ufunc, crest = "cos", np.cos, 0.0

    def __call__(self, z: Floats) -> Floats:
        return np.cos(z)

    def derivative(self, z: Floats) -> Floats:
        return -np.sin(z)

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.sum((-1.0, c.apply(Sin(), z)))

    def shifted(self) -> tuple[Curve, float]:
        return Sin(), np.pi / 2


class Tan(Curve):
    name, ufunc, rising, feature = "tan", np.tan, True, (Feature.ANGLE, 1.0)
    #: The branch around 0. `defined` knows of the others.
    domain = ((-1.570796, 1.570796),)

    def __call__(self, z: Floats) -> Floats:
        return np.tan(z)

    def derivative(self, z: Floats) -> Floats:
        return 1 + np.square(np.tan(z))

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        centre, angle = _branch(least), np.arctan(np.sqrt(np.maximum(slope - 1, 0.0)))
        return [centre - angle, centre + angle]

    def defined(self, least: Floats, most: Floats) -> Bools:
        centre = _branch(least)
        # Nearer to a pole, the rounding of a touching point would count.
        reach = np.pi / 2 - 1e-7 * (1 + np.abs(centre))
        return np.asarray((centre - reach < least) & (most < centre + reach))

    def third(self, ends: Floats, values: Floats) -> Floats:
        square = (values * values).max(axis=0)
        return np.asarray(2 * (1 + square) * (1 + 3 * square))

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return _one_plus_square(c, 1.0, value)


class Atan(Curve):
    name, aliases, ufunc, rising, has_knee = "atan", ("arctan",), np.arctan, True, True

    def __call__(self, z: Floats) -> Floats:
        return np.arctan(z)

    def derivative(self, z: Floats) -> Floats:
        return 1 / (1 + z * z)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        z = np.sqrt(np.maximum(1 - slope, 0.0)) / np.sqrt(slope)
        return [-z, z]

    def third(self, ends: Floats, values: Floats) -> float:
        return 2.0

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.apply(Reciprocal(), _one_plus_square(c, 1.0, z))

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        # A step that passes from one flat end to the other is seen by its sign.
        (z,) = operands
        return [(Feature.POLE, _one_plus_square(c, 1.0, z), 1.0), (Feature.KINK, z, 1.0)]


class Exp(Curve):
    name, aliases, ufunc, rising = "exp", ("exponential",), np.exp, True
    limits, feature = (0.0, np.inf), (Feature.EXPONENT, 1.0)

    def __call__(self, z: Floats) -> Floats:
        return np.exp(z)

    def derivative(self, z: Floats) -> Floats:
        return np.exp(z)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [np.log(slope)]

    def third(self, ends: Floats, values: Floats) -> Floats:
        return np.asarray(values[1])

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return value

    def is_exponential(self, operands: Sequence[bool]) -> bool:
        return True


class Log(Curve):
    name, aliases, ufunc, rising = "log", ("ln",), np.log, True
    domain, feature = ((Curve.POSITIVE, np.inf),), (Feature.POLE, 1.0)

    def __call__(self, z: Floats) -> Floats:
        return np.log(z)

    def derivative(self, z: Floats) -> Floats:
        return 1 / z

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [1 / slope]

    def third(self, ends: Floats, values: Floats) -> Floats:
        return np.asarray(2 / ends[0] ** 3)

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.apply(Reciprocal(), z)


class Asin(Curve):
    name, aliases, rising, rough = "asin", ("arcsin",), True, True
    ufunc: ClassVar[np.ufunc] = np.arcsin
    domain = ((-1.0, 1.0),)
    sign = 1.0

    def __call__(self, z: Floats) -> Floats:
        return np.asarray(self.ufunc(z))

    def derivative(self, z: Floats) -> Floats:
        return self.sign / np.sqrt((1 - z) * (1 + z))

    def slope(self, least: Floats, most: Floats) -> Floats:
        return np.nan_to_num(super().slope(least, most), posinf=0.0, neginf=0.0).clip(-1e9, 1e9)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        z = np.sqrt(np.maximum(1 - np.square(1 / slope), 0.0))
        return [-z, z]

    def third(self, ends: Floats, values: Floats) -> Floats:
        z = np.abs(ends).max(axis=0)
        return np.asarray((1 + 2 * z * z) / ((1 - z) * (1 + z)) ** 2.5)

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.sum((self.sign, c.apply(Power(-0.5), _one_plus_square(c, -1.0, z))))

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        return [(Feature.POLE, _one_plus_square(c, -1.0, operands[0]), 1.0)]


class Acos(Asin):
    name, aliases, ufunc, rising, sign = "acos", ("arccos",), np.arccos, False, -1.0
    limits = (0.0, np.inf)


def _one_plus_square(c: Calculus[V], sign: float, z: V) -> V:
    return c.sum((1.0, c.constant(1.0)), (sign, c.apply(Square(), z)))


def _next(point: Floats, period: float, least: Floats) -> Floats:
    """Return the first point from `least` on that is a whole number of periods from this one."""
    return point + period * np.ceil((least - point) / period)


def _branch(z: Floats) -> Floats:
    return np.pi * np.rint(z / np.pi)
