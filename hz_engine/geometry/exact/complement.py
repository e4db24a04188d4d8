"""The outside of a union of convex pieces, as convex parts. Each is a choice of their faces."""

import random
from collections.abc import Sequence
from typing import NamedTuple

from hz_engine.geometry.exact.cones import Cone, TooLargeError, Vector, Work, opposite


class FaceSide(NamedTuple):
    """One side of a piece's face."""

    piece: int
    face: int
    beyond: bool


class OpenCell(NamedTuple):
    """The points that are strictly on each chosen side. There are some."""

    choices: tuple[FaceSide, ...]
    rows: tuple[Vector, ...]
    cone: Cone

    def narrowed(self, choice: FaceSide, face: Vector, work: Work) -> "OpenCell | None":
        row = opposite(face) if choice.beyond else face
        cone = self.cone.cut(row, work)
        return None if cone.flat else OpenCell((*self.choices, choice), (*self.rows, row), cone)

    def is_beyond(self, face: Vector) -> bool:
        return self.cone.is_within(opposite(face))


def overlapping(
    pieces: Sequence[Sequence[Vector]], dim: int, limit: int, work: Work
) -> list[OpenCell]:
    """Return parts whose interiors are exactly the outside. Each is beyond a face of every piece.

    Raises `TooLargeError` past `limit` parts.
    """
    parts = [OpenCell((), (), Cone.space(dim, work))]
    for i, faces in enumerate(pieces):
        kept, made = list[OpenCell](), list[OpenCell]()
        for part in parts:
            work.spend(len(faces) * 4)
            if any(map(part.is_beyond, faces)):
                kept.append(part)
                continue
            each = (part.narrowed(FaceSide(i, k, True), face, work) for k, face in enumerate(faces))
            made += filter(None, each)
        for part in made:
            work.spend(4 * len(kept))
            if not any(_holds(other, part) for other in kept):
                kept = [other for other in kept if not _holds(part, other)] + [part]
            if len(kept) > limit:
                raise TooLargeError
        parts = kept
    return parts


def disjoint(pieces: Sequence[Sequence[Vector]], dim: int, work: Work) -> list[OpenCell]:
    """Return parts whose closures hold the outside. They are far fewer than overlapping ones."""
    order = list(range(len(pieces)))
    # In a random order, few pieces are cut by the faces of earlier ones.
    random.Random(0).shuffle(order)
    parts, stack = [], [(OpenCell((), (), Cone.space(dim, work)), order)]
    while stack:
        part, ahead = stack.pop()
        work.spend(sum(4 * len(pieces[i]) for i in ahead))
        ahead = [i for i in ahead if not any(map(part.is_beyond, pieces[i]))]
        while ahead and (faces := _faces_within(part, pieces[ahead[0]], work)) is None:
            del ahead[0]
        if not ahead:
            parts.append(part)
            continue
        i, rest = ahead[0], part
        for k in faces or ():
            if (beyond := rest.narrowed(FaceSide(i, k, True), pieces[i][k], work)) is not None:
                stack.append((beyond, ahead[1:]))
            if (inside := rest.narrowed(FaceSide(i, k, False), pieces[i][k], work)) is None:
                break
            rest = inside
    return parts


def _faces_within(part: OpenCell, faces: Sequence[Vector], work: Work) -> list[int] | None:
    """Return the faces that bound a piece within a part, or None if it takes no volume from it."""
    cone = part.cone.cut_by(faces, work)
    if cone.flat:
        return None
    rays = [
        sum(1 << r for r, tight in enumerate(cone.tight) if tight >> k & 1)
        for k in range(cone.cuts)
    ]
    # A face is needed if its rays are not among those of another. Of equal ones the first stays.
    return [
        k - part.cone.cuts
        for k, mine in enumerate(rays)
        if k >= part.cone.cuts
        and not any(mine & it == mine and (it != mine or j < k) for j, it in enumerate(rays))
    ]


def _holds(part: OpenCell, other: OpenCell) -> bool:
    return all(map(other.cone.is_within, part.rows))
