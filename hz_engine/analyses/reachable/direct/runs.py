"""The runs that make up a reachable set, and a local search for those that go furthest."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.numerics import polyhedron, simplex
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.polyhedron import Polyhedron, excess, faces
from hz_engine.numerics.tolerances import SEPARATION
from hz_engine.programs import effort
from hz_engine.programs.query import NO_TARGETS, Query, Target, Targets
from hz_engine.programs.steps import Step
from hz_engine.reach.curved_source import CurvedSource
from hz_engine.reach.dynamics import Dynamics
from hz_engine.reach.horizon import Flowpipe, given_noise
from hz_engine.reach.integration import ACCURATE
from hz_engine.reach.piecewise import ranges
from hz_engine.reach.points import PointDomain

#: A step of the local search moves at most so many factors against the faces.
MAX_FACTORS = 24
#: A run is aimed inside each face by this share of how far a step can move it.
MARGIN = 0.02
#: Meeting the faces counts so many times as much as going far.
PENALTY = 1e3


@dataclass(frozen=True, eq=False)
class RegionUnion:
    """Polyhedra, of which a state must be in one."""

    members: tuple[Polyhedron, ...]

    @cached_property
    def box(self) -> Polyhedron:
        return ranges.around(self.members)

    @cached_property
    def faces(self) -> tuple[Floats, Floats]:
        """Normals and offsets as (member, face), padded with faces that everything is inside."""
        each = [faces(P) for P in (*self.members, self.box)]
        normals = np.zeros((len(each), max(1, *(h.size for _, h in each)), self.box.dim))
        offsets = np.full(normals.shape[:2], np.inf)
        for k, (H, h) in enumerate(each):
            normals[k, : h.size], offsets[k, : h.size] = H, h
        return normals, offsets

    @property
    def is_box(self) -> bool:
        return len(self.members) == 1 and not self.members[0].h.size

    def within(self, box: Polyhedron) -> "RegionUnion":
        return RegionUnion(tuple(polyhedron.meet(P, box) for P in self.members))

    def nearest(self, points: Floats) -> tuple[Ints, Bools]:
        """Return the member that each point is deepest in, and whether it is in it.

        No float64 point may be in a flat member, so a miss by rounding does not count.
        """
        excesses = np.array([excess(P, points) for P in self.members])
        return excesses.argmin(axis=0), excesses.min(axis=0) <= SEPARATION * np.abs(points).max(
            axis=1
        )


class Simulated(NamedTuple):
    #: As (run, step, state).
    states: Floats
    #: Whether each run is where it must be, at every step.
    belongs: Bools


class SampledRuns:
    """Runs that start in a box, and whose state of step t is in `within[t]`, if that is a set.

    A run is a row of *factors*: its start, and then the noise of each step. A flow is simulated
    to this relative `accuracy`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        start: Polyhedron,
        noise: RegionUnion | None,
        within: list[RegionUnion | None],
        curves: CurvedSource | None = None,
        accuracy: float = 10 * ACCURATE,
    ) -> None:
        #: What their starts meet besides.
        self.curves = curves
        self.within, self.noise, self.dim, self.steps = within, noise, start.dim, len(within) - 1
        chain = (Step(), *[Step(noise=None if noise is None else noise.box)] * self.steps)
        targets = (*[NO_TARGETS] * self.steps, Targets([Target.anywhere(self.dim + 1)]))
        between = (NO_TARGETS,) * len(chain)
        self.query = Query(start, chain, targets, 0.0, loop=dynamics, between=between)
        self.factors = polyhedron.times(start, *([noise.box] * self.steps if noise else []))
        self._points, self._solving = PointDomain(self.query, accuracy), 0.0
        self.varying = np.flatnonzero(self.factors.lower < self.factors.upper)

    @property
    def effort(self) -> float:
        return self._points.effort + self._solving

    @np.errstate(all="ignore")
    def simulated(self, factors: Floats, deadline: Deadline) -> Simulated:
        n, domain = self.dim, self._points
        noise = given_noise(self.query, factors[:, n:], factors[:, n:])
        steps = range(self.steps + 1)
        pipe = Flowpipe(domain, domain.points(factors[:, :n]), steps, deadline, noise)
        states = np.stack([pipe.sets.states for _ in pipe], axis=1)
        belongs = np.ones(len(factors), np.bool_)
        for union, values in self._tested(factors, states):
            belongs &= union.nearest(values)[1] & np.isfinite(values).all(axis=1)
        if self.curves is not None:
            belongs &= self.curves.strays(states[:, 0]) <= 0
        return Simulated(states, belongs)

    @np.errstate(all="ignore")
    def improved(
        self, factors: Floats, radii: Floats, aims: tuple[Ints, Floats], deadline: Deadline
    ) -> tuple[Floats, Simulated]:
        """Move each run by at most its `radii`: into the sets, and far in its step and direction.

        This is a step of sequential linear programming. Also return the runs as they were.
        """
        lower, upper, varying = self.factors.lower, self.factors.upper, self.varying
        (count, width), size = factors.shape, varying.size
        least, most = np.maximum(factors - radii, lower), np.minimum(factors + radii, upper)
        nudges = np.where(most - factors > factors - least, most - factors, least - factors) / 100
        tried = factors[:, None].repeat(1 + size, axis=1)
        tried[:, 1 + np.arange(size), varying] += nudges[:, varying]
        found = self.simulated(tried := tried.reshape(-1, width), deadline)
        middle, half = least / 2 + most / 2, (most - least) / 2

        def linearised(values: Floats) -> tuple[Floats, Floats]:
            """Return the values at the middle, and their slopes as (run, value, factor)."""
            slopes = np.nan_to_num((values[:, 1:] - values[:, :1]) / nudges[:, varying, None])
            moved = ((middle - factors)[:, None, varying] @ slopes)[:, 0]
            return values[:, 0] + moved, (slopes * half[:, varying, None]).swapaxes(1, 2)

        excesses = [np.empty((count, 1 + size, 0))]
        for union, values in self._tested(tried, found.states):
            values = values.reshape(count, 1 + size, -1)
            normals, offsets = (each[union.nearest(values[:, 0])[0]] for each in union.faces)
            excesses.append(values @ normals.swapaxes(1, 2) - offsets[:, None])
        if self.curves is not None:
            excesses.append(self.curves.condition(found.states[:, 0]).reshape(count, 1 + size, -1))
        states = found.states.reshape(count, 1 + size, -1, self.dim)[np.arange(count), :, aims[0]]
        gains = linearised(states @ aims[1][..., None])[1][:, 0]
        middle[:, varying] += half[:, varying] * self._step(gains, *linearised(np.dstack(excesses)))
        own = slice(None, None, 1 + size)
        return middle.clip(lower, upper), Simulated(found.states[own], found.belongs[own])

    def _step(self, gains: Floats, excesses: Floats, slopes: Floats) -> Floats:
        """Return the best point of the unit cube, or where none meets the faces, the nearest."""
        lengths = np.abs(slopes).sum(axis=2)
        room, rows = -excesses / lengths - MARGIN, np.nan_to_num(slopes / lengths[..., None])
        rows[~(room < 1)] = 0.0
        effects = np.abs(rows).sum(axis=(0, 1))
        step, moved = np.sign(gains) * (effects == 0), np.argsort(-effects)[:MAX_FACTORS]
        if not effects.any():
            return np.asarray(step)
        # One more variable, from 0 to `most`, moves all faces out alike.
        most = np.fmax.reduce(-room, axis=1, initial=0.0, where=lengths > 0)[:, None] + 0.01
        rows = np.dstack([rows[..., moved], np.broadcast_to(-most / 2, room.shape)])
        gains = np.nan_to_num(gains[:, moved] / np.abs(gains).sum(axis=1, keepdims=True))
        objective = np.hstack([gains, -PENALTY * most])[:, None]
        step[:, moved] = simplex.maximised(objective, rows, room + most / 2)[1][:, 0, :-1]
        self._solving += effort.of_arrays(100 * moved.size + 200, 20 * rows.size)
        return np.asarray(step)

    def _tested(self, factors: Floats, states: Floats) -> list[tuple[RegionUnion, Floats]]:
        """Return each set that the runs must be in, with what must be in it."""
        found = [(it, states[:, t]) for t, it in enumerate(self.within) if it is not None]
        if (noise := self.noise) and self.steps and not noise.is_box:
            found += [(noise, each) for each in np.hsplit(factors[:, self.dim :], self.steps)]
        return found
