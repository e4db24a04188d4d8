"""The networks and sets that are measured."""

from itertools import pairwise
from pathlib import Path

import numpy as np

import hz_engine
from hz_engine import HybridZonotope, Network, Problem, load_problem

EXAMPLES = Path(hz_engine.__file__).parent / "examples"
SQUARE = HybridZonotope.from_box([-1, -1], [1, 1])


def example(name: str) -> Problem:
    return load_problem(EXAMPLES / name / f"{name}.toml")


def he_network(sizes: list[int]) -> Network:
    """Return a seeded network with He's weights."""
    random = np.random.default_rng(0)
    weights = [random.normal(0, np.sqrt(2 / n), (m, n)) for n, m in pairwise(sizes)]
    return Network(weights, [random.normal(0, 0.1, size) for size in sizes[1:]])


def deep_network(depth: int, width: int) -> Network:
    """Return a seeded network with 2 inputs and 2 outputs whose bounds stay small at any depth."""
    random = np.random.default_rng(0)
    sizes = [2, *[width] * depth, 2]
    weights = [random.uniform(-1.8, 1.8, (m, n)) / n for n, m in pairwise(sizes)]
    return Network(weights, [random.normal(0, 0.1, size) for size in sizes[1:]])


def chain(states: int, horizon: int) -> Problem:
    """Return damped masses in a row, of which a seeded network pushes each one a little.

    The unsafe set lies beyond every simulated velocity of the first mass, by 10% of the range.
    """
    random, masses = np.random.default_rng(states), states // 2
    one = np.eye(masses)
    springs = 2 * one - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A, B = np.block([[0 * one, one], [-springs - one, -0.6 * one]]), np.vstack([0 * one, one])
    shapes = list(pairwise([states, 20, 20, masses]))
    weights = [random.normal(0, n**-0.5, (m, n)) for n, m in shapes]
    network = Network(weights, [random.normal(0, 0.1, m) for _, m in shapes])
    controller = hz_engine.Controller(network, saturation=(-0.5, 0.5))
    loop = hz_engine.ClosedLoop(hz_engine.LinearPlant.from_continuous(A, B, 0.2), controller)
    centre = np.append(-np.cos(np.pi * np.arange(masses)), np.zeros(masses))
    initial = HybridZonotope.from_box(centre - 0.1, centre + 0.1)
    speeds = hz_engine.simulate(loop, initial, min(horizon, 100), runs=1000).states[..., masses]
    edge = speeds.max() + np.ptp(speeds) / 10
    unsafe = hz_engine.Polyhedron.from_halfspaces(-np.eye(states)[masses], -edge)
    return Problem(loop, horizon, initial=initial, unsafe=unsafe)


def bare(Z: HybridZonotope) -> HybridZonotope:
    """Return the same set, known only by its matrices."""
    return HybridZonotope(Z.Gc, Z.Gb, Z.c, Z.Ac, Z.Ab, Z.b)


def sizes(Z: HybridZonotope) -> list[int]:
    return [Z.n_continuous, Z.n_binary, Z.n_constraints]


def assembled(Z: HybridZonotope) -> int:
    """Assemble all six matrices, and return the non-zeros of the four sparse ones."""
    assert (Z.b.size, Z.c.size) == (Z.n_constraints, Z.dim)
    return sum(matrix.nnz for matrix in (Z.Gc, Z.Gb, Z.Ac, Z.Ab))
