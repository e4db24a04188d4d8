import itertools

import numpy as np
import pytest

from hz_engine import InputError, backward_sets, forward_sets, simulate
from hz_engine.analyses.reachable import passes
from hz_engine.deadline import Deadline
from hz_engine.model.wiring import Wiring
from hz_engine.sets.queries.supports import axes
from tests.loops import box, double_integrator, random_loop

START, DOMAIN = box([-1, 0], [1, 2]), box([-8, -6], [8, 6])


def test_forward_boxes_are_those_of_the_runs():
    first, second = forward_sets(double_integrator(), START, 1).boxes()
    np.testing.assert_allclose(first, [[-1, 0], [1, 2]], atol=1e-9)
    # u = −clip(0.4 x + v), so x⁺ = x + v + u/2 and v⁺ = v + u are extreme at corners or kinks.
    lower, upper = second
    np.testing.assert_allclose([lower, upper], [[-0.8, -0.4], [2.5, 1]], atol=1e-9)
    assert (second.lower is lower, second.reason) == (True, None)
    assert second.gap < 1e-9


def test_backward_boxes_end_in_empty_ones():
    sets = backward_sets(double_integrator(), box([7, 4], [8, 5]), DOMAIN, 40)
    boxes = sets.boxes()
    # Up there the input is −1, so x = x⁺ − v⁺ − 1/2 and v = v⁺ + 1.
    np.testing.assert_allclose(boxes[1], [[1.5, 5], [3.5, 6]], atol=1e-9)
    assert len(boxes) == 41
    for each in boxes[3:]:
        assert (each.lower.tolist(), each.upper.tolist()) == ([np.inf] * 2, [-np.inf] * 2)
        assert (each.gap, each.reason) == (0, None)


@pytest.mark.parametrize("time_limit", [0, 0.3])
@pytest.mark.parametrize("more", [{}, {"max_binaries": 0}])
def test_at_a_time_limit_every_box_holds_its_set_and_says_how_well(time_limit, more):
    system = double_integrator(process_noise=box([-0.1, -0.1], [0.1, 0.1]))
    sets = forward_sets(system, START, 25, **more)
    boxes = sets.boxes(time_limit=time_limit)
    lower, upper = np.swapaxes(boxes, 0, 1)
    states = simulate(system, START, 25, 300).states
    assert np.isfinite([lower[:3], upper[:3]]).all()
    assert ((lower <= states) & (states <= upper)).all()
    excess = np.subtract(boxes[2], sets[2].bounding_box()) * [[-1], [1]]
    assert -1e-6 <= excess.min() <= excess.max() <= boxes[2].gap + 1e-6
    assert time_limit or "time limit" in boxes[-1].reason


def test_with_no_time_backward_sets_get_the_domain():
    boxes = backward_sets(double_integrator(), START, DOMAIN, 2).boxes(time_limit=0)
    np.testing.assert_allclose(boxes[2], [[-8, -6], [8, 6]])
    assert boxes[2].gap == np.inf


def test_a_gap_is_kept_and_checked():
    system = random_loop(np.random.default_rng(3), 3, process_noise=box([-0.1] * 3, [0.1] * 3))
    sets = forward_sets(system, box([-1] * 3, [1] * 3), 2)
    for Z, each in zip(sets, sets.boxes(0.05), strict=True):
        excess = np.subtract(each, Z.bounding_box()) * [[-1], [1]]
        assert -1e-6 <= excess.min() <= excess.max() <= 0.05 + 1e-6
        assert each.reason is None
    with pytest.raises(InputError, match="gap"):
        sets.boxes(-1)


@pytest.mark.parametrize("seed", range(6))
def test_back_substitution_holds_every_run_also_when_it_starts_afresh(seed, monkeypatch):
    monkeypatch.setattr(passes, "WINDOW", 3)
    noises = {"process_noise": box([-0.1, 0], [0.1, 0.2])} if seed % 2 else {}
    system = random_loop(np.random.default_rng(seed), **noises)
    ends = np.array([[-1.0, 0], [1, 2]])
    bounds = passes.by_duality(*ends, Wiring.of(system).step, axes(2), Deadline())
    heights = simulate(system, START, 7, 500).states[:, 1:] @ axes(2).T
    assert (heights <= np.array(list(itertools.islice(bounds, 7)))).all()
