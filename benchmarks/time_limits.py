"""Every public call on objects that takes `time_limit`, and inputs that are hard for it."""

import math
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import scipy

import hz_engine as hz
from benchmarks.models import bare, example
from hz_engine import HybridZonotope, Polyhedron, Problem
from hz_engine.testing import assert_sets_equal


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).normal(size=shape)


def _sphere(count: int, n: int) -> np.ndarray:
    points = _normal(count, n)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _cube(n: int, radius: float = 1.0) -> HybridZonotope:
    return HybridZonotope.from_box([-radius] * n, [radius] * n)


def _network(*widths: int, activation: str = "relu") -> hz.Network:
    random = np.random.default_rng(widths)
    weights = [random.normal(0, (2 / n) ** 0.5, (m, n)) for n, m in pairwise(widths)]
    biases = [random.normal(0, 0.1, m) for m in widths[1:]]
    return hz.Network(weights, biases, [*[activation] * (len(widths) - 2), "linear"])


def _loop(n: int, *hidden: int, noise: float = 0.0, activation: str = "relu") -> hz.ClosedLoop:
    plant = hz.LinearPlant(0.95 * np.linalg.qr(_normal(n, n))[0], 0.1 * _normal(n, 1))
    controller = hz.Controller(_network(n, *hidden, 1, activation=activation))
    return hz.ClosedLoop(plant, controller, process_noise=_cube(n, noise) if noise else None)


def _faces(count: int, n: int) -> HybridZonotope:
    return _cube(n).halfspace_intersection(_sphere(count, n), np.ones(count))


def _vertices(count: int, n: int) -> HybridZonotope:
    return HybridZonotope.from_vertices(_sphere(count, n))


def _boxes(count: int, n: int) -> HybridZonotope:
    centres = _normal(count, n) / 3
    return HybridZonotope.union_of([HybridZonotope.from_box(c - 0.2, c + 0.2) for c in centres])


def _zonotope(count: int, n: int) -> HybridZonotope:
    return _normal(n, count) / count @ _cube(count)


def _reached(n: int, steps: int, *hidden: int, noise: float = 0.0) -> HybridZonotope:
    return hz.forward_sets(_loop(n, *hidden, noise=noise), _cube(n), steps)[-1]


SETS: dict[str, Callable[[], HybridZonotope]] = {
    "6_faces_8d": partial(_faces, 6, 8),
    "300_faces_8d": partial(_faces, 300, 8),
    "2000_faces_5d": partial(_faces, 2000, 5),
    "20000_faces_3d": partial(_faces, 20_000, 3),
    "400_faces_100d": partial(_faces, 400, 100),
    "200_vertices_8d": partial(_vertices, 200, 8),
    "3000_vertices_6d": partial(_vertices, 3000, 6),
    "30000_vertices_3d": partial(_vertices, 30_000, 3),
    "20000_vertices_2d": partial(_vertices, 20_000, 2),
    "40_generators_6d": partial(_zonotope, 40, 6),
    "300_generators_3d": partial(_zonotope, 300, 3),
    "2000_boxes_2d": partial(_boxes, 2000, 2),
    "300_boxes_5d": partial(_boxes, 300, 5),
    "third_step_4d": partial(_reached, 4, 3, 12, 12),
    "noisy_2d": partial(_reached, 2, 30, 20, 20, noise=0.05),
    "deep_3d": partial(_reached, 3, 1, *[50] * 40),
    "long_2d": partial(_reached, 2, 1500, 8),
    "bare_4d": lambda: bare(_reached(4, 10, 40, 40)),
}


def _other(Z: HybridZonotope) -> HybridZonotope:
    return _cube(Z.dim, 0.3)


def _faces_of(n: int) -> tuple[np.ndarray, np.ndarray]:
    return _sphere(40 * n, n), np.ones(40 * n)


#: Each takes a set, and then the time limit by its name.
ON_SETS: dict[str, Callable[..., object]] = {
    **{
        f"HybridZonotope.{name}": getattr(HybridZonotope, name)
        for name in (
            *("bounding_box", "convex_hull", "estimate_volume", "find_point", "is_empty"),
            *("minimum_norm", "simplified", "vertices", "volume", "without_redundancy"),
            "halfspaces",
        )
    },
    **{
        f"HybridZonotope.{name}": call
        for name, call in {
            "complement": lambda Z, **t: Z.complement([-9] * Z.dim, [9] * Z.dim, **t),
            "contains": lambda Z, **t: Z.contains(np.full(Z.dim, 0.3), **t),
            "difference": lambda Z, **t: Z.difference(_other(Z), **t),
            "find_point_outside": lambda Z, **t: _other(Z).find_point_outside(Z, **t),
            "inner": lambda Z, **t: Z.inner(3, **t),
            "is_subset_of": lambda Z, **t: Z.is_subset_of(1.01 * Z, **t),
            "minimize": lambda Z, **t: Z.minimize(np.eye(Z.dim), np.ones(Z.dim), **t),
            "nearest_point": lambda Z, **t: Z.nearest_point(np.full(Z.dim, 2.0), **t),
            "outer": lambda Z, **t: Z.outer(3, 40 * Z.dim, **t),
            "pieces": lambda Z, **t: list(Z.pieces(**t)),
            "pontryagin_difference": lambda Z, **t: Z.pontryagin_difference(0.1 * _other(Z), **t),
            "sample": lambda Z, **t: Z.sample(1000, **t),
            "support": lambda Z, **t: Z.support(np.ones(Z.dim), **t),
            "support_interval": lambda Z, **t: Z.support_interval(np.ones(Z.dim), **t),
            "support_points": lambda Z, **t: Z.support_points(_sphere(2000, Z.dim), **t),
        }.items()
    },
    "assert_sets_equal": lambda Z, **t: assert_sets_equal(Z, np.eye(Z.dim) @ Z, **t),
    "plot": lambda Z, **t: hz.plot(Z, dims=range(min(Z.dim, 3)), **t),
}


def _far(n: int, edge: float = 1.5) -> Polyhedron:
    return Polyhedron.from_halfspaces(-np.eye(n)[0], -edge)


def _from(Z: HybridZonotope) -> Problem:
    return Problem(_loop(Z.dim, 20, 20), 10, initial=Z, unsafe=_far(Z.dim))


def _with(role: str, Z: HybridZonotope) -> Problem:
    Z = Z + np.full(Z.dim, 0.7) if role == "unsafe" else Z
    return Problem(_loop(Z.dim, 20, 20), 10, initial=_cube(Z.dim, 0.2), **{role: Z})


def _in_role(role: str, name: str) -> Problem:
    return _from(SETS[name]()) if role == "initial" else _with(role, SETS[name]())


def _of(loop: hz.ClosedLoop, horizon: int) -> Problem:
    """The unsafe set lies just past where simulation gets."""
    initial = _cube(loop.dim)
    edge = hz.simulate(loop, initial, 12, runs=100).states[:, 8:, 0].max()
    unsafe = _far(loop.dim, edge + 0.3)
    return Problem(loop, horizon, initial=initial, unsafe=unsafe, steps=(8, horizon))


def _curved(n: int, *, continuous: bool) -> hz.ClosedLoop:
    rates = [f"sin(x{(k + 1) % n}) * cos(x{(k + 2) % n}) - x{k} + u" for k in range(n)]
    law = {"derivative": rates, "dt": 0.5} if continuous else {"next": rates}
    plant = hz.NonlinearPlant([f"x{k}" for k in range(n)], ["u"], **law)
    return hz.ClosedLoop(plant, hz.Controller(_network(n, 50, 50, 1)))


def _choosing(n: int) -> hz.ClosedLoop:
    networks = [_network(n, *[50 + k] * 6, 5) for k in range(5)]
    controller = hz.ArgmaxController(networks, np.linspace(-1, 1, 5)[:, None], previous=0)
    return hz.ClosedLoop(_loop(n, 2).plant, controller)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "8_states": lambda: _of(_loop(8, 50, 50), 30),
    "200_states": lambda: _of(_loop(200, 100, 100), 30),
    "deep": lambda: _of(_loop(4, *[50] * 100), 30),
    "wide": lambda: _of(_loop(6, 1000, 1000), 30),
    "long": lambda: _of(_loop(3, 20, 20), 20_000),
    "noisy": lambda: _of(_loop(3, 30, 30, noise=0.05), 300),
    "smooth": lambda: _of(_loop(5, 50, 50, activation="tanh"), 30),
    "formulas": lambda: _of(_curved(12, continuous=False), 30),
    "continuous": lambda: _of(_curved(6, continuous=True), 30),
    "argmax": lambda: _of(_choosing(4), 60),
    **{
        f"{role}_{name}": partial(_in_role, role, name)
        for role in ("initial", "unsafe", "safe")
        for name in SETS
    },
}


def _forever(problem: Problem, **limit: float) -> object:
    sets = {role: getattr(problem, role) for role in ("initial", "unsafe", "safe")}
    steps = problem.steps[0], math.inf
    return hz.verify(Problem(problem.system, math.inf, steps=steps, **sets), **limit)


def _export(problem: Problem, **limit: float) -> object:
    with tempfile.TemporaryDirectory() as folder:
        return hz.export_mps(problem, folder, **limit)


#: Words after a slash only tell calls of one function apart.
ON_PROBLEMS: dict[str, Callable[..., object]] = {
    "verify": hz.verify,
    **{f"verify/{each}": partial(hz.verify, method=each) for each in ("milp", "paper", "relaxed")},
    "verify/forever": _forever,
    "verify_many": lambda problem, **t: list(hz.verify_many([problem], **t)),
    "margin": hz.margin,
    "classify_starts": hz.classify_starts,
    "export_mps": _export,
}

REACHED: dict[str, Callable[[], hz.ReachableSets]] = {
    "8_states": lambda: hz.forward_sets(_loop(8, 50, 50), _cube(8), 10),
    "faces": lambda: hz.forward_sets(_loop(5, 20), _faces(2000, 5), 3),
    "long": lambda: hz.forward_sets(_loop(2, 8), _cube(2), 3000),
    "noisy": lambda: hz.forward_sets(_loop(3, 20, 20, noise=0.05), _cube(3), 50),
    "backward": lambda: hz.backward_sets(_loop(4, 30, 30), _cube(4, 0.5), _cube(4), 100),
    "pendulum": lambda: hz.backward_sets(
        (P := example("pendulum")).system, P.target, P.domain, 1000
    ),
}
ON_REACHED: dict[str, Callable[..., object]] = {
    "ReachableSets.boxes": hz.ReachableSets.boxes,
    "ReachableSets.outlines": lambda sets, **t: list(sets.outlines(**t)),
}

FACES: dict[str, Callable[[], tuple[np.ndarray, np.ndarray]]] = {
    f"{n}d": partial(_faces_of, n) for n in (8, 150)
}
ON_FACES: dict[str, Callable[..., object]] = {
    "HybridZonotope.from_halfspaces": lambda P, **t: HybridZonotope.from_halfspaces(*P, **t),
    "HybridZonotope.from_polyhedron": lambda P, **t: HybridZonotope.from_polyhedron(
        Polyhedron.from_halfspaces(*P), **t
    ),
}


def _property(*widths: int) -> tuple[hz.Network, hz.NetworkProperty]:
    network, n = _network(*widths, 1), widths[0]
    edge = network(np.sign(_normal(1000, n))).max()
    outputs = Polyhedron.from_halfspaces(-np.eye(n + 1)[n], -3 * abs(edge) - 3)
    inputs = Polyhedron.from_box([-1] * n, [1] * n)
    return network, hz.NetworkProperty((hz.Case(inputs, (outputs,)),))


NETWORKS: dict[str, Callable[[], tuple[hz.Network, hz.NetworkProperty]]] = {
    "deep": partial(_property, 8, *[100] * 60),
    "wide": partial(_property, 784, 1500, 1500, 1500),
}
ON_NETWORKS: dict[str, Callable[..., object]] = {
    "verify_network": lambda pair, **t: hz.verify_network(*pair, **t)
}


def _market_split() -> hz.MILPProblem:
    A = np.random.default_rng(1).integers(0, 100, (7, 60))
    return hz.MILPProblem(A, A.sum(axis=1) // 2, A.sum(axis=1) // 2, 0, 1, integer=True)


def _sparse(n: int, *, integer: bool) -> hz.MILPProblem:
    A = scipy.sparse.random_array((n // 2, n), density=12 / n, rng=np.random.default_rng(0))
    return hz.MILPProblem(A, 2.0, 3.0, 0, 1, integer, _normal(n))


def _factors(Z: HybridZonotope) -> hz.MILPProblem:
    A, b = scipy.sparse.hstack([Z.Ac, 2 * Z.Ab]), Z.b + Z.Ab.sum(axis=1)
    integer = np.arange(A.shape[1]) >= Z.n_continuous
    return hz.MILPProblem(A, b, b, integer - 1.0, 1, integer, _normal(A.shape[1]))


MODELS: dict[str, Callable[[], hz.MILPProblem]] = {
    "market_split": _market_split,
    "large_linear": partial(_sparse, 60_000, integer=False),
    "large_integer": partial(_sparse, 60_000, integer=True),
    "ill_scaled": lambda: _factors(_reached(4, 30, 40, 40)),
}


def _in_session(problem: hz.MILPProblem, backend: str | None = None, **limit: float) -> object:
    with problem.load(backend) as session:
        return session.solve(**limit)


ON_MODELS: dict[str, Callable[..., object]] = {
    "MILPProblem.solve": hz.MILPProblem.solve,
    "MILPProblem.solve/scip": partial(hz.MILPProblem.solve, backend="scip"),
    "MILPProblem.solve_many": lambda P, **t: P.solve_many(_normal(20, P.A.shape[1]), **t),
    "Session.solve": _in_session,
}

#: Inputs by name, and the calls that take them.
FAMILIES = [
    (SETS, ON_SETS),
    (PROBLEMS, ON_PROBLEMS),
    (REACHED, ON_REACHED),
    (FACES, ON_FACES),
    (NETWORKS, ON_NETWORKS),
    (MODELS, ON_MODELS),
]
