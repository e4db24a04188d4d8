"""A controller whose network runs in float32."""

import copy
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops.affine import rounding
from hz_engine.graphs.passes.float32 import Float32
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import FLOAT32


class RoundedCircuit(Circuit):
    """Any function within `error` of the circuit `exact`, which is what a call gives.

    It has no stages of its own, so that no bound on `exact` is taken for a bound on it by mistake.
    What comes `before` and `after` the network is piecewise linear, and in real numbers.
    """

    before: tuple[Stage, ...]
    after: tuple[Stage, ...]
    network: Float32
    _exact: Circuit
    _emulates = False

    def __init__(
        self, exact: Circuit, before: Sequence[Stage], network: Float32, after: Sequence[Stage]
    ) -> None:
        vars(self).update(_exact=exact, before=tuple(before), network=network, after=tuple(after))

    @property
    def stages(self) -> NoReturn:
        raise InputError("this cannot cover a controller in float32; leave out `precision`")

    @property
    def exact(self) -> Circuit:
        return self._exact

    def rounding_effort(self, boxes: int) -> tuple[float, float, float]:
        values = self.exact.size[0]
        return self.network.calls, 100 * boxes * values, 4 * boxes * self.network.weights

    def following(self, first: Sequence[Stage]) -> "RoundedCircuit":
        exact = Circuit.chain([*first, *self.exact.stages])
        return RoundedCircuit(exact, [*first, *self.before], self.network, self.after)

    @np.errstate(all="ignore")
    def error(self, lower: Floats, upper: Floats) -> Floats:
        """Bound the error of each output, for each of some boxes of inputs, which are rows."""
        for stage in self.before:
            size = rounding(stage.inputs) * np.maximum(upper, -lower)
            centre, radius = stage.before((lower + upper) / 2), (upper - lower) / 2
            radius = stage.spread(radius + size) + rounding(1) * stage.magnitudes[1]
            lower, upper = stage.clip(centre - radius), stage.clip(centre + radius)
        error = self.network.error(lower, upper)
        for stage in self.after:
            error = stage.spread(error) * (1 + FLOAT32)
        return np.where(np.isnan(error), np.inf, error)

    def emulated(self) -> "RoundedCircuit":
        """Return the same, but for a call, which then runs the network in float32."""
        made = copy.copy(self)
        vars(made)["_emulates"] = True
        return made

    def __call__(self, points: Floats) -> Floats:
        if not self._emulates:
            return self.exact(points)
        return Circuit(self.after)(self.network(Circuit(self.before)(points)))

    def __repr__(self) -> str:
        return f"RoundedCircuit({self.exact!r})"
