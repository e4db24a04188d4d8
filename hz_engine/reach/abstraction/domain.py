"""Taylor models for cells. They are many, and some lie on each jump however small they are."""

from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.native.loading import LOADER
from hz_engine.domains.native.policy import PackedPolicy
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.domains.taylor.policies import with_rounding
from hz_engine.graphs.circuit import Circuit
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.passes.angles import with_cuts_as_jumps
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.reach.taylor import TaylorDomain, TaylorSets

#: A step that widens a set by this factor is also taken in interval arithmetic.
STEEP = 16
#: An interval that is less than this share of a set's radius gets no generator.
SLIGHT = 0.002


def for_cells(query: Query) -> Query:
    """Return the same question, in which a set on the cut of an atan2 goes on as two."""
    loop = query.dynamics
    if loop.observation is not None:
        loop = replace(loop, observation=with_cuts_as_jumps(loop.observation))
    if isinstance(loop.plant, Function) and loop.dt is None:
        loop = replace(loop, plant=with_cuts_as_jumps(loop.plant))
    return replace(query, loop=loop)


class CellDomain(TaylorDomain):
    """Sizes are compared in units of `scale`. It keeps the policies that it packs in `packed`."""

    def __init__(
        self,
        query: Query,
        depth: float,
        flush: Bools | None,
        scale: Floats,
        packed: dict[Circuit, PackedPolicy],
    ) -> None:
        super().__init__(query, depth, flush=flush)
        self._scale, self._packed = scale, packed

    def like(self, query: Query) -> "CellDomain":
        """Return the same for a query with the same policies, in discrete time."""
        return CellDomain(query, self._depth, None, self._scale, self._packed)

    def reduce(self, sets: TaylorSets) -> TaylorSets:
        """Few steps follow, so it keeps few generators, and reduces them only now and then."""
        states, n = sets.states, self._scale.size
        felt = states.remainder > SLIGHT * states.radius + 1e-8 * self._scale
        if (axes := np.flatnonzero(felt.any(axis=0))).size:
            added, remainder = (
                np.zeros((axes.size, *states.remainder.shape)),
                states.remainder.copy(),
            )
            added[np.arange(axes.size), :, axes], remainder[:, axes] = remainder[:, axes].T, 0.0
            states = TaylorModels(
                np.concatenate([states.terms, added]), remainder, states.parameters
            )
        if len(states.terms) - states.named > n + 4 * max(states.parameters, 1):
            self.effort += effort.of_arrays(60, 6000 * len(sets))
            states = states.reduced(n + max(states.parameters, 1))
        return replace(sets, states=states, segments=None)

    def _policy(self, seen: TaylorModels, circuit: Circuit) -> tuple[TaylorModels, Floats]:
        before = self.effort
        if circuit not in self._packed and PackedPolicy.accepts(circuit.exact):
            self._packed[circuit] = PackedPolicy(circuit.exact)
        if circuit in self._packed:
            leads = self._dynamics.argmax is not None and circuit is not self._dynamics.carried
            outputs, scores, spent = self._packed[circuit].enclosed(seen, leads=leads)
            self.effort += spent + effort.of_arrays(*circuit.rounding_effort(len(scores)))
            return with_rounding(circuit, seen, outputs), scores
        found = super()._policy(seen, circuit)
        LOADER.spend(0.0 if circuit.exact.smooth else self.effort - before)
        return found

    def _branched(
        self, formulas: Formulas, sets: TaylorSets, of_noise: slice, deadline: Deadline
    ) -> tuple[TaylorSets, TaylorModels, Ints]:
        sets, values, rows = super()._branched(formulas, sets, of_noise, deadline)
        self.effort += effort.of_arrays(0, formulas.passes * values.terms[..., 0].size / 2)
        if self._dynamics.dt is not None or formulas is not self._dynamics.plant_formulas:
            return sets, values, rows
        # A line through a steep ramp goes far past the ramp's ends, which intervals never do.
        before = (sets.states.radius[:, : self._scale.size] / self._scale).max(axis=1)
        steep = np.flatnonzero((values.radius / self._scale).max(axis=1) > STEEP * before)
        if steep.size:
            plain = formulas(
                TaylorModels.of_intervals(*sets.states[steep].box())[:, : formulas.inputs]
            )
            which, axes = (2 * plain.radius < values.radius[steep]).nonzero()
            values = TaylorModels(values.terms.copy(), values.remainder.copy(), values.parameters)
            values.terms[:, steep[which], axes] = 0.0
            values.terms[0, steep[which], axes] = plain.centre[which, axes]
            values.remainder[steep[which], axes] = plain.radius[which, axes]
        return sets, values, rows
