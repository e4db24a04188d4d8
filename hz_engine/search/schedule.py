"""One search: a tree of open nodes, the best run so far, and the level between them.

Other trees and the search for points share the processor with it by their counted effort. Workers
are handled here for all of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Query, SearchOutcome
from hz_engine.search.points.falsification import Falsifier
from hz_engine.search.progress import Progress
from hz_engine.search.strategies.tree import Divisible, Tree
from hz_engine.search.workers.pool import Workers
from hz_engine.search.workers.sharing import Sharing

#: How many starts of open nodes an ascent chooses from.
STARTS = 512
#: A share is estimated from random starts, which may all miss the nodes that are still open.
MAX_SHARE = 0.999


@dataclass(frozen=True)
class Allowance:
    """What a part may spend: nothing at first, then a share of the tree's effort, which fades."""

    delay: float
    share: float
    fading: float

    def over(self, steps: int) -> "Allowance":
        """Wait longer on a long horizon, where the part's first round costs more."""
        return replace(self, delay=self.delay * max(1.0, min(steps, 500) / 25))

    def __call__(self, effort: float) -> float:
        effort -= self.delay
        early = min(effort, self.fading)
        return self.share * (early + (effort - early) / 12)


class Growing(Allowance):
    """Its share is 1 at first, and 1 more with each `fading` of the effort, up to `share`."""

    def __call__(self, effort: float) -> float:
        effort -= self.delay
        return effort * min(1 + max(effort, 0.0) / self.fading, self.share)


class Plan(NamedTuple):
    """The tree, the others with their allowances, and that of the search for points."""

    tree: Divisible
    others: Sequence[tuple[Tree, Allowance]]
    points: Allowance


class Search:
    """It goes a round at a time, and must be closed to take back the nodes that workers have."""

    def __init__(self, query: Query, plan: Plan, workers: Workers) -> None:
        self.query, self.best, (self._tree, self._others, self._points) = (
            query,
            plan.tree.best,
            plan,
        )
        self._falsifier = Falsifier(query, self.best)
        self.sharing = Sharing(self._tree, self._falsifier, workers, alone=not self._others)
        self._trees = [self._tree, *(each for each, _ in self._others)]
        #: The query of the targets that are left, once a tree has ruled out all the others.
        self.rest: Query | None = None

    @property
    def busy(self) -> bool:
        tree = self._tree
        if self.best.settled or self.rest is not None or tree.first > self.query.last:
            return False
        return tree.busy or self.sharing.waiting or self._heir() is not None

    @property
    def effort(self) -> float:
        return sum(each.effort for each in self._trees) + self._falsifier.experience.effort

    @property
    def nodes(self) -> int:
        return sum(each.nodes for each in self._trees)

    @property
    def proved(self) -> int:
        """In how many of the first steps no run is known to reach the level."""
        tree, doubt = self._tree, self.best.doubt
        proved = tree.first if self.sharing.waiting else max(tree.proved, tree.first)
        return proved if doubt is None else min(proved, doubt[0])

    def progress(self) -> Progress | None:
        tree, last = self._tree, self.query.last
        step = min(max(tree.step, tree.first), last)
        return Progress(step, last, self.nodes) if tree.busy else None

    def round(self, deadline: Deadline) -> None:
        tree, sharing, past = self._tree, self.sharing, self._falsifier.experience
        due = (each for each, allowed in self._others if each.effort < allowed(tree.effort))
        other = next((each for each in due if each.busy and _may_prove(each)), None)
        if not (tree.busy or sharing.waiting):
            other = self._heir()
        if past.effort < self._points(tree.effort) and tree.busy and not sharing.ascending:
            sharing.ascend(self._starts(past.tries), deadline, occupied=other is not None)
        elif other is not None:
            self._beside(other, deadline)
        elif tree.busy:
            tree.round(deadline)
        if self.busy:
            taken = any(each.uses_workers for each in self._trees)
            sharing.exchange(deadline, occupied=other is not None, sending=not taken)

    def close(self) -> None:
        self.sharing.recall()
        for each in self._trees:
            each.close()

    def outcome(self) -> SearchOutcome:
        """Return what a closed search has found."""
        query, best, tree, proved = self.query, self.best, self._tree, self.proved
        unfinished = max(tree.proved, tree.first) <= query.last
        bound = min(each.bound for each in self._trees) if unfinished else -math.inf
        bound = max(bound, best.closed, best.level)
        if best.settled and best.witness is not None:
            # A near miss may be at a step that is proved.
            if not tree.keeps_witnesses or best.witness.score <= 0:
                proved = min(proved, best.witness.step)
            return SearchOutcome(proved, best.witness)
        if unfinished:
            # Nodes in doubt are not kept.
            stopped = SearchOutcome(proved, best.witness, str(TimeLimitError()), True, bound=bound)
            if best.doubt is not None or query.gap is not None:
                return stopped
            unproved = tuple(filter(None, (each.open_starts() for each in self._trees)))
            shares = [it for each in self._trees if (it := each.proved_share()) is not None]
            share = min(max(shares), MAX_SHARE) if shares else None
            return replace(stopped, share=share, unproved=unproved)
        if best.doubt is not None:
            return SearchOutcome(proved, best.witness, best.doubt[1], bound=bound)
        return SearchOutcome(
            len(query.steps), best.witness, bound=bound, arrived_by=self._arrived_by()
        )

    def _arrived_by(self) -> float:
        """Ask the tree that proved the last step. The first skips what another has proved."""
        query, tree = self.query, self._tree
        if not query.unreached or query.gap is not None:
            return math.inf
        if tree.first <= query.last:
            return tree.arrived_by()
        done = (each for each, _ in self._others if each.proved > query.last)
        return min((each.arrived_by() for each in done), default=math.inf)

    def _beside(self, other: Tree, deadline: Deadline) -> None:
        """Give another tree a round. Each tells the other which steps it has proved."""
        tree, best = self._tree, self.best
        if not self.sharing.waiting:
            other.first = self.proved if other.complete else tree.proved
        other.round(deadline)
        tree.first, self.rest = max(tree.first, other.proved), other.rest
        if other.complete and best.doubt is not None and other.proved > self.query.last:
            best.doubt, best.closed = None, -math.inf

    def _heir(self) -> Tree | None:
        """Return the tree that goes on once the first has given up."""
        if self.best.doubt is None:
            return None
        return next((each for each, _ in self._others if each.complete and each.busy), None)

    def _starts(self, tries: int) -> Floats:
        """Return the starts that the tree suggests, or every other time those of the last other."""
        found = self._trees[-1].starts(STARTS) if self._others and tries % 2 else np.empty(0)
        return found if len(found) > 8 else self._tree.starts(STARTS)


def _may_prove(tree: Tree) -> bool:
    """Once a step of a verdict is in doubt, bounds alone can do nothing from there on."""
    doubt = tree.best.doubt
    return doubt is None or tree.complete or tree.query.gap is not None or tree.proved < doubt[0]
