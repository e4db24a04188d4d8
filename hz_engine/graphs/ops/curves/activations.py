"""The smooth functions that follow a network's layers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.curves.elementary import Exp
from hz_engine.graphs.ops.curves.powers import Power, Square
from hz_engine.graphs.ops.kinks import ABS, MAX, MIN
from hz_engine.graphs.ops.operator import Calculus, Feature, V
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ELEMENTARY


class Tanh(Curve):
    name, aliases, ufunc, rising, has_knee = "tanh", ("tansig",), np.tanh, True, True
    limits = (-1.0, 1.0)

    def __call__(self, z: Floats) -> Floats:
        return np.tanh(z)

    def derivative(self, z: Floats) -> Floats:
        return 1 - np.square(np.tanh(z))

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        z = np.arccosh(np.maximum(1 / np.sqrt(slope), 1.0))
        return [-z, z]

    def third(self, ends: Floats, values: Floats) -> Floats:
        return _third_of_tanh(values)

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.apply(SechSquared(), z)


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
        lesser, greater = (2 / 3**0.5 * np.cos(each) for each in (angle - 2 * np.pi / 3, angle))
        places = np.arctanh(lesser), np.arccosh(np.sqrt(2 * greater) / np.sqrt(size))
        return [np.copysign(z, -slope) for z in places]

    def third(self, ends: Floats, values: Floats) -> Floats:
        return 8.001 * self(np.clip(0.0, ends[0], ends[1]))

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.sum((-2.0, c.product(value, c.apply(Tanh(), z))))


class Sigmoid(Curve):
    name, aliases, rising, has_knee = "sigmoid", ("logsig", "logistic", "expit"), True, True
    limits = (0.0, 1.0)

    def __call__(self, z: Floats) -> Floats:
        return _sigmoid(z)

    def derivative(self, z: Floats) -> Floats:
        return _sigmoid(z) * _sigmoid(-z)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        z = 2 * np.arccosh(np.maximum(0.5 / np.sqrt(slope), 1.0))
        return [-z, z]

    def third(self, ends: Floats, values: Floats) -> Floats:
        return _third_of_tanh(2 * values - 1) / 16

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.sum((0.25, c.apply(SechSquared(), c.sum((0.5, z)))))


class Softplus(Curve):
    name, rising, has_knee = "softplus", True, True
    limits = (0.0, np.inf)

    def __call__(self, z: Floats) -> Floats:
        return _softplus(z)

    def derivative(self, z: Floats) -> Floats:
        return _sigmoid(z)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [np.log(slope / (1 - slope))]

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.apply(Sigmoid(), z)


class Softsign(Curve):
    name, aliases, rising, has_knee = "softsign", ("elliotsig",), True, True
    limits = (-1.0, 1.0)

    def __call__(self, z: Floats) -> Floats:
        return np.asarray(z / (1 + np.abs(z)))

    def derivative(self, z: Floats) -> Floats:
        return np.asarray(np.square(1 / (1 + np.abs(z))))

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        z = 1 / np.sqrt(slope) - 1
        return [-z, z]

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.apply(Power(-2.0), self._divisor(c, z))

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        return [
            (Feature.POLE, self._divisor(c, operands[0]), 1.0),
            (Feature.KINK, operands[0], 1.0),
        ]

    def _divisor(self, c: Calculus[V], z: V) -> V:
        return c.sum((1.0, c.constant(1.0)), (1.0, c.apply(ABS, z)))

    @property
    def rough(self) -> bool:
        return True


class Erf(Curve):
    name, rising, has_knee = "erf", True, True
    limits, feature = (-1.0, 1.0), (Feature.EXPONENT, 6.0)

    def __call__(self, z: Floats) -> Floats:
        return np.asarray(scipy.special.erf(z))

    def derivative(self, z: Floats) -> Floats:
        return np.asarray(2 / np.pi**0.5 * np.exp(-z * z))

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        z = np.sqrt(np.maximum(-np.log(slope * (np.pi**0.5 / 2)), 0.0))
        return [-z, z]

    def third(self, ends: Floats, values: Floats) -> float:
        return 2.26

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        return c.sum((2 / np.pi**0.5, c.apply(Exp(), c.sum((-1.0, c.apply(Square(), z))))))


@dataclass(frozen=True)
class Elu(Curve):
    """z ↦ scale · z above 0, and scale · alpha · (exp(z / width) − 1) below."""

    name, has_knee = "elu", True
    alpha: float = 1.0
    scale: float = 1.0
    width: float = 1.0

    def __call__(self, z: Floats) -> Floats:
        below = self.alpha * np.expm1(np.minimum(z, 0.0) / self.width)
        return self.scale * (np.maximum(z, 0.0) + below)

    def derivative(self, z: Floats) -> Floats:
        below = self.alpha / self.width * np.exp(np.minimum(z, 0.0) / self.width)
        return self.scale * np.where(z > 0, 1.0, below)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats | float]:
        return [0.0, self.width * np.log(slope * self.width / (self.scale * self.alpha))]

    def for_series(self, c: Calculus[V], operands: Sequence[V]) -> V:
        above, below = (c.apply(side, operands[0], c.constant(0.0)) for side in (MAX, MIN))
        tail, gain = c.apply(Exp(), c.sum((1 / self.width, below))), self.scale * self.alpha
        return c.sum((self.scale, above), (gain, tail), (-gain, c.constant(1.0)))

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        return [(Feature.EXPONENT, operands[0], 1 / self.width), (Feature.KINK, operands[0], 1.0)]


SELU = Elu(1.6732632423543772, 1.0507009873554805)


class HardSwish(Curve):
    name, aliases, has_knee = "hard_swish", ("hard_silu",), True
    limits = (-0.375, np.inf)

    def __call__(self, z: Floats) -> Floats:
        return z * (np.clip(z + 3, 0.0, 6.0) / 6)

    def derivative(self, z: Floats) -> Floats:
        return np.where(np.abs(z) < 3, z / 3 + 0.5, z > 0)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats | float]:
        return [-3.0, 3.0, 3 * slope - 1.5]

    def doubt(self, slope: Floats, least: Floats, most: Floats) -> float:
        return ELEMENTARY**2

    def for_series(self, c: Calculus[V], operands: Sequence[V]) -> V:
        gate = c.apply(MIN, c.apply(MAX, operands[0], c.constant(-3.0)), c.constant(3.0))
        return c.product(operands[0], c.sum((1 / 6, gate), (0.5, c.constant(1.0))))

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        kinks = (c.sum((1.0, operands[0]), (1.0, c.constant(end))) for end in (-3.0, 3.0))
        return [(Feature.KINK, each, 1.0) for each in kinks]


class _Gated(Curve):
    """z times a gate that rises from 0 to 1. No formula says where a tangent touches it."""

    has_knee, feature = True, (Feature.EXPONENT, 4.0)
    #: Where f″ changes sign. Its size is below 1 everywhere.
    inflections: ClassVar[tuple[float, float]]
    #: Further from 0 than this, it is a ReLU to within 1e-19.
    _FAR = 50.0
    _HALVINGS = 10

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        """Bisect each of the three stretches on which the derivative is monotone."""
        shape = (-1,) + (1,) * np.ndim(slope)
        ends = np.clip(np.reshape([-self._FAR, *self.inflections, self._FAR], shape), least, most)
        z, step = ends[:-1], np.diff(ends, axis=0)
        convex = np.reshape([False, True, False], shape)
        for _ in range(self._HALVINGS):
            step = step / 2
            z = z + step * ((self.derivative(z + step) < slope) == convex)
        return [ends[0], ends[-1], *(z + step / 2)]

    def doubt(self, slope: Floats, least: Floats, most: Floats) -> Floats:
        first, last = np.clip([least, most], -self._FAR, self._FAR)
        missed = (last - first) / 2 ** (self._HALVINGS + 1)
        return np.asarray(missed * missed / 2 + ELEMENTARY * np.maximum(last, -first) + 1e-300)


class Silu(_Gated):
    name, aliases = "silu", ("swish",)
    inflections = (-2.3993572805154675, 2.3993572805154675)

    def __call__(self, z: Floats) -> Floats:
        return z * _sigmoid(z)

    def derivative(self, z: Floats) -> Floats:
        gate = _sigmoid(z)
        return gate * (1 + z * (1 - gate))

    def for_series(self, c: Calculus[V], operands: Sequence[V]) -> V:
        return c.product(operands[0], c.apply(Sigmoid(), *operands))


class Gelu(_Gated):
    name = "gelu"
    inflections = (-(2**0.5), 2**0.5)

    def __call__(self, z: Floats) -> Floats:
        return np.asarray(z * scipy.special.ndtr(z))

    def derivative(self, z: Floats) -> Floats:
        z = np.clip(z, -self._FAR, self._FAR)
        return np.asarray(scipy.special.ndtr(z) + z * np.exp(-z * z / 2) / (2 * np.pi) ** 0.5)

    def for_series(self, c: Calculus[V], operands: Sequence[V]) -> V:
        gate = c.sum((0.5, c.constant(1.0)), (0.5, c.apply(Erf(), c.sum((0.5**0.5, operands[0])))))
        return c.product(operands[0], gate)


class GeluTanh(_Gated):
    """GELU as it is approximated with tanh."""

    name = "gelu_tanh"
    inflections = (-1.4185040087908283, 1.4185040087908283)
    _GAIN, _CUBIC = (8 / np.pi) ** 0.5, 0.044715

    def __call__(self, z: Floats) -> Floats:
        return z * self._gate(np.clip(z, -self._FAR, self._FAR))

    def derivative(self, z: Floats) -> Floats:
        z = np.clip(z, -self._FAR, self._FAR)
        gate = self._gate(z)
        return np.asarray(gate * (1 + z * (1 - gate) * self._GAIN * (1 + 3 * self._CUBIC * z * z)))

    def _gate(self, z: Floats) -> Floats:
        return _sigmoid(self._GAIN * z * (1 + self._CUBIC * z * z))

    def for_series(self, c: Calculus[V], operands: Sequence[V]) -> V:
        (z,) = operands
        inner = c.sum((self._GAIN, z), (self._GAIN * self._CUBIC, c.apply(Power(3.0), z)))
        return c.product(z, c.apply(Sigmoid(), inner))


class Mish(_Gated):
    name = "mish"
    inflections = (-2.256376396360793, 1.4905711794854284)

    def __call__(self, z: Floats) -> Floats:
        return z * np.tanh(_softplus(z))

    def derivative(self, z: Floats) -> Floats:
        gate = np.tanh(_softplus(z))
        return np.asarray(gate + z * (1 - gate * gate) * _sigmoid(z))

    def for_series(self, c: Calculus[V], operands: Sequence[V]) -> V:
        return c.product(operands[0], c.apply(Tanh(), c.apply(Softplus(), *operands)))


def _third_of_tanh(values: Floats) -> Floats:
    """The third derivative is 2 (1 − t²) (3 t² − 1), where t is the value."""
    nearest: Floats = np.maximum(np.maximum(values[0], -values[1]), 0.0) ** 2
    furthest: Floats = np.maximum(-values[0], values[1]) ** 2
    return np.minimum(
        2 * (1 + 1e-14 - nearest) * np.maximum(1 - 3 * nearest, 3 * furthest - 1), 2.0
    )


@np.errstate(over="ignore")
def _sigmoid(z: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-z)))


def _softplus(z: Floats) -> Floats:
    return np.maximum(z, 0.0) + np.log1p(np.exp(-np.abs(z)))
