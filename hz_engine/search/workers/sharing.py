"""Handing work to workers. A task that fails is taken back, so no node is lost."""

import logging
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait

from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Floats
from hz_engine.search import tuning
from hz_engine.search.points.falsification import Falsifier
from hz_engine.search.strategies.tree import Divisible, NodeBatch
from hz_engine.search.workers.pool import Workers
from hz_engine.search.workers.tasks import Ascent, Exploration, Report, Task, perform

logger = logging.getLogger(__name__)

#: After this many failed tasks the search goes on alone.
MAX_FAILURES = 8
#: With nothing else to do, the search redoes a task that has been silent for this long.
PATIENCE_SECONDS = 10.0


class Sharing:
    """The tasks that are out."""

    def __init__(
        self, tree: Divisible, falsifier: Falsifier, workers: Workers, *, alone: bool = False
    ) -> None:
        """The tree is `alone` if no other's share of the work depends on its effort."""
        self._tree, self._falsifier, self._workers = tree, falsifier, workers
        # Nodes may stay out for long only in a verdict, whose level stays where it is.
        self._unhurried = alone and tree.bulky and tree.query.gap is None and workers.local
        self._tasks: dict[Future[Report], Task] = {}
        self._ready = False
        #: The size of a batch, which follows what a worker gets through in a turn.
        self._batches = 1
        self._failures, self._begun = 0, time.monotonic()

    @property
    def waiting(self) -> bool:
        """Whether any nodes are out."""
        return any(task.batch for task in self._tasks.values())

    @property
    def ascending(self) -> bool:
        """Whether the search for points is out."""
        return any(isinstance(task, Ascent) for task in self._tasks.values())

    def idle(self) -> int:
        """Return how many workers have nothing to do."""
        return max(self._workers.size - sum(not each.done() for each in self._tasks), 0)

    def ascend(self, starts: Floats, deadline: Deadline, *, occupied: bool) -> None:
        """Look for points, on a worker unless waiting for one would put off a quick find."""
        patient = occupied or (self._turn > tuning.TASK_SECONDS and not self._unhurried)
        if self._ready and self._failures < MAX_FAILURES and (patient or self.idle()):
            self._send(Ascent(self._falsifier, starts, self._tree.first, deadline.remaining))
        else:
            self._falsifier.ascend(starts, self._tree.first, deadline)

    def exchange(self, deadline: Deadline, *, occupied: bool, sending: bool = True) -> None:
        """Take in finished tasks and send out nodes. With nothing else to do, wait for some."""
        tree, workers = self._tree, self._workers
        if not workers.size:
            return
        if not (tree.busy or occupied) and self.waiting:
            workers.ring()
            patience = deadline.within(PATIENCE_SECONDS).remaining
            if not wait(self._tasks, patience, FIRST_COMPLETED).done:
                self._failures += 1
                self.recall()
        for future in [each for each in self._tasks if each.done()]:
            self._collect(future)
        if not sending or self._failures >= MAX_FAILURES or tree.effort < tuning.SHARED_EFFORT:
            return
        if not self._ready:
            # An empty task first: while the workers start up, they hold no nodes.
            for _ in range(workers.size - len(self._tasks)):
                self._explore([], deadline)
            return
        # Two for each worker, so that none waits for the next exchange; but none behind an ascent.
        while (
            len(self._tasks) < 2 * workers.size - self.ascending and self._failures < MAX_FAILURES
        ):
            if not (batch := tree.give(workers.size + 2, self._batches)):
                break
            if not tree.busy:
                tree.accept(batch)  # Waiting for the last node would only call it back.
                break
            self._explore(batch, deadline)

    def recall(self) -> None:
        """Take back all nodes that are out."""
        self._workers.ring()
        for future, task in self._tasks.items():
            future.cancel()
            self._tree.accept(task.batch)
        self._tasks.clear()

    @property
    def _turn(self) -> float:
        return min(
            max(tuning.TASK_SHARE * (time.monotonic() - self._begun), tuning.TASK_SECONDS),
            tuning.LONGEST_TASK,
        )

    def _explore(self, batch: NodeBatch, deadline: Deadline) -> None:
        turn = tuning.UNHURRIED_TASK if self._unhurried else self._turn
        self._send(Exploration(self._tree, batch, turn, deadline.remaining, self._workers.rings))

    def _send(self, task: Task) -> None:
        try:
            self._tasks[self._workers.executor.submit(perform, task)] = task
        except Exception as error:
            self._failures = MAX_FAILURES - 1
            self._fail(task, error)

    def _collect(self, future: Future[Report]) -> None:
        tree, task = self._tree, self._tasks.pop(future)
        try:
            report = future.result()
        except Exception as error:
            self._fail(task, error)
        else:
            self._ready = True
            if task.batch:
                wanted = self._batches // 2 if report.leftovers else self._batches + 1
                self._batches = min(max(wanted, 1), tuning.TASK_BATCHES)
            tree.accept(report.leftovers)
            tree.best.merge(report.best)
            tree.nodes, tree.effort = tree.nodes + report.nodes, tree.effort + report.effort
            self._falsifier.experience = report.experience or self._falsifier.experience

    def _fail(self, task: Task, error: Exception) -> None:
        logger.warning("a worker failed, and its part is being done again: %r", error)
        self._failures += 1
        self._tree.accept(task.batch)
