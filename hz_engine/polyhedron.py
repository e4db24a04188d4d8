"""Convex polyhedra given by their faces. Unlike hybrid zonotopes, they may be unbounded."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hz_engine import arrays
from hz_engine.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Polyhedron:
    """The closed set {x : lower ≤ x ≤ upper, H x ≤ h}. Make one with a `from_` method.

    >>> Polyhedron.from_halfspaces([[1, 1]], [2]).contains([-5, 7])
    True
    """

    lower: Floats
    upper: Floats
    H: Floats
    h: Floats

    @classmethod
    def from_box(cls, lower: ArrayLike, upper: ArrayLike) -> "Polyhedron":
        """Return a box, whose corners may be infinite."""
        return box(*arrays.interval(lower, upper, infinite=True))

    @classmethod
    def from_halfspaces(cls, H: ArrayLike, h: ArrayLike) -> "Polyhedron":
        """Return {x : H x ≤ h}. A vector H is one half-space."""
        normals = arrays.matrix(np.atleast_2d(arrays.numbers(H, "H")), "H")
        return halfspaces(normals, arrays.vector(h, "h", len(normals)))

    @property
    def dim(self) -> int:
        return self.lower.size

    def contains(self, point: ArrayLike, tolerance: float = 0.0) -> bool:
        """Say whether the point is beyond no face by more than `tolerance`."""
        return bool(excess(self, arrays.vector(point, "point", self.dim)) <= tolerance)

    def __repr__(self) -> str:
        return f"Polyhedron(dim={self.dim}, faces={self._faces[1].size})"

    @cached_property
    def _faces(self) -> tuple[Floats, Floats]:
        above, below = np.flatnonzero(self.upper < np.inf), np.flatnonzero(self.lower > -np.inf)
        axes = np.concatenate([above, below])
        sides = np.zeros((axes.size, self.dim))
        sides[np.arange(axes.size), axes] = np.repeat([1.0, -1.0], [above.size, below.size])
        lengths = np.abs(self.H).max(axis=1, initial=0.0)
        lengths[lengths == 0] = 1.0
        # Repeated preimages under a contraction push a face past every float.
        with np.errstate(over="ignore"):
            distances = (self.h / lengths).clip(-1e300, 1e300)
        offsets = np.concatenate([self.upper[above], -self.lower[below], distances])
        return np.concatenate([sides, self.H / lengths[:, None]]), offsets


def box(lower: Floats, upper: Floats) -> Polyhedron:
    """Return the box with these corners, unchecked."""
    return Polyhedron(lower, upper, np.empty((0, lower.size)), np.empty(0))


def halfspaces(H: Floats, h: Floats) -> Polyhedron:
    """Return {x : H x ≤ h}, unchecked. Rows of the form ±xᵢ ≤ h become bounds."""
    lower, upper = np.full(H.shape[1], -np.inf), np.full(H.shape[1], np.inf)
    axial = (np.count_nonzero(H, axis=1) == 1) & (np.abs(H).sum(axis=1) == 1)
    for normal, offset in zip(H[axial], h[axial], strict=True):
        upper[normal > 0] = np.minimum(upper[normal > 0], offset)
        lower[normal < 0] = np.maximum(lower[normal < 0], -offset)
    return Polyhedron(lower, upper, H[~axial], h[~axial])


def faces(polyhedron: Polyhedron) -> tuple[Floats, Floats]:
    """Return all faces as normals and offsets, each normal scaled to a largest entry of 1."""
    return polyhedron._faces


def excess(polyhedron: Polyhedron, points: Floats) -> Floats:
    """Return how far each point is beyond its worst face; negative strictly inside."""
    normals, offsets = faces(polyhedron)
    # Faces first, since numpy reduces fastest over the outer axis.
    heights = (normals.dot(points.T).T - offsets).T
    worst: Floats = np.maximum.reduce(heights, initial=-np.inf)
    return worst


def meet(first: Polyhedron, second: Polyhedron) -> Polyhedron:
    """Return the intersection."""
    return Polyhedron(
        np.maximum(first.lower, second.lower),
        np.minimum(first.upper, second.upper),
        np.concatenate([first.H, second.H]),
        np.concatenate([first.h, second.h]),
    )


def times(first: Polyhedron, second: Polyhedron) -> Polyhedron:
    """Return the Cartesian product."""
    H = np.zeros((first.h.size + second.h.size, first.dim + second.dim))
    H[: first.h.size, : first.dim] = first.H
    H[first.h.size :, first.dim :] = second.H
    return Polyhedron(
        np.concatenate([first.lower, second.lower]),
        np.concatenate([first.upper, second.upper]),
        H,
        np.concatenate([first.h, second.h]),
    )


def preimage(polyhedron: Polyhedron, M: Floats, v: Floats) -> Polyhedron:
    """Return {x : M x + v ∈ polyhedron}."""
    normals, offsets = faces(polyhedron)
    return halfspaces(normals @ M, offsets - normals @ v)
