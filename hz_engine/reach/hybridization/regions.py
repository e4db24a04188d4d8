"""Polytopes of states, and the coordinates in which they are bisected."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.boxes import sampled

#: A vector joins a basis if this share of it is outside the span of those before it.
INDEPENDENT = 0.02
#: Up to this dimension a region also has faces across the corners of its principal box.
DIAGONALS = 6


def completed(vectors: Floats, scales: Floats, apart: float = INDEPENDENT) -> Floats:
    """Return a basis, as rows: these vectors as far as they are independent, then unit vectors.

    Angles are measured after dividing by the `scales`, which also give the rows their lengths.
    """
    n, rows = scales.size, list[Floats]()
    across = np.eye(n)
    for each in [*(vectors / scales), *[None] * n]:
        if len(rows) == n:
            break
        row = np.eye(n)[np.diag(across).argmax()] if each is None else each
        if (length := np.linalg.norm(new := across @ row)) > (
            each is not None
        ) * apart * np.linalg.norm(row):
            rows.append(row / np.linalg.norm(row))
            across = across - np.outer(new, new) / length**2
    return np.array(rows) * scales


def inversion_error(left: Floats, right: Floats) -> Floats:
    """Bound |I − left right|, entry by entry."""
    n = len(left)
    return np.asarray(np.abs(np.eye(n) - left @ right) + rounding(n) * np.abs(left) @ np.abs(right))


def directions(first: Floats, spread: Floats) -> Floats:
    """Return the normals for a region that is shaped as the rows of `spread` are.

    They are three bases and then any others: one that begins with `first`, the unit vectors, and
    the principal directions.
    """
    n, scales = spread.shape[1], np.sqrt((spread * spread).sum(axis=0))
    variances, axes = np.linalg.eigh((spread / scales).T @ (spread / scales))
    principal = (axes / np.sqrt(np.abs(variances) + 1e-8)).T / scales
    i, j = np.triu_indices(n if n <= DIAGONALS else 0, 1)
    diagonals = principal[i] + principal[j], principal[i] - principal[j]
    return np.vstack([completed(first, 1 / scales), np.eye(n), principal, *diagonals])


@dataclass(frozen=True, eq=False)
class OperatingRegion:
    """The states with `lower` ≤ `normals` x ≤ `upper`, for normals as `directions` gives them.

    The first basis gives its *coordinates*, in which it is covered by boxes.
    """

    normals: Floats
    lower: Floats
    upper: Floats
    #: A point well inside.
    centre: Floats

    @property
    def dim(self) -> int:
        return self.centre.size

    @property
    def radii(self) -> Floats:
        """Half its extent along each state."""
        return (self.upper - self.lower)[self.dim : 2 * self.dim] / 2

    @property
    def size(self) -> Floats:
        """A bound on each state's magnitude."""
        return np.maximum(self.upper, -self.lower)[self.dim : 2 * self.dim]

    def holds(self, lower: Floats, upper: Floats) -> bool:
        """Say whether it holds a set with these bounds along its normals."""
        return bool((self.lower <= lower).all() and (upper <= self.upper).all())

    def contains(self, states: Floats) -> Bools:
        heights = states @ self.normals.T
        return np.asarray(((self.lower <= heights) & (heights <= self.upper)).all(axis=1))

    def misses(self, states: TaylorModels) -> Bools:
        least, most = states.mapped(self.normals).box()
        return np.asarray(((most < self.lower) | (least > self.upper)).any(axis=1))

    def enclosed(self, lower: Floats, upper: Floats) -> TaylorModels:
        """Enclose its states in these boxes of coordinates, with a parameter for each one."""
        states = TaylorModels.of_boxes(lower, upper, np.arange(self.dim)).mapped(self._axes)
        error = inversion_error(self._axes, self.normals[: self.dim]) @ self.size
        return TaylorModels(states.terms, states.remainder + 2 * error, states.parameters)

    def samples(self, count: int, random: np.random.Generator) -> Floats:
        """Return points of it, most of which are on its boundary."""
        n, middle, points = self.dim, self.normals @ self.centre, []
        for basis in (slice(n), slice(2 * n, 3 * n)):
            heights = sampled(self.lower[basis], self.upper[basis], count // 2, random, faces=0.5)
            points.append(np.linalg.solve(self.normals[basis], heights.T).T)
        offsets = np.concatenate(points) - self.centre
        rises = offsets @ self.normals.T
        gauges = (rises / (np.where(rises > 0, self.upper, self.lower) - middle)).max(axis=1)
        return np.asarray(self.centre + offsets / np.maximum(gauges, 1.0)[:, None])

    @cached_property
    def _axes(self) -> Floats:
        return np.asarray(np.linalg.inv(self.normals[: self.dim]))
