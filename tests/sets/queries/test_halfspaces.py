import numpy as np
import pytest
from scipy.spatial import ConvexHull

from hz_engine import HybridZonotope, InputError

box = HybridZonotope.from_box


def rows(H, h):
    return sorted(np.column_stack([H, h]).round(7).tolist())


@pytest.mark.parametrize("dim", [2, 3, 5])
def test_a_hull_has_the_facets_of_qhull(dim):
    points = np.random.default_rng(dim).normal(size=(dim + 4, dim))
    planes = ConvexHull(points).equations
    Z = HybridZonotope.from_vertices(points)
    for each in (Z, HybridZonotope(Z.Gc, Z.Gb, Z.c, Z.Ac, Z.Ab, Z.b)):
        np.testing.assert_allclose(
            rows(*each.halfspaces()), rows(planes[:, :-1], -planes[:, -1]), atol=1e-6
        )


@pytest.mark.parametrize("dim", [2, 12])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_tightened_simplex_has_no_row_to_spare(dim, unit):
    H = np.vstack([-np.eye(dim), np.ones(dim), 3 * np.ones(dim), np.eye(dim)[0]])
    simplex = HybridZonotope.from_halfspaces(H, unit * np.array([0] * dim + [1, 3, 1]))
    tube = box(np.full(dim, -0.01 * unit), np.full(dim, 0.01 * unit))
    found, offsets = simplex.pontryagin_difference(tube).halfspaces()
    expected = [-0.01] * dim + [(1 - 0.01 * dim) / dim**0.5]
    normals = np.vstack([-np.eye(dim), np.full(dim, dim**-0.5)])
    np.testing.assert_allclose(rows(found, offsets / unit), rows(normals, expected), atol=1e-6)


@pytest.mark.parametrize("dim", [1, 3, 8])
def test_flat_and_empty_sets_come_back(dim):
    flat = box(np.zeros(dim), np.arange(dim))
    empty = flat.halfspace_intersection(np.ones((1, dim)), [-1])
    assert len(flat.halfspaces()[1]) == 2 * dim
    np.testing.assert_allclose(
        HybridZonotope.from_halfspaces(*flat.halfspaces()).bounding_box(),
        [np.zeros(dim), np.arange(dim)],
        atol=1e-6,
    )
    assert rows(*empty.halfspaces()) == [[0] * dim + [-1]]
    assert HybridZonotope.from_halfspaces(*empty.halfspaces()).is_empty()


def test_a_union_must_be_convex():
    left, turn = box([0, 0], [1, 1]), np.array([[0.6, -0.8], [0.8, 0.6]])
    whole = turn @ box([0, 0], [2, 1])
    assert rows(*(turn @ (left | left + np.array([1, 0]))).halfspaces()) == rows(
        *whole.halfspaces()
    )
    for shift in ([1 + 1e-8, 0], [1, 1e-8], [0.5, 0.5]):
        with pytest.raises(InputError, match="not convex"):
            (left | left + shift).halfspaces()
