"""An agent's observations and actions, and what `predict` does on either side of the network."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hz_engine.errors import InputError
from hz_engine.formats.networks.agents import pickles
from hz_engine.formats.networks.graph import affine, kinks, smooth
from hz_engine.formats.networks.graph.builder import Choice, NetworkBuilder
from hz_engine.formats.networks.graph.signals import Value, as_signal
from hz_engine.graphs.ops.activation import listed
from hz_engine.model.network import Network


@dataclass(frozen=True, eq=False)
class BoxSpace:
    low: NDArray[Any]
    high: NDArray[Any]

    @classmethod
    def of(cls, space: Any, what: str, others: str) -> Self:
        kind, fields = _space(space)
        if kind != "Box":
            raise InputError(f"its {what} is a {kind}; expected a Box, or {others}")
        low, high = pickles.array(fields["low"]), pickles.array(fields["high"])
        if low.dtype.kind != "f":
            raise InputError(f"its {what} holds {low.dtype}; expected real numbers")
        return cls(low, high)


def _space(space: Any) -> tuple[str, dict[str, Any]]:
    name, fields = pickles.attributes(space)
    is_standard = name.startswith(("gymnasium.spaces.", "gym.spaces."))
    return name.rpartition(".")[2] if is_standard else name, fields


def observations(space: Any) -> dict[str | None, BoxSpace]:
    """Return the entries of a Dict space in its order, or a lone box under None."""
    kind, fields = _space(space)
    parts = pickles.mapping(fields["spaces"]) if kind == "Dict" else {None: space}
    return {
        key: BoxSpace.of(each, "observation space", "a Dict of them") for key, each in parts.items()
    }


def actions(space: Any) -> BoxSpace | int:
    """Return a box, or how many actions there are to choose from."""
    kind, fields = _space(space)
    if kind == "Discrete":
        return int(pickles.array(fields["n"]))
    return BoxSpace.of(space, "action space", "a Discrete one")


def network_of(
    builder: NetworkBuilder, y: Value, space: BoxSpace | int, *, squashed: bool
) -> Network:
    """Return the agent whose policy gives the scores `y`, or this mean before any squashing."""
    if y.size != (size := space if isinstance(space, int) else space.low.size):
        raise InputError(f"its policy has {y.size} outputs; its action space has {size}")
    if isinstance(space, int):
        return builder.network([("action", Choice.of(as_signal(y), None))])
    low, high = space.low.reshape(y.shape), space.high.reshape(y.shape)
    ends = f"{listed(low.ravel())} to {listed(high.ravel())}"
    if squashed:
        y = affine.scaled(affine.plus(smooth.named(y, "tanh"), np.ones(())), (high - low) / 2, low)
        builder.notes.append(f"The deterministic action is a tanh, scaled to reach from {ends}.")
    else:
        y = kinks.clipped(y, low, high)
        builder.notes.append(f"The deterministic action is clipped from {ends}.")
    return builder.network([("action", y)])
