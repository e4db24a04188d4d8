"""Starts that meet nonlinear inequalities too."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.expressions import Function
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs.query import Query

#: The steps of Newton's method that may bring a point into the set.
NEWTON_STEPS = 12
#: The step of a difference quotient, as a share of the source's width.
NUDGE = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class CurvedSource(Polyhedron):
    """The points of a bounded polyhedron at which no output of `condition` is positive.

    What takes its `hull` instead proves more than it must. Only a witness has to be in it.
    """

    condition: Function

    @classmethod
    def of(cls, P: Polyhedron, condition: Function) -> "CurvedSource":
        return cls(P.lower, P.upper, P.H, P.h, condition)

    @cached_property
    def hull(self) -> Polyhedron:
        return Polyhedron(self.lower, self.upper, self.H, self.h)

    def room(self, states: TaylorModels) -> TaylorModels:
        """Return the slack of each inequality."""
        values = self._formulas(states)
        return TaylorModels(-values.terms, values.remainder, values.parameters)

    def misses(self, states: TaylorModels) -> Bools:
        """Say which sets have no point that meets the condition."""
        return np.asarray((self.room(states).greatest() < 0).any(axis=1))

    def shares(self, states: TaylorModels) -> Floats:
        """Return each parameter's share in the inequalities that cut a set, as (set, parameter)."""
        room = self.room(states)
        sizes = np.abs(room.linear) + (room.bending() if room.curved else 0.0)
        weights = (room.centre < room.radius) / (room.radius + 1e-300)
        return np.asarray(np.nan_to_num(sizes * weights).sum(axis=2).T)

    @np.errstate(all="ignore")
    def strays(self, points: Floats) -> Floats:
        """Return by how much each point breaks the condition, less what rounding can explain."""
        heights = self._heights(points)
        if (near := (heights > 0) & (heights < 1e-9)).any():
            sizes = np.abs(self._slopes(points[near]) * points[near]).sum(axis=1)
            heights[near] -= ROUNDING * sizes
        return np.asarray(np.maximum(heights, 0.0))

    @np.errstate(all="ignore")
    def pulled_in(self, points: Floats) -> Floats:
        """Move the points that break the condition toward its edge, within the bounds."""
        points, rows, spans = points.copy(), np.arange(len(points)), self.upper - self.lower
        for _ in range(NEWTON_STEPS):
            heights = self.strays(points[rows])
            if not (moving := (heights > 0) & (heights < np.inf)).any():
                break
            rows, heights = rows[moving], self._heights(own := points[rows[moving]])
            slopes = self._slopes(own)
            blocked = np.where(slopes > 0, own <= self.lower, own >= self.upper)
            way = np.where(blocked, 0.0, slopes * spans**2)
            moves = np.nan_to_num(way * (heights / (way * slopes).sum(axis=1))[:, None])
            # Where the formula is nearly flat, a whole step would cross the set.
            moves /= np.maximum((np.abs(moves) / (spans / 4 + 1e-300)).max(axis=1), 1.0)[:, None]
            points[rows] = (own - moves).clip(self.lower, self.upper)
        return points

    @cached_property
    def _formulas(self) -> Formulas:
        return Formulas.of(self.condition)

    def _heights(self, points: Floats) -> Floats:
        """A point at which a formula has no value is not in the set."""
        return np.asarray(np.fmin(self.condition(points).max(axis=-1), np.inf))

    def _slopes(self, points: Floats) -> Floats:
        """Return the gradient of the inequality that each point breaks most."""
        axes, slopes = np.flatnonzero(self.lower < self.upper), np.zeros(points.shape)
        nudges = NUDGE * (self.upper - self.lower)[axes]
        values = self.condition(points)
        nudged = self.condition(points[:, None] + np.eye(self.dim)[axes] * nudges[:, None])
        changes = (nudged - values[:, None])[np.arange(len(points)), :, values.argmax(axis=1)]
        slopes[:, axes] = np.nan_to_num(changes / nudges, posinf=0.0, neginf=0.0)
        return slopes


def curves_of(query: Query) -> CurvedSource | None:
    return query.source if isinstance(query.source, CurvedSource) else None
