import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hz_engine as hz
from hz_engine import HybridZonotope, InputError, TimeLimitError
from hz_engine.sets.operations.reduction import parts
from tests.sets.reference import (
    assert_is,
    assert_same_shape,
    bare,
    box,
    cases,
    clouds_of,
    hull,
    shape,
    sizes,
)

few = settings(max_examples=settings().max_examples // 3)
union_of = HybridZonotope.union_of


def both_shapes(Z):
    described, matrices = shape(clouds_of(Z)), shape(clouds_of(bare(Z)))
    assert_same_shape(described, matrices)
    return described


def cubes(dim, count, seed=0):
    corners = np.random.default_rng(seed).uniform(0, 8, (count, dim))
    return corners, union_of(
        HybridZonotope.from_box(c, c + 1 + k / 4) for k, c in enumerate(corners)
    )


def supports(Z, count=4):
    return Z.support_points(np.random.default_rng(1).normal(size=(count, Z.dim)))[0]


@few
@given(cases(), cases())
def test_a_sharp_union_is_the_union(first, second):
    assert_is(union_of([first[0], second[0]], sharp=True), first[1] + second[1])


def test_sharp_unions_nest_and_relax_to_the_hull():
    corners = [(0, 0, 2, 1), (3, 2, 4, 4), (-1, 5, 0, 5), (6, 0, 7, 1)]
    boxes = [box(*each) for each in corners]
    chain = boxes[0]
    for each in boxes[1:]:
        chain = union_of([chain, each], sharp=True)
    assert sizes(chain) == sizes(union_of(boxes, sharp=True))
    nested = union_of([bare(union_of(boxes[:2], sharp=True)), *boxes[2:]], sharp=True)
    points = np.array([p for c in corners for p in itertools.product(c[::2], c[1::2])], float)
    for Z in (chain, nested):
        assert Z.relaxed().volume() == pytest.approx(hull(points).area)


@few
@given(cases(), cases())
def test_simplified_is_the_same_set_and_no_larger(first, second):
    Z = first[0] | second[0]
    assert_is(simple := Z.simplified(), first[1] + second[1])
    assert np.less_equal(sizes(simple), sizes(Z)).all()


@few
@given(cases(), cases(), st.integers(0, 2), st.sampled_from([None, 2, 3, 5, 12]))
def test_outer_holds_the_set_within_its_sizes(first, second, binaries, size):
    R = (first[0] | second[0]).outer(binaries, size)
    assert R.n_binary <= binaries
    assert size is None or R.n_continuous <= size
    assert shape(first[1] + second[1]).difference(both_shapes(R).buffer(1e-6)).is_empty


@few
@given(cases(), cases(), st.integers(0, 2))
def test_inner_lies_in_the_set_within_its_size(first, second, binaries):
    R, clouds = (first[0] | second[0]).inner(binaries), first[1] + second[1]
    assert R.n_binary <= binaries
    assert R.is_empty() == (not clouds)
    assert both_shapes(R).difference(shape(clouds).buffer(1e-6)).is_empty


@pytest.mark.parametrize("dim", [1, 2, 3, 7])
def test_boxes_in_a_row_merge_into_one(dim):
    step, cube = np.eye(dim)[0], HybridZonotope.from_box([0] * dim, [1] * dim)
    Z = union_of(cube + k * step for k in (2, 0, 3, 1)).simplified()
    assert sizes(Z) == (dim, 0, 0)
    assert Z.bounding_box()[1] == pytest.approx(1 + 3 * step)


def test_a_pinwheel_merges_although_no_two_of_its_pieces_do():
    flat = [(0, 0, 2, 1), (2, 0, 3, 2), (1, 2, 3, 3), (0, 1, 1, 3), (1, 1, 2, 2)]
    for Z in (wheel := union_of(box(*each) for each in flat), wheel.cartesian_product(box(0, 1))):
        assert Z.simplified().n_binary == 0
        assert Z.simplified().volume() == pytest.approx(9)


@pytest.mark.parametrize("dim", [2, 8])
def test_separate_boxes_take_the_logarithm_of_their_number(dim):
    cube = HybridZonotope.from_box([0] * dim, [1] * dim)
    Z = union_of(cube + np.full(dim, 2 * k) for k in range(7))
    simple = bare(Z.simplified())
    assert simple.n_binary == 3
    assert [simple.contains([x] * dim) for x in (0, 1.5, 6.5, 13, 14)] == [1, 0, 1, 1, 0]


def test_the_pendulum_s_tenth_backward_set(shared):
    problem = hz.load_problem(shared / "problems" / "pendulum.toml")
    P = hz.backward_sets(problem.system, problem.target, problem.domain, 10)[10]
    area, simple = P.volume(), P.simplified()
    assert simple.n_binary <= 6
    assert_same_shape(shape(clouds_of(simple)), shape(clouds_of(P)))
    assert area <= P.outer(n_binary=2).volume() < 1.05 * area
    assert area >= P.inner(n_binary=2).volume() > 0.9 * area


def test_outer_merges_neighbours_and_inner_grows_across_pieces():
    near = [box(0, 0, 1, 1), box(20, 0, 21, 1), box(2, 0, 3, 1), box(22, 0, 23, 1)]
    assert union_of(near).outer(n_binary=1).volume() == pytest.approx(6)
    assert union_of(near).outer(n_continuous=6).volume() == pytest.approx(6)
    comb = union_of(box(k, 0, k + 1, 10 + k % 2) for k in range(9))
    assert 80 < comb.inner(n_binary=0).volume() <= 90


def test_strips_are_tight_around_a_polygon_and_a_turned_box():
    angles = np.arange(40) * np.pi / 20
    disc = HybridZonotope.from_vertices(np.column_stack([100 * np.cos(angles), np.sin(angles)]))
    assert 1 < disc.outer(n_continuous=6).volume() / disc.volume() < 1.06
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    for plank in (bare(box(0, 0, 10, 1) & box(-1, -1, 20, 20)), box(0, 0, 5, 1) + box(0, 0, 5, 0)):
        assert (turn @ plank).outer(n_continuous=2).volume() == pytest.approx(10)


def test_a_zonotope_stays_one():
    G = np.random.default_rng(0).normal(size=(12, 60)) * 0.9 ** np.arange(60)
    Z = HybridZonotope.from_zonotope(G, np.ones(12))
    assert sizes(R := Z.outer(n_continuous=40)) == (40, 0, 0)
    assert (supports(Z, 50) <= supports(R, 50)).all()
    assert supports(R, 50).sum() < 1.2 * supports(Z, 50).sum()


def test_too_few_generators_are_refused_unless_the_set_is_flat():
    with pytest.raises(InputError, match="n_continuous is 1, but the set spans 2 dimensions"):
        (box(0, 0, 1, 1) | box(1, 1, 2, 2)).outer(n_continuous=1)
    line = np.array([[0.1], [0.2], [0.3]]) @ (box(0, 1) | box(2, 3)) + [1, 0, 0]
    R = line.outer(n_continuous=1)
    assert R.n_continuous == 1
    assert supports(bare(R)) == pytest.approx(supports(line))
    assert (box(0, 0, 1, 1) & box(2, 2, 3, 3)).outer(n_continuous=0).is_empty()


def test_bad_sizes_and_no_time():
    Z = box(0, 1) | box(2, 3)
    assert Z.outer(2, 4) is Z.inner(2) is Z.outer() is Z
    for call, name in (
        (lambda: Z.outer(-1), "n_binary"),
        (lambda: Z.outer(1, 2.5), "n_continuous"),
    ):
        with pytest.raises(InputError, match=name):
            call()
    for call in (Z.simplified, lambda **k: Z.outer(0, **k), lambda **k: Z.inner(0, **k)):
        with pytest.raises(TimeLimitError):
            call(time_limit=0)


@pytest.mark.parametrize("route", ["members", "leaves", "whole"])
@pytest.mark.parametrize("size", [None, 30])
def test_outer_in_many_dimensions(route, size, monkeypatch):
    if route == "whole":
        monkeypatch.setattr(parts, "MAX_LEAVES", 1)
    corners, Z = cubes(5, 5)
    R = (Z if route == "members" else bare(Z)).outer(1, size)
    assert R.n_binary <= 1
    assert R.n_continuous <= (size or np.inf)
    assert all(bare(R).contains(each) for each in corners)
    assert (supports(R) >= supports(Z) - 1e-9).all()
    assert np.allclose(R.bounding_box(), Z.bounding_box(), atol=1e-4)


@pytest.mark.parametrize("rebuild", [bare, lambda Z: Z])
def test_inner_in_many_dimensions_keeps_the_largest(rebuild):
    corners, Z = cubes(7, 5)
    R = rebuild(Z).inner(1)
    assert R.n_binary == 1
    assert [bare(R).contains(each + 0.5) for each in corners] == [0, 0, 0, 1, 1]


def test_a_set_of_too_many_pieces_to_list():
    random = np.random.default_rng(0)
    Gb = random.normal(size=(6, 40)) * 0.8 ** np.arange(40)
    Z = HybridZonotope(np.eye(6) / 10, Gb[:, ::-1], np.zeros(6))
    outer, inner = Z.outer(3, 20), Z.inner(3)
    assert (sizes(outer), sizes(inner)) == ((20, 3, 0), (6, 3, 0))
    assert np.allclose(outer.Gb.toarray(), inner.Gb.toarray())
    assert (supports(inner, 30) <= supports(Z, 30)).all()
    assert (supports(Z, 30) <= supports(outer, 30)).all()


@pytest.mark.parametrize("dim", [2, 6])
def test_an_estimate_holds_the_state_and_stays_small(dim):
    random = np.random.default_rng(dim)
    A, C = np.linalg.qr(random.normal(size=(dim, dim)))[0], np.eye(dim)[::2]
    W, V = (HybridZonotope.from_box([-0.01] * n, [0.01] * n) for n in (dim, len(C)))
    x, X = np.zeros(dim), 100 * W
    for _ in range(60):
        # Noise at its bounds keeps the state on the estimate's boundary.
        x = A @ x + random.choice([-0.01, 0.01], dim)
        y = C @ x + random.choice([-0.01, 0.01], len(C))
        X = (A @ X + W).intersection(V + y, C).outer(n_continuous=3 * dim)
        assert X.n_continuous <= 3 * dim
        assert X.contains(x, tolerance=1e-12)
    assert np.ptp(X.bounding_box(), axis=0).max() < 0.3
    assert np.allclose(X.bounding_box(), bare(X).bounding_box(backend="highs"), atol=1e-6)
    assert X.intersection(V + (y + 1), C).outer(n_continuous=3 * dim).is_empty()


def test_results_can_be_saved(tmp_path):
    Z = union_of(box(k, k, k + 1, k + 2) for k in range(5))
    for R in (Z.simplified(), Z.outer(1), Z.outer(1, 7), Z.outer(0, 4), Z.inner(1)):
        R.save(tmp_path / "set.npz")
        assert_is(HybridZonotope.load(tmp_path / "set.npz"), clouds_of(R))


@pytest.mark.parametrize("made", ["given", "mapped", "with noise"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_coordinate_in_small_units_is_not_taken_for_rounding(made, dim):
    units = np.array([1e7, 1e-7, 1.0])[:dim]
    corners = [np.array([0.0, y, 0])[:dim] for y in (0, 2, 4)]
    if made == "given":
        Z = union_of(HybridZonotope.from_box(c * units, (c + 1) * units) for c in corners)
    else:
        Z = np.diag(units) @ union_of(HybridZonotope.from_box(c, c + 1) for c in corners)
    if made == "with noise":
        Z = Z + HybridZonotope.from_box(0 * units, units * np.eye(dim)[0])
    one = units.prod() * (2 if made == "with noise" else 1)
    assert Z.volume() == pytest.approx(3 * one)
    assert Z.simplified().volume() == pytest.approx(3 * one)
    assert Z.inner(0).volume() == pytest.approx(one)
    assert Z.outer(1).volume() == pytest.approx(4 * one)


def test_a_zonotope_in_mixed_units_has_its_volume():
    assert HybridZonotope.from_zonotope([[1e7, 1e7], [1e-7, -1e-7]], [0, 0]).volume() == (
        pytest.approx(8)
    )


def test_a_narrow_side_far_from_the_origin_is_still_a_dimension():
    with pytest.raises(InputError, match="spans 2 dimensions"):
        HybridZonotope.from_box([1e9, 0], [1e9 + 0.1, 1]).outer(n_continuous=1)
    segment = HybridZonotope.from_vertices([[1e9, 0], [1e9 + 0.1, 1]])
    assert segment.outer(n_continuous=1).n_continuous == 1


def test_simplified_in_six_dimensions():
    clouds = np.random.default_rng(0).integers(0, 8, (4, 9, 6)) / 10
    Z = union_of(map(HybridZonotope.from_vertices, clouds))
    simple = Z.simplified()
    assert simple.n_binary == 2
    assert supports(bare(simple)) == pytest.approx(supports(Z), abs=1e-5)
