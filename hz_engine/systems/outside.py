"""The outside of a set, as polyhedra whose faces need not be part of it."""

from collections.abc import Sequence

import numpy as np

from hz_engine import polyhedron
from hz_engine.errors import LimitError, UndecidedError
from hz_engine.polyhedron import Polyhedron
from hz_engine.sets.geometry.batches.polyhedra import Faces
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.geometry.piece import Piece
from hz_engine.sets.geometry.pieces import all_pieces
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap
from hz_engine.sets.operations import constructors, differences, identities, unions
from hz_engine.sets.operations.firmness import firm_part
from hz_engine.systems.regions import SetLike, by_faces

MAX_PARTS = 20_000


class TouchError(UndecidedError):
    """A set that states must be in is known only to lie between two sets of pieces."""

    def __init__(self, Z: HybridZonotope, inner: list[Piece], outer: list[Piece]) -> None:
        super().__init__(
            "a piece of a set that states must be in is there only if parts meet that touch to"
            " within rounding; give the set by its faces or vertices"
        )
        self.given, self._pieces = Z, (inner, outer)

    def __reduce__(self) -> tuple[type[UndecidedError], tuple[str]]:
        return UndecidedError, (str(self),)

    def bounds(self) -> list[HybridZonotope]:
        """Return the inner set and the outer one."""
        forms = ([constructors.from_vertices(it.vertices) for it in each] for each in self._pieces)
        nothing = identities.empty(self.given.dim)
        return [wrap(unions.union(each) if each else nothing) for each in forms]


def outside(value: SetLike, dim: int, budget: Budget) -> tuple[list[Polyhedron], bool]:
    """Return polyhedra that hold every point outside the set, and none of it in their interiors.

    The flag says whether they have seams: points outside the set that are in no interior.
    """
    given = list(by_faces(value))
    members = [each for each in given if isinstance(each, Polyhedron)]
    faceless = [each for each in given if isinstance(each, HybridZonotope)]
    space = [polyhedron.box(np.full(dim, -np.inf), np.full(dim, np.inf))]
    pieces = [each for Z in faceless for each in _firm_faces(Z, budget)]
    if len(pieces) < 2:
        return _without(space, members + [_polyhedron(each) for each in pieces]), False
    # Computed faces of neighbours do not quite meet, so the gaps between the pieces are found too.
    box = polyhedron.box(
        *HybridZonotope.union_of(faceless).bounding_box(
            backend=budget.backend, time_limit=budget.deadline.remaining
        )
    )
    margin = (box.upper - box.lower).max() or 1.0
    whole = all_pieces(identities.box(box.lower - margin, box.upper + margin), budget)
    gaps = [
        _polyhedron(differences.piece_faces(gap))
        for gap in differences.outside(whole, pieces, budget)
    ]
    return _without(_without(space, [box]) + gaps, members), True


def _firm_faces(Z: HybridZonotope, budget: Budget) -> list[Faces]:
    pieces = all_pieces(unwrap(Z), budget)
    if (firm := firm_part(unwrap(Z), pieces, budget)) is not None:
        raise TouchError(Z, firm, pieces)
    return differences.faces_of_each(pieces, budget)


def _polyhedron(faces: Faces) -> Polyhedron:
    return polyhedron.halfspaces(faces.H, faces.h)


def _without(rest: list[Polyhedron], members: Sequence[Polyhedron]) -> list[Polyhedron]:
    for member in members:
        normals, offsets = polyhedron.faces(member)
        beyond = [
            polyhedron.halfspaces(-normal[None], -offset[None])
            for normal, offset in zip(normals, offsets, strict=True)
        ]
        kept = []
        for part in rest:
            if any(_implies(part, side) for side in beyond):
                kept.append(part)
                continue
            kept += [both for side in beyond if _roomy(both := polyhedron.meet(part, side))]
            if len(kept) > MAX_PARTS:
                raise LimitError(
                    f"the outside of this union of {len(members)} sets has more than"
                    f" {MAX_PARTS:,} parts; state it as an unsafe set instead"
                )
        rest = _largest(kept)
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


def _largest(found: list[Polyhedron]) -> list[Polyhedron]:
    """Leave out boxes that lie in another."""
    boxes = [part for part in found if not part.h.size]
    if len(boxes) < 2:
        return found
    corners, first = np.unique([[*-box.lower, *box.upper] for box in boxes], True, axis=0)
    kept = [i for i, row in zip(first, corners, strict=True) if (row <= corners).all(1).sum() == 1]
    return [boxes[i] for i in kept] + [part for part in found if part.h.size]
