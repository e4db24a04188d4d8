"""The search: a tree of open nodes, the best run so far, and the level between them.

The query's shape chooses the tree, and perhaps a second one that only bounds. These and the
search for points share the processor by their counted effort. Workers, progress and the time limit
are handled here for all of them.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError
from hz_engine.milp import BackendLike
from hz_engine.search import backend_alone
from hz_engine.search.branching.cell_tree import CellTree
from hz_engine.search.branching.grid_tree import GridTree, coverable
from hz_engine.search.branching.range_tree import RangeTree
from hz_engine.search.branching.tree import Divisible, Tree
from hz_engine.search.branching.walk import walkable
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.falsification import Falsifier, glance
from hz_engine.search.progress import Listener, Progress
from hz_engine.search.query import Outcome, Query
from hz_engine.search.workers.pool import Workers
from hz_engine.search.workers.sharing import Sharing

logger = logging.getLogger(__name__)

#: Workers start after this much effort; a smaller search ends before they can help.
SHARED_EFFORT = 0.05


@dataclass(frozen=True)
class Allowance:
    """What a part may spend: nothing at first, then a share of the tree's effort, which fades."""

    delay: float
    share: float
    fading: float

    def __call__(self, effort: float) -> float:
        effort -= self.delay
        early = min(effort, self.fading)
        return self.share * (early + (effort - early) / 12)


#: For the search for points and for the second tree, beside cells and beside ranges.
BESIDE_CELLS = Allowance(0.02, 0.25, 1.0), Allowance(0.1, 0.5, 1.0)
BESIDE_RANGES = Allowance(0.0, 1.0, 1.0), Allowance(0.02, 2.0, 3.0)


def decide_all(
    queries: Sequence[Query],
    steps: int,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers | None = None,
    listener: Listener | None = None,
) -> Outcome:
    """Decide whether any of several queries, each of so many steps, has a witness."""
    for query in queries:
        if not deadline.passed and (witness := glance(query, deadline)) is not None:
            return Outcome(0, witness)
    each = (_decide(query, backend, deadline, workers, listener) for query in queries)
    return Outcome.combined(each, len(queries), steps)


def _decide(
    query: Query,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers | None,
    listener: Listener | None,
) -> Outcome:
    if query.polyhedral:
        return search(query, backend, deadline, workers, listener)
    # The boxes around sets with no known faces prove what they can, and the MILP does the rest.
    hulls = query.of_hulls()
    outcome = search(hulls, backend, deadline, workers, listener)
    while outcome.witness is not None and outcome.proved < outcome.witness.step:
        outcome = search(hulls.before(outcome.witness.step), backend, deadline, workers, listener)
    if outcome.timed_out or outcome.proved > query.last:
        return replace(outcome, share=None)
    logger.info("the sets' boxes do not decide step %d; the MILP goes on", outcome.proved)
    return backend_alone.solve(query, backend, deadline, outcome.proved, listener)


def search(
    query: Query,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers | None = None,
    listener: Listener | None = None,
    score: float = -math.inf,
) -> Outcome:
    """Search a polyhedral query for runs that beat `score`, until it is answered or time is up."""
    if query.last < 0:
        return Outcome(len(query.steps), bound=score)
    best = Incumbent.of(query, score)
    if query.gap is not None and not deadline.passed:
        best.offer(glance(query, deadline))
    tree, second, (for_points, for_second) = _parts(query, best, backend)
    falsifier, sharing = Falsifier(query, best), None
    try:
        while (tree.busy or (sharing and sharing.waiting)) and not best.settled:
            deadline.check()
            if falsifier.effort < for_points(tree.effort) and tree.busy:
                falsifier.ascend(tree.starts(512), tree.first, deadline)
            elif second is not None and second.busy and second.effort < for_second(tree.effort):
                if sharing is None:
                    second.first = tree.proved
                second.round(deadline)
                tree.first = max(tree.first, second.proved)
                if tree.first > query.last:
                    break
            elif tree.busy:
                tree.round(deadline)
            if sharing is None and workers and workers.size and tree.effort >= SHARED_EFFORT:
                sharing = Sharing(tree, workers)
            if sharing is not None:
                sharing.exchange(deadline)
            if listener is not None and tree.busy:
                nodes = tree.nodes + (0 if second is None else second.nodes)
                listener(Progress(min(max(tree.step, tree.first), query.last), query.last, nodes))
    except TimeLimitError:
        pass
    finally:
        if sharing is not None:
            sharing.recall()
    logger.info("the search looked at %d nodes", tree.nodes)
    return _outcome(tree, second)


def _parts(
    query: Query, best: Incumbent, backend: BackendLike
) -> tuple[Divisible, Tree | None, tuple[Allowance, Allowance]]:
    if walkable(query):
        return CellTree(query, best), RangeTree(query, best, backend, branching=False), BESIDE_CELLS
    grids = GridTree(query, best) if coverable(query) else None
    return RangeTree(query, best, backend), grids, BESIDE_RANGES


def _outcome(tree: Tree, second: Tree | None) -> Outcome:
    query, best = tree.query, tree.best
    proved = max(tree.proved, tree.first)
    unfinished = proved <= query.last
    bound = (
        min(tree.bound, math.inf if second is None else second.bound) if unfinished else -math.inf
    )
    bound = max(bound, best.closed, best.level)
    if best.doubt is not None:
        proved = min(proved, best.doubt[0])
    if best.settled and best.witness is not None:
        return Outcome(min(proved, best.witness.step), best.witness)
    if unfinished:
        # Nodes in doubt are not kept.
        share = tree.proved_share() if best.doubt is None and query.gap is None else None
        return Outcome(proved, best.witness, str(TimeLimitError()), True, share, bound)
    if best.doubt is not None:
        return Outcome(proved, best.witness, best.doubt[1], bound=bound)
    return Outcome(len(query.steps), best.witness, bound=bound)
