"""Linear programs over free columns, with entries that should be 0 and are 6e-17."""

import numpy as np
import pytest

from hz_engine.milp import MILPProblem, Status
from hz_engine.testing.conformance import assert_optimum

INF = np.inf


def normals(count):
    angles = np.arange(count) * 2 * np.pi / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize("count", [4, 8, 12, 64])
@pytest.mark.parametrize("centre", [(0, 0), (2, 1), (-30, 0.1), (1e4, -1e4)])
def test_a_regular_polygon_has_its_extent(backend, count, centre):
    H, axes = normals(count), np.vstack([np.eye(2), -np.eye(2)])
    results = MILPProblem(H, -INF, H @ centre + 1, -INF, INF).solve_many(axes, backend)
    for axis, result in zip(axes, results, strict=True):
        assert_optimum(result, axis @ centre - 1)


@pytest.mark.parametrize("noise", [1e-30, 1e-16, 1e-12, 1e-10])
def test_a_box_whose_zeros_are_all_noise(backend, noise):
    random = np.random.default_rng(0)
    axes, centre = np.vstack([np.eye(5), -np.eye(5)]), random.integers(-3, 4, 5)
    H = axes + noise * random.normal(size=axes.shape)
    results = MILPProblem(H, -INF, axes @ centre + 1, -INF, INF).solve_many(axes, backend)
    for axis, result in zip(axes, results, strict=True):
        assert result.status is Status.OPTIMAL
        assert result.bound == pytest.approx(axis @ centre - 1, abs=1e-7)


def test_an_empty_square_is_infeasible(backend):
    problem = MILPProblem(normals(4), -INF, [1, 1, -2, 1], -INF, INF)
    assert problem.solve(backend).status is Status.INFEASIBLE


def test_a_square_with_no_top_is_bounded_only_below(backend):
    # Its sides part, by 1e-16 for each unit of height.
    H = [[1, -6e-17], [-1, -6e-17], [-1.8e-16, -1]]
    least, most = MILPProblem(H, -INF, 1, -INF, INF).solve_many([[0, 1], [0, -1]], backend)
    assert_optimum(least, -1)
    assert most.status is Status.UNBOUNDED
    leaning = MILPProblem([[1, 6e-17], H[2]], -INF, 1, -INF, INF, None, [0, -1])
    assert leaning.solve(backend).status is Status.UNBOUNDED


@pytest.mark.parametrize("side", [1, -2])
@pytest.mark.parametrize("cost", [[-1, 0], [0, 0]])
def test_a_residue_that_matters_far_away_is_not_forgotten(backend, side, cost):
    # x ≥ 0 and x ≤ side − 1e-17 y: far enough down, x is as large as one likes.
    problem = MILPProblem([[1, 1e-17], [0, 1]], -INF, [side, 0], [0, -INF], INF, None, cost)
    result = problem.solve(backend)
    assert result.status is not Status.INFEASIBLE
    assert result.bound == (-INF if any(cost) else 0)
