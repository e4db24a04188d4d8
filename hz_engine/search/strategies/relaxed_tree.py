"""Deciding a loop that is nearly linear, or has curved sets, by the strategies for stages.

It searches a relaxation: a staged query with a run in a target wherever the loop has one. A run of
that which is no answer to the real query makes the next relaxation closer. A target for which that
does not help is left to the other strategies.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import BackendError
from hz_engine.numerics.boxes import sampled
from hz_engine.programs.query import Query, Target, Witness
from hz_engine.reach.relaxation import Relaxation, relaxable
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.falsification import Falsifier
from hz_engine.search.points.trajectories import runs_of
from hz_engine.search.schedule import Search
from hz_engine.search.strategies.tree import Tree


class RelaxedTree(Tree):
    complete = True

    def __init__(
        self, query: Query, best: Incumbent, planned: Callable[[Query, Incumbent, Deadline], Search]
    ) -> None:
        super().__init__(query, best)
        self._planned, self._runs = planned, runs_of(query)
        self._falsifier = Falsifier(query, best, growth=1.0)
        self._relaxation: Relaxation | None = None
        self._search: Search | None = None
        self._refinements = Counter[Target | None]()
        #: In so many steps the targets that are not left to others are ruled out.
        self._proved, self._ended, self._patience = 0, False, math.inf

    @staticmethod
    def accepts(query: Query) -> bool:
        return relaxable(query)

    @property
    def busy(self) -> bool:
        return not self._ended and self.best.level > -math.inf

    @property
    def proved(self) -> int:
        return 0 if self._relaxation is None else min(self._proved, self._relaxation.first_left)

    def close(self) -> None:
        if self._search is not None:
            self._search.close()

    def round(self, deadline: Deadline) -> None:
        if (search := self._search) is None:
            self._begin(deadline)
            return
        nodes, effort = search.nodes, search.effort
        try:
            search.round(deadline)
        except BackendError:
            # Boxes need no solver.
            self._ended = True
            return
        self.nodes += search.nodes - nodes
        self.effort += search.effort - effort
        if search.best.doubt is not None:
            self._patience = min(self._patience, 2 * self.effort + tuning.LAST_EFFORT)
        proving = search.query.gap is None
        if search.busy and self.effort < self._patience:
            # The set to reach may be tested at any step, and its target is at the last.
            self._proved = max(self._proved, min(search.proved, self.query.last) * proving)
            return
        search.close()
        self._search, self._patience = None, math.inf
        if search.best.witness is not None:
            self._refine(search.query, search.best.witness, deadline)
        elif proving and search.best.doubt is None:
            self._finish()
        elif proving:
            assert self._relaxation is not None
            self._ended = search.query.remainders or search.query.noisy
            self._relaxation.careful = True

    def _begin(self, deadline: Deadline) -> None:
        if (relaxation := self._relaxation) is None:
            runs, random = self._runs, np.random.default_rng(2)
            size = len(self.query.steps) * runs.query.dynamics.states
            count = int(np.clip(tuning.RELAXATION_NUMBERS // size, 8, tuning.RELAXATION_RUNS))
            points = sampled(runs.lower, runs.upper, count, random, corners=0.5, faces=0.25)
            self._relaxation = relaxation = Relaxation(self.query)
            relaxation.fit(runs.inside(points), deadline)
        before = relaxation.effort
        relaxed = relaxation.query(self.best.level, max(self.first, self._proved), deadline)
        self.effort += relaxation.effort - before
        if relaxed is None:
            self._ended = True
        elif relaxed.last < 0:
            self._finish()
        else:
            self._search = self._planned(relaxed, Incumbent.of(relaxed), deadline)

    def _finish(self) -> None:
        assert self._relaxation is not None
        self._proved, self._ended = len(self.query.steps), True
        if left := self._relaxation.left:
            self.rest = self.query.only(left)

    def _refine(self, relaxed: Query, witness: Witness, deadline: Deadline) -> None:
        """Try a run of the relaxation on the loop, and fit the next one to it."""
        query, best, runs, relaxation = self.query, self.best, self._runs, self._relaxation
        assert relaxation is not None
        width = (runs.lower.size - witness.start.size) // max(query.last, 1)
        noises = (each[:width] for each in witness.noises if each is not None)
        run = runs.from_starts(np.concatenate([witness.start, *noises])[None])
        target, score = relaxation.origin(relaxed, witness), best.score
        plain, before = relaxation.is_plain(target), runs.effort + self._falsifier.experience.effort
        best.offer(runs.best(run, query.tolerance * (plain and witness.score < 0), deadline))
        if not best.settled:
            self._falsifier.ascend(run, self.first, deadline)
        self.effort += runs.effort + self._falsifier.experience.effort - before
        relaxation.fit(run, deadline)
        if query.gap is not None and best.score > score + query.gap / 2:
            if relaxed.gap is None:
                # The level would rise by a gap at a time, so the relaxation's best run is next.
                relaxed = replace(relaxed, gap=query.gap / 2)
                self._search = self._planned(
                    relaxed, Incumbent.of(relaxed, witness.score), deadline
                )
            return
        self._refinements[target] += 1
        if (plain and relaxed.gap is None) or self._refinements[target] > tuning.MAX_REFINEMENTS:
            if target is None:
                self._ended = True
            else:
                relaxation.left.add(target)
