"""A set as linear rows on columns in [−1, 1], with its binaries and its unions left as choices.

A union of polyhedra takes one column for each coordinate, however many members it has. So a
relaxation is far smaller than that of the six matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from hz_engine.milp import Model
from hz_engine.milp.quadratic import compact
from hz_engine.milp.solving.conditioning import row_maximum
from hz_engine.milp.solving.convex import ColumnImage
from hz_engine.numerics import outward
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.outward import EPSILON
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.steps import Lifted


@dataclass(frozen=True, eq=False)
class MemberChoice:
    """Some columns lie in one of several boxes. Each of `rows` holds only for its owner's box."""

    columns: Ints
    lower: Floats
    upper: Floats
    rows: Ints
    owners: Ints


@dataclass(frozen=True, eq=False)
class Disjunctive:
    """The image of the points of `model` that make each choice."""

    model: Model
    image: ColumnImage
    choices: Sequence[MemberChoice] = ()

    @classmethod
    def of_matrices(cls, Z: Lifted) -> "Disjunctive":
        rows = Rows()
        rows.add(Z.A, np.arange(Z.lower.size), Z.b, Z.b, Z.slack)
        G = Z.G if Z.lower.size else np.zeros((Z.c.size, 1))
        image = ColumnImage(compact(G), Z.c, Z.blur + np.zeros(Z.c.size))
        return cls(rows.model(Z.lower, Z.upper, Z.integer), image)

    @cached_property
    def common(self) -> Bools:
        """Which rows hold whatever is chosen."""
        common = np.ones(self.model.row_lower.size, np.bool_)
        for choice in self.choices:
            common[choice.rows] = False
        return common


class Rows:
    """The rows so far."""

    def __init__(self) -> None:
        self.count = 0
        self._entries = [(np.empty(0), np.empty(0, np.intp), np.empty(0, np.intp))]
        self._sides = [np.empty((2, 0))]

    def add(
        self, M: Matrix, columns: Ints, lower: Floats, upper: Floats, slack: Floats | float
    ) -> Ints:
        if isinstance(M, np.ndarray):
            row, column = M.nonzero()
            data = M[row, column]
        else:
            entries = M.tocoo()
            row, column, data = entries.row, entries.col, entries.data
        self._entries.append((data, row + self.count, columns[column]))
        self._sides.append(np.array([lower - slack, upper + slack]))
        self.count += M.shape[0]
        return np.arange(self.count - M.shape[0], self.count)

    def model(self, lower: Floats, upper: Floats, integer: Bools) -> Model:
        """Return the rows, scaled exactly to unit size. A solver needs at least one column."""
        if not lower.size:
            lower, upper, integer = np.zeros(1), np.zeros(1), np.zeros(1, np.bool_)
        data, row, column = map(np.concatenate, zip(*self._entries, strict=True))
        A = scipy.sparse.csr_array((data, (row, column)), shape=(self.count, lower.size))
        A.eliminate_zeros()
        factors = np.ldexp(1.0, -np.frexp(row_maximum(A, np.abs(A.data)))[1].clip(-900, 900))
        A.data *= factors.repeat(np.diff(A.indptr))
        # No row comes near these limits, so a side beyond them says the same at them.
        limit = 2.0 * lower.size
        with np.errstate(over="ignore"):
            least, most = np.concatenate(self._sides, axis=1) * factors
        least = np.where(least < -limit, -np.inf, np.minimum(least, limit))
        most = np.where(most > limit, np.inf, np.maximum(most, -limit))
        return Model(A, least, most, lower, upper, integer)


@dataclass(frozen=True, eq=False)
class AffineValues:
    """The values M x[columns] + v, which rounding may have moved by `error`."""

    M: Floats
    columns: Ints
    v: Floats
    error: Floats

    @cached_property
    def radius(self) -> Floats:
        return np.asarray(np.abs(self.M).sum(axis=1))

    def mapped(self, W: Matrix | None, b: Floats | float = 0.0) -> "AffineValues":
        M, v, error = self.M, self.v, self.error
        if W is not None:
            sizes, terms = abs(W), (W != 0).sum(axis=1)
            error = sizes @ error + terms * EPSILON * (sizes @ (self.radius + np.abs(v)))
            M, v = W @ M, W @ v
        return AffineValues(M, self.columns, v + b, error + EPSILON * np.abs(v + b) * (b != 0))

    def plus(self, other: "AffineValues", sign: float = 1.0) -> "AffineValues":
        """Add values of other columns."""
        M, v = np.hstack([self.M, sign * other.M]), self.v + sign * other.v
        error = self.error + other.error + EPSILON * np.abs(v)
        return AffineValues(M, np.append(self.columns, other.columns), v, error)

    def above(self, other: "AffineValues") -> "AffineValues":
        rows, columns = self.M.shape
        M = np.zeros((rows + other.v.size, columns + other.columns.size))
        M[:rows, :columns], M[rows:, columns:] = self.M, other.M
        v, error = np.append(self.v, other.v), np.append(self.error, other.error)
        return AffineValues(M, np.append(self.columns, other.columns), v, error)


class DisjunctiveBuilder:
    """Columns, rows and choices so far. Its methods add to it."""

    def __init__(self) -> None:
        self._rows, self._choices = Rows(), list[MemberChoice]()
        self._lower, self._integer = np.empty(0), np.empty(0, np.bool_)

    def box(self, lower: Floats, upper: Floats) -> AffineValues:
        """Return a new point of a box, with a column for each coordinate that varies."""
        centre = np.where(lower == upper, lower, lower / 2 + upper / 2)
        radius = np.maximum(outward.sum_up(upper, -centre), outward.sum_up(centre, -lower))
        M = np.diag(radius)[:, radius > 0]
        return AffineValues(M, self._columns(-np.ones(M.shape[1])), centre, np.zeros(centre.size))

    def polytope(self, P: Polyhedron) -> AffineValues:
        point = self.box(P.lower, P.upper)
        if P.h.size:
            self.require(point.mapped(P.H), -np.inf, P.h)
        return point

    def union(self, parts: Sequence[Polyhedron]) -> AffineValues:
        """Return a new point of one of several bounded polyhedra."""
        lower, upper = np.array([P.lower for P in parts]), np.array([P.upper for P in parts])
        point = self.box(lower.min(axis=0), upper.max(axis=0))
        varies = point.radius > 0
        lower, upper = (
            ((side - point.v)[:, varies] / point.radius[varies]) for side in (lower, upper)
        )
        lower, upper = np.maximum(lower - 2 * EPSILON, -1.0), np.minimum(upper + 2 * EPSILON, 1.0)
        H, h = np.concatenate([P.H for P in parts]), np.concatenate([P.h for P in parts])
        rows = self.require(point.mapped(H), -np.inf, h)
        owners = np.arange(len(parts)).repeat([P.h.size for P in parts])
        self._choices.append(MemberChoice(point.columns, lower, upper, rows, owners))
        return point

    def hull(self, points: Floats, error: Floats | float = 0.0) -> AffineValues:
        """Return a new convex combination of the rows."""
        weights, ones = self._columns(np.zeros(len(points))), np.ones(1)
        self._rows.add(np.ones((1, weights.size)), weights, ones, ones, 0.0)
        spokes = (points - points[0]).T
        return AffineValues(
            spokes, weights, points[0], error + EPSILON * np.abs(spokes).max(axis=1)
        )

    def lifted(self, Z: Lifted) -> AffineValues:
        columns = self._columns(Z.lower, Z.integer)
        self._rows.add(Z.A, columns, Z.b, Z.b, Z.slack)
        return AffineValues(Z.G.toarray(), columns, Z.c, Z.blur + np.zeros(Z.c.size))

    def require(self, values: AffineValues, lower: Floats | float, upper: Floats | float) -> Ints:
        sides = outward.sum_down(lower, -values.v), outward.sum_up(upper, -values.v)
        # A side matters only if it is within the radius, so this covers the rounding of the sum.
        slack = values.error + EPSILON * values.radius
        return self._rows.add(values.M, values.columns, *sides, slack)

    def confine(self, values: AffineValues, P: Polyhedron) -> None:
        self.require(values, P.lower, P.upper)
        if P.h.size:
            self.require(values.mapped(P.H), -np.inf, P.h)

    def image(self, values: AffineValues) -> ColumnImage:
        G = np.zeros((values.v.size, max(self._lower.size, 1)))
        G[:, values.columns] = values.M
        return ColumnImage(compact(G), values.v, values.error)

    def finished(self, point: AffineValues) -> Disjunctive:
        model = self._rows.model(self._lower, np.ones(self._lower.size), self._integer)
        return Disjunctive(model, self.image(point), self._choices)

    def _columns(self, lower: Floats, integer: Bools | bool = False) -> Ints:
        first, self._lower = self._lower.size, np.append(self._lower, lower)
        self._integer = np.append(self._integer, np.broadcast_to(integer, lower.shape))
        return np.arange(first, self._lower.size)
