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


def deep_network(depth: int, width: int) -> Network:
    """Return a seeded network with 2 inputs and 2 outputs whose bounds stay small at any depth."""
    random = np.random.default_rng(0)
    sizes = [2, *[width] * depth, 2]
    weights = [random.uniform(-1.8, 1.8, (m, n)) / n for n, m in pairwise(sizes)]
    return Network(weights, [random.normal(0, 0.1, size) for size in sizes[1:]])


def sizes(Z: HybridZonotope) -> list[int]:
    return [Z.n_continuous, Z.n_binary, Z.n_constraints]


def assembled(Z: HybridZonotope) -> int:
    """Assemble all six matrices, and return the non-zeros of the four sparse ones."""
    assert (Z.b.size, Z.c.size) == (Z.n_constraints, Z.dim)
    return sum(matrix.nnz for matrix in (Z.Gc, Z.Gb, Z.Ac, Z.Ab))
