"""The convex sets that a form leaves when its binaries are fixed, explored by linear programs."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import LimitError, UndecidedError
from hz_engine.geometry import hulls
from hz_engine.geometry.hulls import Frame
from hz_engine.milp import BackendLike, MILPResult, Session, find_backend
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ROUNDING, SOLVER_FLOOR, VERTEX
from hz_engine.sets.form import Form
from hz_engine.sets.queries import problems

DEFAULT_LIMIT = 10_000
DEFAULT_MAX_DIMENSION = 6


@dataclass(frozen=True)
class Budget:
    """What a query on pieces may spend."""

    backend: BackendLike
    deadline: Deadline
    #: The most pieces, and the most faces of one piece.
    limit: int = DEFAULT_LIMIT
    #: The highest dimension of a piece whose vertices are enumerated.
    max_dimension: int = DEFAULT_MAX_DIMENSION

    @classmethod
    def checked(
        cls,
        backend: BackendLike,
        time_limit: float | None,
        limit: int = DEFAULT_LIMIT,
        max_dimension: int = DEFAULT_MAX_DIMENSION,
    ) -> "Budget":
        """Check a caller's arguments and start the clock."""
        return cls(
            None if backend is None else find_backend(backend),
            Deadline.after(time_limit),
            arrays.whole(limit, "limit", 1),
            arrays.whole(max_dimension, "max_dimension"),
        )

    def count(self, number: int, what: str) -> None:
        self.deadline.check()
        if number > self.limit:
            raise LimitError(f"more than {self.limit:,} {what}; pass a larger limit= to go on")

    def admit(self, dimension: int) -> None:
        if dimension > self.max_dimension:
            raise LimitError(
                f"this needs the vertices of a piece of {dimension} dimensions, and the limit is "
                f"{self.max_dimension}; project the set, or pass a larger max_dimension="
            )


class Leaves:
    """One warm linear program for all the leaves of a form. A pattern is a leaf's 0/1 binaries."""

    def __init__(self, form: Form, budget: Budget) -> None:
        self._form, self._budget = form, budget
        self._set = Z = problems.lifted(form.assembled(budget.deadline))
        self._transposed = Z.G.T.tocsr()
        rounding = hulls.axis_grain(np.stack([Z.hull.lower, Z.hull.upper]))
        self.grain: Floats = np.maximum(VERTEX * form.image.radius(), rounding)
        self._sizes = abs(Z.A).sum(axis=1) + 1e-300
        #: For each leaf, the largest share by which a point of it missed a row or a bound.
        self._misses: dict[bytes, float] = {}

    @cached_property
    def _session(self) -> Session:
        problem = problems.emptiness_problem(self._set).relaxed()
        return problem.load(self._budget.backend, tolerance=10 * SOLVER_FLOOR)

    @cached_property
    def _forced(self) -> Floats:
        """The value of each binary that needs only one, and NaN for the others.

        Fixed from the start, they spare two programs in every branch and tighten the rest.
        """
        Z, first = self._set, self._form.n_continuous
        used = (abs(Z.G).sum(axis=0) + abs(Z.A).sum(axis=0))[first:] > 0
        forced = np.where(used, np.nan, 0.0)
        seen = np.zeros((2, used.size), dtype=bool)
        for k, bit in itertools.product(np.flatnonzero(used), (0, 1)):
            if not seen[bit, k] and np.isnan(forced[k]):
                forced[k] = bit
                if (found := self._solve(None, forced)) is None:
                    forced[k] = 1 - bit
                else:
                    forced[k] = np.nan
                    seen |= found[first:] == [[0], [1]]
        return forced

    def patterns(self, shuffle: np.random.Generator | None = None) -> Iterator[Floats]:
        """Yield the pattern of each leaf that is not empty, depth first."""
        stack: list[tuple[Floats, Floats | None]] = [(self._forced, None)]
        count = 0
        while stack:
            pattern, known = stack.pop()
            if known is None and (known := self._solve(None, pattern)) is None:
                continue
            if not (undecided := np.flatnonzero(np.isnan(pattern))).size:
                count += 1
                self._budget.count(count, "pieces (choices of the binaries that are feasible)")
                yield pattern
                continue
            value = known[self._form.n_continuous + undecided[0]]
            first = round(value) if shuffle is None else int(shuffle.integers(2))
            for bit in (1 - first, first):
                child = pattern.copy()
                child[undecided[0]] = bit
                # The parent's solution proves a child feasible if it has the child's value.
                stack.append((child, known if bit == value else None))

    def farthest(self, pattern: Floats, direction: Floats) -> Floats:
        """Return a point of a leaf that is as far as can be in this direction."""
        factors = self._solve(self._transposed @ direction, pattern)
        if factors is None:
            raise UndecidedError("the solver found a piece both empty and not")
        Z, key = self._set, pattern.tobytes()
        rows = (np.abs(Z.A @ factors - Z.b) / self._sizes).max(initial=0.0)
        self._misses[key] = max(
            self._misses.get(key, 0.0), rows, np.abs(factors).max(initial=1) - 1
        )
        return np.asarray(Z.G @ factors + Z.c)

    def error(self, pattern: Floats) -> Floats:
        """Return how far outside a leaf its points so far may be, by how they meet its rows."""
        share = max(self._misses.get(pattern.tobytes(), 0.0), ROUNDING)
        return np.asarray(share * self._form.image.radius() + self._set.blur)

    def bound(self, pattern: Floats, direction: Floats) -> float:
        """Return a height in this direction that a leaf is proved not to pass."""
        Z, objective = self._set, self._transposed @ direction
        if self._form.n_constraints:
            problems.solution(result := self._result(objective, pattern))
            most = result.bound
        else:
            most = float(np.maximum(*(objective * each for each in self._limits(pattern))).sum())
        if not np.isfinite(most):
            raise UndecidedError("the solver found a piece both empty and not")
        error = ROUNDING * np.maximum(Z.hull.upper, -Z.hull.lower) + Z.blur
        return float(most + direction @ Z.c + np.abs(direction) @ error)

    def spanning_points(self, pattern: Floats) -> Floats:
        """Return points of a leaf that span its affine hull, by two programs for each dimension."""
        unexplored, found = np.eye(self._form.dim), []
        while len(unexplored):
            direction = unexplored[0] / self.grain
            ends = [self.farthest(pattern, sign * direction) for sign in (1.0, -1.0)]
            found += ends
            chord = unexplored @ ((ends[0] - ends[1]) / self.grain)
            if chord[0] > 1:
                unexplored = np.linalg.qr(chord[:, None], mode="complete")[0].T[1:] @ unexplored
            else:
                unexplored = unexplored[1:]
        return np.array(found)

    def vertices(self, pattern: Floats, points: Floats) -> Floats:
        """Grow the hull of spanning points until the leaf reaches beyond none of its faces."""
        settled: set[bytes] = set()
        while True:
            frame = Frame.around(points, self.grain, self._budget.deadline)
            normals = frame.facets(points)
            self._budget.count(len(normals), "faces on one piece")
            beyond: list[Floats] = []
            for normal in normals:
                # At most doubling, so the limit on faces is met before Qhull is swamped.
                if len(beyond) == len(points):
                    break
                self._budget.deadline.check()
                heights, slack = points @ normal, np.abs(normal) @ self.grain
                # A face is known by the points on it, since its normal changes by rounding.
                key = np.flatnonzero(heights >= heights.max() - slack).tobytes()
                if key not in settled:
                    point = self.farthest(pattern, normal)
                    if point @ normal > heights.max() + slack:
                        beyond.append(point)
                    else:
                        settled.add(key)
            if not beyond:
                return frame.vertices(points)
            points = np.concatenate([points, np.unique(beyond, axis=0)])

    def _solve(self, objective: Floats | None, pattern: Floats) -> Floats | None:
        """Maximise over the relaxation in which the pattern's NaN entries are free."""
        if self._form.n_constraints:
            return problems.solution(self._result(objective, pattern))
        self._budget.deadline.check()
        lower, upper = self._limits(pattern)
        return lower if objective is None else np.where(objective > 0, upper, lower)

    def _result(self, objective: Floats | None, pattern: Floats) -> MILPResult:
        (lower, upper), deadline = self._limits(pattern), self._budget.deadline
        deadline.check()
        return self._session.solve(
            objective, maximize=True, lower=lower, upper=upper, time_limit=deadline.remaining
        )

    def _limits(self, pattern: Floats) -> tuple[Floats, Floats]:
        ones = np.ones(self._form.n_continuous)
        return np.append(-ones, np.fmax(pattern, 0.0)), np.append(ones, np.fmin(pattern, 1.0))
