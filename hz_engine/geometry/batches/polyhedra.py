"""Many polyhedra by their faces, and how many pieces lie to them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry.batches import ragged
from hz_engine.numerics.arrays import Bools, Floats, Ints

#: Heights that are computed at once.
_CHUNK = 200_000


class Faces(NamedTuple):
    """The polyhedron H x ≤ h, whose offsets may be off by `slack`."""

    H: Floats
    h: Floats
    slack: Floats


class Standing(NamedTuple):
    """How a piece lies to a polyhedron, for each of some pairs. Each allows for the slack."""

    #: No vertex is beyond a face.
    inside: Bools
    #: All vertices are beyond one face.
    apart: Bools
    #: Some vertex is beyond a face that none is short of: at most, they touch.
    outside: Bools
    #: The row of the face that a vertex is farthest beyond.
    worst: Ints


@dataclass(frozen=True, eq=False)
class Polyhedra:
    """The `Faces` of one polyhedron after another. Each has at least one."""

    H: Floats
    h: Floats
    slack: Floats
    counts: Ints

    @classmethod
    def none(cls, dim: int) -> "Polyhedra":
        return cls(np.empty((0, dim)), np.empty(0), np.empty(0), np.empty(0, np.intp))

    @classmethod
    def of(cls, each: Sequence[Faces]) -> "Polyhedra":
        """Join one or more."""
        everywhere = Faces(np.zeros((1, each[0].H.shape[1])), np.ones(1), np.zeros(1))
        each = [faces if faces.h.size else everywhere for faces in each]
        H, h, slack = (np.concatenate(part) for part in zip(*each, strict=True))
        return cls(H, h, slack, np.array([faces.h.size for faces in each]))

    def against(self, grain: Floats) -> "Polyhedra":
        """Allow also for the errors of the points that are to be compared."""
        return replace(self, slack=self.slack + np.abs(self.H) @ grain)

    def boxes(self) -> Floats:
        """Return the lower and the upper corners that the faces along the axes give, with slack."""
        corners = np.full((2, self.counts.size, self.H.shape[1]), np.inf)
        rows = np.flatnonzero(np.count_nonzero(self.H, axis=1) == 1)
        axes, signed = np.abs(self.H[rows]).argmax(axis=1), self.H[rows].sum(axis=1)
        at = (signed > 0).astype(np.intp), ragged.owners(self.counts)[rows], axes
        np.minimum.at(corners, at, (self.h + self.slack)[rows] / np.abs(signed))
        return np.stack([-corners[0], corners[1]])

    def heights(
        self, points: Floats, counts: Ints, mine: Ints, theirs: Ints, deadline: Deadline
    ) -> Iterator[tuple[Ints, Floats, Ints]]:
        """Measure the runs of points `mine` against the polyhedra `theirs`, pair by pair.

        Yield some of the pairs, their heights as (pair, point, face), and the faces' rows.
        """
        first_point, first_face = ragged.starts(counts)[mine], ragged.starts(self.counts)[theirs]
        tall, wide = counts[mine], self.counts[theirs]
        # Pairs of like sizes go together, so that padding wastes little.
        kinds = 64 * np.frexp(tall)[1] + np.frexp(wide)[1]
        if mine.size * tall.max(initial=0) * wide.max(initial=0) < _CHUNK // 10:
            kinds[:] = 0
        for kind in np.unique(kinds):
            alike = np.flatnonzero(kinds == kind)
            size = max(1, _CHUNK // int(tall[alike].max() * wide[alike].max()))
            for start in range(0, alike.size, size):
                deadline.check()
                at = alike[start : start + size]
                faces = ragged.padded(first_face[at], wide[at])
                corners = points.take(ragged.padded(first_point[at], tall[at]), 0)
                heights = corners @ self.H.take(faces, 0).swapaxes(1, 2)
                yield at, heights - self.h[faces][:, None], faces

    def standing(
        self, points: Floats, counts: Ints, mine: Ints, theirs: Ints, deadline: Deadline
    ) -> Standing:
        inside, apart, outside = np.empty((3, mine.size), dtype=bool)
        worst = np.empty(mine.size, np.intp)
        for at, heights, faces in self.heights(points, counts, mine, theirs, deadline):
            least, most, slack = heights.min(axis=1), heights.max(axis=1), self.slack[faces]
            beyond = most > slack
            inside[at], apart[at] = ~beyond.any(axis=1), (least > slack).any(axis=1)
            outside[at] = (beyond & (least >= -slack)).any(axis=1)
            worst[at] = faces[np.arange(at.size), np.where(beyond, most, 0.0).argmax(axis=1)]
        return Standing(inside, apart, outside, worst)

    def excess(self, points: Floats, theirs: Ints, deadline: Deadline) -> Floats:
        """Return how far each point is beyond its own polyhedron, less the slack."""
        found, each = np.empty(theirs.size), np.arange(theirs.size)
        for at, heights, faces in self.heights(points, np.ones_like(each), each, theirs, deadline):
            found[at] = (heights[:, 0] - self.slack[faces]).max(axis=1)
        return found
