"""A graph of cells in the search: under noise, after the boxes have given up, and on workers."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.deadline import Deadline
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.graph_tree import GraphTree
from hz_engine.search.workers.pool import Workers
from tests.loops import queries_of

box = hz.Polyhedron.from_box
STEPS, IDLE = 8, hz.Network([[[0.0, 0.0]]], [[0.0]])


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


def test_the_bound_holds_and_closes():
    problem = noisy_problem(1, 0.0)
    (query,) = queries_of(problem)
    query, reached = replace(query, gap=1e-9), furthest(problem.system)
    tree = GraphTree(query, Incumbent.of(query, reached - 0.01))
    while tree.bound > reached + 0.08 and tree.nodes < 30_000:
        tree.round(Deadline())
    assert reached <= tree.bound <= reached + 0.08


def test_noise_that_bends_the_loop_is_decided_both_ways():
    reached = furthest(noisy_problem(0, 0.0).system)
    assert hz.verify(noisy_problem(0, reached + 0.08), time_limit=60).verdict == "safe"
    assert hz.verify(noisy_problem(0, reached - 1e-3), time_limit=60).verdict == "unsafe"


def test_it_takes_over_from_boxes_that_a_steep_ramp_defeats():
    """A wall at 0 stops the mass, so that it is at rest from step 3 on."""
    law = ["max(0, x + v)", "max(v, min(0, -1e9 * (x + v)))"]
    loop = hz.ClosedLoop(
        hz.NonlinearPlant(["x", "v"], ["u"], next=[law[0], f"{law[1]} + 0.01 * sin(x)"]), IDLE
    )

    def verdict(limit):
        safe = box([-1, -1.5], [3, limit])
        return hz.verify(hz.Problem(loop, 6, initial=box([0.5, -1], [1.5, -1]), safe=safe)).verdict

    assert (verdict(0.1), verdict(0.004)) == ("safe", "unsafe")


class Failing(ThreadPoolExecutor):
    """Every third task fails."""

    count = 0

    def submit(self, function, *arguments):
        self.count += 1
        return super().submit(*((function, *arguments) if self.count % 3 else (int, "no")))


@pytest.mark.parametrize("pool", [None, Failing])
@pytest.mark.parametrize("room", [0.08, -1e-3])
def test_workers_follow_cells_and_lose_none(monkeypatch, pool, room):
    monkeypatch.setattr(tuning, "GRAPH_SHARED_EFFORT", 0)
    (query,) = queries_of(noisy_problem(0, furthest(noisy_problem(0, 0.0).system) + room))
    with Workers(2, pool and pool(1)) as workers:
        tree = GraphTree(query, Incumbent.of(query), workers=workers)
        while tree.busy and tree.nodes < (30_000 if room > 0 else 3000):
            tree.round(Deadline())
        tree.close()
        assert pool is None or workers.executor.count > 3
    assert (tree.proved > STEPS) == (room > 0)
