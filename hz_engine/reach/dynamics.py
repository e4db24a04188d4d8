"""One period of a loop that has formulas, smooth nodes, an argmax or continuous time in it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hz_engine.domains.taylor.argmax import Argmax
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.graphs.circuit import Circuit
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.ops.affine import Affine, dense
from hz_engine.graphs.passes.switching import hoisted
from hz_engine.graphs.passes.whole_numbers import untied, whole_states
from hz_engine.graphs.rounded import RoundedCircuit
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.reach.flow import Flow
from hz_engine.reach.integration import ROUGH, Integrator
from hz_engine.reach.resolution import Resolution

#: The most time constants in one period for which substeps are provided.
MAX_STIFFNESS = 1024


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The input u is a policy of (observation of x, noise), and `plant` takes (x, noise, u).

    The plant gives the next state, or with `dt` the derivative while noise and u are held. With
    `argmax` the policy gives its scores, and of several policies the last action picks one.
    """

    policies: tuple[Circuit, ...]
    plant: Function | Affine
    dt: float | None = None
    observation: Function | None = None
    argmax: Argmax | None = None
    first_action: int = 0
    #: Whether the first entries of the noise are added to the state at the end of each period.
    jumps: bool = False
    #: The input, and the next state, as circuits of (x, noise), where they have an exact one.
    control: Circuit | None = None
    circuit: Circuit | None = None
    #: With `argmax`: the entries of u that follow the action's, from what a policy sees.
    carried: Circuit | None = None

    @property
    def states(self) -> int:
        return self.plant.b.size if isinstance(self.plant, Affine) else self.plant.n_outputs

    @property
    def branching(self) -> bool:
        """Whether a step may turn one set into several: at an argmax, or at a jump."""
        plant = isinstance(self.plant, Function) and bool(self.plant.jumps)
        if plant and self.dt is not None:
            plant = self.held_jumps is not None
        return bool(self.argmax or plant or (self.observation and self.observation.jumps))

    @property
    def memoryless(self) -> bool:
        """Whether the next state does not depend on the last action."""
        rules = () if self.argmax is None else self.argmax.rules
        return len(self.policies) == 1 and all(rule.previous is None for rule in rules)

    def started_in(self, lower: Floats, upper: Floats) -> "Dynamics":
        """Return a period that is the same on runs from this box, with no ties of its counters."""
        law, seen = self.plant, self.observation
        if self.dt is not None or isinstance(law, Affine):
            return self
        whole = whole_states(law, ((lower == upper) & (lower % 1 == 0))[: law.n_outputs].tolist())
        if not (any(whole) and (law.jumps or (seen and seen.jumps))):
            return self
        return replace(self, plant=untied(law, whole), observation=seen and untied(seen, whole))

    @property
    def rounded(self) -> bool:
        """Whether the policies run in float32. Then a run is one of many from its start."""
        return isinstance(self.policies[0], RoundedCircuit)

    def emulated(self) -> "Dynamics":
        """Return a `rounded` loop whose runs have their policies evaluated in float32."""

        def made(each: Circuit) -> Circuit:
            return each.emulated() if isinstance(each, RoundedCircuit) else each

        carried = self.carried and made(self.carried)
        return replace(self, policies=tuple(map(made, self.policies)), carried=carried)

    @cached_property
    def constant(self) -> Bools:
        """The states that evidently never change."""
        plant, n = self.plant, self.states
        if self.jumps:
            return np.zeros(n, np.bool_)
        if isinstance(plant, Affine):
            same = np.eye(n, plant.inputs) * (self.dt is None)
            return np.asarray((dense(plant.W) == same).all(axis=1) & (plant.b == 0))
        if self.dt is None:
            return np.asarray(np.array(plant.outputs) == np.arange(n))
        return np.array([plant.instructions[k].constant == 0 for k in plant.outputs])

    def policy(self, previous: int) -> Circuit:
        return self.policies[previous if len(self.policies) > 1 else 0]

    def held(self, states: Floats, noise: Floats, previous: Ints) -> tuple[Floats, Ints]:
        """Return the noise and the input of each run, side by side, and its action."""
        seen = states if self.observation is None else self.observation(states)
        seen = np.concatenate([seen, noise], axis=1)
        if self.argmax is None:
            return np.concatenate([noise, self.policies[0](seen)], axis=1), previous
        scores = np.empty((len(states), len(self.argmax.inputs)))
        for action in np.flatnonzero(np.bincount(previous)).tolist():
            scores[previous == action] = self.policy(action)(seen[previous == action])
        inputs, actions = self.argmax(scores, states, previous)
        more = [] if self.carried is None else [self.carried(seen)]
        return np.concatenate([noise, inputs, *more], axis=1), actions

    def plant_at(self, states: Floats, held: Floats) -> Floats:
        if isinstance(self.plant, Affine):
            return self.plant.before(np.concatenate([states, held], axis=1))
        return self.plant.of_columns([*states.T, *held.T], states.shape[:1]).T

    @np.errstate(all="ignore")
    def substeps(self, state: Floats, noise: Floats) -> int:
        """Return how many substeps one run needs for its first period."""
        if self.dt is None:
            return 1
        start = state[None]
        held = self.held(start, noise[None], np.array([self.first_action]))[0]
        path = Integrator(self, 1e-6)(start, held)
        if np.isfinite(path.states).all():
            return max(len(path.bulges), 2)
        # The run escapes, or it is too fast for the integrator. The field's slopes tell which.
        n, nudge = state.size, 1e-6 * (np.abs(start).max() + 1e-6)
        rates = self.plant_at(start + nudge * np.eye(n + 1, n), held.repeat(n + 1, axis=0))
        slopes = np.nan_to_num((rates[:-1] - rates[-1]) / nudge, posinf=0.0, neginf=0.0)
        return int(np.clip(self.dt * np.abs(np.linalg.eigvals(slopes)).max(), 2, MAX_STIFFNESS))

    @property
    def operations(self) -> int:
        """About how many calls of numpy `plant_at` makes."""
        return 3 if isinstance(self.plant, Affine) else len(self.plant.instructions)

    @cached_property
    def _function(self) -> Function:
        plant = self.plant
        return Function.from_affine(dense(plant.W), plant.b) if isinstance(plant, Affine) else plant

    @cached_property
    def flow(self) -> Flow:
        assert self.dt is not None
        return Flow(self._function, self.dt)

    @cached_property
    def held_jumps(self) -> tuple[Formulas, Flow] | None:
        """The field's jumps that last a whole period, and the flow that holds their values too."""
        assert self.dt is not None
        found = hoisted(self._function)
        return found and (Formulas.of(found[0]), Flow(found[1], self.dt))

    @cached_property
    def resolution(self) -> Resolution:
        assert self.dt is not None
        return Resolution(self._function, self.dt, ROUGH)

    @cached_property
    def plant_formulas(self) -> Formulas:
        return Formulas.of(self._function)

    @cached_property
    def observation_formulas(self) -> Formulas | None:
        return None if self.observation is None else Formulas.of(self.observation)
