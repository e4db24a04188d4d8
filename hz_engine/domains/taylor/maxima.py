"""Upper bounds on Taylor models that cost more than `greatest`, and are tighter."""

import numpy as np

from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Floats

#: The weights with which two values are mixed. Each pair adds up to 1 exactly.
MIXTURES = np.array([[k / 8, 1 - k / 8] for k in range(9)])
#: Passes of coordinate ascent towards the top of a concave function.
PASSES = 2


def mixed(values: TaylorModels) -> TaylorModels:
    """Return, for each set, a value that is not negative wherever all of these are not.

    It is the mixture of the two lowest that has the least bound. Each may reach 0 somewhere,
    and yet not both at one point.
    """
    rows = np.arange(len(values.remainder))
    if values.remainder.shape[1] == 1:
        return values[:, 0]
    scales = 1 / (values.radius + 1e-300)
    remainder = (values.remainder + rounding(len(values.terms)) * values.size) * scales
    values = TaylorModels(values.terms * scales, remainder, values.parameters)
    lowest = values.greatest().argpartition(1, axis=1)[:, :2]
    mixtures = values[rows[:, None], lowest].mapped(MIXTURES)
    return mixtures[rows, mixtures.greatest().argmin(axis=1)]


def greatest(values: TaylorModels) -> Floats:
    """Bound one value of each set, as a · ξ + ξᵀ Q ξ with Q split by the signs of its eigenvalues.

    The concave part is below its tangent at any point, and ascent finds a good one.
    """
    plain, n = values.greatest(), values.parameters
    if not values.curved or not (known := np.isfinite(plain)).any():
        return plain
    values, (i, j), axes = values[known], np.triu_indices(n, 1), np.arange(n)
    a, squares, Q = (
        values.linear.T,
        values.terms[1 + n : 1 + 2 * n].T,
        np.zeros((known.sum(), n, n)),
    )
    Q[:, i, j] = Q[:, j, i] = values.terms[1 + 2 * n : values.named].T / 2
    Q[:, axes, axes] = 2 * squares
    curvatures, directions = np.linalg.eigh(Q)
    curvatures = np.maximum(curvatures, 0.0)
    convex = (directions * curvatures[:, None]) @ directions.swapaxes(1, 2)
    concave, top = Q - convex, np.sign(a)
    for k in np.tile(axes, PASSES):
        slope = a[:, k] + 2 * (concave[:, k] * top).sum(axis=1)
        top[:, k] = np.clip(top[:, k] + slope / (2 * np.abs(concave[:, k, k]) + 1e-300), -1, 1)
    bent = (concave @ top[..., None])[..., 0]
    most = np.abs(a + 2 * bent).sum(axis=1) - (bent * top).sum(axis=1)
    most += np.minimum(np.abs(convex).sum(axis=(1, 2)), n * curvatures[:, -1])
    most += values.centre - squares.sum(axis=1) + values.of_first(values.named).remainder
    # This also covers the eigenvalues' errors, by which the concave part may be a little convex.
    plain[known] = np.fmin(plain[known], most + 4 * n * n * rounding(n * n) * values.size)
    return plain
