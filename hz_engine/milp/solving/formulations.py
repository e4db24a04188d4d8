"""The ways in which one model can be put to a solver, each loaded when first needed."""

from dataclasses import replace
from enum import Enum, auto

import numpy as np
import scipy

from hz_engine.deadline import Deadline
from hz_engine.milp.contract import Backend, Model, Options, Outcome
from hz_engine.milp.solving.big_m import tightened
from hz_engine.milp.solving.checks import Checker, Task
from hz_engine.milp.solving.conditioning import Conditioned, condition
from hz_engine.milp.solving.residues import without_residues
from hz_engine.milp.solving.scaled_solver import ScaledSolver
from hz_engine.numerics.tolerances import SOLVER_FLOOR

#: With no more integers than this, a second solve without presolve is cheap.
FEW_INTEGERS = 24


class Effort(Enum):
    """Tried in this order, until an answer passes its checks."""

    #: Without the residues on free columns. Only for a linear program that has some.
    CLEANED = auto()
    PLAIN = auto()
    #: With the solver's tightest tolerance.
    STRICT = auto()
    #: Scaled as if the large column bounds were not there.
    UNSCALED = auto()


class Formulations:
    """One model and one backend. `options.tolerance` is the one that points are checked to."""

    def __init__(self, model: Model, backend: Backend, options: Options) -> None:
        #: Points must satisfy the given model. Solvers and proofs get it with its Ms shrunk.
        self.given, self.backend, self.options = model, backend, options
        self.model = model = tightened(model)
        self._conditioned = {(0.0, True): condition(model)}
        self._loaded: dict[object, ScaledSolver] = {}
        self.integers = np.flatnonzero(model.integer)
        self._cleaned = without_residues(model)
        self.has_residues = self._cleaned is not None
        scales = self.conditioned(Effort.PLAIN)
        if self._cleaned is not None:
            # A residue says nothing of the size of its column's values.
            scales = replace(condition(self._cleaned), ill_scaled=True)
        self._scales, self.checker = scales, Checker(model, scales, options.tolerance)
        points = self.checker
        if model is not self.given:
            points = Checker(self.given, scales, options.tolerance)
        self.accept = points.accept
        self.small = self.integers.size <= FEW_INTEGERS

    def conditioned(self, effort: Effort, margin: float = 0.0) -> Conditioned:
        if effort is Effort.CLEANED:
            return self._scales
        key = (margin, effort is not Effort.UNSCALED)
        if key not in self._conditioned:
            self._conditioned[key] = condition(self.model, margin=margin, by_bounds=key[1])
        return self._conditioned[key]

    def linear(self, effort: Effort) -> ScaledSolver:
        """The linear relaxation. Presolve would cost it the warm start and the Farkas ray."""
        if (key := ("linear", effort)) not in self._loaded:
            conditioned = self.conditioned(effort)
            model = replace(conditioned.model, integer=np.zeros_like(self.model.integer))
            self._add(key, replace(conditioned, model=model), effort, presolve=False)
        return self._loaded[key]

    def mixed(self, effort: Effort) -> ScaledSolver:
        if (key := ("mixed", effort)) not in self._loaded:
            self._add(key, self.conditioned(effort), effort, presolve=True)
        return self._loaded[key]

    def widened(self, effort: Effort) -> ScaledSolver:
        """The model with room around each row, so that no rounding can lose a feasible point."""
        if effort is Effort.STRICT:
            # The tightest tolerance is where solvers most often lose points.
            effort = Effort.PLAIN
        if (key := ("widened", effort)) not in self._loaded:
            conditioned = self.conditioned(effort, margin=2 * self._tolerance(effort))
            self._add(key, conditioned, effort, presolve=not self.small)
        return self._loaded[key]

    def least_violation(self, task: Task, deadline: Deadline) -> Outcome:
        """Minimise the rows' total violation. If it is positive, the duals are a Farkas ray."""
        rows, columns = self.model.A.shape
        zeros, ones = np.zeros(2 * rows), np.ones(2 * rows)
        if (key := "elastic") not in self._loaded:
            model = self._cleaned or self.model
            slack = scipy.sparse.diags_array(1 / self._scales.row_scale)
            elastic = replace(
                model,
                A=scipy.sparse.hstack([model.A, slack, -slack], format="csr"),
                lower=np.concatenate([model.lower, zeros]),
                upper=np.concatenate([model.upper, ones * np.inf]),
                integer=np.zeros(columns + 2 * rows, dtype=bool),
            )
            self._add(key, condition(elastic), Effort.STRICT, presolve=False)
        padded = Task(
            np.concatenate([np.zeros(columns), ones]),
            np.concatenate([task.lower, zeros]),
            np.concatenate([task.upper, ones * np.inf]),
        )
        outcome = self._loaded[key].solve(padded, deadline)
        return replace(outcome, point=None if outcome.point is None else outcome.point[:columns])

    def close(self) -> None:
        while self._loaded:
            self._loaded.popitem()[1].close()

    def _tolerance(self, effort: Effort) -> float:
        if effort is Effort.STRICT:
            return SOLVER_FLOOR
        return max(self.options.tolerance / 10, SOLVER_FLOOR)

    def _add(self, key: object, model: Conditioned, effort: Effort, *, presolve: bool) -> None:
        options = replace(self.options, tolerance=self._tolerance(effort), presolve=presolve)
        self._loaded[key] = ScaledSolver(self.backend, model, options)
