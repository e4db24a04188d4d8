"""A network with what stands between it and the plant."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hz_engine import arrays
from hz_engine.arrays import Floats
from hz_engine.errors import InputError, located
from hz_engine.networks.network import Network


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Controller:
    """u = sat(scale · network(C x + d + v) + shift), where v is the loop's sensor noise.

    `saturation` is (lower, upper); a limit may be infinite. A scalar stands for every entry of a
    limit, `d`, `scale` or `shift`. C defaults to the identity.
    """

    network: Network
    saturation: tuple[Floats, Floats]
    C: Floats
    d: Floats
    scale: Floats
    shift: Floats
    #: No C was given, so this is state feedback, whatever outputs the plant has.
    _sees_state: bool

    def __init__(
        self,
        network: Network,
        saturation: tuple[ArrayLike, ArrayLike] | None = None,
        *,
        C: ArrayLike | None = None,
        d: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        shift: ArrayLike = 0.0,
    ) -> None:
        arrays.check_type(network, Network, "the controller's network")
        p, m = network.n_inputs, network.n_outputs
        try:
            lower, upper = (-np.inf, np.inf) if saturation is None else saturation
        except (TypeError, ValueError):
            raise InputError("saturation must be a pair (lower, upper)") from None
        lower = _entries(lower, "saturation's lower", m, infinite=True)
        upper = _entries(upper, "saturation's upper", m, infinite=True)
        with located("saturation"):
            limits = arrays.interval(lower, upper, infinite=True)
        sensor = np.eye(p) if C is None else arrays.numbers(C, "C")
        vars(self).update(
            network=network,
            saturation=limits,
            C=arrays.matrix(np.atleast_2d(sensor), "C", p),
            d=_entries(d, "d", p),
            scale=_entries(scale, "scale", m),
            shift=_entries(shift, "shift", m),
            _sees_state=C is None,
        )

    def __call__(self, x: ArrayLike, sensor_noise: ArrayLike = 0.0) -> Floats:
        """Return the input to the plant, for a state or a batch of states as rows."""
        y = np.asarray(x, np.float64) @ self.C.T + self.d + np.asarray(sensor_noise, np.float64)
        return np.clip(self.scale * self.network(y) + self.shift, *self.saturation)

    def __repr__(self) -> str:
        return f"Controller({self.network!r})"


def _entries(value: ArrayLike, name: str, size: int, *, infinite: bool = False) -> Floats:
    array = arrays.numbers(value, name, infinite=infinite)
    filled = np.full(size, array) if array.ndim == 0 else array
    return arrays.vector(filled, name, size, infinite=infinite)
