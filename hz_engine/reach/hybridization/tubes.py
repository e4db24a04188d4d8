"""The zonotopes of many steps of one affine map with a bounded remainder. None is wrapped."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.domains.zonotopes.generators import fewer
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Floats
from hz_engine.reach.hybridization.regions import OperatingRegion, directions

#: The generators that a zonotope keeps from one tube to the next, for each state.
GENERATORS = 24
#: A region is at least this share as wide as it is far from 0, and the second of its widest side.
THINNEST, FLATTEST = 1e-9, 1e-6


@dataclass(frozen=True, eq=False)
class AffineStep:
    """x ↦ `matrix` x + y `basis` + e, with `lower` ≤ y ≤ `upper` and |e| ≤ `error`."""

    matrix: Floats
    basis: Floats
    lower: Floats
    upper: Floats
    error: Floats
    #: The normals of planes at which the input switches or bends, as rows.
    planes: Floats


def powers(rows: Floats, matrix: Floats, count: int) -> Floats:
    """Return the rows and their next so many images, each of which is computed from the last."""
    images, transposed = np.empty((count + 1, *rows.shape)), matrix.T.copy()
    images[0] = rows
    for k in range(count):
        np.dot(images[k], transposed, out=images[k + 1])
    return images


class RelayTube:
    """The sets 0 to `count` from a zonotope, whose rows are its centre and its generators.

    Set t is the image of that zonotope under t steps, plus the images of the remainder under 0 to
    t − 1 steps. What rounding does to those images is one more remainder. If that cannot be
    bounded, everything is NaN.
    """

    def __init__(self, start: Floats, step: AffineStep, count: int) -> None:
        self.step, self.count, n = step, count, start.shape[1]
        middle, radii = step.lower / 2 + step.upper / 2, (step.upper - step.lower) / 2
        shift, own = middle @ step.basis, len(start)
        rows = np.vstack([start, shift, radii[:, None] * step.basis, np.eye(n)])
        images = powers(rows, step.matrix, count)
        self._radii, self._own, self._added = radii, images[:, 1:own], images[:, own + 1 :]
        self.centres = images[:, 0] + _sums_before(images[:, own])

        sizes = np.abs(images)
        masses = sizes[:, :own].sum(axis=1) + _sums_before(sizes[:, own:-n].sum(axis=1))
        mass, gains = masses.max(axis=0), sizes[:-1, -n:].sum(axis=0)
        given = step.error + rounding(n) * np.maximum(step.upper, -step.lower) @ np.abs(step.basis)
        growth = 2 * rounding(n + count) * (np.abs(step.matrix) + np.eye(n)).T
        error = given + mass @ growth + 1e-200
        # The errors are carried along too, and so are rounded in their turn.
        error = 4 * (error + error @ gains @ growth)
        covered = (given + (mass + error @ gains) @ growth <= error / 2).all()
        self._added[:, n:] *= error[:, None] if covered else np.nan
        self._mass, self._spare = mass + error @ gains, error / 2

    def zonotope(self, t: int) -> Floats:
        added = self._added[:t].reshape(-1, self._mass.size)
        return np.vstack([self.centres[t], self._own[t], added, np.diag(self._padding)])

    def end(self) -> Floats:
        """Return a zonotope with few generators that holds the last set."""
        rows = self.zonotope(self.count)
        if len(rows) <= (budget := GENERATORS * rows.shape[1]):
            return rows
        generators, error = fewer(rows[1:, None], budget)
        return np.vstack([rows[0], generators[:, 0], np.diag(error[0])])

    def invariant(self) -> int | None:
        """Return the first set that a step takes into itself, if there is one before the last.

        Its image has the same remainders, each one step older. So it is enough that the error
        which is to spare in the newest one holds the oldest, the start and the centre's move.
        """
        moves = np.abs(np.diff(self.centres, axis=0)) + 2 * self._padding
        needed = moves + np.abs(self._own[1:]).sum(axis=1) + np.abs(self._added[:-1]).sum(axis=1)
        found = np.flatnonzero((needed <= 0.99 * self._spare).all(axis=1)[1:])
        return int(found[0]) + 1 if found.size else None

    def bounds(self, normals: Floats) -> tuple[Floats, Floats]:
        """Bound all sets but the last along these normals."""
        own, added = (_supports(each[:-1], normals) for each in (self._own, self._added))
        terms = self._own.shape[1] + self._added[..., 0].size
        padding = np.abs(normals) @ (self._padding + rounding(terms) * self._mass)
        middles, radii = self.centres[:-1] @ normals.T, own + _sums_before(added) + padding
        return (middles - radii).min(axis=0), (middles + radii).max(axis=0)

    def region(self, room: float) -> OperatingRegion | None:
        """Return a region that holds all sets but the last, with this share to spare."""
        if not (self._mass < 1e100).all() or not np.isfinite(self._added).all():
            return None
        centres, n = self.centres[:-1], self._mass.size
        centre, some = centres.mean(axis=0), np.linspace(0, self.count - 1, 4).astype(int)
        added = self._added[: self.count - 1].reshape(-1, n)
        rows = np.vstack([centres[some] - centre, self._own[some].reshape(-1, n), *[added] * 4])
        extents = np.abs(rows).sum(axis=0) / 4
        least = THINNEST * np.abs(centre) + FLATTEST * extents.max() + 1e-100
        # Lengths add up in a zonotope, and not their squares.
        lengths = np.linalg.norm(rows / (extents + least), axis=1, keepdims=True)
        spread = np.vstack([rows / np.sqrt(4 * lengths + 1e-100), np.diag(least)])
        lower, upper = self.bounds(normals := directions(self.step.planes, spread))
        spare = room * (upper - lower) / 2 + np.abs(normals) @ least
        return OperatingRegion(normals, lower - spare, upper + spare, centre)

    def negligible(self, share: float) -> Floats:
        """Return an error in each state for which the sets would grow by about this share."""
        n = self._mass.size
        lower, upper = self.bounds(np.eye(n))
        radii = (upper - lower) / 2 + FLATTEST * (upper - lower).max()
        gains = np.abs(powers(np.diag(radii), self.step.matrix, self.count)).sum(axis=(0, 1))
        return np.asarray(share / 4 * radii / (gains / radii).max())

    def tolerances(self, share: float) -> Floats:
        """Say how much each remainder may grow for the sets to grow by about this share."""
        n = self._mass.size
        images = powers(self.step.basis, self.step.matrix, self.count - 1)
        normals = np.vstack([np.eye(n), self.step.planes])
        gains = np.abs(images @ normals.T).sum(axis=0)
        widths = _supports(self._own, normals).max(axis=0) + self._radii @ gains
        widths[:n] += FLATTEST * widths[:n].max()
        return np.asarray(share / (gains / (widths + 1e-300)).max(axis=1))

    @cached_property
    def _padding(self) -> Floats:
        """What the sums in a centre, and the scaling of the errors' images, may be off by."""
        return np.asarray(rounding(self.count) * self._mass)


def _supports(generators: Floats, normals: Floats) -> Floats:
    """Take (set, generator, state), and return each set's radius along each normal."""
    heights = np.abs(generators.reshape(-1, normals.shape[1]) @ normals.T)
    return np.asarray(heights.reshape(*generators.shape[:2], len(normals)).sum(axis=1))


def _sums_before(rows: Floats) -> Floats:
    return np.concatenate([np.zeros_like(rows[:1]), rows[:-1].cumsum(axis=0)])
