"""A network with what stands between it and the plant."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.errors import InputError, located
from hz_engine.graphs.scope import Formulas
from hz_engine.model.network import Network
from hz_engine.model.sensor import Sensor, entries
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Floats


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Controller(Sensor):
    """u = sat(scale · network(C x + d + v) + shift), where v is the loop's sensor noise.

    `saturation` is (lower, upper); a limit may be infinite. A scalar stands for every entry of a
    limit, `d`, `scale` or `shift`. C defaults to the identity. `observation` takes the place of
    C x + d: expressions of the state, or a function of it that is written with numpy's operators.
    """

    network: Network
    saturation: tuple[Floats, Floats]
    scale: Floats
    shift: Floats

    def __init__(
        self,
        network: Network,
        saturation: tuple[ArrayLike, ArrayLike] | None = None,
        *,
        C: ArrayLike | None = None,
        d: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        shift: ArrayLike = 0.0,
        observation: Formulas | None = None,
    ) -> None:
        arrays.check_type(network, Network, "the controller's network")
        p, m = network.n_inputs, network.n_outputs
        try:
            lower, upper = (-np.inf, np.inf) if saturation is None else saturation
        except (TypeError, ValueError):
            raise InputError("saturation must be a pair (lower, upper)") from None
        lower = entries(lower, "saturation's lower", m, infinite=True)
        upper = entries(upper, "saturation's upper", m, infinite=True)
        with located("saturation"):
            limits = arrays.interval(lower, upper, infinite=True)
        self._sense(p, C, d, observation)
        vars(self).update(
            network=network,
            saturation=limits,
            scale=entries(scale, "scale", m),
            shift=entries(shift, "shift", m),
        )

    def __call__(self, x: ArrayLike, sensor_noise: ArrayLike = 0.0) -> Floats:
        """Return the input to the plant, for a state or a batch of states as rows."""
        y = self._seen(x, sensor_noise)
        return np.clip(self.scale * self.network(y) + self.shift, *self.saturation)

    def __repr__(self) -> str:
        return f"Controller({self.network!r})"
