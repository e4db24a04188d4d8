"""A set as polyhedra that hold it, or that lie in it."""

from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from hz_engine.deadline import NEVER, Deadline
from hz_engine.geometry.exact.convex import Convex, least_box
from hz_engine.model.approximation import pieces
from hz_engine.model.regions import Part, SetLike
from hz_engine.numerics import outward, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import DERIVED, REPLAY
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
        if isinstance(each, Polyhedron):
            found.append(each)
        elif (known := _known_faces(each)) is not None and not _is_exact(each, budget):
            found += known if side is Side.OUTER else map(_moved_in, known)
        else:
            listed = budget.deadline.watched(pieces.members(each, name, budget))
            found += (rounded(it, side) for it in listed)
    return [P for P in found if (P.lower <= P.upper).all()]


def tightened(P: Polyhedron, deadline: Deadline) -> Polyhedron:
    """Return the same set with its least bounds, since a large box may have been cut down to it.

    The search takes its scale from the bounds, and starts by bisecting them.
    """
    least = least_box(P, deadline) if P.h.size else None
    return P if least is None else polyhedron.meet(P, least)


def has_faces(member: Part) -> bool:
    """Say whether its faces follow from how it was made, so that no solver is needed for it."""
    return _known_faces(member) is not None


def outer_region(Z: HybridZonotope) -> Region:
    """Return one region that holds a set, at next to no cost."""
    if (known := _known_faces(Z)) is not None and len(known) == 1:
        return tightened(known[0], NEVER)
    return problems.lifted(unwrap(Z))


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
    return _within(faces.H, faces.high, faces.inward, member.extent)


def bounds(Z: HybridZonotope, budget: Budget) -> Polyhedron:
    """Return as close a box around a set as is cheap to find: for an empty one, the origin."""
    boxes: list[Polyhedron] = []
    for each in pieces.split(Z):
        if isinstance(each, Polyhedron) or has_faces(each) or _may_be_cut(each, budget):
            found = polyhedra(each, Side.OUTER, "initial", budget)
            boxes += (tightened(P, budget.deadline) for P in found)
        else:
            boxes.append(hull(outer_region(each)))
    ends = [end for P in boxes for end in (P.lower, P.upper)] or [np.zeros(Z.dim)]
    return polyhedron.box(np.min(ends, axis=0), np.max(ends, axis=0))


def error(value: SetLike) -> float:
    """Return how far apart inner and outer faces are, of those that have been found."""
    found = [0.0]
    for Z in pieces.split(value):
        if isinstance(Z, HybridZonotope):
            found += (_gap(each) for each in pieces.at_hand(Z) or ())
            if vars(unwrap(Z).description).get("exact") is None:
                found += (DERIVED * _extent(P).max() for P in _known_faces(Z) or ())
    return float(max(found))


def _gap(piece: Convex) -> float:
    outer, inner = (piece.offsets(piece.extent, outer=each) for each in (True, False))
    return float(((outer - inner) / np.abs(piece.rounded.H).sum(axis=1)).max())


def _moved_in(P: Polyhedron) -> Polyhedron:
    """Undo the outward rounding of faces that were derived from a set's operands."""
    (H, h), extent = polyhedron.faces(polyhedron.verbatim(P)), _extent(P)
    return _within(H, h, DERIVED * np.abs(H) @ extent, extent)


def _within(H: Floats, h: Floats, errors: Floats, extent: Floats) -> Polyhedron:
    slight = errors <= REPLAY / 100 * np.minimum(np.abs(H) @ extent, 1.0)
    return polyhedron.halfspaces(H, outward.sum_down(h, -errors * ~slight))


def _extent(P: Polyhedron) -> Floats:
    return np.maximum(P.upper, -P.lower)


def _known_faces(member: Part) -> tuple[Polyhedron, ...] | None:
    if isinstance(member, Polyhedron):
        return (member,)
    return compiling.polyhedra(unwrap(member).description)


def _is_exact(Z: HybridZonotope, budget: Budget) -> bool:
    return exact_pieces(unwrap(Z).description, budget) is not None


def _may_be_cut(Z: HybridZonotope, budget: Budget) -> bool:
    """Say whether cheap pieces could show that it is far smaller than its generators."""
    return pieces.at_hand(Z) is not None or bool(Z.n_constraints and _is_exact(Z, budget))
