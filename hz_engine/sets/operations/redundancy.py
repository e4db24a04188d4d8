"""Removing the factors and constraints that a set does not need. The set stays the same."""

from dataclasses import replace

import numpy as np
import scipy

from hz_engine.milp import MILPProblem, Session
from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import CANCELLATION, SOLVER_FLOOR, VERTEX
from hz_engine.programs.description import Opaque
from hz_engine.sets.form import Form
from hz_engine.sets.operations import constructors, identities
from hz_engine.sets.operations.constructors import Matrices
from hz_engine.sets.operations.elimination import RowMatrix
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import answers, problems


def without_redundancy(Z: Form, budget: Budget) -> Form:
    if answers.find_point(Z, budget.backend, budget.deadline) is None:
        return identities.empty(Z.dim)
    known, sizes = Z.assembled(budget.deadline).description, None
    while sizes != (sizes := (Z.n_continuous, Z.n_binary, Z.n_constraints)):
        table = _AugmentedMatrix(Z, budget)
        table.substitute(*_probe(Z, budget))
        table.merge_binaries()
        table.drop_dependent_rows()
        table.merge_parallel_generators()
        Z = table.form()
    return Z if isinstance(known, Opaque) else replace(Z, description=known)


def _probe(Z: Form, budget: Budget) -> tuple[dict[int, float], list[int]]:
    """Find the factors that have only one value, and those whose bounds follow from the rest.

    Both are shown on the linear relaxation, so they hold for every choice of the binaries.
    """
    fixed: dict[int, float] = {}
    free: list[int] = []
    if not Z.n_constraints:
        return fixed, free
    _, _, _, Ac, Ab, b = constructors.matrices(Z)
    A = scipy.sparse.hstack([Ac, Ab], format="csr")
    bound, slack = np.ones(A.shape[1]), Z.factors.slack()
    problem = MILPProblem(A, b - slack, b + slack, -2.0, 2.0)
    with problem.load(budget.backend, tolerance=10 * SOLVER_FLOOR) as lp:
        for j in np.unique(A.indices).tolist():
            binary = j >= Z.n_continuous
            bound[j] = 1.0 if binary else 2.0
            low, high = _range(lp, j, bound, budget)
            if binary:
                if low > -0.5 or high < 0.5:
                    fixed[j] = 1.0 if low > -0.5 else -1.0
            elif max(-low, high) <= 1 + VERTEX:
                # It stays released, so that two bounds cannot each stand in for the other.
                free.append(j)
            else:
                bound[j] = 1.0
                if low >= 1 - CANCELLATION or high <= CANCELLATION - 1:
                    fixed[j] = 1.0 if low > 0 else -1.0
    return fixed, free


def _range(lp: Session, j: int, bound: Floats, budget: Budget) -> tuple[float, float]:
    axis, ends = np.zeros(bound.size), []
    axis[j] = 1.0
    for sign in (-1.0, 1.0):
        remaining = budget.deadline.remaining
        result = lp.solve(axis, maximize=sign > 0, lower=-bound, upper=bound, time_limit=remaining)
        point = problems.solution(result)
        # A set that is only just not empty may look empty here; then nothing is concluded.
        ends.append(sign * np.inf if point is None else float(point[j]))
    return ends[0], ends[1]


class _AugmentedMatrix:
    """The matrix [Gc Gb c; Ac Ab −b], whose last column multiplies the constant 1."""

    def __init__(self, Z: Form, budget: Budget) -> None:
        Gc, Gb, c, Ac, Ab, b = constructors.matrices(Z)
        halves = (
            [Gc, Gb, scipy.sparse.csr_array(c[:, None])],
            [Ac, Ab, scipy.sparse.csr_array(-b[:, None])],
        )
        self._table = RowMatrix(scipy.sparse.vstack([scipy.sparse.hstack(half) for half in halves]))
        self._dim, self._first_binary, self._one = (
            Z.dim,
            Z.n_continuous,
            Z.n_continuous + Z.n_binary,
        )
        self._deadline, self._given = budget.deadline, Z

    def substitute(self, fixed: dict[int, float], free: list[int]) -> None:
        """Put in the fixed values, and solve a constraint for each free factor."""
        table = self._table
        for j, value in fixed.items():
            table.eliminate(j, {j: 1.0, self._one: -value})
        for j in free:
            self._deadline.check()
            i = table.pivot_row(j, [i for i in table.columns[j] if i >= self._dim])
            if i is not None:
                table.eliminate(j, table.drop(i))

    def merge_binaries(self) -> None:
        """Use each constraint that makes two binaries equal or opposite."""
        for i in self._constraints():
            row = self._table.rows[i]
            binaries = all(self._first_binary <= j < self._one for j in row)
            if len(row) == 2 and binaries and len(set(map(abs, row.values()))) == 1:
                self._table.eliminate(max(row), self._table.drop(i))

    def drop_dependent_rows(self) -> None:
        """The set is not empty, so a row whose left side follows from others says nothing."""
        constraints = self._constraints()
        echelon = RowMatrix(self._table.matrix(constraints, range(self._one)))
        for k, i in enumerate(constraints):
            self._deadline.check()
            if (j := echelon.pivot_column(k)) is None:
                self._table.drop(i)
            else:
                echelon.eliminate(j, echelon.drop(k))

    def merge_parallel_generators(self) -> None:
        """Two continuous factors with parallel columns are one with the sum of their lengths."""
        table = self._table
        seen: dict[tuple[tuple[int, float], ...], int] = {}
        for j in range(self._first_binary):
            if not (rows := sorted(table.columns[j])):
                continue
            lead = table.rows[rows[0]]
            shape = tuple((i, float(f"{table.rows[i][j] / lead[j]:.13e}")) for i in rows)
            if (first := seen.setdefault(shape, j)) != j:
                stretch = 1 + abs(lead[j] / lead[first])
                for i in rows:
                    table.rows[i][first] *= stretch
                table.eliminate(j, {j: 1.0})

    def form(self) -> Form:
        table = self._table
        used = [j for j in range(self._one) if table.columns[j]]
        kinds = (
            [j for j in used if j < self._first_binary],
            [j for j in used if j >= self._first_binary],
        )
        (Gc, Gb, c), (Ac, Ab, b) = (
            [table.matrix(rows, columns) for columns in (*kinds, [self._one])]
            for rows in (list(range(self._dim)), self._constraints())
        )
        c, b = c.toarray().ravel(), -b.toarray().ravel()
        Z, given = constructors.from_matrices(Matrices(Gc, Gb, c, Ac, Ab, b)), self._given
        # The rows that are left have the errors that they came with.
        image, factors = Z.image.with_terms(Z.image.terms + given.image.terms), Z.factors
        if given.factors.terms is not None:
            kept = [i - self._dim for i in self._constraints()]
            factors = factors.formed_from(blocks.vector(given.factors.terms)[kept])
        if isinstance(Z.description, Opaque):
            return Form.bare(image, factors)
        return replace(Z, image=image)

    def _constraints(self) -> list[int]:
        return [i for i in self._table.rows if i >= self._dim]
