"""Handing subtrees to workers. A task that fails is taken back, so no node is lost."""

import logging
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import NamedTuple

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError
from hz_engine.search.branching.tree import Divisible, Parcel
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.workers.pool import Workers

logger = logging.getLogger(__name__)

#: A task returns what is left after this long, so that work is spread evenly and can be stopped.
TASK_SECONDS = 0.25
#: In a long search it takes this share of the time so far, up to the second number of seconds.
TASK_SHARE, LONGEST_TASK = 0.1, 1.0
#: After this many failed tasks the search goes on alone.
MAX_FAILURES = 8
#: With nothing else to do, the search redoes a task that has been silent for this long.
PATIENCE_SECONDS = 10.0


class Report(NamedTuple):
    """All that a worker knows."""

    leftovers: Parcel
    best: Incumbent
    nodes: int
    effort: float


def explore(tree: Divisible, parcel: Parcel, turn: float, seconds: float | None) -> Report:
    """Work on these nodes for a turn, and never for more than `seconds`. Workers get this task."""
    pause, deadline = Deadline.after(turn), Deadline.after(seconds)
    tree.accept(parcel)
    with suppress(TimeLimitError):
        while tree.busy and not tree.best.settled:
            tree.round(deadline)
            if pause.passed:
                break
    return Report(tree.leftovers(), tree.best, tree.nodes, tree.effort)


class Sharing:
    """The tasks that are out, each with the nodes that it was given."""

    def __init__(self, tree: Divisible, workers: Workers) -> None:
        self._tree, self._workers = tree, workers
        self._tasks: dict[Future[Report], Parcel] = {}
        self._ready = False
        self._failures, self._begun = 0, time.monotonic()

    @property
    def waiting(self) -> bool:
        """Whether any nodes are out."""
        return any(self._tasks.values())

    def exchange(self, deadline: Deadline) -> None:
        """Take in finished tasks and send out new ones. Block only when idle."""
        if not self._tree.busy and self.waiting:
            patience = deadline.within(PATIENCE_SECONDS).remaining
            if not wait(self._tasks, patience, FIRST_COMPLETED).done:
                self._failures += 1
                self.recall()
        for future in [each for each in self._tasks if each.done()]:
            self._collect(future)
        if self._failures >= MAX_FAILURES:
            return
        if not self._ready:
            # An empty task first: while the workers start up, they hold no nodes.
            for _ in range(self._workers.size - len(self._tasks)):
                self._send([], deadline)
            return
        # Two for each worker, so that none waits for the next exchange.
        while len(self._tasks) < 2 * self._workers.size and self._failures < MAX_FAILURES:
            if not (parcel := self._tree.give(self._workers.size + 2)):
                break
            self._send(parcel, deadline)

    def recall(self) -> None:
        """Take back all nodes that are out."""
        for future, parcel in self._tasks.items():
            future.cancel()
            self._tree.accept(parcel)
        self._tasks.clear()

    def _send(self, parcel: Parcel, deadline: Deadline) -> None:
        try:
            turn = min(TASK_SHARE * (time.monotonic() - self._begun), LONGEST_TASK)
            task = self._tree.twin(), parcel, max(turn, TASK_SECONDS), deadline.remaining
            future = self._workers.executor.submit(explore, *task)
        except Exception as error:
            self._failures = MAX_FAILURES - 1
            self._fail(parcel, error)
        else:
            self._tasks[future] = parcel

    def _collect(self, future: Future[Report]) -> None:
        tree, parcel = self._tree, self._tasks.pop(future)
        try:
            report = future.result()
        except Exception as error:
            self._fail(parcel, error)
        else:
            self._ready = True
            tree.accept(report.leftovers)
            tree.best.merge(report.best)
            tree.nodes, tree.effort = tree.nodes + report.nodes, tree.effort + report.effort

    def _fail(self, parcel: Parcel, error: Exception) -> None:
        logger.warning("a worker failed, and its part is being done again: %r", error)
        self._failures += 1
        self._tree.accept(parcel)
