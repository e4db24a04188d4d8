"""Samples lie in their box, and the parts of a box tile it."""

import numpy as np
import pytest

from hz_engine.numerics.boxes import bisected, sampled

#: In the first two coordinates, lower + (upper − lower) is not upper.
LOWER, UPPER = np.array([-1e16, -1.0, 3.0]), np.array([1.5, 1e-17, 3.0])


def test_samples_are_corners_then_on_faces_then_inside():
    points = sampled(LOWER, UPPER, 4000, np.random.default_rng(0), corners=0.25, faces=0.5)
    assert ((points >= LOWER) & (points <= UPPER)).all()
    at_an_end = ((points == LOWER) | (points == UPPER))[:, :2]
    assert len(np.unique(points[:1000], axis=0)) == 4
    assert at_an_end[:1000].all()
    assert at_an_end[1000:3000].mean() == pytest.approx(2 / 3, abs=0.03)
    assert not at_an_end[3000:].any()
    assert np.quantile(points[3000:, 1], [0.25, 0.75]) == pytest.approx([-0.75, -0.25], abs=0.05)


def test_the_centre_comes_first():
    points = sampled(np.zeros(2), np.array([2.0, 6]), 3, np.random.default_rng(0), centre=True)
    assert points[0].tolist() == [1, 3]


def test_each_of_many_boxes_gets_a_point():
    lower = np.arange(20.0).reshape(10, 2)
    points = sampled(lower, lower + 0.5, 10, np.random.default_rng(0), corners=1.0)
    assert set((points - lower).ravel()) == {0, 0.5}


@pytest.mark.parametrize("times", [1, 2, 5])
def test_each_point_of_a_box_is_in_one_of_its_parts(times):
    random = np.random.default_rng(times)
    lower = random.normal(size=(6, 3))
    upper = lower + random.random((6, 3))
    least, most, parents = bisected(lower, upper, random.random((6, 3)), times)
    assert np.bincount(parents).tolist() == [2**times] * 6
    for k in range(6):
        points = random.uniform(lower[k], upper[k], (200, 1, 3))
        inside = ((least <= points) & (points <= most)).all(axis=2)
        assert (inside[:, parents == k].sum(axis=1) == 1).all()


def test_an_axis_is_cut_until_its_score_is_not_the_greatest():
    lower, upper, _ = bisected(np.zeros((1, 3)), np.ones((1, 3)), np.array([3.0, 1, 0]), 3)
    assert (upper - lower).tolist() == [[0.25, 0.5, 1]] * 8


def test_what_has_no_middle_is_not_cut():
    lower, upper = np.ones((2, 2)), np.array([[np.nextafter(1, 2), 1], [1, 3]])
    least, most, parents = bisected(lower, upper, np.array([1.0, 0]))
    assert parents.tolist() == [0, 1, 1]
    assert least.tolist() == [[1, 1], [1, 1], [1, 2]]
    assert most.tolist() == [upper[0].tolist(), [1, 2], [1, 3]]
