"""A query as a compact MILP: bounds are tightened step by step, and stable neurons cost nothing."""

from collections.abc import Iterator

import numpy as np

from hz_engine.arrays import Bools, Floats
from hz_engine.deadline import Deadline
from hz_engine.errors import UndecidedError
from hz_engine.milp import BackendLike, Status
from hz_engine.polyhedron import Polyhedron, faces
from hz_engine.program.circuit import Stage
from hz_engine.program.milp_model import Expression, Model
from hz_engine.program.steps import Region, Step, hull
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.search.branching.enumeration import GENERATORS
from hz_engine.search.query import Query
from hz_engine.tolerances import LP_BOUND, ROUNDING, SEPARATION

#: No solver takes larger numbers.
LARGEST = 1e99


class Unrolling:
    """The runs of a query's first steps, as the feasible points of `model`."""

    def __init__(self, query: Query, backend: BackendLike, deadline: Deadline) -> None:
        self._query, self._backend, self._deadline = query, backend, deadline
        self.model = Model()
        self.state = self.model.add_point(query.source)
        #: The start, then each noise.
        self.inputs = [self.state]
        box = hull(query.source)
        self._enclosure = Enclosure.of_boxes(box.lower[None], box.upper[None], GENERATORS)

    def steps(self) -> Iterator[int]:
        """Add one step after another, yielding the number of each."""
        for t in range(self._query.last + 1):
            self._deadline.check()
            self._add(self._query.steps[t])
            yield t

    def aimed_at(self, region: Region) -> tuple[Model, int]:
        """Return the model of runs that are now in a region, and the column of their depth."""
        model, scale = self.model.copy(), self._query.scale
        (margin,) = columns = model.add_columns(np.zeros(1), np.full(1, scale))
        if isinstance(region, Polyhedron):
            normals, offsets = faces(region)
            heights = self.state.mapped(normals).plus(np.ones((offsets.size, 1)), columns)
            limits = offsets + SEPARATION * (scale + np.abs(offsets))
            model.require(heights, -np.inf, np.where(limits < LARGEST, limits, np.inf))
        else:
            point = model.add_point(region)
            model.require(self.state.plus(-point.M, point.columns), 0.0, 0.0)
        return model, int(margin)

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
        floor, cap = (
            (lower < kink) & (kink < upper)
            for kink in (stage.activation.lower, stage.activation.upper)
        )
        lower, upper = self._tightened(values, lower, upper, floor | cap)
        if stage.activation.capped:
            values = self._rectified(
                values, -1.0, stage.activation.upper, stage.activation.upper - [upper, lower]
            )
        if stage.activation.floored:
            bounds = np.minimum([lower, upper], stage.activation.upper) - stage.activation.lower
            values = self._rectified(values, 1.0, stage.activation.lower, bounds)
        return values

    def _rectified(
        self, values: Expression, sign: float, kink: Floats, bounds: Floats
    ) -> Expression:
        """Return kink + sign · ReLU(z), where z = sign · (values − kink) lies within `bounds`."""
        model, carried = self.model, bounds[0] >= 0
        open_ = ~carried & (bounds[1] > 0)
        lower, upper = bounds[:, open_]
        chosen, one = sign * np.eye(kink.size)[open_], np.eye(lower.size)
        y = model.add_columns(np.zeros_like(upper), upper)
        active = model.add_columns(np.zeros_like(upper), np.ones_like(upper), integer=True)
        shortfall = values.mapped(chosen, -sign * kink[open_]).plus(-one, y)
        model.require(shortfall, -np.inf, 0.0)
        model.require(shortfall.plus(np.diag(lower), active), lower, np.inf)
        model.require(Expression.of(y).plus(-np.diag(upper), active), -np.inf, 0.0)
        return values.mapped(np.diag(1.0 * carried), np.where(carried, 0.0, kink)).plus(chosen.T, y)

    def _narrowed(self, values: Expression, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Improve bounds by interval arithmetic on the columns."""
        least, most = self.model.lower[values.columns], self.model.upper[values.columns]
        centre = values.M @ (least / 2 + most / 2) + values.v
        radius = most / 2 - least / 2 + ROUNDING * np.maximum(most, -least)
        reach = np.abs(values.M) @ radius + ROUNDING * np.abs(values.v)
        lower, upper = np.fmax(lower, centre - reach), np.fmin(upper, centre + reach)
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
