"""A problem that is not a chain of linear pieces, as queries for the search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hz_engine import polyhedron
from hz_engine.deadline import Deadline
from hz_engine.errors import InputError, LimitError
from hz_engine.milp import BackendLike
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.expressions import Builder
from hz_engine.program.steps import Step
from hz_engine.search.nonlinear import NonlinearQuery
from hz_engine.search.query import NO_TARGETS, Target, Targets, Witness
from hz_engine.sets.geometry.batches.polyhedra import Faces
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.operations import differences
from hz_engine.systems import wiring
from hz_engine.systems.outside import outside
from hz_engine.systems.problem import PROPERTIES, Problem, step_count
from hz_engine.systems.question import (
    Hazard,
    Question,
    at_start,
    check_complete,
    each_step,
    obstacle,
)
from hz_engine.systems.regions import Part, Shape, by_faces
from hz_engine.systems.replay import replay
from hz_engine.systems.results import Counterexample
from hz_engine.systems.sublevel_set import SublevelSet
from hz_engine.tolerances import REPLAY, VERTEX


def question_of(problem: Problem, backend: BackendLike, deadline: Deadline) -> Question:
    """Return the question of any problem with a last step."""
    kind = Question if obstacle(problem) is None else NonlinearQuestion
    return kind.of(problem, backend, deadline)


@dataclass(frozen=True, eq=False)
class NonlinearQuestion(Question):
    """Its queries are `NonlinearQuery`s, so its hazards' targets are over a run's readings."""

    @classmethod
    def of(cls, problem: Problem, backend: BackendLike, deadline: Deadline) -> "NonlinearQuestion":
        initial, budget = check_complete(problem), Budget(backend, deadline)
        horizon, (first, last) = step_count(problem.horizon, "horizon"), problem.steps
        space = _Readings(problem, budget)
        during, end = range(first, last + 1), range(horizon, horizon + 1)
        hazards, unreached = [], NO_TARGETS
        for name, when in zip(PROPERTIES, (during, during, end, end), strict=True):
            if not (members := problem._members(name)):
                continue
            found = space.inside(members) if name == "unsafe" else space.outside(members)
            targets = tuple(Target(each, name != "unsafe") for each in found)
            if name == "reach":
                unreached = Targets(targets)
                targets = (Target(space.missed, True),) if targets else ()
            hazards.append(Hazard(name, when, (), targets))

        later = each_step(hazards, horizon)
        lasting = [replace(each, steps=each.steps[1:]) for each in hazards]
        between = each_step(lasting if problem.between_samples else [], horizon)
        noise, box = wiring.noise_of(problem.system), None
        if noise is not None:
            if len(boxes := _polytopes(noise, "the noise", budget)) != 1:
                raise InputError(
                    f"with {obstacle(problem)}, each noise must be one convex set; give a box or a"
                    " polytope"
                )
            (box,) = boxes
        chain = (Step(),) + (Step(noise=box),) * horizon
        dynamics = wiring.dynamics_of(problem.system, between_samples=problem.between_samples)
        queries = tuple(
            NonlinearQuery(
                source,
                chain,
                (at_start(space.lifted(source), later[0], space.seamless), *later[1:]),
                REPLAY,
                dynamics=dynamics,
                measure=space.measure,
                between=tuple(between),
                unreached=unreached,
            )
            for source in _polytopes(initial, "initial", budget)
        )
        return cls(problem, initial, tuple(hazards), queries)

    def replay(self, witness: Witness, backend: BackendLike) -> Counterexample | None:
        """Follow a witness with SciPy's integrator, on the system as the user gave it."""
        system, w, v = self.problem.system, None, None
        if witness.step and witness.noises[-1] is not None:
            split = 0 if system.process_noise is None else system.process_noise.dim
            w, v = np.hsplit(np.array(witness.noises[1:]), [split])
        return replay(
            self.problem,
            witness.start,
            None if system.process_noise is None else w,
            None if system.sensor_noise is None else v,
            steps=witness.step,
            tolerance=REPLAY if witness.score < REPLAY else 0.0,
            backend=backend,
        )


class _Readings:
    """The space of the state, the excess of each nonlinear inequality, and the miss."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._states, self._budget = problem.system.dim, budget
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
        #: Whether no point outside a set is only on the edges of the parts of its outside.
        self.seamless = True

    def lifted(self, part: Polyhedron) -> Polyhedron:
        free = np.full(self._dim - self._states, np.inf)
        return polyhedron.times(part, polyhedron.box(-free, free))

    def inside(self, members: Sequence[Shape]) -> list[Polyhedron]:
        found = []
        for member in members:
            if isinstance(member, SublevelSet):
                found.append(self._signed(self._places[member], -1))
            else:
                found += map(self.lifted, _polytopes(member, "unsafe", self._budget))
        return found

    def outside(self, members: Sequence[Shape]) -> list[Polyhedron]:
        plain = [each for each in members if not isinstance(each, SublevelSet)]
        beyond, seams = outside(plain, self._states, self._budget)
        self.seamless &= not seams
        found = list(map(self.lifted, beyond))
        if curved := [each for each in members if isinstance(each, SublevelSet)]:
            broken = outside(self.inside(curved), self._dim, self._budget)[0]
            found = [polyhedron.meet(one, other) for one in found for other in broken]
        return found

    def _signed(self, axes: Sequence[int], sign: int) -> Polyhedron:
        lower, upper = np.full(self._dim, -np.inf), np.full(self._dim, np.inf)
        (lower if sign > 0 else upper)[list(axes)] = 0.0
        return polyhedron.box(lower, upper)


def _polytopes(value: Part, name: str, budget: Budget) -> list[Polyhedron]:
    """Return a set as a union of polyhedra. Faces that had to be computed are moved outward."""
    found = []
    for each in by_faces(value):
        if not isinstance(each, HybridZonotope):
            found.append(each)
        elif pieces := _faces(each, name, budget):
            lower, upper = each.bounding_box(
                backend=budget.backend, time_limit=budget.deadline.remaining
            )
            blur = VERTEX * np.maximum(upper, -lower).max()
            for piece in pieces:
                cut = polyhedron.halfspaces(piece.H, piece.h + blur * np.abs(piece.H).sum(axis=1))
                found.append(polyhedron.meet(polyhedron.box(lower, upper), cut))
    return found


def _faces(Z: HybridZonotope, name: str, budget: Budget) -> list[Faces]:
    try:
        return differences.faces_of(unwrap(Z), budget)
    except LimitError:
        raise LimitError(
            f"a nonlinear verdict needs the faces of {name}, which has too many faces, pieces or"
            " dimensions to list them; give it as boxes or inequalities"
        ) from None
