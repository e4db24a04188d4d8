"""A mixed-integer program, built up row by row from affine expressions."""

from dataclasses import dataclass

import numpy as np
import scipy

from hz_engine.arrays import Bools, Floats, Ints, Sparse
from hz_engine.milp import MILPProblem
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.steps import Region


@dataclass(frozen=True, eq=False)
class Expression:
    """The values M x[columns] + v."""

    M: Floats
    columns: Ints
    v: Floats

    @classmethod
    def of(cls, columns: Ints) -> "Expression":
        return cls(np.eye(columns.size), columns, np.zeros(columns.size))

    def mapped(self, W: Floats, b: Floats | float = 0.0) -> "Expression":
        M = W @ self.M
        used = M.any(axis=0)
        return Expression(M[:, used], self.columns[used], W @ self.v + b)

    def plus(self, W: Floats, columns: Ints) -> "Expression":
        """Add W x[columns]."""
        return Expression(np.hstack([self.M, W]), np.concatenate([self.columns, columns]), self.v)

    def above(self, other: "Expression") -> "Expression":
        rows, more = self.v.size, other.v.size
        first = self.mapped(np.eye(rows + more, rows), np.concatenate([np.zeros(rows), other.v]))
        return first.plus(np.eye(rows + more, more, -rows) @ other.M, other.columns)

    def at(self, point: Floats) -> Floats:
        return self.M @ point[self.columns] + self.v


class Model:
    """Columns and rows so far. Its methods add to it."""

    def __init__(self) -> None:
        self.lower, self.upper = np.empty(0), np.empty(0)
        self.integer: Bools = np.empty(0, np.bool_)
        self._entries = [(np.empty(0), np.empty(0, np.intp), np.empty(0, np.intp))]
        self._row_lower, self._row_upper = np.empty(0), np.empty(0)

    @property
    def constrained(self) -> bool:
        return bool(self._row_lower.size)

    def copy(self) -> "Model":
        result = Model()
        vars(result).update(vars(self), _entries=list(self._entries))
        return result

    def add_columns(self, lower: Floats, upper: Floats, integer: Bools | bool = False) -> Ints:
        first = self.lower.size
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        self.integer = np.append(self.integer, np.broadcast_to(integer, lower.shape))
        return np.arange(first, self.lower.size)

    def require(self, values: Expression, lower: Floats | float, upper: Floats | float) -> None:
        self._add_rows(values.M, values.columns, lower - values.v, upper - values.v)

    def add_point(self, region: Region) -> Expression:
        """Return a new point of a bounded region."""
        if isinstance(region, Polyhedron):
            point = Expression.of(self.add_columns(region.lower, region.upper))
            self.require(point.mapped(region.H), -np.inf, region.h)
            return point
        point = self.add_point(region.hull)
        factors = self.add_columns(region.lower, region.upper, region.integer)
        self._add_rows(region.A, factors, region.b - region.slack, region.b + region.slack)
        link = scipy.sparse.hstack([scipy.sparse.eye_array(region.c.size), -region.G])
        columns = np.concatenate([point.columns, factors])
        self._add_rows(link, columns, region.c - region.blur, region.c + region.blur)
        return point

    def problem(self, maximize: int | None = None) -> MILPProblem:
        """Return the question of feasibility, or that of making one column as large as can be."""
        values, rows, columns = (np.concatenate(each) for each in zip(*self._entries, strict=True))
        shape = self._row_lower.size, self.lower.size
        return MILPProblem(
            scipy.sparse.csr_array((values, (rows, columns)), shape=shape),
            self._row_lower,
            self._row_upper,
            self.lower,
            self.upper,
            self.integer,
            None if maximize is None else 1.0 * (np.arange(self.lower.size) == maximize),
            maximize=maximize is not None,
        )

    def _add_rows(self, matrix: Sparse, columns: Ints, lower: Floats, upper: Floats) -> None:
        entries = scipy.sparse.coo_array(matrix)
        rows = entries.row.astype(np.intp) + self._row_lower.size
        self._entries.append((entries.data, rows, columns[entries.col]))
        self._row_lower = np.append(self._row_lower, lower)
        self._row_upper = np.append(self._row_upper, upper)
