"""Sets from many boxes, which are given as rows of their lower and of their upper corners."""

import numpy as np

from hz_engine.numerics.arrays import Floats
from hz_engine.sets.form import Form
from hz_engine.sets.operations import identities


def fused(lower: Floats, upper: Floats) -> list[Form]:
    """Return the boxes as sets, with those that share a whole face joined."""
    count = len(lower) + 1
    while 1 < len(lower) < count:
        count = len(lower)
        for axis in range(lower.shape[1]):
            others = np.delete(np.hstack([lower, upper]), [axis, axis + lower.shape[1]], axis=1)
            order = np.lexsort((lower[:, axis], *others.T))
            lower, upper, others = lower[order], upper[order], others[order]
            joins = (others[1:] == others[:-1]).all(axis=1) & (lower[1:, axis] == upper[:-1, axis])
            lower, upper = lower[np.append(True, ~joins)], upper[np.append(~joins, True)]
    return [identities.box(low, high) for low, high in zip(lower, upper, strict=True)]
