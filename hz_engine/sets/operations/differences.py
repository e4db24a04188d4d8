"""Set difference and containment, by cutting convex pieces along each other's faces."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hz_engine.errors import LimitError
from hz_engine.geometry import hulls
from hz_engine.geometry.batches import covering, ragged
from hz_engine.geometry.batches.polyhedra import Faces, Polyhedra
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import FEASIBILITY, ROUNDING
from hz_engine.programs import compiling
from hz_engine.sets.form import Form
from hz_engine.sets.operations import identities, unions
from hz_engine.sets.pieces.enumeration import Enumeration, all_pieces, as_batch
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.pieces.piece import SAME, Piece
from hz_engine.sets.queries import answers, enumerating, supports

#: The solver's extreme points are checked against the pieces of a set that has no more than these.
_FEW_PIECES = 64
#: Pieces whose containment is decided at once.
_AT_ONCE = 256


def piece_faces(piece: Piece) -> Faces:
    # The bounding box comes too: moved outward, two faces alone would draw out a sharp corner.
    axes, grain = np.eye(piece.grain.size), piece.grain
    normals = [piece.faces[0], axes, -axes]
    if piece.frame.rank < grain.size and grain.max() > 2 * grain.min():
        # A flat piece's faces are at right angles in units of its grain, and a tolerance is not.
        normals.append(
            hulls.hull_faces(
                piece.vertices, np.full(grain.size, grain.max()), piece.budget.deadline
            )[0]
        )
    H = np.concatenate(normals)
    return Faces(H, hulls.spans(piece.vertices, H, piece.budget.deadline)[1], piece.slack(H))


def faces_of(form: Form, budget: Budget) -> list[Faces]:
    """Return a set as a union of polyhedra: in any dimension if it was made as one."""
    if (parts := compiling.polyhedra(form.description)) is not None:
        return [Faces(H, h, SAME * ROUNDING * np.abs(h)) for H, h in map(polyhedron.faces, parts)]
    return faces_of_each(all_pieces(form, budget), budget)


def faces_of_each(pieces: Iterable[Piece], budget: Budget) -> list[Faces]:
    found = []
    for piece in pieces:
        budget.deadline.check()
        found.append(piece_faces(piece))
    return found


def difference(Z: Form, W: Form, budget: Budget) -> Form:
    """Return the closure of Z minus W."""
    return united(Z.dim, _leftovers(Z, faces_of(W, budget), budget))


def point_outside(Z: Form, W: Form, tolerance: float, budget: Budget) -> Floats | None:
    """Return a point of Z that is farther than `tolerance` from W, or None if there is none."""
    backend, deadline = budget.backend, budget.deadline
    if Z is W:
        return None
    try:
        covers = faces_of(W, budget)
    except LimitError:
        if W.n_binary:
            raise
        # W has too many faces, but it is convex: the vertices of Z decide.
        for piece in Enumeration(Z, budget):
            for point in piece.vertices:
                if not answers.contains(W, point, tolerance, backend, deadline):
                    return np.asarray(point)
        return None
    covers = [Faces(H, h + tolerance * np.abs(H).sum(axis=1), slack) for H, h, slack in covers]
    if len(covers) == 1:
        return _point_beyond(Z, covers[0], budget)
    if covers and (pieces := Enumeration(Z, budget)).has_few_vertices():
        return _point_uncovered(iter(pieces.count_first()), Polyhedra.of(covers), budget)
    for piece in _leftovers(Z, covers, budget):
        # Uneven weights, since a flat piece of W is apt to pass through the middle.
        return np.average(piece.points, axis=0, weights=2 + np.sin(np.arange(len(piece.points))))
    return None


def sharpened(Z: Form, directions: Floats, points: Floats, budget: Budget) -> Floats:
    """Replace extreme points that a MILP found, which may be outside by the solver's tolerance."""
    if not Z.n_constraints or enumerating.enumerable(Z):
        return points
    try:
        pieces = all_pieces(Z, replace(budget, limit=_FEW_PIECES))
    except LimitError:
        return points
    if not pieces:
        return points
    found = np.array([[piece.farthest(each) for piece in pieces] for each in directions])
    best = np.einsum("ijk,ik->ij", found, directions).argmax(axis=1)
    return np.asarray(found[np.arange(len(directions)), best])


def _point_beyond(Z: Form, cover: Faces, budget: Budget) -> Floats | None:
    H, h = cover.H, cover.h + cover.slack
    if (found := supports.extreme_points(Z, H, budget)) is None:
        return None
    excess = (H * found[1]).sum(axis=1) - h
    if not (beyond := excess > 0).any():
        return None
    points, H, h = found[1][beyond], H[beyond], h[beyond]
    if (excess[beyond] <= 10 * FEASIBILITY * np.abs(H) @ Z.image.radius()).all():
        points = sharpened(Z, H, points, budget)
    excess = (H * points).sum(axis=1) - h
    return np.asarray(points[excess.argmax()]) if excess.max() > 0 else None


def are_covered(pieces: Sequence[Piece], covers: Sequence[Faces], budget: Budget) -> bool:
    if covers and all(each.is_small for each in pieces):
        return _point_uncovered(iter(pieces), Polyhedra.of(covers), budget) is None
    return next(outside(pieces, covers, budget), None) is None


def _point_uncovered(pieces: Iterator[Piece], covers: Polyhedra, budget: Budget) -> Floats | None:
    while some := list(itertools.islice(pieces, _AT_ONCE)):
        batch = as_batch(some)
        faces = covers.against(SAME * batch.grain)
        pairs = ragged.pairs(batch.boxes, faces.boxes(), budget.deadline)
        for _, points in covering.uncovered(batch, faces, pairs, math.inf, budget.deadline):
            return np.asarray(points[0])
    return None


def outside(pieces: Iterable[Piece], obstacles: Sequence[Faces], budget: Budget) -> Iterator[Piece]:
    """Yield the closed parts of the pieces that no obstacle covers, depth first."""
    count = 0
    for whole in pieces:
        stack = [(whole, 0)]
        while stack:
            piece, done = stack.pop()
            if done < len(obstacles):
                budget.deadline.check()
                stack += [(part, done + 1) for part in _subtract(piece, obstacles[done])]
            else:
                count += 1
                budget.count(count, "pieces in the difference")
                yield piece


def united(dim: int, pieces: Iterable[Piece]) -> Form:
    forms = [piece.form() for piece in pieces]
    return unions.union(forms) if forms else identities.empty(dim)


def _leftovers(Z: Form, obstacles: Sequence[Faces], budget: Budget) -> Iterator[Piece]:
    # In many dimensions a leaf is cut with linear programs, since its vertices are too many.
    if not (pieces := Enumeration(Z, budget)).has_few_vertices():
        pieces = Enumeration(Form.bare(Z.image, Z.factors), budget)
    return outside(pieces.count_first(), obstacles, budget)


def _subtract(piece: Piece, obstacle: Faces) -> list[Piece]:
    """Split off what lies beyond each face. An overlap of a lower dimension removes nothing."""
    H, h = obstacle.H, obstacle.h
    slack = obstacle.slack + piece.slack(H)
    low, high = piece.spans(H)
    crossed = high > h + slack
    if (crossed & (low >= h - slack)).any():
        return [piece]
    parts, rest = [], piece
    for k in np.flatnonzero(crossed):
        (least,), (most,) = rest.spans(H[k : k + 1])
        if most > h[k] + slack[k]:
            if least >= h[k] - slack[k]:
                return [piece]
            parts.append(rest.clipped(-H[k], -h[k]))
            rest = rest.clipped(H[k], h[k])
    return parts
