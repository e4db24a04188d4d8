"""Membership and boxes from the loop itself, against simulation and against the matrices."""

import pickle

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.analyses.reachable.deferred import is_built
from hz_engine.sets.hybrid_zonotope import unwrap, wrap
from tests.analyses.reachable.test_branches import network, pendulum, random_loop, switching
from tests.loops import bare, box

SQUARE = box([-1, -1], [1, 1])


def scalar(rule, **more):
    plant = hz.NonlinearPlant(["x"], ["u"], next=[rule], **more)
    noise = {"process_noise": box([-0.1], [0.2])} if more else {}
    return hz.ClosedLoop(plant, hz.Network([[[0.0]]], [[0]]), **noise)


def matrices(Z):
    """Return the same set, with no loop to ask."""
    return wrap(unwrap(Z))


def paths(loop, starts, steps):
    random, states, previous = np.random.default_rng(1), [starts], None
    for _ in range(steps):
        noise = (
            None if loop.process_noise is None else random.choice([-0.02, 0.03], (len(starts), 1))
        )
        states.append(loop.step(states[-1], noise, previous=previous))
        if isinstance(loop.controller, hz.ArgmaxController):
            previous = loop.controller.choose(states[-2], previous=previous)[1]
    return np.array(states)


def check_boxes(boxes, points, gap, sampling):
    for each, inside in zip(boxes, points, strict=True):
        assert each.reason is None
        assert each.gap <= gap
        assert ((each.lower <= inside) & (inside <= each.upper)).all()
        if len(inside) > 100:
            excess = np.subtract(each, [inside.min(axis=0), inside.max(axis=0)])
            assert np.abs(excess).max() <= gap + sampling


def test_known_boxes_need_no_matrices():
    P = hz.backward_sets(scalar("x**2"), box([0.25], [0.5]), box([-0.2], [2]), 3, tolerance=1e-12)
    for t, each in enumerate(P.boxes(gap=1e-6)):
        lower, upper = np.array([0.25, 0.5]) ** 0.5**t
        assert lower - 1e-6 <= each.lower[0] <= lower
        assert upper <= each.upper[0] <= upper + 1e-6
    assert [P[2].contains([x]) for x in (0.707, 0.708, 0.84, 0.841, 3)] == [0, 1, 1, 0, 0]
    assert "not built" in repr(P) + P._repr_html_() + P[1]._repr_html_()
    assert not any(map(is_built, P[1:]))
    with pytest.raises(hz.LimitError):
        P[1].n_binary  # noqa: B018


@pytest.mark.parametrize("centre", [-0.77, 0.123, 0.9])
def test_a_narrow_spike_is_not_missed(centre):
    """Only starts within 1e-4 of the centre get above 0.36, and none gets above 1."""
    loop = scalar(f"exp(-(1e4 * (x - {centre}))**2)")
    lower, upper = hz.backward_sets(loop, box([0.999], [2]), box([-1], [1]), 1).boxes()[1]
    assert centre - 2e-3 < lower[0] < centre < upper[0] < centre + 2e-3
    lower, upper = hz.backward_sets(loop, box([1.01], [2]), box([-1], [1]), 1).boxes()[1]
    assert lower[0] > upper[0]
    R = hz.forward_sets(loop, box([-1], [1]), 1)
    assert 1 <= R.boxes()[1].upper[0] <= 1.001
    assert (R[1].contains([0.9999]), R[1].contains([1.0005])) == (True, False)


def test_some_noise_is_enough():
    loop = scalar("x**3 + w", disturbances=["w"])
    P = hz.backward_sets(loop, box([0.9], [1]), box([0], [2]), 1)
    np.testing.assert_allclose(np.ravel(list(P.boxes()[1])), np.cbrt([0.7, 1.1]), atol=1e-3)
    assert [P[1].contains(np.cbrt([y])) for y in (0.69, 0.7001, 1.0999, 1.11)] == [0, 1, 1, 0]
    assert not is_built(P[1])


def test_a_slanted_segment_of_starts_has_runs():
    ends = np.array([[0, 0], [0.3, 0.1]])
    R = hz.forward_sets(pendulum(), hz.HybridZonotope.from_vertices(ends), 3)
    check_boxes(R.boxes(), paths(pendulum(), np.linspace(*ends, 200), 3), 1e-3, 1e-3)
    assert not is_built(R[1])


def remembering():
    random = np.random.default_rng(5)
    overrides = [
        hz.Override(0.2, previous=1, where=["x <= 0.2", "v >= -0.3"]),
        hz.Override(-0.1, action=0, where="x + v >= 0"),
        hz.Override(0.0, previous=0, action=0),
    ]
    networks = [network(random, 2, 2, width=2) for _ in range(2)]
    controller = hz.ArgmaxController(networks, [-0.4, 0.4], previous=1, overrides=overrides)
    plant = hz.LinearPlant([[1, 0.1], [0, 1]], [[0], [0.6]])
    return hz.ClosedLoop(plant, controller, states=["x", "v"])


LOOPS = {
    "flow": lambda: pendulum(dt=0.1),
    "argmax": lambda: pendulum(switching("tanh")),
    "memory": remembering,
    "jump": lambda: hz.ClosedLoop(
        hz.NonlinearPlant(
            ["x", "v"], next=["x + 0.1 * v", "-0.5 * v if x < -0.4 else sin(v) - 0.1"]
        )
    ),
    **{f"noisy {seed}": lambda seed=seed: random_loop(seed, depth=1) for seed in range(4)},
}


@pytest.mark.parametrize("name", LOOPS)
def test_boxes_hold_the_runs_and_little_more(name):
    """The domain is a triangle, and the target a union with an unbounded member."""
    loop, starts = LOOPS[name](), np.random.default_rng(0).uniform(-1, 1, (20_000, 2))
    triangle = hz.HybridZonotope.from_vertices([[-1, -1], [1, -1], [-1, 1]])
    states = paths(loop, starts[starts.sum(axis=1) <= 0], 3)
    stays = np.logical_and.accumulate((states >= -1).all(axis=2) & (states.sum(axis=2) <= 0))
    arrives = (np.abs(states + 0.2) <= 0.1).all(axis=2) | (states[..., 0] >= 0.7)
    target = [box([-0.3, -0.3], [-0.1, -0.1]), hz.Polyhedron.from_halfspaces([-1, 0], -0.7)]
    P = hz.backward_sets(loop, target, triangle, 3, tolerance=0.01)
    members = [states[0, stays[t - 1] & arrives[t]] for t in (1, 2, 3)]
    check_boxes(P.boxes(0.03)[1:], members, 0.03, np.inf)
    assert all(P[3].contains(x) for x in members[2][:3])
    R = hz.forward_sets(loop, triangle, 3, tolerance=0.01)
    check_boxes(R.boxes(0.03), states, 0.03, 0.15)
    assert all(R[3].contains(x) for x in states[3, :3])


@pytest.mark.parametrize("controller", [None, switching("tanh")])
def test_membership_is_that_of_the_matrices(controller):
    """With so large a tolerance, many points are in the outer set and not in the true one."""
    loop, points = pendulum(controller), np.random.default_rng(0).uniform(-0.45, 0.45, (25, 2))
    P = hz.backward_sets(loop, box([-0.2, -0.2], [0.2, 0.2]), SQUARE, 1, tolerance=0.3)
    outer = [*matrices(P[1]).support_points([[0, 1], [0, -1], [1, 1]])[1], *points]
    assert [P[1].contains(x) for x in outer] == [matrices(P[1]).contains(x) for x in outer]
    assert np.abs(loop.step(outer[:3])).max() > 0.201


def test_the_matrices_remember_the_last_action():
    loop, starts = remembering(), np.random.default_rng(0).uniform(-1, 1, (100, 2))
    states = paths(loop, starts, 2)
    assert np.abs(states[2] - loop.step(states[1])).max() > 0.1
    P = hz.backward_sets(loop, box([-0.5, -0.5], [0.5, 0.5]), SQUARE, 2)
    belongs = (np.abs(states[1]) <= 1).all(axis=1) & (np.abs(states[2]) <= 0.5).all(axis=1)
    assert P.exact
    assert 0 < belongs[:12].sum() < 12
    assert [bare(P[2]).contains(x) for x in starts[:12]] == belongs[:12].tolist()
    for start, *later in states.swapaxes(0, 1)[:2]:
        R = hz.forward_sets(loop, box(start, start), 2)
        np.testing.assert_allclose(R[2].bounding_box(), [later[1]] * 2, atol=1e-6)


def test_a_curved_override_is_enclosed():
    scores = hz.Network([[[1.0], [-1.0]]], [[0, 0]])
    chooser = hz.ArgmaxController(scores, [1, -1], overrides=[hz.Override(5, where="x**2 <= 0.25")])
    loop = hz.ClosedLoop(hz.LinearPlant([[1.0]], [[1.0]]), chooser, states=["x"])
    R = hz.forward_sets(loop, box([-1], [1]), 1)
    for Z in (R[1], matrices(R[1])):
        assert [Z.contains([x]) for x in (-1.6, -1.4, 1.4, 1.6, 4.4, 5.4)] == [1, 0, 0, 1, 0, 1]
    assert not R.exact


def test_a_time_limit_covers_the_building_and_loses_nothing():
    P = hz.backward_sets(pendulum(), box([-0.1, -0.1], [0.1, 0.1]), SQUARE, 2, tolerance=0.05)
    with pytest.raises(hz.TimeLimitError):
        P[2].support([1, 0], time_limit=0)
    last = P.boxes(time_limit=0)[2]
    np.testing.assert_allclose(last, [[-1, -1], [1, 1]])
    assert "time limit" in last.reason
    copy = pickle.loads(pickle.dumps(P))
    assert copy[2].support([1, 0]) == P[2].support([1, 0], time_limit=60) > 0.1
