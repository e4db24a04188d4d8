"""`MILPProblem`: a mixed-integer linear program that any backend can solve."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from hz_engine.deadline import Deadline
from hz_engine.files import atomic_file
from hz_engine.milp import arguments
from hz_engine.milp.contract import BackendLike, Model
from hz_engine.milp.mps import mps_lines
from hz_engine.milp.registry import find_backend
from hz_engine.milp.session import MILPResult, Session
from hz_engine.numerics.arrays import Bools, Floats, Sparse
from hz_engine.numerics.tolerances import FEASIBILITY


@dataclass(frozen=True, eq=False, init=False, repr=False)
class MILPProblem:
    """Optimise objective · x subject to row_lower ≤ A x ≤ row_upper and lower ≤ x ≤ upper.

    `A` is dense or sparse, `integer` is a boolean mask of the columns that must be whole, and a
    scalar stands for a vector of that value. With no objective, any feasible point is optimal.
    Raises `InputError` for NaN, a wrong shape, or a lower end above its upper end.
    """

    A: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    objective: Floats
    maximize: bool

    def __init__(
        self,
        A: ArrayLike | Sparse,
        row_lower: ArrayLike,
        row_upper: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        integer: ArrayLike | None = None,
        objective: ArrayLike | None = None,
        *,
        maximize: bool = False,
    ) -> None:
        matrix = arguments.constraint_matrix(A)
        rows, columns = matrix.shape
        ends = partial(arguments.entries, infinite=True)
        vars(self).update(
            A=matrix,
            row_lower=ends(row_lower, "row_lower", rows),
            row_upper=ends(row_upper, "row_upper", rows),
            lower=ends(lower, "lower", columns),
            upper=ends(upper, "upper", columns),
            integer=arguments.mask(integer, columns),
            objective=arguments.entries(
                0 if objective is None else objective, "objective", columns
            ),
            maximize=bool(maximize),
        )
        arguments.check_order(self.row_lower, self.row_upper, "row_")
        arguments.check_order(self.lower, self.upper)

    def __repr__(self) -> str:
        rows, columns = self.A.shape
        return f"<MILPProblem: {rows} rows, {columns} columns, {self.integer.sum()} integer>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, since unpickled arrays would be writable.
        rebuild = partial(MILPProblem, maximize=self.maximize)
        return rebuild, (*self._constraints(), self.integer, self.objective)

    def relaxed(self) -> "MILPProblem":
        """Return the same problem with no column required to be whole."""
        return MILPProblem(*self._constraints(), None, self.objective, maximize=self.maximize)

    def load(
        self,
        backend: BackendLike = None,
        *,
        threads: int = 1,
        tolerance: float = FEASIBILITY,
        gap: float = 0.0,
        parameters: Mapping[str, Any] | None = None,
    ) -> Session:
        """Return a session that solves this problem many times, for use in a `with` block."""
        options = arguments.options(threads, tolerance, gap, parameters)
        return Session(self._model(), self.objective, self.maximize, find_backend(backend), options)

    def solve(
        self,
        backend: BackendLike = None,
        *,
        time_limit: float | None = None,
        gap: float = 0.0,
        threads: int = 1,
        tolerance: float = FEASIBILITY,
        parameters: Mapping[str, Any] | None = None,
    ) -> MILPResult:
        """Solve once. A time-out or numerical trouble is a status of the result.

        `time_limit` is in seconds of wall time, `gap` is relative, `tolerance` is how far the
        point may violate a row, and `parameters` are the solver's own. Raises `BackendError`
        if the backend is missing or refuses the model.
        """
        return self.solve_many(
            [self.objective],
            backend,
            time_limit=time_limit,
            gap=gap,
            threads=threads,
            tolerance=tolerance,
            parameters=parameters,
        )[0]

    def solve_many(
        self,
        objectives: Iterable[ArrayLike],
        backend: BackendLike = None,
        *,
        maximize: bool | None = None,
        time_limit: float | None = None,
        gap: float = 0.0,
        threads: int = 1,
        tolerance: float = FEASIBILITY,
        parameters: Mapping[str, Any] | None = None,
    ) -> list[MILPResult]:
        """Solve for each objective on one loaded model. The time limit covers them all."""
        deadline = Deadline.after(time_limit)
        with self.load(
            backend, threads=threads, tolerance=tolerance, gap=gap, parameters=parameters
        ) as session:
            return [
                session.solve(objective, maximize=maximize, time_limit=deadline.remaining)
                for objective in objectives
            ]

    def write_mps(self, path: str | os.PathLike[str]) -> None:
        """Write a free-format MPS file, with columns x0, x1, … and rows r0, r1, …."""
        with atomic_file(path) as file:
            lines = mps_lines(self._model(), self.objective, self.maximize)
            file.writelines(f"{line}\n".encode("ascii") for line in lines)

    def _constraints(self) -> tuple[Sparse, Floats, Floats, Floats, Floats]:
        return self.A, self.row_lower, self.row_upper, self.lower, self.upper

    def _model(self) -> Model:
        return Model(*self._constraints(), self.integer)
