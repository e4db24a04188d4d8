"""Asking the backend for the best run of a MILP, and checking it by simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.backsubstitution.layers import UnrolledLayer
from hz_engine.errors import TimeLimitError, UndecidedError
from hz_engine.milp import BackendLike, MILPResult, Status
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import SEPARATION
from hz_engine.programs.milp_model import LARGEST, Expression, ModelBuilder
from hz_engine.programs.query import Query, Target, Witness, unconfirmed, widened
from hz_engine.programs.steps import Lifted
from hz_engine.search.points.runs import Runs


@dataclass(frozen=True, eq=False)
class Encoded:
    """Runs as the feasible points of a model. `inputs` are the start and then each noise."""

    model: ModelBuilder
    inputs: Sequence[Expression]
    state: Expression

    @classmethod
    def of(
        cls, dim: int, layers: Sequence[UnrolledLayer], lower: Floats, upper: Floats
    ) -> "Encoded":
        """Encode the runs whose source and pre-activations are within these bounds."""
        if not np.abs([lower, upper]).max() < LARGEST:
            raise UndecidedError("the bounds grow past what a solver can take")
        model, first = ModelBuilder(), dim
        inputs = [values := model.add_box(lower[:dim], upper[:dim])]
        for layer in layers:
            if (noise := layer.noise) is not None:
                inputs.append(model.add_box(noise.lower, noise.upper))
                values = values.above(inputs[-1])
            values = values.mapped(layer.stage.W, layer.stage.b)
            span, first = slice(first, first + layer.width), first + layer.width
            if layer.limits is not None:
                model.confine(values, layer.limits.lower, layer.limits.upper)
            values = model.activated(
                values, layer.stage.activation, lower[span], upper[span], imposed=True
            )
        return cls(model, inputs, values)

    def aimed_at(
        self, target: Target, least: float, most: float, scale: float
    ) -> tuple[ModelBuilder, int]:
        """Return the model of runs with a score in this range, and the column of the score."""
        model, region = self.model.copy(), target.region
        (score,) = columns = model.add_columns(np.full(1, least), np.full(1, most))
        if isinstance(region, Polyhedron):
            normals, offsets = target.faces
            heights = self.state.mapped(normals).plus(np.ones((offsets.size, 1)), columns)
            limits = widened(normals, offsets, SEPARATION, scale)
            model.require(heights, -np.inf, np.where(limits < LARGEST, limits, np.inf))
        else:
            point = model.add_point(region)
            model.require(self.state.plus(-point.M, point.columns), point.v, point.v)
        return model, int(score)

    def run(self, point: Floats) -> Floats:
        return np.concatenate([each.at(point) for each in self.inputs])


def witness(
    query: Query, encoded: Encoded, t: int, target: Target, backend: BackendLike, deadline: Deadline
) -> Witness | None:
    """Return a run that meets the target, or None if there is none. Raise if neither is certain."""
    model, score = encoded.aimed_at(target, 0.0, query.scale, query.scale)
    point = feasible(model.problem().solve(backend, time_limit=deadline.remaining))
    if point is None:
        return None
    # A solver's point is usually on the target's edge. Go deeper: first with the same signs.
    fixed = np.where(model.integer, point, [model.lower, model.upper])
    with model.problem(maximize=score).load(backend, gap=0.5) as session:
        for lower, upper in (fixed, (model.lower, model.upper)):
            result = session.solve(lower=lower, upper=upper, time_limit=deadline.remaining)
            for candidate in (result.point, point):
                if candidate is not None and (
                    found := confirmed(query, encoded.run(candidate), t, target, backend, deadline)
                ):
                    return found
    deadline.check()
    raise UndecidedError(unconfirmed(t, target))


def optimum(
    query: Query,
    encoded: Encoded,
    t: int,
    target: Target,
    level: float,
    backend: BackendLike,
    deadline: Deadline,
    *,
    relaxed: bool = False,
) -> tuple[Witness | None, float]:
    """Return the best run with a score from the level on, and a bound on the scores of those."""
    normals, offsets = target.faces
    least, most = encoded.model.range_of(encoded.state.mapped(-normals, offsets))
    if most.min() < level:
        return None, -math.inf
    model, score = encoded.aimed_at(target, max(level, least.min()), most.min(), 0.0)
    problem = model.problem(maximize=score)
    result = (problem.relaxed() if relaxed else problem).solve(
        backend, time_limit=deadline.remaining
    )
    if result.status is Status.TIME_LIMIT:
        raise TimeLimitError
    if (point := feasible(result)) is None:
        return None, -math.inf
    query = replace(query, tolerance=0.0) if relaxed else query
    return confirmed(query, encoded.run(point), t, target, backend, deadline), result.bound


def feasible(result: MILPResult) -> Floats | None:
    """Return the point of a result, or None if it proves that there is none. Else raise."""
    if result.point is not None or result.status is Status.INFEASIBLE:
        return result.point
    if result.status is Status.TIME_LIMIT:
        raise TimeLimitError
    raise UndecidedError(f"numerical trouble in {result.backend}: {result.message}")


def confirmed(
    query: Query, run: Floats, step: int, target: Target, backend: BackendLike, deadline: Deadline
) -> Witness | None:
    """Simulate a run that a solver proposed for one target, and return it if it gets there."""
    runs = Runs(query.until(step, target))
    found = runs.best(runs.from_starts(run[None]), query.tolerance)
    if found is None or isinstance(target.region, Polyhedron):
        return found
    end = found.states(query)[-1]
    return found if _near(target.region, end, query.tolerance, backend, deadline) else None


def _near(
    region: Lifted, point: Floats, tolerance: float, backend: BackendLike, deadline: Deadline
) -> bool:
    model = ModelBuilder()
    # Half of the tolerance is left for the solver's own.
    model.require(model.add_point(region), point - tolerance / 2, point + tolerance / 2)
    return feasible(model.problem().solve(backend, time_limit=deadline.remaining)) is not None
