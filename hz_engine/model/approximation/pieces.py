"""The convex pieces of a user's set, each face with what is known of its error."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from hz_engine.errors import LimitError
from hz_engine.geometry.exact.convex import Convex, Face, entries
from hz_engine.model.regions import Part, SetLike, parts
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import compiling
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.operations import differences
from hz_engine.sets.operations.nonemptiness import robust_part
from hz_engine.sets.pieces.enumeration import all_pieces
from hz_engine.sets.pieces.exact import exact_pieces
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.pieces.piece import SAME, Piece
from hz_engine.sets.queries import enumerating

#: A polyhedron in the user's own numbers, or a piece that was derived from them.
Member = Polyhedron | Convex


def split(value: SetLike) -> Iterator[Part]:
    """Yield the members of a union: as polyhedra where that takes no arithmetic at all."""
    for member in parts(value):
        if isinstance(member, HybridZonotope):
            given = compiling.polyhedra(unwrap(member).description, unrounded=True)
            yield from (member,) if given is None else given
        elif (member.lower <= member.upper).all():
            yield member


def members(value: SetLike, name: str, budget: Budget, *, certain: bool = False) -> list[Member]:
    """Return all pieces of a set, or with `certain` those that do not hang on a rounding error.

    Raises `LimitError` if they are too many to list.
    """
    found: list[Member] = []
    for each in split(value):
        if isinstance(each, Polyhedron):
            found.append(each)
        elif (exact := exact_pieces(unwrap(each).description, budget)) is not None:
            found += exact
        else:
            found += _computed(each, name, budget, certain)
    return found


def at_hand(Z: HybridZonotope) -> Sequence[Convex] | None:
    """Return a set's pieces if they have been listed before."""
    kept = vars(unwrap(Z).description)
    found: Sequence[Convex] | None = kept.get("exact")
    return kept.get("computed") if found is None else found


def hangs_on_rounding(value: SetLike) -> bool:
    """Say whether listing the `certain` pieces of a set has left any out."""
    kept = (vars(unwrap(Z).description) for Z in split(value) if isinstance(Z, HybridZonotope))
    return any("certain" in each and each["certain"] is not each["computed"] for each in kept)


def _computed(Z: HybridZonotope, name: str, budget: Budget, certain: bool) -> Sequence[Convex]:
    """List pieces in float64, and keep them on the description as a cached property would."""
    form, key = unwrap(Z), "certain" if certain else "computed"
    if key not in (kept := vars(form.description)):
        try:
            pieces = all_pieces(form, budget)
            if "computed" not in kept:
                kept["drift"] = enumerating.drift(form, budget.deadline)
                kept["computed"] = [_convex(each, kept["drift"]) for each in pieces]
            if certain:
                robust = robust_part(form, pieces, budget)
                kept[key] = (
                    kept["computed"]
                    if robust is None
                    else [_convex(each, kept["drift"]) for each in robust]
                )
        except LimitError as error:
            raise LimitError(
                f"this question needs the faces of `{name}`, which has too many faces, pieces or"
                " dimensions to list them; state it by bounds or inequalities"
            ) from error
    found: Sequence[Convex] = kept[key]
    return found


def _convex(piece: Piece, drift: Floats) -> Convex:
    piece.budget.deadline.check()
    H, h, _ = differences.piece_faces(Piece(piece.vertices, piece.overshoot / SAME, piece.budget))
    H, first = np.unique(H + 0.0, axis=0, return_index=True)
    h = h[first]
    moved = np.abs(H) @ np.maximum(drift - piece.overshoot, 0.0)
    inward = np.abs(H) @ piece.overshoot + moved
    outward = np.maximum(piece.bounds(H) - h, 0.0) + moved
    each = zip(H, h.tolist(), inward.tolist(), outward.tolist(), strict=True)
    watched = piece.budget.deadline.watched(each)
    faces = (Face(entries(a), Fraction(b), False, e, e, more) for a, b, e, more in watched)
    return Convex(H.shape[1], tuple(faces))
