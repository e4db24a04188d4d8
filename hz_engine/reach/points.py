"""Points as a domain: simulated runs, which prove nothing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.reach.horizon import Corners, Domain
from hz_engine.reach.integration import ROUGH, Integrator


@dataclass(frozen=True, eq=False)
class Points:
    states: Floats
    owners: Ints
    #: The last action of an argmax.
    previous: Ints

    def __getitem__(self, chosen: Bools) -> "Points":
        return Points(self.states[chosen], self.owners[chosen], self.previous[chosen])


class PointDomain(Domain[Points]):
    """Each run takes the lower corner of its noise. A flow is integrated to the `tolerance`."""

    def __init__(self, query: Query, tolerance: float = ROUGH) -> None:
        super().__init__(query)
        self._tolerance = tolerance

    def points(self, states: Floats) -> Points:
        query, count = self.query, len(states)
        action = 0 if query.staged else query.dynamics.first_action
        return Points(states, np.arange(count), np.full(count, action))

    def step(self, sets: Points, t: int, noise: Corners, deadline: Deadline) -> Points:
        query, states = self.query, sets.states
        if not t or query.staged:
            circuit = query.steps[t].circuit
            self.effort += effort.of_circuit(circuit, len(states), 15, 6)
            return Points(circuit(np.hstack([states, noise[0]])), sets.owners, sets.previous)
        held, actions = self.held(states, noise[0], sets.previous)
        return Points(self.advanced(states, held), sets.owners, actions)

    def held(self, states: Floats, noise: Floats, previous: Ints) -> tuple[Floats, Ints]:
        """Return the noise and the input of each run of a loop, side by side, and its action."""
        dynamics = self.query.dynamics
        self.effort += effort.of_circuit(dynamics.policies[0], len(states), 15, 6)
        return dynamics.held(states, noise, previous)

    def advanced(self, states: Floats, held: Floats) -> Floats:
        """Return the states after a period with this noise and input."""
        dynamics = self.query.dynamics
        if dynamics.dt is None:
            self.effort += effort.of_arrays(dynamics.operations, 0)
            return dynamics.plant_at(states, held)
        path = self._integrator(states, held)
        calls = 7 * len(path.bulges) * (dynamics.operations + 20)
        self.effort += effort.of_arrays(calls, 2 * calls * len(states))
        return np.asarray(path.states[-1] + (held[:, : states.shape[1]] if dynamics.jumps else 0.0))

    @cached_property
    def _integrator(self) -> Integrator:
        return Integrator(self.query.dynamics, self._tolerance)
