"""The way into the search: a query goes in, and an outcome comes out."""

import logging
import math
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace

from hz_engine.deadline import Deadline
from hz_engine.domains.native import thread_pool
from hz_engine.errors import TimeLimitError
from hz_engine.heap import Room
from hz_engine.milp import BackendLike
from hz_engine.programs.query import Query, SearchOutcome
from hz_engine.programs.steps import hull
from hz_engine.reach.relaxation import with_stages
from hz_engine.search import backend_alone, planner
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.falsification import random_simulation
from hz_engine.search.progress import Listener
from hz_engine.search.workers.pool import Workers

logger = logging.getLogger(__name__)


def decide_all(
    queries: Sequence[Query],
    steps: int,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers | None = None,
    listener: Listener | None = None,
) -> SearchOutcome:
    """Decide whether any of several queries, each of so many steps, has a witness."""
    for query in queries:
        if not deadline.passed and (witness := random_simulation(query, deadline)) is not None:
            return SearchOutcome(0, witness)
    each = (_decide(query, backend, deadline, workers, listener) for query in queries)
    return SearchOutcome.combined(each, len(queries), steps)


def simplified(query: Query, backend: BackendLike, deadline: Deadline) -> Query:
    """Return a staged query for the same verdict on every run, if only polyhedra can be met."""
    targets = {each for some in query.distinct_targets for each in some}
    if query.staged or not (plain := set(filter(query.is_plain, targets))):
        return query
    if (staged := with_stages(query.only(plain), hull(query.source).lower[None])) is None:
        return query
    outcome = decide_all([query.only(targets - plain)], len(query.steps), backend, deadline)
    return staged if outcome.witness is None and outcome.doubt is None else query


def _decide(
    query: Query,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers | None,
    listener: Listener | None,
) -> SearchOutcome:
    if query.polyhedral:
        return search(query, backend, deadline, workers, listener)
    # The boxes around sets with no known faces prove what they can, and the MILP does the rest.
    hulls = query.of_hulls()
    outcome = search(hulls, backend, deadline, workers, listener)
    while outcome.witness is not None and outcome.proved < outcome.witness.step:
        outcome = search(hulls.before(outcome.witness.step), backend, deadline, workers, listener)
    if outcome.timed_out or outcome.proved > query.last:
        return replace(outcome, share=None, unproved=())
    logger.info("the sets' boxes do not decide step %d; the MILP goes on", outcome.proved)
    return backend_alone.solve(query, backend, deadline, outcome.proved, listener)


def search(
    query: Query,
    backend: BackendLike,
    deadline: Deadline,
    workers: Workers | None = None,
    listener: Listener | None = None,
    score: float = -math.inf,
) -> SearchOutcome:
    """Search a polyhedral query for runs that beat `score`, until it is answered or time is up."""
    if query.last < 0:
        return SearchOutcome(len(query.steps), bound=score)
    best = Incumbent.of(query, score)
    if query.gap is not None and not deadline.passed:
        best.offer(random_simulation(query, deadline))
    workers, room = workers or Workers(), Room()
    while True:
        try:
            each = planner.planned(query, best, deadline, backend=backend, workers=workers)
        except TimeLimitError as error:
            return SearchOutcome(0, best.witness, str(error), timed_out=True)
        with (
            thread_pool.hired(workers.size * workers.local, each.sharing.idle),
            suppress(TimeLimitError),
            closing(each),
        ):
            while each.busy:
                deadline.check()
                room.keep(each.effort)
                each.round(deadline)
                if listener is not None and (progress := each.progress()) is not None:
                    listener(progress)
        logger.info("the search looked at %d nodes", each.nodes)
        if each.rest is None or best.settled:
            return each.outcome()
        # What was given up is searched again, and may have been about the other targets.
        query, best.doubt, best.closed = each.rest, None, -math.inf
