"""Convex hulls, and the vertices of a convex set."""

import numpy as np

from hz_engine.errors import InputError
from hz_engine.numerics.arrays import Floats
from hz_engine.sets.form import Form
from hz_engine.sets.operations import identities, unions
from hz_engine.sets.pieces.enumeration import Enumeration, all_pieces
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.pieces.piece import Piece


def convex_hull(Z: Form, budget: Budget) -> Form:
    if not (Z.n_binary and Z.n_constraints):
        # With no constraint to tie them, each binary's two ends span its segment.
        return identities.relaxed(Z, 0)
    pieces = all_pieces(Z, budget)
    if not pieces:
        return identities.empty(Z.dim)
    if not all(piece.is_small for piece in pieces):
        return unions.hull([piece.form() for piece in pieces])
    grain = np.max([piece.grain for piece in pieces], axis=0)
    return Piece(np.concatenate([piece.vertices for piece in pieces]), grain, budget).form()


def vertices(Z: Form, budget: Budget) -> Floats:
    pieces = iter(Enumeration(Z, budget))
    if (first := next(pieces, None)) is None:
        return np.empty((0, Z.dim))
    if next(pieces, None) is not None:
        raise InputError(
            "the set has several pieces; ask for the vertices of each of pieces(), "
            "or of convex_hull()"
        )
    return first.vertices
