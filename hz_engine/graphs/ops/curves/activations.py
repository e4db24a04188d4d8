"""The smooth functions that follow a network's layers."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ELEMENTARY


class Tanh(Curve):
    name, rising, has_knee = "tanh", True, True
    limits = (-1.0, 1.0)

    def __call__(self, z: Floats) -> Floats:
        return np.tanh(z)

    def derivative(self, z: Floats) -> Floats:
        return 1 - np.square(np.tanh(z))

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        z = np.arccosh(np.maximum(1 / np.sqrt(slope), 1.0))
        return [-z, z]


class Sigmoid(Curve):
    name, rising, has_knee = "sigmoid", True, True
    limits = (0.0, 1.0)

    def __call__(self, z: Floats) -> Floats:
        return _sigmoid(z)

    def derivative(self, z: Floats) -> Floats:
        return _sigmoid(z) * _sigmoid(-z)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        z = 2 * np.arccosh(np.maximum(0.5 / np.sqrt(slope), 1.0))
        return [-z, z]


class Softplus(Curve):
    name, rising, has_knee = "softplus", True, True
    limits = (0.0, np.inf)

    def __call__(self, z: Floats) -> Floats:
        return _softplus(z)

    def derivative(self, z: Floats) -> Floats:
        return _sigmoid(z)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return [np.log(slope / (1 - slope))]


class Softsign(Curve):
    name, rising, has_knee = "softsign", True, True
    limits = (-1.0, 1.0)

    def __call__(self, z: Floats) -> Floats:
        return np.asarray(z / (1 + np.abs(z)))

    def derivative(self, z: Floats) -> Floats:
        return np.asarray(np.square(1 / (1 + np.abs(z))))

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        z = 1 / np.sqrt(slope) - 1
        return [-z, z]


class Erf(Curve):
    name, rising, has_knee = "erf", True, True
    limits = (-1.0, 1.0)

    def __call__(self, z: Floats) -> Floats:
        return np.asarray(scipy.special.erf(z))

    def derivative(self, z: Floats) -> Floats:
        return np.asarray(2 / np.pi**0.5 * np.exp(-z * z))

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        z = np.sqrt(np.maximum(-np.log(slope * (np.pi**0.5 / 2)), 0.0))
        return [-z, z]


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


SELU = Elu(1.6732632423543772, 1.0507009873554805)


class HardSwish(Curve):
    name, has_knee = "hard_swish", True
    limits = (-0.375, np.inf)

    def __call__(self, z: Floats) -> Floats:
        return z * (np.clip(z + 3, 0.0, 6.0) / 6)

    def derivative(self, z: Floats) -> Floats:
        return np.where(np.abs(z) < 3, z / 3 + 0.5, z > 0)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats | float]:
        return [-3.0, 3.0, 3 * slope - 1.5]

    def doubt(self, slope: Floats, least: Floats, most: Floats) -> float:
        return ELEMENTARY**2


class _Gated(Curve):
    """z times a gate that rises from 0 to 1. No formula says where a tangent touches it."""

    has_knee = True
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
    name = "silu"
    inflections = (-2.3993572805154675, 2.3993572805154675)

    def __call__(self, z: Floats) -> Floats:
        return z * _sigmoid(z)

    def derivative(self, z: Floats) -> Floats:
        gate = _sigmoid(z)
        return gate * (1 + z * (1 - gate))


class Gelu(_Gated):
    name = "gelu"
    inflections = (-(2**0.5), 2**0.5)

    def __call__(self, z: Floats) -> Floats:
        return np.asarray(z * scipy.special.ndtr(z))

    def derivative(self, z: Floats) -> Floats:
        z = np.clip(z, -self._FAR, self._FAR)
        return np.asarray(scipy.special.ndtr(z) + z * np.exp(-z * z / 2) / (2 * np.pi) ** 0.5)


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


class Mish(_Gated):
    name = "mish"
    inflections = (-2.256376396360793, 1.4905711794854284)

    def __call__(self, z: Floats) -> Floats:
        return z * np.tanh(_softplus(z))

    def derivative(self, z: Floats) -> Floats:
        gate = np.tanh(_softplus(z))
        return np.asarray(gate + z * (1 - gate * gate) * _sigmoid(z))


@np.errstate(over="ignore")
def _sigmoid(z: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-z)))


def _softplus(z: Floats) -> Floats:
    return np.maximum(z, 0.0) + np.log1p(np.exp(-np.abs(z)))
