"""Cells with fewer coordinates, for a loop that now and then forgets some of its states.

Over a link that drops packets, the held input and the count of misses matter only until a packet
gets through. That step is a *renewal*. Runs are merged only just before one, in cells that leave
those states out, and each is followed through any drops to the next.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.ops.jumps import SELECT
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.abstraction.domain import CellDomain
from hz_engine.reach.abstraction.following import MAX_STEPS, Findings, Follower
from hz_engine.reach.abstraction.images import GraphCells
from hz_engine.reach.horizon import Flowpipe
from hz_engine.reach.taylor import TaylorDomain, TaylorSets

#: A cell is followed along all branches for so many steps. More make fewer coverings, each of which
#: widens the sets, and twice the images.
FREE_STEPS = 3
#: A cell with more branches than this is split instead.
MAX_BRANCHES = 256


@dataclass(frozen=True, eq=False)
class Renewal:
    """Each step of a query is that of `renewed`, or else, if it `holds`, that of `held`."""

    renewed: Query
    held: Query
    #: Of the state and the noise: 1 or 0.
    holds: Formulas
    #: The states that `renewed` does not read.
    forgotten: Bools

    @classmethod
    def of(cls, query: Query, deadline: Deadline) -> "Renewal | None":
        """Find a condition on the noise with a side that forgets states, and is never far off."""
        loop, noise, n = query.dynamics, query.steps[-1].noise, query.dynamics.states
        plant = loop.plant
        if (
            noise is None
            or loop.dt
            or loop.argmax
            or loop.rounded
            or not isinstance(plant, Function)
        ):
            return None
        seen = loop.policies[0].stages[0].magnitudes[0].sum(axis=0)[:n] != 0
        read = (
            set(np.flatnonzero(seen)) if loop.observation is None else loop.observation.used_inputs
        )
        width = n + hull(noise).dim
        selects = (each for each in plant.instructions if each.operator == SELECT)
        for k, side in product(dict.fromkeys(each.operands[0] for each in selects), (0.0, 1.0)):
            if not n <= max((condition := plant.at([k])).used_inputs) < width:
                continue
            renewed, held = (plant.fixed({k: each}) for each in (side, 1 - side))
            forgotten = ~np.isin(np.arange(n), [*read, *renewed.used_inputs]) & ~loop.constant
            if not (forgotten & np.isin(np.arange(n), [*held.used_inputs])).any():
                continue
            builder = Builder(width, limit=None)
            (value,) = builder.call(condition.of_first(width), builder.inputs)
            if not builder.is_total(value):
                # Neither side would notice a state at which it has no value.
                continue
            holds = builder.function(
                [builder.sum((1 - 2 * side, value), (side, builder.constant(1)))]
            )
            sides = (replace(query, loop=replace(loop, plant=it)) for it in (renewed, held))
            found = cls(next(sides), next(sides), Formulas.of(holds), forgotten)
            if not forgotten.all() and found._ends(deadline):
                return found
        return None

    def may_hold(self, states: TaylorModels) -> Bools:
        noise = self.held.steps[-1].noise
        assert noise is not None
        ends = (
            np.tile(each, (len(states.remainder), 1))
            for each in (hull(noise).lower, hull(noise).upper)
        )
        return ~(self.holds(states.beside(TaylorModels.of_intervals(*ends))).box()[1][:, 0] < 0.5)

    @np.errstate(all="ignore")
    def _ends(self, deadline: Deadline) -> bool:
        """Say whether the run from the middle of the source can hold only for a few steps."""
        domain, source = TaylorDomain(self.held), hull(self.held.source)
        middle = (source.lower / 2 + source.upper / 2)[None]
        steps = [1] * (MAX_STEPS - FREE_STEPS - 1)
        for _ in (pipe := Flowpipe(domain, domain.enclose(middle, middle), steps, deadline)):
            if len(pipe.sets) > MAX_BRANCHES:
                return False
            pipe.keep(self.may_hold(pipe.sets.states))
        return not len(pipe.sets)


@dataclass(eq=False, kw_only=True)
class RenewalFollower(Follower):
    """A cell that is not one of starts stands for the runs whose next step is a renewal."""

    renewal: Renewal

    def _ends(
        self,
        domain: CellDomain,
        cells: GraphCells,
        sets: TaylorSets,
        units: Floats,
        found: Findings,
        deadline: Deadline,
    ) -> Iterator[tuple[TaylorSets, int]]:
        renewed, held = (domain.like(each) for each in (self.renewal.renewed, self.renewal.held))
        starting = cells.steps[sets.owners] == 0
        for some, first in ((sets[starting], [domain, domain]), (sets[~starting], [None, renewed])):
            domains = [*first, *[domain] * (FREE_STEPS - 1), *[held] * (MAX_STEPS - FREE_STEPS)]
            for j, own in enumerate(domains):
                if own is held:
                    yield replace(some, states=self._forgetting(some.states)), j - 1
                    some = some[self.renewal.may_hold(some.states)] if len(some) else some
                if own is None or not len(some):
                    continue
                some = Flowpipe(own, some, [min(j, 1)], deadline).last()
                bounds, retired = self._bounds(own, some, j)
                crowded = np.bincount(some.owners)[some.owners] > MAX_BRANCHES
                bounds[crowded | (j == MAX_STEPS), -1] = np.inf
                hit, done = self._noted(
                    found, cells, some.owners, bounds, np.ones(len(some), np.bool_), j
                )
                yield some[(done := done | retired) & hit], 0
                some = some[~done]
        domain.effort += renewed.effort + held.effort

    def _forgetting(self, states: TaylorModels) -> TaylorModels:
        """Give the forgotten states the values that the cells have for them."""
        terms, remainder, axes = (
            states.terms.copy(),
            states.remainder.copy(),
            self.renewal.forgotten,
        )
        given = TaylorModels.of_intervals(self.layout.lower[axes], self.layout.upper[axes])
        terms[..., axes] = 0.0
        terms[0][:, axes], remainder[:, axes] = given.centre, given.remainder
        return TaylorModels(terms, remainder, states.parameters)
