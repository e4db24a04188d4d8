"""The lattice never bounds a noisy loop below what its runs do, and comes close to it."""

from dataclasses import replace

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.deadline import Deadline
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.paving_tree import PavingTree
from tests.loops import queries_of

box = hz.Polyhedron.from_box
STEPS = 8


def noisy_problem(seed, limit):
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(0.6, 1.2, 2).round(2)
    law = [f"0.5 * sin({2 * a} * x) + 0.3 * y + w", f"0.4 * y - {b / 2} * tanh(x) + u - w"]
    plant = hz.NonlinearPlant(["x", "y"], ["u"], next=law, disturbances=["w"])
    network = hz.Network([rng.normal(size=(4, 2)), rng.normal(size=(1, 4)) / 10], [[0] * 4, [0]])
    loop = hz.ClosedLoop(plant, network, process_noise=box([-0.2], [0.2]))
    goal = box([-np.inf, -np.inf], [limit, np.inf])
    return hz.Problem(loop, STEPS, initial=box([-1, -1], [1, 1]), goal=goal)


def furthest(loop):
    """Follow many runs under the noise's ends, and return the greatest last x."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1.5, 1.5, (20_000, 2)).clip(-1, 1)
    for _ in range(STEPS):
        x = loop.step(x, rng.choice([-0.2, 0.2], (len(x), 1)))
    return x[:, 0].max()


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_holds_and_closes(seed):
    problem = noisy_problem(seed, 0.0)
    (query,) = queries_of(problem)
    query, reached = replace(query, gap=1e-9), furthest(problem.system)
    tree = PavingTree(query, Incumbent.of(query))
    while tree.bound > reached + 0.08 and tree.nodes < 30_000:
        tree.round(Deadline())
    assert reached <= tree.bound <= reached + 0.08


def test_noise_that_bends_the_loop_is_decided_both_ways():
    reached = furthest(noisy_problem(0, 0.0).system)
    assert hz.verify(noisy_problem(0, reached + 0.08), time_limit=60).verdict == "safe"
    assert hz.verify(noisy_problem(0, reached - 1e-3), time_limit=60).verdict == "unsafe"
