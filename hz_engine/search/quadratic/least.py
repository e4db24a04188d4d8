"""The incumbent of a search for the least value of a quadratic."""

import math

import numpy as np

from hz_engine.milp.quadratic import Quadratic
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import SOLVER_FLOOR, TIE
from hz_engine.programs.query import Witness
from hz_engine.search.incumbent import Incumbent


class Least:
    """Reads an incumbent, whose scores are the objective's negatives, in terms of the objective.

    That is measured from a point near the set, so that a large constant hides no difference.
    """

    def __init__(self, given: Quadratic, lower: Floats, upper: Floats, gap: float) -> None:
        self._given, self.box, self.gap = given, (lower, upper), gap
        curvature = given.Q.diagonal()
        guess = given.origin - given.q / np.where(curvature > 0, curvature, np.inf)
        origin = np.minimum(np.maximum(guess, lower), upper)
        self.objective = given.around(origin)
        self._reach = np.maximum(upper - origin, origin - lower)
        # Near a value of 0, this is the worth of a step as short as a solver's tolerance.
        self.best = Incumbent(gap, self.objective.size(self._reach) * SOLVER_FLOOR**2 / TIE)

    @property
    def point(self) -> Floats | None:
        return None if self.best.witness is None else self.best.witness.emitted

    @property
    def level(self) -> float:
        """A node whose values are no less than this is dropped."""
        return -self.best.level

    def offer(self, point: Floats) -> None:
        self.best.offer(Witness(point, (), 0, -self.objective(point), point))

    def close(self, bound: float, doubt: str | None = None) -> None:
        """Take note of a node that is searched no further, and has no value below the bound."""
        if doubt is None:
            self.best.close(-bound)
        else:
            self.best.give_up(0, doubt, -bound)

    def interval(self) -> tuple[float, float]:
        """Return a bound on the given objective, and its value at the point."""
        given, origin, point = self._given, self.objective.origin, self.point
        value, bound = math.inf if point is None else given(point), -self.best.closed
        if math.isfinite(bound):
            bound += given(origin) - given.error(origin, self._reach)
        return min(bound, value), value
