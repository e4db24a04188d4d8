"""Following the cells of a graph on workers. A batch that fails is taken back."""

import logging
from concurrent.futures import FIRST_COMPLETED, Future, wait

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError
from hz_engine.numerics.arrays import Ints
from hz_engine.reach.abstraction.following import FollowedCells, Follower
from hz_engine.reach.abstraction.graph import BATCH, FEW, CellGraph
from hz_engine.reach.abstraction.images import GraphCells
from hz_engine.search.workers.pool import Workers
from hz_engine.search.workers.sharing import MAX_FAILURES, PATIENCE_SECONDS

logger = logging.getLogger(__name__)


# It is a plain class, since Dask would look through every field of a dataclass.
class Following:
    def __init__(self, follower: Follower, cells: GraphCells, seconds: float | None) -> None:
        self._follower, self._cells, self._seconds = follower.copy(), cells, seconds

    def __call__(self) -> FollowedCells | None:
        try:
            return self._follower(self._cells, Deadline.after(self._seconds))
        except TimeLimitError:
            return None


def _perform(task: Following) -> FollowedCells | None:
    return task()


class Distribution:
    """The calling process follows cells too, and does all the rest."""

    def __init__(self, graph: CellGraph, workers: Workers) -> None:
        self._graph, self._workers, self._failures = graph, workers, 0
        graph.batches = workers.size + 1
        self._tasks: dict[Future[FollowedCells | None], Ints] = {}

    def advance(self, deadline: Deadline) -> None:
        """Do what `CellGraph.advance` does, while the workers have batches of their own."""
        graph, size = self._graph, self._workers.size
        for future in [each for each in self._tasks if each.done()]:
            self._collect(future)
        if not graph.waiting or not self._tasks:
            graph.link(deadline)
        # Two for each worker, so that none waits for the next call; and equal parts of the last.
        count = min(max(-(-graph.waiting // (size + 1)), FEW // 2), BATCH)
        while (
            len(self._tasks) < size * (1 + (graph.waiting > (size + 1) * count))
            and graph.waiting > count
            and self._failures < MAX_FAILURES
        ):
            self._send(graph.take(count), deadline)
        if graph.waiting or not self._tasks:
            graph.advance(deadline, count)
            return
        patience = deadline.within(PATIENCE_SECONDS).remaining
        if not wait(self._tasks, patience, FIRST_COMPLETED).done:
            self._failures += 1
            self.recall()

    def recall(self) -> None:
        for future, taken in self._tasks.items():
            future.cancel()
            self._graph.give(taken, None)
        self._tasks.clear()

    def _send(self, taken: Ints, deadline: Deadline) -> None:
        task = Following(self._graph.follower, self._graph.cells(taken), deadline.remaining)
        try:
            self._tasks[self._workers.executor.submit(_perform, task)] = taken
        except Exception as error:
            self._failures = MAX_FAILURES - 1
            self._fail(taken, error)

    def _collect(self, future: Future[FollowedCells | None]) -> None:
        taken = self._tasks.pop(future)
        try:
            followed = future.result()
        except Exception as error:
            self._fail(taken, error)
        else:
            self._graph.give(taken, followed)

    def _fail(self, taken: Ints, error: Exception) -> None:
        logger.warning("a worker failed, and its part is being done again: %r", error)
        self._failures += 1
        self._graph.give(taken, None)
