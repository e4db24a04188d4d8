"""The outside of a set, as polyhedra whose faces need not be part of it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hz_engine import polyhedron
from hz_engine.arrays import Floats
from hz_engine.deadline import NEVER, Deadline
from hz_engine.errors import LimitError
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.steps import hull
from hz_engine.sets.geometry.exact import complement
from hz_engine.sets.geometry.exact.complement import Choice, Part
from hz_engine.sets.geometry.exact.cones import TooLargeError, Vector, Work
from hz_engine.sets.geometry.exact.convex import Convex
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.systems.approximation import pieces
from hz_engine.systems.approximation.inside import Side, outer_regions
from hz_engine.systems.regions import SetLike
from hz_engine.tolerances import CANCELLATION, SEAM

MAX_PARTS = 20_000
#: Parts may overlap while they are so few. Slacks allow more, as those of disjoint ones are lower.
FEW_PARTS, FEW_FOR_SLACKS = 100, 1000
#: The work allowed for each such part, and for each piece that disjoint parts go around.
WORK_PER_PART, WORK_PER_PIECE = 3e3, 2e5


class Outside(NamedTuple):
    parts: list[Polyhedron]
    #: Whether some points outside the set may be in no part's interior.
    seams: bool = False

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
class _Starts:
    """What the rounding of an outside needs to know of the initial set."""

    initial: HybridZonotope
    budget: Budget

    @cached_property
    def extent(self) -> Floats:
        boxes = map(hull, outer_regions(self.initial, "initial", self.budget))
        each = [np.maximum(P.upper, -P.lower) for P in boxes]
        return np.asarray(np.max([np.zeros(self.initial.dim), *each], axis=0))

    @cached_property
    def faces(self) -> dict[Vector, tuple[Floats, float]]:
        """Each of its exact faces, with the face of its outer polyhedra that stands for that."""
        found: dict[Vector, tuple[Floats, float]] = {}
        for each in pieces.split(self.initial):
            if isinstance(each, Polyhedron):
                known: Sequence[Convex] = [Convex.of(each)] if each.h.size else []
            else:
                known = pieces.at_hand(each, self.budget) or []
            for piece in known:
                offsets = piece.offsets(piece.extent, outer=True).tolist()
                for face, normal, offset in zip(piece.faces, piece.rounded.H, offsets, strict=True):
                    if len(face.normal) > 1 and not face.outward:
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
    dim, starts = initial.dim, _Starts(initial, budget)
    found = pieces.members(value, name, budget, certain=side is Side.OUTER)
    given = [each for each in found if isinstance(each, Polyhedron)]
    if len(given) == len(found) and not any(P.h.size for P in given):
        return Outside(_without(dim, given, budget.deadline))
    convex = list(map(_convex, budget.deadline.watched(found)))
    faces = [
        _rounded(each, side, starts, shared=not slacks) for each in budget.deadline.watched(convex)
    ]
    if len(convex) > 1:
        rows = [_rows(each, side, starts) for each in convex]
        with suppress(TooLargeError):
            parts, seams = _parts(rows, dim, slacks, budget.deadline)
            choices = _with_implied(parts, rows) if slacks else [each.choices for each in parts]
            return Outside([_chosen(each, faces, dim) for each in choices], seams)
    return Outside(_without(dim, [polyhedron.halfspaces(*each) for each in faces], budget.deadline))


def outside_boxes(boxes: Sequence[Polyhedron], dim: int) -> list[Polyhedron]:
    """Return the outside of a union of boxes, which takes no arithmetic and so is exact."""
    return _without(dim, boxes, NEVER)


def _convex(member: pieces.Member) -> Convex:
    return Convex.of(member) if isinstance(member, Polyhedron) else member


def _rounded(piece: Convex, side: Side, starts: _Starts, *, shared: bool) -> tuple[Floats, Floats]:
    """Return a piece's faces, which err the other way than its outside."""
    H, h = piece.rounded.H.copy(), piece.offsets(starts.extent, outer=side is Side.INNER)
    # The initial set may share a face with it, and the search sees that only in equal numbers.
    for k, face in enumerate(piece.faces if shared and side is Side.OUTER else ()):
        if len(face.normal) > 1 and not face.inward:
            H[k], h[k] = starts.faces.get(face.row(piece.dim), (H[k], h[k]))
    return H, h


def _rows(piece: Convex, side: Side, starts: _Starts) -> list[Vector]:
    """Return the faces that decide which parts there are.

    Computed pieces miss their neighbours by their errors. They are grown to close such gaps, unless
    those could be walls at the scale of the problem.
    """
    faces = piece.rounded
    closing = bool((faces.seam <= SEAM * np.abs(faces.H) @ np.maximum(starts.extent, 1.0)).all())
    if side is Side.INNER:
        shifts = [max(face.outward, face.seam * closing) for face in piece.faces]
    elif closing:
        shifts = [face.seam for face in piece.faces]
    else:
        shifts = [-face.inward for face in piece.faces]
    return [face.row(piece.dim, shift) for face, shift in zip(piece.faces, shifts, strict=True)]


def _parts(
    rows: Sequence[Sequence[Vector]], dim: int, slacks: bool, deadline: Deadline
) -> tuple[list[Part], bool]:
    """Return the parts, and whether they have seams."""
    overlapping = partial(complement.overlapping, rows, dim)
    few = FEW_FOR_SLACKS if slacks else FEW_PARTS
    with suppress(TooLargeError):
        return overlapping(few, Work(WORK_PER_PART * few, deadline)), False
    with suppress(TooLargeError):
        return complement.disjoint(rows, dim, Work(WORK_PER_PIECE * len(rows), deadline)), True
    # In many dimensions a piece has too many vertices for that.
    return overlapping(MAX_PARTS, Work(WORK_PER_PART * FEW_FOR_SLACKS, deadline)), False


def _with_implied(
    parts: Sequence[Part], rows: Sequence[Sequence[Vector]]
) -> list[Sequence[Choice]]:
    """Add the faces that a part is beyond anyway. Near a sharp tip, its own understate distance."""
    if len(parts) * sum(map(len, rows)) > WORK_PER_PIECE:
        return [part.choices for part in parts]
    each = [
        (Choice(i, k, True), row) for i, faces in enumerate(rows) for k, row in enumerate(faces)
    ]
    return [
        list(dict.fromkeys([*part.choices, *(it for it, row in each if part.is_beyond(row))]))
        for part in parts
    ]


def _chosen(
    choices: Sequence[Choice], faces: Sequence[tuple[Floats, Floats]], dim: int
) -> Polyhedron:
    signs = np.array([-1.0 if each.beyond else 1.0 for each in choices])
    H = np.reshape([faces[i][0][k] for i, k, _ in choices], (-1, dim))
    h = np.array([faces[i][1][k] for i, k, _ in choices])
    return polyhedron.halfspaces(signs[:, None] * H + 0.0, signs * h + 0.0)


def _without(dim: int, members: Sequence[Polyhedron], deadline: Deadline) -> list[Polyhedron]:
    """Return the ways to be beyond a face of each member, but for those that are plainly none."""
    rest = [polyhedron.box(np.full(dim, -np.inf), np.full(dim, np.inf))]
    for member in deadline.watched(members):
        normals, offsets = polyhedron.faces(polyhedron.verbatim(member))
        beyond = [
            polyhedron.halfspaces(-normal[None], -offset[None])
            for normal, offset in deadline.watched(zip(normals, offsets, strict=True))
        ]
        kept = []
        for part in deadline.watched(rest):
            if any(_implies(part, side) for side in deadline.watched(beyond)):
                kept.append(part)
                continue
            kept += [
                both
                for side in deadline.watched(beyond)
                if _roomy(both := polyhedron.meet(part, side))
            ]
            if len(kept) > MAX_PARTS:
                raise LimitError(
                    f"the outside of this union of {len(members)} sets has more than"
                    f" {MAX_PARTS:,} parts; state it as an unsafe set instead"
                )
        rest = _largest(kept, deadline)
    return rest


def _implies(first: Polyhedron, second: Polyhedron) -> bool:
    """Say whether each face of the second is plainly implied by one of the first's."""
    if (first.lower < second.lower).any() or (first.upper > second.upper).any():
        return False
    same = (second.H[:, None] == first.H).all(axis=2) & (first.h <= second.h[:, None])
    return bool(same.any(axis=1).all())


def touches_at_most(first: Polyhedron, strict: Polyhedron) -> bool:
    """Say whether a face of the first plainly keeps it out of the other's interior."""
    if (first.upper <= strict.lower).any() or (first.lower >= strict.upper).any():
        return True
    (normals, offsets), (theirs, limits) = polyhedron.faces(first), polyhedron.faces(strict)
    opposed = (normals[:, None] == -theirs).all(axis=2)
    return bool((opposed & (offsets[:, None] <= -limits)).any())


def _roomy(part: Polyhedron) -> bool:
    """False only if the interior is plainly empty, as between two sets that share a face."""
    return not touches_at_most(part, part)


def _largest(found: list[Polyhedron], deadline: Deadline) -> list[Polyhedron]:
    """Leave out boxes that lie in another."""
    boxes = [part for part in found if not part.h.size]
    if len(boxes) < 2:
        return found
    corners, first = np.unique([[*-box.lower, *box.upper] for box in boxes], True, axis=0)
    kept = [
        i
        for i, row in deadline.watched(zip(first, corners, strict=True))
        if (row <= corners).all(1).sum() == 1
    ]
    return [boxes[i] for i in kept] + [part for part in found if part.h.size]
