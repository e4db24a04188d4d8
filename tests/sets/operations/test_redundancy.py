import numpy as np
from hypothesis import given, settings

from hz_engine.sets.hybrid_zonotope import HybridZonotope
from tests.sets.reference import assert_equal, assert_is, box, cases, sets, sizes


@given(cases())
def test_the_set_stays_the_same_and_no_size_grows(case):
    Z, clouds = case
    lean = Z.without_redundancy()
    assert_is(lean, clouds)
    assert not clouds or (np.array(sizes(lean)) <= sizes(Z)).all()


@settings(max_examples=settings().max_examples // 3)
@given(sets(), sets())
def test_composed_sets_stay_the_same(Z, W):
    assert_equal(((Z & W) | Z).without_redundancy(), Z)


def test_each_kind_of_redundancy_goes():
    square = box(0, 0, 1, 1)
    twice = HybridZonotope(np.eye(2), None, [0, 0], [[1, 2], [2, 4]], None, [0.5, 1])
    for Z, expected in [
        (square + square, (2, 0, 0)),
        (square & square, (2, 0, 0)),
        (square.halfspace_intersection([1, 1], 5), (2, 0, 0)),
        (square & box(1, 1, 2, 2), (0, 0, 0)),
        (square | HybridZonotope.empty(2), (2, 0, 0)),
        (box(0, 0) | box(3, 3), (0, 1, 0)),
        (twice, (1, 0, 0)),
    ]:
        assert sizes(Z.without_redundancy()) == expected
