"""Mixed-integer linear programs, behind one contract for every solver."""

from hz_engine.milp.contract import (
    Backend,
    BackendLike,
    Model,
    Options,
    Outcome,
    QuadraticSolver,
    Solver,
    Status,
)
from hz_engine.milp.problem import MILPProblem
from hz_engine.milp.registry import BackendInfo, available_backends, find_backend
from hz_engine.milp.session import MILPResult, Session

__all__ = [
    "Backend",
    "BackendInfo",
    "BackendLike",
    "MILPProblem",
    "MILPResult",
    "Model",
    "Options",
    "Outcome",
    "QuadraticSolver",
    "Session",
    "Solver",
    "Status",
    "available_backends",
    "find_backend",
]
