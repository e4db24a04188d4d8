"""A problem that is not a chain of linear pieces, as queries for the search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hz_engine.analyses.question import (
    Hazard,
    Question,
    at_start,
    check_complete,
    each_step,
    obstacle,
)
from hz_engine.analyses.replay import replay
from hz_engine.analyses.results import Counterexample
from hz_engine.graphs.expressions import Builder
from hz_engine.model import wiring
from hz_engine.model.approximation import flipping
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.problem import PROPERTIES, step_count
from hz_engine.model.sublevel_set import SublevelSet
from hz_engine.numerics import polyhedron
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import REPLAY
from hz_engine.programs.query import NO_TARGETS, Target, Targets, Witness
from hz_engine.programs.steps import Step
from hz_engine.reach.nonlinear import NonlinearQuery


def question_of(sets: Approximation) -> Question:
    """Return the question of any problem with a last step."""
    return (Question if obstacle(sets.problem) is None else NonlinearQuestion).of(sets)


@dataclass(frozen=True, eq=False)
class NonlinearQuestion(Question):
    """Its queries are `NonlinearQuery`s, so its hazards' targets are over a run's readings."""

    @classmethod
    def of(cls, sets: Approximation) -> "NonlinearQuestion":
        initial = check_complete(problem := sets.problem)
        horizon, (first, last) = step_count(problem.horizon, "horizon"), problem.steps
        space = _Readings(sets)
        during, end = range(first, last + 1), range(horizon, horizon + 1)
        hazards, unreached = [], NO_TARGETS
        for name, when in zip(PROPERTIES, (during, during, end, end), strict=True):
            if not problem._members(name):
                continue
            found = space.inside(name) if name == "unsafe" else space.outside(name)
            targets = tuple(Target(each, name != "unsafe") for each in found)
            if name == "reach":
                unreached = Targets(targets)
                targets = (Target(space.missed, True),) if targets else ()
            hazards.append(Hazard(name, when, targets, unreached))

        later = each_step(hazards, horizon)
        lasting = [replace(each, steps=each.steps[1:]) for each in hazards]
        between = each_step(lasting if problem.between_samples else [], horizon)
        chain = (Step(),) + (Step(noise=sets.noise()),) * horizon
        dynamics = wiring.dynamics_of(problem.system, between_samples=problem.between_samples)
        queries = tuple(
            NonlinearQuery(
                source,
                chain,
                (at_start(space.lifted(source), later[0], sets), *later[1:]),
                REPLAY,
                dynamics=dynamics,
                measure=space.measure,
                between=tuple(between),
                unreached=unreached,
            )
            for source in sets.polyhedra(initial, "initial")
        )
        return cls(sets, tuple(hazards), queries)

    def replay(self, found: Witness) -> Counterexample | None:
        """Follow a witness on the problem as the user gave it."""
        if (witness := self.sets.admitted(found)) is None:
            return None
        system, w, v = self.problem.system, None, None
        if witness.step and witness.noises[-1] is not None:
            split = 0 if system.process_noise is None else system.process_noise.dim
            w, v = np.hsplit(np.array(witness.noises[1:]), [split])
        run = replay(
            self.problem,
            witness.start,
            None if system.process_noise is None else w,
            None if system.sensor_noise is None else v,
            steps=witness.step,
            tolerance=REPLAY if witness.score < REPLAY else 0.0,
            backend=self.sets.budget.backend,
            deadline=self.sets.budget.deadline,
        )
        if run is None or run.violates == "reach":
            return run
        curved = any(isinstance(each, SublevelSet) for each in self.problem._members("unsafe"))
        if run.violates == "unsafe" and curved:
            return run
        # The user's polyhedra have the last word: rounding may put a state between two that meet.
        return run if self.sets.breaks(run.violates, run.states, nearly=True) else None


class _Readings:
    """The space of the state, the excess of each nonlinear inequality, and the miss."""

    def __init__(self, sets: Approximation) -> None:
        problem, self._sets = sets.problem, sets
        self._states = problem.system.dim
        builder, outputs = Builder(self._states, limit=None), list[int]()
        self._places: dict[SublevelSet, range] = {}
        for member in (each for name in PROPERTIES for each in problem._members(name)):
            if isinstance(member, SublevelSet):
                before = self._states + len(outputs)
                outputs += builder.call(member._function, builder.inputs)
                self._places[member] = range(before, self._states + len(outputs))
        self.measure = builder.function(outputs) if outputs else None
        self._dim = self._states + len(outputs) + 1
        self.missed = self._signed([self._dim - 1], 1)

    def lifted(self, part: Polyhedron) -> Polyhedron:
        free = np.full(self._dim - self._states, np.inf)
        return polyhedron.times(part, polyhedron.box(-free, free))

    def inside(self, name: str) -> list[Polyhedron]:
        plain = self._sets.polyhedra(self._sets.plain(name), name)
        return [*map(self.lifted, plain), *self._curved(name)]

    def outside(self, name: str) -> list[Polyhedron]:
        broken = flipping.outside(self._dim, self._curved(name), self._sets.budget.deadline)
        beyond = map(self.lifted, self._sets.outside(name))
        return [polyhedron.meet(one, other) for one in beyond for other in broken]

    def _curved(self, name: str) -> list[Polyhedron]:
        members = self._sets.problem._members(name)
        return [self._signed(self._places[it], -1) for it in members if isinstance(it, SublevelSet)]

    def _signed(self, axes: Sequence[int], sign: int) -> Polyhedron:
        lower, upper = np.full(self._dim, -np.inf), np.full(self._dim, np.inf)
        (lower if sign > 0 else upper)[list(axes)] = 0.0
        return polyhedron.box(lower, upper)
