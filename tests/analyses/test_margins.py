import math

import numpy as np
import pytest

from hz_engine import HybridZonotope, InputError, Polyhedron, Problem, margin
from tests.loops import box, double_integrator, random_loop, trajectories

START = box([-1, 0], [1, 1])
halfspaces = Polyhedron.from_halfspaces


def closes_on(found, value, gap=1e-6):
    assert found.reason is None
    assert found.lower - 1e-9 <= value <= found.upper + 1e-9
    assert found.upper - found.lower <= gap


def grid(lower, upper, count=60):
    axes = np.meshgrid(*np.linspace(lower, upper, count).T)
    return np.reshape(axes, (len(lower), -1)).T


@pytest.mark.parametrize("scale", [1, 3, 1e-2, 700])
@pytest.mark.parametrize("wall", [3, 1.25])
def test_slack_is_in_the_units_of_the_inequality(scale, wall):
    # From (1, 1) the cart brakes fully, and stops at 1.5.
    unsafe = halfspaces([-scale, 0], [-scale * wall])
    found = margin(Problem(double_integrator(), 6, initial=START, unsafe=unsafe), 1e-6)
    closes_on(found, scale * (wall - 1.5))
    assert found.trajectory.states[[0, -1]] == pytest.approx(np.array([[1, 1], [1.5, 0]]), abs=1e-3)
    assert found.trajectory.violates == "unsafe"


def test_a_bounded_polytope_has_only_the_inequalities_that_were_given():
    triangle = halfspaces([[-100, 0], [100, 100], [100, -100]], [900, 900, 900])
    closes_on(margin(Problem(double_integrator(), 0, initial=START, safe=triangle), 1e-6), 700)


def test_step_0_counts_for_a_safe_set_and_the_goal_for_the_last():
    loop = double_integrator()
    inside = margin(Problem(loop, 8, initial=START, safe=box([-1.1, -9], [9, 9])), 1e-6)
    closes_on(inside, 0.1)
    assert inside.trajectory.step == 0
    ends = trajectories(loop, grid([-1, 0], [1, 1]), 8)[-1]
    goal = margin(Problem(loop, 8, initial=START, goal=box([-1, -1], [1, 1])), 1e-6)
    closes_on(goal, 1 - np.abs(ends).max())
    assert (goal.trajectory.step, goal.trajectory.violates) == (8, "goal")


@pytest.mark.parametrize("seed", range(6))
def test_unions_agree_with_simulation(seed):
    random = np.random.default_rng(seed)
    loop, corners = random_loop(random), [([-1, -1], [0, 0]), ([0.5, 0], [1, 0.5])]
    sets = [(3 * random.normal(size=(3, 2)), random.normal(size=3) - 1) for _ in range(2)]
    initial, unsafe = [box(*each) for each in corners], [halfspaces(*each) for each in sets]
    found = margin(Problem(loop, 4, initial=initial, unsafe=unsafe), 1e-5)

    def slack(states):
        return min((states @ H.T - h).max(axis=-1).min() for H, h in sets)

    sampled = slack(trajectories(loop, np.concatenate([grid(*each) for each in corners]), 4))
    assert found.reason is None
    assert found.upper - 1e-5 <= found.lower <= sampled <= found.upper + 0.1
    run = found.trajectory
    assert slack(trajectories(loop, run.states[:1], run.step)[-1]) == pytest.approx(found.upper)


def test_noise_and_sets_with_no_known_faces():
    diamond = HybridZonotope.from_zonotope([[0.05, 0.05, 0], [0.05, -0.05, 0.01]], [0, 0])
    start = HybridZonotope.from_zonotope([[0.1, 0, 0.1], [0, 0.1, 0.1]], [0, 3])
    far = HybridZonotope.from_zonotope([[1, 0, 1], [0, 50, 1]], [7, 0])
    problem = Problem(double_integrator(process_noise=diamond), 1, initial=start, unsafe=far)
    found = margin(problem, 1e-6)
    closes_on(found, 5 - (0.2 + 3.2 - 0.5 + 0.1))
    assert diamond.contains(found.trajectory.process_noise[0])


def test_the_default_gap_is_a_share_of_the_margin():
    unsafe = halfspaces([-1, 0], [-1.51])
    problem = Problem(double_integrator(), 6, initial=START, unsafe=unsafe)
    closes_on(margin(problem), 0.01, 1.01e-5)
    closes_on(margin(problem, time_limit=60), 0.01, 1.01e-5)


def test_no_time_leaves_true_bounds_and_a_reason():
    problem = Problem(double_integrator(), 6, initial=START, unsafe=halfspaces([-1, 0], [-3]))
    found = margin(problem, time_limit=0)
    assert found.lower <= 1.5 <= found.upper
    assert "time limit" in found.reason


def test_bad_input():
    loop, wall = double_integrator(), halfspaces([-1, 0], [-3])
    with pytest.raises(InputError, match="number of steps"):
        margin(Problem(loop, math.inf, initial=START, unsafe=wall))
    with pytest.raises(InputError, match="gap"):
        margin(Problem(loop, 1, initial=START, unsafe=wall), -1)
    noisy = double_integrator(process_noise=box([0, 0], [0, 0]) | box([1, 1], [1, 1]))
    with pytest.raises(InputError, match="one convex set"):
        margin(Problem(noisy, 1, initial=START, unsafe=wall))
