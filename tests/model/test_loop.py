import dataclasses
import math
import pickle

import numpy as np
import pytest

import hz_engine as hz

box = hz.Polyhedron.from_box
SUM = hz.Network([[[1, 1]]], [[0]])
CART = hz.LinearPlant([[1, 1], [0, 1]], [0, 1])
X = np.random.default_rng(0).uniform(-1, 1, (20, 2))


def test_every_right_side_sees_the_old_state_whether_parsed_or_traced():
    rules = {"v": "v + k * u * w", "x": "sin(v) - x"}
    parsed = hz.NonlinearPlant(["x", "v"], ["u"], next=rules, disturbances=["w"], let={"k": 2})
    traced = hz.NonlinearPlant(
        2, 1, next=lambda x, u, w: [np.sin(x[1]) - x[0], x[1] + 2 * u * w], disturbances=1
    )
    expected = np.column_stack([np.sin(X[:, 1]) - X[:, 0], X[:, 1] + X.sum(axis=1)])
    for plant in (parsed, traced):
        loop = pickle.loads(pickle.dumps(hz.ClosedLoop(plant, SUM, process_noise=box([0], [1]))))
        assert loop.step(X, [0.5]) == pytest.approx(expected)
        assert loop.step(X[0], 0.5) == pytest.approx(expected[0])


def test_continuous_time_agrees_with_the_matrix_exponential():
    noise = box([-1], [1])
    plants = (
        hz.NonlinearPlant(
            ["x", "v"], ["u"], derivative=["v", "u - 90 * x + w + 1"], dt=0.7, disturbances=["w"]
        ),
        hz.LinearPlant.from_continuous([[0, 1], [-90, 0]], [0, 1], 0.7, c=[0, 1], E=[0, 1]),
    )
    loops = (hz.ClosedLoop(plant, SUM, process_noise=noise) for plant in plants)
    found, exact = (hz.simulate(loop, box([0, 0], [1, 1]), 3, 10) for loop in loops)
    assert found.states == pytest.approx(exact.states, abs=1e-8)
    assert found.inputs[..., 0] == pytest.approx(found.states[:, :-1].sum(axis=2))
    assert found.times == pytest.approx([0, 0.7, 1.4, 2.1])


def test_a_run_that_escapes_or_is_undefined_leaves_the_others_accurate():
    plant = hz.NonlinearPlant(["x", "v"], ["u"], derivative=["x**2", "sqrt(v)"], dt=1)
    after = hz.ClosedLoop(plant, SUM).step([[2, 1], [0.9, 4], [0, -1], [np.nan, 1]])
    assert np.isnan(after[[0, 2, 3]]).all()
    assert after[1] == pytest.approx([9, 6.25], rel=1e-9)


def test_an_affine_observation_becomes_matrices_and_any_other_stays():
    affine = hz.Controller(SUM, observation=["30", "(x - v) / k"])
    loop = hz.ClosedLoop(CART, affine, states=["x", "v"], let={"k": 4})
    assert loop.controller.C.tolist() == [[0, 0], [0.25, -0.25]]
    assert loop.controller.d.tolist() == [30, 0]
    curved = hz.ClosedLoop(CART, hz.Controller(SUM, observation=np.cos))
    assert curved.controller(X, 0.5)[:, 0] == pytest.approx(np.cos(X).sum(axis=1) + 1)
    with pytest.raises(hz.InputError, match="loop's `controller`"):
        affine(X)


def test_an_argmax_takes_the_first_largest_and_the_first_override_that_holds():
    overrides = [
        hz.Override(7, previous=1, action=0, where=lambda x: x[0] - 2),
        hz.Override(8, action=0, where=["x >= 2", "v <= 0"]),
    ]
    scores = hz.Network([np.eye(2)], [[0, 0]])
    controller = hz.ArgmaxController(scores, [-1, 1], previous=0, overrides=overrides)
    loop = pickle.loads(pickle.dumps(hz.ClosedLoop(CART, controller, states=["x", "v"])))
    states = np.array([[1, 1], [0, 1], [2, 0], [3, 1], [np.nan, 0]])
    np.testing.assert_equal(loop.controller(states)[:, 0], [-1, 1, 8, -1, np.nan])
    np.testing.assert_equal(loop.controller(states, previous=1)[:4, 0], [7, 1, 7, -1])
    assert hz.ClosedLoop(CART, loop.controller).step([2, 0], previous=1).tolist() == [2, 7]


def test_each_run_remembers_its_own_action():
    sign, last = hz.Network([[[-1], [1]]], [[0, 0]]), hz.Network([[[0], [0]]], [[0, 1]])
    loop = hz.ClosedLoop(
        hz.LinearPlant(1, 1), hz.ArgmaxController([sign, last], [3, -5], previous=0)
    )
    runs = hz.simulate(loop, box([-1], [1]), 3, 20)
    expected = np.where(runs.states[:, 0] > 0, [1, 1, 1], [0, 1, 1])
    assert runs.actions.tolist() == expected.tolist()
    assert set(runs.actions[:, 0]) == {0, 1}


def test_where_is_a_polyhedron_at_its_own_scale_if_it_is_affine():
    loop = hz.ClosedLoop(CART, SUM, states=["x", "v"])
    plain, disc = loop.where("60 * v <= 3 - x"), loop.where("x**2 + v**2 <= 1")
    assert (plain.H.tolist(), plain.h.tolist()) == ([[1, 60]], [3])
    assert disc.slack(X) == pytest.approx(1 - (X**2).sum(axis=1))
    assert (disc.contains([0, 1]), disc.contains([0.1, 1])) == (True, False)
    with pytest.raises(hz.InputError, match="initial has a nonlinear inequality"):
        hz.Problem(loop, 1, initial=disc)


@pytest.mark.parametrize(("bound", "verdict"), [(0.99, "unsafe"), (1.01, "safe")])
def test_piecewise_linear_inequalities_are_decided_exactly(bound, verdict):
    loop = hz.ClosedLoop(CART, SUM, states=["x", "v"])
    diamond, far = loop.where("abs(x) + abs(v) <= 1"), loop.where(f"abs(x) >= {bound}")
    assert hz.verify(hz.Problem(loop, 1, initial=diamond, unsafe=far)).verdict == verdict


def test_names_and_units_are_kept_or_none():
    bare = hz.ClosedLoop(CART, SUM)
    assert (bare.states, bare.inputs, bare.units) == (None, None, None)
    named = hz.ClosedLoop(CART, SUM, states=["cart x", "v"], inputs=["F"], units=["m", "", "N"])
    assert dataclasses.replace(named).units == {"cart x": "m", "F": "N"}


def test_an_endless_horizon_is_kept_and_cannot_be_simulated():
    problem = hz.Problem(hz.ClosedLoop(CART, SUM), math.inf, initial=box([0, 0], [1, 1]))
    assert problem.steps == (0, math.inf)
    with pytest.raises(hz.InputError, match="give a number of steps"):
        hz.simulate(problem.system, problem.initial, problem.horizon)
