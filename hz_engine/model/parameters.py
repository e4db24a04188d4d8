"""Unknown constants, and the networks that expressions may call."""

from collections.abc import Mapping
from typing import TypeAlias

from numpy.typing import ArrayLike

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.graphs.graph import Graph
from hz_engine.model.network import Network
from hz_engine.numerics import arrays

#: The least and the greatest value of each parameter, by its name.
Parameters: TypeAlias = Mapping[str, tuple[float, float]]


def checked_parameters(given: Mapping[str, ArrayLike] | None) -> Parameters:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError("parameters is not a table; expected one such as { mass = [0.9, 1.1] }")
    limits.check_limit(len(given), limits.ADDED_STATES, "parameters")
    found = {}
    for name, value in given.items():
        bounds = arrays.numbers(value, key := f"parameters.{name!s:.60}")
        if bounds.shape != (2,):
            advice = "; a known value belongs in `let`" * (bounds.size == 1)
            raise InputError(f"{key} is not a pair; expected [lower, upper]{advice}")
        lower, upper = bounds.tolist()
        if lower > upper:
            raise InputError(f"{key} is [{lower:g}, {upper:g}]; expected the lower bound first")
        found[name] = lower, upper
    return found


def graphs_of(networks: Mapping[str, Network] | None) -> dict[str, Graph]:
    if not isinstance(networks := {} if networks is None else networks, Mapping):
        raise InputError("networks is not a table; expected names, each with its Network")
    for name, network in networks.items():
        arrays.check_type(network, Network, f"networks.{name!s:.60}")
    return {name: network._graph for name, network in networks.items()}
