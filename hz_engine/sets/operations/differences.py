"""Set difference and containment, by cutting convex pieces along each other's faces."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hz_engine import polyhedron
from hz_engine.arrays import Floats
from hz_engine.errors import LimitError
from hz_engine.program import compiling
from hz_engine.sets.form import Form
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.geometry.piece import SAME, SMALL_RANK, Piece
from hz_engine.sets.geometry.pieces import Enumeration, all_pieces
from hz_engine.sets.operations import identities, unions
from hz_engine.sets.queries import answers
from hz_engine.tolerances import ROUNDING


class Faces(NamedTuple):
    """The polyhedron H x ≤ h, whose offsets may be off by `slack`."""

    H: Floats
    h: Floats
    slack: Floats

    @classmethod
    def of(cls, piece: Piece) -> "Faces":
        # The bounding box comes too: moved outward, two faces alone would draw out a sharp corner.
        axes = np.eye(piece.grain.size)
        H = np.concatenate([piece.faces[0], axes, -axes])
        return cls(H, (piece.vertices @ H.T).max(axis=0), piece.slack(H))


def faces_of(form: Form, budget: Budget) -> list[Faces]:
    """Return a set as a union of polyhedra: in any dimension if it was made as one."""
    if (parts := compiling.polyhedra(form.description)) is not None:
        return [Faces(H, h, SAME * ROUNDING * np.abs(h)) for H, h in map(polyhedron.faces, parts)]
    return [Faces.of(piece) for piece in all_pieces(form, budget)]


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
        H, h, slack = covers[0]
        if (found := answers.extreme_points(Z, H, backend, deadline)) is None:
            return None
        points = found[1]
        excess = (H * points).sum(axis=1) - h - slack
        return np.asarray(points[excess.argmax()]) if excess.max() > 0 else None
    for piece in _leftovers(Z, covers, budget):
        # Uneven weights, since a flat piece of W is apt to pass through the middle.
        return np.average(piece.points, axis=0, weights=2 + np.sin(np.arange(len(piece.points))))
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
    pieces = Enumeration(Z if Z.dim <= SMALL_RANK else Form.bare(Z.image, Z.factors), budget)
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
