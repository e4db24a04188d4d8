"""Bounds on Taylor models whose parameters also keep to some faces, by weak duality."""

import numpy as np

from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Floats

#: How often each face's multiplier is chosen anew, with the others held.
PASSES = 2


def greatest_within(values: TaylorModels, room: TaylorModels) -> Floats:
    """Bound each set's values from above, where none of its `room` is negative.

    Both have the same parameters. For any multipliers λ ≥ 0, a value is at most value + λ · room.
    """
    cutting = np.flatnonzero((room.centre < room.radius).any(axis=0))
    # As (set, value or face, parameter).
    slopes, normals = values.linear.transpose(1, 2, 0), room.linear.transpose(1, 2, 0)
    offsets = room.centre + room.extents[1]
    weights, sizes = np.zeros((cutting.size, *values.centre.shape)), values.size
    for k, face in [*enumerate(cutting)] * (PASSES if cutting.size > 1 else 1):
        normal = normals[:, face, None]
        best = _multiplier(slopes - weights[k, ..., None] * normal, normal, offsets[:, face, None])
        slopes, weights[k] = slopes + (best - weights[k])[..., None] * normal, best
    weights = weights.transpose(1, 2, 0)
    slopes = values.linear.transpose(1, 2, 0) + weights @ normals[:, cutting]
    most = values.centre + values.extents[1] + np.abs(slopes).sum(axis=2)
    most += (weights @ offsets[:, cutting, None])[..., 0]
    sizes = sizes + (weights @ room.size[:, cutting, None])[..., 0]
    most += 2 * rounding(len(values.terms) + cutting.size) * sizes
    return np.asarray(np.fmin(most, values.greatest()))


def _multiplier(slopes: Floats, normal: Floats, offset: Floats) -> Floats:
    """Return the λ ≥ 0 that makes λ offset + ‖slopes + λ normal‖₁ least. It is at a kink."""
    against = slopes * normal < 0
    kinks = np.where(against, -slopes / np.where(against, normal, 1.0), 0.0)
    order = kinks.argsort(axis=2)
    rises = 2 * np.take_along_axis(np.broadcast_to(np.abs(normal), kinks.shape), order, 2)
    rising = (offset - np.abs(normal).sum(axis=2))[..., None] + rises.cumsum(axis=2) >= 0
    first = np.take_along_axis(order, rising.argmax(axis=2)[..., None], 2)
    found = np.take_along_axis(kinks, first, 2)[..., 0]
    return np.asarray(np.where(offset < np.abs(normal).sum(axis=2), found, 0.0))
