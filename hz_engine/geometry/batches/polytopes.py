"""A set as many convex pieces by their vertices, and the operations that need no cutting."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import UndecidedError
from hz_engine.geometry import hulls
from hz_engine.geometry.batches import ragged
from hz_engine.geometry.batches.polyhedra import Faces, Polyhedra
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.tolerances import ROUNDING

#: Past this size, the products in a hull's or a face's arithmetic would overflow.
_LARGEST = 1e100
#: Polygons that are made between two looks at the clock.
_POLYGONS = 20_000


@dataclass(frozen=True, eq=False)
class Polytopes:
    """The vertices of one piece after another. A polygon's go round it, anticlockwise in the plane.

    `ranks` are the pieces' dimensions. `grain` is the rounding error of each coordinate, which
    comes from the terms that formed it and not only from its size.
    """

    points: Floats
    counts: Ints
    ranks: Ints
    grain: Floats
    #: One for each piece past two dimensions, and else none.
    shapes: Sequence[hulls.Shape] = ()

    @classmethod
    def none(cls, dim: int) -> "Polytopes":
        nothing = np.empty(0, np.intp)
        return cls(np.empty((0, dim)), nothing, nothing, hulls.axis_grain(np.zeros((1, dim))))

    @classmethod
    def around(
        cls, points: Floats, counts: Ints, grain: Floats | float, deadline: Deadline
    ) -> "Polytopes":
        """Return the hull of each run of points. `grain` is the error that they come with."""
        if not counts.size:
            return cls.none(points.shape[1])
        if not np.abs(points).max() < _LARGEST:
            raise UndecidedError("the set grows past what float64 can hold")
        grain = np.maximum(grain, hulls.axis_grain(points))
        if points.shape[1] == 1:
            ends = ragged.boxes(points, counts)[..., 0].T
            ranks = (ends[:, 0] < ends[:, 1]).astype(np.intp)
            return cls(ends[ranks[:, None] >= [0, 1], None], ranks + 1, ranks, grain)
        if points.shape[1] == 2:
            points, counts = _polygons(points, counts, deadline)
            return cls(points, counts, np.minimum(counts - 1, 2), grain)
        shapes = []
        for cloud in np.split(points, counts.cumsum()[:-1]):
            deadline.check()
            frame = hulls.Frame.around(cloud, grain, deadline)
            shapes.append(hulls.Shape(frame, frame.vertices(cloud)))
        return cls.shaped(shapes, grain)

    @classmethod
    def shaped(cls, shapes: Sequence[hulls.Shape], grain: Floats) -> "Polytopes":
        """Return one or more pieces of over two coordinates, whose points are their vertices."""
        counts = np.array([len(each.points) for each in shapes])
        ranks = np.array([each.frame.rank for each in shapes])
        return cls(np.concatenate([each.points for each in shapes]), counts, ranks, grain, shapes)

    @classmethod
    def of(
        cls, clouds: Sequence[Floats], dim: int, grain: Floats | float, deadline: Deadline
    ) -> "Polytopes":
        counts = np.fromiter(map(len, clouds), np.intp, len(clouds))
        return cls.around(np.concatenate([np.empty((0, dim)), *clouds]), counts, grain, deadline)

    @classmethod
    def joined(cls, each: Sequence["Polytopes"]) -> "Polytopes":
        """Return the union of one or more."""
        if len(each) == 1:
            return each[0]
        return cls(
            np.concatenate([one.points for one in each]),
            np.concatenate([one.counts for one in each]),
            np.concatenate([one.ranks for one in each]),
            np.max([one.grain for one in each], axis=0),
            [shape for one in each for shape in one.shapes],
        )

    def __len__(self) -> int:
        return self.counts.size

    @property
    def dim(self) -> int:
        return self.grain.size

    @cached_property
    def vertices(self) -> list[Floats]:
        ends = self.counts.cumsum().tolist()
        return [self.points[first:last] for first, last in zip([0, *ends], ends, strict=False)]

    @cached_property
    def boxes(self) -> Floats:
        """The lower corners and the upper corners, moved out by the grain."""
        return ragged.boxes(self.points, self.counts, self.grain)

    def take(self, chosen: Ints) -> "Polytopes":
        points = self.points.take(ragged.rows(self.counts, chosen), 0)
        shapes = [self.shapes[k] for k in chosen] if self.shapes else ()
        return Polytopes(points, self.counts[chosen], self.ranks[chosen], self.grain, shapes)

    def solid(self) -> "Polytopes":
        """Return the pieces that are wider than the grain in every direction."""
        wide = self.ranks == self.dim
        if self.dim <= 2 and len(self):
            first = ragged.starts(self.counts)
            spokes = (self.points - self.points[first].repeat(self.counts, axis=0)) / self.grain
            lengths = np.maximum.reduceat(np.abs(spokes).max(axis=1), first)
            wide &= lengths > 1
            if self.dim == 2:
                (x, y), (u, v) = spokes.T, spokes[ragged.successors(self.counts)].T
                wide &= np.add.reduceat(x * v - y * u, first) > lengths
        return self.take(np.flatnonzero(wide))

    def pairs(self, other: "Polytopes", deadline: Deadline) -> tuple[Ints, Ints]:
        """Return these pieces, in order, and the others whose boxes they meet."""
        return ragged.pairs(self.boxes, other.boxes, deadline)

    def faces(self, deadline: Deadline) -> Polyhedra:
        """Return the faces of each piece.

        The bounding box comes too: moved outward, two faces alone would draw out a sharp corner.
        """
        axes = np.concatenate([np.eye(self.dim), -np.eye(self.dim)])
        if not len(self):
            return Polyhedra.none(self.dim)
        if self.dim > 2:
            each = []
            for shape in self.shapes:
                deadline.check()
                H = np.concatenate([shape.normals, axes])
                each.append(
                    Faces(H, hulls.spans(shape.points, H, deadline)[1], np.abs(H) @ self.grain)
                )
            return Polyhedra.of(each)
        low, high = ragged.boxes(self.points, self.counts)
        H, h = np.tile(axes, (len(self), 1)), np.hstack([high, -low]).ravel()
        owners = np.arange(len(self)).repeat(len(axes))
        if self.dim == 2:
            # The corners are exactly convex, so even a short edge has a true normal.
            edges = self.points[ragged.successors(self.counts)] - self.points
            real = edges.any(axis=1)
            normals = edges[real, ::-1] * [1.0, -1.0] / np.hypot(*edges[real].T)[:, None]
            H, h = np.vstack([H, normals]), np.append(h, (normals * self.points[real]).sum(axis=1))
            owners = np.append(owners, ragged.owners(self.counts)[real])
        order = owners.argsort(kind="stable")
        return Polyhedra(H[order], h[order], np.abs(H[order]) @ self.grain, np.bincount(owners))

    def mapped(self, M: Floats, v: Floats, deadline: Deadline) -> "Polytopes":
        terms = np.abs(M) @ np.abs(self.points).max(axis=0, initial=0.0) + np.abs(v)
        grain = np.maximum(ROUNDING * terms, inherited(np.hypot.reduce(M * self.grain, 1), self))
        return Polytopes.around(self.points @ M.T + v, self.counts, grain, deadline)

    def plus(self, other: "Polytopes", deadline: Deadline) -> "Polytopes":
        """Return the Minkowski sum."""
        mine, theirs, counts = ragged.crossed(self.counts, other.counts)
        points = self.points.take(mine, 0) + other.points.take(theirs, 0)
        return Polytopes.around(points, counts, np.maximum(self.grain, other.grain), deadline)

    def times(self, other: "Polytopes", deadline: Deadline) -> "Polytopes":
        """Return the Cartesian product."""
        mine, theirs, counts = ragged.crossed(self.counts, other.counts)
        points = np.hstack([self.points.take(mine, 0), other.points.take(theirs, 0)])
        return Polytopes.around(points, counts, np.append(self.grain, other.grain), deadline)


def inherited(grain: Floats, source: Polytopes) -> Floats:
    """Cap the error that a map passes on.

    Taken coordinate by coordinate it would grow with every step, even of a stable loop, until
    whole pieces counted as flat.
    """
    return np.asarray(np.minimum(grain, source.grain.max()))


def _polygons(points: Floats, counts: Ints, deadline: Deadline) -> tuple[Floats, Ints]:
    """Return the exact hulls of runs of points in the plane."""
    import shapely

    corners, sizes = [], []
    for start in range(0, counts.size, _POLYGONS):
        deadline.check()
        first, part = counts[:start].sum(), counts[start : start + _POLYGONS]
        shapes = hulls.polygons(points[first : first + part.sum()], ragged.owners(part))
        shapes = shapely.orient_polygons(shapes)
        found, owners = shapely.get_coordinates(shapes, return_index=True)
        size = np.bincount(owners)
        closed = size > 2
        corners.append(np.delete(found, size.cumsum()[closed] - 1, axis=0))
        sizes.append(size - closed)
    return np.concatenate(corners), np.concatenate(sizes)
