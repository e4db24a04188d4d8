import numpy as np
import pytest
from scipy.optimize import linprog

from hz_engine import HybridZonotope
from hz_engine.sets.hybrid_zonotope import unwrap
from hz_engine.sets.queries.tableau import Tableau


@pytest.mark.parametrize("seed", range(12))
def test_supports_agree_with_scipy(seed):
    random = np.random.default_rng(seed)
    n, m = 8 + 2 * seed, 1 + seed
    # Whole numbers make ties, and the last row repeats the first.
    G, A = (random.integers(-2, 3, (rows, n)).astype(float) for rows in (3, m))
    A = np.vstack([A, A[:1]])
    b, directions = A @ random.uniform(-1, 1, n), np.vstack([np.eye(3), -np.ones(3), np.zeros(3)])
    Z = HybridZonotope.from_constrained_zonotope(G, [0, 0, 0], A, b)
    bounds, points = Tableau.of(unwrap(Z)).supports(directions)
    expected = [-linprog(-d @ G, A_eq=A, b_eq=b, bounds=(-1, 1)).fun for d in directions]
    assert bounds == pytest.approx(expected, abs=1e-8)
    assert (directions * points).sum(axis=1) == pytest.approx(expected, abs=1e-8)
    assert (bounds >= (directions * points).sum(axis=1)).all()


def test_an_empty_set_is_left_to_the_backend():
    Z = HybridZonotope.from_constrained_zonotope(np.eye(2), [0, 0], [[1, 1]], [2.001])
    assert Tableau.of(unwrap(Z)).supports(np.eye(2)) is None
    assert Z.bounding_box()[0].tolist() == [np.inf, np.inf]
