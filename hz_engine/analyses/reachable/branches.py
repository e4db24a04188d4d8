"""Any loop's step over a box of states, as piecewise-linear maps whose noise holds their errors."""

from dataclasses import dataclass

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.errors import InputError, LimitError
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.lowering import circuit_of
from hz_engine.graphs.ops import affine
from hz_engine.graphs.ops.affine import Affine
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.wiring import Wiring, dynamics_of, noise_of
from hz_engine.numerics import outward, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import compiling
from hz_engine.reach.piecewise import ranges
from hz_engine.reach.piecewise.circuits import straightened
from hz_engine.reach.piecewise.periods import discretised
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap
from hz_engine.sets.operations import identities
from hz_engine.sets.queries import programs

#: How many points choose the scales of products, and the scheme for continuous time.
SAMPLES = 256
#: In continuous time, the share of the error that the scheme may take.
SCHEME_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Branch:
    """A step that may be taken from the states for which the guard can give a value in its box."""

    wiring: Wiring
    guard: tuple[Wiring, Polyhedron] | None
    exact: bool
    #: Every successor is within `margins` of this function of the state and the loop's noise.
    smooth: Circuit
    margins: Floats


class Branches:
    """A branch for each action of an argmax controller, and else only one."""

    def __init__(self, loop: ClosedLoop, tolerance: Floats, deadline: Deadline) -> None:
        controller = loop.controller
        if isinstance(controller, ArgmaxController) and (
            controller.has_memory or controller.overrides
        ):
            raise InputError(
                "reachable sets cannot be built for an argmax controller with `overrides` or with"
                " several networks; `verify` and `simulate` take it"
            )
        self._dynamics, self._noise, self._deadline = dynamics_of(loop), noise_of(loop), deadline
        self._actions = controller.actions if isinstance(controller, ArgmaxController) else None
        # The true value may be at one edge of the enclosure, and a point of it at the other.
        self._allowed, self._n = tolerance / 2, loop.dim
        self._noise_box = polyhedron.box(np.empty(0), np.empty(0))
        if self._noise is not None:
            self._noise_box = ranges.box_of(programs.enclosure(unwrap(self._noise)))

    def over(self, states: Polyhedron) -> list[Branch]:
        """Return branches that hold every step from this box."""
        if not np.isfinite([states.lower, states.upper]).all():
            raise LimitError("the bounds on the states grow past what float64 can hold")
        box = polyhedron.times(states, self._noise_box)
        points = _samples(box)
        policy = self._policy(points)
        if self._actions is None:
            return [self._branch(policy, box, points, None)]
        branches = []
        for k, action in enumerate(self._actions):
            constant = Circuit((Stage.affine(np.zeros((action.size, box.dim)), action),))
            branches.append(self._branch(constant, box, points, self._guard(policy, box, k)))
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

    def _policy(self, points: Floats) -> Circuit:
        (policy,), observation = self._dynamics.policies, self._dynamics.observation
        if observation is None:
            return policy
        builder = Builder(points.shape[1], limit=None)
        seen = builder.call(observation, builder.inputs[: self._n])
        sensor = circuit_of(builder.function([*seen, *builder.inputs[self._n :]]), points)
        return Circuit.chain([*sensor.stages, *policy.stages])

    @np.errstate(all="ignore")
    def _branch(
        self,
        policy: Circuit,
        box: Polyhedron,
        points: Floats,
        guard: tuple[Wiring, Polyhedron, bool] | None,
    ) -> Branch:
        law, dt, both = self._dynamics.plant, self._dynamics.dt, policy.beside_input()
        missed = np.zeros(self._n)
        if isinstance(law, Affine):
            plant = Circuit((Stage.affine(law.W, law.b),))
        else:
            if guard is not None:
                law = _given(law, policy.stages[0].b)
            if dt is not None:
                ranges.checked(both, held := ranges.cells(box))
                around, share = ranges.box_of(held), SCHEME_SHARE * self._allowed
                law, missed = discretised(law, dt, around, _samples(around), share, self._deadline)
            plant = circuit_of(law, both(points))
        smooth = Circuit.chain([*both.stages, *plant.stages])
        straight, errors = straightened(smooth, box, self._allowed - missed, self._deadline)
        exact = not (errors + missed).any() and (guard is None or guard[2])
        wiring = self._wiring(straight, errors + missed)
        return Branch(wiring, guard and guard[:2], exact, smooth, 2 * errors + missed)

    def _guard(
        self, scores: Circuit, box: Polyhedron, action: int
    ) -> tuple[Wiring, Polyhedron, bool]:
        """Return the leads of the other actions, the box in which none is ahead, and if exactly."""
        count = scores.stages[-1].b.size
        leads = np.eye(count) - np.eye(count)[action]
        leads = np.delete(leads, action, axis=0) if count > 1 else leads
        smooth = Circuit.chain([*scores.stages, Stage.affine(leads, np.zeros(len(leads)))])
        allowed = np.full(len(leads), self._allowed.min())
        straight, errors = straightened(smooth, box, allowed, self._deadline)
        least = ranges.checked(smooth, ranges.cells(box))[-1][0]
        behind = polyhedron.box(2 * np.minimum(least - errors, 0.0) - 1.0, errors)
        return self._wiring(straight, np.zeros(len(leads))), behind, not errors.any()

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
