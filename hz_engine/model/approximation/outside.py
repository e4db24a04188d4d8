"""The outside of a set, as polyhedra whose faces need not be part of it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry.exact import complement
from hz_engine.geometry.exact.complement import FaceSide, OpenCell
from hz_engine.geometry.exact.cones import TooLargeError, Vector, Work
from hz_engine.geometry.exact.convex import Convex, Face
from hz_engine.model.approximation import flipping, pieces
from hz_engine.model.approximation.inside import Side, bounds, has_faces
from hz_engine.model.regions import SetLike
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import CANCELLATION, COUPLING, ROUNDING, SEAM
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.pieces.exact import exact_pieces
from hz_engine.sets.pieces.leaves import Budget

#: The user's faces go into rational arithmetic if they have no more entries than this.
MAX_ENTRIES = 50_000
#: Parts may overlap while they are so few. Slacks allow more, as those of disjoint ones are lower.
FEW_PARTS, FEW_FOR_SLACKS = 100, 300
#: The work allowed for each such part, and for each piece that disjoint parts go around.
WORK_PER_PART, WORK_PER_PIECE = 3e3, 2e5


class Outside(NamedTuple):
    parts: list[Polyhedron]
    #: Whether some points outside the set may be in no part's interior.
    seams: bool = False
    #: Whether it may have walls between members that are only their errors.
    gaps: bool = False

    @property
    def has_slivers(self) -> bool:
        """Whether some part is no wider than the rounding of its faces."""
        for normals, offsets in map(polyhedron.faces, self.parts):
            lengths = np.linalg.norm(normals, axis=1) + 1e-300
            normals, offsets = normals / lengths[:, None], offsets / lengths
            opposed = np.abs(normals[:, None] + normals).max(axis=2) <= CANCELLATION
            sizes = np.maximum(np.abs(offsets), 1.0)
            if (opposed & (offsets[:, None] + offsets <= 100 * CANCELLATION * sizes)).any():
                return True
        return False


@dataclass(frozen=True, eq=False)
class _InitialSet:
    """What the rounding of an outside needs to know of the initial set."""

    initial: HybridZonotope
    budget: Budget

    @cached_property
    def extent(self) -> Floats:
        box = bounds(self.initial, self.budget)
        return np.asarray(np.maximum(box.upper, -box.lower))

    @cached_property
    def faces(self) -> dict[Vector, tuple[Floats, float]]:
        """Each of its exact faces, with the face of its outer polyhedra that stands for that."""
        found: dict[Vector, tuple[Floats, float]] = {}
        for each in pieces.split(self.initial):
            known: Sequence[Convex] = []
            if isinstance(each, HybridZonotope) and has_faces(each):
                known = exact_pieces(unwrap(each).description, self.budget) or []
            elif isinstance(each, Polyhedron) and 0 < each.H.size <= MAX_ENTRIES:
                known = [Convex.of(each)]
            for piece in known:
                H, offsets = piece.rounded.H, piece.offsets(piece.extent, outer=True)
                # A target that ends at such a face must not lose more than the search pads for.
                sizes = np.abs(H) @ self.extent + np.abs(offsets)
                close = offsets - piece.rounded.low <= ROUNDING * sizes
                for face, normal, offset, fit in zip(piece.faces, H, offsets, close, strict=True):
                    if len(face.normal) > 1 and fit:
                        found[face.row(piece.dim)] = normal, offset
        return found


def outside(
    value: SetLike,
    side: Side,
    name: str,
    initial: HybridZonotope,
    budget: Budget,
    *,
    slacks: bool = False,
) -> Outside:
    """Return polyhedra that hold all points outside the set, or only such in their interiors.

    An edge between two members is no part of it, and the user's own numbers decide that exactly.
    Faces err to the side within the bounds of `initial`. Further out they are off by the rounding
    of the state, which the search pads for. With `slacks` the parts are fit to measure depths in.
    """
    dim, starts, deadline = initial.dim, _InitialSet(initial, budget), budget.deadline
    found = pieces.members(value, name, budget, certain=side is Side.OUTER)
    given = [each for each in found if isinstance(each, Polyhedron)]
    # The user's slanted faces take rational arithmetic only to be held against others.
    lone = len(found) == 1 and all(isinstance(it, Polyhedron) for it in pieces.split(initial))
    slanted = sum(P.H.size for P in given)
    if len(given) == len(found) and (lone or not 0 < slanted <= MAX_ENTRIES):
        return Outside(flipping.outside(dim, given, deadline))
    convex = list(map(_convex, deadline.watched(found)))
    faces = [_rounded(each, side, starts, shared=not slacks) for each in deadline.watched(convex)]
    if len(convex) > 1:
        closes = [_closes(each, starts) for each in convex]
        used = _without_unused(convex)
        rows = [_rows(it, side, k) for it, k in deadline.watched(zip(used, closes, strict=True))]
        with suppress(TooLargeError):
            parts, seams = _parts(rows, used[0].dim, slacks, deadline)
            choices = _with_implied(parts, used) if slacks else [each.choices for each in parts]
            gaps = any(it.rounded.inward[~k].any() for it, k in zip(convex, closes, strict=True))
            return Outside([_chosen(each, faces, dim) for each in choices], seams, gaps)
    gaps = len(convex) > 1 and any(each.rounded.seam.any() for each in convex)
    inner = [polyhedron.halfspaces(*each) for each in faces]
    return Outside(flipping.outside(dim, inner, deadline), gaps=gaps)


def _convex(member: pieces.Member) -> Convex:
    return Convex.of(member) if isinstance(member, Polyhedron) else member


def _rounded(
    piece: Convex, side: Side, starts: _InitialSet, *, shared: bool
) -> tuple[Floats, Floats]:
    """Return a piece's faces, which err the other way than its outside."""
    H, h = piece.rounded.H.copy(), piece.offsets(starts.extent, outer=side is Side.INNER)
    # The initial set may share a face with it, and the search sees that only in equal numbers.
    for k, face in enumerate(piece.faces if shared and side is Side.OUTER else ()):
        if len(face.normal) > 1 and not face.inward:
            H[k], h[k] = starts.faces.get(face.row(piece.dim), (H[k], h[k]))
    return H, h


def _without_unused(convex: Sequence[Convex]) -> list[Convex]:
    """Leave out the coordinates that no face is about."""
    used = sorted({j for piece in convex for face in piece.faces for j in face.normal})
    places = {j: k for k, j in enumerate(used)}

    def moved(face: Face) -> Face:
        return face._replace(normal={places[j]: a for j, a in face.normal.items()})

    return [Convex(len(used), tuple(map(moved, piece.faces))) for piece in convex]


def _closes(piece: Convex, starts: _InitialSet) -> Bools:
    """Say across which faces a gap of the piece's own error is too narrow to be meant as a wall."""
    faces, sizes = piece.rounded, np.maximum(starts.extent, COUPLING * starts.extent.max())
    return np.asarray(faces.seam <= SEAM * (np.abs(faces.H) @ sizes + np.abs(faces.high)))


def _rows(piece: Convex, side: Side, closes: Bools) -> list[Vector]:
    """Return the faces that decide which parts there are.

    Computed pieces miss their neighbours by their errors, so they are grown to close such gaps.
    """
    rows = []
    for face, closing in zip(piece.faces, closes, strict=True):
        shift = face.seam if closing else -face.inward
        rows.append(face.row(piece.dim, shift if side is Side.OUTER else max(shift, face.outward)))
    return rows


def _parts(
    rows: Sequence[Sequence[Vector]], dim: int, slacks: bool, deadline: Deadline
) -> tuple[list[OpenCell], bool]:
    """Return the parts, and whether they have seams."""
    overlapping = partial(complement.overlapping, rows, dim)
    few = FEW_FOR_SLACKS if slacks else FEW_PARTS
    with suppress(TooLargeError):
        return overlapping(few, Work(WORK_PER_PART * few, deadline)), False
    with suppress(TooLargeError):
        return complement.disjoint(rows, dim, Work(WORK_PER_PIECE * len(rows), deadline)), True
    # In many dimensions a piece has too many vertices for that. Few faces can be flipped.
    if math.prod(map(len, rows)) <= 10 * few:
        raise TooLargeError
    return overlapping(flipping.MAX_PARTS, Work(WORK_PER_PART * 1000, deadline)), False


def _with_implied(parts: Sequence[OpenCell], convex: Sequence[Convex]) -> list[Sequence[FaceSide]]:
    """Add the faces that a part is beyond anyway. Near a sharp tip, its own understate distance."""
    if len(parts) * sum(len(each.faces) for each in convex) > WORK_PER_PIECE:
        return [part.choices for part in parts]
    rows = {
        FaceSide(i, k, True): face.row(piece.dim)
        for i, piece in enumerate(convex)
        for k, face in enumerate(piece.faces)
    }
    return [
        list(dict.fromkeys([*part.choices, *(it for it in rows if part.is_beyond(rows[it]))]))
        for part in parts
    ]


def _chosen(
    choices: Sequence[FaceSide], faces: Sequence[tuple[Floats, Floats]], dim: int
) -> Polyhedron:
    signs = np.array([-1.0 if each.beyond else 1.0 for each in choices])
    H = np.reshape([faces[i][0][k] for i, k, _ in choices], (-1, dim))
    h = np.array([faces[i][1][k] for i, k, _ in choices])
    return polyhedron.halfspaces(signs[:, None] * H + 0.0, signs * h + 0.0)
