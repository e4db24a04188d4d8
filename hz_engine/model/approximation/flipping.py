"""The outside of a union, by flipping a face of each member. That takes no arithmetic.

It is all that boxes need. Between slanted members it may keep parts that are empty.
"""

from collections.abc import Sequence

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import LimitError
from hz_engine.numerics import polyhedron
from hz_engine.numerics.polyhedron import Polyhedron

MAX_PARTS = 20_000


def outside(dim: int, members: Sequence[Polyhedron], deadline: Deadline) -> list[Polyhedron]:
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
