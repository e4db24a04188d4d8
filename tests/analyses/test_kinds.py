"""Each kind of system and property, against simulation and against the MILP."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, signal

from hz_engine import (
    ClosedLoop,
    Controller,
    HybridZonotope,
    InputError,
    LinearPlant,
    Network,
    Polyhedron,
    Problem,
    backward_sets,
    simulate,
    verify,
)
from tests.loops import bare, box, double_integrator, random_loop, random_network, randoms

SQUARE = box([-0.5, -0.5], [0.5, 0.5])
TRIANGLE = HybridZonotope.from_vertices([[-0.5, -0.5], [0.5, -0.3], [0, 0.5]])
CORNERS = box([-0.5, -0.5], [-0.2, -0.2]) | box([0.2, 0.1], [0.5, 0.5])
SHAPES = [SQUARE, TRIANGLE, CORNERS, bare(CORNERS)]
HALVING = ClosedLoop(Network([0.5 * np.eye(2)], [[0, 0]]))


def process_noise(random, shape):
    return random_loop(random, process_noise=0.1 * shape)


def sensor_noise(random, shape):
    return random_loop(random, sensor_noise=0.2 * shape, process_noise=0.02 * SQUARE)


def output_feedback(random, _):
    network = random_network(random, 1, 2)
    controller = Controller(network, (-1, np.inf), C=[[1, -2]], d=0.1, scale=[2, -1], shift=0.3)
    return ClosedLoop(LinearPlant(0.8 * np.eye(2), random.normal(size=(2, 2))), controller)


def continuous(random, _):
    plant = LinearPlant.from_continuous(random.normal(size=(2, 2)), [0, 1], 0.2, c=[0, -1])
    return ClosedLoop(plant, random_network(random, 2, 1))


def agreed(problem):
    first, second = verify(problem), verify(problem, method="milp")
    assert first.verdict == second.verdict != "unknown"
    return first, second


@pytest.mark.parametrize("kind", [process_noise, sensor_noise, output_feedback, continuous])
@settings(max_examples=12)
@given(
    randoms, st.sampled_from(SHAPES), st.sampled_from(SHAPES), st.sampled_from([-1e-3, 0.03, 0.3])
)
def test_verdicts_match_simulation_and_the_milp(kind, random, initial, shape, beyond):
    system, direction = kind(random, shape), random.normal(size=2)
    runs = simulate(system, initial, 2, 300)
    edge = (runs.states @ direction).max() + beyond
    problem = Problem(
        system, 2, initial=initial, unsafe=Polyhedron.from_halfspaces(-direction, -edge)
    )
    for result in agreed(problem):
        assert result.verdict == "unsafe" or beyond > 0
        if (found := result.counterexample) is None:
            continue
        state = found.states[0]
        assert initial.contains(state, tolerance=1e-6)
        for t in range(found.step):
            w, v = (None if e is None else e[t] for e in (found.process_noise, found.sensor_noise))
            assert w is None or system.process_noise.contains(w, tolerance=1e-6)
            assert v is None or system.sensor_noise.contains(v, tolerance=1e-6)
            state = system.step(state, w, v)
        assert state @ direction >= edge - 1e-5
    end = runs.states[0, -1]
    P = backward_sets(system, box(end - 1e-3, end + 1e-3), 40 * SQUARE, 2)[2]
    assert P.contains(runs.states[0, 0])


@given(randoms, st.sampled_from(SHAPES), st.sampled_from(["unsafe", "safe", "goal"]))
def test_any_set_can_be_the_property(random, shape, name):
    system = random_loop(random)
    runs = simulate(system, 0.1 * SQUARE, 2, 12).states
    region = random.choice([0.5, 3.0, 9.0]) * shape + runs[0, -1] - random.uniform(0, 1, 2)
    result, _ = agreed(Problem(system, 2, initial=0.1 * SQUARE, steps=(2, 2), **{name: region}))
    if any(region.contains(x) == (name == "unsafe") for x in runs[:, -1]):
        assert result.verdict == "unsafe"
    if result.verdict == "unsafe":
        assert result.counterexample.violates == name
        end = result.counterexample.states[-1]
        assert region.contains(end, tolerance=1e-6 * (name == "unsafe")) == (name == "unsafe")


@pytest.mark.parametrize("method", ["auto", "milp", "paper"])
def test_safe_goal_and_steps(method):
    def verdict(horizon, **sets):
        return verify(Problem(HALVING, horizon, initial=SQUARE, **sets), method=method).verdict

    left, right = box([-1, -1], [0, 1]), box([0, -1], [1, 1])
    assert verdict(3, safe=SQUARE) == "safe"
    assert verdict(3, safe=[left, right]) == "safe"
    assert verdict(3, safe=[left, right + np.array([1e-3, 0])]) == "unsafe"
    assert verdict(3, safe=0.3 * SQUARE) == "unsafe"
    assert verdict(3, safe=0.3 * SQUARE, steps=(2, 3)) == "safe"
    assert verdict(1, goal=0.3 * SQUARE) == "unsafe"
    assert verdict(2, goal=0.3 * SQUARE) == "safe"
    assert verdict(2, goal=0.3 * SQUARE, unsafe=box([0.2, 0.2], [0.21, 0.21])) == "unsafe"


def test_touching_the_edge_of_the_safe_set_is_neither_verdict():
    result = verify(Problem(HALVING, 1, initial=SQUARE, goal=0.5 * SQUARE))
    assert result.verdict == "unknown"
    assert "touch the edge" in result.reason


def test_a_safe_set_without_known_faces_has_no_false_seams():
    fan = bare(
        HybridZonotope.from_vertices([[-1, -1], [1, -1], [1, 1.1]])
        | HybridZonotope.from_vertices([[-1, -1], [-1, 1], [1, 1.1]])
    )
    assert verify(Problem(HALVING, 2, initial=SQUARE, safe=fan)).verdict == "safe"


@pytest.mark.parametrize("method", ["auto", "milp", "paper"])
def test_a_flat_start_outside_a_faceless_set_is_never_safe(method):
    def verdict(safe, *corners):
        return verify(Problem(HALVING, 0, initial=box(*corners), safe=safe), method=method).verdict

    square = bare(box([0, 0], [1, 1]) & box([-1, -1], [2, 2]))
    corner = bare(box([0, 0], [2, 1]) | box([0, 0], [1, 2]) | box([0, 0], [0.5, 3]))
    assert verdict(square, [0, 0.2], [0, 1.9]) == "unsafe"
    assert verdict(corner, [0, 0.2], [0, 3.9]) == "unsafe"
    for start in ([1, 2.5], [1.5, 2], [2, 1.5], [1.5, 3]):
        assert verdict(corner, start, start) != "safe"


@given(randoms)
def test_zero_order_hold_is_exact(random):
    A, B, c, E = (random.normal(size=shape) for shape in [(3, 3), (3, 2), 3, (3, 1)])
    x, u, w = random.normal(size=3), random.normal(size=2), random.normal(size=1)
    plant = LinearPlant.from_continuous(A, B, 0.3, c, E)
    flow = integrate.solve_ivp(
        lambda _, y: A @ y + B @ u + c + E @ w, (0, 0.3), x, rtol=1e-10, atol=1e-12
    )
    assert plant.A @ x + plant.B @ u + plant.c + plant.E @ w == pytest.approx(
        flow.y[:, -1], abs=1e-7
    )


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_state_space_models_are_plants(make):
    controller, rest = double_integrator().controller, (np.eye(2), np.zeros((2, 1)))
    flowing = make([[0, 1], [0, 0]], [[0], [1]], *rest)
    sampled = make([[1, 1], [0, 1]], [[0.5], [1]], *rest, dt=1)
    for plant in (sampled, LinearPlant.from_state_space(flowing, 1.0)):
        assert ClosedLoop(plant, controller).step([3, 2]) == pytest.approx([4.5, 1])
    with pytest.raises(InputError, match="not in discrete time"):
        ClosedLoop(flowing, controller)
    with pytest.raises(InputError, match="already sampled"):
        LinearPlant.from_state_space(sampled, 0.5)


def test_the_verdict_says_what_it_covers():
    plant = LinearPlant.from_continuous([[0, 1], [0, 0]], [0, 1], 0.1)
    system = ClosedLoop(plant, double_integrator().controller, sensor_noise=0.1 * SQUARE)
    covers = verify(Problem(system, 4, initial=SQUARE, safe=9 * SQUARE, steps=(1, 3))).covers
    for words in ("from 1 to 3", "all noise", "sample instants, 0.1 apart"):
        assert words in covers


def test_the_controller_is_applied_in_the_stated_order():
    controller = Controller(Network([[[2.0]]], [[1]]), (0, 100), C=[1, 10], d=1, scale=3, shift=-2)
    assert controller([1, 1], sensor_noise=0.5) == pytest.approx([3 * (2 * 12.5 + 1) - 2])
    assert controller([-9, 0]) == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LinearPlant([[1, 2]], [1]), "expected a square matrix"),
        (lambda: LinearPlant(np.eye(2), [1, 2, 3]), "B has 3 rows; expected 2"),
        (lambda: LinearPlant([[np.nan]], [1]), "A contains NaN"),
        (lambda: LinearPlant.from_continuous([[1]], [1], 0), "dt is 0"),
        (lambda: Controller(HALVING.plant, (1, -1)), "saturation: lower is above upper"),
        (lambda: ClosedLoop(LinearPlant(np.eye(3), np.eye(3)), HALVING.plant), "reads 2 states"),
        (lambda: ClosedLoop(LinearPlant(np.eye(2), [0, 1]), HALVING.plant), "B has 1 columns"),
        (lambda: ClosedLoop(LinearPlant(np.eye(2), [0, 1])), "needs a controller"),
        (lambda: ClosedLoop(HALVING.plant, process_noise=box([0], [1])), "process_noise has 1"),
        (lambda: Problem(HALVING, -1), "horizon is -1"),
        (lambda: Problem(HALVING, 10**9), "the limit is 100,000"),
        (lambda: Problem(HALVING, 2, steps=(1, 3)), r"steps is \[1, 3\]"),
        (lambda: Problem(HALVING, 2, unsafe=[]), "empty list"),
        (lambda: Problem(HALVING, 2, initial=Polyhedron.from_halfspaces([1, 1], 0)), "initial: "),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
