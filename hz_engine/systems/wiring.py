"""A loop as one step of a program."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.errors import InputError
from hz_engine.networks.lowering import circuit_of
from hz_engine.networks.network import Network
from hz_engine.program.circuit import Circuit, Stage
from hz_engine.program.nodes.clip import Clip
from hz_engine.program.steps import Step
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.systems.argmax_controller import ArgmaxController
from hz_engine.systems.loop import ClosedLoop
from hz_engine.systems.nonlinear_plant import NonlinearPlant
from hz_engine.systems.regions import region


@dataclass(frozen=True, eq=False)
class Wiring:
    """A loop as x⁺ = D (z, policy(z)) + c, where z is the state followed by the noises."""

    policy: Circuit
    D: Floats
    c: Floats
    noise: HybridZonotope | None

    @classmethod
    def of(cls, loop: ClosedLoop) -> "Wiring":
        n, plant, controller = loop.dim, loop.plant, loop.controller
        if isinstance(plant, NonlinearPlant):
            raise InputError("a plant given by expressions can only be simulated")
        if isinstance(controller, ArgmaxController) or (controller and controller._observation):
            raise InputError("an argmax, or a nonlinear observation, can only be simulated")
        w, v = loop.process_noise, loop.sensor_noise
        noise = v if w is None else w if v is None else w.cartesian_product(v)
        n_w, n_v = (0 if each is None else each.dim for each in (w, v))
        if isinstance(plant, Network):
            state = Stage.affine(np.eye(n, n + n_w), np.zeros(n))
            D = np.hstack([np.zeros((n, n)), np.eye(n, n_w), np.eye(n)])
            return cls(Circuit.chain([state, *circuit_of(plant).stages]), D, np.zeros(n), noise)
        assert controller is not None
        p = controller.d.size
        sensor = np.hstack([controller.C, np.zeros((p, n_w)), np.eye(p, n_v)])
        stages = [
            Stage.affine(sensor, controller.d),
            *circuit_of(controller.network).stages,
            Stage(np.diag(controller.scale), controller.shift, Clip(*controller.saturation)),
        ]
        D = np.hstack([plant.A, plant.E[:, :n_w], np.zeros((n, n_v)), plant.B])
        return cls(Circuit.chain(stages), D, plant.c, noise)

    @cached_property
    def step(self) -> Step:
        """One step of the loop, as the search takes it."""
        return Step(self._circuit(), None if self.noise is None else region(self.noise))

    def _circuit(self) -> Circuit:
        """Return z ↦ x⁺."""
        inputs = self.policy.stages[0].W.shape[1]
        if not self.D[:, :inputs].any():
            return Circuit.chain([*self.policy.stages, Stage.affine(self.D[:, inputs:], self.c)])
        return Circuit.chain([*self.policy.beside_input().stages, Stage.affine(self.D, self.c)])
