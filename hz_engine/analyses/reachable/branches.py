"""Any loop's step over a box of states, as piecewise-linear maps whose noise holds their errors."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from typing import TypeAlias

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.argmax import Rule
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.errors import InputError, LimitError
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.lowering import circuit_of
from hz_engine.graphs.ops import affine
from hz_engine.graphs.ops.affine import Affine
from hz_engine.graphs.ops.kinks import MAX
from hz_engine.graphs.passes.switching import jumps_on_the_way
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.wiring import Wiring, dynamics_of, is_rounded, noise_of
from hz_engine.numerics import outward, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import compiling
from hz_engine.reach.piecewise import ranges
from hz_engine.reach.piecewise.circuits import straightened
from hz_engine.reach.piecewise.modes import is_piecewise_affine, modes
from hz_engine.reach.piecewise.periods import discretised
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap
from hz_engine.sets.operations import identities
from hz_engine.sets.queries import programs

#: How many points choose the scales of products, and the scheme for continuous time.
SAMPLES = 256
#: In continuous time, the share of the error that the scheme may take.
SCHEME_SHARE = 0.4

#: A test of the states: it lets through those for which the step can give a value in the box.
Guard: TypeAlias = tuple[Wiring, Polyhedron]


@dataclass(frozen=True, eq=False)
class Branch:
    """A step that may be taken from the states that all its guards let through."""

    wiring: Wiring
    guards: tuple[Guard, ...]
    #: Every successor is within `margins` of this function of the state and the loop's noise.
    smooth: Circuit
    margins: Floats
    #: If there is one, the wiring gives further values before the successor, and the branch has
    #: only the steps for which those are in this box. Unlike a guard's, their noise is the step's.
    kept: Polyhedron | None = None


class Branches:
    """A branch for each side of each jump, and for each way in which an argmax may choose.

    If the last action matters, the branches take it and give it as a coordinate after the states.
    """

    def __init__(
        self, loop: ClosedLoop, tolerance: Floats, starts: Polyhedron | None = None
    ) -> None:
        """If all runs start in a box, its counters are compared exactly."""
        if is_rounded(loop):
            raise InputError(
                "reachable sets do not cover a controller in float32; leave out `precision` for"
                " the sets in real numbers, or ask for the safe starts"
            )
        self._dynamics, self._noise = dynamics_of(loop, merging=False), noise_of(loop)
        if starts is not None:
            self._dynamics = self._dynamics.started_in(starts.lower, starts.upper)
        # The true value may be at one edge of the enclosure, and a point of it at the other.
        self._allowed, self._n = tolerance / 2, loop.dim
        self._noise_box = polyhedron.box(np.empty(0), np.empty(0))
        if self._noise is not None:
            self._noise_box = ranges.box_of(programs.enclosure(unwrap(self._noise)))
        #: The range of that coordinate, and its value at step 0.
        self.remembered: Polyhedron | None = None
        self.first: Polyhedron | None = None
        if isinstance(controller := loop.controller, ArgmaxController) and controller.has_memory:
            self.remembered = polyhedron.box(np.zeros(1), np.full(1, len(controller.actions) - 1.0))
            self.first = polyhedron.box(*np.full((2, 1), float(controller.previous)))

    @cached_property
    def chooses_exactly(self) -> bool:
        """Whether the policy, and what it is chosen by, is piecewise linear."""
        dynamics = self._dynamics
        rules = () if dynamics.argmax is None else dynamics.argmax.rules
        formulas = filter(None, (dynamics.observation, *(rule.excesses for rule in rules)))
        smooth = any(policy.smooth for policy in dynamics.policies)
        return not smooth and all(map(is_piecewise_affine, formulas))

    @cached_property
    def exact(self) -> bool:
        """Whether the branches have no errors."""
        law, argmax = self._dynamics.plant, self._dynamics.argmax
        if self._dynamics.dt is not None or not self.chooses_exactly:
            return False
        if isinstance(law, Affine):
            return True
        inputs = [] if argmax is None else [*argmax.inputs, *(it.input for it in argmax.rules)]
        laws = [_given(law, each) for each in inputs] or [law]
        return all(map(is_piecewise_affine, laws))

    @np.errstate(all="ignore")
    def check_defined(self, states: Polyhedron) -> None:
        """Raise if a formula plainly has no value somewhere in this box."""
        points = _samples(box := polyhedron.times(states, self._noise_box))
        dynamics, law = self._dynamics, self._dynamics.plant
        if any(isinstance(each, Function) and each.jumps for each in (law, dynamics.observation)):
            return
        step = self._policy(dynamics.observation, points, dynamics.first_action)
        if isinstance(law, Function) and self._dynamics.argmax is None:
            both = step.beside_input()
            step = Circuit.chain([*both.stages, *circuit_of(law, both(points)).stages])
        if step.smooth:
            ranges.check_defined(step, box)

    def over(self, states: Polyhedron, deadline: Deadline) -> list[Branch]:
        """Return branches that hold every step from this box."""
        if not np.isfinite([states.lower, states.upper]).all():
            raise LimitError("the bounds on the states grow past what float64 can hold")
        box = polyhedron.times(states, self._noise_box)
        points, observation = _samples(box), self._dynamics.observation
        if observation is None or not observation.jumps:
            return self._choices(observation, box, points, deadline)
        branches = []
        for seen, excesses in modes(observation, states):
            own = []
            if excesses.n_outputs:
                own = [self._guard(circuit_of(excesses.of_first(box.dim), points), box, deadline)]
            for each in self._choices(seen, box, points, deadline):
                branches.append(replace(each, guards=(*own, *each.guards)))
        return branches

    def _choices(
        self, observation: Function | None, box: Polyhedron, points: Floats, deadline: Deadline
    ) -> list[Branch]:
        if (argmax := self._dynamics.argmax) is None:
            return self._branches(self._policy(observation, points, 0), box, points, deadline)

        @cache
        def constant(*u: float) -> list[Branch]:
            policy = Circuit((Stage.affine(np.zeros((len(u), box.dim)), np.array(u)),))
            return self._branches(policy, box, points, deadline)

        @cache
        def side(rule: Rule, *, inside: bool) -> Guard:
            assert rule.excesses is not None
            values = _excesses(rule.excesses, box.dim, inside=inside)
            return self._guard(circuit_of(values, points), box, deadline)

        actions, branches = range(len(argmax.inputs)), []
        for previous in actions if self.remembered is not None else [0]:
            scores = self._policy(observation, points, previous)
            for action in actions:
                guards = [self._guard(_leads(scores, action), box, deadline)]
                if self.remembered is not None:
                    guards.append(self._after(previous))
                for rule in (*argmax.rules, Rule(None, None, None, argmax.inputs[action])):
                    if rule.previous not in (None, previous) or rule.action not in (None, action):
                        continue
                    own = [] if rule.excesses is None else [side(rule, inside=True)]
                    for one in constant(*rule.input.tolist()):
                        wiring, every = self._remembering(one.wiring, action), (*guards, *own)
                        branches.append(replace(one, wiring=wiring, guards=every))
                    if rule.excesses is None:
                        break
                    guards.append(side(rule, inside=False))
        return branches

    def image(self, branches: list[Branch], states: Polyhedron) -> Polyhedron:
        """Return a box around all that the branches give from this one."""
        return ranges.around([self._followed(each, ranges.cells(states)) for each in branches])

    def advanced(
        self, branches: list[Branch], states: Polyhedron, cells: Enclosure
    ) -> tuple[Polyhedron, Enclosure]:
        """Return a box around the successors of a set that is in both, and cells that hold them.

        Cells keep the set's shape from step to step, so they are kept while they beat the box.
        """
        box = self.image(branches, states)
        if len(branches) == 1:
            own = self._followed(branches[0], cells)
            if (own.upper - own.lower <= 1.1 * (box.upper - box.lower)).any():
                lower, upper = np.fmax(box.lower, own.lower), np.fmin(box.upper, own.upper)
                return polyhedron.box(lower, upper), cells
        return box, ranges.cells(box)

    @np.errstate(all="ignore")
    def _followed(self, branch: Branch, states: Enclosure) -> Polyhedron:
        """Take an enclosure on to one of all the branch's successors, and return its box."""
        if self._noise is not None:
            states.append_box(self._noise_box.lower, self._noise_box.upper)
        ranges.followed(branch.smooth, states)
        box = ranges.box_of(states)
        states.append_box(-branch.margins, branch.margins)
        states.bound(Affine(np.tile(np.eye(self._n), 2), np.zeros(self._n)))
        states.reduce()
        lower = outward.sum_down(box.lower, -branch.margins)
        return polyhedron.box(lower, outward.sum_up(box.upper, branch.margins))

    def _policy(self, observation: Function | None, points: Floats, previous: int) -> Circuit:
        policy = self._dynamics.policy(previous)
        if observation is None:
            return policy
        builder = Builder(points.shape[1], limit=None)
        seen = builder.call(observation, builder.inputs[: self._n])
        sensor = circuit_of(builder.function([*seen, *builder.inputs[self._n :]]), points)
        return Circuit.chain([*sensor.stages, *policy.stages])

    @np.errstate(all="ignore")
    def _branches(
        self, policy: Circuit, box: Polyhedron, points: Floats, deadline: Deadline
    ) -> list[Branch]:
        """Return a branch for each mode of the plant under this policy."""
        law, both = self._dynamics.plant, policy.beside_input()
        if isinstance(law, Function) and self._dynamics.argmax is not None:
            law = _given(law, policy.stages[0].b)
        if isinstance(law, Affine) or not law.jumps:
            return [self._branch(law, None, both, box, points, deadline)]
        if self._dynamics.dt is not None and jumps_on_the_way(law):
            raise InputError(
                "the derivative jumps with the state, so a period has no form as linear pieces;"
                " of these sets, only `contains` and `boxes` can be asked"
            )
        ranges.checked(both, held := ranges.cells(box))
        each = modes(law, ranges.box_of(held))
        return [self._branch(*mode, both, box, points, deadline) for mode in each]

    @np.errstate(all="ignore")
    def _branch(
        self,
        law: Function | Affine,
        excesses: Function | None,
        both: Circuit,
        box: Polyhedron,
        points: Floats,
        deadline: Deadline,
    ) -> Branch:
        """The law holds where no excess is positive. `both` gives its state, noise and input."""
        dt, missed, n = self._dynamics.dt, np.zeros(self._n), self._n
        count = 0 if excesses is None else excesses.n_outputs
        if isinstance(law, Affine):
            plant = Circuit((Stage.affine(law.W, law.b),))
        else:
            if dt is not None:
                ranges.checked(both, held := ranges.cells(box))
                around, share = ranges.box_of(held), SCHEME_SHARE * self._allowed
                law, missed = discretised(law, dt, around, _samples(around), share, deadline)
            if excesses is not None:
                builder = Builder(law.n_inputs, limit=None)
                outputs = (builder.call(each, builder.inputs) for each in (excesses, law))
                law = builder.function([k for each in outputs for k in each])
            plant = circuit_of(law, both(points))
        smooth = Circuit.chain([*both.stages, *plant.stages])
        allowed = np.append(np.full(count, self._allowed.min()), self._allowed - missed)
        straight, errors = straightened(smooth, box, allowed, deadline)
        wiring = self._wiring(straight, errors + np.append(np.zeros(count), missed))
        if not count:
            return Branch(wiring, (), smooth, 2 * errors + missed)
        least = (ranges.checked(smooth, ranges.cells(box))[-1][0] - errors)[:count]
        kept = polyhedron.box(2 * np.minimum(least, 0.0) - 1.0, np.zeros(count))
        states = Stage.affine(np.eye(n, count + n, count), np.zeros(n))
        smooth = Circuit.chain([*smooth.stages, states])
        return Branch(wiring, (), smooth, 2 * errors[count:] + missed, kept)

    def _guard(self, values: Circuit, box: Polyhedron, deadline: Deadline) -> Guard:
        """Let through the states at which none of the values is positive."""
        count = values.stages[-1].b.size
        straight, errors = straightened(values, box, np.full(count, self._allowed.min()), deadline)
        least = ranges.checked(values, ranges.cells(box))[-1][0]
        behind = polyhedron.box(2 * np.minimum(least - errors, 0.0) - 1.0, errors)
        return self._remembering(self._wiring(straight, np.zeros(count)), None), behind

    def _after(self, previous: int) -> Guard:
        """Let through the states whose last action was this one."""
        inputs = self._n + 1 + self._noise_box.dim
        policy = Circuit((Stage.affine(np.eye(1, inputs, self._n), np.zeros(1)),))
        wiring = Wiring(policy, np.eye(1, inputs + 1, inputs), np.zeros(1), self._noise)
        return wiring, polyhedron.box(np.full(1, previous - 0.25), np.full(1, previous + 0.25))

    def _remembering(self, wiring: Wiring, action: int | None) -> Wiring:
        """If the last action matters, take it after the states, and give this one after them."""
        if self.remembered is None:
            return wiring
        inputs, D, c = wiring.policy.stages[0].inputs, wiring.D, wiring.c
        others = affine.stored(np.delete(np.eye(inputs + 1), self._n, axis=0))
        policy = Circuit.chain([Stage.affine(others, np.zeros(inputs)), *wiring.policy.stages])
        if action is not None:
            D, c = np.pad(D, ((0, 1), (0, 0))), np.append(c, action)
        return Wiring(policy, np.insert(D, self._n, 0.0, axis=1), c, wiring.noise)

    def _wiring(self, circuit: Circuit, errors: Floats) -> Wiring:
        """Return circuit(x, w) + e, whose noise is the errors e and then the loop's own w."""
        n, inputs, size = self._n, circuit.stages[0].inputs, errors.size
        (erring,) = errors.nonzero()
        count, noise = erring.size, self._noise
        if count:
            noise = _before(polyhedron.box(-errors[erring], errors[erring]), noise)
        own = np.delete(np.eye(inputs + count), np.s_[n : n + count], axis=0)
        policy = Circuit.chain(
            [Stage.affine(affine.stored(own), np.zeros(inputs)), *circuit.stages]
        )
        D = np.zeros((size, inputs + count + size))
        D[erring, n + np.arange(count)], D[:, -size:] = 1.0, np.eye(size)
        return Wiring(policy, D, np.zeros(size), noise)


def _leads(scores: Circuit, action: int) -> Circuit:
    """Return by how much each other action is ahead of this one."""
    count = scores.stages[-1].b.size
    leads = np.eye(count) - np.eye(count)[action]
    leads = np.delete(leads, action, axis=0) if count > 1 else leads
    return Circuit.chain([*scores.stages, Stage.affine(leads, np.zeros(len(leads)))])


def _excesses(where: Function, inputs: int, *, inside: bool) -> Function:
    """Return values that are not positive inside a set, or else outside it. The edge is in both."""
    builder = Builder(inputs, limit=None)
    values = builder.call(where, builder.inputs[: where.n_inputs])
    if not inside:
        values = [builder.sum((-1.0, reduce(partial(builder.apply, MAX), values)))]
    return builder.function(values)


def _before(box: Polyhedron, noise: HybridZonotope | None) -> HybridZonotope:
    """Return the product: as one box if it is one, so that its added part can be told apart."""
    parts = None if noise is None else compiling.polyhedra(unwrap(noise).description)
    if parts is not None and len(parts) == 1 and not parts[0].h.size:
        box, noise = polyhedron.times(box, parts[0]), None
    first = wrap(identities.box(box.lower, box.upper))
    return first if noise is None else first.cartesian_product(noise)


def _given(function: Function, values: Floats) -> Function:
    """Return the function that ignores its last inputs, and takes these values for them."""
    builder = Builder(function.n_inputs, limit=None)
    inputs = [*builder.inputs[: -values.size], *map(builder.constant, values.tolist())]
    return builder.function(builder.call(function, inputs))


def _samples(box: Polyhedron) -> Floats:
    """Return points of the box, of which many are on its faces."""
    return sampled(box.lower, box.upper, SAMPLES, np.random.default_rng(0), faces=0.5)
