"""Whether the points of a counterexample are in the user's own sets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hz_engine.geometry.exact.convex import Convex, exact
from hz_engine.model.approximation import pieces
from hz_engine.model.approximation.inside import Side, has_faces, polyhedra, rounded
from hz_engine.model.regions import Part, SetLike
from hz_engine.numerics import outward, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import refinement

#: A point is projected onto so many of the nearest pieces.
NEAREST = 4
#: A point is on a face if it is within so many times the rounding of its height.
ON_A_FACE = 4


class _Inner(NamedTuple):
    """A piece, and an inner polyhedron of it."""

    piece: pieces.Member
    polyhedron: Polyhedron


def moved_into(value: SetLike, point: Floats, budget: Budget) -> Floats | None:
    """Return the point if it is in a bounded set, and else one near it that is, if one is found.

    No float may be exactly in a flat set, so there it is within rounding.
    """
    given = list(pieces.split(value))
    inner = _nearest([it for each in given for it in _inner(each, budget)], point)
    if any(_holds(each.piece, point) for each in inner):
        return point
    found = [_projected(*each, point) for each in inner]
    found += [refinement.point_near(unwrap(Z), point, budget) for Z in _for_solver(given)]
    near = [each for each in found if each is not None]
    return min(near, key=lambda each: np.abs(each - point).max(), default=None)


def is_within(value: SetLike, point: Floats, tolerances: Floats, budget: Budget) -> bool:
    """Say whether a point of the set was found within so much of this one in each coordinate."""
    given, near = list(pieces.split(value)), polyhedron.box(point - tolerances, point + tolerances)
    for piece, P in _nearest([it for each in given for it in _inner(each, budget)], point):
        if _holds(piece, point) or _projected(piece, polyhedron.meet(P, near), point) is not None:
            return True
    least = tolerances.min() / 2
    return any(refinement.holds(unwrap(Z), point, least, budget) for Z in _for_solver(given))


def is_outside(value: SetLike, point: Floats, name: str, budget: Budget) -> bool:
    """Say whether the point is outside the set in exact arithmetic."""
    exactly = exact(point)
    return all(
        _is_beyond(each, point) if isinstance(each, Polyhedron) else each.excludes(exactly)
        for each in pieces.members(value, name, budget)
    )


def _inner(member: Part, budget: Budget) -> list[_Inner]:
    """Return the pieces that are known, or cheap."""
    if isinstance(member, HybridZonotope) and (known := pieces.at_hand(member)) is not None:
        return [_Inner(each, rounded(each, Side.INNER)) for each in known]
    faced = polyhedra(member, Side.INNER, "a set", budget) if has_faces(member) else ()
    return [_Inner(P, P) for P in faced]


def _for_solver(members: Sequence[Part]) -> list[HybridZonotope]:
    """Return those with no faces, or with computed ones, whose inner pieces lose what is thin."""
    sets = (Z for Z in members if isinstance(Z, HybridZonotope) and not has_faces(Z))
    return [Z for Z in sets if vars(unwrap(Z).description).get("exact") is None]


def _nearest(inner: list[_Inner], point: Floats) -> list[_Inner]:
    return sorted(inner, key=lambda it: float(polyhedron.excess(it.polyhedron, point)))[:NEAREST]


def _is_beyond(P: Polyhedron, point: Floats) -> bool:
    if (point < P.lower).any() or (point > P.upper).any():
        return True
    gaps, error = P.H @ point - P.h, _error(P.H, P.h, point)
    if (gaps > error).any() or not (close := gaps >= -error).any():
        return bool((gaps > error).any())
    return Convex.of(replace(P, H=P.H[close], h=P.h[close])).excludes(exact(point))


def _holds(member: pieces.Member, point: Floats) -> bool:
    if isinstance(member, Polyhedron):
        return not _is_beyond(member, point)
    return member.holds(exact(point))


def _projected(member: pieces.Member, P: Polyhedron, point: Floats) -> Floats | None:
    """Move a point onto the faces that it is beyond: a little past them, unless the set is flat."""
    if (P.lower > P.upper).any():
        return None
    start = point.clip(P.lower, P.upper)
    if _holds(member, start):
        return start
    exact_faces = isinstance(member, Polyhedron) or not member.rounded.inward.any()
    (normals, offsets), widths = polyhedron.faces(P), P.upper - P.lower
    sizes = np.abs(normals) @ widths
    movable = sizes > 0
    for past in (2.0 * movable, 0.0 * movable):
        x, active = start, np.zeros(offsets.size, np.bool_)
        for _ in range(2 * P.dim + 4):
            error = _error(normals, offsets, np.maximum(np.abs(x), np.abs(start)))
            gaps = normals @ x - offsets + past * error
            if not past.any() and exact_faces and (gaps <= ON_A_FACE * error).all():
                return np.asarray(x.clip(P.lower, P.upper))
            if not (beyond := movable & (gaps > error)).any():
                if _holds(member, x) and (gaps <= ON_A_FACE * error).all():
                    return x
                break
            active[np.where(beyond, gaps / (sizes + 1e-300), 0.0).argmax()] = True
            rows = normals[active] * widths / sizes[active, None]
            x = x + widths * np.linalg.lstsq(rows, -gaps[active] / sizes[active], 1e-12)[0]
    return None


def _error(H: Floats, h: Floats, point: Floats) -> Floats:
    """Bound the rounding in H x − h."""
    return outward.dot_error(np.abs(H) @ np.abs(point) + np.abs(h), point.size + 1)
