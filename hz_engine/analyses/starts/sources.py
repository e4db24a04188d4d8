"""A set of starts as convex members that do not overlap, and shares of their volumes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.deadline import NEVER, Deadline
from hz_engine.errors import LimitError
from hz_engine.geometry import hulls
from hz_engine.geometry.cells import Cells
from hz_engine.geometry.splitting import clip
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.search.strategies.enumeration import point_arrays
from hz_engine.sets.operations import differences
from hz_engine.sets.pieces.leaves import DEFAULT_MAX_DIMENSION, Budget
from hz_engine.sets.pieces.piece import Piece

#: A member that is thinner than this share of its coordinates is flat.
FLAT = 1e-11


@dataclass(frozen=True, eq=False)
class StartSource:
    """A convex set of starts. A flat one has its volume within its own affine hull."""

    polyhedron: Polyhedron
    #: For finding its vertices and its size.
    deadline: Deadline = NEVER

    @cached_property
    def free(self) -> np.ndarray:
        return np.asarray(self.polyhedron.lower < self.polyhedron.upper)

    @cached_property
    def cell(self) -> Cells:
        P = self.polyhedron
        if self.free.sum() > DEFAULT_MAX_DIMENSION + 2:
            raise LimitError(
                f"the starts are not a box, and have {self.free.sum()} dimensions; the volume of"
                f" such a set is found in up to {DEFAULT_MAX_DIMENSION + 2}"
            )
        return self.clipped(Cells.box(P.lower, P.upper), self.deadline)

    @cached_property
    def frame(self) -> hulls.Frame:
        points = self.cell.data
        grain = np.maximum(FLAT * np.abs(points).max(axis=0), 1e-150)
        return hulls.Frame.around(points, grain, self.deadline)

    @property
    def size(self) -> tuple[int, float]:
        """Its dimension, and the logarithm of its volume in that dimension."""
        P = self.polyhedron
        if not P.h.size:
            return int(self.free.sum()), float(np.log((P.upper - P.lower)[self.free]).sum())
        return self.frame.rank, float(np.log(self.frame.simplices(self.cell.data)[1].sum()))

    def clipped(self, cells: Cells, deadline: Deadline) -> Cells:
        if not (count := self.polyhedron.h.size):
            return cells
        normals, offsets = (each[-count:] for each in polyhedron.faces(self.polyhedron))
        exact = np.zeros((len(cells), self.polyhedron.dim))
        return clip(cells, 0, normals, offsets, exact, deadline, outward=False)

    def shares(self, pieces: Sequence[Floats], deadline: Deadline) -> Floats:
        """Return the share that each piece is of the whole. They are given by their vertices."""
        if not (self.frame.rank and pieces):
            return np.ones(len(pieces))
        if not self._volume:
            self._volume.extend(hulls.measures([self.frame.local(self.cell.data)], None, deadline))
        local = [self.frame.local(points) for points in pieces]
        return hulls.measures(local, None, deadline) / self._volume[0]

    def share_of_boxes(self, lower: Floats, upper: Floats, deadline: Deadline) -> float:
        """Return the share of the whole that is in these boxes, which lie in its bounds."""
        P = self.polyhedron
        if not P.h.size:
            widths = (upper - lower)[:, self.free] / (P.upper - P.lower)[self.free]
            return float(widths.prod(axis=1).sum())
        if not len(lower):
            return 0.0
        cells = self.clipped(Cells.joined(list(map(Cells.box, lower, upper))), deadline)
        return float(self.shares(point_arrays(cells, slice(None)), deadline).sum())

    @cached_property
    def _volume(self) -> list[float]:
        """Filled on first use, under that caller's deadline, which may be a worker's."""
        return []


def sources_of(parts: Sequence[Polyhedron], budget: Budget) -> list[tuple[StartSource, float]]:
    """Return the members with their shares. Beside others, one of a lower dimension has none."""
    members = [StartSource(P, budget.deadline) for P in parts]
    members = [each for each in members if not each.polyhedron.h.size or len(each.cell)]
    if len(members) < 2:
        return [(each, 1.0) for each in members]
    members.sort(key=lambda each: each.size, reverse=True)
    if any(each.polyhedron.h.size for each in members):
        pieces = [Piece(each.cell.data, each.frame.grain / 100, budget) for each in members]
        faces = [differences.piece_faces(piece) for piece in pieces]
        left = (differences.outside([one], faces[:k], budget) for k, one in enumerate(pieces))
        members = [
            StartSource(_polyhedron(piece), budget.deadline) for each in left for piece in each
        ]
    else:
        members = list(map(StartSource, _apart([each.polyhedron for each in members], budget)))
    ranks, sizes = np.transpose([each.size for each in members])
    sizes = np.where(ranks == ranks.max(), sizes, -np.inf)
    weights = np.exp(sizes - sizes.max())
    return list(zip(members, (weights / weights.sum()).tolist(), strict=True))


def _polyhedron(piece: Piece) -> Polyhedron:
    H, h, _ = differences.piece_faces(piece)
    oblique = np.count_nonzero(H, axis=1) > 1
    bounds = polyhedron.box(piece.vertices.min(axis=0), piece.vertices.max(axis=0))
    return polyhedron.meet(bounds, polyhedron.halfspaces(H[oblique], h[oblique]))


def _apart(boxes: Sequence[Polyhedron], budget: Budget) -> list[Polyhedron]:
    """Return of each box what the earlier ones leave."""
    kept: list[Polyhedron] = []
    for k, box in enumerate(boxes):
        parts = [box]
        for earlier in boxes[:k]:
            parts = [rest for part in parts for rest in _without(part, earlier)]
            budget.count(len(kept) + len(parts), "parts of the starts")
        kept += parts
    return kept


def _without(box: Polyhedron, other: Polyhedron) -> list[Polyhedron]:
    both = polyhedron.meet(box, other)
    if (np.sign(both.upper - both.lower) != np.sign(box.upper - box.lower)).any():
        return [box]
    parts = []
    for axis in range(box.dim):
        done, here = np.arange(box.dim) < axis, np.arange(box.dim) == axis
        lower, upper = np.where(done, both.lower, box.lower), np.where(done, both.upper, box.upper)
        if lower[axis] < both.lower[axis]:
            parts.append(polyhedron.box(lower, np.where(here, both.lower, upper)))
        if both.upper[axis] < upper[axis]:
            parts.append(polyhedron.box(np.where(here, both.upper, lower), upper))
    return parts
