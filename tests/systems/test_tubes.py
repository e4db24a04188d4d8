import numpy as np
import pytest

from hz_engine import forward_sets, simulate
from hz_engine.deadline import Deadline
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.systems.tubes import tube
from tests.loops import box, double_integrator

START, ROWS = box([-1, 0], [1, 2]), np.array([[1.0, 0], [3, -1]])


@pytest.mark.parametrize("seconds", [0, None])
def test_a_tube_holds_the_sets_and_is_narrow_given_time(seconds):
    system = double_integrator()
    runs = simulate(system, START, 4, 3).states
    found = tube(system, START, ROWS, runs, Budget(None, Deadline.after(seconds)))
    exact = np.array([(ROWS @ Z).bounding_box() for Z in forward_sets(system, START, 4)])
    excess = np.array([exact[:, 0] - found.lower, found.upper - exact[:, 1]])
    assert excess.min() > -1e-9
    assert found.narrowed == (excess.max() < 0.1) == (seconds is None)
