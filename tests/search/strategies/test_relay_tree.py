"""A relay as a linear law with a bounded remainder: its sets hold every run, and are near them."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.analyses.invariants import relays
from hz_engine.deadline import NEVER, Deadline
from hz_engine.programs.query import NO_TARGETS
from hz_engine.reach.hybridization import windows
from hz_engine.reach.hybridization.tubes import AffineStep, RelayTube
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.relay_tree import RelayTree
from tests.loops import queries_of

box = hz.Polyhedron.from_box
START = box([-0.1, -0.1], [0.1, 0.1])


def nearest(levels, gain):
    """Take the level that is nearest to a law which bends a little."""
    levels, gain = np.array(levels, float).reshape(len(levels), -1), np.atleast_2d(gain)
    n = gain.shape[1]
    weights, biases = [np.eye(n) / 2, 2 * levels @ gain], [np.zeros(n), -(levels**2).sum(1) / 2]
    return hz.ArgmaxController(hz.Network(weights, biases, ["tanh", "linear"]), levels)


def pendulum(levels=(-2, 2), term="0", noise=0.0):
    law = ["a + 0.05 * w", f"w + 0.05 * (2 * sin(a) + u + d) + {term}"]
    plant = hz.NonlinearPlant(["a", "w"], ["u"], next=law, disturbances=["d"])
    return hz.ClosedLoop(plant, nearest(levels, [-60, -30]), process_noise=box([-noise], [noise]))


def two_carts():
    law = ["x + 0.1 * p", "y + 0.1 * q", "p + 0.1 * (u + sin(y))", "q + 0.1 * (v + 0.2 * u)"]
    plant = hz.NonlinearPlant(["x", "y", "p", "q"], ["u", "v"], next=law)
    gain = -np.hstack([2 * np.eye(2), np.eye(2)])
    return hz.ClosedLoop(plant, nearest(list(itertools.product([-1, 1], repeat=2)), gain))


def runs(loop, steps, count=400, noise=0.0):
    rng = np.random.default_rng(0)
    states = [rng.uniform(-0.15, 0.15, (count, loop.dim)).clip(-0.1, 0.1)]
    for _ in range(steps):
        pushes = [] if loop.process_noise is None else [rng.choice([-noise, noise], (count, 1))]
        states.append(loop.step(states[-1], *pushes))
    return np.array(states)


def proved(problem):
    (query,) = queries_of(problem)
    tree, deadline = RelayTree(query, Incumbent.of(query)), Deadline.after(100)
    while tree.busy:
        tree.round(deadline)
    return tree.proved


@pytest.mark.parametrize(
    ("loop", "noise"), [(pendulum((-2, 0, 2), noise=0.2), 0.2), (two_carts(), 0.0)]
)
def test_the_sets_hold_the_runs_and_stay_near_them(loop, noise):
    n, states = loop.dim, runs(loop, 32, noise=noise)
    (query,) = queries_of(
        hz.Problem(loop, 32, initial=box([-0.1] * n, [0.1] * n), safe=box([-9] * n, [9] * n))
    )
    free, start = (
        windows.one_period(query, NO_TARGETS),
        windows.of_box(-np.full(n, 0.1), np.full(n, 0.1)),
    )
    chain = windows.Windows(query, NEVER).chain(start, 1.0, lambda t: (free, 32 - t))
    sets = [tube.zonotope(k + 1) for tube in filter(None, chain) for k in range(tube.count)]
    normals = np.random.default_rng(1).normal(size=(n, 200))
    for rows, points in zip(sets, states[1:], strict=True):
        assert ((points - rows[0]) @ normals <= np.abs(rows[1:] @ normals).sum(axis=0)).all()
    assert (np.abs(sets[-1][1:]).sum(axis=0) <= 4 * np.abs(states).max(axis=(0, 1))).all()


def test_a_long_episode_is_proved():
    loop = pendulum()
    problem = hz.Problem(loop, 500, initial=START, safe=loop.where("a**2 <= 0.04"))
    assert hz.verify(problem, time_limit=100).verdict == "safe"


def test_kinks_at_rest_become_coordinates():
    """The gain depends on the side of two slanted planes through the origin."""
    normals = np.array([[2.0, 1.0], [1.0, -1.0]])
    weights = [np.vstack([normals, -3 * normals]), [[-3, -1, 0.9, 0.3]]]
    plant = hz.NonlinearPlant(["a", "w"], ["u"], next=["a + 0.05 * w", "w + 0.05 * (sin(a) + u)"])
    loop = hz.ClosedLoop(plant, hz.Network(weights, [np.zeros(4), [0]]))
    (query,) = queries_of(hz.Problem(loop, 100, initial=START, goal=box([-0.02] * 2, [0.02] * 2)))
    tree = RelayTree(query, Incumbent.of(query))
    while tree.busy:
        tree.round(NEVER)
    assert tree.proved == 101 and tree.nodes < 3000


@pytest.mark.parametrize("step", [1, 13])
def test_a_target_that_one_run_barely_meets_is_not_denied(step):
    loop = pendulum()
    wall = box([-9, runs(loop, step)[step, :, 1].max() - 1e-9], [9, 9])
    assert proved(hz.Problem(loop, 13, initial=START, unsafe=wall, steps=(step, step))) <= step


@pytest.mark.parametrize("kick", [0.0, 3.0])
def test_a_kick_that_simulation_misses_is_not_denied(kick):
    a, w = runs(pendulum(), 10)[10, 7].tolist()
    loop = pendulum(term=f"{kick} * exp(-1e12 * ((a - {a!r})**2 + (w - {w!r})**2))")
    assert (runs(loop, 11)[11, 7, 1] > 2) == bool(kick)
    reached = proved(hz.Problem(loop, 16, initial=START, unsafe=box([-9, 2], [9, 9])))
    assert reached <= 11 if kick else reached == 17


def test_a_tube_that_leaves_its_region_is_refused(monkeypatch):
    """The remainder that is proved is far larger than any that simulation suggests."""
    real, proofs = windows.RemainderBound.proved, []

    def wider(self):
        proofs.append(real(self))
        return replace(proofs[-1], error=np.full(2, 0.02))

    monkeypatch.setattr(windows.RemainderBound, "proved", wider)
    (query,) = queries_of(hz.Problem(pendulum(), 8, initial=START, safe=box([-9, -9], [9, 9])))
    start, free = windows.of_box(START.lower, START.upper), windows.one_period(query, NO_TARGETS)
    assert windows.finished(windows.Windows(query, NEVER).tube(start, None, 4, free)) is None
    assert proofs


@pytest.mark.parametrize(("radius", "reached"), [(0.09, 17), (0.04, 0)])
def test_a_set_to_reach_must_hold_a_whole_zonotope(radius, reached):
    target = box([-radius, -9], [radius, 9])
    assert proved(hz.Problem(pendulum(), 16, initial=START, reach=target)) == reached


def test_a_start_in_the_target_is_not_passed_over():
    corner = box([0.0999, 0.0999], [1, 1])
    assert proved(hz.Problem(pendulum(), 20, initial=START, unsafe=corner, steps=(0, 20))) == 0


def test_a_tube_covers_its_own_rounding():
    matrix, start = np.array([[0.6, 0.8], [-0.8, 0.6]]), np.array([[1e6 / 3, 0.1]])
    shift = np.array([0.1, 1 / 3])
    tube = RelayTube(
        start, AffineStep(matrix, np.eye(2), shift, shift, np.zeros(2), matrix[:0]), 60
    )
    exact = np.vectorize(Fraction, otypes=[object])
    state = exact(start[0])
    for t in range(1, 61):
        state, rows = exact(matrix) @ state + exact(shift), tube.zonotope(t)
        radii = np.abs(rows[1:]).sum(axis=0)
        assert (abs(state - exact(rows[0])) <= radii).all() and radii.max() < 1e-3


def test_a_relay_is_proved_for_all_time():
    loop, safe = pendulum(), box([-0.2, -9], [0.2, 9])
    sets = hz.verify(hz.Problem(loop, math.inf, initial=START, safe=safe), time_limit=100).invariant
    rng, last = np.random.default_rng(0), len(sets) - 1
    assert sets.successors[last] == last
    for k in (0, 5, last // 2, last - 1, last):
        G, H = (np.asarray(sets[each].Gc.todense()) for each in (k, sets.successors[k]))
        normals = rng.normal(size=(300, 2))
        points = sets[k].c + np.sign(normals @ G) @ G.T * rng.uniform(0, 3, (300, 1)).clip(0, 1)
        heights = (loop.step(points, np.zeros((300, 1))) - sets[sets.successors[k]].c) @ normals.T
        assert (heights <= np.abs(normals @ H).sum(axis=1)).all()


def test_a_slow_drift_is_not_proved_for_all_time(monkeypatch):
    monkeypatch.setattr(relays, "LAST_TRY", 16)
    monkeypatch.setattr(relays, "STRIDES", [1.0])
    law = ["a + 0.05 * w", "w + 0.05 * u", "0.99 * z + 0.01"]
    plant = hz.NonlinearPlant(["a", "w", "z"], ["u"], next=law)
    loop = hz.ClosedLoop(plant, nearest([-2, 2], [-2, -1, 0]))
    start, unsafe = box([-0.1] * 3, [0.1] * 3), box([-9, -9, 0.9999], [9, 9, 9])
    (query,) = queries_of(hz.Problem(loop, 1, initial=start, unsafe=unsafe))
    assert relays.settled_tube(query, 0, NEVER) is None
