"""A plant and its controller as one map from a state to the next."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.scope import Expression, Formulas, Scope
from hz_engine.model import augmentation, names
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.augmentation import StateLayout
from hz_engine.model.controller import Controller
from hz_engine.model.names import Names
from hz_engine.model.network import Network
from hz_engine.model.nonlinear_plant import NonlinearPlant
from hz_engine.model.parameters import Parameters, checked_parameters, graphs_of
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
    """A plant under a controller, or one that has no input.

    `plant` is a `LinearPlant`, a `NonlinearPlant`, a discrete-time python-control or scipy
    state-space model, or a `Network` for the learned dynamics x⁺ = network(x, u) + w. `controller`
    is a `Controller`, an `ArgmaxController` or a bare `Network`. Each noise takes any value in its
    bounded set, anew at every step, and in continuous time it is held over the period.

    `states` and `inputs` are names, and `let` and `parameters` define further ones for formulas; a
    `NonlinearPlant` brings its own. Formulas may call `networks` by name, and those of the plant.
    `units` are by name, or in the order of the names.
    """

    plant: Plant
    controller: Controller | ArgmaxController | None
    process_noise: HybridZonotope | None
    sensor_noise: HybridZonotope | None
    states: Names | None
    inputs: Names | None
    #: By name, for those states and inputs that have one.
    units: Mapping[str, str] | None
    parameters: Parameters
    networks: Mapping[str, Network]
    _recorded: tuple[int, ...] = field(default=(), init=False)
    _clock: bool = field(default=False, init=False)
    _phased: bool = field(default=False, init=False)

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
        parameters: Mapping[str, ArrayLike] | None = None,
        networks: Mapping[str, Network] | None = None,
    ) -> None:
        if not isinstance(plant, LinearPlant | NonlinearPlant | Network):
            plant = LinearPlant.from_state_space(plant)
        if controller is not None and not isinstance(controller, Controller | ArgmaxController):
            controller = Controller(controller)
        if isinstance(plant, Network):
            check_learned(plant, controlled=controller is not None)
        x, u = _names(plant, states, inputs)
        vars(self).update(plant=plant, states=x, inputs=u)
        vars(self)["units"] = None if units is None else names.by_name(units, x, u)
        if any(each is not None for each in (let, parameters, networks)):
            vars(self)["_scope"] = scope_of(plant, x, u, let, parameters, networks)
            wider = scope_of(plant, x, u, let, parameters, networks, with_inputs=True)
            vars(self)["_scope_with_inputs"] = wider
        vars(self).update(
            parameters={**getattr(plant, "parameters", {}), **checked_parameters(parameters)},
            networks={**getattr(plant, "networks", {}), **(networks or {})},
        )
        if isinstance(controller, ArgmaxController) or (
            controller is not None and controller._unread is not None
        ):
            controller = controller._within(self._scope)
        _check_fit(plant, controller, len(self.parameters))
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
                raise InputError("sensor_noise needs a controller; a plant alone has no sensor")
            if isinstance(controller, Controller) and controller._direct:
                raise InputError(
                    "sensor noise is added to what the controller's network sees, and a controller"
                    " that is given by `input` has no such network"
                )
            v = bounded(sensor_noise, "sensor_noise", controller._noise_size)
        vars(self).update(controller=controller, process_noise=w, sensor_noise=v)
        added = StateLayout.of(self).dim - self.dim
        limits.check_limit(added, limits.ADDED_STATES, "parameters, delayed and remembered values")

    @property
    def dim(self) -> int:
        """The number of states."""
        return _sizes(self.plant)[0]

    @property
    def n_inputs(self) -> int:
        """The number of the plant's inputs."""
        return _sizes(self.plant)[1]

    @property
    def dt(self) -> float | None:
        """The time from one step to the next, if the plant has one."""
        return None if isinstance(self.plant, Network) else self.plant.dt

    def where(self, inequalities: Formulas, *, inputs: bool = False) -> Polyhedron | SublevelSet:
        """Return the states that meet an inequality such as "x**2 <= 1 - v", or a list of them.

        A Python function g, written with numpy's operators, stands for g(x) ≤ 0. Affine
        inequalities give a `Polyhedron`. A set that uses a parameter has a coordinate for each
        state, and then one for each parameter.

        With `inputs` it is a set for a `Requirement`, whose inequalities may use the inputs, or
        whose function is g(x, u). Its coordinates are the states, the inputs and the parameters.
        """
        return sublevel_set(self._excesses(inequalities, inputs=inputs), source=inequalities)

    def step(
        self,
        x: ArrayLike,
        process_noise: ArrayLike | None = None,
        sensor_noise: ArrayLike | None = None,
        *,
        previous: ArrayLike | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> Floats:
        """Return the next state, for one state or a batch as rows, by plain float64 arithmetic.

        `previous` is an `ArgmaxController`'s last action, by default the one before step 0. In
        continuous time the period is integrated numerically. Where a formula is undefined or the
        solution escapes, the state is NaN. `parameters` has the value of each, by name. With a
        delay or memory the state alone does not decide the next one, so use `simulate`.
        """
        state = np.asarray(x, np.float64)
        if state.shape[-1:] != (self.dim,):
            raise InputError(f"the state has shape {state.shape}; expected {self.dim} entries")
        w = None if process_noise is None else np.asarray(process_noise, np.float64)
        if StateLayout.of(self).stored:
            raise InputError("a loop with a delay or memory needs the steps before; use `simulate`")
        if set(given := parameters or {}) != set(self.parameters):
            wanted = ", ".join(self.parameters) or "this loop has none"
            raise InputError(f"parameters must have a value for each of the loop's: {wanted}")
        if values := [np.asarray(given[name], np.float64) for name in self.parameters]:
            state = np.stack(np.broadcast_arrays(*np.moveaxis(state, -1, 0), *values), axis=-1)
        plain = self._augmented
        following = plain._advance(state, plain._control(state, sensor_noise, previous)[0], w)
        return following[..., : self.dim]

    def __repr__(self) -> str:
        return f"ClosedLoop({self.plant!r}, {self.controller!r})"

    @property
    def _networks(self) -> tuple[Network, ...]:
        """The controller's, or else that of learned dynamics."""
        if isinstance(self.controller, ArgmaxController):
            return self.controller.networks
        network = self.plant if self.controller is None else self.controller.network
        return (network,) if isinstance(network, Network) else ()

    @cached_property
    def _is_plain(self) -> bool:
        """Whether the analyses take it as it is. Any other loop they take as `_augmented`."""
        alone = self.controller is None
        return StateLayout.of(self).dim == self.dim and alone == isinstance(self.plant, Network)

    @property
    def _augmented(self) -> "ClosedLoop":
        """A plain loop whose first states and inputs are these; the inputs before any delay."""
        return self if self._is_plain else self._sampled

    @cached_property
    def _sampled(self) -> "ClosedLoop":
        return self._augment(StateLayout.of(self))

    def _augment(self, layout: StateLayout) -> "ClosedLoop":
        return ClosedLoop(
            augmentation.augmented_plant(self, layout),
            augmentation.augmented_controller(self, layout),
            process_noise=augmentation.augmented_noise(self, layout),
            sensor_noise=self.sensor_noise,
        )

    @cached_property
    def _scope(self) -> Scope:
        return scope_of(self.plant, self.states, self.inputs, None)

    @cached_property
    def _scope_with_inputs(self) -> Scope:
        return scope_of(self.plant, self.states, self.inputs, None, with_inputs=True)

    def _excesses(self, inequalities: Formulas, *, inputs: bool) -> Function:
        if not inputs:
            return self._scope.excesses(inequalities, "where")
        scope = self._scope_with_inputs
        return scope.excesses(inequalities, "where").of_first(scope.values.n_inputs)

    def _recording(
        self, recorded: tuple[int, ...], *, clock: bool = False, phased: bool = False
    ) -> "ClosedLoop":
        """Return the loop whose added states include these: see `StateLayout`."""
        made = copy.copy(self)
        for cached in ("_is_plain", "_sampled"):
            vars(made).pop(cached, None)
        vars(made).update(_recorded=recorded, _clock=clock, _phased=phased)
        return made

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
        assert self._derivative is not None and self.dt is not None
        return Resolution(self._derivative, self.dt, integration.ACCURATE)

    @property
    def _jumps(self) -> bool:
        """Whether a plant that flows has its process noise added at the samples, and not held."""
        rates = self.plant._rates if isinstance(self.plant, LinearPlant) else None
        return self.process_noise is not None and rates is not None and rates.E is None

    def _control(
        self, x: Floats, v: ArrayLike | None, previous: ArrayLike | None
    ) -> tuple[Floats, Ints | None]:
        """Return the input, and the action of an argmax controller."""
        assert self._is_plain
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
    parameters: Mapping[str, ArrayLike] | None = None,
    networks: Mapping[str, Network] | None = None,
    *,
    with_inputs: bool = False,
) -> Scope:
    """Return the names that a loop's sets and controller may use."""
    graphs = graphs_of(networks)
    if isinstance(plant, NonlinearPlant):
        if parameters is not None:
            raise InputError("this plant has parameters of its own; give `parameters` to the plant")
        if plant.states is not None:
            if let is not None:
                raise InputError("this plant has names of its own; give `let` to the plant")
            return plant._scope.of_states(inputs=with_inputs).calling(graphs)
        parameters, graphs = plant.parameters, graphs_of(plant.networks) | graphs
    (x, u), (n, m) = _names(plant, states, inputs), _sizes(plant)
    scope = Scope.of([x or n, u or m], let, [*checked_parameters(parameters)], graphs)
    return scope.of_states(inputs=with_inputs)


def _sizes(plant: Plant) -> tuple[int, int]:
    if isinstance(plant, Network):
        return plant.n_outputs, plant.n_inputs - plant.n_outputs
    return plant.n_states, plant.n_inputs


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


def check_learned(plant: Network, *, controlled: bool) -> None:
    sizes = f"the plant's network has {plant.n_inputs} inputs and {plant.n_outputs} outputs"
    if controlled and plant.n_inputs <= plant.n_outputs:
        raise InputError(
            f"{sizes}, so it is the whole loop and takes no controller; under one, its inputs are"
            " the states and then the controller's outputs"
        )
    if not controlled and plant.n_inputs != plant.n_outputs:
        also = ", or a controller for the further inputs" * (plant.n_inputs > plant.n_outputs)
        raise InputError(f"{sizes}; expected one of each for every state{also}")


def _check_fit(
    plant: Plant, controller: Controller | ArgmaxController | None, parameters: int
) -> None:
    linear, (n, m) = isinstance(plant, LinearPlant), _sizes(plant)
    if controller is None:
        if m:
            raise InputError(f"a {'linear' if linear else 'nonlinear'} plant needs a controller")
        return
    if not m:
        raise InputError("the plant has no inputs, so it takes no controller")
    if controller._n_states not in (n, n + parameters * (controller._observation is not None)):
        reads = f"the controller reads {controller._n_states} states"
        raise InputError(f"{reads}; the plant has {n}{controller._hint}")
    if controller._n_inputs != m:
        what = "each action has {} entries"
        if isinstance(controller, Controller):
            what = "the controller's network has {} outputs"
            what = "`input` has {} entries" if controller._direct else what
        wanted = "B has {} columns" if linear else "the plant has {} inputs"
        if isinstance(plant, Network):
            wanted = "the plant's network has {} inputs after the states"
        raise InputError(f"{what.format(controller._n_inputs)}; {wanted.format(m)}")
    if isinstance(plant, LinearPlant) and plant._feedthrough and not controller._sees_state:
        plant._feedthrough.check_unseen(controller.C)
