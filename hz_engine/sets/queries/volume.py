"""Volume, exact or estimated."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import LimitError
from hz_engine.geometry import hulls
from hz_engine.geometry.batches import covering
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.numerics import blocks, polyhedron
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.programs import compiling
from hz_engine.sets.form import Form
from hz_engine.sets.pieces.enumeration import Enumeration, as_batch
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import answers, supports

#: A zonotope's volume is a sum of determinants; past this many entries in all, it is not used.
_MAX_DETERMINANT_ENTRIES = 1 << 23


@dataclass(frozen=True)
class VolumeEstimate:
    """A Monte Carlo estimate. The true volume is within two errors about 19 times in 20."""

    value: float
    standard_error: float
    samples: int


def volume(Z: Form, budget: Budget) -> float:
    parts = compiling.polyhedra(Z.description)
    if parts is not None and len(parts) == 1 and not parts[0].h.size:
        return float(np.maximum(parts[0].upper - parts[0].lower, 0.0).prod())
    if Z.n_continuous < Z.dim:
        return 0.0
    if not Z.n_binary and not Z.n_constraints and (known := _zonotope_volume(Z)) is not None:
        return known
    try:
        found = Enumeration(Z, budget)
        if found.batch is not None:
            budget.count(len(found.batch), "pieces")
            return batch_volume(found.batch, budget.deadline)
        solid = [piece for piece in found.count_first() if piece.frame.rank == Z.dim]
        clouds = [piece.vertices for piece in solid]
        grain = np.max([piece.grain for piece in solid], axis=0) if solid else None
        if len(solid) < 2 or found.is_disjoint():
            return float(hulls.measures(clouds, grain, budget.deadline).sum())
        if Z.dim <= 2:
            return hulls.union_volume(clouds, budget.deadline, grain)
        return covering.volume(as_batch(solid), budget.deadline)
    except LimitError as error:
        raise LimitError(f"{error}; or ask for estimate_volume()") from None


def batch_volume(pieces: Polytopes, deadline: Deadline) -> float:
    solid = pieces.solid()
    if pieces.dim <= 2:
        return hulls.union_volume(solid.vertices, deadline, solid.grain)
    return covering.volume(solid, deadline)


def estimate_volume(
    Z: Form, samples: int, random: np.random.Generator, budget: Budget
) -> VolumeEstimate:
    lower, upper = supports.bounding_box(Z, budget)
    if (lower >= upper).any():
        return VolumeEstimate(0.0, 0.0, samples)
    hits = int(_members(Z, sampled(lower, upper, samples, random), budget).sum())
    # Agresti and Coull's error, which is not zero when every sample hits or none does.
    share, box = (hits + 2) / (samples + 4), float((upper - lower).prod())
    error = math.sqrt(share * (1 - share) / (samples + 4))
    return VolumeEstimate(box * hits / samples, box * error, samples)


def _members(Z: Form, points: Floats, budget: Budget) -> Bools:
    inside = np.zeros(len(points), dtype=bool)
    if (parts := compiling.polyhedra(Z.description)) is not None:
        for part in parts:
            for first in range(0, len(points), size := 1 + hulls.HEIGHTS // (part.h.size + Z.dim)):
                budget.deadline.check()
                inside[first : first + size] |= (
                    polyhedron.excess(part, points[first : first + size]) <= 0
                )
        return inside
    for k, point in enumerate(points):
        budget.deadline.check()
        inside[k] = answers.contains(Z, point, 0.0, budget.backend, budget.deadline)
    return inside


def _zonotope_volume(Z: Form) -> float | None:
    if math.comb(Z.n_continuous, Z.dim) * Z.dim**2 > _MAX_DETERMINANT_ENTRIES:
        return None
    edges = 2 * blocks.assemble(Z.image.Gc).toarray().T
    grain = hulls.rounding_grain(edges, terms=np.maximum(Z.image.terms, Z.image.radius()))
    if hulls.Frame.around(np.concatenate([edges, -edges]), grain).rank < Z.dim:
        return 0.0
    choices = np.array(list(itertools.combinations(range(len(edges)), Z.dim)))
    return float(np.abs(np.linalg.det(edges[choices])).sum())
