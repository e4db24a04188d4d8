"""Whether a set's solid pieces are really there.

Pieces err outward: two operands that come within rounding of each other count as meeting. A sum, a
projection or a flat part of a network then makes a solid piece of that one point, although it may
be empty. That is harmless in a set to avoid, and not in a set to stay in.
"""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from hz_engine import polyhedron
from hz_engine.arrays import Floats
from hz_engine.polyhedron import Polyhedron
from hz_engine.program import description as d
from hz_engine.sets.form import Bare, Form
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.geometry.piece import LeafPiece, Piece
from hz_engine.sets.geometry.pieces import all_pieces
from hz_engine.tolerances import SLIVER, TOUCH


def are_firm(form: Form, pieces: Sequence[Piece], budget: Budget) -> bool:
    """Say whether it can be shown that no solid one of a form's pieces hangs on a touch."""
    if not (solid := [each for each in pieces if each.frame.rank == form.dim]):
        return True
    if isinstance(solid[0], LeafPiece):
        return _are_met(solid)
    nodes = list(_upward(form.description))
    for node in nodes:
        if isinstance(node, d.Opaque):
            assert isinstance(node.matrices, Bare)
            inner = Form(node.matrices.image, node.matrices.factors, node)
            if not _are_met(all_pieces(inner, budget)):
                return False
    if not any(isinstance(node, d.Cut | d.Intersection | d.Preimage) for node in nodes):
        return True
    # What is left of a piece when every operand is a little smaller does not hang on their faces.
    scale = max(float(np.abs(each.vertices).max()) for each in solid)
    centres = np.array([each.vertices.mean(axis=0) for each in solid])
    width = np.ptp(np.concatenate([each.vertices for each in solid]), axis=0)
    centres = centres[[_is_deep(*each, width) for each in zip(solid, centres, strict=True)]]
    smaller = all_pieces(replace(form, description=_shrunk(nodes, scale)), budget)
    for H, h in (each.faces for each in smaller if each.frame.rank == form.dim):
        budget.deadline.check()
        centres = centres[(centres @ H.T > h + TOUCH * np.abs(H) @ width).any(axis=1)]
    return not len(centres)


def _is_deep(piece: Piece, point: Floats, width: Floats) -> bool:
    H, h = piece.faces
    return bool((h - H @ point > SLIVER * np.abs(H) @ width).all())


def _are_met(pieces: Sequence[Piece]) -> bool:
    return all(each.is_met() for each in pieces if isinstance(each, LeafPiece))


def _upward(root: d.Description) -> Iterator[d.Description]:
    """Yield each node once, after its operands."""
    stack, seen = [root], set()
    while stack:
        if (node := stack.pop()) in seen:
            continue
        if missing := [each for each in node.operands if each not in seen]:
            stack += [node, *missing]
        else:
            seen.add(node)
            yield node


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
            points = node.points + TOUCH * (node.points.mean(axis=0) - node.points)
            changes = {"points": points, "find_outer": lambda outer=outer: outer}
        made[node] = replace(node, **changes) if changes else node
    return made[nodes[-1]]


def _inset(P: Polyhedron, scale: float) -> Polyhedron:
    """Move each face in, but for those that make the polyhedron flat."""
    widths = P.upper - P.lower
    sizes = np.where(np.isfinite(widths), widths, scale)
    ends = np.abs(np.nan_to_num([P.lower, P.upper], posinf=0.0, neginf=0.0)).max(axis=0)
    moves = np.minimum(TOUCH * (sizes + SLIVER * ends), sizes / 4)
    flat = ((P.H[:, None] == -P.H).all(axis=2) & (P.h[:, None] <= -P.h)).any(axis=1)
    offsets = P.h - ~flat * (np.abs(P.H) @ moves + TOUCH * SLIVER * np.abs(P.h))
    inner = polyhedron.box(P.lower + moves, P.upper - moves)
    return replace(inner, H=P.H, h=offsets)
