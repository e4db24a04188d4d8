import numpy as np
import pytest

from hz_engine import HybridZonotope
from hz_engine.sets.hybrid_zonotope import unwrap
from hz_engine.sets.queries import corners


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_kept_corners_give_the_supports_of_the_matrices(dim):
    random = np.random.default_rng(dim)
    hulls = [HybridZonotope.from_vertices(random.normal(size=(4, dim))) for _ in range(3)]
    Z = HybridZonotope.union_of(hulls) | HybridZonotope.from_box([0] * dim, [1.5] * dim)
    for W in (Z, Z.halfspace_intersection(np.ones(dim), 0.5)):
        for direction in random.normal(size=(3, dim)):
            found, right = W.support_interval(direction), W.to_milp(direction).solve().objective
            assert [found.lower, found.upper] == pytest.approx([right, right], abs=1e-6)
            found.point[:] = np.nan
        assert corners.of(unwrap(W).description) is not None
