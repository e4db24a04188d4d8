"""A problem that has requirements, as a problem without any for each of them.

A set of the state needs only its own steps. For a set that uses inputs, the loop *records* in
further states what the set depends on, and the set is tested on that record one step later. For a
`reach` that counts from a later step, the loop has a clock, and the set one more inequality.

A flow can only move a record to its value bit by bit, so that is whole at the samples alone. That
serves a set of inputs. For one of states and inputs, each period takes two steps: the plant stands
still while its inputs are recorded, and moves in the second step, during which the set counts.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hz_engine.errors import InputError, located
from hz_engine.graphs.expressions import Builder
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.augmentation import StateLayout
from hz_engine.model.nonlinear_plant import NonlinearPlant
from hz_engine.model.problem import Problem
from hz_engine.model.regions import Shape, simplest
from hz_engine.model.requirement import PROPERTIES, Requirement, faced, placed, used
from hz_engine.model.sublevel_set import SublevelSet
from hz_engine.model.variants import varied
from hz_engine.numerics import polyhedron
from hz_engine.numerics.polyhedron import Polyhedron

#: The slack of the clock's inequality for each step, so that it is not what decides a margin.
CLOCK_SLACK = 2.0**20


@dataclass(frozen=True, eq=False)
class Separate:
    """A requirement, or with None the problem's own sets, and a problem that asks just that."""

    requirement: Requirement | None
    problem: Problem
    #: The user's step t is that problem's step `stride` · t + `lag`.
    lag: int = 0
    stride: int = 1

    def step(self, own: int) -> int:
        """Return the user's step at this one, or the first after it."""
        return max(-((self.lag - own) // self.stride), 0)

    @property
    def name(self) -> str | None:
        return None if self.requirement is None else self.requirement.name

    @property
    def title(self) -> str:
        return "the problem's own sets" if self.name is None else f"requirement `{self.name}`"


def separated(problem: Problem) -> list[Separate]:
    """Return the problem's own sets if it has any, and then each requirement."""
    alone = varied(problem, requirements=())
    found = [Separate(None, alone)] if any(map(problem._members, PROPERTIES)) else []
    for requirement in problem.requirements:
        with located(f"requirement `{requirement.name}`"):
            found.append(_separate(alone, requirement))
    return found


def stated(problem: Problem, requirement: Requirement) -> Problem:
    """Return the problem with this set and these steps in place of its own.

    It is one to ask only if the set is of the state, and is not to be reached from a later step.
    """
    kind, (first, last) = requirement._kind, requirement._steps
    sets = dict.fromkeys(PROPERTIES) | {kind: requirement._members}
    made = varied(problem, horizon=last, steps=(first, last), requirements=(), **sets)
    vars(made)[kind] = simplest(requirement._members, kind, problem.system.dim)
    return made


def _separate(problem: Problem, requirement: Requirement) -> Separate:
    system, kind, (first, last) = problem.system, requirement._kind, requirement._steps
    lag = int(requirement._uses_inputs(system))
    if kind == "reach" and 0 < first == last:
        # One instant has no inside, in which a clock could be shown to be.
        goal = requirement._with((first, last), reach=None, goal=requirement.reach)
        return replace(_separate(problem, goal), requirement=requirement)
    if not lag and not requirement._is_late():
        return Separate(requirement, stated(problem, requirement))
    members, n, m = faced(requirement._members, kind), system.dim, system.n_inputs
    recorded, timing = list[int](), dict[str, Any]()
    if lag:
        recorded = np.flatnonzero(np.any([used(it)[: n + m] for it in members], axis=0)).tolist()
        if problem.between_samples and recorded[0] < n:
            return _in_phases(problem, requirement, members)
        timing = _at_samples(problem, kind)
    layout = StateLayout.of(loop := system._recording(tuple(recorded), clock=kind == "reach"))
    places = np.arange(n + len(system.parameters))
    if lag:
        places = np.r_[np.full(n + m, -1), places[n:]]
        places[recorded] = layout.stored[layout.records]
    moved: list[Shape] = []
    for each in (placed(it, places, layout.dim) for it in members):
        # Between the samples the clock runs on, and else it is never near half a step.
        early = 0.5 * (not timing.get("between_samples", problem.between_samples))
        moved.append(_from(each, first + lag - early) if kind == "reach" else each)
    sets = dict.fromkeys(PROPERTIES) | {kind: tuple(moved)}
    steps = first + lag, last + lag
    made = varied(problem, system=loop, horizon=steps[1], steps=steps, **sets, **timing)
    return Separate(requirement, made, lag)


def _at_samples(problem: Problem, kind: str) -> dict[str, Any]:
    """Return the changes that test a record at the samples only, which is when it is whole."""
    if not isinstance(problem.system.plant, NonlinearPlant) or not problem.between_samples:
        return {"between_samples": False}
    if kind == "reach":
        raise InputError("under a `derivative`, `reach` cannot use the inputs")
    return {"_lasting": 0}


def _in_phases(
    problem: Problem, requirement: Requirement, members: list[Polyhedron | SublevelSet]
) -> Separate:
    system, kind, (first, last) = problem.system, requirement._kind, requirement._steps
    n, m, controller = system.dim, system.n_inputs, system.controller
    obstacles = {
        "in `reach`": kind == "reach",
        "with no last step": last == math.inf,
        "with noise that is added at the samples": system._jumps,
        "with a controller that remembers its last action": isinstance(controller, ArgmaxController)
        and controller.has_memory,
    }
    if (found := next(filter(obstacles.get, obstacles), None)) is not None:
        raise InputError(
            f"in continuous time, a set of both states and inputs cannot be checked {found}; limit"
            " the states and the inputs in separate requirements"
        )
    layout = StateLayout.of(loop := system._recording(tuple(range(n, n + m)), phased=True))
    places = np.r_[:n, layout.stored[layout.records], n : layout.stored.start]
    sets = dict.fromkeys(PROPERTIES) | {
        kind: tuple(placed(it, places, layout.dim) for it in members)
    }
    steps = 2 * first + 1, 2 * last + 1
    made = varied(problem, system=loop, horizon=steps[1], steps=steps, _lasting=2, **sets)
    return Separate(requirement, made, lag=1, stride=2)


def _from(member: Polyhedron | SublevelSet, step: float) -> Polyhedron | SublevelSet:
    """Return the part of a set in which the clock, its last coordinate, has come to this step."""
    if isinstance(member, Polyhedron):
        H = -CLOCK_SLACK * np.eye(1, member.dim, member.dim - 1)
        return polyhedron.meet(member, polyhedron.halfspaces(H, np.array([-CLOCK_SLACK * step])))
    builder = Builder(member.dim, limit=None)
    early = builder.sum((CLOCK_SLACK, builder.constant(step)), (-CLOCK_SLACK, member.dim - 1))
    return SublevelSet(builder.function([*builder.call(member._function, builder.inputs), early]))
