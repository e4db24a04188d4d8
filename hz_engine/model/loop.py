"""A plant and its controller as one map from a state to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.scope import Expression, Formulas, Scope
from hz_engine.model import names
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.controller import Controller
from hz_engine.model.names import Names
from hz_engine.model.network import Network
from hz_engine.model.nonlinear_plant import NonlinearPlant
from hz_engine.model.plant import LinearPlant
from hz_engine.model.regions import SetLike, bounded
from hz_engine.model.sublevel_set import SublevelSet, sublevel_set
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.reach import integration
from hz_engine.reach.resolution import Resolution
from hz_engine.sets.hybrid_zonotope import HybridZonotope

Plant: TypeAlias = LinearPlant | NonlinearPlant | Network


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ClosedLoop:
    """A plant under a network controller, or learned dynamics x⁺ = network(x) + w.

    `plant` is a `LinearPlant`, a `NonlinearPlant`, a discrete-time python-control or scipy
    state-space model, or a `Network` with no controller. `controller` is a `Controller`, an
    `ArgmaxController` or a bare `Network`. Each noise takes any value in its bounded set, anew at
    every step, and in continuous time it is held over the period.

    `states` and `inputs` are names, and `let` defines further ones for formulas; a
    `NonlinearPlant` brings its own. `units` are by name, or in the order of the names.
    """

    plant: Plant
    controller: Controller | ArgmaxController | None
    process_noise: HybridZonotope | None
    sensor_noise: HybridZonotope | None
    states: Names | None
    inputs: Names | None
    #: By name, for those states and inputs that have one.
    units: Mapping[str, str] | None

    def __init__(
        self,
        plant: Plant | Any,
        controller: Controller | ArgmaxController | Network | None = None,
        *,
        process_noise: SetLike | None = None,
        sensor_noise: SetLike | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        units: Mapping[str, str] | Sequence[str] | None = None,
        let: Mapping[str, Expression] | None = None,
    ) -> None:
        if not isinstance(plant, LinearPlant | NonlinearPlant | Network):
            plant = LinearPlant.from_state_space(plant)
        if controller is not None and not isinstance(controller, Controller | ArgmaxController):
            controller = Controller(controller)
        x, u = _names(plant, states, inputs)
        vars(self).update(plant=plant, states=x, inputs=u)
        vars(self)["units"] = None if units is None else names.by_name(units, x, u)
        if let is not None:
            vars(self)["_scope"] = scope_of(plant, x, u, let)
        if isinstance(controller, ArgmaxController) or (
            controller is not None and controller._unread is not None
        ):
            controller = controller._within(self._scope)
        _check_fit(plant, controller)
        w, v, size = None, None, noise_size(plant)
        if isinstance(plant, NonlinearPlant) and (process_noise is None) == (size > 0):
            raise InputError(
                "the plant's `disturbances` and the process noise go together: the first are the"
                " names, and the second is the set of their values"
            )
        if process_noise is not None:
            w = bounded(process_noise, "process_noise", size)
        if sensor_noise is not None:
            if controller is None:
                raise InputError("sensor_noise needs a controller; learned dynamics have no sensor")
            v = bounded(sensor_noise, "sensor_noise", controller.d.size)
        vars(self).update(controller=controller, process_noise=w, sensor_noise=v)

    @property
    def dim(self) -> int:
        """The number of states."""
        return _sizes(self.plant)[0]

    @property
    def n_inputs(self) -> int:
        """The number of the plant's inputs. Learned dynamics have none."""
        return _sizes(self.plant)[1]

    @property
    def dt(self) -> float | None:
        """The time from one step to the next, if the plant has one."""
        return None if isinstance(self.plant, Network) else self.plant.dt

    def where(self, inequalities: Formulas) -> Polyhedron | SublevelSet:
        """Return the states that meet an inequality such as "x**2 <= 1 - v", or a list of them.

        A Python function g, written with numpy's operators, stands for g(x) ≤ 0. Affine
        inequalities give a `Polyhedron`.
        """
        return sublevel_set(self._scope.excesses(inequalities, "where"))

    def step(
        self,
        x: ArrayLike,
        process_noise: ArrayLike | None = None,
        sensor_noise: ArrayLike | None = None,
        *,
        previous: ArrayLike | None = None,
    ) -> Floats:
        """Return the next state, for one state or a batch as rows, by plain float64 arithmetic.

        `previous` is an `ArgmaxController`'s last action, by default the one before step 0. In
        continuous time the period is integrated numerically. Where a formula is undefined or the
        solution escapes, the state is NaN.
        """
        state = np.asarray(x, np.float64)
        if state.shape[-1:] != (self.dim,):
            raise InputError(f"the state has shape {state.shape}; expected {self.dim} entries")
        w = None if process_noise is None else np.asarray(process_noise, np.float64)
        return self._advance(state, self._control(state, sensor_noise, previous)[0], w)

    def __repr__(self) -> str:
        return f"ClosedLoop({self.plant!r}, {self.controller!r})"

    @property
    def _networks(self) -> tuple[Network, ...]:
        if isinstance(self.controller, ArgmaxController):
            return self.controller.networks
        network = self.plant if self.controller is None else self.controller.network
        assert isinstance(network, Network)
        return (network,)

    @cached_property
    def _scope(self) -> Scope:
        return scope_of(self.plant, self.states, self.inputs, None)

    @cached_property
    def _derivative(self) -> Function | None:
        """ẋ of the state, the input and the noise that is held over a period, if there is a dt."""
        if isinstance(self.plant, NonlinearPlant):
            return None if self.plant.dt is None else self.plant._function
        if isinstance(self.plant, Network) or (rates := self.plant._rates) is None:
            return None
        held = [] if rates.E is None or self.process_noise is None else [rates.E]
        return Function.from_affine(np.hstack([rates.A, rates.B, *held]), rates.c)

    @cached_property
    def _resolution(self) -> Resolution:
        assert self._derivative is not None
        return Resolution(self._derivative)

    @property
    def _jumps(self) -> bool:
        """Whether a plant that flows has its process noise added at the samples, and not held."""
        rates, unforced = self._derivative, self.dim + self.n_inputs
        return self.process_noise is not None and rates is not None and rates.n_inputs == unforced

    def _control(
        self, x: Floats, v: ArrayLike | None, previous: ArrayLike | None
    ) -> tuple[Floats, Ints | None]:
        """Return the input, and the action of an argmax controller."""
        noise = 0.0 if v is None else v
        if isinstance(self.controller, ArgmaxController):
            return self.controller.choose(x, noise, previous)
        return x[..., :0] if self.controller is None else self.controller(x, noise), None

    def _advance(self, x: Floats, u: Floats, w: Floats | None) -> Floats:
        plant = self.plant
        if isinstance(plant, Network):
            return plant(x) if w is None else plant(x) + w
        if isinstance(plant, LinearPlant):
            following = x @ plant.A.T + u @ plant.B.T + plant.c
            return following if w is None else following + w @ plant.E.T
        w = np.zeros(plant.n_disturbances) if w is None else np.atleast_1d(w)
        if w.shape[-1] != plant.n_disturbances:
            raise InputError(f"the noise has shape {w.shape}; expected {noise_size(plant)} entries")
        batch = np.broadcast_shapes(u.shape[:-1], w.shape[:-1])
        z = np.concatenate([np.broadcast_to(a, (*batch, a.shape[-1])) for a in (x, u, w)], axis=-1)
        if plant.dt is None:
            return plant._function(z)
        start, held = np.hsplit(z.reshape(-1, z.shape[-1]), [self.dim])
        return integration.solved(self._resolution, start, held, plant.dt).reshape(*batch, self.dim)


def noise_size(plant: Plant) -> int:
    """Return the number of entries of the plant's process noise."""
    if isinstance(plant, LinearPlant):
        return int(plant.E.shape[1])
    return plant.n_outputs if isinstance(plant, Network) else plant.n_disturbances


def scope_of(
    plant: Plant,
    states: Sequence[str] | None,
    inputs: Sequence[str] | None,
    let: Mapping[str, Expression] | None,
) -> Scope:
    """Return the names that a loop's sets and controller may use."""
    if isinstance(plant, NonlinearPlant) and plant.states is not None:
        if let is not None:
            raise InputError("this plant has names of its own; give `let` to the plant")
        return plant._scope.of_states()
    (x, u), (n, m) = _names(plant, states, inputs), _sizes(plant)
    return Scope.of([x or n, u or m], let).of_states()


def _sizes(plant: Plant) -> tuple[int, int]:
    return (plant.n_inputs, 0) if isinstance(plant, Network) else (plant.n_states, plant.n_inputs)


def _names(
    plant: Plant, states: Sequence[str] | None, inputs: Sequence[str] | None
) -> tuple[Names | None, Names | None]:
    found = []
    for key, given, size in zip(("states", "inputs"), (states, inputs), _sizes(plant), strict=True):
        own = getattr(plant, key, None)
        found.append(own if given is None else names.texts(given, key, size))
        if own not in (None, found[-1]):
            raise InputError(f"{key} differs from the plant's own names; leave it out")
    names.check_distinct(*found)
    return found[0] or None, found[1] or None


def _check_fit(plant: Plant, controller: Controller | ArgmaxController | None) -> None:
    if isinstance(plant, Network):
        if controller is not None:
            raise InputError("a plant that is a network is the whole loop: it takes no controller")
        if plant.n_inputs != plant.n_outputs:
            raise InputError(
                f"the plant's network has {plant.n_inputs} inputs and {plant.n_outputs} outputs;"
                " expected one of each for every state"
            )
        return
    linear = isinstance(plant, LinearPlant)
    if controller is None:
        raise InputError(f"a {'linear' if linear else 'nonlinear'} plant needs a controller")
    if controller._n_states != plant.n_states:
        raise InputError(
            f"the controller reads {controller._n_states} states; the plant has {plant.n_states}"
        )
    if isinstance(controller, Controller):
        given, what = controller.network.n_outputs, "the controller's network has {} outputs"
    else:
        given, what = controller.actions.shape[1], "each action has {} entries"
    if given != plant.n_inputs:
        wanted = "B has {} columns" if linear else "the plant has {} inputs"
        raise InputError(f"{what.format(given)}; {wanted.format(plant.n_inputs)}")
    if isinstance(plant, LinearPlant) and plant._feedthrough and not controller._sees_state:
        plant._feedthrough.check_unseen(controller.C)
