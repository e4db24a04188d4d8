import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hz_engine import (
    ClosedLoop,
    Controller,
    HybridZonotope,
    LinearPlant,
    Network,
    Polyhedron,
    Problem,
    simulate,
    verify,
)
from hz_engine.deadline import Deadline
from hz_engine.geometry.grids import Grid
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.grid_tree import GridTree
from tests.loops import box, double_integrator, queries_of, random_loop, randoms

NOISE = box([-0.05, -0.05], [0.05, 0.05])


def proved(problem, batches):
    (query,) = queries_of(problem)
    tree = GridTree(query, Incumbent.of(query))
    for _ in range(batches):
        tree.round(Deadline())
    return tree.proved


def test_no_grid_is_refined_for_a_step_that_is_in_doubt():
    """The noise takes a state exactly to the edge of the safe set."""
    controller = Controller(Network([[[-0.3, 0.2]]], [[0.286]]), (-0.1, 0.3))
    plant = LinearPlant([[2, 0], [0, 0]], [1.1, 1])
    loop = ClosedLoop(plant, controller, sensor_noise=box([0, 0], [0, 0.5]))
    initial = HybridZonotope.from_vertices([[0.3, 0], [1, 0.07], [0.8, 0.05]])
    safe, counts = box([0.8156, 0], [2.11, 0.296]), []
    problem = Problem(loop, 1, initial=initial, safe=safe, steps=(1, 1))
    result = verify(problem, progress=lambda progress: counts.append(progress.nodes))
    assert "may touch the edge" in result.reason and max(counts) < 20_000


@given(randoms, st.integers(1, 4), st.integers(1, 9))
def test_a_grid_holds_every_corner_of_every_box(random, dim, resolution):
    lower = random.integers(-3, 4, (5, dim)) / 10
    upper = lower + random.integers(0, 3, (5, dim)) / 10 * (random.random(dim) < 0.8)
    low, high = Grid.covering(lower, upper, resolution).boxes()
    for share in random.choice([0, 0.3, 1], (20, dim)):
        points = np.where(share == 1, upper, lower + share * (upper - lower))[:, None]
        assert ((low <= points) & (points <= high)).all(axis=2).any(axis=1).all()


def test_a_grid_leaves_out_what_no_box_meets():
    low, high = Grid.covering(np.array([[0.0, 0], [3, 3]]), np.array([[1.0, 1], [4, 4]]), 4).boxes()
    assert (low.tolist(), high.tolist()) == ([[0, 0], [3, 3]], [[1, 1], [4, 4]])


@given(randoms)
def test_a_state_that_is_reached_is_never_ruled_out(random):
    system, initial = random_loop(random, process_noise=NOISE), 10 * NOISE
    runs, direction = simulate(system, initial, 4, 500).states[:, -1], random.normal(size=2)
    unsafe = Polyhedron.from_halfspaces(-direction, -(runs @ direction).max())
    assert proved(Problem(system, 4, initial=initial, unsafe=unsafe, steps=(4, 4)), 30) == 4


def test_a_long_noisy_horizon_is_proved():
    system = double_integrator(process_noise=NOISE, sensor_noise=NOISE)
    problem = Problem(system, 60, initial=box([-3, -1], [3, 1]), safe=box([-6, -4], [6, 4]))
    assert proved(problem, 2000) == 61
    assert verify(problem).verdict == "safe"
