"""Sets, networks, loops and problems as plain data, which a reference implementation can read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final, TypeAlias

import hz_engine as hz
from hz_engine import HybridZonotope

#: A kind, then its parts: numbers, strings, None, lists and further descriptions.
Description: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True)
class Described:
    """A value as plain data. docs/reference/testing.md lists the kinds of description.

    Examples:
        >>> Described(("shift", ("box", [0], [1]), [0.1])).build().contains([1.1])
        True
    """

    description: Description

    def build(self) -> Any:
        """Make the value through the public interface. That may run a solver."""
        return _built(self.description)


def _built(part: Any) -> Any:
    if isinstance(part, tuple):
        return _MAKERS[part[0]](*map(_built, part[1:]))
    return [_built(each) for each in part] if isinstance(part, list) else part


def _limits(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _network(weights: Any, biases: Any, kinks: Any) -> hz.Network:
    activations = [hz.Activation("kinked", *_limits(*each[:2]), each[2]) for each in kinks]
    return hz.Network(weights, biases, activations)


def _controlled(
    A: Any, B: Any, c: Any, network: hz.Network, saturation: Any, w: Any, v: Any
) -> hz.ClosedLoop:
    controller = hz.Controller(network, _limits(*saturation))
    return hz.ClosedLoop(hz.LinearPlant(A, B, c), controller, process_noise=w, sensor_noise=v)


def _problem(
    loop: hz.ClosedLoop, first: int, horizon: int, initial: Any, role: str, sets: Any
) -> hz.Problem:
    return hz.Problem(loop, horizon, initial=initial, steps=(first, horizon), **{role: sets})


_MAKERS: Final[dict[str, Callable[..., Any]]] = {
    "box": HybridZonotope.from_box,
    "zonotope": HybridZonotope.from_zonotope,
    "vertices": HybridZonotope.from_vertices,
    "halfspaces": HybridZonotope.from_halfspaces,
    "matrices": HybridZonotope,
    "polyhedron": hz.Polyhedron.from_halfspaces,
    "bare": lambda Z: HybridZonotope(Z.Gc, Z.Gb, Z.c, Z.Ac, Z.Ab, Z.b),
    "map": lambda M, Z: M @ Z,
    "shift": lambda Z, v: Z + v,
    "sum": lambda Z, W: Z + W,
    "union": lambda Z, W: Z | W,
    "sharp": lambda Z, W: HybridZonotope.union_of([Z, W], sharp=True),
    "simplified": HybridZonotope.simplified,
    "outer": HybridZonotope.outer,
    "inner": HybridZonotope.inner,
    "budgeted": lambda network, Z, encoding, k: hz.graph(network, Z, encoding, max_binaries=k),
    "intersection": lambda Z, W: Z & W,
    "product": HybridZonotope.cartesian_product,
    "slice": HybridZonotope.slice,
    "project": HybridZonotope.project,
    "graph": hz.graph,
    "backward": lambda *parts: hz.backward_sets(*parts)[-1],
    "forward": lambda *parts: hz.forward_sets(*parts)[-1],
    "network": _network,
    "learned": lambda network, w: hz.ClosedLoop(network, process_noise=w),
    "controlled": _controlled,
    "problem": _problem,
}
