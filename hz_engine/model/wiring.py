"""A loop as one step of a program."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.domains.taylor.argmax import Argmax, Rule
from hz_engine.errors import InputError
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.lowering import circuit_of
from hz_engine.graphs.ops.affine import Affine
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.passes.float32 import Float32
from hz_engine.graphs.passes.merging import merged
from hz_engine.graphs.rounded import RoundedCircuit
from hz_engine.model.approximation.inside import outer_region
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.controller import Controller
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.network import Network
from hz_engine.model.nonlinear_plant import NonlinearPlant
from hz_engine.model.plant import LinearPlant
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.steps import Step
from hz_engine.reach.dynamics import Dynamics
from hz_engine.sets.hybrid_zonotope import HybridZonotope

ROUNDED = "a controller in float32"


@dataclass(frozen=True, eq=False)
class Wiring:
    """A loop as x⁺ = D (z, policy(z)) + c, where z is the state followed by the noises."""

    policy: Circuit
    D: Floats
    c: Floats
    noise: HybridZonotope | None

    @classmethod
    def of(cls, loop: ClosedLoop) -> "Wiring":
        assert loop._is_plain
        if (found := nonlinearity(loop)) is not None:
            raise InputError(f"a loop with {found} has no exact form as linear pieces")
        plant, policy, noise = loop.plant, _control(loop), noise_of(loop)
        width = loop.dim + sum(_noise_sizes(loop))
        if not isinstance(plant, NonlinearPlant):
            return cls(policy, *_linear_plant(loop), noise)
        function = _reordered(plant._function, loop)
        if (affine := function.affine()) is not None:
            return cls(policy, *affine, noise)
        whole = Circuit.chain([*policy.beside_input().stages, *circuit_of(function).stages])
        return cls(whole, np.eye(loop.dim, width + loop.dim, width), np.zeros(loop.dim), noise)

    @cached_property
    def step(self) -> Step:
        """One step of the loop, as the search takes it."""
        return Step(self._circuit(), None if self.noise is None else outer_region(self.noise))

    def _circuit(self) -> Circuit:
        """Return z ↦ x⁺."""
        inputs = self.policy.stages[0].W.shape[1]
        if not self.D[:, :inputs].any():
            return Circuit.chain([*self.policy.stages, Stage.affine(self.D[:, inputs:], self.c)])
        return Circuit.chain([*self.policy.beside_input().stages, Stage.affine(self.D, self.c)])


def nonlinearity(loop: ClosedLoop) -> str | None:
    """Name a part of the loop that cannot be written as stages, if it has one."""
    loop = loop._augmented
    if isinstance(plant := loop.plant, NonlinearPlant):
        if plant.dt is not None:
            return "a plant given by its derivative"
        if not all(plant._function.is_piecewise_linear):
            return "a nonlinear plant"
    return _nonlinear_control(loop) or (ROUNDED if is_rounded(loop) else None)


def is_rounded(loop: ClosedLoop) -> bool:
    return loop.controller is not None and loop.controller.precision is not None


def _nonlinear_control(loop: ClosedLoop) -> str | None:
    controller = loop.controller
    if isinstance(controller, ArgmaxController):
        return "an argmax controller"
    if any(each._graph.is_partial for each in loop._networks):
        # Only Taylor models keep track of where a function has no value.
        return "a network that has no value at some inputs"
    seen = None if controller is None else controller._observation
    return None if seen is None or all(seen.is_piecewise_linear) else "a nonlinear observation"


def noise_of(loop: ClosedLoop) -> HybridZonotope | None:
    """Return the process noise and the sensor noise side by side."""
    w, v = loop.process_noise, loop.sensor_noise
    return v if w is None else w if v is None else w.cartesian_product(v)


def dynamics_of(
    loop: ClosedLoop, *, between_samples: bool = False, merging: bool = True
) -> Dynamics:
    """Return a period of any loop. A linear plant flows only if asked to.

    Without `merging`, the policies keep every neuron, as the sizes of sets need.
    """
    assert loop._is_plain
    policies = _policies(loop)
    if merging and not is_rounded(loop):
        # ReLU(z) − ReLU(−z) has a kink for no set, however small, to get clear of.
        policies = tuple(map(merged, policies))
    plant, controller = loop.plant, loop.controller
    seen = None if controller is None else controller._observation
    law: Function | Affine
    dt, jumps = None, False
    if isinstance(plant, NonlinearPlant):
        law, dt = _reordered(plant._function, loop), plant.dt
    elif between_samples:
        if (rates := loop._derivative) is None:
            raise InputError("between_samples needs the plant's matrices in continuous time")
        law, dt = _reordered(rates, loop), loop.dt
        jumps = loop._jumps
    else:
        law = Affine(*_linear_plant(loop))
    if not isinstance(controller, ArgmaxController):
        control = _control(loop) if _nonlinear_control(loop) is None else None
        circuit = Wiring.of(loop)._circuit() if dt is None and nonlinearity(loop) is None else None
        return Dynamics(policies, law, dt, seen, jumps=jumps, control=control, circuit=circuit)
    rules = tuple(
        Rule(rule.previous, rule.action, g if g.n_outputs else None, np.asarray(rule.input))
        for rule, g in zip(controller.overrides, controller._conditions, strict=True)
    )
    argmax = Argmax(controller.actions, rules)
    carried = None if controller._carried is None else _policies(loop, controller._carried)[0]
    first = controller.previous
    return Dynamics(policies, law, dt, seen, argmax, first, jumps, carried=carried)


def _noise_sizes(loop: ClosedLoop) -> tuple[int, int]:
    w, v = (0 if each is None else each.dim for each in (loop.process_noise, loop.sensor_noise))
    return w, v


def _control(loop: ClosedLoop) -> Circuit:
    """Return the input as a function of the state and the noises."""
    (policy,), controller = _policies(loop), loop.controller
    width = loop.dim + sum(_noise_sizes(loop))
    if controller is not None and controller._observation is not None:
        builder = Builder(width, limit=None)
        seen = builder.call(controller._observation, builder.inputs[: loop.dim])
        sensor = circuit_of(builder.function([*seen, *builder.inputs[loop.dim :]]))
        if isinstance(policy, RoundedCircuit):
            return policy.following(sensor.stages)
        policy = Circuit.chain([*sensor.stages, *policy.stages])
    return policy


def _policies(loop: ClosedLoop, *others: Network) -> tuple[Circuit, ...]:
    """Return each network as a function of the state, or its observation, and the noises."""
    n, controller, (n_w, n_v) = loop.dim, loop.controller, _noise_sizes(loop)
    after = []
    if controller is None:
        sensor = Stage.affine(np.eye(n, n + n_w), np.zeros(n))
    else:
        p = controller.d.size
        sensor = Stage.affine(
            np.hstack([controller.C, np.zeros((p, n_w)), np.eye(p, n_v)]), controller.d
        )
    if isinstance(controller, Controller):
        after = [Stage(np.diag(controller.scale), controller.shift, Clip(*controller.saturation))]
    policies = []
    for each in others or loop._networks:
        policy = Circuit.chain([sensor, *circuit_of(each).stages, *after])
        if is_rounded(loop):
            choosing = isinstance(controller, ArgmaxController) and not others
            network = Float32(each._unfolded, choosing=choosing)
            policy = RoundedCircuit(policy, [sensor], network, after)
        policies.append(policy)
    return tuple(policies)


def _linear_plant(loop: ClosedLoop) -> tuple[Floats, Floats]:
    """Return D and c. Learned dynamics are a policy whose output is the next state."""
    n, plant, (n_w, n_v) = loop.dim, loop.plant, _noise_sizes(loop)
    if isinstance(plant, LinearPlant):
        return np.hstack([plant.A, plant.E[:, :n_w], np.zeros((n, n_v)), plant.B]), plant.c
    return np.hstack([np.zeros((n, n)), np.eye(n, n_w), np.eye(n)]), np.zeros(n)


def _reordered(function: Function, loop: ClosedLoop) -> Function:
    """Turn a function of (x, u, w) into one of (x, w, v, u)."""
    n, m = loop.dim, loop.n_inputs
    builder = Builder(n + sum(_noise_sizes(loop)) + m, limit=None)
    z = list(builder.inputs)
    return builder.function(builder.call(function, z[:n] + z[-m:] + z[n : function.n_inputs - m]))
