"""The functions that plants are written with."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.tolerances import ELEMENTARY

_TURN = 2 * np.pi


class _Wave(Curve):
    #: Where it is greatest.
    crest: ClassVar[float]
    limits = (-1.0, 1.0)

    def slope(self, least: Floats, most: Floats) -> Floats:
        # Only with no slope is one period like the next.
        return np.where(most - least < 6.0, super().slope(least, most), 0.0)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        angle = np.arcsin(np.minimum(np.maximum(slope, -1.0), 1.0))
        return [_next(at, _TURN, least) for at in (self.crest - angle, self.crest + np.pi + angle)]

    def doubt(self, slope: Floats, least: Floats, most: Floats) -> Floats:
        # Far from 0, a multiple of the period is off by a share of its size.
        return np.square(ELEMENTARY * (np.maximum(most, -least) + _TURN))


class Sin(_Wave):
    name, crest = "sin", np.pi / 2

    def __call__(self, z: Floats) -> Floats:
        return np.sin(z)

    def derivative(self, z: Floats) -> Floats:
        return np.cos(z)


class Cos(_Wave):
    name, crest = "cos", 0.0

    def __call__(self, z: Floats) -> Floats:
        return np.cos(z)

    def derivative(self, z: Floats) -> Floats:
        return -np.sin(z)


class Tan(Curve):
    name, rising = "tan", True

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


class Atan(Curve):
    name, rising, has_knee = "atan", True, True

    def __call__(self, z: Floats) -> Floats:
        return np.arctan(z)

    def derivative(self, z: Floats) -> Floats:
        return 1 / (1 + z * z)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        z = np.sqrt(np.maximum(1 - slope, 0.0)) / np.sqrt(slope)
        return [-z, z]


class Exp(Curve):
    name, rising = "exp", True
    limits = (0.0, np.inf)

    def __call__(self, z: Floats) -> Floats:
        return np.exp(z)

    def derivative(self, z: Floats) -> Floats:
        return np.exp(z)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [np.log(slope)]


class SechSquared(Curve):
    """The slope of tanh. As 1 − tanh², its tails would be all rounding error."""

    name = "sech_squared"
    limits = (0.0, 1.0)

    @np.errstate(over="ignore")
    def __call__(self, z: Floats) -> Floats:
        return np.square(1 / np.cosh(z))

    def derivative(self, z: Floats) -> Floats:
        return np.asarray(-2 * np.tanh(z) * self(z))

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        # t = tanh |z| is a root of t³ − t + |slope| / 2. The greater may be too near 1 to invert.
        size = np.abs(slope)
        angle = np.arccos(np.maximum(-(27**0.5) / 4 * size, -1.0)) / 3
        lesser, greater = (2 / 3**0.5 * np.cos(each) for each in (angle - _TURN / 3, angle))
        places = np.arctanh(lesser), np.arccosh(np.sqrt(2 * greater) / np.sqrt(size))
        return [np.copysign(z, -slope) for z in places]


class Log(Curve):
    name, rising = "log", True

    def __call__(self, z: Floats) -> Floats:
        return np.log(z)

    def derivative(self, z: Floats) -> Floats:
        return 1 / z

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [1 / slope]

    def defined(self, least: Floats, most: Floats) -> Bools:
        return least > 0


class Sqrt(Curve):
    name, rising = "sqrt", True
    limits = (0.0, np.inf)

    def __call__(self, z: Floats) -> Floats:
        return np.sqrt(z)

    def derivative(self, z: Floats) -> Floats:
        return 0.5 / np.sqrt(z)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [np.square(0.5 / slope)]

    def defined(self, least: Floats, most: Floats) -> Bools:
        return least >= 0


class Reciprocal(Curve):
    name = "reciprocal"

    def __call__(self, z: Floats) -> Floats:
        return 1 / z

    def derivative(self, z: Floats) -> Floats:
        return -np.square(1 / z)

    def slope(self, least: Floats, most: Floats) -> Floats:
        return -1 / least / most

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [np.copysign(1 / np.sqrt(-slope), least)]

    def defined(self, least: Floats, most: Floats) -> Bools:
        return (least > 0) | (most < 0)


class Square(Curve):
    name = "square"
    limits = (0.0, np.inf)

    def __call__(self, z: Floats) -> Floats:
        return z * z

    def derivative(self, z: Floats) -> Floats:
        return 2 * z

    def slope(self, least: Floats, most: Floats) -> Floats:
        return least + most

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [0.5 * slope]


@dataclass(frozen=True)
class Power(Curve):
    """z ↦ z ** exponent. Unless the exponent is whole, z must not be negative."""

    name = "power"
    exponent: float

    @property
    def limits(self) -> tuple[float, float]:
        return -np.inf if self.exponent % 2 == 1 else 0.0, np.inf

    def __call__(self, z: Floats) -> Floats:
        return np.power(z, float(self.exponent))

    def derivative(self, z: Floats) -> Floats:
        return self.exponent * np.power(z, self.exponent - 1.0 if self.exponent else 0.0)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        if self.exponent in (0, 1):
            return []
        z = np.power(np.abs(slope / self.exponent), 1 / (self.exponent - 1))
        return [-z, z]

    def defined(self, least: Floats, most: Floats) -> Bools | None:
        if self.exponent % 1:
            return least >= 0 if self.exponent > 0 else least > 0
        return None if self.exponent >= 0 else (least > 0) | (most < 0)


def _next(point: Floats, period: float, least: Floats) -> Floats:
    """Return the first point from `least` on that is a whole number of periods from this one."""
    return point + period * np.ceil((least - point) / period)


def _branch(z: Floats) -> Floats:
    return np.pi * np.rint(z / np.pi)
