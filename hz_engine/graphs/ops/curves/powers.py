"""Powers with a fixed exponent. Unless that is whole, the base must not be negative."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.operator import Calculus, Feature, V
from hz_engine.numerics.arrays import Floats

#: Whole powers up to this one are as smooth as the integrators' own polynomials.
MAX_SMOOTH_POWER: Final = 4


def power(exponent: float) -> "Power":
    return _SPECIAL.get(exponent) or Power(exponent)


@dataclass(frozen=True)
class Power(Curve):
    name = "power"
    exponent: float

    @property
    def limits(self) -> tuple[float, float]:
        return -np.inf if self.exponent % 2 == 1 else 0.0, np.inf

    @property
    def rough(self) -> bool:
        return bool(self.exponent % 1)

    @property
    def domain(self) -> tuple[tuple[float, float], ...]:
        if self.exponent % 1:
            return ((0.0 if self.exponent > 0 else self.POSITIVE, np.inf),)
        return () if self.exponent >= 0 else ((-np.inf, -self.POSITIVE), (self.POSITIVE, np.inf))

    def __call__(self, z: Floats) -> Floats:
        return np.power(z, float(self.exponent))

    def derivative(self, z: Floats) -> Floats:
        return self.exponent * np.power(z, self.exponent - 1.0 if self.exponent else 0.0)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        if self.exponent in (0, 1):
            return []
        z = np.power(np.abs(slope / self.exponent), 1 / (self.exponent - 1))
        return [-z, z]

    def third(self, ends: Floats, values: Floats) -> Floats:
        factor = abs(self.exponent * (self.exponent - 1) * (self.exponent - 2))
        return np.asarray(factor * (np.abs(ends) ** (self.exponent - 3)).max(axis=0))

    def never_negative(self, operands: Sequence[bool]) -> bool:
        return self.limits[0] >= 0 or operands[0]

    def floored(self) -> Curve:
        return Floored(self) if self.domain else self

    def above(self, floor: float) -> Curve:
        """Return the curve for a base that is sure to be at least this, which may be −∞."""
        return Floored(self, floor) if floor > 1e-100 else self.floored() if floor >= 0 else self

    def for_series(self, c: Calculus[V], operands: Sequence[V]) -> V | None:
        """Taylor models multiply without loss where a parabola would not fit."""
        if self.exponent not in (1, 2, 3, 4):
            return None
        if self.exponent == 1:
            return operands[0]
        half = c.apply(power(self.exponent // 2), *operands)
        square = c.product(half, half)
        return c.product(square, operands[0]) if self.exponent % 2 else square

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.sum((self.exponent, c.apply(power(self.exponent - 1), z)))

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        pole = [(Feature.POLE, operands[0], 1.0)] * bool(self.domain)
        steep = abs(self.exponent) > MAX_SMOOTH_POWER
        return pole + [(Feature.POWER, operands[0], self.exponent)] * steep

    def is_exponential(self, operands: Sequence[bool]) -> bool:
        return operands[0]


@dataclass(frozen=True)
class Sqrt(Power):
    name, ufunc, rising = "sqrt", np.sqrt, True
    exponent: float = 0.5

    def __call__(self, z: Floats) -> Floats:
        return np.sqrt(z)

    def derivative(self, z: Floats) -> Floats:
        return 0.5 / np.sqrt(z)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [np.square(0.5 / slope)]


@dataclass(frozen=True)
class Reciprocal(Power):
    name = "reciprocal"
    exponent: float = -1.0

    def __call__(self, z: Floats) -> Floats:
        return np.divide(1.0, z)

    def derivative(self, z: Floats) -> Floats:
        return -np.square(1 / z)

    def slope(self, least: Floats, most: Floats) -> Floats:
        return -1 / least / most

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [np.copysign(1 / np.sqrt(-slope), least)]

    def floored(self) -> Curve:
        return self

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.sum((-1.0, c.apply(Square(), value)))


@dataclass(frozen=True)
class Square(Power):
    name, ufunc = "square", np.square
    exponent: float = 2.0

    def __call__(self, z: Floats) -> Floats:
        return z * z

    def derivative(self, z: Floats) -> Floats:
        return 2 * z

    def slope(self, least: Floats, most: Floats) -> Floats:
        return least + most

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [0.5 * slope]

    def third(self, ends: Floats, values: Floats) -> Floats:
        return np.zeros(ends.shape[1:])


_SPECIAL: Final = {each.exponent: each for each in (Sqrt(), Reciprocal(), Square())}


@dataclass(frozen=True)
class Floored(Curve):
    """A power of a value that is never below `floor`, though its bounds may be: level there."""

    name = "power"
    curve: Power
    floor: float = 0.0

    @property
    def limits(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            edge = float(np.power(self.floor, self.curve.exponent))
        return (0.0, 1.000001 * edge) if self.curve.exponent < 0 else (0.999999 * edge, np.inf)

    @property
    def rough(self) -> bool:
        return self.curve.rough

    @property
    def domain(self) -> tuple[tuple[float, float], ...]:
        return ((self.POSITIVE, np.inf),) if self.curve.exponent < 0 and not self.floor else ()

    def __call__(self, z: Floats) -> Floats:
        return self.curve(np.maximum(z, self.floor))

    def derivative(self, z: Floats) -> Floats:
        above = z > self.floor
        return np.where(above, self.curve.derivative(np.where(above, z, 1.0)), 0.0)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats | float]:
        return [self.floor, *self.curve.touches(slope, np.maximum(least, self.floor), most)]

    def unfloored(self) -> tuple[Curve, float]:
        return self.curve, self.floor

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.sum(
            (self.curve.exponent, c.apply(power(self.curve.exponent - 1).above(self.floor), z))
        )
