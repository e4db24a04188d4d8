"""Bounds over many steps at once: how far is each set proved to stay below the level?"""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.domains.zonotopes.kinks import Kinks
from hz_engine.domains.zonotopes.separation import CUTTING_ROUNDS, ROUNDS, Cuts, Obstacles
from hz_engine.errors import TimeLimitError
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.horizon import (
    Corners,
    Flowpipe,
)
from hz_engine.reach.zonotopes import ZonotopeDomain, ZonotopeSets

#: Generators kept from one step to the next.
LOOKAHEAD_GENERATORS = 16
#: Between targets, bounds this many times as large as a run's state are not followed further.
HOPELESS_GROWTH = 10.0
#: A cut is worth its vertices if it removes this share of a set's extent.
DEEP_CUT = 0.2
#: A lone cell is cut for much less, since all later ones gain from it.
FIRST_CUT = 0.01


@dataclass
class Outlook:
    """For each set: its first step with a target that it may meet, and a bound on its score."""

    proved: Ints
    bounds: Floats
    #: Where to split it in its first step.
    kinks: Kinks
    #: The share of a set's extent that a cut must remove.
    deep: float
    #: Cuts, each with the sets that it is for.
    cuts: list[tuple[Ints, Cuts]] = field(default_factory=list)
    effort: float = 0.0


class _KinkDomain(ZonotopeDomain):
    """It notes in `kinks` where the sets bend in their first step. It changes sets in place."""

    def __init__(self, query: Query, kinks: Kinks) -> None:
        super().__init__(query, LOOKAHEAD_GENERATORS)
        self._kinks: Kinks | None = kinks

    def step(self, sets: ZonotopeSets, t: int, noise: Corners, deadline: Deadline) -> ZonotopeSets:
        enclosure, circuit = sets.enclosure, self.query.steps[t].circuit
        for stage, influences in zip(circuit.folded, circuit.influences, strict=True):
            deadline.check()
            bounds = enclosure.bound(stage)
            if self._kinks is not None and stage.bends:
                self._kinks.note(stage, influences, enclosure)
            enclosure.activate(stage.activation, *bounds)
        self._kinks = None
        return sets

    def reduce(self, sets: ZonotopeSets) -> ZonotopeSets:
        enclosure = sets.enclosure
        if len(enclosure.terms) > enclosure.budget and not enclosure.is_reduced:
            enclosure.reduce()
        return sets


class Lookahead:
    """With `cutting`, it also finds the parts of sets that lead to no target."""

    def __init__(self, query: Query, *, cutting: bool = False) -> None:
        self._query, self.obstacles, self._cutting = query, Obstacles(query), cutting

    def __call__(
        self, enclosure: Enclosure, steps: range, known: Ints, level: float, deadline: Deadline
    ) -> Outlook:
        """The enclosure holds the states before these steps. `known` is what was proved already."""
        result = Outlook(
            known.copy(),
            np.full(known.size, np.inf),
            Kinks(known.size, enclosure.inputs),
            DEEP_CUT if known.size > 1 else FIRST_CUT,
        )
        domain = _KinkDomain(self._query, result.kinks)
        with suppress(TimeLimitError):
            self._follow(
                Flowpipe(domain, ZonotopeSets.of(enclosure), steps, deadline), steps, level, result
            )
        return result

    def _follow(
        self, pipe: Flowpipe[ZonotopeSets], steps: range, level: float, result: Outlook
    ) -> None:
        query, proved, so_far = self._query, result.proved, np.full(result.proved.size, -np.inf)
        # The centres are needed only at steps with no target.
        centres, followed = (
            pipe.sets.enclosure.terms[0],
            not all(query.targets[steps.start : steps.stop]),
        )
        for t in pipe:
            step, targets = query.steps[t], query.targets[t]
            enclosure, live = pipe.sets.enclosure, pipe.sets.owners
            rows = live.size * (len(enclosure.terms) + enclosure.vertices / 3)
            result.effort += effort.of_circuit(step.circuit, rows, 50, 3)
            due, onward = proved[live] == t, np.ones(live.size, np.bool_)
            if step.require is not None:
                onward = self._scores(step.require, enclosure, 0.0, t, live, result) >= 0
                proved[live[~onward & (proved[live] >= t)]] = query.last + 1
                result.bounds[live[~onward]] = so_far[live[~onward]]
                due &= onward
            if targets and (due.any() or query.gap is not None):
                if t == query.last and len(targets) == 1:
                    region = hull(targets[0].region)
                    scores = self._scores(region, enclosure, level, t, live, result)
                else:
                    scores = self.obstacles.scores(targets, enclosure, level).max(axis=0)
                so_far[live] = np.maximum(so_far[live], scores)
                if query.gap is None:
                    onward &= ~due | (scores < level)
                due &= scores < level
            proved[live[due]] = t + 1
            if t == query.last:
                result.bounds[live[onward]] = so_far[live[onward]]
                break
            if followed:
                centres = step.circuit(centres)
            if not targets:
                reach = np.abs(centres).max(axis=1) + query.scale
                onward &= enclosure.size.max(axis=1) < HOPELESS_GROWTH * reach
            if not onward.any():
                break
            centres = centres[onward]
            pipe.keep(onward)

    def _scores(
        self, P: Polyhedron, enclosure: Enclosure, level: float, t: int, live: Ints, out: Outlook
    ) -> Floats:
        obstacle = self.obstacles[P]
        heights = obstacle.view(enclosure)
        rounds = (CUTTING_ROUNDS if self._cutting else ROUNDS) * (t == self._query.last)
        by_face = obstacle.cuts(heights, level) if self._cutting else None
        scores, oblique = obstacle.scores_and_planes(heights, level, rounds)
        # A part that is cut off must not have an earlier target to meet.
        free = out.proved[live] >= t
        for cuts in (by_face, oblique) if self._cutting else ():
            if cuts and (deep := free & (cuts.depths > out.deep) & (cuts.depths < 1)).any():
                out.cuts.append((live[deep], Cuts(*(each[deep] for each in cuts))))
        return scores
