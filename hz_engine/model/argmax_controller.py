"""Controllers that choose among a few actions."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.scope import Formulas, Scope
from hz_engine.model.memory import Memory, MemoryLike, memory_of
from hz_engine.model.network import Network, scores_of
from hz_engine.model.sensor import Sensor
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Override:
    """Gives `input` in place of an action's own, if all that is not None holds.

    `previous` is the last step's action, `action` this step's, and `where` are inequalities on
    the state, as for `ClosedLoop.where`.
    """

    input: ArrayLike
    _: KW_ONLY
    previous: int | None = None
    action: int | None = None
    where: Formulas | None = None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ArgmaxController(Sensor):
    """u is the row of `actions` at the network's first largest output, counted from 0.

    With a network for each action, the last step's action picks the one that is used; `previous`
    is that action at step 0. The first of `overrides` that holds gives the input instead. The
    network sees what a `Controller`'s does, and `delay`, `memory` and `precision` are as there. A
    softmax at its end is left off.
    """

    networks: tuple[Network, ...]
    actions: Floats
    previous: int
    #: Each `input` is a vector here.
    overrides: tuple[Override, ...]
    #: For each override, g such that its `where` is g(x) ≤ 0; without one, g has no outputs.
    _conditions: tuple[Function, ...]
    #: In an augmented loop: gives the inputs that follow the action's, from the observation.
    _carried: Network | None

    def __init__(
        self,
        networks: Network | Sequence[Network],
        actions: ArrayLike,
        *,
        previous: int | None = None,
        overrides: Sequence[Override] = (),
        observation: Formulas | None = None,
        C: ArrayLike | None = None,
        d: ArrayLike = 0.0,
        delay: int = 0,
        memory: MemoryLike = None,
        precision: str | None = None,
    ) -> None:
        rows = arrays.numbers(actions, "actions")
        rows = arrays.matrix(rows.reshape(-1, 1) if rows.ndim == 1 else rows, "actions")
        networks, wires = _networks(networks, len(rows), memory)
        rules = tuple(_override(each, f"overrides[{k}]", rows) for k, each in enumerate(overrides))
        first = 0 if previous is None else _action(previous, "previous", len(rows))
        vars(self).update(
            networks=networks, actions=rows, previous=first, overrides=rules, _conditions=()
        )
        if previous is None and self.has_memory:
            raise InputError(
                "the last action picks the network or an override, so give `previous`, the action"
                " before step 0"
            )
        self._sense(wires, delay, C, d, observation)
        self._round(precision, networks)
        vars(self)["_carried"] = None

    @property
    def has_memory(self) -> bool:
        """Whether the last step's action matters."""
        return len(self.networks) > 1 or any(each.previous is not None for each in self.overrides)

    def choose(
        self, x: ArrayLike, sensor_noise: ArrayLike = 0.0, previous: ArrayLike | None = None
    ) -> tuple[Floats, Ints]:
        """Return the input and the action, for a state or a batch of states as rows."""
        y = self._seen(x, sensor_noise)
        if len(self._conditions) < len(self.overrides):
            raise InputError("overrides need the plant's names; call the loop's `controller`")
        last = np.broadcast_to(self.previous if previous is None else previous, y.shape[:-1])
        if last.dtype.kind not in "iu" or ((last < 0) | (last >= len(self.actions))).any():
            raise InputError(f"previous must hold actions, from 0 to {len(self.actions) - 1}")
        if len(self.networks) == 1:
            scores = self.networks[0](y)
        else:
            scores = np.empty((*last.shape, len(self.actions)))
            for k in np.unique(last):
                scores[last == k] = self.networks[k](y[last == k])
        action = np.asarray(scores.argmax(axis=-1))
        u = self.actions[action]
        for rule, condition in zip(self.overrides[::-1], self._conditions[::-1], strict=True):
            applies = np.full(action.shape, True)
            for wanted, found in ((rule.action, action), (rule.previous, last)):
                applies &= wanted is None or found == wanted
            if applies.any():
                excess = condition(x).max(axis=-1, initial=-np.inf)
                u = np.where((applies & (excess <= 0))[..., None], rule.input, u)
                u = np.where((applies & np.isnan(excess))[..., None], np.nan, u)
        if self._carried is not None:
            u = np.concatenate([u, self._carried(y)], axis=-1)
        return np.where(np.isnan(scores).any(axis=-1, keepdims=True), np.nan, u), action

    def __call__(
        self, x: ArrayLike, sensor_noise: ArrayLike = 0.0, previous: ArrayLike | None = None
    ) -> Floats:
        """Return the input before any delay, for a state or a batch of states as rows."""
        return self.choose(x, sensor_noise, previous)[0]

    def __repr__(self) -> str:
        return f"ArgmaxController(networks={len(self.networks)}, actions={len(self.actions)})"

    @property
    def _n_inputs(self) -> int:
        return int(self.actions.shape[1]) + (self._carried.n_outputs if self._carried else 0)

    def _within(self, scope: Scope) -> "ArgmaxController":
        bound, always = copy.copy(super()._within(scope)), Builder(scope.sizes[0]).function([])
        vars(bound)["_conditions"] = tuple(
            always if rule.where is None else scope.excesses(rule.where, f"overrides[{k}].where")
            for k, rule in enumerate(self.overrides)
        )
        for k, condition in enumerate(bound._conditions):
            self._check_no_network(condition, f"overrides[{k}].where")
        # Once read, they no longer need the names, and they survive pickling.
        vars(bound)["overrides"] = tuple(
            rule if rule.where is None else replace(rule, where=g)
            for rule, g in zip(self.overrides, bound._conditions, strict=True)
        )
        return bound


def _networks(
    given: Network | Sequence[Network], count: int, memory: MemoryLike
) -> tuple[tuple[Network, ...], Memory]:
    networks = tuple(given) if isinstance(given, list | tuple) else (given,)
    if len(networks) not in (1, count) or not networks:
        raise InputError(
            f"there are {len(networks)} networks; expected one, or one for each of the {count}"
            " actions"
        )
    for k, each in enumerate(networks):
        name = f"network[{k}]" if len(networks) > 1 else "the network"
        arrays.check_type(each, Network, name)
        if (wires := memory_of(each, memory)).fed.size and len(networks) > 1:
            raise InputError("memory needs one network for all actions; there is one for each")
        if wires.used.size != count:
            raise InputError(f"{name} has {wires.used.size} outputs; `actions` has {count} rows")
        if each.n_inputs != (p := networks[0].n_inputs):
            raise InputError(f"{name} has {each.n_inputs} inputs; the first has {p}")
    return networks if wires.fed.size else tuple(map(scores_of, networks)), wires


def _override(rule: Override, name: str, actions: Floats) -> Override:
    arrays.check_type(rule, Override, name)
    previous, action = (
        None if value is None else _action(value, f"{name}.{key}", len(actions))
        for key, value in (("previous", rule.previous), ("action", rule.action))
    )
    u = arrays.vector(rule.input, f"{name}.input", actions.shape[1])
    return Override(u, previous=previous, action=action, where=rule.where)


def _action(value: object, name: str, count: int) -> int:
    if (index := arrays.whole(value, name)) >= count:
        raise InputError(f"{name} is {index}; expected an action, from 0 to {count - 1}")
    return index
