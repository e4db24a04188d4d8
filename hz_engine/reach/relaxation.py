"""A staged query that has a run in a target wherever a query with a loop has one at a level.

A nonlinear plant becomes an affine one with a remainder, which holds in a box, and leaving that box
is a further target. Curved targets are covered by polyhedra. A set to reach must be met at one
step. A target between samples becomes the states from which any input may lead there. Simulated
runs choose the box, the polyhedra and the step, and any choice is sound.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache, reduce
from itertools import compress

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.domains.zonotopes.separation import Obstacles
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops.affine import rounding
from hz_engine.graphs.rounded import RoundedCircuit
from hz_engine.numerics import outward
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import bisected
from hz_engine.programs import effort
from hz_engine.programs.query import NO_TARGETS, Query, Target, Targets, Witness
from hz_engine.programs.steps import Step, hull
from hz_engine.reach import covers
from hz_engine.reach.flow import Pace, Segment
from hz_engine.reach.horizon import Flowpipe, given_noise
from hz_engine.reach.linearization import Linearization, around, linearized
from hz_engine.reach.points import PointDomain
from hz_engine.reach.readings import Readings

#: A plant is nearly linear if its remainder is no more than this share of the states' range.
NEARLY = 3e-3
#: The box is so many times that of the states. A side takes the largest of the other factors that
#: hardly adds to the remainder, or leaves it below the last share of the range.
GROWTH, FURTHER, NEGLIGIBLE = 1.5, (256.0, 16.0, 4.0), 1e-7
#: A period is divided into at least so many stretches of time, and no more than the second.
STRETCHES, MAX_STRETCHES = 4, 32
#: Generators that the first bounds keep.
GENERATORS = 64
#: A controller's error in float32 is bounded on the parts of a box that is halved so many times.
ROUNDING_HALVINGS = 8


def relaxable(query: Query) -> bool:
    if query.staged or (dynamics := query.dynamics).control is None:
        return False
    return dynamics.dt is None or dynamics.flow.linear


def with_stages(query: Query, states: Floats) -> Query | None:
    """Return a verdict's query with its loop as stages, if it has those and no curved set is near.

    Polyhedral targets stay as they are. For each other one, runs must not go far from the states.
    """
    if query.staged or (circuit := query.dynamics.circuit) is None or query.unreached:
        return None
    parts = {}
    for target in {each for targets in query.distinct_targets for each in targets}:
        if (found := covers.far_cover(query, target, states)) is None:
            return None
        parts[target] = [Target(each, target.strict and query.is_plain(target)) for each in found]
    staged = cache(lambda targets: Targets(part for each in targets for part in parts[each]))
    steps = (Step(),) + (Step(circuit, query.steps[-1].noise),) * (len(query.steps) - 1)
    return Query(query.source, steps, tuple(map(staged, query.targets)), query.tolerance)


class Relaxation:
    def __init__(self, query: Query) -> None:
        self._query, self._readings, self._spent = query, Readings(query), 0.0
        #: The simulated states, as (step, run, coordinate).
        self._states = np.empty((query.last + 1, 0, query.dynamics.states))
        #: The steps at which each target counts.
        self._steps: dict[Target, list[int]] = defaultdict(list)
        for t, targets in enumerate(query.targets):
            for target in targets:
                self._steps[target].append(t)
        #: The targets that it does not stand for.
        self.left: set[Target] = set()
        #: Whether a step has a remainder even if that is 0, so that cells take up their drift.
        self.careful = False
        #: For each target of the last relaxation, the one that it stands for.
        self._origins: dict[Target, Target] = {}
        #: In continuous time: where a run is during each stretch of a period, by its first state.
        self._stretches: list[Linearization] = []

    @property
    def effort(self) -> float:
        return self._spent + effort.of_arrays(3 * self._readings.calls, 0)

    @property
    def first_left(self) -> int:
        """The first step with a target that it does not stand for, or the number of steps."""
        return min((self._steps[each][0] for each in self.left), default=len(self._query.steps))

    def fit(self, runs: Floats, deadline: Deadline) -> None:
        """Simulate these runs, which are rows of a start and then each step's noise."""
        query, domain, n = self._query, PointDomain(self._query), self._states.shape[2]
        noise = given_noise(query, runs[:, n:], runs[:, n:])
        pipe = Flowpipe(domain, domain.points(runs[:, :n]), range(query.last + 1), deadline, noise)
        self._states = np.concatenate([self._states, [pipe.sets.states for _ in pipe]], axis=1)
        self._spent += domain.effort

    @np.errstate(all="ignore")
    def query(self, level: float, first: int, deadline: Deadline) -> Query | None:
        """Return the question of yes or no for the targets from this step on, if there is one."""
        query = self._query
        if not np.abs(self._states).max() < 1e100 or (found := self._step(deadline)) is None:
            return None
        (step, exits), parts, self._origins = found, defaultdict[int, list[Target]](list), {}
        plain = set[Target]()
        for target in (each for each in self._steps if each not in self.left):
            steps, own = self._covered(target, level, first, deadline)
            before = [t - 1 for t in steps if target in query.targets[t][: len(query.between[t])]]
            if own is None or (passing := self._passing(own, before)) is None:
                self.left.add(target)
                continue
            self._origins |= dict.fromkeys(own + passing, target)
            plain.update(own if query.is_plain(target) else ())
            for t in steps:
                parts[t] += own
            for t in before:
                parts[t] += passing
        if len(self.left) == len(self._steps):
            return None
        last = max(parts, default=0)
        for t in range(1, last):
            parts[t] += exits
        shared = cache(Targets)
        targets = tuple(shared(tuple(parts[t])) for t in range(last + 1))
        relaxed = Query(query.source, (Step(),) + (step,) * last, targets, query.tolerance)
        return self._pruned(relaxed, plain, deadline)

    def origin(self, relaxed: Query, witness: Witness) -> Target | None:
        """Return the target that a run of a relaxation is in, or None if it has left the box."""
        if witness.step and witness.noises[-1] is not None:
            noisy, width = relaxed.with_remainders_as_noise(), witness.noises[-1].size
            noise = noisy.steps[-1].noise
            relaxed = noisy if noise is not None and hull(noise).dim == width else relaxed
        targets, state = relaxed.targets[witness.step], witness.states(relaxed)[-1]
        return self._origins.get(targets[int(relaxed.scores(targets, state[None]).argmax())])

    def is_plain(self, target: Target | None) -> bool:
        """Say whether a target is a polyhedron over the state, which stands for itself."""
        return target is not None and self._query.is_plain(target)

    def _covered(
        self, target: Target, level: float, first: int, deadline: Deadline
    ) -> tuple[list[int], list[Target] | None]:
        """Return the steps and the targets that stand for one."""
        query, n = self._query, self._query.dynamics.states
        # A polyhedron costs nothing to keep at the steps that are proved.
        first *= not query.is_plain(target)
        steps, wanted = [t for t in self._steps[target] if t >= first], Targets([target])
        if query.unreached and target is query.targets[query.last][-1]:
            # No run's miss is greater than its score at any one step.
            scores = query.scores(wanted := query.unreached, self._states.reshape(-1, n))
            worst = np.fmin(scores.max(axis=0).reshape(query.last + 1, -1).max(axis=1), np.inf)
            if not worst.min() < level:
                return [], None
            steps = [int((worst - level <= (worst.min() - level) / 2).argmax())]
        states, found = self._states[steps].reshape(-1, n), []
        for each in wanted if steps else ():
            parts = covers.cover(query, each, level, states, self._readings, deadline)
            if parts is None:
                return steps, None
            # A tile's edges are not the target's.
            found += [Target(part, each.strict and query.is_plain(each)) for part in parts]
        return steps, found

    def _passing(self, targets: list[Target], steps: list[int]) -> list[Target] | None:
        """Return the states from which a run may be in these targets within a period.

        Return None if those include a simulated state of these steps.
        """
        if not steps or not targets:
            return []
        found = Targets(
            Target(stretch.preimage(*each.faces)) for each in targets for stretch in self._stretches
        )
        states = self._states[steps].reshape(-1, self._states.shape[2])
        if not 0 < len(found) <= covers.MAX_TILES:
            return None
        normals, offsets, starts, _ = found.stacked
        scores = np.minimum.reduceat(offsets[:, None] - normals @ states.T, starts)
        return list(found) if (scores < 0).all() else None

    def _step(self, deadline: Deadline) -> tuple[Step, list[Target]] | None:
        """Return a step that holds the loop's, and the targets outside which it does."""
        query, dynamics = self._query, self._query.dynamics
        if dynamics.circuit is not None or not query.last:
            none = np.zeros(dynamics.states) if self.careful and query.last else None
            return Step(dynamics.circuit or Circuit(), query.steps[-1].noise, remainder=none), []
        source, states = hull(query.source), self._states[:-1].reshape(-1, dynamics.states)
        least = np.minimum(states.min(axis=0), source.lower)
        most = np.maximum(states.max(axis=0), source.upper)
        lower, upper = around(least, most, factors := np.full(least.size, GROWTH))
        plant = self._linearized(lower, upper, deadline)
        if not (plant.remainder <= NEARLY * (upper - lower) / GROWTH).all():
            return None
        if dynamics.dt is not None:
            self._stretches = self._during(lower, upper, deadline)
        # The further a side is, the sooner the first bounds show that no run gets there.
        allowed = np.maximum(2 * plant.remainder, NEGLIGIBLE * (upper - lower))
        for axis in deadline.watched(range(least.size * (dynamics.dt is None))):
            for factor in FURTHER:
                tried = np.where(np.arange(least.size) == axis, factor, factors)
                wider = self._linearized(*around(least, most, tried), deadline)
                if (wider.remainder <= allowed).all():
                    plant, factors = wider, tried
                    break
        assert dynamics.control is not None
        stages = [*dynamics.control.exact.beside_input().stages, Stage.affine(plant.W, plant.b)]
        step = Step(Circuit.chain(stages), query.steps[-1].noise, remainder=plant.remainder)
        exits = covers.outside(*around(least, most, factors), np.arange(least.size))
        return step, list(map(Target, exits))

    def _linearized(self, lower: Floats, upper: Floats, deadline: Deadline) -> Linearization:
        """Linearize the plant over a box of states, with all the noise and the inputs there."""
        dynamics, n = self._query.dynamics, lower.size
        lower, upper, errors = self._with_held(lower, upper)

        def following(known: TaylorModels) -> TaylorModels:
            if dynamics.dt is None:
                return dynamics.plant_formulas(known)
            states = self._period(known, deadline)[0]
            if not dynamics.jumps:
                return states
            # The flow's own generators are not those of the noise, which has only parameters.
            return states.beside(known[:, n : 2 * n]).mapped(np.hstack([np.eye(n), np.eye(n)]))

        self._spent += effort.of_arrays(100 + 2 * dynamics.plant_formulas.calls, 0)
        plant = linearized(following, lower, upper, np.flatnonzero(lower < upper))
        if not dynamics.rounded:
            return plant
        # The step has the controller in real numbers, so its rounding joins the remainder.
        moved = np.abs(plant.W[:, -errors.size :]) @ errors
        return plant._replace(remainder=(plant.remainder + moved) * (1 + rounding(errors.size)))

    def _during(self, lower: Floats, upper: Floats, deadline: Deadline) -> list[Linearization]:
        """Linearize the state of each stretch of a period in the first state alone."""
        n, (lower, upper, _) = lower.size, self._with_held(lower, upper)

        def passed(known: TaylorModels) -> TaylorModels:
            segments = self._period(known.absorbed(n), deadline)[1]
            cuts = -(-STRETCHES // len(segments))
            middles, one = (np.arange(cuts)[:, None] + 0.5) / cuts, np.zeros(1, np.intp)
            each = (it.around(one, middle, 0.5 / cuts) for it in segments for middle in middles)
            # Their generators differ, but no two values are ever added.
            return reduce(TaylorModels.beside, each)

        W, b, remainder, sizes = linearized(passed, lower, upper, np.arange(n))
        parts = (np.split(each, b.size // n) for each in (W[:, :n], b, remainder, sizes))
        usable = b.size <= MAX_STRETCHES * n and np.isfinite(b + remainder).all()
        return list(map(Linearization, *parts)) if usable else []

    def _period(
        self, known: TaylorModels, deadline: Deadline
    ) -> tuple[TaylorModels, list[Segment]]:
        pace = Pace(NEGLIGIBLE / 100, NEGLIGIBLE / 10_000, MAX_STRETCHES)
        states, segments, _ = self._query.dynamics.flow.period(known, pace, deadline)
        self._spent += effort.of_arrays(pace.calls, pace.elements)
        return states, segments

    def _with_held(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
        """Append to a box of states the box of the noise, and that of the inputs there.

        Also return how far float32 may move each input.
        """
        dynamics, noise = self._query.dynamics, self._query.steps[-1].noise
        assert dynamics.control is not None
        if noise is not None:
            lower, upper = np.r_[lower, hull(noise).lower], np.r_[upper, hull(noise).upper]
        inputs = Enclosure.of_boxes(lower[None], upper[None], GENERATORS)
        inputs.follow(Step(dynamics.control.exact))
        least, most = (each[0] for each in inputs.box())
        self._spent += effort.of_circuit(dynamics.control, GENERATORS, 50, 3)
        errors = np.zeros(least.size)
        if isinstance(dynamics.control, RoundedCircuit):
            parts = bisected(lower[None], upper[None], (upper - lower)[None], ROUNDING_HALVINGS)
            errors = dynamics.control.error(*parts[:2]).max(axis=0)
            self._spent += effort.of_arrays(*dynamics.control.rounding_effort(len(parts[0])))
            least, most = outward.sum_down(least, -errors), outward.sum_up(most, errors)
        return np.r_[lower, least], np.r_[upper, most], errors

    def _pruned(self, relaxed: Query, plain: set[Target], deadline: Deadline) -> Query:
        """Leave out the added targets that a zonotope of all runs misses: each slows every node."""
        source, obstacles, kept = hull(relaxed.source), Obstacles(relaxed), list(relaxed.targets)
        enclosure = Enclosure.of_boxes(source.lower[None], source.upper[None], GENERATORS)
        shared = cache(Targets)
        for t, step in deadline.watched(enumerate(relaxed.with_remainders_as_noise().steps)):
            enclosure.follow(step)
            self._spent += effort.of_circuit(step.circuit, GENERATORS, 50, 3)
            if not enclosure.size.max() < 1e6 * relaxed.scale:
                break
            if kept[t]:
                missed = obstacles.of_boxes(kept[t], enclosure)[:, 0] < 0
                open_ = tuple(compress(kept[t], ~missed | [each in plain for each in kept[t]]))
                kept[t] = shared(open_) if open_ else NO_TARGETS
            enclosure.reduce()
        return replace(relaxed, targets=tuple(kept))
