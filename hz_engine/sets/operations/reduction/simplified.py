"""The same set, from merged pieces and with few binaries, where that makes no size larger."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.form import Form
from hz_engine.sets.operations import constructors, identities, redundancy
from hz_engine.sets.operations.reduction import codes, parts
from hz_engine.sets.pieces.enumeration import Enumeration, as_batch
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.pieces.piece import Piece

#: Up to this many factors, the linear programs of `without_redundancy` are worth their time.
_MAX_PROBED = 500


def simplified(Z: Form, budget: Budget) -> Form:
    budget.deadline.check()
    best = Z
    with suppress(*parts.GIVEN_UP):
        for each in _rebuilt(Z, parts.for_listing(budget)):
            if _fits(each, Z) and _rank(each) < _rank(best):
                best = each
    if best is Z and Z.n_continuous + Z.n_binary <= _MAX_PROBED:
        with suppress(*parts.GIVEN_UP):
            each = redundancy.without_redundancy(Z, budget)
            if _fits(each, Z) and _rank(each) < _rank(Z):
                return each
    return best


def _rank(Z: Form) -> tuple[int, int]:
    return Z.n_binary, Z.n_continuous + Z.n_constraints


def _fits(Z: Form, within: Form) -> bool:
    sizes = ((each.n_continuous, each.n_binary, each.n_constraints) for each in (Z, within))
    return all(mine <= most for mine, most in zip(*sizes, strict=True))


def _rebuilt(Z: Form, budget: Budget) -> Iterator[Form]:
    """Yield forms of the same set."""
    if not (Z.n_binary or Z.n_constraints):
        return
    listed = Enumeration(Z, budget)
    worthwhile = listed.has_few_vertices() or (Z.n_binary and Z.dim <= budget.max_dimension)
    if (given := parts.polyhedra(Z, budget)) is not None:
        yield codes.union(Z.dim, [form for _, form in given])
        if not listed.has_few_vertices() and not any(P.h.size for P, _ in given):
            return
    if not worthwhile:
        return
    if not (pieces := list(listed.count_first())):
        yield identities.empty(Z.dim)
        return
    for tiles in parts.tilings(as_batch(pieces), budget.deadline):
        options = [_forms(Piece(each, tiles.grain, budget)) for each in tiles.vertices]
        yield codes.union(Z.dim, [min(each, key=_rank) for each in options])
        yield codes.union(Z.dim, [min(each, key=lambda W: W.n_continuous) for each in options])


def _forms(piece: Piece) -> list[Form]:
    """Return the piece by its vertices, and as a box that is cut if that takes fewer generators."""
    piece.budget.deadline.check()
    points, grain = piece.points, piece.grain
    lower, upper = points.min(axis=0), points.max(axis=0)
    found = [piece.form()]
    if piece.frame.rank and (piece.frame.rank == grain.size or len(points) > grain.size):
        H, h = piece.faces
        cuts = _highest(H, lower, upper) > h + np.abs(H) @ grain
        if grain.size + cuts.sum() < len(points):
            P = Polyhedron(lower, upper, H[cuts], h[cuts] + np.abs(H[cuts]) @ grain)
            found.append(constructors.from_polyhedron(P, None, piece.budget.deadline))
    return found


def _highest(H: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.asarray(np.maximum(H * lower, H * upper).sum(axis=1))
