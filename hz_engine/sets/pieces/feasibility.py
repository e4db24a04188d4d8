"""Whether the constraints of a leaf can be met, and not only to within rounding.

A row that adds nothing to the others may be off by rounding, as those of a union's unchosen members
are.
"""

from fractions import Fraction
from typing import Any

import numpy as np
import scipy

from hz_engine.geometry.exact.cones import whole
from hz_engine.milp import MILPProblem
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ROUNDING, SLIVER, TOUCH
from hz_engine.programs.description import Opaque
from hz_engine.sets.form import Form
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import problems

#: The equation Σ coefficient × factor = constant.
Row = tuple[dict[int, Any], Any]


class Constraints:
    """The rows of a form, in integers. The binaries follow the continuous factors."""

    def __init__(self, form: Form) -> None:
        factors, self._count = form.factors, form.n_continuous
        A = scipy.sparse.hstack([factors.matrix(factors.Ac), factors.matrix(factors.Ab)], "csr")
        self.size = A.nnz
        self._rows: list[Row] = []
        for i, k, b in zip(A.indptr, A.indptr[1:], factors.right_side().tolist(), strict=False):
            *values, constant = whole([*A.data[i:k].tolist(), b])
            terms = zip(A.indices[i:k].tolist(), values, strict=True)
            self._rows.append(({j: a for j, a in terms if a}, constant))

    def presolved(self, pattern: Floats) -> tuple[dict[int, int], list[Row]] | None:
        """Return the factors that a leaf fixes and its other rows, or None if a row is broken."""
        fixed = {self._count + k: int(2 * bit - 1) for k, bit in enumerate(pattern)}
        rows = [_with(row, fixed) for row in self._rows]
        if any(constant for terms, constant in rows if not terms):
            return None
        open_ = [(row, sum(map(abs, row[0].values()))) for row in rows if row[0]]
        while forced := _forced([row for row, _ in open_]):
            fixed |= forced
            open_ = [(_with(row, forced), size) for row, size in open_]
            if any(abs(b) * round(1 / ROUNDING) > size for (terms, b), size in open_ if not terms):
                return None
            open_ = [each for each in open_ if each[0][0]]
        return fixed, [row for row, _ in open_]


def is_met(form: Form, pattern: Floats, budget: Budget) -> bool:
    """Say whether that can be shown for a leaf that a solver calls feasible."""
    if (presolved := Constraints(form).presolved(pattern)) is None:
        return False
    rows = [({j: Fraction(a) for j, a in terms.items()}, b) for terms, b in presolved[1]]
    if not rows:
        return True
    if (found := _deepest(rows, budget)) is None:
        return False
    if max(map(abs, found.values())) < 1 - SLIVER:
        return True
    # The matrices of a set that has another description were rounded outward from that.
    return isinstance(form.description, Opaque) and _has_solution_near(rows, found, budget)


def _with(row: Row, values: dict[int, Any]) -> Row:
    """Put these factors into a row."""
    terms, constant = row
    known = sum(a * values[j] for j, a in terms.items() if j in values)
    return {j: a for j, a in terms.items() if j not in values}, constant - known


def _forced(rows: list[Row]) -> dict[int, int]:
    """Return the factors of the rows that are met at one corner, and exactly."""
    return {
        j: 1 if a * constant > 0 else -1
        for terms, constant in rows
        if sum(map(abs, terms.values())) == abs(constant)
        for j, a in terms.items()
    }


def _deepest(rows: list[Row], budget: Budget) -> dict[int, float] | None:
    """Return the solution of the least ∞-norm, unless there is none to within rounding."""
    places = {j: k for k, j in enumerate(sorted({j for terms, _ in rows for j in terms}))}
    A, b = np.zeros((len(rows), len(places))), np.zeros(len(rows))
    for i, (terms, constant) in enumerate(rows):
        size = max(map(abs, terms.values()))
        b[i] = float(constant / size) if abs(constant) < 3 * len(terms) * size else 3 * len(terms)
        for j, a in terms.items():
            A[i, places[j]] = float(a / size)
    n = len(places)
    sides = scipy.sparse.vstack([scipy.sparse.eye_array(n), -scipy.sparse.eye_array(n)])
    M = scipy.sparse.block_array([[A, None], [sides, -np.ones((2 * n, 1))]])
    ends = np.append(b, np.full(2 * n, -np.inf)), np.append(b, np.zeros(2 * n))
    norm = np.append(np.zeros(n), 1.0)
    problem = MILPProblem(M, *ends, np.full(n + 1, -2.0), np.full(n + 1, 2.0), None, norm)
    point = problems.solution(problem.solve(budget.backend, time_limit=budget.deadline.remaining))
    if point is None:
        return None
    # The solver also accepts rows that contradict each other by its tolerance.
    x = point[:n] + np.linalg.lstsq(A, b - A @ point[:n], TOUCH)[0]
    met = np.abs(b - A @ x) <= ROUNDING * np.abs(A).sum(axis=1)
    return dict(zip(places, x.tolist(), strict=True)) if met.all() else None


def _has_solution_near(rows: list[Row], near: dict[int, float], budget: Budget) -> bool:
    """Solve exactly for the factors that are furthest inside, with the others where they are."""
    values = {j: Fraction(x if abs(x) < 1 - TOUCH else round(x)) for j, x in near.items()}
    pivots: list[tuple[int, Row]] = []
    for terms, constant in rows:
        budget.deadline.check()
        for j, (theirs, other) in pivots:
            if share := terms.get(j, 0) / theirs[j]:
                terms = {k: terms.get(k, 0) - share * theirs.get(k, 0) for k in terms | theirs}
                terms, constant = {k: a for k, a in terms.items() if a}, constant - share * other
        if terms:
            pivots.append((min(terms, key=lambda k: abs(values[k])), (terms, constant)))
        elif constant:
            return False
    for j, row in reversed(pivots):
        del values[j]
        terms, constant = _with(row, values)
        values[j] = constant / terms[j]
    return all(abs(x) <= 1 for x in values.values())
