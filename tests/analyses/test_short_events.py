"""Forces, gates and obstacles that a run meets for a small part of one period."""

import math

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.analyses.replay import replay
from hz_engine.errors import UndecidedError
from hz_engine.model import wiring
from hz_engine.reach.integration import Integrator
from hz_engine.reach.resolution import Resolution

box = hz.Polyhedron.from_box
#: Shapes of a force in z, with their integrals.
BUMPS = {
    "max(0, 1 - abs(z))": 1,
    "max(0, min(1 + z, 1 - z))": 1,
    "max(0, 1 + z) * max(0, 1 - z)": 4 / 3,
    "max(0, 1 - z * z)": 4 / 3,
    "exp(-z**2)": math.sqrt(math.pi),
    "tanh(z + 1) - tanh(z - 1)": 4,
    "1 / (1 + exp(z - 1)) - 1 / (1 + exp(z + 1))": 2,
    "1 / (1 + z**8)": math.pi / 4 / math.sin(math.pi / 8),
    "(1 + z * z)**-6": 63 * math.pi / 256,
}
SOME = "max(0, 1 - abs(z))", "exp(-z**2)", "tanh(z + 1) - tanh(z - 1)"
START = box([0, 10], [0.01, 10.01])


def idle(states):
    return hz.Network([np.zeros((1, states))], [[0]])


def braked(bump, width, place=4.6):
    """A cart, whose v² falls by 40 as it crosses a strip."""
    rates = ["v", f"u - {20 / width / BUMPS[bump]} * ({bump})"]
    let = {"z": f"(x - {place}) / {width}"}
    return hz.ClosedLoop(
        hz.NonlinearPlant(["x", "v"], ["u"], derivative=rates, let=let, dt=1), idle(2)
    )


@pytest.fixture
def blind(monkeypatch):
    """Leave the numerical integrators with their error estimates alone."""
    monkeypatch.setattr(Resolution, "unresolved", lambda *given: np.zeros(given[-1].shape[1], bool))


@pytest.mark.parametrize("width", [0.05, 1e-4])
@pytest.mark.parametrize("bump", BUMPS)
def test_no_integrator_steps_over_a_short_force(bump, width):
    loop, starts = braked(bump, width), np.random.default_rng(0).uniform([-2, 9], [3, 12], (40, 2))
    speeds = np.sqrt(starts[:, 1] ** 2 - 40)
    assert loop.step(starts)[:, 1] == pytest.approx(speeds, abs=1e-4)
    path = Integrator(wiring.dynamics_of(loop), 1e-6)(starts, np.zeros((40, 1)))
    assert path.states[-1, :, 1] == pytest.approx(speeds, abs=0.02)
    assert path(np.ones((1, 40)))[0] == pytest.approx(path.states[-1])


def test_a_simulation_meets_a_strip_in_a_later_period():
    runs = hz.simulate(braked(SOME[1], 1e-3, 23.3), START, 3, runs=5).states
    assert runs[:, 3, 1] == pytest.approx(np.sqrt(runs[:, 0, 1] ** 2 - 40))


def test_a_force_that_begins_where_the_run_does_is_met():
    rates = ["v", "u - 1.2e8 * max(0, x * (0.01 - x))"]
    loop = hz.ClosedLoop(hz.NonlinearPlant(["x", "v"], ["u"], derivative=rates, dt=1), idle(2))
    assert loop.step([0, 10])[1] == pytest.approx(math.sqrt(60), abs=1e-5)


@pytest.mark.parametrize("bump", SOME)
def test_a_short_force_decides_the_verdict_either_way(bump):
    loop = braked(bump, 0.05)
    assert (
        hz.verify(hz.Problem(loop, 1, initial=START, goal=loop.where("v <= 9"))).verdict == "safe"
    )
    run = hz.verify(hz.Problem(loop, 1, initial=START, goal=loop.where("v >= 9"))).counterexample
    assert run.states[1, 1] == pytest.approx(math.sqrt(run.states[0, 1] ** 2 - 40), abs=1e-5)


def test_a_strip_in_a_later_period_is_proved_to_brake():
    loop = braked(SOME[2], 0.0125, 23.3)
    problem = hz.Problem(loop, 3, initial=START, goal=loop.where("v <= 9"))
    assert hz.verify(problem).verdict == "safe"


def test_a_run_that_is_not_confirmed_is_no_counterexample(blind):
    loop = braked(SOME[0], 0.5)
    assert loop.step([0, 10])[1] == 10
    assert (
        hz.verify(hz.Problem(loop, 1, initial=START, goal=loop.where("v <= 9"))).verdict == "safe"
    )


def test_a_simulation_that_leaves_its_enclosure_is_reported(blind):
    loop = braked(SOME[0], 0.5)
    with pytest.raises(UndecidedError, match="contradict"):
        replay(hz.Problem(loop, 1, goal=loop.where("v <= 9")), [0, 10])


def test_a_margin_counts_a_short_force():
    loop = braked(SOME[1], 0.3)
    found = hz.margin(hz.Problem(loop, 1, initial=START, goal=loop.where("v <= 9")), 0.01)
    assert found.upper - 0.01 <= found.lower <= 9 - math.sqrt(10.01**2 - 40) <= found.upper


@pytest.fixture(params=["formulas", "matrices with noise", "argmax"])
def lane(request):
    """It drives along x at about 2, and y stays as it is."""
    if request.param == "matrices with noise":
        plant = hz.LinearPlant.from_continuous(np.zeros((2, 2)), [0, 1], 1, c=[2, 0], E=[1, 0])
        return hz.ClosedLoop(plant, idle(2), process_noise=box([0], [1e-4]))
    plant = hz.NonlinearPlant(["x", "y"], ["u"], derivative=["2 * cos(u)", "sin(u)"], dt=1)
    chooser = hz.ArgmaxController(hz.Network([[[0, 1], [0, 0]]], [[0, 1]]), [1, 0])
    return hz.ClosedLoop(plant, chooser if request.param == "argmax" else idle(2))


def along(lane, **sets):
    """The bay beside the lane is nearer than the gate at almost every instant."""
    sets = {name: [box([-1, 0.01], [3, 1]), gate] for name, gate in sets.items()}
    return hz.Problem(lane, 1, initial=box([0, 0], [1e-3, 1e-3]), between_samples=True, **sets)


@pytest.mark.parametrize("width", [1e-2, 3e-4])
def test_a_thin_gate_is_reached(lane, width):
    problem = along(lane, reach=box([1.01, -1], [1.01 + width, 1]))
    assert hz.verify(problem).verdict == "safe"
    assert replay(problem, [0, 0]) is None


def test_only_a_run_that_passes_beside_the_gate_never_reaches_it(lane):
    run = hz.verify(along(lane, reach=box([1.01, 2e-4], [1.02, 1]))).counterexample
    assert run.violates == "reach"
    assert run.states[0, 1] < 2e-4


def test_the_margin_of_a_gate_is_half_its_width(lane):
    found = hz.margin(along(lane, reach=box([1.01, -1], [1.02, 1])), 2e-3)
    assert 0 < found.lower <= 0.005 <= found.upper <= 0.00501


@pytest.mark.parametrize("width", [1e-2, 1e-7, 0])
def test_a_thin_obstacle_is_hit(lane, width):
    run = hz.verify(along(lane, unsafe=box([1.01, -1], [1.01 + width, 1]))).counterexample
    assert run.states[-1, 0] == pytest.approx(1.01 + width / 2, abs=width / 2 + 1e-6)


def test_an_unstable_plant_that_is_held_is_confirmed_over_a_long_run():
    # Left alone, it would magnify an error by exp(50).
    plant = hz.NonlinearPlant(["a", "w"], ["u"], derivative=["w", "25 * sin(a) + u"], dt=0.05)
    loop = hz.ClosedLoop(plant, hz.Network([[[-40, -8]]], [[0]]))
    assert replay(hz.Problem(loop, 200, goal=loop.where("a >= 1e-6")), [0.1, 0]).step == 200


def test_a_run_whose_errors_have_outgrown_it_shows_nothing():
    # Each period doubles x and folds it, as the tent map does.
    tent = hz.Network([[[1], [1]], [[0.9, -3.8]]], [[0, -0.5], [0]])
    loop = hz.ClosedLoop(hz.NonlinearPlant(["x"], ["u"], derivative=["u"], dt=1), tent)

    def found(horizon):
        halves = loop.where("x <= 0.5"), loop.where("x >= 0.5")
        return [replay(hz.Problem(loop, horizon, goal=each), [0.3]) for each in halves]

    assert sum(each is not None for each in found(20)) == 1
    assert found(80) == [None, None]


def test_a_tie_goes_to_the_first_action():
    plant = hz.NonlinearPlant(["x"], ["u"], derivative=["u"], dt=0.1)
    loop = hz.ClosedLoop(plant, hz.ArgmaxController(hz.Network([[[1], [1]]], [[0, 0]]), [-1, 1]))
    run = hz.verify(
        hz.Problem(loop, 5, initial=box([0.3], [0.35]), safe=box([0], [9]))
    ).counterexample
    assert set(run.actions) == {0}


@pytest.mark.parametrize("place", [0, 1e6])
def test_a_step_takes_in_a_short_force_far_from_the_origin(place):
    rates = ["1 + u", f"100 * max(0, 1 - abs(x - {place + 0.775}) / 0.01)"]
    plant = hz.NonlinearPlant(["x", "y"], ["u"], derivative=rates, dt=1)
    end = hz.ClosedLoop(plant, hz.Network([[[0, 0]]], [[0]])).step([place + 0.11, 0])
    assert end[1] == pytest.approx(1, abs=1e-5)
