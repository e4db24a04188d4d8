"""Convex polyhedra given by their faces. Unlike hybrid zonotopes, they may be unbounded."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.display import Displayed, Table
from hz_engine.numerics import arrays, outward
from hz_engine.numerics.arrays import Floats

#: Past this many entries, faces are scaled by powers of two without a look for a better divisor.
_MAX_DIVIDED = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Polyhedron(Displayed):
    """The closed set {x : lower ≤ x ≤ upper, H x ≤ h}. Make one with a `from_` method.

    Examples:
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
        """The dimension of the space that it lies in."""
        return self.lower.size

    def contains(self, point: ArrayLike, tolerance: float = 0.0) -> bool:
        """Say whether the point is beyond no face by more than `tolerance`."""
        return bool(excess(self, arrays.vector(point, "point", self.dim)) <= tolerance)

    def _facts(self) -> dict[str, Any]:
        bounds = Table(
            ["", "lower", "upper"], list(zip(range(self.dim), self.lower, self.upper, strict=True))
        )
        faces = Table(["H", "h"], list(zip(self.H, self.h, strict=True)))
        return {"bounds": bounds, "H x ≤ h": faces if self.h.size else None}

    def __repr__(self) -> str:
        return f"Polyhedron(dim={self.dim}, faces={self._faces[1].size})"

    @cached_property
    def _faces(self) -> tuple[Floats, Floats]:
        above, below = np.flatnonzero(self.upper < np.inf), np.flatnonzero(self.lower > -np.inf)
        axes = np.concatenate([above, below])
        sides = np.zeros((axes.size, self.dim))
        sides[np.arange(axes.size), axes] = np.repeat([1.0, -1.0], [above.size, below.size])
        divisors = _divisors(self.H, self.h)
        # Repeated preimages under a contraction push a face past every float.
        with np.errstate(over="ignore"):
            distances = (self.h / divisors).clip(-1e300, 1e300)
        offsets = np.concatenate([self.upper[above], -self.lower[below], distances])
        return np.concatenate([sides, self.H / divisors[:, None]]), offsets

    @cached_property
    def _lengths(self) -> Floats:
        return np.asarray(np.abs(self._faces[0]).max(axis=1, initial=1.0))


class _Verbatim(Polyhedron):
    @cached_property
    def _faces(self) -> tuple[Floats, Floats]:
        normals, offsets = faces(box(self.lower, self.upper))
        return np.concatenate([normals, self.H]), np.concatenate([offsets, self.h])


def verbatim(P: Polyhedron) -> Polyhedron:
    """Return the same set with `faces` that are not scaled, so each slack keeps its units."""
    return _Verbatim(P.lower, P.upper, P.H, P.h)


def _divisors(H: Floats, h: Floats) -> Floats:
    """Return each row's largest entry if it divides the row exactly, and else a power of two."""
    lengths = np.abs(H).max(axis=1, initial=0.0)
    lengths[lengths == 0] = 1.0
    powers: Floats = np.ldexp(0.5, np.frexp(lengths)[1])
    if H.size > _MAX_DIVIDED or (powers == lengths).all():
        return powers
    exact = outward.divides(np.column_stack([H, h]), lengths[:, None]).all(axis=1)
    return np.where(exact, lengths, powers)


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
    """Return all faces as normals and offsets, scaled exactly to largest entries in [1, 2)."""
    return polyhedron._faces


def excess(polyhedron: Polyhedron, points: Floats) -> Floats:
    """Return how far each point is beyond its worst face; negative strictly inside."""
    normals, offsets = faces(polyhedron)
    # Faces first, since numpy reduces fastest over the outer axis.
    heights = ((normals.dot(points.T).T - offsets) / polyhedron._lengths).T
    worst: Floats = np.maximum.reduce(heights, initial=-np.inf)
    return worst


def meet(*each: Polyhedron) -> Polyhedron:
    """Return the intersection."""
    if len(each) == 1:
        return each[0]
    return Polyhedron(
        np.maximum.reduce([P.lower for P in each]),
        np.minimum.reduce([P.upper for P in each]),
        np.concatenate([P.H for P in each]),
        np.concatenate([P.h for P in each]),
    )


def times(*each: Polyhedron) -> Polyhedron:
    """Return the Cartesian product."""
    H = np.zeros((sum(P.h.size for P in each), sum(P.dim for P in each)))
    row = column = 0
    for P in each:
        H[row : row + P.h.size, column : column + P.dim] = P.H
        row, column = row + P.h.size, column + P.dim
    return Polyhedron(
        np.concatenate([P.lower for P in each]),
        np.concatenate([P.upper for P in each]),
        H,
        np.concatenate([P.h for P in each]),
    )


def padded(P: Polyhedron, dim: int) -> Polyhedron:
    """Return the set in this dimension, with its further coordinates free."""
    free = np.full(dim - P.dim, np.inf)
    return times(P, box(-free, free)) if free.size else P


def preimage(polyhedron: Polyhedron, M: Floats, *, extent: Floats) -> Polyhedron:
    """Return {x : M x ∈ polyhedron}, erring outward wherever |x| ≤ extent."""
    above, below = polyhedron.upper < np.inf, polyhedron.lower > -np.inf
    normals = polyhedron.H @ M
    error = outward.dot_error(np.abs(polyhedron.H) @ np.abs(M), len(M))
    # What is left where terms cancel is no direction, and must not be scaled into one.
    normals[np.abs(normals) <= error] = 0.0
    with np.errstate(over="ignore"):
        offsets = outward.sum_up(polyhedron.h, 2 * error @ np.minimum(extent, 1e300))
    return halfspaces(
        np.concatenate([M[above], -M[below], normals]),
        np.concatenate([polyhedron.upper[above], -polyhedron.lower[below], offsets]),
    )
