"""Bounds on the scores of enclosed values, and proofs that they miss a polyhedron."""

from typing import NamedTuple

import numpy as np

from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.graphs.ops.affine import Affine, rounding
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.polyhedron import Polyhedron, faces
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs.query import Query, Targets, widened
from hz_engine.programs.steps import hull

#: Rounds of the search for an oblique separating plane. More pay only if it also cuts cells.
ROUNDS, CUTTING_ROUNDS = 3, 6
#: It solves a linear system of this size for each set, at most.
MAX_FACES = 32


class Cuts(NamedTuple):
    """For each set, no input ξ with `normals` · ξ > `offsets` leads into the polyhedron.

    That removes the share `depths` of the set's extent in the direction of the normal.
    """

    normals: Floats
    offsets: Floats
    depths: Floats


class Obstacle:
    """A polyhedron, widened by a share of its size, as a box on `heights` of the values."""

    def __init__(self, polyhedron: Polyhedron, slack: float, scale: float) -> None:
        lower, upper = polyhedron.lower, polyhedron.upper
        self.heights: Affine | None = None
        reach = np.full(lower.size, slack * scale)
        if count := polyhedron.h.size:
            bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
            axes = (bounded[:, None] == np.arange(lower.size)).astype(np.float64)
            normals, offsets = (each[-count:] for each in faces(polyhedron))
            normals = np.concatenate([axes, normals])
            self.heights = Affine(normals, np.zeros(len(normals)))
            lower = np.concatenate([lower[bounded], np.full(count, -np.inf)])
            upper = np.concatenate([upper[bounded], offsets])
            reach = slack * scale * np.abs(normals).sum(axis=1)
        slack = max(slack, ROUNDING)
        self.lower = lower - reach - slack * np.abs(lower)
        self.upper = upper + reach + slack * np.abs(upper)

    def view(self, enclosure: Enclosure) -> Enclosure:
        """Return the enclosure of the heights, which the other methods take."""
        if self.heights is not None:
            enclosure = enclosure.copy()
            enclosure.bound(self.heights)
        return enclosure

    def scores(self, heights: Enclosure, level: float, *, oblique: bool = True) -> Floats:
        """Bound each set's score. The bound is −∞ where a plane shows that it is below `level`."""
        return self.scores_and_planes(heights, level, ROUNDS * oblique)[0]

    def scores_and_planes(
        self, heights: Enclosure, level: float, rounds: int
    ) -> tuple[Floats, Cuts | None]:
        """Also return the planes that came nearest to showing that, if they were looked for."""
        least, most = heights.box()
        slacks = np.fmin(most - self.lower, self.upper - least)
        bounds: Floats = np.fmin.reduce(slacks, axis=1, initial=np.inf)
        if not rounds or not 1 < least.shape[1] <= MAX_FACES or level == -np.inf:
            return bounds, None
        if not (rest := (bounds >= level) & np.isfinite(heights.size).all(axis=1)).any():
            return bounds, None
        lower = np.maximum(least[rest], self.lower + level)
        upper = np.minimum(most[rest], self.upper - level)
        cuts = Cuts(np.zeros((rest.size, heights.inputs)), np.ones(rest.size), np.zeros(rest.size))
        cuts.normals[rest], cuts.offsets[rest], cuts.depths[rest] = _planes(
            heights, rest, lower, upper, rounds
        )
        bounds[cuts.depths > 1] = -np.inf
        return bounds, cuts

    def missed_by(self, enclosure: Enclosure, *, oblique: bool = True) -> Bools:
        """Say for each set whether it is proved to miss the polyhedron."""
        return self.scores(self.view(enclosure), 0.0, oblique=oblique) < 0

    def cuts(self, heights: Enclosure, level: float) -> Cuts | None:
        """Return for each set the face whose linear bound removes most of its inputs."""
        if (slack := heights.slack) is None or level == -np.inf:
            return None
        least, most = heights.box()
        beyond = np.hstack([most - (self.upper - level), (self.lower + level) - least])
        depths = (beyond - 2 * np.tile(slack, 2)) / np.tile(most - least - 2 * slack + 1e-300, 2)
        face, sets = np.nan_to_num(depths, nan=-1.0).argmax(axis=1), np.arange(len(least))
        value, sign = face % least.shape[1], np.where(face < least.shape[1], 1.0, -1.0)
        terms = heights.terms[: 1 + heights.inputs, sets, value] * sign
        limits = np.concatenate([self.upper, -self.lower])[face] - level
        return Cuts(terms[1:].T, limits + slack[sets, value] - terms[0], depths[sets, face])


class Obstacles:
    """A query's sets, each made ready for tests when it is first needed."""

    def __init__(self, query: Query) -> None:
        self._slack, self._scale = query.slack, query.scale
        self._made: dict[Polyhedron, Obstacle] = {}

    def __getitem__(self, polyhedron: Polyhedron) -> Obstacle:
        if polyhedron not in self._made:
            self._made[polyhedron] = Obstacle(polyhedron, self._slack, self._scale)
        return self._made[polyhedron]

    def of_boxes(self, targets: Targets, enclosure: Enclosure) -> Floats:
        """Bound the scores as `scores` does, but all at once and from each set's box alone."""
        (least, most), (normals, offsets, starts, _) = enclosure.box(), targets.stacked
        radii = most / 2 - least / 2 + rounding(least.shape[1]) * np.maximum(most, -least)
        offsets = widened(normals, offsets, self._slack, self._scale)
        slacks = np.abs(normals) @ radii.T - normals @ (least / 2 + most / 2).T
        slacks += (offsets + ROUNDING * np.abs(offsets))[:, None]
        bounds: Floats = np.fmin(np.inf, np.fmin.reduceat(slacks, starts))
        return bounds

    def scores(self, targets: Targets, enclosure: Enclosure, level: float) -> Floats:
        """Bound the score of each set in each target, as (target, set)."""
        if len(targets) == 1:
            obstacle = self[hull(targets[0].region)]
            return obstacle.scores(obstacle.view(enclosure), level)[None]
        bounds = self.of_boxes(targets, enclosure)
        for k in np.flatnonzero((bounds >= level).any(axis=1)):
            obstacle = self[hull(targets[k].region)]
            bounds[k] = np.minimum(bounds[k], obstacle.scores(obstacle.view(enclosure), level))
        return bounds


@np.errstate(all="ignore")
def _planes(enclosure: Enclosure, chosen: Bools, lower: Floats, upper: Floats, rounds: int) -> Cuts:
    """Look for a plane between each chosen set and its box. One is found if its depth exceeds 1.

    The difference of the two is centre + hull(corners) + a zonotope, and must miss the origin.
    Reweighted least squares proposes normals; only the exact test of a normal counts.
    """
    enclosure.flush()
    terms = enclosure.terms.compress(chosen, 1).swapaxes(0, 1)
    identity = np.eye(lower.shape[1])
    origin = (terms[:, 0] - (lower / 2 + upper / 2))[:, :, None]
    radius = (
        upper / 2 - lower / 2 + enclosure.remainder[chosen] + 8 * ROUNDING * enclosure.size[chosen]
    )
    linear = terms[:, 1 : 1 + enclosure.inputs]
    fixed, middle = 1, np.zeros(origin.shape)
    spread, corners = np.zeros((len(terms), *identity.shape)), []
    if enclosure.corners is not None:
        fixed += enclosure.inputs
        for group, vertices in enclosure.grouped_corners(chosen):
            # Vertices last, so that they are reduced in order.
            corners.append((group, own := linear[group].swapaxes(1, 2) @ vertices.swapaxes(1, 2)))
            middle[group] = mean = own.mean(axis=2, keepdims=True)
            own -= mean
            spread[group] = own @ own.swapaxes(1, 2) / own.shape[2]
    centre = origin + middle
    generators = np.concatenate([terms[:, fixed:], identity * radius[:, None]], axis=1)

    depth, top = np.zeros((len(terms), 1, 1)), np.zeros(len(terms))
    normals, offsets, depths = np.zeros(centre.shape), np.ones(len(terms)), np.zeros(len(terms))
    weighted, metric = generators, 3 * spread
    for _ in range(rounds):
        metric = metric + weighted.swapaxes(1, 2) @ generators
        metric += identity * (1e-10 * metric.max(axis=(1, 2), keepdims=True) + 1e-300)
        try:
            normal = np.linalg.solve(metric, centre)
        except np.linalg.LinAlgError:
            break
        widths, across = np.abs(generators @ normal), normal.swapaxes(1, 2)
        for group, own in corners:
            heights = (across[group] @ own)[:, 0]
            depth[group, 0, 0], top[group] = -heights.min(axis=1), heights.max(axis=1)
        total = (width := widths.sum(axis=1, keepdims=True)) + depth
        room = (across @ centre - total)[:, 0, 0]
        share = np.where(room > 0, 2.0, np.fmin(1 + room / (top + depth[:, 0, 0]), 1.0))
        better = (share > depths) & np.isfinite(room)
        normals[better], depths[better] = normal[better], share[better]
        offsets[better] = (width - across @ origin)[better, 0, 0]
        if (depths > 1).all():
            break
        weighted = generators / (widths / total + 1e-3)
        metric = spread * (depth * total / (across @ spread @ normal + 1e-6 * total * total))
    return Cuts((linear @ normals)[..., 0], offsets, depths)
