import numpy as np
import pytest
from hypothesis import given

from hz_engine import ClosedLoop, LinearPlant, Network, Polyhedron, Problem, verify
from hz_engine.deadline import Deadline
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.falsification import Falsifier, random_simulation
from hz_engine.search.points.runs import Runs
from tests.loops import box, queries_of, random_loop, randoms


def query_of(problem):
    return queries_of(problem)[0]


@given(randoms)
def test_gradients_are_those_of_the_score(random):
    noise = box([-0.1, -0.1], [0.1, 0.1])
    system = random_loop(random, process_noise=noise, sensor_noise=noise)
    unsafe = Polyhedron.from_halfspaces([-1, 0.5], -1e3)
    runs = Runs(query_of(Problem(system, 3, initial=10 * noise, unsafe=unsafe, steps=(3, 3))))
    run = random.uniform(runs.lower, runs.upper)[None]
    trial = runs.simulate(run, taped=True)
    pull, misses = runs.gradients(run, trial, np.zeros(1))
    slopes = (runs.simulate(run + 1e-6 * np.eye(run.size)).scores - trial.scores) / 1e-6
    assert pull[0] / np.sqrt(misses[0]) == pytest.approx(slopes, abs=1e-4)


def test_ascent_finds_the_one_corner_of_the_noise_that_sampling_cannot():
    """A rotation sums 120 pushes, and only all of them at their limits get far enough."""
    c, s, steps = np.cos(0.4), np.sin(0.4), 60
    A = np.array([[c, -s], [s, c]])
    plant, idle = LinearPlant(A, [0, 0]), Network([[[0, 0]]], [[0]])
    system = ClosedLoop(plant, idle, process_noise=box([-1, -1], [1, 1]))
    reach = sum(np.abs(np.linalg.matrix_power(A, k)[0]).sum() for k in range(steps))
    unsafe = Polyhedron.from_halfspaces([-1, 0], -0.999 * reach)
    problem = Problem(system, steps, initial=box([0, 0], [0, 0]), unsafe=unsafe)
    query = query_of(problem)
    assert random_simulation(query, Deadline()) is None
    Falsifier(query, best := Incumbent.of(query)).ascend(np.empty((0, 2)), 0, Deadline())
    assert best.witness.step == steps
    assert verify(problem).counterexample.step == steps


@pytest.mark.parametrize("seed", range(8))
def test_a_thin_ridge_on_a_plateau_is_found_without_gradients(seed):
    """The state is 0 but where x₀ is within 0.005 of 0.3. Idle neurons make each run costly."""
    first = np.zeros((200, 2))
    first[:2, 0] = 1, -1
    weights = [first, -np.ones((200, 200)), np.eye(2, 200)]
    network = Network(weights, [np.append([-0.3, 0.3], np.zeros(198)), [0.005] * 200, [0, 0]])
    wall, square = Polyhedron.from_halfspaces([-1, 0], -1e-4), box([-1, -1], [1, 1])
    query = query_of(Problem(ClosedLoop(network), 1, initial=square, unsafe=wall, steps=(1, 1)))
    falsifier = Falsifier(query, Incumbent.of(query))
    falsifier.experience.random = np.random.default_rng(seed)
    for _ in range(2):
        falsifier.ascend(np.empty((0, 2)), 0, Deadline())
    assert falsifier.best.settled
