"""A problem as queries for the search, and the search's witnesses as counterexamples."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product

import numpy as np

from hz_engine.analyses.replay import at_points, replay
from hz_engine.analyses.results import Counterexample
from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Builder
from hz_engine.graphs.ops.arithmetic import SUBTRACT
from hz_engine.model.approximation import flipping
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.problem import PROPERTIES, Problem, step_count
from hz_engine.model.regions import checked
from hz_engine.model.requirement import Requirement
from hz_engine.model.starts import hull_of
from hz_engine.model.sublevel_set import SublevelSet
from hz_engine.model.wiring import Wiring, dynamics_of, is_rounded, nonlinearity
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron, excess
from hz_engine.numerics.tolerances import REPLAY
from hz_engine.programs.query import NO_TARGETS, Query, Target, Targets, Witness
from hz_engine.programs.steps import Region, Step, hull
from hz_engine.reach.curved_source import CurvedSource
from hz_engine.sets.hybrid_zonotope import HybridZonotope

logger = logging.getLogger(__name__)

#: In a union of up to so many curved members, their straight faces are held against each other.
MAX_MIXED = 6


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
    def of(cls, sets: Approximation, *, staged: bool = True) -> "Question":
        """Ask a problem with a last step. Its queries are `staged` if they may be and can be."""
        initial = check_complete(problem := sets.problem)
        horizon, (first, last) = step_count(problem.horizon, "horizon"), problem.steps
        staged = staged and obstacle(problem) is None
        # Only stages can be given to the solver, which needs no faces.
        faced = sets if staged else replace(sets, listed=("initial", "noise", "unsafe"))
        outputs = _Outputs(faced, staged=staged)
        during, end = range(first, last + 1), range(horizon, horizon + 1)
        hazards, unreached = [], NO_TARGETS
        for name, when in zip(PROPERTIES, (during, during, end, end), strict=True):
            if getattr(problem, name) is None:
                continue
            found = outputs.inside(name) if name == "unsafe" else outputs.outside(name)
            targets = tuple(Target(each, name != "unsafe") for each in found)
            if name == "reach":
                unreached = Targets(targets)
                targets = (Target(outputs.missed, True),) if targets else ()
            hazards.append(Hazard(name, when, targets, unreached))

        step = Wiring.of(problem.system).step if staged else Step()
        if "noise" in faced.listed or sets.side is Side.INNER:
            step = replace(step, noise=sets.noise())
        chain, later = (Step(),) + (step,) * horizon, each_step(hazards, horizon)
        lasting = [replace(each, steps=each.steps[1:]) for each in hazards]
        between = tuple(each_step(lasting if problem.between_samples else [], horizon))
        if problem._lasting != 1:
            lasts = map(problem._lasts_until, range(horizon + 1))
            between = tuple(
                it if own else NO_TARGETS for it, own in zip(between, lasts, strict=True)
            )
        flows, curved = problem.between_samples, problem._curved
        loop = None if staged else dynamics_of(problem.system, between_samples=flows)
        queries = tuple(
            Query(
                source if curved is None else CurvedSource.of(hull(source), curved.condition),
                chain,
                (at_start(outputs.lifted(source), later[0], sets), *later[1:]),
                REPLAY,
                loop=loop and loop.started_in(hull(source).lower, hull(source).upper),
                measure=outputs.measure,
                between=between,
                unreached=unreached,
            )
            for source in faced.regions(initial, "initial")
        )
        if sets.side is Side.OUTER and not (queries and any(each.targets for each in hazards)):
            logger.warning("the initial set is empty, or no state is unsafe: nothing can go wrong")
        return cls(sets, tuple(hazards), queries)

    def replay(self, found: Witness) -> Counterexample | None:
        """Follow a witness on the problem as the user gave it, up to its first violation."""
        if (witness := self.sets.admitted(found)) is None:
            return None
        system, w, v = self.problem.system, None, None
        if noises := [noise for noise in witness.noises if noise is not None]:
            split = 0 if system.process_noise is None else system.process_noise.dim
            w, v = np.hsplit(np.array(noises), [split])
        # The user's polyhedra may have no known faces, so the targets say when to ask them.
        near = {each.name: at_points(partial(_nearness, each)) for each in self.hazards}
        return replay(
            self.problem,
            witness.start,
            w,
            v,
            steps=witness.step,
            tolerance=REPLAY if witness.score < REPLAY else 0.0,
            backend=self.sets.budget.backend,
            deadline=self.sets.budget.deadline,
            depths=near if self.queries[0].staged else None,
            confirms=partial(self._breaks, witness.step),
        )

    def _breaks(self, last: int, name: str, states: Floats) -> bool:
        """The user's polyhedra have the last word: rounding may put a state between two of them."""
        final, members = len(states) > last, self.problem._members(name)
        if name == "unsafe" and any(isinstance(each, SublevelSet) for each in members):
            return True
        # A solver takes too long to be asked at every step.
        faced = (Targets(each.targets).polyhedral for each in self.hazards if each.name == name)
        nearly = final or self.problem.between_samples
        return (final or all(faced)) and self.sets.breaks(name, states, nearly=nearly)


def _nearness(hazard: Hazard, states: Floats) -> Floats:
    """Return how deep states are in the hulls of the targets, the strict ones made larger."""
    each = (REPLAY * it.strict - excess(hull(it.region), states) for it in hazard.targets)
    return np.asarray(np.max([np.full(len(states), -np.inf), *each], axis=0))


class _Outputs:
    """The state, and unless `staged` the excess of each nonlinear inequality and the miss."""

    def __init__(self, sets: Approximation, *, staged: bool) -> None:
        problem, self._sets, self._staged = sets.problem, sets, staged
        self._states = problem.system.dim
        builder, outputs = Builder(self._states, limit=None), list[int]()
        self._places: dict[SublevelSet, range] = {}
        for member in (each for name in PROPERTIES for each in problem._members(name)):
            if isinstance(member, SublevelSet):
                before = self._states + len(outputs)
                outputs += builder.call(member._function, builder.inputs)
                self._places[member] = range(before, self._states + len(outputs))
        self.measure = builder.function(outputs) if outputs else None
        #: For each output, the first that is the same or its negative, and that sign.
        self._canonical: dict[int, tuple[int, int]] = {}
        first: dict[object, tuple[int, int]] = {}
        for place, k in enumerate(outputs, self._states):
            self._canonical[place] = first.setdefault(builder.instructions[k], (place, 1))
            # Two sides that may have no value do not cover everything between them.
            if (step := builder.instructions[k]).operator is SUBTRACT and builder.is_total(k):
                first.setdefault(step._replace(operands=step.operands[::-1]), (place, -1))
        self._dim = self._states + len(outputs) + 1
        self.missed = self._signed([self._dim - 1], 1)

    def lifted(self, part: Region) -> Region:
        if self._staged:
            return part
        return polyhedron.padded(hull(part), self._dim)

    def inside(self, name: str) -> list[Region]:
        sets, given = self._sets, self._sets.problem.unsafe
        if self._staged and not sets.slacks and given is not None:
            # As one bounded set it has bounds besides its faces, which help a verdict.
            return sets.regions(checked(given, name, sets.plain(name)[0].dim), name)
        plain = sets.regions(sets.plain(name), name)
        return [*map(self.lifted, plain), *self._curved(name)]

    def outside(self, name: str) -> list[Region]:
        """A state leaves a curved member by one of its straight faces, or else by a curve."""
        members = self._sets.problem._members(name)
        curved = [each for each in members if isinstance(each, SublevelSet)]
        # Only beside another member can a straight face be an edge that is no wall.
        apart = len(members) > 1 and len(curved) <= MAX_MIXED
        halves = [self._halves(each, apart=apart) for each in curved]
        found: list[Region] = []
        for chosen in product(*([0, 1] if each[0] is not None else [1] for each in halves)):
            straight = [each[0] for each, k in zip(halves, chosen, strict=True) if not k]
            curves = [each[1] for each, k in zip(halves, chosen, strict=True) if k]
            beyond = map(self.lifted, self._sets.outside(name, *filter(None, straight)))
            if not curves:
                found += beyond
                continue
            broken = flipping.outside(self._dim, curves, self._sets.budget.deadline)
            found += [polyhedron.meet(hull(one), other) for one in beyond for other in broken]
        return found

    def _halves(self, member: SublevelSet, *, apart: bool) -> tuple[Polyhedron | None, Polyhedron]:
        """Return its affine inequalities over the state, and the others over the outputs."""
        straight = member._straight if apart else None
        each = [self._signed([], 1)]
        for place, affine in zip(self._places[member], member._function.is_affine, strict=True):
            if straight is None or not affine:
                axis, sign = self._canonical[place]
                each.append(self._signed([axis], -sign))
        return straight, polyhedron.meet(*each)

    def _curved(self, name: str) -> list[Polyhedron]:
        members = self._sets.problem._members(name)
        return [self._signed(self._places[it], -1) for it in members if isinstance(it, SublevelSet)]

    def _signed(self, axes: Sequence[int], sign: int) -> Polyhedron:
        lower, upper = np.full(self._dim, -np.inf), np.full(self._dim, np.inf)
        (lower if sign > 0 else upper)[list(axes)] = 0.0
        return polyhedron.box(lower, upper)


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
        "a nonlinear inequality in `initial`": problem._curved is not None,
    }
    return nonlinearity(problem.system) or next(filter(others.get, others), None)


def check_exact(problem: Problem, what: str) -> None:
    """Refuse what needs a mixed-integer program for a problem that has no exact one."""
    found = obstacle(problem)
    if found is None and Wiring.of(problem.system._augmented).policy.smooth:
        found = "a smooth activation"
    if found is not None:
        raise InputError(
            f"{what} needs the problem as a mixed-integer linear program, and one with {found} is"
            " none; verify it by the method `auto` alone"
        )


def check_complete(problem: Problem) -> HybridZonotope:
    """Refuse a problem that asks nothing, and return its initial set, without any curves."""
    if problem.initial is None:
        raise InputError("verification needs the set `initial`")
    if problem.requirements:
        # What takes requirements asks each of them as a problem of its own.
        raise InputError("this cannot take a problem with requirements; ask for each by itself")
    if all(each is None for each in (problem.unsafe, problem.safe, problem.goal, problem.reach)):
        raise InputError("verification needs one of the sets `unsafe`, `safe`, `goal` and `reach`")
    return hull_of(problem.initial)


def covers(problem: Problem, requirement: Requirement | None = None) -> str:
    """Say what a `safe` means for this problem, which may be one that states a requirement."""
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
        limit = "" if problem.horizon == math.inf else f" up to {end.split()[1]}"
        claims.append(f"is inside the reach set at some {end.split()[0]}{limit}")
    if requirement is not None and requirement._is_late():
        since = f"{first * dt:g}" if problem.between_samples and dt is not None else first
        claims[-1] = claims[-1].replace(" up to ", f" from {since} to ")
    if problem.requirements:
        names = ", ".join(f"`{each.name}`" for each in problem.requirements)
        claims.append(f"meets the requirement{'s' * (len(problem.requirements) > 1)} {names}")
    sentence = f"every trajectory from the initial set {' and '.join(claims)}"
    if requirement is not None and requirement._uses_inputs(problem.system):
        sentence += ", with the inputs that the plant gets"
    system = problem.system
    if system.parameters:
        names = ", ".join(system.parameters)
        sentence += f", for every constant value of {names} within the bounds"
    if system.controller is not None and (delay := system.controller.delay):
        sentence += f", with each input {delay} step{'s' * (delay > 1)} late"
    if is_rounded(system):
        sentence += ", with the network in float32"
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
    return Targets(
        t for t in targets if not (t.strict and flipping.touches_at_most(source, hull(t.region)))
    )
