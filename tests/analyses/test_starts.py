import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hz_engine import (
    ClosedLoop,
    Controller,
    HybridZonotope,
    InputError,
    LinearPlant,
    Network,
    Polyhedron,
    Problem,
    classify_starts,
    margin,
)
from hz_engine.analyses.starts import classification
from tests.loops import box, depth_in_box, double_integrator, random_loop, trajectories


def shift(dim, **noises):
    """x⁺ = x + (1, 0, …)."""
    return ClosedLoop(Network([np.eye(dim)], [np.eye(dim)[0]]), **noises)


def beyond(dim, wall):
    return Polyhedron.from_halfspaces(-np.eye(dim)[0], [-wall])


def shares(found):
    return found.safe_share, found.unsafe_share, found.undecided_share


def agrees(found, points, failing):
    for point, fails in zip(points, failing, strict=True):
        assert (found.unsafe if fails else found.safe).contains(point)
        assert not (found.safe if fails else found.unsafe).contains(point, tolerance=1e-8)


@pytest.mark.parametrize(("seed", "dim"), [(0, 2), (1, 2), (2, 2), (3, 2), (1, 3), (5, 1)])
def test_the_exact_division_agrees_with_simulation(seed, dim):
    random = np.random.default_rng(seed)
    loop, starts = random_loop(random, dim), random.uniform(-1, 1, (20_000, dim))
    steps = 4 if dim < 3 else 2
    states = trajectories(loop, starts, steps)
    lower, upper = states[2, 0] - 0.3, states[2, 0] + 0.3
    failing = (depth_in_box(states, lower, upper) >= 0).any(axis=0)
    initial = box(-np.ones(dim), np.ones(dim))
    found = classify_starts(Problem(loop, steps, initial=initial, unsafe=box(lower, upper)))
    assert shares(found) == pytest.approx((1 - failing.mean(), failing.mean(), 0), abs=0.012)
    assert (found.undecided_share, found.reason) == (0, None)
    assert found.unsafe.volume() == pytest.approx(2**dim * found.unsafe_share)
    assert found.safe.volume() == pytest.approx(2**dim * found.safe_share)
    agrees(found, starts[:6], failing[:6])


@pytest.mark.parametrize(
    ("initial", "unsafe_share"),
    [
        (box([0, 0], [1, 1]), 0.25),
        (box([0, 5], [1, 5]), 0.25),
        (box([0.8, 5], [0.8, 5]), 1),
        (box([0.7, 5], [0.7, 5]), 0),
        (HybridZonotope.from_vertices([[0, 0.3], [1, 1.7]]), 0.25),
        (HybridZonotope.from_vertices([[0, 0], [1, 0], [0, 1]]), 1 / 16),
        ([box([0, 0], [1, 1]), box([0.5, 0], [1.5, 1])], 0.5),
        ([box([0, 0], [1, 1]), box([0, 3], [9, 3])], 0.25),
        ([box([0, 0], [0.5, 1]), HybridZonotope.from_vertices([[0, 0], [1, 0], [0, 1]])], 0.05),
    ],
)
@pytest.mark.parametrize("noisy", [False, True])
def test_shares_of_flat_sets_and_of_unions(initial, unsafe_share, noisy):
    loop = shift(2, process_noise=box([-0.1, -0.1], [0, 0.1]) if noisy else None)
    found = classify_starts(Problem(loop, 2, initial=initial, unsafe=beyond(2, 2.75)))
    assert shares(found) == pytest.approx((1 - unsafe_share, unsafe_share, 0), abs=1e-7)


def test_the_domain_is_divided_and_does_not_confine():
    found = classify_starts(Problem(shift(2), 3, domain=box([0, 0], [1, 1]), unsafe=beyond(2, 3.5)))
    assert shares(found) == pytest.approx((0.5, 0.5, 0))
    assert found.safe.support([1, 0]) < 0.5


def test_safe_and_goal_sets():
    sets = {"safe": box([0, 0], [9, 0.75]), "goal": box([2.5, -9], [9, 9])}
    wide = {**sets, "safe": box([-1, -1], [9, 0.75])}
    for each in (sets, wide):
        found = classify_starts(Problem(shift(2), 2, initial=box([0, 0], [1, 1]), **each))
        assert shares(found) == pytest.approx((0.375, 0.625, 0), abs=1e-7)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_states_that_rest_on_the_edge_of_the_safe_set_are_undecided(noise):
    # x⁺ = 1 − ReLU(1 − 2 x), which is 1 from x = 0.5 on.
    law = Controller(Network([[[-2.0]], [[-1.0]]], [[1.0], [1.0]]))
    noises = {"sensor_noise": box([-noise], [noise])} if noise else {}
    loop = ClosedLoop(LinearPlant([[0]], [1]), law, **noises)
    found = classify_starts(Problem(loop, 1, initial=box([0], [0.8]), safe=box([-1], [1])))
    assert shares(found) == pytest.approx((0.625 - noise / 0.8, 0, 0.375 + noise / 0.8), abs=1e-7)
    assert "rounding" in found.reason


def test_the_safe_share_is_1_only_if_every_start_is_safe():
    square, line = box([0, 0], [1, 1]), box([5, 0], [5, 1])
    found = classify_starts(Problem(shift(2), 1, initial=[square, line], unsafe=beyond(2, 4)))
    assert 1 - 1e-12 < found.safe_share < 1
    assert found.unsafe.contains([5, 0.5])
    assert (
        classify_starts(Problem(shift(2), 1, initial=square, unsafe=beyond(2, 4))).safe_share == 1
    )


def test_a_sliver_that_is_given_up_is_not_called_safe():
    # The starts within 1e-11 of x = 1 leave the safe set, by too little to be sure of.
    problem = Problem(shift(1), 1, initial=box([0], [1]), safe=box([-1], [2 - 1e-11]))
    found = classify_starts(problem)
    assert 1 - 1e-8 < found.safe_share < 1
    assert found.safe.support([1]) < 1 - 1e-11


def test_an_empty_unsafe_set():
    problem = Problem(shift(2), 1, initial=box([0, 0], [1, 1]), unsafe=HybridZonotope.empty(2))
    assert shares(classify_starts(problem)) == (1, 0, 0)
    assert margin(problem).lower == np.inf


def test_noise_in_the_plane_is_exact():
    loop = double_integrator(process_noise=box([0, -0.1], [0, 0.1]))
    problem = Problem(loop, 4, initial=box([-1, 0], [1, 3]), unsafe=beyond(2, 3))
    found, starts = classify_starts(problem), problem.initial.sample(5000)
    failing = np.zeros(len(starts), bool)
    for pushes in itertools.product([-0.1, 0.1], repeat=4):
        states = starts
        for push in pushes:
            states = loop.step(states, [0, push])
            failing |= states[:, 0] >= 3
    assert shares(found) == pytest.approx((1 - failing.mean(), failing.mean(), 0), abs=0.015)
    assert found.undecided_share == 0
    agrees(found, starts[:10], failing[:10])


@pytest.mark.parametrize("dim", [3, 9])
def test_elsewhere_both_parts_are_proved_and_the_rest_shrinks(dim):
    loop = shift(dim, process_noise=box(np.full(dim, -0.1), np.full(dim, 0.1)))
    problem = Problem(loop, 2, initial=box(np.zeros(dim), np.ones(dim)), unsafe=beyond(dim, 2.9))
    for gap in (0.1, 0.01):
        found = classify_starts(problem, gap, time_limit=20)
        assert found.reason is None
        assert 0 < found.undecided_share <= gap
        assert sum(shares(found)) == pytest.approx(1)
        assert found.safe.support(np.eye(dim)[0]) <= 0.7 <= -found.unsafe.support(-np.eye(dim)[0])


def test_a_smooth_loop_on_a_triangle():
    loop = ClosedLoop(Network([np.eye(2), np.eye(2)], [[0, 0], [0, 0]], ["tanh", "linear"]))
    triangle = HybridZonotope.from_vertices([[0, 0], [1, 0], [0, 1]])
    problem = Problem(loop, 1, initial=triangle, unsafe=beyond(2, np.tanh(0.3)), steps=(1, 1))
    found = classify_starts(problem, 0.02)
    assert 0.49 - 0.02 <= found.unsafe_share <= 0.49 <= 1 - found.safe_share <= 0.49 + 0.02
    assert found.unsafe.is_subset_of(triangle)


@pytest.mark.parametrize("broken", [False, True])
def test_workers_give_the_same_shares(monkeypatch, broken):
    problem = Problem(double_integrator(), 6, initial=box([-9, -3], [2, 3]), unsafe=beyond(2, 3))
    alone = classify_starts(problem)
    monkeypatch.setattr(classification, "ALONE", 0.0)
    monkeypatch.setattr(classification, "TURN", 0.0)
    with ThreadPoolExecutor(2) as executor:
        if broken:
            executor.shutdown()
        together = classify_starts(problem, workers=2, executor=executor)
    assert shares(together) == pytest.approx(shares(alone))


def test_no_time_decides_nothing():
    problem = Problem(shift(2), 2, initial=box([0, 0], [1, 1]), unsafe=beyond(2, 2.5))
    found = classify_starts(problem, time_limit=0)
    assert shares(found) == (0, 0, 1)
    assert "time limit" in found.reason
    assert found.safe.is_empty()


def test_bad_input():
    with pytest.raises(InputError, match="`initial`, or else `domain`"):
        classify_starts(Problem(shift(2), 2, unsafe=beyond(2, 2)))
    with pytest.raises(InputError, match="empty"):
        classify_starts(Problem(shift(2), 2, initial=HybridZonotope.empty(2), unsafe=beyond(2, 2)))


@pytest.mark.parametrize("size", [1e9, 1e11])
def test_the_rounding_of_a_noise_set_makes_no_start_unsafe(size):
    diamond = Polyhedron.from_halfspaces([[1, 1], [1, -1], [-1, 1], [-1, -1]], [0.1] * 4)
    loop = shift(2, process_noise=box([-size, -size], [size, size]) & diamond)
    found = classify_starts(Problem(loop, 2, initial=box([0, 0], [1, 1]), unsafe=beyond(2, 2.95)))
    assert shares(found) == pytest.approx((0.75, 0.25, 0), abs=1e-7)
