import math

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from hz_engine.errors import BackendError, TimeLimitError
from hz_engine.milp import MILPProblem, Status
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from tests.sets.reference import DIRECTIONS, bare, box, cases, grids, hull, shape

backends = st.sampled_from(["highs", "scip"])


@given(cases(), backends)
def test_emptiness_its_witness_and_lemma_1(case, backend):
    Z, clouds = case
    for each in (Z, bare(Z)):
        point = each.find_point(backend=backend)
        assert each.is_empty(backend=backend) == (point is None) == (not clouds)
        assert not clouds or shape(clouds).distance(shapely.Point(point)) < 1e-5
    assert (Z.minimum_norm(backend=backend) <= 1) == bool(clouds)


@pytest.mark.parametrize(("b", "norm"), [(0.0, 0.5), (1.0, 0.0), (7.0, 3.0)])
def test_minimum_norm(b, norm):
    Z = HybridZonotope(np.eye(2), None, [0, 0], [[1, 1]], [[1]], [b])
    assert Z.minimum_norm() == pytest.approx(norm, abs=1e-6)
    assert Z.minimum_norm_milp().solve().objective == pytest.approx(norm, abs=1e-6)
    assert HybridZonotope.empty(1).minimum_norm() == math.inf


@given(cases(), grids(4, 2, most=6))
def test_membership(case, points):
    Z, clouds = case
    for point in [*points / 2, *(cloud[0] for cloud in clouds)]:
        expected = bool(clouds) and shape(clouds).distance(shapely.Point(point)) < 1e-7
        assert Z.contains(point) == (point in bare(Z)) == expected
        assert (Z.contains_milp(point).solve().status is Status.OPTIMAL) == expected


def test_membership_tolerance_is_a_distance_in_each_coordinate():
    sharp = HybridZonotope.from_vertices([[0, 0], [-1, 0.001], [-1, -0.001]])
    for Z in (sharp, bare(sharp)):
        assert Z.contains([0.09, 0.09], tolerance=0.1)
        assert not Z.contains([0.11, 0], tolerance=0.1)
        assert not Z.contains([1e-5, 0])


@given(cases(), backends)
def test_support_errs_outward_and_is_attained(case, backend):
    Z, clouds = case
    points = np.concatenate([np.empty((0, 2)), *clouds])
    expected = (points @ DIRECTIONS.T).max(axis=0, initial=-np.inf)
    for each in (Z, bare(Z)):
        values, attained = each.support_points(DIRECTIONS, backend=backend)
        assert (values >= expected - 1e-14).all()
        assert values == pytest.approx(expected, abs=1e-5)
        lower, upper = each.bounding_box(backend=backend)
        assert lower == pytest.approx(points.min(axis=0, initial=np.inf), abs=1e-5)
        assert upper == pytest.approx(points.max(axis=0, initial=-np.inf), abs=1e-5)
        if clouds:
            assert (attained * DIRECTIONS).sum(axis=1) == pytest.approx(expected, abs=1e-5)
            assert shape(clouds).distance(shapely.points(attained)).max() < 1e-5
        else:
            assert np.isnan(attained).all()
    if clouds:
        assert Z.to_milp(DIRECTIONS[0]).solve().objective == pytest.approx(expected[0], abs=1e-5)
    assert (Z.to_milp().solve().status is Status.OPTIMAL) == bool(clouds)


@given(cases(), grids(2, most=9), st.sampled_from([1, math.inf]))
def test_nearest_point(case, point, norm):
    Z, clouds = case
    nearest = Z.nearest_point(point, norm)
    if not clouds:
        assert nearest is None
        return
    assert shape(clouds).distance(shapely.Point(nearest)) < 1e-5
    distance = np.linalg.norm(nearest - point, norm)
    assert Z.nearest_point_milp(point, norm).solve().objective == pytest.approx(distance, abs=1e-5)
    ball = [[1, 0], [0, 1], [-1, 0], [0, -1]] if norm == 1 else [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    if distance > 1e-4:
        assert not shape(clouds).intersects(hull(point + (distance - 1e-4) * np.array(ball)))


def test_a_small_coordinate_is_not_lost_beside_a_large_one():
    Z = HybridZonotope.from_vertices([[0, 0], [1e9, 0], [5e8, 2e-5]])
    assert Z.support([0, 1]) >= 2e-5
    assert Z.contains([5e8, 2e-5], tolerance=1e-7)


def test_a_plain_zonotope_needs_no_solver(monkeypatch):
    monkeypatch.delattr(MILPProblem, "load")
    Z = HybridZonotope(np.ones((2, 30)), np.eye(2), [1, 0])
    assert not Z.is_empty()
    assert Z.support([1, 0]) == pytest.approx(32)
    assert Z.bounding_box()[0] == pytest.approx([-30, -31])
    assert Z.minimum_norm() == 0
    assert len(Z.pieces()) == 4


@pytest.mark.parametrize("query", ["is_empty", "bounding_box", "volume", "pieces", "minimum_norm"])
def test_an_unknown_backend_is_refused_even_if_it_is_not_needed(query):
    with pytest.raises(BackendError, match="unknown backend"):
        getattr(box(0, 1), query)(backend="nonesuch")


@pytest.mark.parametrize("query", ["is_empty", "bounding_box", "volume", "minimum_norm"])
def test_a_time_out_is_an_error_and_never_an_answer(query):
    A = np.random.default_rng(0).integers(0, 100, (5, 13)).repeat(3, axis=1) + np.arange(39)
    Z = HybridZonotope(np.eye(1), np.ones((1, 39)), [0], None, A, A.sum(axis=1) % 2)
    with pytest.raises(TimeLimitError):
        getattr(Z, query)(time_limit=0)
