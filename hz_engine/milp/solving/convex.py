"""The least value of a convex quadratic on the image of a polytope, with a proved bound.

The solver's quadratic program proposes a point and multipliers, and the bound is that of the
tangent there. Where it fails, checked linear programs find the vertices that span the optimum.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

import numpy as np
import scipy

from hz_engine.deadline import Deadline
from hz_engine.milp.contract import BackendLike, Model, Outcome, QuadraticSolver, Status
from hz_engine.milp.problem import MILPProblem
from hz_engine.milp.quadratic import Quadratic, compact
from hz_engine.milp.registry import find_backend
from hz_engine.numerics.arrays import Floats, Sparse
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.outward import EPSILON
from hz_engine.numerics.tolerances import FEASIBILITY, SOLVER_FLOOR

#: The objective is scaled to this size, far above a solver's tolerance and its regularisation.
_SCALE: Final = 2.0**14
#: A second solve looks at the neighbourhood of the first one's point, magnified this much.
_ZOOM: Final = 2.0**10
#: A Hessian with more entries than this is not formed.
_MAX_ENTRIES: Final = 4_000_000
#: With this many columns for each dimension, a few vertices are found sooner than one solve ends.
_WIDE: Final = 30
#: A row that is narrower than this is an equation for the solver.
_NARROW: Final = SOLVER_FLOOR / 100
#: The share of its value by which a rough bound may fall short.
_ROUGH: Final = 1e-3
#: How far a point may violate a row of unit size.
ALLOWANCE: Final = 10 * SOLVER_FLOOR


@dataclass(frozen=True, eq=False)
class ColumnImage:
    """The map x ↦ G x + c of columns in [−1, 1], which rounding may have moved by `blur`."""

    G: Matrix
    c: Floats
    blur: Floats

    def __call__(self, x: Floats) -> Floats:
        return np.asarray(self.G @ x + self.c)

    @cached_property
    def magnitudes(self) -> Matrix:
        return abs(self.G)

    @cached_property
    def radius(self) -> Floats:
        return np.asarray(self.magnitudes.sum(axis=1))

    @cached_property
    def error(self) -> Floats:
        """How far a computed value may be from the true one."""
        terms = (self.G != 0).sum(axis=1) + 4
        return np.asarray(self.blur + EPSILON * (terms * self.radius + 2 * np.abs(self.c)))

    def box(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        centre = self((lower + upper) / 2)
        reach = self.magnitudes @ ((upper - lower) / 2) + self.error
        return centre - reach, centre + reach


@dataclass(frozen=True, eq=False)
class Minimum:
    """A feasible `point` with its value, and a bound, which is inf if there is no point at all."""

    bound: float = -math.inf
    point: Floats | None = None
    value: float = math.inf

    def merged(self, other: "Minimum") -> "Minimum":
        # Of two values that differ by rounding, the later comes from the more careful solve.
        better = other if other.value <= self.value + 4 * EPSILON * abs(self.value) else self
        return replace(better, bound=max(self.bound, other.bound))


class Solvers:
    """The backend for linear programs, and a solver of quadratic ones, made when first needed."""

    def __init__(self, backend: BackendLike, deadline: Deadline) -> None:
        self.backend, self.deadline = backend, deadline

    def propose(self, model: Model, hessian: Sparse, cost: Floats) -> Outcome:
        self.deadline.check()
        seconds = self.deadline.remaining
        return self._solver.solve(model, hessian, cost, math.inf if seconds is None else seconds)

    @cached_property
    def _solver(self) -> QuadraticSolver:
        solver = find_backend(self.backend).quadratic() or find_backend().quadratic()
        assert solver is not None
        return solver


class ConvexProgram:
    """Minimises objective(image(x)) over models whose rows are of unit size."""

    def __init__(self, objective: Quadratic, image: ColumnImage, solvers: Solvers) -> None:
        self.objective, self.image, self._solvers = objective, image, solvers
        self._size = objective.size(image.radius + np.abs(image.c - objective.origin))

    def solve(self, model: Model) -> Minimum:
        return self.refined(model, self.rough(model))

    def rough(self, model: Model) -> Minimum:
        """Return a bound and a point that are good enough to branch by."""
        found = Minimum()
        if self._scaled is not None:
            found = self._by_quadratic(model, np.zeros(model.lower.size), 1.0)
        return found if self.closes(found, _ROUGH) else self._by_vertices(model, found, _ROUGH)

    def refined(self, model: Model, found: Minimum) -> Minimum:
        if found.point is None:
            return found
        if self._scaled is not None and not self.closes(found, SOLVER_FLOOR):
            found = found.merged(self._by_quadratic(model, found.point, _ZOOM))
        if not self.closes(found, SOLVER_FLOOR):
            found = self._by_vertices(model, found, _NARROW)
        return found

    def closes(self, found: Minimum, share: float = FEASIBILITY) -> bool:
        """Say whether the bound is within this share of the value, but for rounding."""
        if found.point is None:
            return found.bound == math.inf
        blur = np.abs(self.objective.gradient(self.image(found.point))) @ self.image.error
        allowed = share * (abs(found.value) + self._size / 100) + 8 * blur
        return bool(found.value - found.bound <= allowed)

    @cached_property
    def _scaled(self) -> tuple[Sparse, float] | None:
        """The Hessian in the columns for the solver, and the factor that it was scaled by."""
        G, Q = self.image.G, self.objective.Q
        rows, columns = G.shape
        if columns > _WIDE * (rows + 2) or ((G != 0).sum(axis=1) ** 2.0).sum() > _MAX_ENTRIES:
            return None
        return _triangle(G.T @ (Q @ G), G.T @ self.objective.gradient(self.image.c))

    def _by_quadratic(self, model: Model, centre: Floats, zoom: float) -> Minimum:
        """Solve for zoom (x − centre), which has the same Hessian."""
        assert self._scaled is not None
        hessian, factor = self._scaled
        A = compact(model.A)
        heights, narrow = A @ centre, model.row_upper - model.row_lower < _NARROW
        sides = np.array([model.row_lower, model.row_upper])
        sides[:, narrow] = sides[:, narrow].mean(axis=0)
        lower, upper = zoom * (model.lower - centre), zoom * (model.upper - centre)
        row_lower, row_upper = zoom * (sides - heights)
        moved = Model(model.A, row_lower, row_upper, lower, upper, model.integer)
        cost = self.image.G.T @ self.objective.gradient(self.image(centre))
        outcome = self._solvers.propose(moved, hessian, cost * (factor * zoom))
        y = outcome.multipliers
        if y is None or not np.isfinite(y).all():
            return Minimum()
        if outcome.status is Status.INFEASIBLE:
            empty = any(_dual_bound(model, A, 0 * centre, ray) > 0 for ray in (y, -y))
            return Minimum(math.inf if empty else -math.inf)
        if outcome.point is None or not np.isfinite(outcome.point).all():
            return Minimum()
        x = np.minimum(np.maximum(centre + outcome.point / zoom, model.lower), model.upper)
        cost, constant = self.tangent(model, x)
        bound, heights = constant + _dual_bound(model, A, cost, y / (factor * zoom)), A @ x
        if (np.maximum(model.row_lower - heights, heights - model.row_upper) > ALLOWANCE).any():
            return Minimum(bound)
        return Minimum(bound, x, self.objective(self.image(x)))

    def tangent(self, model: Model, x: Floats) -> tuple[Floats, float]:
        """Return the cost and the constant of an affine function below the objective."""
        image, z = self.image, self.image(x)
        slope = self.objective.gradient(z)
        base = self.objective.base(z, *image.box(model.lower, model.upper))
        error = np.abs(slope) @ (image.error + (2 * z.size + 4) * EPSILON * image.radius)
        return image.G.T @ slope, float(base + slope @ (image.c - z) - error)

    def _by_vertices(self, model: Model, found: Minimum, share: float) -> Minimum:
        """Add the lowest vertex along the gradient, and minimise over the hull of those so far."""
        deadline = self._solvers.deadline
        x = (model.lower + model.upper) / 2 if found.point is None else found.point
        corners = [] if found.point is None else [x]
        problem = MILPProblem(model.A, model.row_lower, model.row_upper, model.lower, model.upper)
        with problem.load(self._solvers.backend, tolerance=ALLOWANCE) as session:
            for _ in range(100 + 20 * self.image.c.size):
                deadline.check()
                cost, constant = self.tangent(model, x)
                result = session.solve(cost, time_limit=deadline.remaining)
                if result.status is Status.INFEASIBLE and found.point is not None:
                    break
                found = replace(found, bound=max(found.bound, constant + result.bound))
                if result.point is None or self.closes(found, share):
                    break
                if corners and cost @ (result.point - x) >= 0:
                    break
                points = np.array([*corners, result.point])
                weights = self._weights(points, x if corners else result.point)
                x, corners = weights @ points, list(points[weights > 0])
                if (value := self.objective(self.image(x))) >= found.value:
                    break
                found = Minimum(found.bound, x, value)
                if len(corners) == len(points) - 1 and not weights[-1]:
                    break
        deadline.check()
        return found

    def _weights(self, points: Floats, centre: Floats) -> Floats:
        """Return the weights of the best point of a hull, of which `centre` is a point."""
        count = len(points)
        spokes, ones = self.image.G @ (points - centre).T, np.ones(count)
        H = spokes.T @ (self.objective.Q @ spokes)
        cost = self.objective.gradient(self.image(centre)) @ spokes
        hessian, factor = _triangle(H, cost)
        total = scipy.sparse.csr_array(ones[None])
        simplex = Model(total, ones[:1], ones[:1], 0 * ones, ones, ones == 0)
        found = self._solvers.propose(simplex, hessian, factor * cost).point
        if found is None or not np.isfinite(found).all() or not found.max() > 0:
            return np.asarray(np.eye(count)[(cost + H.diagonal() / 2).argmin()])
        weights = np.maximum(found, 0.0)
        return np.asarray(weights / weights.sum())


def _triangle(H: Matrix, cost: Floats) -> tuple[Sparse, float]:
    largest = max(abs(H).max(), np.abs(cost).max())
    factor = _SCALE * math.ldexp(1.0, -max(math.frexp(largest)[1], -900))
    if isinstance(H, np.ndarray):
        return scipy.sparse.csr_array(np.triu(factor * H)), factor
    return scipy.sparse.triu(factor * H, format="csr"), factor


def _dual_bound(model: Model, A: Matrix, cost: Floats, y: Floats) -> float:
    """Bound cost · x below, for any multipliers, on a model whose columns are within [−1, 1]."""
    sides = np.where(y > 0, model.row_lower, model.row_upper)
    used = np.isfinite(sides)
    y, sides = y * used, np.where(used, sides, 0.0)
    reduced = cost - y @ A
    terms = np.abs(y) @ np.abs(sides) + np.abs(cost).sum() + (np.abs(y) @ abs(A)).sum()
    corner = np.where(reduced > 0, model.lower, model.upper)
    return float(y @ sides + reduced @ corner - (sum(A.shape) + 4) * EPSILON * terms)
