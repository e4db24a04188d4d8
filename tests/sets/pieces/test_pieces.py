import itertools
import math

import numpy as np
import pytest
import shapely
from hypothesis import given
from scipy.spatial import ConvexHull

from hz_engine.analyses.networks.graph import graph
from hz_engine.analyses.reachable.recursion import backward_sets
from hz_engine.errors import InputError, LimitError
from hz_engine.formats.networks import load_network
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.network import Network
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from tests.loops import random_network
from tests.sets.reference import assert_is, bare, box, cases, hull, shape, sizes

both = pytest.mark.parametrize("rebuild", [bare, lambda Z: Z], ids=["bare", "remembered"])


@given(cases())
def test_pieces_and_volume_agree_with_brute_force(case):
    Z, clouds = case
    assert_is(Z, clouds)
    for each in (Z, bare(Z)):
        assert each.volume() == pytest.approx(shape(clouds).area, abs=1e-5)
        found = [hull(piece.vertices()) for piece in each.pieces()]
        for a, b in itertools.permutations(found, 2):
            if b.buffer(1e-7).covers(a):
                assert shapely.get_dimensions(a) == shapely.get_dimensions(b) > 0
                assert not a.buffer(1e-7).covers(b)


@both
def test_two_overlapping_boxes_have_volume_seven(rebuild):
    assert rebuild(box(0, 0, 2, 2) | box(1, 1, 3, 3)).volume() == pytest.approx(7, rel=1e-12)


@both
@pytest.mark.parametrize("dim", [1, 3, 4])
def test_overlap_counts_once_in_any_low_dimension(rebuild, dim):
    cube = box(*[0] * dim, *[2] * dim)
    assert rebuild(cube | cube + np.ones(dim) | cube).volume() == pytest.approx(2 * 2**dim - 1)


@both
def test_repeats_and_faces_go_but_what_stands_alone_stays(rebuild):
    square, edge, whisker, corner = (
        box(0, 0, 1, 1),
        box(0, 0, 1, 0),
        box(1, 1, 2, 1),
        box(2, 1, 2, 1),
    )
    Z = rebuild(corner | edge | square | whisker | square | box(5, 5, 5, 5))
    assert sorted(len(piece.vertices()) for piece in Z.pieces()) == [1, 2, 4]


@both
@pytest.mark.parametrize(("width", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_scale_does_not_matter(rebuild, width, shift):
    Z = rebuild(width * (box(0, 0, 2, 2) | box(1, 1, 3, 3)) + [shift, shift])
    assert len(Z.pieces()) == 2
    assert Z.volume() == pytest.approx(7 * width**2, rel=1e-6, abs=0)


def test_pieces_come_lazily_and_too_many_are_refused():
    Z = HybridZonotope([[0.1]], [2.0 ** np.arange(20)], [0])
    pieces = Z.pieces()
    assert pieces[2].volume() == pytest.approx(0.2, rel=1e-6)
    assert len(list(itertools.islice(pieces, 5))) == len(pieces[:5]) == 5
    for ask in (lambda: len(pieces), Z.volume):
        with pytest.raises(LimitError, match=r"10,000 pieces.*limit="):
            ask()


@both
def test_a_limit_is_never_mistaken_for_the_end(rebuild):
    Z = rebuild(HybridZonotope.union_of(box(2 * k, 2 * k + 1) for k in range(5)))
    assert len(Z.pieces(limit=5)) == 5
    pieces = Z.pieces(limit=4)
    for _ in range(2):
        with pytest.raises(LimitError):
            list(pieces)


def test_pieces_in_many_dimensions_need_no_vertices():
    cube = box(*[0] * 12, *[1] * 12)
    pieces = (cube | cube + np.full(12, 2) | box(*[0.5] * 24)).pieces()
    assert sorted(piece.support(np.ones(12)) for piece in pieces) == pytest.approx([12, 36])
    with pytest.raises(LimitError, match=r"12 dimensions.*limit is 6.*max_dimension="):
        cube.vertices()
    with pytest.raises(LimitError, match="estimate_volume"):
        (cube | cube + np.full(12, 2)).volume()
    assert cube.volume() == 1


@both
@pytest.mark.parametrize("dim", [2, 3, 4])
def test_vertices_and_volume_of_a_polytope(rebuild, dim):
    points = np.random.default_rng(dim).normal(size=(12, dim))
    expected, Z = ConvexHull(points), rebuild(HybridZonotope.from_vertices(points))
    found = np.array(sorted(Z.vertices().tolist()))
    assert found == pytest.approx(np.array(sorted(points[expected.vertices].tolist())))
    assert Z.volume() == pytest.approx(expected.volume)
    assert dim > 2 or shapely.LinearRing(Z.vertices()).is_ccw


@both
def test_a_flat_set_in_many_dimensions_has_vertices(rebuild):
    M = np.random.default_rng(0).normal(size=(9, 2))
    Z = rebuild(M @ HybridZonotope.from_vertices([[0, 0], [1, 0], [0, 1], [0.2, 0.2]]))
    assert Z.vertices().sum(axis=0) == pytest.approx(M.sum(axis=1))
    assert Z.volume() == 0


def test_a_zonotope_has_the_same_volume_by_formula_and_by_vertices():
    Z = HybridZonotope.from_zonotope(np.random.default_rng(0).normal(size=(3, 6)), [1, 2, 3])
    assert Z.volume() == pytest.approx(ConvexHull(Z.vertices()).volume)


def test_vertices_need_one_piece():
    assert HybridZonotope.empty(3).vertices().shape == (0, 3)
    with pytest.raises(InputError, match="several pieces"):
        (box(0, 1) | box(2, 3)).vertices()


@both
def test_the_estimate_covers_the_true_volume(rebuild):
    estimate = rebuild(box(0, 0, 2, 2) | box(1, 1, 3, 3)).estimate_volume(200, seed=1)
    assert abs(estimate.value - 7) < 3 * estimate.standard_error
    assert estimate.standard_error == pytest.approx(9 * math.sqrt(14 / 81 / 200), rel=0.2)


@given(cases())
def test_samples_are_in_the_set_and_follow_the_seed(case):
    Z, clouds = case
    if not clouds:
        with pytest.raises(InputError, match="empty"):
            Z.sample(3)
        return
    points = Z.sample(20, seed=4)
    assert points.shape == (20, 2)
    assert shape(clouds).distance(shapely.points(points)).max() < 1e-7
    assert np.array_equal(points, Z.sample(20, seed=4))


def test_samples_are_uniform_where_pieces_overlap():
    points = (box(0, 0, 2, 2) | box(1, 1, 3, 3)).sample(20_000)
    counts = np.histogram2d(*points.T, bins=3, range=[[0, 3], [0, 3]])[0] / 20_000
    assert counts == pytest.approx(np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]]) / 7, abs=0.01)


def test_samples_in_many_dimensions_reach_each_piece():
    cube = box(*[0] * 9, *[1] * 9)
    points = (cube | cube + np.full(9, 2)).sample(20)
    upper = points[:, :1] > 1.5
    assert 0 < upper.sum() < 20
    assert np.abs(points - 2 * upper - 0.5).max() <= 0.5 + 1e-7


def test_a_piece_with_too_many_faces_is_refused():
    Z = HybridZonotope.from_zonotope(np.random.default_rng(0).normal(size=(6, 50)), np.zeros(6))
    with pytest.raises(LimitError, match=r"faces on one piece.*limit="):
        Z.vertices()


@pytest.mark.parametrize(("encoding", "bias"), [("paper", 0.3), ("compact", 0.0)])
def test_a_backward_set_has_the_same_pieces_without_its_structure(encoding, bias):
    random = np.random.default_rng(1)
    weights = [random.normal(size=(3, 2)), random.normal(size=(2, 3))]
    loop = ClosedLoop(Network(weights, [bias * random.normal(size=3), np.zeros(2)]))
    P = backward_sets(loop, box(-0.5, -0.5, 0.5, 0.5), box(-2, -2, 2, 2), 2, encoding)[2]
    assert len(bare(P).pieces()) == len(P.pieces()) > 3
    assert bare(P).volume() == pytest.approx(P.volume())


def test_the_pendulum_has_31_pieces_from_its_bare_matrices(shared):
    loop = ClosedLoop(load_network(shared / "networks" / "pendulum.onnx"))
    target, domain = box(*np.radians([-10, -30, 10, 30])), box(*np.radians([-90, -90, 90, 90]))
    P = bare(backward_sets(loop, target, domain, 5, "paper")[5])
    areas = [piece.volume() for piece in P.pieces()]
    assert sizes(P) == (372, 60, 310)
    assert len(areas) == 31
    assert sum(areas) == pytest.approx(0.563817653)


@pytest.mark.parametrize("seed", [0, 2])
def test_the_pieces_of_a_bare_graph_stay_on_it(seed):
    network = random_network(np.random.default_rng(seed), 2, 1, [4])
    pieces = bare(graph(network, box(-1, -1, 1, 1))).pieces()
    points = np.concatenate([piece.vertices() for piece in pieces])
    assert points[:, 2:] == pytest.approx(network(points[:, :2]), abs=1e-9)
    assert [piece.volume() for piece in pieces] == [0] * len(pieces)


@pytest.mark.parametrize("dim", [3, 5])
def test_a_hull_that_is_flat_but_for_errors_keeps_its_vertices(dim):
    random = np.random.default_rng(dim)
    points = np.array([[0, 0], [2, 0], [3, 1], [1, 3], [-1, 1]]) @ random.normal(size=(2, dim))
    points += 1e-12 * random.normal(size=points.shape)
    assert sorted(HybridZonotope.from_vertices(points).vertices().tolist()) == sorted(
        points.tolist()
    )
