import numpy as np
import pytest
import shapely
from hypothesis import given, settings

from hz_engine.analyses.networks.graph import graph
from hz_engine.errors import InputError
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from tests.loops import random_network
from tests.sets.reference import (
    assert_equal,
    assert_is,
    assert_same_shape,
    bare,
    box,
    cases,
    clouds_of,
    grids,
    hull,
    sets,
    shape,
)

WITHIN = [-4, -4], [4, 4]


def less(clouds, others):
    """Removing a slightly wider set, and widening the rest again, gives the closure."""
    wider = shape(others).buffer(3e-8)
    return shapely.union_all([hull(points).difference(wider) for points in clouds]).buffer(1e-8)


def assert_close(Z, expected):
    # A sharp corner recedes by many times the width that `less` adds.
    found = shape(clouds_of(Z))
    assert found.difference(expected.buffer(1e-4)).is_empty
    assert expected.difference(found.buffer(1e-6)).is_empty


@given(cases(), cases())
def test_difference(first, second):
    expected = less(first[1], second[1])
    assert_close(first[0].difference(second[0]), expected)
    assert_close(bare(first[0]).difference(bare(second[0])), expected)


@given(cases())
def test_complement(case):
    corners = np.array([[x, y] for x in (-4, 4) for y in (-4, 4)])
    assert_close(case[0].complement(*WITHIN), less([corners], case[1]))


@given(sets())
def test_nothing_is_left_of_a_set_less_itself(Z):
    assert Z.difference(bare(Z)).is_empty()
    assert bare(Z).difference(Z).is_empty()


@settings(max_examples=settings().max_examples // 3)
@given(sets(), sets())
def test_de_morgan(Z, W):
    outside_z, outside_w = Z.complement(*WITHIN), W.complement(*WITHIN)
    assert_same_shape(
        shape(clouds_of((Z & W).complement(*WITHIN))), shape(clouds_of(outside_z | outside_w))
    )
    # Closed complements share the seams between Z and W, so this half holds up to flat pieces.
    neither, common = (Z | W).complement(*WITHIN), outside_z & outside_w
    assert neither.is_subset_of(common)
    assert neither.volume() == pytest.approx(common.volume())


def test_a_complement_has_no_seam_between_pieces_that_touch():
    assert not (box(0, 0, 1, 1) | box(1, 0, 2, 1)).complement(*WITHIN).contains([1, 0.5])


def test_a_segment_less_a_part_of_it():
    line = HybridZonotope.from_vertices([[0, 0], [3, 3]])
    rest = line.difference(HybridZonotope.from_vertices([[1, 1], [2, 2]]))
    assert_is(rest, np.array([[[0, 0], [1, 1]], [[2, 2], [3, 3]]]))


def test_difference_and_containment_in_many_dimensions():
    cube, half = box(*[0] * 8, *[2] * 8), box(*[0] * 8, 1, *[2] * 7)
    rest = cube.difference(half)
    assert rest.bounding_box()[0] == pytest.approx([1] + [0] * 7, abs=1e-6)
    assert cube.is_subset_of(half | half + np.eye(8)[0])
    assert 1 < cube.find_point_outside(half | half + 1.5 * np.eye(8)[0])[0] < 1.5


def test_a_small_set_in_a_zonotope_with_too_many_faces():
    G = np.random.default_rng(0).normal(size=(9, 14))
    Z = HybridZonotope.from_zonotope(G, np.zeros(9))
    assert HybridZonotope.from_zonotope(G[:, :2], np.zeros(9)).is_subset_of(Z)
    assert not HybridZonotope.from_zonotope(50 * G[:, :2], np.zeros(9)).is_subset_of(Z)


@given(cases(), cases())
def test_containment_and_its_witness(first, second):
    (Z, clouds), (W, others) = first, second
    expected = less(clouds, others).is_empty
    for inner, outer in ((Z, W), (bare(Z), bare(W))):
        point = inner.find_point_outside(outer)
        assert inner.is_subset_of(outer) == (point is None) == expected
        if point is not None:
            assert shape(clouds).distance(shapely.Point(point)) < 1e-5
            assert not shape(others).intersects(shapely.Point(point))
    assert (Z & W).is_subset_of(W)
    assert Z.is_subset_of(Z | W)


@given(cases(), grids(2, 2, most=1), grids(2))
def test_pontryagin_difference_holds_the_places_where_the_tool_fits(case, G, c):
    Z, clouds = case
    corners = np.array([G @ [a, b] / 2 + c for a in (-1, 1) for b in (-1, 1)])
    result = shape(clouds_of(Z.pontryagin_difference(HybridZonotope.from_zonotope(G / 2, c))))
    room = shape(clouds).buffer(1e-7)
    grid = np.stack(np.meshgrid(*[np.arange(-7, 7, 0.5)] * 2), axis=-1).reshape(-1, 2)
    points = np.concatenate([grid, shapely.get_coordinates(result)])
    fits = room.covers(shapely.convex_hull(shapely.multipoints(points[:, None] + corners)))
    assert np.array_equal(fits, result.buffer(1e-7).intersects(shapely.points(points)))


def test_a_tool_may_lie_across_two_pieces():
    Z = box(0, 0, 1, 2) | box(1, 0, 2, 2)
    assert_equal(Z.pontryagin_difference(box(0, 0, 1.5, 1)), box(0, 0, 0.5, 1))


def test_a_tool_may_not_bridge_a_gap():
    Z = box(0, 1) | box(2, 3)
    assert Z.pontryagin_difference(box(0, 2)).is_empty()
    assert Z.pontryagin_difference(box(0, 0) | box(2, 2)).volume() == pytest.approx(1)


def test_an_exact_fit_stays():
    corner = box(0, 0, 3, 1) | box(0, 0, 1, 3)
    arms = np.array([[[0, 0], [2, 0]], [[0, 0], [0, 2]]])
    assert_is(corner.pontryagin_difference(box(0, 0, 1, 1)), arms)
    assert_is(box(0, 0, 1, 2).pontryagin_difference(box(1, 1, 2, 3)), [np.array([[-1, -1]])])


def test_pontryagin_difference_in_many_dimensions_undoes_a_sum():
    random = np.random.default_rng(0)
    Z, W = (HybridZonotope.from_zonotope(random.normal(size=(8, k)), np.ones(8)) for k in (10, 2))
    directions = random.normal(size=(4, 8))
    found = (Z + W).pontryagin_difference(W).support_points(directions)[0]
    assert found == pytest.approx(Z.support_points(directions)[0], rel=1e-6)


def test_subtracting_the_empty_set_is_refused():
    with pytest.raises(InputError, match="unbounded"):
        box(0, 1).pontryagin_difference(HybridZonotope.empty(1))


def test_the_solvers_tolerance_does_not_put_a_set_outside_its_copy():
    generators = [[-1, 1, 1, -2], [-0.5, 2, -0.5, -1]], [[0.5], [1]]
    constraints = [[-1, 1, 0.5, -2], [-0.5, 2, -0.5, -1]], [[0.5], [1]], [-2.5, -0.5]
    Z = [[np.pi, 1e-3], [-1 / 3, 0.7]] @ HybridZonotope(*generators, [1, -1.5], *constraints)
    assert Z.is_subset_of(bare(Z))
    assert not (Z + np.array([1e-5, 0])).is_subset_of(bare(Z))


@pytest.mark.parametrize(("inputs", "outputs"), [(2, 1), (3, 3)])
def test_containment_of_graphs_whose_pieces_differ(inputs, outputs):
    network = random_network(np.random.default_rng(0), inputs, outputs, [7])

    def over(low, high):
        return graph(network, box(low, *[-2] * (inputs - 1), high, *[2] * (inputs - 1)))

    assert over(-1, 1).is_subset_of(over(-2, 0.1) | over(0.1, 2))
    point = over(-1, 1).find_point_outside(over(-2, 0.1) | over(0.1001, 2))
    assert 0.1 < point[0] < 0.1001
    assert point[inputs:] == pytest.approx(network(point[:inputs]))
