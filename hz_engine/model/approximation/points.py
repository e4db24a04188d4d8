"""Whether the points of a counterexample are in the user's own sets."""

from typing import TypeGuard

import numpy as np

from hz_engine.geometry.exact.convex import Convex, exact
from hz_engine.model.approximation import pieces
from hz_engine.model.approximation.inside import Side, rounded
from hz_engine.model.regions import Part, SetLike
from hz_engine.numerics import outward, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.pieces.exact import exact_pieces
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import refinement


def moved_into(value: SetLike, point: Floats, budget: Budget) -> Floats | None:
    """Return the point if it is in a bounded set, and else one near it that is, if one is found.

    No float may be exactly in a flat set, so there it is within rounding.
    """
    listed: list[pieces.Member] = []
    given = list(pieces.split(value))
    for each in given:
        listed += [each] if isinstance(each, Polyhedron) else pieces.at_hand(each, budget) or ()
    inner = [(each, rounded(each, Side.INNER)) for each in listed]
    inner.sort(key=lambda each: float(polyhedron.excess(each[1], point)))
    if any(_holds(member, point) for member, _ in inner[:4]):
        return point
    found = [_projected(member, P, point) for member, P in inner[:4]]
    others = (unwrap(each) for each in given if _needs_solver(each, budget))
    found += [refinement.point_near(form, point, budget) for form in others]
    near = [each for each in found if each is not None]
    return min(near, key=lambda each: np.abs(each - point).max(), default=None)


def is_within(value: SetLike, point: Floats, tolerances: Floats, budget: Budget) -> bool:
    """Say whether the point is known to be in the set, but for so much in each coordinate."""

    def near(member: pieces.Member) -> bool:
        normals, offsets = polyhedron.faces(rounded(member, Side.INNER))
        return bool((normals @ point - offsets <= (np.abs(normals) * tolerances).max(axis=1)).all())

    for each in pieces.split(value):
        known = [each] if isinstance(each, Polyhedron) else pieces.at_hand(each, budget)
        if any(map(near, known or ())):
            return True
        if _needs_solver(each, budget) and refinement.holds(
            unwrap(each), point, tolerances.min() / 2, budget
        ):
            return True
    return False


def is_outside(value: SetLike, point: Floats, name: str, budget: Budget) -> bool:
    """Say whether the point is outside the set in exact arithmetic."""
    exactly = exact(point)
    return all(
        _is_beyond(each, point) if isinstance(each, Polyhedron) else each.excludes(exactly)
        for each in pieces.members(value, name, budget)
    )


def _needs_solver(member: Part, budget: Budget) -> TypeGuard[HybridZonotope]:
    """Say whether it has no exact pieces. Inner ones may lose what is thin."""
    if isinstance(member, Polyhedron):
        return False
    return exact_pieces(unwrap(member).description, budget) is None


def _is_beyond(P: Polyhedron, point: Floats) -> bool:
    if (point < P.lower).any() or (point > P.upper).any():
        return True
    gaps, error = P.H @ point - P.h, _error(P.H, P.h, point)
    if (gaps > error).any() or (gaps < -error).all():
        return bool((gaps > error).any())
    return Convex.of(P).excludes(exact(point))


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
    normals, offsets = polyhedron.faces(P)
    widths = P.upper - P.lower
    moving = (normals * widths).any(axis=1)
    normals, offsets = normals[moving], offsets[moving]
    sizes = np.abs(normals) @ widths
    for past in (2.0, 0.0):
        x, active = start, np.zeros(offsets.size, np.bool_)
        for _ in range(2 * P.dim + 4):
            error = _error(normals, offsets, x)
            gaps = normals @ x - offsets + past * error
            if (gaps <= error).all():
                beyond = polyhedron.excess(P, x) > _error(P.H, P.h, x).max(initial=0.0) * 4
                fits = _holds(member, x) or (exact_faces and not past and not beyond)
                if fits:
                    return x
                break
            active[((gaps - error) / sizes).argmax()] = True
            rows = normals[active] * widths / sizes[active, None]
            step = np.linalg.lstsq(rows, -gaps[active] / sizes[active], 1e-9)[0]
            x = x + widths * step
            x = x if past else x.clip(P.lower, P.upper)
    return None


def _error(H: Floats, h: Floats, point: Floats) -> Floats:
    """Bound the rounding in H x − h."""
    return outward.dot_error(np.abs(H) @ np.abs(point) + np.abs(h), point.size + 1)
