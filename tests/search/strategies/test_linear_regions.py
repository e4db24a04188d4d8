"""The enumeration's rounding: where loops magnify it, and where values rest on a kink."""

from fractions import Fraction

import numpy as np
import pytest

from hz_engine import (
    ClosedLoop,
    Controller,
    LinearPlant,
    Network,
    Polyhedron,
    Problem,
    backward_sets,
    forward_sets,
    verify,
)
from hz_engine.search import tuning
from tests.loops import box, double_integrator

halfspace = Polyhedron.from_halfspaces


def exact_end(W, b, start, steps):
    x = np.array([Fraction(value) for value in start])
    W, b = np.vectorize(Fraction)(np.array(W, float)), np.vectorize(Fraction)(np.array(b, float))
    for _ in range(steps):
        x = W @ x + b
    return x


@pytest.mark.parametrize("drift", [0.15, 0.35, 0.85])
@pytest.mark.parametrize(("dim", "radius"), [(2, 1e-10), (2, 0.0), (8, 0.0)])
def test_an_error_that_a_loop_magnifies_never_proves_safety(drift, dim, radius):
    """The state follows a ramp, and its distance from the ramp triples at each step."""
    W, b = np.eye(dim), np.full(dim, drift)
    W[0, :2] = 3, -2
    corner = np.r_[radius, -radius, np.zeros(dim - 2)]
    end = float(exact_end(W, b, corner, 28)[0])
    initial, unsafe = box([-radius] * dim, [radius] * dim), halfspace(-np.eye(dim)[0], 1e-7 - end)
    problem = Problem(ClosedLoop(Network([W], [b])), 28, initial=initial, unsafe=unsafe)
    assert verify(problem).verdict != "safe"


@pytest.mark.parametrize("gain", [0.1, 0.3, 0.7])
def test_a_set_that_is_squeezed_and_then_stretched_keeps_its_edge(gain):
    """One step forgets the start and rounds; a clock then lets the difference grow."""
    W = [[0, 0, 0], [gain, 1, 0], [0, 1, 4]]
    b = [0, 0, -(0.1 + gain * 3)]
    start, steps = [3, 0.1, (0.1 + gain * 3 - 0.1) / 4], 24
    end = float(exact_end(W, b, start, steps)[2])
    loop = ClosedLoop(Network([W], [b]))
    for sign in (1, -1):
        unsafe = halfspace([0, 0, -sign], 1e-9 - sign * end)
        problem = Problem(loop, steps, initial=box(start, start), unsafe=unsafe, steps=(24, 24))
        assert verify(problem).verdict != "safe"


def test_a_ridge_that_trajectories_part_at_is_still_proved():
    """Errors double at the origin for 70 steps, but the saturation holds every state."""
    loop = ClosedLoop(LinearPlant([[0]], [[1]]), Controller(Network([[[2]]], [[0]]), (-1, 1)))
    R = forward_sets(loop, box([-0.5], [0.5]), 70)[70]
    assert R.support([1]) == pytest.approx(1, abs=1e-6)
    assert verify(Problem(loop, 70, initial=R * 0.5, safe=box([-1.01], [1.01]))).verdict == "safe"


@pytest.mark.parametrize("law", [([0.8, -0.35], -0.3), ([-0.3, 0.9], 0.1)])
def test_a_region_whose_input_rests_at_a_limit_is_kept_a_step_later(law):
    """The last two inputs are states, and the target asks that the older one was off."""
    controller = Controller(Network([[[*law[0], 0]]], [[law[1]]]), (0, 1))
    plant = LinearPlant([[1, 0, 0], [0, 0, 0], [0, 1, 0]], [0, 1, 0])
    cube = box([-1] * 3, [1] * 3)
    P = backward_sets(ClosedLoop(plant, controller), box([-1] * 3, [1, 1, 0]), cube, 2)[2]
    assert P.volume() == pytest.approx((cube & halfspace([*law[0], 0], -law[1])).volume())


def test_cells_that_wait_for_the_window_are_taken_up_again(monkeypatch):
    monkeypatch.setattr(tuning, "REGIONS_WINDOW", 2)
    # A clock beside the loop reaches the unsafe set at step 41 only.
    inner = double_integrator()
    plant = LinearPlant([[1, 1, 0], [0, 1, 0], [0, 0, 1]], [0.5, 1, 0], c=[0, 0, 1])
    loop = ClosedLoop(plant, Controller(inner.controller.network, (-1, 1), C=np.eye(2, 3)))
    initial, unsafe = box([-3, -1, 0], [3, 1, 0]), halfspace([0, 0, -1], -40.5)
    assert verify(Problem(loop, 40, initial=initial, unsafe=unsafe)).verdict == "safe"
    assert verify(Problem(loop, 45, initial=initial, unsafe=unsafe)).counterexample.step == 41
