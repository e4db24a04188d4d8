"""A problem as queries for the search, and the search's witnesses as counterexamples."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hz_engine.analyses.replay import counterexample
from hz_engine.analyses.results import Counterexample
from hz_engine.errors import InputError
from hz_engine.model.approximation.flipping import touches_at_most
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.problem import PROPERTIES, Problem, step_count
from hz_engine.model.regions import checked
from hz_engine.model.sublevel_set import SublevelSet
from hz_engine.model.wiring import Wiring, nonlinearity
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron, excess
from hz_engine.numerics.tolerances import REPLAY
from hz_engine.programs.query import NO_TARGETS, Query, Target, Targets, Witness
from hz_engine.programs.steps import Region, Step, hull
from hz_engine.sets.hybrid_zonotope import HybridZonotope

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Hazard:
    """Where trajectories must not be during some steps: `unsafe`, or outside `safe` or `goal`."""

    name: str
    steps: range
    targets: tuple[Target, ...]
    #: For `reach`: the outside of the set, whose least score over a run its target is about.
    unreached: Targets = NO_TARGETS


@dataclass(frozen=True, eq=False)
class Question:
    """There is one query for each member of the initial set. Its step t is the loop's."""

    sets: Approximation
    hazards: tuple[Hazard, ...]
    queries: tuple[Query, ...]

    @property
    def problem(self) -> Problem:
        return self.sets.problem

    @classmethod
    def of(cls, sets: Approximation) -> "Question":
        problem = sets.problem
        initial = check_complete(problem)
        step_count(problem.horizon, "horizon")
        if (found := obstacle(problem)) is not None:
            raise InputError(
                f"this needs the exact form of the problem as linear pieces, and one with {found}"
                " has none"
            )
        first, last = problem.steps
        during, end = range(first, last + 1), range(problem.horizon, problem.horizon + 1)
        hazards = []
        if problem.unsafe is not None:
            # As one bounded set it has bounds besides its faces, which help a verdict.
            unsafe = checked(problem.unsafe, "unsafe", initial.dim)
            regions = sets.regions(sets.plain("unsafe") if sets.slacks else unsafe, "unsafe")
            hazards.append(Hazard("unsafe", during, tuple(map(Target, regions))))
        for name, when in (("safe", during), ("goal", end)):
            if problem._members(name):
                hazards.append(
                    Hazard(name, when, tuple(Target(P, True) for P in sets.outside(name)))
                )

        step = Wiring.of(problem.system).step
        if step.noise is not None and ("noise" in sets.listed or sets.side is Side.INNER):
            step = replace(step, noise=sets.noise())
        later = each_step(hazards, problem.horizon)
        chain = (Step(),) + (step,) * problem.horizon
        queries = tuple(
            Query(source, chain, (at_start(source, later[0], sets), *later[1:]), REPLAY)
            for source in sets.regions(initial, "initial")
        )
        if sets.side is Side.OUTER and not (queries and any(each.targets for each in hazards)):
            logger.warning("the initial set is empty, or no state is unsafe: nothing can go wrong")
        return cls(sets, tuple(hazards), queries)

    def replay(self, found: Witness) -> Counterexample | None:
        """Simulate a witness on the problem as the user gave it, up to its first violation."""
        if (witness := self.sets.admitted(found)) is None:
            return None
        system = self.problem.system
        split = 0 if system.process_noise is None else system.process_noise.dim
        noises = [noise for noise in witness.noises if noise is not None]
        states = [witness.start]
        for t in range(witness.step + 1):
            if t:
                w = None if system.process_noise is None else noises[t - 1][:split]
                v = None if system.sensor_noise is None else noises[t - 1][split:]
                with np.errstate(all="ignore"):
                    states.append(system.step(states[-1], w, v))
            if name := self._violated(states, t == witness.step):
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

    def _violated(self, states: Sequence[Floats], final: bool) -> str | None:
        t, state = len(states) - 1, states[-1]
        if not np.isfinite(state).all():
            return None
        for hazard in self.hazards:
            # The targets are quick to test, and the user's own set has the last word.
            near = (
                excess(each.region, state) <= REPLAY * final
                if isinstance(each.region, Polyhedron)
                else final
                for each in (hazard.targets if t in hazard.steps else ())
            )
            if any(near) and self.sets.breaks(hazard.name, np.array(states), nearly=final):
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


def at_start(source: Region, targets: Targets, sets: Approximation) -> Targets:
    """An initial set may share a face with the safe set, since step 0 has no rounding."""
    # What a verdict may skip has a slack all the same.
    if not isinstance(source, Polyhedron) or sets.slacks:
        return targets
    # A flat set could lie along a seam, outside the safe set and yet in no target's interior.
    if not sets.seamless and (source.h.size or (source.lower == source.upper).any()):
        return targets
    return Targets(t for t in targets if not (t.strict and touches_at_most(source, hull(t.region))))
