"""Affine maps that are within a proved distance of a function, all over a box."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.polyhedron import Polyhedron, halfspaces


class Linearization(NamedTuple):
    """Each value is within `remainder` of W x + b. That is NaN if the function may be undefined."""

    W: Floats
    b: Floats
    remainder: Floats
    #: A bound on |W| |x| in the box.
    sizes: Floats

    def preimage(self, normals: Floats, offsets: Floats) -> Polyhedron:
        """Return a polyhedron that holds the points of the box whose values are within faces."""
        sizes = np.abs(normals) @ (np.abs(self.b) + self.remainder + self.sizes) + np.abs(offsets)
        offsets = offsets - normals @ self.b + np.abs(normals) @ self.remainder
        return halfspaces(normals @ self.W, offsets + rounding(self.b.size) * sizes)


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
    return Linearization(W, rest.centre[0], rest.radius[0], np.abs(W) @ inputs.size[0])


def around(lower: Floats, upper: Floats, factors: Floats | float) -> tuple[Floats, Floats]:
    """Return a box enlarged about its centre. A side that is nearly flat is first given a width."""
    size = np.maximum(upper, -lower)
    radii = np.maximum(upper / 2 - lower / 2, 1e-3 * size + 1e-6 * (size.max() or 1.0)) * factors
    return lower / 2 + upper / 2 - radii, lower / 2 + upper / 2 + radii
