"""Exact pieces against Qhull, the solver, and points that are tested one by one."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from hz_engine import HybridZonotope, Polyhedron, UndecidedError, forward_sets
from hz_engine.deadline import NEVER, Deadline
from hz_engine.geometry.exact import complement
from hz_engine.geometry.exact.cones import TooLargeError, Work, dot, whole
from hz_engine.geometry.exact.convex import Convex, exact, least_box
from hz_engine.sets.hybrid_zonotope import unwrap
from hz_engine.sets.pieces.exact import exact_pieces
from hz_engine.sets.pieces.leaves import Budget
from tests.loops import bare, box, double_integrator, randoms

DIMS = st.integers(2, 4)


def hull(points):
    points = np.asarray(points, float)
    return Convex.hull(map(exact, points), np.zeros(points.shape[1]), Work(math.inf, NEVER))


def pieces(Z):
    return exact_pieces(unwrap(Z).description, Budget(None, NEVER))


@given(randoms, DIMS)
def test_a_hull_has_qhulls_vertices_and_facets(random, dim):
    points = random.normal(size=(12, dim))
    found, reference = hull(points), ConvexHull(points)
    assert set(found.points) == set(map(exact, points[reference.vertices]))
    assert len(found.faces) == len(reference.equations) + 2 * dim
    for face in found.faces:
        assert max(face.excess(each) for each in map(exact, points)) == 0


@given(randoms, DIMS)
def test_points_of_a_grid_tie_and_still_give_the_hull(random, dim):
    points = random.integers(3, size=(random.integers(1, 9), dim)).astype(float)
    found, Z = hull(points), HybridZonotope.from_vertices(points)
    for point in random.integers(5, size=(10, dim)) / 2:
        assert found.holds(exact(point)) == Z.contains(point) != found.excludes(exact(point))


@given(randoms, st.sampled_from([1e-6, 1.0, 1e9]))
def test_rounded_faces_err_as_they_are_asked(random, scale):
    found = hull(scale * (random.normal(size=(6, 3)) + 100))
    inner, outer = (found.offsets(found.extent, outer=each) for each in (False, True))
    for face, normal, low, high in zip(found.faces, found.rounded.H, inner, outer, strict=True):
        heights = [
            sum(Fraction(a) * x for a, x in zip(normal, point, strict=True))
            for point in found.points
            if not face.excess(point)
        ]
        assert low <= min(heights) and max(heights) <= high <= low + 1e-12 * scale
        assert np.linalg.norm(normal) == pytest.approx(1)


MADE = {
    "sum": lambda A, B, M: A + B,
    "map": lambda A, B, M: M @ (A | B) + [0.3, 0.1],
    "map of faces": lambda A, B, M: M @ (box([-1, -1], [1, 1]) & A),
    "projection": lambda A, B, M: np.hstack([M, M.T]) @ A.cartesian_product(B),
    "zonotope": lambda A, B, M: HybridZonotope.from_zonotope(np.hstack([M, M.T]), [1, 0]),
    "preimage": lambda A, B, M: box([-2, -2], [2, 2]).intersection(B, M),
    "matrices": lambda A, B, M: bare((A | B) + box([0, 0], [0.5, 0])),
}


@pytest.mark.parametrize("made", MADE.values(), ids=MADE)
def test_operations_keep_the_set(made):
    random = np.random.default_rng(1)
    A, B = (HybridZonotope.from_vertices(random.normal(size=(5, 2))) for _ in range(2))
    found = pieces(Z := made(A, B, random.normal(size=(2, 2))))
    lower, upper = Z.bounding_box()
    points = random.uniform(lower - 0.1, upper + 0.1, (40, 2))
    inside = [any(each.holds(exact(x)) for each in found) for x in points]
    assert inside == [Z.contains(x) for x in points] and 3 < sum(inside) < 39


def test_matrices_resolve_what_a_solver_cannot():
    (found,) = pieces(bare(box([-1e9] * 2, [1e9] * 2) & box([1, 2], [1 + 2**-10, 3])))
    assert found.bounds == ([1, 2], [1 + Fraction(1, 1024), 3])


def test_what_is_costly_or_hangs_on_rounding_is_left_to_other_routes():
    corner = box([0, 0], [0.3, 0.3]) & Polyhedron.from_halfspaces([-1, -1], -0.6)
    wide = HybridZonotope.from_zonotope(np.random.default_rng(0).normal(size=(6, 30)), np.zeros(6))
    for Z in (corner + box([0, 0], [1, 1]), wide, forward_sets(double_integrator(), corner, 1)[1]):
        assert pieces(Z) is None


def test_work_ends_at_its_limit_and_at_the_deadline():
    points = list(map(exact, np.random.default_rng(0).normal(size=(30, 3))))
    with pytest.raises(TooLargeError):
        Convex.hull(points, np.zeros(3), Work(100, NEVER))
    with pytest.raises(UndecidedError, match="time limit"):
        Convex.hull(points, np.zeros(3), Work(math.inf, Deadline.after(0)))


def test_the_least_box_at_a_scale_that_defeats_a_solver():
    P = Polyhedron.from_halfspaces(
        np.array([[1, 1], [-1, 0.5], [0, -2]]) / 2**30, [2**20 + 2, 1 - 2**20, 0]
    )
    found = least_box(P, NEVER)
    assert found.lower.tolist() == [2**50 - 2**30, 0]
    assert found.upper.tolist() == [2**50 + 2**31, 2**31]
    assert HybridZonotope.from_polyhedron(P).contains([2**50, 2**30])
    assert (
        least_box(Polyhedron.from_halfspaces([[1, 1], [1, -1]], [1, 1]), NEVER).lower[0] == -np.inf
    )


@settings(max_examples=10)
@given(randoms, st.integers(2, 3))
def test_parts_are_the_outside_also_where_faces_tie(random, dim):
    members = [hull(random.integers(4, size=(dim + 2, dim))) for _ in range(3)]
    rows = [[face.row(dim) for face in each.faces] for each in members]
    overlapping = complement.overlapping(rows, dim, 10_000, Work(math.inf, NEVER))
    disjoint = complement.disjoint(rows, dim, Work(math.inf, NEVER))
    solid = [
        np.linalg.matrix_rank(np.float64(it.points) - np.float64(it.points[0])) == dim
        for it in members
    ]
    for point in itertools.product(np.arange(-1, 8 - dim) / 2, repeat=dim):
        inside, x = [each.holds(exact(np.array(point))) for each in members], whole([*point, 1])
        heights = [
            [max((dot(row, x) for row in it.rows), default=-1) for it in each]
            for each in (overlapping, disjoint)
        ]
        assert any(h < 0 for h in heights[0]) != any(inside)
        assert any(inside) or any(h <= 0 for h in heights[1])
        assert sum(h < 0 for h in heights[1]) <= 1 - any(np.logical_and(inside, solid))
