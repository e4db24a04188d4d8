"""The Pontryagin difference Z ⊖ W = {x : x + W ⊆ Z}."""

from collections.abc import Sequence

import numpy as np

from hz_engine.errors import InputError, LimitError
from hz_engine.numerics import blocks, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.programs import compiling
from hz_engine.sets.form import Form
from hz_engine.sets.operations import differences, identities
from hz_engine.sets.pieces.enumeration import all_pieces
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.pieces.piece import Piece
from hz_engine.sets.queries import answers, supports


def pontryagin_difference(Z: Form, W: Form, budget: Budget) -> Form:
    anchor = answers.find_point(W, budget.backend, budget.deadline)
    if anchor is None:
        raise InputError("the set to subtract is empty, so the difference would be unbounded")
    if Z.n_binary:
        return _by_complement(Z, W, anchor, budget)
    try:
        faces = differences.faces_of(Z, budget)
    except LimitError:
        if W.n_constraints or W.n_binary:
            raise
        return _by_generators(Z, W, budget)
    if len(faces) != 1:
        return _by_complement(Z, W, anchor, budget)
    H, h, slack = faces[0]
    found = supports.extreme_points(W, H, budget)
    assert found is not None  # W has a point.
    # The points, not the padded bounds: an exact fit must leave something.
    points = differences.sharpened(W, H, found[1], budget)
    inner = polyhedron.halfspaces(H, h + slack - (H * points).sum(axis=1))
    if (parts := compiling.polyhedra(Z.description)) is not None:
        Z = identities.box(parts[0].lower, parts[0].upper)
    return identities.cut(identities.affine(None, Z, -anchor), inner)


def _by_generators(Z: Form, W: Form, budget: Budget) -> Form:
    """Erode a convex set by one segment after another: Z ← (Z + g) ∩ (Z − g)."""
    generators = blocks.assemble(W.image.Gc).T.tocsr()
    used = np.flatnonzero(np.diff(generators.indptr))
    budget.count(2**used.size, "copies of the set, two for each generator that is subtracted")
    Z = identities.affine(None, Form.bare(Z.image, Z.factors), -W.image.c)
    for g in generators[used].toarray():
        Z = identities.intersection(identities.affine(None, Z, g), identities.affine(None, Z, -g))
    return Z


def _by_complement(Z: Form, W: Form, anchor: Floats, budget: Budget) -> Form:
    """Remove each x for which x + W meets the complement of Z.

    That complement is open, and so is what is removed. An exact fit therefore stays, as a flat
    piece.
    """
    budget.admit(Z.dim)
    pieces = [Piece(each.vertices, each.grain, budget) for each in all_pieces(Z, budget)]
    if not pieces:
        return identities.empty(Z.dim)
    tools = all_pieces(W, budget)
    points = np.concatenate([each.vertices for each in pieces])
    lower, upper = points.min(axis=0), points.max(axis=0)
    grain = np.max([each.grain for each in (*pieces, *tools)], axis=0)
    reach = np.ptp(np.concatenate([each.vertices for each in tools]), axis=0).max()
    margin = reach + (upper - lower).max() + 1e3 * grain.max()
    around = _box(lower - margin, upper + margin, grain, budget)
    if all(tool.frame.rank == Z.dim for tool in tools):
        # A solid tool cannot hide in the seam between two gaps, so they need not overlap.
        gaps = list(
            differences.outside(
                [around], [differences.piece_faces(each) for each in pieces], budget
            )
        )
    else:
        gaps = _open_cover(around, pieces, budget)
    kept = [_box(lower - anchor, upper - anchor, grain, budget)]
    for gap in gaps:
        for tool in tools:
            swept = (gap.vertices[:, None] - tool.vertices).reshape(-1, Z.dim)
            hole = Piece(swept, grain, budget)
            kept = _maximal([_without_interior(piece, hole) for piece in kept], budget)
    return differences.united(Z.dim, kept)


def _box(lower: Floats, upper: Floats, grain: Floats, budget: Budget) -> Piece:
    corners = np.stack(np.meshgrid(*np.stack([lower, upper], axis=1)), axis=-1)
    return Piece(corners.reshape(-1, lower.size), grain, budget)


def _open_cover(around: Piece, obstacles: Sequence[Piece], budget: Budget) -> list[Piece]:
    """Return pieces whose interiors together are the interior of `around` less the obstacles."""
    gaps = [around]
    for obstacle in obstacles:
        H, h = obstacle.faces
        groups = []
        for gap in gaps:
            beyond = np.flatnonzero(gap.spans(H)[1] > h + gap.slack(H))
            met = _meets_interior(obstacle, gap)
            groups.append([gap.clipped(-H[k], -h[k]) for k in beyond] if met else [gap])
        gaps = _maximal(groups, budget)
    return gaps


def _meets_interior(piece: Piece, solid: Piece) -> bool:
    H, h = solid.faces
    inner = h - solid.slack(H)
    low, high = piece.spans(H)
    if (low >= inner).any():
        return False
    for k in np.flatnonzero(high >= inner):
        if piece.spans(H[k : k + 1])[0][0] >= inner[k]:
            return False
        piece = piece.clipped(H[k], h[k])
    return True


def _without_interior(piece: Piece, solid: Piece) -> list[Piece]:
    if not _meets_interior(piece, solid):
        return [piece]
    H, h = solid.faces
    parts = []
    for k, inner in enumerate(h - solid.slack(H)):
        if piece.spans(H[k : k + 1])[1][0] >= inner:
            parts.append(piece.clipped(-H[k], -h[k]))
            piece = piece.clipped(H[k], h[k])
    return parts


def _maximal(groups: Sequence[Sequence[Piece]], budget: Budget) -> list[Piece]:
    """Return the pieces that lie in no other, and one of each set of equal ones."""
    pieces = [piece for group in groups for piece in group]
    budget.count(len(pieces), "pieces in the difference")
    if not pieces:
        return pieces
    axes = np.eye(pieces[0].grain.size)
    low, high = np.array([piece.spans(axes) for piece in pieces]).swapaxes(0, 1)
    slack, kept = pieces[0].slack(axes), np.ones(len(pieces), dtype=bool)
    for k, piece in enumerate(pieces):
        budget.deadline.check()
        kept[k] = False
        around = kept & ((low <= low[k] + slack) & (high >= high[k] - slack)).all(axis=1)
        kept[k] = not any(pieces[other].holds(piece) for other in np.flatnonzero(around))
    return [piece for piece, keep in zip(pieces, kept, strict=True) if keep]
