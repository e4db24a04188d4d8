"""Whether a set's solid pieces are really there.

Pieces err outward: two operands that come within rounding of each other count as meeting. A sum, a
projection or a flat part of a network then makes a solid piece of that one point, although it may
be empty. That is harmless in a set to avoid, and not in a set to stay in.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from hz_engine.geometry.batches.polyhedra import Faces
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import SLIVER, TOUCH
from hz_engine.programs import description as d
from hz_engine.sets.form import Form
from hz_engine.sets.operations import differences
from hz_engine.sets.pieces.enumeration import all_pieces
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.pieces.piece import LeafPiece, Piece


def robust_part(form: Form, pieces: Sequence[Piece], budget: Budget) -> list[Piece] | None:
    """Return pieces that surely lie in a form, or None if its own pieces can be relied on."""
    if not (solid := _solid(pieces)):
        return None
    if isinstance(solid[0], LeafPiece):
        met = [each for each in solid if _are_met([each])]
        return met if len(met) < len(solid) else None
    nodes = list(d.upward(form.description))
    for node in nodes:
        if isinstance(node, d.Opaque) and not _are_met(all_pieces(Form.of(node), budget)):
            return []
    if not any(isinstance(node, d.Cut | d.Intersection | d.Preimage) for node in nodes):
        return None
    # What is left when every operand is a little smaller does not hang on their faces.
    scale = max(float(np.abs(each.vertices).max()) for each in solid)
    smaller = _solid(all_pieces(replace(form, description=_shrunk(nodes, scale)), budget))
    widths = np.max([np.zeros(form.dim), *(np.ptp(it.vertices, axis=0) for it in smaller)], axis=0)
    covers = [_grown(each, widths) for each in smaller]
    return None if differences.are_covered(solid, covers, budget) else smaller


def _solid(pieces: Sequence[Piece]) -> list[Piece]:
    return [each for each in pieces if each.frame.rank == each.grain.size]


def _grown(piece: Piece, widths: Floats) -> Faces:
    H, h, slack = differences.piece_faces(piece)
    growth = SLIVER * widths + TOUCH * np.abs(piece.vertices).max(axis=0)
    return Faces(H, h + np.abs(H) @ growth, slack)


def _moves(sizes: Floats, ends: Floats) -> Floats:
    """Return how far the sides of a box move in. Far from the origin, rounding is coarser."""
    return np.asarray(np.minimum(TOUCH * (sizes + ends / 100), sizes / 4))


def _are_met(pieces: Sequence[Piece]) -> bool:
    return all(each.is_met() for each in pieces if isinstance(each, LeafPiece))


def _shrunk(nodes: Sequence[d.Description], scale: float) -> d.Description:
    made: dict[d.Description, d.Description] = {}
    for node in nodes:
        changes: dict[str, Any] = {}
        for field in fields(node):
            value = getattr(node, field.name)
            if isinstance(value, Polyhedron):
                changes[field.name] = _inset(value, scale)
            elif isinstance(value, d.Description) and value in node.operands:
                changes[field.name] = made[value]
        if isinstance(node, d.Union):
            changes["members"] = tuple(made[each] for each in node.members)
        elif isinstance(node, d.Polytope):
            changes["tight"] = False
        elif isinstance(node, d.Hull):
            outer = node.outer and _inset(node.outer, scale)
            sizes = np.ptp(node.points, axis=0)
            share = (_moves(sizes, np.abs(node.points).max(axis=0)) / (sizes + 1e-300)).max()
            points = node.points + share * (node.points.mean(axis=0) - node.points)
            changes = {"points": points, "find_outer": lambda outer=outer: outer}
        made[node] = replace(node, **changes) if changes else node
    return made[nodes[-1]]


def _inset(P: Polyhedron, scale: float) -> Polyhedron:
    """Move each face in, but for those that make the polyhedron flat."""
    widths = P.upper - P.lower
    sizes = np.where(np.isfinite(widths), widths, scale)
    ends = np.abs(np.nan_to_num([P.lower, P.upper], posinf=0.0, neginf=0.0)).max(axis=0)
    moves = _moves(sizes, ends)
    flat = ((P.H[:, None] == -P.H).all(axis=2) & (P.h[:, None] <= -P.h)).any(axis=1)
    offsets = P.h - ~flat * (np.abs(P.H) @ moves + TOUCH / 100 * np.abs(P.h))
    inner = polyhedron.box(P.lower + moves, P.upper - moves)
    return replace(inner, H=P.H, h=offsets)
