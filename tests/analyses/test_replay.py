import json
import math

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.analyses.replay import replay

box = hz.Polyhedron.from_box
IDLE = hz.Network([[[0, 0]]], [[0]])


@pytest.fixture(params=["formulas", "matrices"])
def circling(request):
    """From (0, 1) it follows (sin t, cos t), and every sample is near x = 0."""
    if request.param == "formulas":
        plant = hz.NonlinearPlant(["x", "v"], ["u"], derivative=["v", "u - x"], dt=3)
    else:
        plant = hz.LinearPlant.from_continuous([[0, 1], [-1, 0]], [0, 1], 3)
    return hz.ClosedLoop(plant, IDLE, states=["x", "v"])


def found(loop, horizon=2, **given):
    return replay(hz.Problem(loop, horizon, between_samples=True, **given), [0, 1])


def test_a_brief_violation_between_two_samples_is_found_with_its_time(circling):
    witness = found(circling, safe=circling.where("x**3 <= 0.999999"))
    assert (witness.violates, witness.step) == ("safe", 1)
    assert witness.time == pytest.approx(math.pi / 2, abs=1e-5)
    assert witness.states == pytest.approx(np.array([[0, 1], [1, 0]]), abs=1e-5)
    assert json.loads(json.dumps(witness.to_dict()))["inputs"] == [[0]]
    assert found(circling, safe=circling.where("x**3 <= 1.000001")) is None


def test_a_thin_unsafe_set_is_not_stepped_over(circling):
    witness = found(circling, unsafe=box([-0.5000001, -2], [-0.5, 0]))
    assert (witness.violates, witness.step) == ("unsafe", 2)
    assert witness.time == pytest.approx(7 * math.pi / 6, abs=1e-6)


def test_steps_cover_the_time_from_the_first_to_the_last_and_goal_only_the_end(circling):
    high = circling.where("x >= 0.9")
    assert found(circling, 3, unsafe=high, steps=(1, 2)) is None
    assert found(circling, 3, unsafe=high, steps=(1, 3)).time == pytest.approx(2.5 * math.pi)
    assert found(circling, goal=circling.where("abs(x) <= 0.3")) is None
    assert found(circling, goal=circling.where("abs(x) <= 0.2")).time == 6


def test_reach_is_met_between_samples_and_broken_only_by_a_whole_run(circling):
    assert found(circling, reach=circling.where("x >= 0.99999")) is None
    far = hz.Problem(circling, 2, reach=circling.where("x >= 1.001"))
    assert (replay(far, [0, 1]).violates, replay(far, [0, 1]).step) == ("reach", 2)
    assert replay(far, [0, 1], steps=1) is None


def test_a_linear_plant_is_checked_at_its_samples_unless_asked():
    loop = hz.ClosedLoop(hz.LinearPlant.from_continuous([[0, 1], [-1, 0]], [0, 1], 3), IDLE)
    assert replay(hz.Problem(loop, 2, unsafe=box([0.9, -2], [2, 2])), [0, 1]) is None


@pytest.mark.parametrize(("E", "time"), [([1, 0], 0.75), (None, None)])
def test_noise_is_held_over_the_period_with_a_matrix_and_else_added_at_its_end(E, time):
    plant = hz.LinearPlant.from_continuous(np.zeros((2, 2)), [0, 1], 1, E=E)
    w = [2.0] if E else [2.0, 0.0]
    loop = hz.ClosedLoop(plant, IDLE, process_noise=box(w, w))
    problem = hz.Problem(loop, 1, unsafe=box([1.4, -1], [1.6, 1]), between_samples=True)
    witness = replay(problem, [0, 0], [w])
    assert (witness and witness.time) == pytest.approx(time)


def test_an_escaping_solution_shows_only_what_it_did_before():
    plant = hz.NonlinearPlant(["x", "v"], ["u"], derivative=["x**2", "0"], dt=2)
    loop = hz.ClosedLoop(plant, IDLE)
    witness = replay(hz.Problem(loop, 3, unsafe=loop.where("3 <= x <= 5")), [1, 0])
    assert witness.time == pytest.approx(0.75)
    assert replay(hz.Problem(loop, 3, reach=loop.where("x <= -1")), [1, 0]) is None


def test_an_undefined_inequality_is_no_violation(circling):
    assert found(circling, safe=circling.where("sqrt(x - 5) <= 1")) is None
    assert found(circling, reach=circling.where("sqrt(x - 5) <= 1")) is None


def test_a_set_without_known_faces_is_asked_by_a_solver():
    loop = hz.ClosedLoop(hz.LinearPlant([[1, 1], [0, 1]], [0, 1]), IDLE)
    Z = hz.HybridZonotope.from_vertices([[1.5, 0], [2.5, 0], [2, 3]])
    bare = hz.HybridZonotope(Z.Gc, Z.Gb, Z.c, Z.Ac, Z.Ab, Z.b)
    assert replay(hz.Problem(loop, 4, unsafe=bare), [0, 1]).step == 2


def test_an_argmax_is_replayed_with_its_memory():
    first, second = (hz.Network([[[0], [0]]], [b]) for b in ([0, 1], [1, 0]))
    controller = hz.ArgmaxController([first, second], [-1, 3], previous=0)
    loop = hz.ClosedLoop(hz.LinearPlant(1, 1), controller)
    witness = replay(hz.Problem(loop, 9, unsafe=box([5], [np.inf])), [0])
    assert witness.actions.tolist() == [1, 0, 1]
    assert witness.inputs.tolist() == [[3], [-1], [3]]
    assert witness.time is None


def test_a_verdict_about_a_linear_plant_has_inputs_and_a_time():
    plant = hz.LinearPlant.from_continuous(0, 1, 0.5)
    loop = hz.ClosedLoop(plant, hz.Network([[[0]]], [[2]]))
    problem = hz.Problem(loop, 5, initial=box([0], [0.1]), unsafe=box([1.9], [np.inf]))
    witness = hz.verify(problem).to_dict()["counterexample"]
    assert (witness["time"], witness["inputs"]) == (1, [[2], [2]])
