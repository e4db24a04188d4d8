"""A mixed-integer program, built up row by row from affine expressions."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from hz_engine.errors import UndecidedError
from hz_engine.graphs.ops.affine import rounding
from hz_engine.graphs.ops.elementwise import Elementwise
from hz_engine.milp import MILPProblem
from hz_engine.numerics import outward
from hz_engine.numerics.arrays import Bools, Floats, Ints, Sparse
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs.steps import Region

#: No solver takes larger numbers.
LARGEST = 1e99


@dataclass(frozen=True, eq=False)
class Expression:
    """The values M x[columns] + v."""

    M: Floats
    columns: Ints
    v: Floats

    @classmethod
    def of(cls, columns: Ints) -> "Expression":
        return cls(np.eye(columns.size), columns, np.zeros(columns.size))

    def mapped(self, W: Matrix, b: Floats | float = 0.0) -> "Expression":
        M = W @ self.M
        used = M.any(axis=0)
        return Expression(M[:, used], self.columns[used], W @ self.v + b)

    def rows(self, chosen: Bools, sign: float = 1.0) -> "Expression":
        return Expression(sign * self.M[chosen], self.columns, sign * self.v[chosen])

    def plus(self, W: Floats, columns: Ints) -> "Expression":
        """Add W x[columns]."""
        return Expression(np.hstack([self.M, W]), np.concatenate([self.columns, columns]), self.v)

    def above(self, other: "Expression") -> "Expression":
        rows, more = self.v.size, other.v.size
        first = self.mapped(np.eye(rows + more, rows), np.concatenate([np.zeros(rows), other.v]))
        return first.plus(np.eye(rows + more, more, -rows) @ other.M, other.columns)

    def at(self, point: Floats) -> Floats:
        return self.M @ point[self.columns] + self.v


class ModelBuilder:
    """Columns and rows so far. Its methods add to it."""

    def __init__(self) -> None:
        self.lower, self.upper = np.empty(0), np.empty(0)
        self.integer: Bools = np.empty(0, np.bool_)
        self._entries = [(np.empty(0), np.empty(0, np.intp), np.empty(0, np.intp))]
        self._row_lower, self._row_upper = np.empty(0), np.empty(0)

    @property
    def constrained(self) -> bool:
        return bool(self._row_lower.size)

    def copy(self) -> "ModelBuilder":
        result = ModelBuilder()
        vars(result).update(vars(self), _entries=list(self._entries))
        return result

    def add_columns(self, lower: Floats, upper: Floats, integer: Bools | bool = False) -> Ints:
        first = self.lower.size
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        self.integer = np.append(self.integer, np.broadcast_to(integer, lower.shape))
        return np.arange(first, self.lower.size)

    def require(self, values: Expression, lower: Floats | float, upper: Floats | float) -> None:
        self._add_rows(values.M, values.columns, lower - values.v, upper - values.v)

    def range_of(self, values: Expression) -> tuple[Floats, Floats]:
        """Bound the values by interval arithmetic on the columns."""
        least, most = self.lower[values.columns], self.upper[values.columns]
        centre = values.M @ (least / 2 + most / 2) + values.v
        share = rounding(least.size)
        radius = most / 2 - least / 2 + share * np.maximum(most, -least)
        reach = np.abs(values.M) @ radius + share * np.abs(values.v)
        return centre - reach, centre + reach

    def confine(self, values: Expression, lower: Floats, upper: Floats) -> None:
        """Require those of the bounds that the columns' own do not imply."""
        least, most = self.range_of(values)
        lower, upper = (
            np.where(least < lower, lower, -np.inf),
            np.where(most > upper, upper, np.inf),
        )
        if (needed := (lower > -np.inf) | (upper < np.inf)).any():
            # The values were multiplied out, and a run on a face must not be lost to that.
            error = ROUNDING * np.maximum(most, -least)
            self.require(values.rows(needed), (lower - error)[needed], (upper + error)[needed])

    def activated(
        self,
        values: Expression,
        activation: Elementwise,
        lower: Floats,
        upper: Floats,
        *,
        imposed: bool = False,
    ) -> Expression:
        """Apply the node to values within these bounds. Unless `imposed`, they follow from it.

        A curve is relaxed to its band, so the model then holds more than the runs.
        """
        if activation.curved.any():
            values = self._banded(values, activation, lower, upper, imposed=imposed)
        for sign, kink, (least, most) in activation.kinks.rectifiers(lower, upper):
            carried = least >= 0
            open_, bent = ~carried & (most > 0), np.isfinite(kink)
            if imposed:
                fixed = bent & ~open_
                sides = np.where(carried, 0.0, -np.inf), np.where(carried, np.inf, 0.0)
                shift = sign * kink[fixed]
                self.confine(values.rows(fixed, sign), *(side[fixed] + shift for side in sides))
            least, most, one = least[open_], most[open_], np.eye(int(open_.sum()))
            y = self.add_columns(np.zeros_like(most), most)
            active = self.add_columns(np.zeros_like(most), np.ones_like(most), integer=True)
            arguments = values.rows(open_, sign)
            shortfall = replace(arguments, v=arguments.v - sign * kink[open_]).plus(-one, y)
            self.require(shortfall, -np.inf, 0.0)
            self.require(shortfall.plus(np.diag(least), active), least, np.inf)
            self.require(Expression.of(y).plus(-np.diag(most), active), -np.inf, 0.0)
            outputs = sign * (np.arange(kink.size)[:, None] == np.flatnonzero(open_))
            constants = np.where(carried, values.v, kink)
            values = Expression(values.M * carried[:, None], values.columns, constants)
            values = values.plus(outputs, y)
        return values

    def add_box(self, lower: Floats, upper: Floats) -> Expression:
        """Return a new point of a box, measured from a corner if the box is far from 0.

        A solver's tolerance is relative to the numbers that it sees.
        """
        origin = np.clip(0.0, lower, upper)
        ends = outward.sum_down(lower, -origin), outward.sum_up(upper, -origin)
        return replace(Expression.of(self.add_columns(*ends)), v=origin)

    def add_point(self, region: Region) -> Expression:
        """Return a new point of a bounded region."""
        if isinstance(region, Polyhedron):
            point = Expression.of(self.add_columns(region.lower, region.upper))
            self.require(point.mapped(region.H), -np.inf, region.h)
            return point
        point = self.add_box(region.hull.lower, region.hull.upper)
        factors = self.add_columns(region.lower, region.upper, region.integer)
        self._add_rows(region.A, factors, region.b - region.slack, region.b + region.slack)
        link = scipy.sparse.hstack([scipy.sparse.eye_array(region.c.size), -region.G])
        columns = np.concatenate([point.columns, factors])
        offset = outward.sum_down(region.c, -point.v), outward.sum_up(region.c, -point.v)
        self._add_rows(link, columns, offset[0] - region.blur, offset[1] + region.blur)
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

    def _banded(
        self, values: Expression, node: Elementwise, lower: Floats, upper: Floats, *, imposed: bool
    ) -> Expression:
        curved = node.curved
        lower, upper = lower[curved], upper[curved]
        slope, offset, gap = node.select(np.flatnonzero(curved)).band(lower, upper)
        if not (gap < LARGEST).all():
            raise UndecidedError("a function may be outside its domain, or too large for a solver")
        if imposed:
            self.confine(values.rows(curved), lower, upper)
        gap = gap + ROUNDING * (np.abs(offset) + np.abs(slope) * np.maximum(upper, -lower))
        scales, shifts = np.ones(curved.size), np.zeros(curved.size)
        scales[curved], shifts[curved] = slope, offset
        errors = self.add_columns(-gap, gap)
        return values.mapped(np.diag(scales), shifts).plus(np.eye(curved.size)[:, curved], errors)

    def _add_rows(self, matrix: Sparse, columns: Ints, lower: Floats, upper: Floats) -> None:
        entries = scipy.sparse.coo_array(matrix)
        rows = entries.row.astype(np.intp) + self._row_lower.size
        self._entries.append((entries.data, rows, columns[entries.col]))
        self._row_lower = np.append(self._row_lower, lower)
        self._row_upper = np.append(self._row_upper, upper)
