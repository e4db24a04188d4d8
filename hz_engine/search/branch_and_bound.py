"""The search: a tree of open nodes, the best run so far, and the level between them.

The query's shape chooses the tree, and others beside it that only bound. These and the
search for points share the processor by their counted effort. Workers, progress and the time limit
are handled here for all of them.
"""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.native import thread_pool
from hz_engine.errors import TimeLimitError
from hz_engine.heap import Room
from hz_engine.milp import BackendLike
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Outcome, Query
from hz_engine.search import backend_alone, tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.falsification import Falsifier, random_simulation
from hz_engine.search.progress import Listener, Progress
from hz_engine.search.strategies.box_tree import BoxTree
from hz_engine.search.strategies.cell_tree import CellTree
from hz_engine.search.strategies.grid_tree import GridTree, dimension
from hz_engine.search.strategies.linear_regions import crowded, enumerable
from hz_engine.search.strategies.paving_tree import PavingTree, pavable
from hz_engine.search.strategies.probe_tree import ProbeTree
from hz_engine.search.strategies.subdomain_tree import SubdomainTree
from hz_engine.search.strategies.tree import Divisible, Tree
from hz_engine.search.workers.pool import Workers
from hz_engine.search.workers.sharing import Sharing

logger = logging.getLogger(__name__)

#: How many starts of open nodes an ascent chooses from.
STARTS = 512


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


#: For the search for points and for each further tree, beside cells and beside subdomains.
BESIDE_CELLS = Allowance(0.03, 0.15, 0.7), Allowance(0.15, 0.5, 0.5)
BESIDE_SUBDOMAINS = Allowance(0.0, 1.0, 1.0), Allowance(0.02, 2.0, 3.0)
#: For grids of one or two states, where they are most often what decides.
IN_THE_PLANE = Allowance(0.02, 40.0, 0.1)
#: For enumerations at higher levels.
PROBING = Allowance(0.5, 0.4, 10.0)
#: For the search for points and for pavings, beside boxes. These delays are for each step.
BESIDE_BOXES, BESIDE_NOISY_BOXES = Allowance(0.02, 0.1, 3.0), Allowance(0.003, 1.5, 2.0)
PAVING = Allowance(0.006, 4.0, 10.0)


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
        if not deadline.passed and (witness := random_simulation(query, deadline)) is not None:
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
        best.offer(random_simulation(query, deadline))
    try:
        tree, others, for_points = _parts(query, best, backend, deadline)
    except TimeLimitError as error:
        return Outcome(0, best.witness, str(error), timed_out=True)
    falsifier, workers = Falsifier(query, best), workers or Workers()
    sharing, room = Sharing(tree, falsifier, workers, alone=not others), Room()
    with (
        thread_pool.hired(workers.size * workers.local, sharing.idle),
        suppress(TimeLimitError),
        sharing,
    ):
        while (tree.busy or sharing.waiting) and not best.settled:
            deadline.check()
            room.keep(tree.effort)
            due = (each for each, allowed in others if each.effort < allowed(tree.effort))
            other = next((each for each in due if each.busy and _may_prove(each)), None)
            past = falsifier.experience
            if past.effort < for_points(tree.effort) and tree.busy and not sharing.ascending:
                starts = _starts(tree, others, past.tries)
                sharing.ascend(starts, deadline, occupied=other is not None)
            elif other is not None:
                if not sharing.waiting:
                    other.first = tree.proved
                other.round(deadline)
                tree.first = max(tree.first, other.proved)
                if tree.first > query.last:
                    break
            elif tree.busy:
                tree.round(deadline)
            sharing.exchange(deadline, occupied=other is not None)
            if listener is not None and tree.busy:
                nodes = tree.nodes + sum(each.nodes for each, _ in others)
                listener(Progress(min(max(tree.step, tree.first), query.last), query.last, nodes))
    logger.info("the search looked at %d nodes", tree.nodes)
    return _outcome(tree, [each for each, _ in others])


def _parts(
    query: Query, best: Incumbent, backend: BackendLike, deadline: Deadline
) -> tuple[Divisible, list[tuple[Tree, Allowance]], Allowance]:
    """Return the tree, the others with their allowances, and that of the search for points."""
    if not query.staged:
        # A box's own probe has the centre of the noise, which is seldom the worst.
        points = BESIDE_NOISY_BOXES if query.noisy else BESIDE_BOXES
        points, paving = (replace(it, delay=it.delay * (query.last + 5)) for it in (points, PAVING))
        pavings = [PavingTree(query, best)] if pavable(query) else []
        return BoxTree(query, best), [(each, paving) for each in pavings], points
    if enumerable(query) and not crowded(query):
        cells, roots = (
            CellTree(query, best, deadline),
            SubdomainTree(query, best, backend, branching=False),
        )
        for_points, for_roots = (each.over(query.last) for each in BESIDE_CELLS)
        others: list[tuple[Tree, Allowance]] = [(roots, for_roots)]
        if query.gap is None:
            return cells, others, for_points
        return cells, [*others, (ProbeTree(query, best, [cells, roots]), PROBING)], for_roots
    others = []
    if query.noisy and (states := dimension(query)) <= tuning.GRID_MAX_DIMENSION:
        others = [(GridTree(query, best), IN_THE_PLANE if states <= 2 else BESIDE_SUBDOMAINS[1])]
    return SubdomainTree(query, best, backend), others, BESIDE_SUBDOMAINS[0]


def _may_prove(tree: Tree) -> bool:
    """Once a step of a verdict is in doubt, bounds alone can do nothing from there on."""
    doubt = tree.best.doubt
    return doubt is None or tree.query.gap is not None or tree.proved < doubt[0]


def _starts(tree: Tree, others: Sequence[tuple[Tree, Allowance]], tries: int) -> Floats:
    """Return the starts that the tree suggests, or every other time those of the last other."""
    found = others[-1][0].starts(STARTS) if others and tries % 2 else np.empty(0)
    return found if len(found) > 8 else tree.starts(STARTS)


def _outcome(tree: Tree, others: Sequence[Tree]) -> Outcome:
    query, best = tree.query, tree.best
    proved = max(tree.proved, tree.first)
    unfinished = proved <= query.last
    bound = min(each.bound for each in (tree, *others)) if unfinished else -math.inf
    bound = max(bound, best.closed, best.level)
    if best.doubt is not None:
        proved = min(proved, best.doubt[0])
    if best.settled and best.witness is not None:
        # Only a box stays open with its witness in it. A near miss may be at a step that is proved.
        if not isinstance(tree, BoxTree) or best.witness.score <= 0:
            proved = min(proved, best.witness.step)
        return Outcome(proved, best.witness)
    if unfinished:
        # Nodes in doubt are not kept.
        share = tree.proved_share() if best.doubt is None and query.gap is None else None
        return Outcome(proved, best.witness, str(TimeLimitError()), True, share, bound)
    if best.doubt is not None:
        return Outcome(proved, best.witness, best.doubt[1], bound=bound)
    return Outcome(len(query.steps), best.witness, bound=bound)
