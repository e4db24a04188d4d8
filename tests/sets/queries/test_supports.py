"""Intervals around support values: at a gap, at a time limit, and after every operation."""

import numpy as np
import pytest
from hypothesis import given, settings

from hz_engine import ClosedLoop, HybridZonotope, InputError, backward_sets, forward_sets, graph
from hz_engine.sets.queries import supports
from tests.loops import bare, box, double_integrator, random_loop, random_network, randoms


@pytest.fixture
def searching(monkeypatch):
    """Leave even small sets to the branch and bound."""
    monkeypatch.setattr(supports, "_by_enumeration", lambda *_: False)
    monkeypatch.setattr(supports.corners, "of", lambda _: None)
    monkeypatch.setattr(supports, "polygons", lambda *_: None)


def sets(random):
    system, cube = random_loop(random, 3), box([-2] * 3, [2] * 3)
    end = system.step(system.step(np.zeros(3)))
    P = backward_sets(system, box(end - 0.3, end + 0.3), 3 * cube, 2)[2]
    R = forward_sets(system, 0.5 * cube, 2)[2]
    return [P, R, P + 0.1 * R, P | (R + 1.0 * np.ones(3)), P.cartesian_product(R).project([0, 4])]


@pytest.mark.parametrize("seed", range(4))
def test_the_search_agrees_with_the_matrices(seed, searching):
    random = np.random.default_rng(seed)
    for Z in sets(random):
        direction, point = random.normal(size=Z.dim), 4 * random.normal(size=Z.dim)
        found = Z.support_interval(direction)
        assert found.lower <= found.upper == pytest.approx(bare(Z).support(direction), abs=1e-4)
        assert bare(Z).contains(found.point, tolerance=1e-5)
        for norm in (1, np.inf):
            own, theirs = (np.linalg.norm(W.nearest_point(point, norm) - point, norm)
                           for W in (Z, bare(Z)))  # fmt: skip
            assert own == pytest.approx(theirs, abs=1e-4)


@settings(max_examples=3)
@given(randoms)
def test_a_gap_is_kept_to(random):
    system = ClosedLoop(random_network(random, 10, 10, [10]))
    R = forward_sets(system, box([-1] * 10, [1] * 10), 1)[1].project([0, 1])
    for Z in (R, bare(R)):
        found, exact = Z.support_interval([1, 1], gap=0.05), bare(R).support([1, 1])
        assert found.lower - 1e-5 <= exact <= found.upper + 1e-5
        assert found.upper - found.lower <= 0.05
    outward = (np.array(R.bounding_box(gap=0.1)) - bare(R).bounding_box()) * [[-1], [1]]
    assert (outward > -1e-5).all() and (outward <= 0.1).all()


@pytest.mark.parametrize("kind", [lambda Z: Z, bare])
def test_with_no_time_the_bounds_so_far_are_given(kind):
    network = random_network(np.random.default_rng(0), 12, 1, [30, 30])
    found = kind(graph(network, box([-1] * 12, [1] * 12))).support_interval(
        np.eye(13)[-1], time_limit=0
    )
    samples = network(np.random.default_rng(1).choice([-1.0, 1.0], (1000, 12)))
    assert found.lower <= samples.max() <= found.upper < np.inf


def test_a_noisy_set_in_the_plane_has_the_box_of_its_matrices():
    system = double_integrator(process_noise=box([-0.1, -0.1], [0.1, 0.1]))
    R = forward_sets(system, box([2, -0.5], [3, 0.5]), 4)[4]
    assert np.allclose(R.bounding_box(), bare(R).bounding_box(), atol=1e-5)


def test_an_empty_set_and_a_bad_gap():
    nothing = box([0], [1]) & box([2], [3])
    for Z in (nothing, bare(nothing), HybridZonotope.empty(1)):
        found = Z.support_interval([1])
        assert (found.lower, found.upper, found.point) == (-np.inf, -np.inf, None)
    with pytest.raises(InputError, match="gap is -1"):
        nothing.bounding_box(gap=-1)
