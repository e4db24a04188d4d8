"""The tuned path: simulation first, then the walk, or boxes and the MILP in turns."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.milp import BackendLike
from hz_engine.program.steps import hull
from hz_engine.search import proved_fraction
from hz_engine.search.backend_alone import solve
from hz_engine.search.boxes import Bisection
from hz_engine.search.branching.covering import coverings
from hz_engine.search.branching.walk import root, walkable
from hz_engine.search.hunt import Hunt
from hz_engine.search.points.falsification import Attack
from hz_engine.search.progress import Listener, Progress
from hz_engine.search.query import Outcome, Query, Witness
from hz_engine.search.workers.pool import Workers
from hz_engine.search.workers.sharing import Sharing

logger = logging.getLogger(__name__)

#: Runs simulated before anything else.
FIRST_RUNS = 256
#: Descent is tried when the walk has seen this many nodes, and again each time that triples.
FIRST_DESCENT = 200
#: Workers start when this many vertices are open; a smaller search ends before they can help.
SHARED_VERTICES = 1500
#: The first turn of bisection, in seconds. Grids and the MILP get four times as long.
FIRST_TURN = 0.0625
#: Once the MILP has ended in doubt, the others go on until their turns are this long.
LAST_HOPEFUL_TURN = 2.0
TIME_UP = "the time limit was reached"


def glance(query: Query, deadline: Deadline) -> Witness | None:
    """Return a witness if a handful of simulated runs has one."""
    if not query.polyhedral or query.last < 0:
        return None
    attack = Attack(query, deadline)
    return attack.test(attack.spread(FIRST_RUNS))


def decide_all(
    queries: Sequence[Query],
    steps: int,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers,
    listener: Listener | None,
) -> Outcome:
    """Decide whether any of several queries, each of so many steps, has a witness."""
    for query in queries:
        if not deadline.passed and (witness := glance(query, deadline)) is not None:
            return Outcome(0, witness)
    each = (decide(query, backend, deadline, workers, listener) for query in queries)
    return Outcome.combined(each, len(queries), steps)


def decide(
    query: Query,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers | None = None,
    listener: Listener | None = None,
) -> Outcome:
    """Search until the query is decided or the time is up."""
    if query.last < 0:
        return Outcome(len(query.steps))
    if not walkable(query):
        return _take_turns(query, backend, deadline, listener)
    outcome = _walk(query, deadline, workers, listener)
    if outcome.doubt is None or outcome.timed_out or query.polyhedral:
        return outcome
    logger.info("the sets' boxes do not decide step %d; the MILP goes on", outcome.proved)
    return solve(query, backend, deadline, outcome.proved, listener)


def _walk(
    query: Query, deadline: Deadline, workers: Workers | None, listener: Listener | None
) -> Outcome:
    source = hull(query.source)
    hunt = Hunt(query, {0: [root(source, query.scale, widen=True)]})
    walk, sharing, descent = hunt.walk, None, FIRST_DESCENT
    attack: Attack | None = None
    try:
        while (walk.frontier or (sharing and sharing.waiting)) and not hunt.settled:
            if deadline.passed:
                break
            if walk.frontier:
                hunt.round(deadline)
            if sharing is None and workers and workers.size and walk.vertices >= SHARED_VERTICES:
                sharing = Sharing(hunt, workers)
            if sharing is not None:
                sharing.exchange(deadline)
            if walk.nodes >= descent and walk.frontier and query.polyhedral and not hunt.settled:
                attack = attack or Attack(query, deadline)
                runs = np.concatenate([attack.from_starts(hunt.starts(1024)), attack.spread(512)])
                hunt.witness = attack.descend(runs, min(2 + walk.nodes // 200, 40))
                descent = 3 * walk.nodes
            if listener is not None and walk.frontier:
                listener(Progress(min(walk.frontier), query.last, walk.nodes))
    finally:
        if sharing is not None:
            sharing.recall()
    logger.info("the walk looked at %d cells", walk.nodes)
    proved = walk.proved if hunt.doubt is None else min(walk.proved, hunt.doubt.proved)
    if hunt.witness is not None:
        return Outcome(min(proved, hunt.witness.step), hunt.witness)
    if hunt.doubt is not None and (hunt.settled or not walk.frontier):
        return replace(hunt.doubt, proved=proved)
    if not walk.frontier:
        return Outcome(proved)
    # Cells in doubt are not kept, and of a set with no faces only the box is known.
    known = hunt.doubt is None and query.source is source
    part = proved_fraction.outside_cells(source, walk.open_cells()) if known else None
    return Outcome(proved, doubt=TIME_UP, timed_out=True, share=part)


def _take_turns(
    query: Query, backend: BackendLike, deadline: Deadline, listener: Listener | None
) -> Outcome:
    """No method is known to win beforehand, so they take turns of growing length."""
    boxes, attack = Bisection(query), Attack(query, deadline)
    grids = coverings(query) if query.noisy else iter(())
    solved, seconds = Outcome(0, doubt=TIME_UP, timed_out=True), FIRST_TURN
    proved, steps = 0, len(query.steps)
    while not deadline.passed:
        turn = deadline.within(seconds)
        while boxes.tags.size and not boxes.stuck and not turn.passed:
            boxes.round(deadline)
            if listener is not None:
                listener(Progress(min(boxes.proved, query.last), query.last, boxes.nodes))
        if not boxes.tags.size:
            return Outcome(steps)
        proved = max(proved, boxes.proved)
        if query.polyhedral:
            witness = attack.descend(attack.spread(1024), min(int(32 * seconds), 40))
            if witness is not None:
                return Outcome(min(proved, witness.step), witness)
        turn, alone = deadline.within(4 * seconds), boxes.stuck
        for covered in grids:
            if (proved := max(proved, covered)) == steps:
                return Outcome(steps)
            if turn.passed:
                alone = False
                break
        if solved.timed_out:
            turn = deadline if alone else deadline.within(4 * seconds)
            solved = solve(query, backend, turn, proved, listener)
            proved = max(proved, solved.proved)
        elif alone or seconds > LAST_HOPEFUL_TURN:
            return solved
        if solved.doubt is None:
            return solved
        seconds *= 2
    source = hull(query.source)
    part = (
        proved_fraction.outside_boxes(source, boxes.lower, boxes.upper)
        if query.source is source
        else None
    )
    return Outcome(proved, doubt=TIME_UP, timed_out=True, share=part)
