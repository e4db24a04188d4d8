"""A network with what stands between it and the plant."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.errors import InputError, located
from hz_engine.graphs.scope import Formulas, Scope
from hz_engine.model.memory import MemoryLike, memory_of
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

    `input` takes the place of the network and all that goes with it: u = sat(input(x)), in
    formulas that may call networks. The plant gets u `delay` steps late. `memory` maps inputs of
    the model to the outputs that they are fed from the step before, or is how many of its last
    inputs get its last outputs. Both start at 0.

    With `precision="float32"`, a verdict covers the network's inputs, sums and activations rounded
    to float32, in any order of summation. A call still computes in float64.
    """

    network: Network
    saturation: tuple[Floats, Floats]
    scale: Floats
    shift: Floats
    #: It was given by `input`. A loop's own copy has that as what an identity network observes.
    _direct: bool

    def __init__(
        self,
        network: Network | None = None,
        saturation: tuple[ArrayLike, ArrayLike] | None = None,
        *,
        C: ArrayLike | None = None,
        d: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        shift: ArrayLike = 0.0,
        observation: Formulas | None = None,
        input: Formulas | None = None,
        delay: int = 0,
        memory: MemoryLike = None,
        precision: str | None = None,
    ) -> None:
        vars(self)["_direct"] = input is not None
        if input is not None:
            others = {"network": network, "C": C, "observation": observation, "memory": memory}
            given = [key for key, value in others.items() if value is not None]
            given += [] if precision is None else ["precision"]
            plain = {"d": (d, 0), "scale": (scale, 1), "shift": (shift, 0)}
            if given := given + [key for key, it in plain.items() if np.not_equal(*it).any()]:
                raise InputError(f"`input` is the whole control law; leave out `{given[0]}`")
            # How many inputs there are is known once a loop has read the formulas.
            self._sense(memory_of(identity(1), None), delay, None, 0.0, input)
            vars(self).update(network=None, saturation=saturation, precision=None)
            return
        arrays.check_type(network, Network, "the controller's network")
        assert network is not None
        wires = memory_of(network, memory)
        m = wires.used.size
        try:
            lower, upper = (-np.inf, np.inf) if saturation is None else saturation
        except (TypeError, ValueError):
            raise InputError("saturation must be a pair (lower, upper)") from None
        lower = entries(lower, "saturation's lower", m, infinite=True)
        upper = entries(upper, "saturation's upper", m, infinite=True)
        with located("saturation"):
            limits = arrays.interval(lower, upper, infinite=True)
        self._sense(wires, delay, C, d, observation)
        self._round(precision, [network])
        vars(self).update(
            network=network,
            saturation=limits,
            scale=entries(scale, "scale", m),
            shift=entries(shift, "shift", m),
        )

    def __call__(self, x: ArrayLike, sensor_noise: ArrayLike = 0.0) -> Floats:
        """Return the input before any delay, for a state or a batch of states as rows."""
        y = self._seen(x, sensor_noise)
        return np.clip(self.scale * self.network(y) + self.shift, *self.saturation)

    def __repr__(self) -> str:
        return "Controller(input=...)" if self._direct else f"Controller({self.network!r})"

    @property
    def _n_inputs(self) -> int:
        return self.scale.size

    def _within(self, scope: Scope) -> "Controller":
        if not self._direct or self._unread is None:
            return super()._within(scope)
        if not scope.named and not callable(self._unread):
            raise InputError("input needs the states' names; give them as `states`")
        if isinstance(self._unread, Mapping):
            raise InputError("input is a table; expected a list, in the order of the inputs")
        law = scope.function(self._unread, "input")
        made = Controller(
            identity(law.n_outputs), self.saturation, observation=law, delay=self.delay
        )._within(scope)
        vars(made)["_direct"] = True
        return made


def identity(size: int) -> Network:
    return Network([np.eye(size)], [np.zeros(size)])
