"""What passes between the engine and a solver's adapter."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, ClassVar, TypeAlias

from hz_engine.numerics.arrays import Bools, Floats, Sparse


class Status(StrEnum):
    """How a solve ended."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    NUMERICAL = "numerical trouble"


@dataclass(frozen=True, eq=False)
class Model:
    """The constraints row_lower ≤ A x ≤ row_upper and lower ≤ x ≤ upper, with x[integer] whole.

    A backend gets it scaled, with at least one row, and with `A` in canonical CSR form. Every
    row has an entry and a finite side, and no number is too large or too small for a solver.
    """

    A: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools


@dataclass(frozen=True)
class Options:
    """The settings of one loaded model."""

    #: The most threads to use.
    threads: int
    #: The solver's absolute tolerance on rows, bounds and integrality.
    tolerance: float
    #: The relative gap at which the search may stop. The absolute gap must be zero.
    gap: float
    presolve: bool
    #: The solver's own parameters, to be applied last.
    parameters: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a solver claims about a minimisation.

    "Infeasible or unbounded" is `UNBOUNDED`, and any status without a name here is `NUMERICAL`.
    """

    status: Status
    point: Floats | None = None
    #: A lower bound on the minimum.
    bound: float = -math.inf
    #: For a linear program: the row duals y (reduced costs are cost − Aᵀy), or a Farkas ray.
    multipliers: Floats | None = None
    message: str = ""


class Solver(ABC):
    """One model, loaded into a solver. It is used by one thread at a time, not always the same."""

    @abstractmethod
    def solve(self, cost: Floats, lower: Floats, upper: Floats, time_limit: float) -> Outcome:
        """Minimise cost · x within these column bounds, in `time_limit` seconds (may be inf)."""

    def interrupt(self) -> None:  # noqa: B027
        """Make a running `solve` return soon. Called from another thread, maybe repeatedly."""

    def close(self) -> None:  # noqa: B027
        """Free what the solver holds."""


class QuadraticSolver(ABC):
    """A solver of convex quadratic programs. It only proposes: the engine proves each bound."""

    @abstractmethod
    def solve(self, model: Model, hessian: Sparse, cost: Floats, time_limit: float) -> Outcome:
        """Minimise ½ xᵀHx + cost · x, given the upper triangle of H in CSR form.

        The model has no integers, and may have no rows. The outcome needs `multipliers`.
        """


class Backend(ABC):
    """A solver's adapter. Making one must work whether or not the solver is installed."""

    name: str
    #: The command that installs the solver.
    install: str = ""
    #: Whether the outcomes of linear programs carry multipliers, so that they can be proved.
    gives_multipliers: bool = False
    #: The solver's names for its "time_limit" and its relative "gap", which the engine takes over,
    #: and for parameters in the units of the "objective". Case and underscores do not count.
    parameter_meanings: ClassVar[Mapping[str, str]] = {}
    #: Whether `Options.parameters` have an effect on a model with no integers.
    tunes_linear_programs: bool = True

    @abstractmethod
    def version(self) -> str:
        """Return the solver's version; raise `ImportError` or `BackendError` if it cannot run."""

    @abstractmethod
    def load(self, model: Model, options: Options) -> Solver:
        """Hand the model to the solver."""

    def quadratic(self) -> QuadraticSolver | None:
        """Return a solver of quadratic programs. With None, the default backend's is used."""
        return None


#: None for the default backend, a backend's name, or the backend itself.
BackendLike: TypeAlias = Backend | str | None
