"""The box that a picture shows, and the part of an unbounded polyhedron that lies in it.

A view is an array of two rows: its lower and its upper corner.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry import hulls
from hz_engine.milp import BackendLike, MILPProblem, Status
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.queries import problems

#: Corners are found to this share of the view.
_RESOLUTION: Final = 1e-5
#: A run that diverges is drawn up to here; matplotlib's own arithmetic overflows later on.
LARGEST: Final = 1e100
#: The share of the view that is left free on each side.
_MARGIN: Final = 0.06


def around(points: Floats, *, margin: bool = False) -> Floats:
    """Return the view that holds the rows. It has a width even where they have none."""
    low, high = points.min(axis=0), points.max(axis=0)
    width, size = high - low, np.maximum(high, -low)
    flat = width <= 1e-12 * size + 1e-280
    fallback = width[~flat].max() if not flat.all() else size.max() or 1.0
    pad = np.where(flat, np.maximum(fallback / 2, 1e-6 * size), margin * _MARGIN * width)
    return np.array([low - pad, high + pad])


@dataclass(frozen=True, eq=False)
class Shadow:
    """The projection of a polyhedron on the coordinates `dims`, explored by linear programs."""

    whole: Polyhedron
    dims: Sequence[int]
    backend: BackendLike = None

    def bounds(self, deadline: Deadline) -> Floats | None:
        """Return the two corners, which may be infinite; None if the polyhedron is empty."""
        P, dims = self.whole, list(self.dims)
        if (P.lower > P.upper).any():
            return None
        if not P.h.size:
            return np.array([P.lower[dims], P.upper[dims]])
        axes, found = np.eye(P.dim)[dims], []
        problem = MILPProblem(P.H, -np.inf, P.h, P.lower, P.upper)
        objectives = [*axes, *-axes]
        for result in problem.solve_many(objectives, self.backend, time_limit=deadline.remaining):
            if result.status is not Status.UNBOUNDED and problems.solution(result) is None:
                return None
            found.append(-np.inf if result.status is Status.UNBOUNDED else result.objective)
        return np.array(found, np.float64).reshape(2, -1) * [[1.0], [-1.0]]

    def nearest(self, view: Floats, deadline: Deadline) -> Floats | None:
        """Return the point that the view meets first when it grows about its centre."""
        H, h = self._faces_in(view)
        axes = np.eye(self.whole.dim)[list(self.dims)]
        A = np.concatenate([H, axes, -axes])
        reach = np.where(np.arange(len(A)) < len(H), 0.0, -1.0)
        problem = MILPProblem(
            np.column_stack([A, reach]),
            -np.inf,
            np.append(h, np.zeros(2 * len(axes))),
            -np.inf,
            np.inf,
            objective=np.arange(self.whole.dim + 1) == self.whole.dim,
        )
        point = problems.solution(problem.solve(self.backend, time_limit=deadline.remaining))
        return None if point is None else _placed(axes @ point[:-1], view)

    def within(self, view: Floats, deadline: Deadline) -> list[Floats]:
        """Return the vertices of the part in the view as one piece, or no piece."""
        H, h = self._faces_in(view)
        axes = np.eye(self.whole.dim)[list(self.dims)]
        limit = np.where(axes.any(axis=0), 1.0, np.inf)
        points, normals = np.empty((0, len(axes))), np.eye(len(axes))
        offsets = np.full(len(axes), -np.inf)
        with MILPProblem(H, -np.inf, h, -limit, limit).load(self.backend) as session:
            # The hull grows until the polyhedron reaches beyond none of its faces.
            while True:
                count = len(points)
                for normal, offset in zip(normals, offsets, strict=True):
                    result = session.solve(-normal @ axes, time_limit=deadline.remaining)
                    if (point := problems.solution(result)) is None:
                        return []
                    if normal @ axes @ point > offset + _RESOLUTION:
                        points = np.vstack([points, axes @ point])
                if len(points) == count:
                    return [_placed(points, view)]
                normals, offsets = hulls.hull_faces(
                    points, np.full(len(axes), _RESOLUTION), deadline
                )

    def _faces_in(self, view: Floats) -> tuple[Floats, Floats]:
        """Return the faces in coordinates that run from −1 to 1 across the view."""
        centre, scale = np.zeros(self.whole.dim), np.ones(self.whole.dim)
        centre[list(self.dims)], scale[list(self.dims)] = view.mean(axis=0), (view[1] - view[0]) / 2
        H, h = polyhedron.faces(self.whole)
        lengths = np.abs(H * scale).max(axis=1, initial=0.0)
        lengths[lengths == 0] = 1.0
        return H * scale / lengths[:, None], (h - H @ centre) / lengths


def _placed(points: Floats, view: Floats) -> Floats:
    return np.asarray(view.mean(axis=0) + points * (view[1] - view[0]) / 2)
