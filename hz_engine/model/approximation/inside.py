"""A set as polyhedra that hold it, or that lie in it."""

from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from hz_engine.geometry.exact.convex import Convex, least_box
from hz_engine.model.approximation import pieces
from hz_engine.model.regions import Part, SetLike
from hz_engine.numerics import outward, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import REPLAY
from hz_engine.programs import compiling
from hz_engine.programs.steps import Region, hull
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.pieces.exact import exact_pieces
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import problems


class Side(Enum):
    """Which way a result errs."""

    #: It holds the set.
    OUTER = auto()
    #: It lies in the set, but for rounding, so that a flat piece does not vanish.
    INNER = auto()


def polyhedra(value: SetLike, side: Side, name: str, budget: Budget) -> list[Polyhedron]:
    """Return a set as a union of polyhedra. Raises `LimitError` if its faces are too many.

    The user's inequalities keep their scale, and faces that were found have normals of length 1.
    """
    found: list[Polyhedron] = []
    for each in pieces.split(value):
        if (known := _known_faces(each)) is not None and _has_nothing_better(each, budget):
            found += known
        else:
            found += (
                rounded(it, side)
                for it in budget.deadline.watched(pieces.members(each, name, budget))
            )
    return [P for P in found if (P.lower <= P.upper).all()]


def tightened(P: Polyhedron, budget: Budget) -> Polyhedron:
    """Return the same set with its least bounds, since a large box may have been cut down to it.

    The search takes its scale from the bounds, and starts by bisecting them.
    """
    least = least_box(P, budget.deadline) if P.h.size else None
    return P if least is None else polyhedron.meet(P, least)


def has_faces(member: Part) -> bool:
    """Say whether its faces follow from how it was made, so that no solver is needed for it."""
    return _known_faces(member) is not None


def outer_region(Z: HybridZonotope) -> Region:
    """Return one region that holds a set, at no cost."""
    known = _known_faces(Z)
    return known[0] if known is not None and len(known) == 1 else problems.lifted(unwrap(Z))


def outer_members(value: SetLike) -> Iterator[Part]:
    """Yield the members of a union at no cost: as outer polyhedra where faces are known."""
    for each in pieces.split(value):
        yield from (each,) if (known := _known_faces(each)) is None else known


def rounded(member: pieces.Member, side: Side) -> Polyhedron:
    if isinstance(member, Polyhedron):
        return member
    faces = member.rounded
    if side is Side.OUTER:
        return polyhedron.halfspaces(faces.H, member.offsets(member.extent, outer=True))
    slight = faces.inward <= REPLAY / 100 * np.minimum(np.abs(faces.H) @ member.extent, 1.0)
    return polyhedron.halfspaces(faces.H, outward.sum_down(faces.high, -faces.inward * ~slight))


def bounds(Z: HybridZonotope, budget: Budget) -> Polyhedron:
    """Return as close a box around a set as is cheap to find: for an empty one, the origin."""
    boxes: list[Polyhedron] = []
    for each in pieces.split(Z):
        if isinstance(each, Polyhedron) or pieces.at_hand(each, budget) is not None:
            boxes += (tightened(P, budget) for P in polyhedra(each, Side.OUTER, "initial", budget))
        else:
            boxes.append(hull(outer_region(each)))
    ends = [end for P in boxes for end in (P.lower, P.upper)] or [np.zeros(Z.dim)]
    return polyhedron.box(np.min(ends, axis=0), np.max(ends, axis=0))


def error(value: SetLike, budget: Budget) -> float:
    """Return how far apart inner and outer faces are, of those that have been listed."""
    listed = (
        pieces.at_hand(Z, budget) for Z in pieces.split(value) if isinstance(Z, HybridZonotope)
    )
    return max((float(_gaps(it).max()) for each in listed for it in each or ()), default=0.0)


def _gaps(piece: Convex) -> Floats:
    outer, inner = (piece.offsets(piece.extent, outer=each) for each in (True, False))
    return np.asarray((outer - inner) / np.abs(piece.rounded.H).sum(axis=1))


def _known_faces(member: Part) -> tuple[Polyhedron, ...] | None:
    if isinstance(member, Polyhedron):
        return (member,)
    return compiling.polyhedra(unwrap(member).description)


def _has_nothing_better(member: Part, budget: Budget) -> bool:
    """Faces that follow from a set's operands err by rounding alone, and serve either side."""
    return (
        isinstance(member, Polyhedron) or exact_pieces(unwrap(member).description, budget) is None
    )
