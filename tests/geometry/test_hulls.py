import numpy as np
import pytest
from scipy.spatial import ConvexHull

from hz_engine.geometry.hulls import axis_grain, hull_faces, hull_vertices, measures, union_volume


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_measures_are_the_volumes_of_the_hulls(dim):
    random = np.random.default_rng(dim)
    pieces = [random.normal(size=(count, dim)) for count in range(dim + 1, 12)]
    assert measures(pieces) == pytest.approx([ConvexHull(each).volume for each in pieces])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_flat_is_exactly_zero_and_thin_is_not(dim):
    random = np.random.default_rng(dim)
    turn = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    cube = np.array(np.meshgrid(*[[0.0, 1.0]] * dim)).reshape(dim, -1).T
    flat, thin = ((cube * [width, 1, 1][:dim]) @ turn + 3 for width in (1e-15, 1e-10))
    found = measures([flat, thin, flat[:1], np.zeros((3, dim)), 1e-20 * cube])
    assert found == pytest.approx([0, 1e-10, 0, 0, 1e-20**dim], rel=1e-4, abs=0)


def test_union_volume_counts_overlap_once():
    assert union_volume(list(np.array([[[0.0], [5]], [[1], [2]], [[4], [6]], [[8], [7]]]))) == 7
    square = np.array([[0.0, 0], [2, 2], [0, 2], [2, 0]])
    assert union_volume([square, square + 1, square[:2] + 9]) == 7
    assert union_volume([]) == 0


def test_hull_vertices_drop_repeats_and_points_on_edges():
    points = np.array([[0, 0], [1, 1], [0.5, -1e-16], [1, 0], [1 + 2e-16, 1], [0.6, 0.3]])
    corners = hull_vertices(points).round(12).tolist()
    start = corners.index([0, 0])
    assert corners[start:] + corners[:start] == [[0, 0], [1, 0], [1, 1]]
    assert sorted(hull_vertices(np.outer([2.0, 0, 1, 3], [1, 1, 1]))[:, 0]) == [0, 3]


def test_a_flat_hull_has_opposite_faces():
    H, h = hull_faces(np.array([[0.0, 0, 0], [1, 1, 1]]))
    inside = [(H @ x <= h + 1e-12).all() for x in ([0.5] * 3, [0.5, 0.5, 0.6], [1.1] * 3)]
    assert inside == [True, False, False]


@pytest.mark.parametrize("constant", range(4))
def test_a_coordinate_that_is_zero_throughout_does_not_turn_the_faces(constant):
    flat = np.array([[0, 0], [1, 0], [0, 1]]) @ np.array([[1, 2, 0.3], [0.7, -1, 2]])
    points = np.insert(flat, constant, 0.0, axis=1)
    H, h = hull_faces(points, axis_grain(points))
    off = np.insert(np.cross(flat[1], flat[2]), constant, 0.0)
    assert (H @ points.mean(axis=0) <= h + 1e-14).all()
    for point in (points.mean(axis=0) + 1e-3 * off, 0.51 * (points[1] + points[2])):
        assert (H @ point - h).max() > 1e-4
