"""One convex piece: a hull of known points, or a leaf that linear programs explore."""

from functools import cached_property

import numpy as np

from hz_engine.geometry import hulls
from hz_engine.geometry.hulls import Frame
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.sets.form import Form
from hz_engine.sets.operations import constructors, identities
from hz_engine.sets.pieces import feasibility
from hz_engine.sets.pieces.leaves import Budget, Leaves
from hz_engine.sets.queries import answers

#: Two computations of one vertex differ by at most this many grains.
SAME = 16.0
#: Up to this dimension, vertices are few enough to be the cheapest way to work with a piece.
SMALL_RANK = 4
#: Up to this many pairs of vertices, cutting them all costs less than finding the edges.
_FEW_PAIRS = 10_000


class Piece:
    """The hull of one or more points, which are known to within `grain`."""

    def __init__(self, points: Floats, grain: Floats, budget: Budget) -> None:
        self.points, self.grain, self.budget = points, grain, budget
        self.frame = Frame.around(points, grain, budget.deadline)

    @cached_property
    def vertices(self) -> Floats:
        self.budget.admit(self.frame.rank)
        return self.frame.vertices(self.points)

    @cached_property
    def faces(self) -> tuple[Floats, Floats]:
        return hulls.hull_faces(self.vertices, self.grain, self.budget.deadline)

    @property
    def is_small(self) -> bool:
        return self.frame.rank <= min(SMALL_RANK, self.budget.max_dimension)

    def outline(self) -> Floats | None:
        """Return points whose hull is the piece, or None if that is past the budget."""
        return self.points

    def form(self) -> Form:
        points = self.vertices if self.is_small else np.unique(self.points, axis=0)
        frame = self.frame
        if Frame.around(points, hulls.axis_grain(points)).rank > frame.rank:
            # The new set will not know the grain, and would take the errors for a thickness.
            constant = ~frame.axes.any(axis=0)
            points = np.where(constant, points[0], frame.origin + frame.local(points) @ frame.edges)
        return constructors.from_vertices(points, SAME * self.grain)

    def farthest(self, direction: Floats) -> Floats:
        return np.asarray(self.points[(self.points @ direction).argmax()])

    def spans(self, normals: Floats) -> tuple[Floats, Floats]:
        """Return the least and the greatest height along each row."""
        return hulls.spans(self.points, normals, self.budget.deadline)

    def slack(self, normals: Floats) -> Floats:
        """Return how far a height along each row may be off."""
        return np.asarray(SAME * np.abs(normals) @ self.grain)

    def bounds(self, normals: Floats) -> Floats:
        """Return heights along each row that the true piece does not pass."""
        return self.spans(normals)[1] + self.slack(normals)

    @cached_property
    def overshoot(self) -> Floats:
        """How far a vertex may be outside the true piece, in each coordinate."""
        return SAME * self.grain

    def clipped(self, normal: Floats, offset: float) -> "Piece":
        """Return the part where normal · x ≤ offset, which must not be empty."""
        self.budget.deadline.check()
        points = self.vertices
        heights = points @ normal - offset
        slack = max(float(self.slack(normal)), heights.min())
        below, above = heights < -slack, heights > slack
        if below.sum() * above.sum() <= _FEW_PAIRS:
            one, other = (below[:, None] & above).nonzero()
        else:
            # Every edge is among the pairs that share a facet.
            facets = self.frame.hull(points).simplices
            facet, i, j = (below[facets][:, :, None] & above[facets][:, None]).nonzero()
            one, other = np.unique([facets[facet, i], facets[facet, j]], axis=1)
        share = heights[one] / (heights[one] - heights[other])
        crossings = points[one] + share[:, None] * (points[other] - points[one])
        return Piece(np.concatenate([points[~above], crossings]), self.grain, self.budget)

    def holds(self, other: "Piece") -> bool:
        """Say whether the other piece is known to lie in this one."""
        if self.is_small:
            H, h = self.faces
            h = h + np.maximum(self.slack(H), other.slack(H))
            spanned = hulls.spans(other.points, H, self.budget.deadline)[1]
            return bool((spanned <= h).all() and (other.spans(H)[1] <= h).all())
        form, slack = self.form(), SAME * float(np.maximum(self.grain, other.grain).max())

        def has(points: Floats | None) -> bool:
            backend, deadline = self.budget.backend, self.budget.deadline
            return points is not None and all(
                answers.contains(form, point, slack, backend, deadline) for point in points
            )

        return has(other.points) and has(other.outline())


class LeafPiece(Piece):
    """A leaf of a form. Its `points` only span it, and its vertices are found on demand."""

    def __init__(self, whole: Form, leaves: Leaves, pattern: Floats, budget: Budget) -> None:
        super().__init__(leaves.spanning_points(pattern), leaves.grain, budget)
        self._whole, self._leaves, self._pattern = whole, leaves, pattern

    @cached_property
    def vertices(self) -> Floats:
        self.budget.admit(self.frame.rank)
        if self.frame.rank < 2:
            return self.frame.vertices(self.points)
        return self._leaves.vertices(self._pattern, self.points)

    def is_met(self) -> bool:
        """Say whether the leaf is shown to be there in exact arithmetic."""
        return feasibility.is_met(self._whole, self._pattern, self.budget)

    def bounds(self, normals: Floats) -> Floats:
        return np.array([self._leaves.bound(self._pattern, each) for each in normals])

    @cached_property
    def overshoot(self) -> Floats:
        size = np.abs(self.vertices).max(axis=0)
        return SAME * np.maximum(self._leaves.error(self._pattern), hulls.axis_grain(size[None]))

    def outline(self) -> Floats | None:
        return self.vertices if self.frame.rank <= self.budget.max_dimension else None

    def form(self) -> Form:
        if self.is_small:
            return super().form()
        return identities.fixed(self._whole, 2 * self._pattern - 1)

    def farthest(self, direction: Floats) -> Floats:
        return self._leaves.farthest(self._pattern, direction)

    def spans(self, normals: Floats) -> tuple[Floats, Floats]:
        if self.is_small:
            return hulls.spans(self.vertices, normals, self.budget.deadline)
        heights = np.array([[self.farthest(s * n) @ n for n in normals] for s in (-1.0, 1.0)])
        return heights.min(axis=0), heights.max(axis=0)

    def clipped(self, normal: Floats, offset: float) -> Piece:
        if self.is_small:
            return super().clipped(normal, offset)
        part = identities.cut(self.form(), polyhedron.halfspaces(normal[None], np.array([offset])))
        return LeafPiece(part, Leaves(part, self.budget), np.empty(0), self.budget)
