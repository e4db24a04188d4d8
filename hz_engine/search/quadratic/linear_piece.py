"""The best run among those that take the same side of every kink as a given run."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hz_engine.graphs.circuit import Stage
from hz_engine.milp.quadratic import Quadratic
from hz_engine.milp.solving.convex import ConvexProgram, Solvers
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Query, Witness
from hz_engine.programs.steps import hull
from hz_engine.search.points.solver import confirmed
from hz_engine.search.quadratic.disjunctive import AffineValues, DisjunctiveBuilder

#: The most pieces in one descent, and how far a run is pushed on to get across a kink.
MAX_PIECES, PUSH = 8, 1e-6


def descend(query: Query, run: Witness, objective: Quadratic, solvers: Solvers) -> Iterator[Floats]:
    """Yield the best point of this run's piece, and of the next ones while they get better."""
    least = math.inf
    for _ in range(MAX_PIECES):
        if (found := _best(query, run, objective, solvers)) is None:
            return
        if (value := objective(point := found.point(query))) >= least - PUSH * abs(value):
            return
        yield point
        noises = (
            None if new is None or old is None else new + PUSH * (new - old)
            for new, old in zip(found.noises, run.noises, strict=False)
        )
        start = found.start + PUSH * (found.start - run.start)
        least, run = value, replace(found, start=start, noises=tuple(noises))


def _best(query: Query, run: Witness, objective: Quadratic, solvers: Solvers) -> Witness | None:
    """Return the best run of this run's piece that meets the query's target.

    No bound rests on the piece, and the run is confirmed by simulation. So errors are not kept.
    """
    assert query.emit is not None
    builder, state = DisjunctiveBuilder(), run.start
    inputs = values = point = builder.polytope(hull(query.source))
    for t, (step, noise) in enumerate(zip(query.steps, run.noises, strict=False)):
        if step.noise is not None and noise is not None:
            more = builder.polytope(hull(step.noise))
            inputs, values, state = inputs.above(more), values.above(more), np.append(state, noise)
        for stage in step.circuit.folded:
            if stage.smooth:
                return None
            values, state = _through(builder, stage, values, state), stage(state)
        if step.require is not None:
            builder.confine(values, step.require)
        if t == query.emit[0]:
            point = values
    for stage in query.emit[1].folded:
        point = point.mapped(stage.W, stage.b)
    (target,) = query.targets[query.last]
    builder.confine(values, hull(target.region))
    piece = builder.finished(point)
    if not np.isfinite(piece.model.A.data).all() or not np.isfinite(piece.image.radius).all():
        return None
    if (x := ConvexProgram(objective, piece.image, solvers).solve(piece.model).point) is None:
        return None
    start = builder.image(inputs)(x)
    return confirmed(query, start, query.last, target, solvers.backend, solvers.deadline)


def _through(
    builder: DisjunctiveBuilder, stage: Stage, values: AffineValues, state: Floats
) -> AffineValues:
    values = replace(values.mapped(stage.W, stage.b), error=np.zeros(stage.b.size))
    if not stage.bends:
        return values
    heights, floor, cap = stage.before(state), stage.clip.lower, stage.clip.upper
    below, above = heights < floor, heights > cap
    lower = np.where(below, -np.inf, np.where(above, cap, floor))
    upper = np.where(above, np.inf, np.where(below, floor, cap))
    open_ = (values.v - values.radius < lower) | (values.v + values.radius > upper)
    rows = AffineValues(values.M[open_], values.columns, values.v[open_], values.error[open_])
    builder.require(rows, lower[open_], upper[open_])
    v = np.where(below, floor, np.where(above, cap, values.v))
    return replace(values, M=values.M * ~(below | above)[:, None], v=v)
