"""A query as a compact MILP: bounds are tightened step by step, and stable neurons cost nothing."""

from collections.abc import Iterator

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.errors import UndecidedError
from hz_engine.graphs.circuit import Stage
from hz_engine.milp import BackendLike, Status
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.polyhedron import faces
from hz_engine.numerics.tolerances import LP_BOUND
from hz_engine.programs.milp_model import LARGEST, Expression, ModelBuilder
from hz_engine.programs.query import Query
from hz_engine.programs.steps import Step, hull
from hz_engine.search import tuning
from hz_engine.search.points.solver import Encoded


class Unrolling:
    """The runs of a query's first steps, as the feasible points of `model`."""

    def __init__(self, query: Query, backend: BackendLike, deadline: Deadline) -> None:
        self._query, self._backend, self._deadline = query, backend, deadline
        self.model = ModelBuilder()
        self.state = self.model.add_point(query.source)
        #: The start, then each noise.
        self.inputs = [self.state]
        box = hull(query.source)
        self._enclosure = Enclosure.of_boxes(
            box.lower[None], box.upper[None], tuning.ENVELOPE_GENERATORS
        )

    def __iter__(self) -> Iterator[Encoded]:
        """Add one step after another. What is yielded holds until the next is asked for."""
        for step in self._query.steps[: self._query.last + 1]:
            self._deadline.check()
            self._add(step)
            yield Encoded(self.model, self.inputs, self.state)

    def _add(self, step: Step) -> None:
        values, enclosure = self.state, self._enclosure
        if step.noise is not None:
            self.inputs.append(self.model.add_point(step.noise))
            values = values.above(self.inputs[-1])
            enclosure.append_box(hull(step.noise).lower, hull(step.noise).upper)
        with np.errstate(all="ignore"):
            for stage in step.circuit.folded:
                (lower,), (upper,) = enclosure.apply(stage)
                values = values.mapped(stage.W, stage.b)
                if stage.bends:
                    values = self._clipped(values, stage, lower, upper)
            enclosure.reduce()
            (lower,), (upper,) = enclosure.box()
        if step.circuit.stages:
            # A column for each state keeps the rows of later steps short.
            lower, upper = self._narrowed(values, lower, upper)
            lower, upper = self._tightened(values, lower, upper, np.ones(lower.size, np.bool_))
            columns = self.model.add_columns(lower, upper)
            self.model.require(values.plus(-np.eye(columns.size), columns), 0.0, 0.0)
            values = Expression.of(columns)
        self.state = values
        if step.require is not None:
            normals, offsets = faces(step.require)
            self.model.require(values.mapped(normals), -np.inf, offsets)

    def _clipped(
        self, values: Expression, stage: Stage, lower: Floats, upper: Floats
    ) -> Expression:
        lower, upper = self._narrowed(values, lower, upper)
        open_ = stage.activation.depths(lower, upper) > 0
        lower, upper = self._tightened(values, lower, upper, open_)
        return self.model.activated(values, stage.activation, lower, upper)

    def _narrowed(self, values: Expression, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        least, most = self.model.range_of(values)
        lower, upper = np.fmax(lower, least), np.fmin(upper, most)
        if not (np.abs([lower, upper]) < LARGEST).all():
            raise UndecidedError("the bounds grow past what a solver can take")
        # Bounds cross only when no run is left, and then any will do.
        return np.minimum(lower, upper), np.maximum(lower, upper)

    def _tightened(
        self, values: Expression, lower: Floats, upper: Floats, chosen: Bools
    ) -> tuple[Floats, Floats]:
        """Improve the chosen bounds by linear programs over the relaxed model."""
        if not chosen.any() or not self.model.constrained:
            return lower, upper
        bounds = np.array([lower, upper])
        with self.model.problem().relaxed().load(self._backend) as session:
            for i in np.flatnonzero(chosen):
                objective = np.bincount(values.columns, values.M[i], self.model.lower.size)
                for side in (0, 1):
                    self._deadline.check()
                    time_limit = self._deadline.remaining
                    result = session.solve(objective, maximize=bool(side), time_limit=time_limit)
                    if result.status is Status.OPTIMAL:
                        bounds[side, i] = result.bound + values.v[i]
        pad = LP_BOUND * np.abs(bounds).max(axis=0)
        least, most = np.clip([bounds[0] - pad, bounds[1] + pad], lower, upper)
        return np.minimum(least, most), np.maximum(least, most)
