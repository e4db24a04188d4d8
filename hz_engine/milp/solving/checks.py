"""Checking a solver's claims against the original model, with no solver involved."""

import math
from dataclasses import dataclass

import numpy as np

from hz_engine.milp.contract import Model
from hz_engine.milp.solving.conditioning import ROW_SIZE, Conditioned, least_entries
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.outward import EPSILON
from hz_engine.numerics.tolerances import RESIDUAL


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise cost · x over a model's rows, within these column bounds."""

    cost: Floats
    lower: Floats
    upper: Floats

    def better(self, first: Floats | None, second: Floats | None) -> Floats | None:
        """Return the cheaper of two points, either of which may be missing."""
        if first is None or second is None:
            return second if first is None else first
        return second if self.cost @ second < self.cost @ first else first

    def split(self, column: int, value: float) -> list["Task"]:
        """Return two tasks that share out an integer column's values, on either side of one."""
        cut = min(max(math.floor(value), self.lower[column]), self.upper[column] - 1)
        upper, lower = self.upper.copy(), self.lower.copy()
        upper[column], lower[column] = cut, cut + 1
        return [Task(self.cost, self.lower, upper), Task(self.cost, lower, self.upper)]

    def box_bound(self) -> float:
        """Return the lower bound that the column bounds give alone."""
        used = self.cost != 0
        terms = self.cost[used] * np.where(self.cost > 0, self.lower, self.upper)[used]
        return float(terms.sum() - (terms.size + 1) * EPSILON * np.abs(terms).sum())


class Checker:
    """Checks points and certificates for one model."""

    def __init__(self, model: Model, conditioned: Conditioned, tolerance: float) -> None:
        self._model, self._tolerance = model, tolerance
        self._scale, self._ill_scaled = conditioned.column_scale, conditioned.ill_scaled
        # For a small matrix, a sparse product costs more to call than a dense one to compute.
        self._A = model.A.toarray() if math.prod(model.A.shape) <= 4096 else model.A
        self._absolute = abs(self._A)
        self._transposed, self._absolute_transposed = self._A.T, self._absolute.T
        self._allowance = tolerance / np.maximum(conditioned.row_scale, 1.0)
        self._integers = np.flatnonzero(model.integer)
        self._sides = tuple(
            np.where(np.isfinite(side), side, 0.0) for side in (model.row_lower, model.row_upper)
        )
        self._signs = (
            np.where(np.isfinite(model.row_upper), -np.inf, 0.0),
            np.where(np.isfinite(model.row_lower), np.inf, 0.0),
        )
        # The relative error of any sum below, and of a side that was itself summed from a row.
        self._error = (sum(model.A.shape) + 4) * EPSILON

    def rounded(self, point: Floats, task: Task) -> Floats:
        """Return the point with whole integers, inside its column bounds."""
        point = np.minimum(np.maximum(point, task.lower), task.upper)
        if self._integers.size:
            point[self._integers] = np.round(point[self._integers]) + 0.0
        return point

    def accept(self, point: Floats | None, task: Task) -> Floats | None:
        """Return the rounded point if it satisfies every row to the tolerance."""
        if point is None:
            return None
        point = self.rounded(point, task)
        model, continuous = self._model, point
        lower, upper = model.row_lower, model.row_upper
        if self._integers.size:
            # A big M cancels against its side first, or it would round the other terms away.
            continuous = np.where(model.integer, 0.0, point)
            constant = self._A @ (point - continuous)
            lower, upper = lower - constant, upper - constant
        activity = self._A @ continuous
        excess = np.maximum(lower - activity, activity - upper)
        if (excess <= self._allowance).all():
            return point
        # Whole integers are exact, so their terms excuse no more than the smallest entry does.
        whole = self._absolute @ np.abs(point - continuous)
        terms = self._absolute @ np.abs(continuous)
        terms += np.minimum(whole, ROW_SIZE * least_entries(model.A))
        relative = self._tolerance / ROW_SIZE * terms
        return point if (excess <= np.maximum(self._allowance, relative)).all() else None

    def closes(self, point: Floats, bound: float, task: Task, gap: float) -> bool:
        """Tell whether the bound shows the point to be optimal, up to the gap and tolerance."""
        value = float(task.cost @ point)
        size = float(np.abs(task.cost) @ np.maximum(np.abs(point), np.minimum(self._scale, 1.0)))
        allowed = gap * max(abs(value), abs(bound)) + 10 * self._tolerance * size
        return bound > -math.inf and value - bound <= allowed

    def dual_bound(self, multipliers: Floats, task: Task) -> float:
        """Return a lower bound on the minimum that holds for any multipliers, good or bad.

        For feasible x, cost · x = y · Ax + (cost − Aᵀy) · x, and each product is bounded below
        by the sides of the rows and the bounds of the columns. Rounding errors are subtracted.
        """
        y = np.minimum(np.maximum(multipliers, self._signs[0]), self._signs[1])
        row_terms = y * np.where(y > 0, *self._sides)
        reduced = task.cost - self._transposed @ y
        weight = np.abs(task.cost) + self._absolute_transposed @ np.abs(y)
        error = self._error * weight
        corner = np.where(reduced > 0, task.lower, task.upper)
        # Where rounding may have changed the sign of a reduced cost, either bound may matter.
        reach = np.where(
            np.abs(reduced) > error, np.abs(corner), np.maximum(-task.lower, task.upper)
        )
        if not math.isfinite(reach.sum()):
            free = np.isinf(reach)
            if not self._ill_scaled:
                weight = np.maximum(weight, (weight * self._scale).max() / self._scale)
            if (np.abs(reduced[free]) > RESIDUAL * weight[free]).any():
                return -math.inf
            corner[free] = np.clip(0.0, task.lower[free], task.upper[free])
            reach[free] = np.abs(corner[free]) + ROW_SIZE * self._scale[free]
            error[free] += np.abs(reduced[free])
        rounding = self._error * np.abs(row_terms).sum() + 2 * (error @ reach)
        bound = float(row_terms.sum() + reduced @ corner - rounding)
        return bound if math.isfinite(bound) else -math.inf

    def refutes(self, ray: Floats | None, task: Task) -> bool:
        """Tell whether the ray proves that no point exists: it shows 0 · x > 0 (Farkas)."""
        if ray is None:
            return False
        feasibility = Task(np.zeros_like(task.cost), task.lower, task.upper)
        # Solvers differ on a ray's sign, and the proof holds for whichever one works.
        return self.dual_bound(ray, feasibility) > 0 or self.dual_bound(-ray, feasibility) > 0
