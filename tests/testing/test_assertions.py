import ast
import re

import numpy as np
import pytest

from hz_engine import HybridZonotope, InputError, TimeLimitError
from hz_engine.testing import assert_sets_equal
from tests.loops import bare, box

described_and_bare = pytest.mark.parametrize("view", [lambda Z: Z, bare], ids=["", "bare"])


def witness(first, second, side, **keywords):
    with pytest.raises(AssertionError, match=f"is in the {side} set but") as caught:
        assert_sets_equal(first, second, **keywords)
    return np.array(ast.literal_eval(re.search(r"\[.*?\]", str(caught.value))[0]))


def frame(radius):
    """The square [-1, 1]² without a square hole around (0.3, 0.3)."""
    low, high = 0.3 - radius, 0.3 + radius
    corners = [(-1, -1, low, 1), (high, -1, 1, 1), (-1, -1, 1, low), (-1, high, 1, 1)]
    return HybridZonotope.union_of(box(each[:2], each[2:]) for each in corners)


@described_and_bare
def test_one_set_in_different_pieces_is_equal(view):
    corners = np.array([[0, 0], [2, 0], [2, 2], [0, 2]])
    halves = HybridZonotope.from_vertices(corners[:3]) | HybridZonotope.from_vertices(
        corners[[0, 2, 3]]
    )
    strips = box([0, 0], [1.5, 2]) | box([1, 0], [2, 2])
    assert_sets_equal(view(halves), view(strips))
    assert_sets_equal(view(box([0], [1]) & box([2], [3])), HybridZonotope.empty(1))


@described_and_bare
def test_a_set_differs_from_its_convex_hull(view):
    ell = view(box([0, 0], [2, 1]) | box([0, 0], [1, 2]))
    x, y = witness(ell, ell.convex_hull(), "second")
    assert x > 1 and y > 1 and x + y <= 3 + 1e-9


@described_and_bare
def test_a_small_hole_is_found_unless_it_is_within_the_tolerance(view):
    square, holed = box([-1, -1], [1, 1]), view(frame(1e-5))
    assert np.abs(witness(square, holed, "first") - 0.3).max() < 1e-5
    assert_sets_equal(square, holed, tolerance=2e-5)


@described_and_bare
def test_parts_without_volume_count(view):
    square, point = box([0, 0], [1, 1]), HybridZonotope.from_point([3, 4])
    assert witness(view(square | point), square, "first") == pytest.approx([3, 4])
    assert witness(HybridZonotope.empty(2), view(point), "second") == pytest.approx([3, 4])
    broken = view(box([0, 0], [1, 0]) | box([1.001, 0], [2, 0]))
    assert 1 < witness(box([0, 0], [2, 0]), broken, "first")[0] < 1.001


def test_what_cannot_be_compared_does_not_pass():
    with pytest.raises(AssertionError, match="dimension: 1 and 2"):
        assert_sets_equal(HybridZonotope.empty(1), HybridZonotope.empty(2))
    with pytest.raises(InputError, match="second is a list"):
        assert_sets_equal(box([0], [1]), [0, 1])
    with pytest.raises(TimeLimitError):
        assert_sets_equal(bare(frame(0.1)), frame(0.1), time_limit=0)
