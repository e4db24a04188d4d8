"""A closed set keeps its boundary: in its description, in its MILP and in its six matrices."""

import pickle
from fractions import Fraction

import numpy as np
import pytest

from hz_engine import HybridZonotope, InputError, Polyhedron
from tests.loops import bare, box

halfspaces, hull = Polyhedron.from_halfspaces, HybridZonotope.from_vertices
HEIGHTS = [0.1, 0.7, -2.5, 5.0, 1e-9 / 3, 1e6 + 0.1]
TURN = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])


def assert_holds(Z, points):
    for point in points:
        assert Z.contains(point) and bare(Z).contains(point)
        assert Z.contains_milp(point).solve().status == "optimal"


@pytest.mark.parametrize("y", HEIGHTS)
def test_a_flat_set_is_whole_after_a_cut_or_a_slice_at_its_own_height(y):
    ends = [[0, y], [1, y]]
    segment, thirds = box(*ends), hull([*ends, [0.3, y]])
    for Z in (segment, thirds, segment | thirds, box([0, 0], [1, 0]) + np.array([0, y])):
        for kept in (Z & halfspaces([[0, 1], [0, -4]], [y, -4 * y]), Z.slice(1, y)):
            assert_holds(kept, ends)


@pytest.mark.parametrize("y", HEIGHTS)
def test_a_flat_set_is_lost_to_a_cut_just_below_it(y):
    Z = box([0, y], [1, y]) & halfspaces([0, 1], y - 1e-9 * abs(y))
    assert Z.is_empty() and bare(Z).is_empty()


def test_terms_that_cancel_leave_no_cut_behind():
    # In exact arithmetic each of these lies in y = 0.
    ends, segment = [[-1, 0], [1, 0]], box([-1, 0], [1, 0])
    up = np.array([0.0, 1.0])
    moved = segment + 0.1 * up + 0.2 * up - 0.1 * up - 0.2 * up
    sheared = np.array([[1, 0, 0, 0, 0], [0, 1, 1, -1, -1]]) @ (
        np.array([[1], [0.1], [0.2], [0.1], [0.2]]) @ box([-1], [1])
    )
    for Z in (moved, sheared, pickle.loads(pickle.dumps(moved))):
        assert_holds(Z & halfspaces([[0, 1], [0, -1]], [0, 0]), ends)
        assert_holds(Z & segment, ends)
        assert_holds(pickle.loads(pickle.dumps(Z & segment)), ends)
        assert_holds((Z & segment).without_redundancy(), ends)


def test_a_tilted_segment_lies_in_its_own_line():
    ends = np.array([[0.1, 0.2], [0.7, 1.4]])
    Z = hull(ends)
    assert_holds(Z & halfspaces([[2, -1], [-2, 1]], [0, 0]), ends)
    assert_holds(Z.intersection(HybridZonotope.from_point([0]), [2, -1]), ends)


def test_the_matrices_of_a_box_reach_both_its_ends():
    random = np.random.default_rng(0)
    lower = random.normal(size=200) * 10.0 ** random.integers(-3, 12, 200)
    upper = lower + random.random(200).round(1)
    Z = box(lower, upper)
    for low, high, c, radius in zip(lower, upper, Z.c, Z.Gc.diagonal(), strict=True):
        assert Fraction(c) - Fraction(radius) <= low and high <= Fraction(c) + Fraction(radius)
        assert radius <= (high - low) / 2 + 2 * np.spacing(abs(c) + radius)


@pytest.mark.parametrize("thickness", [0, 1e-14, 1e-12, 1e-9, 1e-6])
def test_a_thin_hull_has_the_extremes_of_its_points(thickness):
    random = np.random.default_rng(1)
    points = random.normal(size=(9, 3)) * [1, 1, thickness] @ random.normal(size=(3, 3)) + 0.3
    directions = random.normal(size=(6, 3))
    excess = hull(points).support_points(directions)[0] - (points @ directions.T).max(axis=0)
    assert excess.min() >= 0 and excess.max() < 1e-5


def test_a_union_far_from_the_origin_keeps_its_digits():
    far = 1e9
    first = box([far], [far + 1]) | box([far + 2], [far + 3])
    Z = first | (box([far + 4], [far + 5]) | box([far + 6], [far + 7]))
    assert abs(Z.Gb).max() < 10
    inside = [bare(Z).contains([far + k + 0.5], tolerance=0.4) for k in range(8)]
    assert inside == [True, False] * 4


def test_a_long_chain_of_turns_does_not_blur_a_cut():
    Z = box([-1, 0], [1, 0])
    for _ in range(100):
        Z = TURN.T @ (TURN @ Z)
    assert (Z & halfspaces([0, 1], -1e-5)).to_milp().solve().status == "infeasible"


def test_a_formula_allows_for_terms_that_cancelled():
    Z = np.array([[1.1]]) @ HybridZonotope.from_zonotope([[0.0]], [0.1]) - [1.1 * 0.1]
    exact = Fraction(1.1) * Fraction(0.1) - Fraction(1.1 * 0.1)
    assert exact != 0
    assert -Z.support([-1]) <= exact <= Z.support([1])
    assert Z.bounding_box()[0][0] <= exact <= Z.bounding_box()[1][0]


def test_vertices_whose_sum_would_overflow_are_refused():
    with pytest.raises(InputError, match="overflow"):
        HybridZonotope.from_vertices([[1e308, 0], [1.5e308, 1]])
    assert HybridZonotope.from_vertices([[1e300], [3e300]]).c == pytest.approx([2e300])
