"""The outside of a union of polyhedra, as polyhedra. Their faces are not part of it."""

from collections.abc import Sequence

import numpy as np

from hz_engine import polyhedron
from hz_engine.errors import LimitError
from hz_engine.polyhedron import Polyhedron

MAX_PARTS = 20_000


def outside(members: Sequence[Polyhedron], dim: int) -> list[Polyhedron]:
    """Return polyhedra whose interiors hold every point that is in no member, and no other."""
    parts = [polyhedron.box(np.full(dim, -np.inf), np.full(dim, np.inf))]
    for member in members:
        normals, offsets = polyhedron.faces(member)
        beyond = [
            polyhedron.halfspaces(-normal[None], -offset[None])
            for normal, offset in zip(normals, offsets, strict=True)
        ]
        kept = []
        for part in parts:
            if any(implies(part, side) for side in beyond):
                kept.append(part)
                continue
            kept += [both for side in beyond if _roomy(both := polyhedron.meet(part, side))]
            if len(kept) > MAX_PARTS:
                raise LimitError(
                    f"the outside of this union of {len(members)} sets has more than"
                    f" {MAX_PARTS:,} parts; state it as an unsafe set instead"
                )
        parts = _largest(kept)
    return parts


def implies(first: Polyhedron, second: Polyhedron) -> bool:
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


def _largest(parts: list[Polyhedron]) -> list[Polyhedron]:
    """Leave out boxes that lie in another."""
    boxes = [part for part in parts if not part.h.size]
    if len(boxes) < 2:
        return parts
    corners, first = np.unique([[*-box.lower, *box.upper] for box in boxes], True, axis=0)
    kept = [i for i, row in zip(first, corners, strict=True) if (row <= corners).all(1).sum() == 1]
    return [boxes[i] for i in kept] + [part for part in parts if part.h.size]
