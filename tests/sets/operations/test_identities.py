import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from tests.sets.reference import (
    DIRECTIONS,
    assert_equal,
    assert_is,
    assert_same_shape,
    bare,
    box,
    cases,
    clouds_of,
    dense,
    grids,
    hull,
    sets,
    shape,
    sizes,
)

few = settings(max_examples=settings().max_examples // 3)


def overlaps(clouds, others):
    """Convex sets meet in a convex set; the hair keeps those that only touch."""
    met = [shape([a]).intersection(shape([b])) for a in clouds for b in others]
    return [shapely.get_coordinates(each) for each in met if not each.is_empty]


@given(cases(), grids(2, 2), grids(2))
def test_affine_map(case, M, v):
    Z, clouds = case
    assert_is(M @ Z + v, [points @ M.T + v for points in clouds])


@given(cases(), cases())
def test_minkowski_sum(first, second):
    sums = [(a[:, None] + b).reshape(-1, 2) for a in first[1] for b in second[1]]
    assert_is(first[0] + second[0], sums)


@given(cases(), cases())
def test_intersection(first, second):
    assert_is(first[0] & second[0], overlaps(first[1], second[1]))


@given(cases(), cases(), grids(2, 2))
def test_generalized_intersection_maps_onto_the_plain_one(first, second, R):
    images = [points @ R.T for points in first[1]]
    assert_is(R @ first[0].intersection(second[0], R), overlaps(images, second[1]))


@few
@given(cases(), cases(), cases())
def test_union(first, second, third):
    clouds = first[1] + second[1] + third[1]
    assert_is(HybridZonotope.union_of([first[0], second[0], third[0]]), clouds)
    assert_is(bare(first[0] | second[0]) | third[0], clouds)


@given(cases(), cases())
def test_cartesian_product(first, second):
    ends = [
        [(p[:, k].min(), p[:, k].max()) for p in case[1]] for k, case in enumerate([first, second])
    ]
    boxes = [np.array([[x, y] for x in a for y in b]) for a in ends[0] for b in ends[1]]
    assert_is(first[0].cartesian_product(second[0]).project([0, 3]), boxes)


@given(cases(), grids(2).filter(np.any), st.integers(-6, 6))
def test_halfspace_intersection(case, normal, offset):
    foot, along = normal * offset / (normal @ normal), np.array([-normal[1], normal[0]])
    side = np.array([foot + a * along - b * normal for a in (-50, 50) for b in (0, 50)])
    assert_is(case[0].halfspace_intersection(normal, offset), overlaps(case[1], [side]))


@given(cases(), st.integers(-2, 2))
def test_slice(case, y):
    assert_is(case[0].slice(1, y), overlaps(case[1], [np.array([[-50.0, y], [50.0, y]])]))


@pytest.mark.parametrize("far", [1e-3, 5.0, 1e30])
def test_a_far_halfspace_keeps_all_or_nothing(far):
    Z = box(0, 0, 1, 1)
    for rebuild in (bare, lambda each: each):
        assert rebuild(Z.halfspace_intersection([1, 1], -far)).is_empty()
        assert rebuild(Z.halfspace_intersection([1, 1], 2 + far)).volume() == pytest.approx(1)


def test_a_polyhedron_may_be_unbounded_and_behind_a_map():
    strip = Polyhedron.from_box([-np.inf], [1])
    Z = box(0, 0, 1, 1).intersection(strip, [[1, 1]])
    assert_is(Z, [np.array([[0, 0], [1, 0], [0, 1]])])
    assert_equal(Polyhedron.from_halfspaces([1, 1], 1) & box(0, 0, 1, 1), Z)


@given(cases(), st.integers(0, 2))
def test_relaxation_holds_the_set_and_keeps_the_first_binaries(case, keep):
    Z, clouds = case
    relaxed = Z.relaxed(keep)
    assert np.array_equal(relaxed.Gb.toarray(), Z.Gb.toarray()[:, :keep])
    assert shape(clouds).difference(shape(clouds_of(relaxed)).buffer(1e-6)).is_empty


@given(cases())
def test_convex_hull(case):
    Z, clouds = case
    assert Z.convex_hull().n_binary == 0
    assert_is(Z.convex_hull(), [np.concatenate(clouds)] if clouds else [])


def test_convex_hull_in_many_dimensions():
    random = np.random.default_rng(0)
    parts = [(random.normal(size=(9, 11)), 5 * random.normal(size=9)) for _ in range(3)]
    Z = HybridZonotope.union_of(HybridZonotope.from_zonotope(*each) for each in parts)
    directions = random.normal(size=(5, 9))
    expected = np.max([directions @ c + np.abs(directions @ G).sum(axis=1) for G, c in parts], 0)
    assert Z.convex_hull().n_binary == 0
    assert Z.convex_hull().support_points(directions)[0] == pytest.approx(expected, rel=1e-6)


@few
@given(sets(), sets())
def test_commutativity_and_absorption(Z, W):
    assert_equal(Z + W, W + Z)
    assert_equal(Z & W, W & Z)
    assert_equal(Z | W, W | Z)
    assert_equal(Z | (Z & W), Z)
    assert_equal(Z & (Z | W), Z)


@few
@given(sets(), sets(), sets())
def test_associativity(Z, W, V):
    assert_equal((Z + W) + V, Z + (W + V))
    assert_equal((Z & W) & V, Z & (W & V))
    assert_equal((Z | W) | V, Z | (W | V))


@few
@given(sets(), sets(), sets(), grids(2, 2))
def test_maps_and_sums_distribute_over_unions(Z, W, V, M):
    assert_equal(M @ (Z | W), M @ Z | M @ W)
    assert_equal((Z | W) + V, (Z + V) | (W + V))


@given(sets())
def test_the_empty_set_absorbs_sums(Z):
    total = HybridZonotope.empty(2) + Z
    assert total.is_empty()
    assert bare(total).is_empty()


@given(sets())
def test_the_two_copies_in_a_sum_vary_independently(Z):
    once, twice = (each.support_points(DIRECTIONS[:2])[0] for each in (Z, Z + Z))
    assert twice == pytest.approx(2 * once, abs=1e-5)
    assert np.array_equal(sizes(Z + Z), 2 * np.array(sizes(Z)))


def test_a_sum_with_itself_is_not_a_doubling():
    ends = HybridZonotope(None, [[1]], [0])
    assert (ends + ends).contains([0])
    assert not (2 * ends).contains([0])


@given(sets(), sets(), grids(3, 2), grids(3), grids(2, 2))
def test_lazy_assembly_is_the_dense_formula_and_changes_no_operand(Z, W, M, v, R):
    before = [each.copy() for each in (*dense(Z), *dense(W))]
    Gc, Gb, c, Ac, Ab, b, Hc, Hb, d, Bc, Bb, e = before
    both = block_diag(Ac, Bc), block_diag(Ab, Bb), np.append(b, e)
    expected = [
        (M @ Z + v, (M @ Gc, M @ Gb, M @ c + v, Ac, Ab, b)),
        (Z + W, (np.hstack([Gc, Hc]), np.hstack([Gb, Hb]), c + d, *both)),
        (Z.cartesian_product(W), (block_diag(Gc, Hc), block_diag(Gb, Hb), np.append(c, d), *both)),
        (
            Z.intersection(W, R),
            (
                np.hstack([Gc, 0 * Hc]),
                np.hstack([Gb, 0 * Hb]),
                c,
                np.vstack([both[0], np.hstack([R @ Gc, -Hc])]),
                np.vstack([both[1], np.hstack([R @ Gb, -Hb])]),
                np.append(both[2], d - R @ c),
            ),
        ),
    ]
    for result, six in expected:
        for found, wanted in zip(dense(result), six, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-12, strict=True)
    for result in (Z | W, Z.relaxed(1), Z.without_redundancy(), Z.difference(W), Z.convex_hull()):
        dense(result)
    for old, new in zip(before, (*dense(Z), *dense(W)), strict=True):
        assert np.array_equal(old, new)


def test_a_chain_of_ten_thousand_operations_assembles():
    turn, step = np.array([[0.0, -1.0], [1.0, 0.0]]), box(0, 0, 1, 2)
    Z = step
    for _ in range(5000):
        Z = turn @ Z + step
    assert Z.Gc.nnz == 2 * 5001
    # Four steps add a square of side 6 around the origin.
    lower, upper = Z.bounding_box()
    assert lower == pytest.approx([-3750, -3750])
    assert upper == pytest.approx([3751, 3752])


def test_long_chains_of_unions_and_intersections_stay_linear_in_size():
    part = box(0, 1)
    union = common = part
    for k in range(2000):
        union, common = union | part + 2.0 * k, common & part
    assert sizes(union) == (2 * 2001, 2001, 2002)
    assert union.Ac.nnz + union.Ab.nnz == 4 * 2001
    assert common.Ac.nnz == 2 * 2000
    assert not common.is_empty()


def test_the_graph_of_a_piecewise_affine_map():
    modes = [(box(-2, 0), [[-1]], [0]), (box(0, 1), [[2]], [0]), (box(1, 3), [[0]], [5])]
    graph = HybridZonotope.from_piecewise_affine(modes)
    lines = [[[-2, 2], [0, 0]], [[0, 0], [1, 2]], [[1, 5], [3, 5]]]
    assert_is(graph, np.array(lines, dtype=float))
    image = graph.intersection(box(-1, 0.25), [[1, 0]]).project(1)
    assert image.volume() == pytest.approx(1)


def test_the_reference_tells_sets_apart():
    with pytest.raises(AssertionError):
        assert_same_shape(shape([np.array([[0, 0], [1, 1]])]), hull([[0, 0], [1, 1.001]]))
