"""Proofs that enclosed values miss a polyhedron."""

import numpy as np

from hz_engine.arrays import Bools, Floats
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.circuit import Stage
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.tolerances import ROUNDING, SEPARATION

#: Rounds of the search for an oblique separating plane. More gave under 10% fewer nodes.
ROUNDS = 3
#: It solves a linear system of this size for each set, at most.
MAX_FACES = 32


class Obstacle:
    """A polyhedron, widened by the separation tolerance, as a box on `heights` of the values."""

    def __init__(self, polyhedron: Polyhedron, scale: float) -> None:
        lower, upper = polyhedron.lower, polyhedron.upper
        self.heights: Stage | None = None
        reach = np.full(lower.size, scale)
        if polyhedron.h.size:
            bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
            axes = (bounded[:, None] == np.arange(lower.size)).astype(np.float64)
            normals = np.concatenate([axes, polyhedron.H])
            self.heights = Stage.affine(normals, np.zeros(len(normals)))
            lower = np.concatenate([lower[bounded], np.full(polyhedron.h.size, -np.inf)])
            upper = np.concatenate([upper[bounded], polyhedron.h])
            reach = scale * np.abs(normals).sum(axis=1)
        self.lower = lower - SEPARATION * (reach + np.abs(lower))
        self.upper = upper + SEPARATION * (reach + np.abs(upper))

    def missed_by(self, enclosure: Enclosure, *, oblique: bool = True) -> Bools:
        """Say for each set whether it is proved to miss the polyhedron."""
        if self.heights is not None:
            enclosure = enclosure.copy()
            enclosure.apply(self.heights)
        least, most = enclosure.box()
        lower, upper = np.maximum(least, self.lower), np.minimum(most, self.upper)
        missed: Bools = np.logical_or.reduce(lower > upper, axis=1)
        if oblique and 1 < lower.shape[1] <= MAX_FACES and not missed.all():
            rest = ~missed & np.isfinite(enclosure.size).all(axis=1)
            if rest.any():
                missed[rest] = _separated(enclosure, rest, lower[rest], upper[rest])
        return missed


@np.errstate(all="ignore")
def _separated(enclosure: Enclosure, chosen: Bools, lower: Floats, upper: Floats) -> Bools:
    """Look for a plane between each chosen set and its box.

    The difference of the two is centre + hull(corners) + a zonotope, and must miss the origin.
    Reweighted least squares proposes normals; only the exact test of a normal counts.
    """
    enclosure.flush()
    terms = enclosure.terms.compress(chosen, 1).swapaxes(0, 1)
    identity = np.eye(lower.shape[1])
    centre = terms[:, 0] - (lower / 2 + upper / 2)
    radius = upper / 2 - lower / 2 + enclosure.fuzz[chosen] + 8 * ROUNDING * enclosure.size[chosen]
    if enclosure.corners is None:
        fixed, corners = 1, np.zeros_like(terms[:, :1])
    else:
        fixed = 1 + enclosure.inputs
        corners = enclosure.corners[chosen] @ terms[:, 1:fixed]
    middle = np.full((1, corners.shape[1]), 1 / corners.shape[1]) @ corners
    corners -= middle
    centre = centre[:, :, None] + middle.swapaxes(1, 2)
    generators = np.concatenate([terms[:, fixed:], identity * radius[:, None]], axis=1)
    spread = corners.swapaxes(1, 2) @ corners / corners.shape[1]

    found = np.zeros(len(terms), np.bool_)
    weighted, metric = generators, 3 * spread
    for _ in range(ROUNDS):
        metric = metric + weighted.swapaxes(1, 2) @ generators
        metric += identity * (1e-10 * metric.max(axis=(1, 2), keepdims=True) + 1e-300)
        try:
            normal = np.linalg.solve(metric, centre)
        except np.linalg.LinAlgError:
            break
        widths = np.abs(generators @ normal)
        depth = -(corners @ normal).min(axis=1, keepdims=True)
        total = widths.sum(axis=1, keepdims=True) + depth
        across = normal.swapaxes(1, 2)
        distance = (across @ centre)[:, 0, 0]
        found |= (distance > total[:, 0, 0]) & (distance < np.inf)
        if found.all():
            break
        weighted = generators / (widths / total + 1e-3)
        metric = spread * (depth * total / (across @ spread @ normal + 1e-6 * total * total))
    return found
