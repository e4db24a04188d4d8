"""A linear relaxation, with the objective replaced by the greatest of its tangents so far.

It starts warm from one node to the next, which a quadratic program does not. So it does the
branching on many binaries, and leaves the nodes that it cannot split (Quesada and Grossmann, 1992).
"""

import math
from contextlib import ExitStack

import numpy as np
import scipy

from hz_engine.milp import MILPProblem, Model, Session
from hz_engine.milp.solving.convex import ConvexProgram, Solvers
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.outward import EPSILON


class Envelope(ExitStack):
    """The model with one more column, which lies above each tangent."""

    def __init__(self, model: Model, convex: ConvexProgram, solvers: Solvers) -> None:
        super().__init__()
        self._model, self._convex, self._solvers = model, convex, solvers
        self._tangents: list[tuple[Floats, float]] = []
        self._session: Session | None = None
        self._solves = 0
        self._range = -math.inf, math.inf

    def add(self, x: Floats) -> None:
        self._tangents.append(self._convex.tangent(self._model, x))
        self._session, self._solves = None, 0
        self.close()

    def suggest(self, x: Floats) -> None:
        """Add the tangent at a point that it rules out, unless loading was too recent to pay."""
        if self._solves >= len(self._tangents):
            self.add(x)

    def solve(self, lower: Floats, upper: Floats) -> tuple[float, Floats | None]:
        """Return a bound, which is inf for an empty node, and the relaxation's best point."""
        if not self._tangents:
            return -math.inf, None
        if self._session is None:
            self._session = self.enter_context(self._problem().load(self._solvers.backend))
        self._solves += 1
        result = self._session.solve(
            lower=np.append(lower, self._range[0]),
            upper=np.append(upper, self._range[1]),
            time_limit=self._solvers.deadline.remaining,
        )
        return result.bound, None if result.point is None else result.point[:-1]

    def _problem(self) -> MILPProblem:
        model = self._model
        costs, constants = map(np.array, zip(*self._tangents, strict=True))
        reach = np.abs(costs).sum(axis=1)
        reach += (costs.shape[1] + 2) * EPSILON * (reach + np.abs(constants))
        self._range = (constants - reach).max(), (constants + reach).max()
        return MILPProblem(
            scipy.sparse.block_array([[model.A, None], [costs, -np.ones((len(costs), 1))]]),
            np.append(model.row_lower, np.full(len(costs), -np.inf)),
            np.append(model.row_upper, -constants),
            np.append(model.lower, self._range[0]),
            np.append(model.upper, self._range[1]),
            objective=np.append(np.zeros(model.lower.size), 1.0),
        )
