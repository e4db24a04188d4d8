import numpy as np
import pytest

from hz_engine import ClosedLoop, Network, NonlinearPlant, Polyhedron, forward_sets, simulate
from hz_engine.analyses.reachable.tubes import tube
from hz_engine.deadline import Deadline
from hz_engine.graphs.expressions import Function
from hz_engine.model.regions import bounded
from hz_engine.sets.pieces.leaves import Budget
from tests.loops import box, double_integrator

START, ROWS = box([-1, 0], [1, 2]), np.array([[1.0, 0], [3, -1]])
MEASURE = Function.from_affine(ROWS, np.zeros(2))


def bounds(system, initial, steps, seconds=None, measure=MEASURE):
    """Return the bounds as (side, step, function), and whether they were narrowed."""
    runs = simulate(system, initial, steps, 5).states
    found = tube(system, initial, measure, runs, Budget(None, Deadline.after(seconds)))
    return found.whole().transpose(1, 2, 0), found.narrowed


@pytest.mark.parametrize("seconds", [0, None])
def test_a_tube_holds_the_sets_and_is_narrow_given_time(seconds):
    system = double_integrator()
    (lower, upper), narrowed = bounds(system, START, 4, seconds)
    exact = np.array([(ROWS @ Z).bounding_box() for Z in forward_sets(system, START, 4)])
    excess = np.array([exact[:, 0] - lower, upper - exact[:, 1]])
    assert excess.min() > -1e-9
    assert narrowed == (excess.max() < 0.15) == (seconds is None)


def test_a_noisy_tube_holds_the_worst_runs_without_the_search(monkeypatch):
    monkeypatch.setattr("hz_engine.analyses.reachable.boxes.narrow", lambda *_: None)
    system = double_integrator(process_noise=box([0, -0.1], [0, 0.1]))
    (lower, upper), _ = bounds(system, box([-1, 0], [1, 1]), 30)
    states = np.array([[1.0, 1], [-1, 0]])
    for t in range(31):
        assert ((lower[t] <= states @ ROWS.T) & (states @ ROWS.T <= upper[t])).all()
        states = system.step(states, [[0, 0.1], [0, -0.1]])
    assert upper[30, 0] - lower[30, 0] < 1


def swinging(**more):
    plant = NonlinearPlant(["a", "b"], ["u"], **more)
    network = Network([[[1.0, 1.0]], [[-0.5]]], [[0], [0]], ["tanh", "linear"])
    noise = box([-0.01], [0.01]) if "disturbances" in more else None
    return ClosedLoop(plant, network, process_noise=noise)


@pytest.mark.parametrize(
    "plant",
    [
        {"next": ["a + 0.3 * b", "b - 0.3 * sin(a) + u + w"], "disturbances": ["w"]},
        {"derivative": ["b", "u - sin(a)"], "dt": 0.2},
    ],
)
def test_a_nonlinear_tube_holds_the_runs_closely(plant):
    system = swinging(**plant)
    triangle = Polyhedron.from_halfspaces([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    initial = bounded([triangle, box([-0.5, 0], [-0.4, 0.1])], "initial", 2)
    (lower, upper), narrowed = bounds(system, initial, 3)
    values = simulate(system, initial, 3, 2000).states @ ROWS.T
    assert narrowed and ((lower <= values) & (values <= upper)).all()
    assert (upper - lower < 1.3 * np.ptp(values, axis=0)).all()


def test_nothing_is_claimed_without_time_or_past_a_functions_domain():
    system = swinging(next=["log(a)", "u"])
    (lower, upper), narrowed = bounds(system, box([0.5, 0], [2, 1]), 2, 0.3)
    assert lower[1, 0] <= np.log(0.5) and (upper[2, 0], narrowed) == (np.inf, False)
    (lower, upper), _ = bounds(system, box([5, 0], [6, 1]), 1, 0)
    assert (lower[1] == -np.inf).all() and (upper[1] == np.inf).all()


def test_a_curved_function_of_a_linear_loop_is_bounded():
    system = double_integrator(states=["x", "v"])
    square = system.where("x**2 + v**2 <= 0")._function
    (lower, upper), _ = bounds(system, START, 0, measure=square)
    assert -0.2 < lower[0, 0] <= 0 and 5 <= upper[0, 0] < 5.2


def test_a_tube_holds_each_run_until_it_ends():
    system, start = ClosedLoop(NonlinearPlant(["x"], [], next=["2 * x + sin(x)"])), box([0.1], [1])
    runs = simulate(system, start, 9, 50).states
    measure, past = (
        Function.from_affine(np.array([[a]]), np.array([b])) for a, b in ((1.0, 0.0), (-1.0, 5.0))
    )
    going = np.pad(runs[:, :-1, 0] < 5, [(0, 0), (1, 0)], constant_values=True)
    ended = np.where(going[..., None], runs, np.nan)
    found = tube(system, start, measure, ended, Budget(None, Deadline.after(None)), [past])
    ((lower, upper),) = found.whole()
    assert ((lower <= runs[..., 0]) & (runs[..., 0] <= upper))[going].all()
    assert upper.max() < 12 and lower[-1] > upper[-1]
