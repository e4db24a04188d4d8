"""A problem as queries for the search, and the search's witnesses as counterexamples."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.errors import InputError, UndecidedError
from hz_engine.milp import BackendLike
from hz_engine.polyhedron import Polyhedron, excess
from hz_engine.program.steps import Region, Step, hull
from hz_engine.search.query import Query, Target, Targets, Witness
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.systems.argmax_controller import ArgmaxController
from hz_engine.systems.outside import outside, touches_at_most
from hz_engine.systems.problem import PROPERTIES, Problem, step_count
from hz_engine.systems.regions import SetLike, checked, parts, regions
from hz_engine.systems.replay import counterexample
from hz_engine.systems.results import Counterexample
from hz_engine.systems.sublevel_set import SublevelSet
from hz_engine.systems.wiring import Wiring, nonlinearity
from hz_engine.tolerances import REPLAY

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Hazard:
    """Where trajectories must not be during some steps: `unsafe`, or outside `safe` or `goal`."""

    name: str
    steps: range
    given: SetLike
    targets: tuple[Target, ...]


@dataclass(frozen=True, eq=False)
class Question:
    """There is one query for each member of the initial set. Its step t is the loop's."""

    problem: Problem
    initial: HybridZonotope
    hazards: tuple[Hazard, ...]
    queries: tuple[Query, ...]

    @classmethod
    def of(cls, problem: Problem, backend: BackendLike, deadline: Deadline) -> "Question":
        initial = check_complete(problem)
        step_count(problem.horizon, "horizon")
        if (found := obstacle(problem)) is not None:
            raise InputError(
                f"this needs the exact form of the problem as linear pieces, and one with {found}"
                " has none"
            )
        first, last = problem.steps
        during, end = range(first, last + 1), range(problem.horizon, problem.horizon + 1)
        hazards, seamless = [], True
        if problem.unsafe is not None:
            unsafe = checked(problem.unsafe, "unsafe", initial.dim)
            hazards.append(Hazard("unsafe", during, unsafe, tuple(map(Target, regions(unsafe)))))
        for name, when, given in (("safe", during, problem.safe), ("goal", end, problem.goal)):
            if given is not None:
                given = checked(given, name, initial.dim)
                beyond, seams = outside(given, initial.dim, Budget(backend, deadline))
                seamless &= not seams
                hazards.append(Hazard(name, when, given, tuple(Target(p, True) for p in beyond)))

        step = Wiring.of(problem.system).step
        later = each_step(hazards, problem.horizon)
        chain = (Step(),) + (step,) * problem.horizon
        queries = tuple(
            Query(source, chain, (at_start(source, later[0], seamless), *later[1:]), REPLAY)
            for source in regions(initial)
        )
        if not queries or not any(each.targets for each in hazards):
            logger.warning("the initial set is empty, or no state is unsafe: nothing can go wrong")
        return cls(problem, initial, tuple(hazards), queries)

    def replay(self, witness: Witness, backend: BackendLike) -> Counterexample | None:
        """Simulate a witness on the system as the user gave it, up to its first violation."""
        system = self.problem.system
        split = 0 if system.process_noise is None else system.process_noise.dim
        noises = [noise for noise in witness.noises if noise is not None]
        states = [self._inside(witness.start, backend)]
        for t in range(witness.step + 1):
            if t:
                w = None if system.process_noise is None else noises[t - 1][:split]
                v = None if system.sensor_noise is None else noises[t - 1][split:]
                with np.errstate(all="ignore"):
                    states.append(system.step(states[-1], w, v))
            if name := self._violated(t, states[-1], t == witness.step, backend):
                width = split + (0 if system.sensor_noise is None else system.sensor_noise.dim)
                used = np.reshape(noises[:t], (t, width))
                return counterexample(
                    system,
                    name,
                    np.array(states),
                    None if system.process_noise is None else used[:, :split],
                    None if system.sensor_noise is None else used[:, split:],
                )
        return None

    def _inside(self, start: Floats, backend: BackendLike) -> Floats:
        """Move a start into the initial set, which a solver's may miss by its tolerance."""
        if not all(isinstance(query.source, Polyhedron) for query in self.queries):
            with suppress(UndecidedError):
                near = self.initial.nearest_point(start, np.inf, backend=backend, time_limit=2)
                return start if near is None else near
        return start

    def _violated(self, t: int, state: Floats, final: bool, backend: BackendLike) -> str | None:
        if not np.isfinite(state).all():
            return None
        for hazard in self.hazards:
            for target in hazard.targets if t in hazard.steps else ():
                if not isinstance(target.region, Polyhedron):
                    sets = [
                        each for each in parts(hazard.given) if isinstance(each, HybridZonotope)
                    ]
                    met = final and any(
                        Z.contains(state, tolerance=REPLAY / 2, backend=backend) for Z in sets
                    )
                elif target.strict:
                    met = bool(excess(target.region, state) < 0)
                else:
                    met = bool(excess(target.region, state) <= REPLAY * final)
                if met:
                    return hazard.name
        return None


def each_step(hazards: Sequence[Hazard], horizon: int) -> list[Targets]:
    """Return the targets of each step. They change at a few only, and those between share them."""
    ends = (end for each in hazards for end in (each.steps.start, each.steps.stop))
    found: list[Targets] = []
    for t, until in pairwise(sorted({0, 1, horizon + 1, *ends})):
        now = Targets(one for each in hazards if t in each.steps for one in each.targets)
        found += [now] * (until - t)
    return found


def obstacle(problem: Problem) -> str | None:
    """Name a part of the problem that cannot be written as stages and polyhedra, if it has one."""
    members = (each for name in PROPERTIES for each in problem._members(name))
    others = {
        "`between_samples`": problem.between_samples,
        "a `reach` set": problem.reach is not None,
        "a nonlinear inequality": any(isinstance(each, SublevelSet) for each in members),
    }
    return nonlinearity(problem.system) or next(filter(others.get, others), None)


def check_exact(problem: Problem, what: str) -> None:
    """Refuse what needs a mixed-integer program for a problem that has no exact one."""
    found = obstacle(problem)
    if found is None and Wiring.of(problem.system).policy.smooth:
        found = "a smooth activation"
    if found is not None:
        raise InputError(
            f"{what} needs the problem as a mixed-integer linear program, and one with {found} is"
            " none; verify it by the method `auto` alone"
        )


def check_complete(problem: Problem) -> HybridZonotope:
    """Refuse a problem that asks nothing, and return its initial set."""
    if problem.initial is None:
        raise InputError("verification needs the set `initial`")
    if all(each is None for each in (problem.unsafe, problem.safe, problem.goal, problem.reach)):
        raise InputError("verification needs one of the sets `unsafe`, `safe`, `goal` and `reach`")
    return problem.initial


def covers(problem: Problem) -> str:
    """Say what a `safe` means for this problem."""
    first, last = problem.steps
    when = f"at step {first}" if first == last else f"at every step from {first} to {last}"
    claims, dt, end = [], problem.system.dt, f"step {problem.horizon}"
    if problem.between_samples and dt is not None:
        when = f"at all times from {first * dt:g} to {last * dt:g}"
        when, end = (
            f"at time {last * dt:g}" if first == last else when,
            f"time {problem.horizon * dt:g}",
        )
    if last == math.inf:
        when = when.removesuffix("to inf") + "on, for all time"
    if problem.unsafe is not None:
        claims.append(f"is outside the unsafe set {when}")
    if problem.safe is not None:
        claims.append(f"is inside the safe set {when}")
    if problem.goal is not None:
        claims.append(f"is inside the goal set at {end}")
    if problem.reach is not None:
        claims.append(f"is inside the reach set at some {end.split()[0]} up to {end.split()[1]}")
    sentence = f"every trajectory from the initial set {' and '.join(claims)}"
    system = problem.system
    if system.process_noise is not None or system.sensor_noise is not None:
        sentence += ", for all noise within its bounds"
    if system.process_noise is not None and dt is not None:
        how = "added only at the samples" if system._jumps else "held constant over each period"
        sentence += f", with the process noise {how}"
    if isinstance(system.controller, ArgmaxController):
        sentence += ", whichever way a tie between actions goes"
    if problem.between_samples:
        sentence += f"; the input is held for {dt:g} at a time, and the time between samples counts"
    elif dt is not None:
        sentence += f"; steps are the sample instants, {dt:g} apart, and not the time between them"
    return sentence


def at_start(source: Region, targets: Targets, seamless: bool) -> Targets:
    """An initial set may share a face with the safe set, since step 0 has no rounding."""
    if not isinstance(source, Polyhedron):
        return targets
    # A flat set could lie along a seam, outside the safe set and yet in no target's interior.
    if not seamless and (source.h.size or (source.lower == source.upper).any()):
        return targets
    return Targets(t for t in targets if not (t.strict and touches_at_most(source, hull(t.region))))
