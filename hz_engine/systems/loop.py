"""A plant and its controller as one map from a state to the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.arrays import Floats
from hz_engine.errors import InputError
from hz_engine.networks.network import Network
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.systems.controller import Controller
from hz_engine.systems.plant import LinearPlant
from hz_engine.systems.regions import SetLike, bounded


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ClosedLoop:
    """A linear plant under a network controller, or learned dynamics x⁺ = network(x) + w.

    `plant` is a `LinearPlant`, a discrete-time python-control or scipy state-space model, or a
    `Network` with no controller. `controller` is a `Controller` or a bare `Network`. Each noise
    takes any value in its bounded set, anew at every step.
    """

    plant: LinearPlant | Network
    controller: Controller | None
    process_noise: HybridZonotope | None
    sensor_noise: HybridZonotope | None

    def __init__(
        self,
        plant: LinearPlant | Network | Any,
        controller: Controller | Network | None = None,
        *,
        process_noise: SetLike | None = None,
        sensor_noise: SetLike | None = None,
    ) -> None:
        if not isinstance(plant, LinearPlant | Network):
            plant = LinearPlant.from_state_space(plant)
        if controller is not None and not isinstance(controller, Controller):
            controller = Controller(controller)
        _check_fit(plant, controller)
        w, v = None, None
        if process_noise is not None:
            size = plant.n_outputs if isinstance(plant, Network) else plant.E.shape[1]
            w = bounded(process_noise, "process_noise", size)
        if sensor_noise is not None:
            if controller is None:
                raise InputError("sensor_noise needs a controller; learned dynamics have no sensor")
            v = bounded(sensor_noise, "sensor_noise", controller.network.n_inputs)
        vars(self).update(plant=plant, controller=controller, process_noise=w, sensor_noise=v)

    @property
    def dim(self) -> int:
        """The number of states."""
        return self.plant.n_inputs if isinstance(self.plant, Network) else self.plant.n_states

    def step(
        self,
        x: ArrayLike,
        process_noise: ArrayLike | None = None,
        sensor_noise: ArrayLike | None = None,
    ) -> Floats:
        """Return the next state, for one state or a batch as rows, by plain float64 arithmetic."""
        state = np.asarray(x, np.float64)
        if state.shape[-1:] != (self.dim,):
            raise InputError(f"the state has shape {state.shape}; expected {self.dim} entries")
        w = None if process_noise is None else np.asarray(process_noise, np.float64)
        if isinstance(self.plant, Network):
            return self.plant(state) if w is None else self.plant(state) + w
        assert self.controller is not None
        u = self.controller(state, 0.0 if sensor_noise is None else sensor_noise)
        following = state @ self.plant.A.T + u @ self.plant.B.T + self.plant.c
        return following if w is None else following + w @ self.plant.E.T

    def __repr__(self) -> str:
        return f"ClosedLoop({self.plant!r}, {self.controller!r})"


def _check_fit(plant: LinearPlant | Network, controller: Controller | None) -> None:
    if isinstance(plant, Network):
        if controller is not None:
            raise InputError("a plant that is a network is the whole loop: it takes no controller")
        if plant.n_inputs != plant.n_outputs:
            raise InputError(
                f"the plant's network has {plant.n_inputs} inputs and {plant.n_outputs} outputs;"
                " expected one of each for every state"
            )
        return
    if controller is None:
        raise InputError("a linear plant needs a controller")
    if controller.C.shape[1] != plant.n_states:
        raise InputError(
            f"the controller reads {controller.C.shape[1]} states; the plant has {plant.n_states}"
        )
    if controller.network.n_outputs != plant.n_inputs:
        raise InputError(
            f"the controller's network has {controller.network.n_outputs} outputs;"
            f" B has {plant.n_inputs} columns"
        )
    if plant._feedthrough is not None and not controller._sees_state:
        plant._feedthrough.check_unseen(controller.C)
