"""Enclosing a batch of zonotopes in ones with fewer generators, step after step.

Boxing the smallest generators wraps them anew at every step, until they are as large as the rest.
So each is absorbed instead: g = α b + r lengthens a kept generator b by |α|, and only r is boxed.
Lengths and angles are measured where the zonotope is round, which protects its thin directions.
"""

import numpy as np

from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Floats

#: How many kept generators each of the others is absorbed into.
PASSES = 2


def fewer(generators: Floats, budget: int) -> tuple[Floats, Floats]:
    """Take (generator, set, value). Return `budget` generators, and an interval for rounding."""
    count, sets, width = generators.shape
    scale = np.add.reduce(np.abs(generators)) + 1e-300
    lost = ~np.isfinite(scale).all(axis=1)
    unit = np.ascontiguousarray((generators / scale).swapaxes(0, 1))
    unit[lost] = 0.0
    variances, axes = np.linalg.eigh(unit.swapaxes(1, 2) @ unit)
    rounder = axes / np.sqrt(np.abs(variances) + 1e-10)[:, None]
    round_ = unit @ rounder
    lengths = np.einsum("sgv,sgv->sg", round_, round_)
    surplus, rows = count - budget + width, np.arange(sets)[:, None]
    order = lengths.argpartition(surplus - 1, axis=1)
    rest, kept = unit[rows, order[:, :surplus]], unit[rows, order[:, surplus:]]
    norms = np.sqrt(lengths[rows, order[:, surplus:]] + 1e-100)[..., None]
    gauges = rounder @ (round_[rows, order[:, surplus:]] / norms).swapaxes(1, 2)
    growth, places = np.ones(norms.shape), np.arange(count - surplus)
    for _ in range(PASSES):
        along = rest @ gauges
        shares = along * (np.abs(along).argmax(axis=2)[..., None] == places) / norms.swapaxes(1, 2)
        rest -= shares @ kept
        growth += np.abs(shares).sum(axis=1)[..., None]
    turned, plain = np.abs(rest @ axes).sum(axis=1), np.abs(rest).sum(axis=1)
    upright = np.log((plain + 1e-9) / (turned + 1e-9)).sum(axis=1) <= 0
    axes[upright], turned[upright] = np.eye(width), plain[upright]
    result = np.concatenate([kept * growth, (axes * turned[:, None]).swapaxes(1, 2)], axis=1)
    # The axes are orthogonal only to rounding, and so the errors of one value reach all.
    size = 1 + np.abs(result).sum(axis=(1, 2))[:, None]
    remainder = rounding(count + width * width) * size * scale
    remainder[lost] = np.nan
    return result.swapaxes(0, 1) * scale, remainder
