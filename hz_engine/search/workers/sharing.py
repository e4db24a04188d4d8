"""Handing subtrees of a hunt to workers. A task that fails is taken back, so no cell is lost."""

import logging
from concurrent.futures import FIRST_COMPLETED, Future, wait

from hz_engine.deadline import Deadline
from hz_engine.search.branching.walk import BATCH, Frontier
from hz_engine.search.hunt import Hunt, Report, explore
from hz_engine.search.workers.pool import Workers

logger = logging.getLogger(__name__)

#: A task returns what is left after this long, so that work is spread evenly and can be stopped.
TASK_SECONDS = 0.25
#: Fewer vertices than this are not worth sending.
SMALLEST_TASK = 1000
#: After this many failed tasks the hunt goes on alone.
MAX_FAILURES = 8
#: With nothing else to do, the hunt redoes a task that has been silent for this long.
PATIENCE_SECONDS = 10.0


class Sharing:
    """The tasks that are out, each with the cells that it was given."""

    def __init__(self, hunt: Hunt, workers: Workers) -> None:
        self._hunt, self._workers = hunt, workers
        self._tasks: dict[Future[Report], Frontier] = {}
        self._ready = False
        self._failures = 0

    @property
    def waiting(self) -> bool:
        """Whether any cells are out."""
        return any(self._tasks.values())

    def exchange(self, deadline: Deadline) -> None:
        """Take in finished tasks and send out new ones. Block only when idle."""
        walk = self._hunt.walk
        if not walk.frontier and self.waiting:
            patience = deadline.within(PATIENCE_SECONDS).remaining
            if not wait(self._tasks, patience, FIRST_COMPLETED).done:
                self._failures += 1
                self.recall()
        for future in [each for each in self._tasks if each.done()]:
            self._collect(future)
        if self._failures >= MAX_FAILURES:
            return
        if not self._ready:
            # An empty task first: while the workers start up, they hold no cells.
            for _ in range(self._workers.size - len(self._tasks)):
                self._send({})
            return
        # Two for each worker, so that none waits for the next exchange.
        while len(self._tasks) < 2 * self._workers.size and self._failures < MAX_FAILURES:
            share = min(BATCH, walk.vertices // (self._workers.size + 2))
            if share < SMALLEST_TASK:
                break
            step = min(walk.frontier)
            self._send({step: [walk.take(step, share)]})

    def recall(self) -> None:
        """Take back all cells that are out."""
        for future, frontier in self._tasks.items():
            future.cancel()
            self._hunt.merge(Report(frontier, 0, None, None))
        self._tasks.clear()

    def _send(self, frontier: Frontier) -> None:
        try:
            future = self._workers.executor.submit(
                explore, self._hunt.query, frontier, TASK_SECONDS
            )
        except Exception as error:
            self._failures = MAX_FAILURES - 1
            self._fail(frontier, error)
        else:
            self._tasks[future] = frontier

    def _collect(self, future: Future[Report]) -> None:
        frontier = self._tasks.pop(future)
        try:
            report = future.result()
        except Exception as error:
            self._fail(frontier, error)
        else:
            self._ready = True
            self._hunt.merge(report)

    def _fail(self, frontier: Frontier, error: Exception) -> None:
        logger.warning("a worker failed, and its part is being done again: %r", error)
        self._failures += 1
        self._hunt.merge(Report(frontier, 0, None, None))
