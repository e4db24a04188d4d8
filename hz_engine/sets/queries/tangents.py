"""The least value of a quadratic on programs, by rounds of the search (Duran and Grossmann, 1986).

A convex function is the greatest of its tangents. The search finds the run on which those so far
are least, which bounds the function. A quadratic program then finds the best point of that run's
linear piece, and the tangent there keeps the search from coming back to the piece.
"""

import math

import numpy as np

from hz_engine.errors import TimeLimitError
from hz_engine.graphs.circuit import Stage
from hz_engine.milp.solving.convex import Solvers
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.outward import EPSILON
from hz_engine.numerics.tolerances import FEASIBILITY, SOLVER_FLOOR
from hz_engine.programs.query import Query, SearchOutcome, Witness
from hz_engine.programs.steps import Program
from hz_engine.search import branch_and_bound
from hz_engine.search.quadratic.least import Least
from hz_engine.search.quadratic.linear_piece import descend
from hz_engine.sets.queries import programs

MAX_ROUNDS = 1000
#: The early rounds stop at this share of the distance between the bound and the best value.
FIRST_SHARE = 0.2


class Tangents:
    """The points at which tangents were taken. They serve all programs of a set."""

    def __init__(self, solvers: Solvers) -> None:
        self._solvers = solvers
        self._points: list[Floats] = []

    def search(self, program: Program, least: Least, bound: float) -> None:
        """Close a program that has no value below the bound."""
        survival = programs.survival(program)
        backend, deadline = self._solvers.backend, self._solvers.deadline
        doubt = None
        try:
            if least.point is None:
                steps = len(survival.steps)
                outcome = branch_and_bound.decide_all([survival], steps, backend, deadline)
                if outcome.witness is None:
                    doubt = _doubt(outcome)
                    bound = bound if doubt else math.inf
                    return
                self._learn(least, survival, outcome.witness, survival)
            share = FIRST_SHARE
            for _ in range(MAX_ROUNDS):
                if bound >= least.level:
                    return
                # Only the last round has to be exact. The others are there to find tangents.
                gap = max(least.gap, share * (least.level - bound))
                query, unit = self._query(program, least, gap)
                score = least.best.score / unit
                outcome = branch_and_bound.search(query, backend, deadline, None, None, score)
                bound = max(bound, -outcome.bound * unit)
                if (found := outcome.witness) is not None:
                    least.offer(found.point(query))
                doubt = _doubt(outcome)
                if found is None or not self._learn(
                    least, query, found, survival, -found.score * unit
                ):
                    if gap == least.gap:
                        return
                    share = 0.0
            doubt = f"the bound had not met the best point after {MAX_ROUNDS:,} rounds"
        finally:
            least.close(bound, doubt)

    def _learn(
        self, least: Least, query: Query, run: Witness, survival: Query, below: float = -math.inf
    ) -> bool:
        """Take tangents for a run whose point they put at `below`. Say if that was too low."""
        point = run.point(query)
        value = least.objective(point)
        least.offer(point)
        self._points.append(point)
        for better in descend(survival, run, least.objective, self._solvers):
            least.offer(better)
            self._points.append(better)
        error = least.objective.error(point, least.box[1] - least.box[0])
        error += 8 * EPSILON * float(np.abs(least.objective.gradient(point)) @ np.abs(point))
        return value - below > SOLVER_FLOOR / 1000 * abs(value) + 4 * error

    def _query(self, program: Program, least: Least, gap: float) -> tuple[Query, float]:
        """Return the query whose score is minus the greatest tangent, and its unit."""
        objective = least.objective
        assert least.point is not None
        points = np.unique([*self._points, least.point], axis=0)
        slopes = np.array([objective.gradient(z) for z in points])
        offsets = np.array([objective.base(z, *least.box) for z in points])
        offsets -= (slopes * points).sum(axis=1)
        terms = (np.abs(slopes) * np.abs(points)).sum(axis=1)
        offsets -= (points.shape[1] + 2) * EPSILON * (terms + np.abs(offsets))
        # In this unit a score is about a distance, which is what the search's tolerances suit.
        steepness = np.abs(objective.gradient(least.point)).max()
        unit = math.ldexp(1.0, math.frexp(max(steepness, FEASIBILITY * np.abs(slopes).max()))[1])
        below = polyhedron.box(np.full(len(points), -np.inf), np.zeros(len(points)))
        measure = Stage.affine(slopes / unit, offsets / unit)
        return programs.greatest(program, measure, below, gap / unit), unit


def _doubt(outcome: SearchOutcome) -> str | None:
    if outcome.timed_out:
        raise TimeLimitError
    return outcome.doubt
