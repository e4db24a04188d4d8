"""Affine maps that are within a proved distance of a function, all over a box."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics.arrays import Floats, Ints


class Linearization(NamedTuple):
    """Each value is within `remainder` of W x + b. That is NaN if the function may be undefined."""

    W: Floats
    b: Floats
    remainder: Floats


@np.errstate(all="ignore")
def linearized(
    function: Callable[[TaylorModels], TaylorModels], lower: Floats, upper: Floats, axes: Ints
) -> Linearization:
    """The map depends on the coordinates in `axes` alone."""
    inputs = TaylorModels.of_boxes(lower[None], upper[None], axes)
    values = function(inputs)
    radii = inputs.linear[np.arange(axes.size), 0, axes]
    W = np.zeros((values.remainder.shape[1], lower.size))
    W[:, axes] = np.nan_to_num(values.linear[:, 0].T / radii, posinf=0.0, neginf=0.0)
    # Any slopes would do: what they leave is enclosed, with the rounding of this difference.
    rest = values.beside(inputs).mapped(np.hstack([np.eye(len(W)), -W]))
    return Linearization(W, rest.centre[0], rest.radius[0])


def around(lower: Floats, upper: Floats, factors: Floats | float) -> tuple[Floats, Floats]:
    """Return a box enlarged about its centre. A side that is nearly flat is first given a width."""
    size = np.maximum(upper, -lower)
    radii = np.maximum(upper / 2 - lower / 2, 1e-3 * size + 1e-6 * (size.max() or 1.0)) * factors
    return lower / 2 + upper / 2 - radii, lower / 2 + upper / 2 + radii
