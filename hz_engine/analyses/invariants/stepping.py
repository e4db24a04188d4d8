"""One step of a loop with its hazards, on points, zonotopes and boxes: for each kind of loop."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hz_engine.analyses.invariants import tubes
from hz_engine.analyses.invariants.tubes import Zonotope
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.domains.zonotopes.separation import Obstacles
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import effort
from hz_engine.programs.query import Query, Targets
from hz_engine.programs.steps import Step, hull
from hz_engine.reach.integration import Integrator
from hz_engine.reach.readings import Readings
from hz_engine.reach.sweep import Sets, Sweep
from hz_engine.search.points.trajectories import ROUGH

#: A batch of boxes holds about this many values of one stage.
BATCH = 40_000
#: Flows are as exact as for a source that the search has halved this many times.
DEPTH = 6


class Stepping(ABC):
    """The query is of one step, at which the hazards count."""

    #: How many boxes are best taken at once.
    batch: int
    #: The counted work of all simulation so far.
    effort = 0.0

    def __init__(self, query: Query) -> None:
        self.query, self.step, self.hazards = query, query.steps[1], query.targets[1]

    @staticmethod
    def of(query: Query) -> "Stepping":
        return ByStages(query) if query.staged else ByModels(query)

    @abstractmethod
    def following(self, states: Floats, noises: Floats) -> Floats:
        """Simulate a step."""

    @abstractmethod
    def scores(self, states: Floats) -> Floats:
        """Return the score of each state in each of one or more hazards, as (hazard, state)."""

    @abstractmethod
    def tube(
        self, box: Polyhedron, placing: Step, targets: Targets, deadline: Deadline
    ) -> Iterator[tuple[Zonotope, bool]]:
        """Yield what holds the placed box and then each later step, and whether that is safe.

        For the first set, `targets` stand for the hazards. It ends where bounds fail.
        """

    @abstractmethod
    def images(
        self, lower: Floats, upper: Floats, deadline: Deadline, *, watched: bool
    ) -> Floats | None:
        """Return corners of boxes that hold the successors of these.

        If they are `watched` and one may be unsafe, return None.
        """


class ByStages(Stepping):
    def __init__(self, query: Query) -> None:
        super().__init__(query)
        self._obstacles, self.batch = Obstacles(query), 1 + BATCH // query.width

    def following(self, states: Floats, noises: Floats) -> Floats:
        self.effort += effort.of_circuit(self.step.circuit, len(states), 15, 6)
        return self.step.circuit(np.hstack([states, noises]))

    def scores(self, states: Floats) -> Floats:
        normals, offsets, starts, _ = self.hazards.stacked
        return np.minimum.reduceat(offsets[:, None] - normals @ states.T, starts)

    def tube(
        self, box: Polyhedron, placing: Step, targets: Targets, deadline: Deadline
    ) -> Iterator[tuple[Zonotope, bool]]:
        start = Enclosure.of_boxes(box.lower[None], box.upper[None], tubes.GENERATORS)
        start.follow(placing)
        yield Zonotope.of(start), self._clear(targets, start)
        for enclosure in tubes.tube(start, self.step, deadline):
            yield Zonotope.of(enclosure), self._clear(self.hazards, enclosure)

    def images(
        self, lower: Floats, upper: Floats, deadline: Deadline, *, watched: bool
    ) -> Floats | None:
        enclosure = Enclosure.of_boxes(lower, upper, tubes.GENERATORS)
        if watched and not self._clear(self.hazards, enclosure):
            return None
        enclosure.follow(self.step)
        return np.array(enclosure.box())

    def _clear(self, targets: Targets, enclosure: Enclosure) -> bool:
        return not targets or bool((self._obstacles.scores(targets, enclosure, 0.0) < 0).all())


class ByModels(Stepping):
    """Its models have no parameters, so each is a zonotope, all of which the next one follows."""

    def __init__(self, query: Query) -> None:
        super().__init__(query)
        self._sweep, self._readings = Sweep(query), Readings(query)
        self._integrator, self.batch = Integrator(query.dynamics, ROUGH), self._sweep.batch
        self._pace = self._sweep.pace(DEPTH)

    def following(self, states: Floats, noises: Floats) -> Floats:
        dynamics = self.query.dynamics
        held, _ = dynamics.held(states, noises, np.full(len(states), dynamics.first_action))
        self.effort += effort.of_circuit(dynamics.policies[0], len(states), 15, 6)
        if dynamics.dt is None:
            self.effort += effort.of_arrays(dynamics.operations, 0)
            return dynamics.plant_at(states, held)
        path = self._integrator(states, held)
        calls = 7 * len(path.bulges) * (dynamics.operations + 20)
        self.effort += effort.of_arrays(calls, 2 * calls * len(states))
        jump = noises[:, : states.shape[1]] if dynamics.jumps else 0.0
        return np.asarray(path.states[-1] + jump)

    def scores(self, states: Floats) -> Floats:
        return self.query.scores(self.hazards, states)

    def tube(
        self, box: Polyhedron, placing: Step, targets: Targets, deadline: Deadline
    ) -> Iterator[tuple[Zonotope, bool]]:
        states = TaylorModels.of_intervals(box.lower[None], box.upper[None]).absorbed()
        for stage in placing.circuit.stages:
            states = states.mapped(np.asarray(stage.W), stage.b)
        sets, clear = self._sweep.sets(states), self._clear(targets, states)
        # A set on which an argmax may go two ways has no one successor.
        while len(sets) == 1 and (sets.states.size < 1e100).all():
            terms = sets.states.absorbed().terms[:, 0]
            yield Zonotope(terms[0], terms[1:][terms[1:].any(axis=1)]), clear
            sets, clear = self._stepped(self._sweep.sets(sets.states), deadline)

    def images(
        self, lower: Floats, upper: Floats, deadline: Deadline, *, watched: bool
    ) -> Floats | None:
        states = TaylorModels.of_intervals(lower, upper)
        if watched and not self._clear(self.hazards, states):
            return None
        sets, clear = self._stepped(self._sweep.sets(states), deadline)
        return np.array(sets.states.box()) if clear or not watched else None

    def _stepped(self, sets: Sets, deadline: Deadline) -> tuple[Sets, bool]:
        deadline.check()
        lower = upper = np.empty((len(sets), 0))
        if self.step.noise is not None:
            box = hull(self.step.noise)
            lower, upper = (np.tile(each, (len(sets), 1)) for each in (box.lower, box.upper))
        noise, bounds = TaylorModels.of_intervals(lower, upper), np.full(1, -np.inf)
        sets, segments = self._sweep.advanced(sets, noise, self._pace, deadline)
        if self.hazards:
            bounds = self._readings.bounds(self.hazards, sets.states)
            for segment in segments if self.query.between[1] else ():
                bounds = self._readings.along(self.query.between[1], segment, bounds, 0.0, DEPTH)
        return sets, bool((bounds < 0).all())

    def _clear(self, targets: Targets, states: TaylorModels) -> bool:
        return not targets or bool((self._readings.bounds(targets, states) < 0).all())
