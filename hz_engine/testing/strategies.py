"""Hypothesis strategies for small sets, networks and closed loops.

Numbers are multiples of 1/2 or 1/4, so that touching and coinciding cases are common, sums are
exact, and a failing example is easy to read. The `tied_` strategies use decimals, which round.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from random import Random
from typing import Any, TypeVar

import numpy as np

from hz_engine.errors import InputError
from hz_engine.model.controller import Controller
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.network import Network
from hz_engine.model.plant import LinearPlant
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Floats
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.testing import ties
from hz_engine.testing.descriptions import Described

try:
    from hypothesis import currently_in_test_context, note
    from hypothesis import strategies as st
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "the strategies need Hypothesis, which comes with hz-engine's extra 'testing': "
        'run pip install ".[testing]" in the checkout',
        name=error.name,
    ) from None

_Value = TypeVar("_Value")


def points(dim: int = 2) -> st.SearchStrategy[Floats]:
    """Draw vectors with entries from −2 to 2."""
    return _halves(arrays.whole(dim, "dim", 1))


def boxes(dim: int = 2, *, allow_flat: bool = True) -> st.SearchStrategy[HybridZonotope]:
    """Draw boxes. With `allow_flat`, some have no width in some coordinates."""
    return _boxes(arrays.whole(dim, "dim", 1), allow_flat)


def hybrid_zonotopes(
    dim: int = 2, *, allow_empty: bool = True
) -> st.SearchStrategy[HybridZonotope]:
    """Draw sets of at most four convex pieces.

    They are made from random matrices, or are boxes, hulls of points and unions of those. Flat,
    single-point and rank-deficient sets are common, and so are empty ones with `allow_empty`.
    """
    return _sets(arrays.whole(dim, "dim", 1), allow_empty)


def networks(
    n_inputs: int = 2, n_outputs: int = 1, *, max_hidden_layers: int = 2, max_width: int = 4
) -> st.SearchStrategy[Network]:
    """Draw ReLU networks with a linear last layer, and weights and biases from −1 to 1."""
    hidden = st.lists(
        st.integers(1, arrays.whole(max_width, "max_width", 1)),
        min_size=1,
        max_size=arrays.whole(max_hidden_layers, "max_hidden_layers", 1),
    )
    ends = arrays.whole(n_inputs, "n_inputs", 1), arrays.whole(n_outputs, "n_outputs", 1)
    return hidden.flatmap(lambda widths: _networks([ends[0], *widths, ends[1]]))


def closed_loops(
    dim: int = 2, *, max_hidden_layers: int = 2, max_width: int = 4, allow_noise: bool = False
) -> st.SearchStrategy[ClosedLoop]:
    """Draw linear plants under a network, with or without saturation, and learned dynamics.

    With `allow_noise`, some have a box of process noise or of sensor noise.
    """
    size = arrays.whole(dim, "dim", 1)
    by_outputs = {
        count: networks(size, count, max_hidden_layers=max_hidden_layers, max_width=max_width)
        for count in (1, 2, size)
    }
    return _loops(size, by_outputs, allow_noise)


def tied_sets(dim: int = 2) -> st.SearchStrategy[Described]:
    """Draw sets in 1 to 3 dimensions, from every constructor and operation, aiming at ties.

    Those are decimal coordinates, flat sets, faces through corners and kinks, cuts that remove
    nothing, repeated and dead neurons, saturations at a limit, and large offsets.
    """
    return _tied(ties.tied_set, dim)


def tied_pairs(dim: int = 2) -> st.SearchStrategy[tuple[Described, Described]]:
    """Draw two such sets that often share corners, or of which one just holds the other."""
    return _tied(ties.tied_pair, dim)


def tied_reductions(dim: int = 2) -> st.SearchStrategy[tuple[Described, Described]]:
    """Draw such a set, and what `simplified`, `outer`, `inner` or `max_binaries` makes of it."""
    return _tied(ties.tied_reduction, dim)


def tied_problems(dim: int = 2) -> st.SearchStrategy[Described]:
    """Draw problems of up to three steps, whose trajectories graze an unsafe, safe or goal set."""
    return _tied(ties.tied_problem, dim)


def _tied(draw: Callable[[Random, int], _Value], dim: int) -> st.SearchStrategy[_Value]:
    size = arrays.whole(dim, "dim", 1)
    if size > 3:
        raise InputError(f"dim is {dim}; expected 1, 2 or 3")
    return st.builds(draw, st.randoms(use_true_random=False), st.just(size))


def _halves(*shape: int) -> st.SearchStrategy[Floats]:
    count = math.prod(shape)
    entries = st.lists(st.integers(0, 8), min_size=count, max_size=count)
    # Hypothesis favours zeros and repeats, which unshifted would make most sets flat.
    shifts = np.arange(count) ** 3 // 2 + 4 * np.arange(count) + sum(shape) + 4
    return entries.map(lambda values: ((shifts + values) % 9 - 4).reshape(shape) / 2)


def _made(make: Callable[..., _Value], *given: Any, **named: Any) -> _Value:
    """Make a value, and have the report of a failure say how: a repr gives only sizes."""
    if currently_in_test_context():
        words = [*map(_source, given), *(f"{key}={_source(v)}" for key, v in named.items())]
        note(f"drew {make.__qualname__}({', '.join(words)})")
    return make(*given, **named)


def _source(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_source, value))}]"
    return repr(value.tolist() if isinstance(value, np.ndarray) else value)


@st.composite
def _boxes(draw: st.DrawFn, dim: int, allow_flat: bool) -> HybridZonotope:
    widths = st.sampled_from([1.0, 2.0, 0.5, 3.0, 1.5, 0.0][: 5 + allow_flat])
    lower = draw(_halves(dim)) - 0.5
    return _made(HybridZonotope.from_box, lower, lower + [draw(widths) for _ in range(dim)])


@st.composite
def _hulls(draw: st.DrawFn, dim: int) -> HybridZonotope:
    count = draw(st.sampled_from([dim + 1, dim + 2, dim + 3, 2]))
    return _made(HybridZonotope.from_vertices, draw(_halves(count, dim)))


@st.composite
def _sets(draw: st.DrawFn, dim: int, allow_empty: bool) -> HybridZonotope:
    special = ["dependent", "flat", "point", *["empty", "infeasible"] * allow_empty]
    usual = ["matrices", "union", "hull", "union", "matrices"]
    kind = draw(st.sampled_from(["box", *usual, *special, *usual]))
    convex = [_boxes(dim, True), _hulls(dim)]
    if kind in ("box", "hull"):
        return draw(convex[kind == "hull"])
    if kind == "union":
        parts = draw(st.lists(st.one_of(convex), min_size=2, max_size=3))
        return _made(HybridZonotope.union_of, parts, sharp=draw(st.booleans()))
    if kind == "point":
        return _made(HybridZonotope.from_point, draw(_halves(dim)))
    if kind == "empty":
        return _made(HybridZonotope.empty, dim)
    return _made(HybridZonotope, *draw(_matrices(dim, kind)))


@st.composite
def _matrices(draw: st.DrawFn, dim: int, kind: str) -> tuple[Floats, ...]:
    """Draw the six matrices around a feasible choice of the factors, and spoil them by `kind`."""
    binary = draw(st.sampled_from([1, 2, 0]))
    rows = draw(st.sampled_from([1, 2] if kind in ("dependent", "infeasible") else [0, 1, 1, 2]))
    continuous = draw(st.sampled_from([dim + rows, dim + rows + 1] * 3 + [1, 0]))
    G, A = (draw(_halves(height, continuous + binary)) for height in (dim, rows))
    if kind == "flat":
        G[-1] = draw(_halves(dim - 1)) @ G[:-1]
    if kind == "dependent":
        A = np.vstack([A, draw(_halves(rows)) @ A])
    signs = [draw(st.sampled_from([1.0, -1.0])) for _ in range(binary)]
    b = A @ np.append(draw(_halves(continuous)) / 2, signs)
    if kind == "infeasible":
        b[0] = np.abs(A[0]).sum() + 0.5
    return *np.hsplit(G, [continuous]), draw(_halves(dim)), *np.hsplit(A, [continuous]), b


@st.composite
def _networks(draw: st.DrawFn, sizes: list[int]) -> Network:
    weights = [draw(_halves(outputs, inputs)) / 2 for inputs, outputs in pairwise(sizes)]
    return _made(Network, weights, [draw(_halves(size)) / 2 for size in sizes[1:]])


@st.composite
def _loops(
    draw: st.DrawFn, dim: int, by_outputs: dict[int, st.SearchStrategy[Network]], allow_noise: bool
) -> ClosedLoop:
    kind = draw(st.sampled_from(["linear", "saturated", "learned"]))
    noises = {}
    for name in ("process_noise", "sensor_noise")[: 1 if kind == "learned" else 2]:
        if allow_noise and draw(st.booleans()):
            radius = np.full(dim, draw(st.sampled_from([0.125, 0.25])))
            noises[name] = _made(HybridZonotope.from_box, -radius, radius)
    if kind == "learned":
        return _made(ClosedLoop, draw(by_outputs[dim]), **noises)
    inputs = draw(st.integers(1, 2))
    A, B, c = (draw(_halves(*shape)) / 2 for shape in [(dim, dim), (dim, inputs), (dim,)])
    saturation = None
    if kind == "saturated":
        limits = st.sampled_from([0.5, 0.25, 1.0])
        saturation = -draw(limits), draw(limits)
    controller = _made(Controller, draw(by_outputs[inputs]), saturation)
    return _made(ClosedLoop, _made(LinearPlant, A, B, c), controller, **noises)
