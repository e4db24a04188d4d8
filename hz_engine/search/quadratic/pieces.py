"""The least value of a quadratic on pieces that are known by their vertices."""

import numpy as np

from hz_engine.milp.solving.convex import ConvexProgram, Solvers
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.outward import EPSILON
from hz_engine.search.quadratic.choice_tree import UNSOLVED
from hz_engine.search.quadratic.disjunctive import DisjunctiveBuilder
from hz_engine.search.quadratic.least import Least


def search(points: Floats, errors: Floats, counts: Ints, least: Least, solvers: Solvers) -> None:
    """Solve the piece with the least bound, and bound all by the tangent at its best point."""
    objective, starts = least.objective, counts.cumsum() - counts
    bounds, open_ = np.full(counts.size, -np.inf), np.ones(counts.size, np.bool_)
    offsets = points - objective.origin
    values = (((objective.Q @ offsets.T).T / 2 + objective.q) * offsets).sum(axis=1)
    least.offer(z := points[values.argmin()].copy())
    try:
        while True:
            slope, steps = objective.gradient(z), points - z
            heights = steps @ slope - (errors + (z.size + 4) * EPSILON * abs(steps)) @ abs(slope)
            tangent = objective.base(z, *least.box) + np.minimum.reduceat(heights, starts)
            bounds = np.maximum(bounds, tangent)
            k = np.where(open_, bounds, np.inf).argmin()
            if not open_[k] or bounds[k] >= least.level:
                return
            span, builder = slice(starts[k], starts[k] + counts[k]), DisjunctiveBuilder()
            piece = builder.finished(builder.hull(points[span], errors[span].max(axis=0)))
            convex = ConvexProgram(objective, piece.image, solvers)
            found = convex.solve(piece.model)
            if found.point is not None:
                least.offer(z := piece.image(found.point / found.point.sum()))
            bounds[k], open_[k] = max(bounds[k], found.bound), False
            if not convex.closes(found):
                least.close(bounds[k], UNSOLVED)
    finally:
        least.close(float(bounds.min()))
