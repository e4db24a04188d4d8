"""What a controller's network sees of the state."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.passes.float32 import Float32
from hz_engine.graphs.scope import Formulas, Scope
from hz_engine.model.memory import Memory
from hz_engine.model.network import Network
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Floats


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Sensor:
    """y = C x + d + v, or y = observation(x) + v.

    A loop reads an observation's formulas, since it knows the names. Its own copy of the
    controller has an affine observation as C and d, and any other as `_observation`.
    """

    C: Floats
    d: Floats
    #: The plant gets the input of so many steps ago, and 0 before there is one.
    delay: int
    #: How many values the network is fed from its outputs of the step before.
    memory: int
    #: "float32" if verdicts are to cover the network's rounding to that, and else None.
    precision: str | None
    _memory: Memory
    #: So many of the last entries of y are stored values, which get no noise.
    _noiseless: int
    #: No C was given, so this is state feedback, whatever outputs the plant has.
    _sees_state: bool
    #: The formulas, until a loop has read them.
    _unread: Formulas | None
    #: With this, C is the identity and d is zero. It may take the parameters after the state.
    _observation: Function | None

    def _sense(
        self,
        memory: Memory,
        delay: int,
        C: ArrayLike | None,
        d: ArrayLike,
        observation: Formulas | None,
    ) -> None:
        p, delay = memory.seen.size, arrays.whole(delay, "delay")
        limits.check_limit(delay, limits.ADDED_STATES, "steps of `delay`")
        vars(self).update(delay=delay, memory=memory.fed.size, _memory=memory, _noiseless=0)
        matrix = np.eye(p) if C is None else arrays.numbers(C, "C")
        vars(self).update(
            C=arrays.matrix(np.atleast_2d(matrix), "C", p),
            d=entries(d, "d", p),
            _sees_state=C is None,
            _unread=observation,
            _observation=None,
        )
        if observation is not None and (C is not None or self.d.any()):
            raise InputError("`observation` takes the place of `C` and `d`; give one or the other")
        if isinstance(observation, Mapping):
            raise InputError("observation is a table; expected a list, in the network's order")

    def _round(self, precision: str | None, networks: Sequence[Network]) -> None:
        if precision is not None:
            if not isinstance(precision, str) or precision != "float32":
                raise InputError(
                    f'precision is {precision!r:.60}; expected "float32", or none for real numbers'
                )
            for each in networks:
                Float32(each._unfolded)  # It refuses a network whose rounding is not known.
        vars(self)["precision"] = precision

    def _check_no_network(self, function: Function, key: str) -> None:
        if self.precision is not None and function.networks:
            raise InputError(
                f"{key} calls a network, and `precision` covers only the controller's own; leave"
                " it out, or join the two in one model"
            )

    @property
    def _n_states(self) -> int:
        return int(self.C.shape[1]) if self._observation is None else self._observation.n_inputs

    @property
    def _hint(self) -> str:
        """What to add to a complaint about the number of the network's inputs."""
        network = vars(self).get("network") or vars(self)["networks"][0]
        if self.memory or network._ports is None or min(map(len, network._ports)) < 2:
            return ""
        takes, gives = network._ports
        inputs, outputs = (", ".join(name for name, _ in it)[:100] for it in (takes, gives))
        return f"; a recurrent model needs `memory` (inputs: {inputs}; outputs: {outputs})"

    @property
    def _noise_size(self) -> int:
        return self.d.size - self._noiseless

    def _within(self, scope: Scope) -> Self:
        """Return the controller with its formulas read."""
        if self._unread is None:
            return self
        if not scope.named and not callable(self._unread):
            raise InputError("observation needs the states' names; give them as `states`")
        function, bound = scope.function(self._unread, "observation"), copy.copy(self)
        self._check_no_network(function, "observation")
        if function.n_outputs != self.d.size:
            raise InputError(
                f"observation has {function.n_outputs} entries; the network has {self.d.size}"
                f" inputs{' beside its memory' * bool(self.memory)}{self._hint}"
            )
        if function.n_inputs > scope.sizes[0] or (affine := function.affine()) is None:
            vars(bound).update(_observation=function, _unread=None)
        else:
            C, d = (arrays.numbers(each, "observation") for each in affine)
            vars(bound).update(C=C, d=d, _unread=None)
        return bound

    def _seen(self, x: ArrayLike, noise: ArrayLike) -> Floats:
        if self._unread is not None:
            raise InputError("an observation needs the plant's names; call the loop's `controller`")
        if self.memory:
            raise InputError("a controller with memory needs the steps before; use `simulate`")
        state, v = np.asarray(x, np.float64), np.asarray(noise, np.float64)
        if self._noiseless:
            v = np.broadcast_to(v, (*v.shape[:-1], self._noise_size))
            v = np.concatenate([v, np.zeros((*v.shape[:-1], self._noiseless))], axis=-1)
        return (
            state @ self.C.T + self.d if self._observation is None else self._observation(state)
        ) + v


def entries(value: ArrayLike, name: str, size: int, *, infinite: bool = False) -> Floats:
    """Return a checked vector, in which a scalar stands for every entry."""
    array = arrays.numbers(value, name, infinite=infinite)
    filled = np.full(size, array) if array.ndim == 0 else array
    return arrays.vector(filled, name, size, infinite=infinite)
