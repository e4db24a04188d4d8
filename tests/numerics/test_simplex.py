import numpy as np
import pytest
from scipy.optimize import linprog

from hz_engine.numerics.simplex import maximised


@pytest.mark.parametrize(("n", "rows"), [(1, 2), (2, 5), (4, 12), (12, 30)])
def test_bounds_are_those_of_a_solver(n, rows):
    random = np.random.default_rng(n)
    A = random.normal(size=(12, rows, n)) * 10.0 ** random.integers(-6, 6, (12, rows, 1))
    b = np.abs(A).sum(axis=2) * random.uniform(-0.6 / n, 1.2, (12, rows))
    c = np.concatenate([random.normal(size=(12, 1, n)), np.tile(-np.eye(1, n), (12, 1, 1))], 1)
    bounds, points = maximised(c, A, b)
    scales = np.abs(A).sum(axis=2)
    for k, j in np.ndindex(bounds.shape):
        best = linprog(-c[k, j], A[k] / scales[k, :, None], b[k] / scales[k], bounds=(-1, 1))
        if best.status == 2:
            assert bounds[k, j] == -np.inf
        else:
            assert -1e-9 <= bounds[k, j] + best.fun <= 1e-4
            assert points[k, j] @ c[k, j] == pytest.approx(-best.fun, abs=1e-4)


def test_one_point_is_not_lost_and_rows_that_say_nothing_are_left_out():
    A = np.array([[[3.0, 0], [-3, 0], [1, 1], [-1, -1], [np.nan, 1], [0, 0], [1, 0]]])
    b = np.array([[1.0, -1, 1, -1, -5, 0, np.inf]])
    ((bound,),), _ = maximised(np.array([[[0.0, 3.0]]]), A, b)
    assert 2 <= bound <= 2 + 1e-5
