"""Volume, exact or estimated."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hz_engine import blocks, polyhedron
from hz_engine.arrays import Bools, Floats
from hz_engine.errors import LimitError
from hz_engine.program import compiling
from hz_engine.sets.form import Form
from hz_engine.sets.geometry import hulls
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.geometry.piece import Piece
from hz_engine.sets.geometry.pieces import all_pieces
from hz_engine.sets.operations import differences
from hz_engine.sets.operations.differences import Faces
from hz_engine.sets.queries import answers, shortcuts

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
        solid = [
            Piece(piece.vertices, piece.grain, budget)
            for piece in all_pieces(Z, budget)
            if piece.frame.rank == Z.dim
        ]
        if shortcuts.walkable(Z) and shortcuts.disjoint(Z):
            return float(hulls.measures([piece.points for piece in solid]).sum())
        apart = solid if Z.dim <= 2 else _without_overlap(solid, budget)
        return hulls.union_volume([piece.points for piece in apart])
    except LimitError as error:
        raise LimitError(f"{error}; or ask for estimate_volume()") from None


def estimate_volume(
    Z: Form, samples: int, random: np.random.Generator, budget: Budget
) -> VolumeEstimate:
    lower, upper = answers.bounding_box(Z, budget.backend, budget.deadline)
    if (lower >= upper).any():
        return VolumeEstimate(0.0, 0.0, samples)
    hits = int(_members(Z, random.uniform(lower, upper, (samples, Z.dim)), budget).sum())
    # Agresti and Coull's error, which is not zero when every sample hits or none does.
    share, box = (hits + 2) / (samples + 4), float((upper - lower).prod())
    error = math.sqrt(share * (1 - share) / (samples + 4))
    return VolumeEstimate(box * hits / samples, box * error, samples)


def _members(Z: Form, points: Floats, budget: Budget) -> Bools:
    inside = np.zeros(len(points), dtype=bool)
    if (parts := compiling.polyhedra(Z.description)) is not None:
        for part in parts:
            inside |= polyhedron.excess(part, points) <= 0
        return inside
    for k, point in enumerate(points):
        inside[k] = answers.contains(Z, point, 0.0, budget.backend, budget.deadline)
    return inside


def _zonotope_volume(Z: Form) -> float | None:
    if math.comb(Z.n_continuous, Z.dim) * Z.dim**2 > _MAX_DETERMINANT_ENTRIES:
        return None
    edges = 2 * blocks.assemble(Z.image.Gc).toarray().T
    if hulls.Frame.around(np.concatenate([edges, -edges])).rank < Z.dim:
        return 0.0
    choices = np.array(list(itertools.combinations(range(len(edges)), Z.dim)))
    return float(np.abs(np.linalg.det(edges[choices])).sum())


def _without_overlap(pieces: Sequence[Piece], budget: Budget) -> Iterator[Piece]:
    """Yield what each piece adds to those before it."""
    low = np.array([piece.points.min(axis=0) for piece in pieces])
    high = np.array([piece.points.max(axis=0) for piece in pieces])
    for k, piece in enumerate(pieces):
        near = np.flatnonzero(((low[:k] < high[k]) & (high[:k] > low[k])).all(axis=1)).tolist()
        yield from differences.outside([piece], [Faces.of(pieces[i]) for i in near], budget)
