"""What a worker is asked to do: explore some nodes, or look for points."""

from contextlib import suppress
from typing import NamedTuple

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError
from hz_engine.numerics.arrays import Floats
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.falsification import Experience, Falsifier
from hz_engine.search.strategies.tree import Divisible, NodeBatch
from hz_engine.search.workers.worker import cancelled


class Report(NamedTuple):
    """All that a worker knows."""

    best: Incumbent
    leftovers: NodeBatch
    nodes: int = 0
    effort: float = 0.0
    experience: Experience | None = None


# These are plain classes, since Dask would look through every node of a list or a dataclass.
class Exploration:
    """Work on some nodes for a turn or until the cancel flag, and never for more than `seconds`."""

    def __init__(
        self,
        tree: Divisible,
        batch: NodeBatch,
        turn: float,
        seconds: float | None,
        rings: int | None,
    ) -> None:
        self.batch, self._tree, self._limits = batch, tree.twin(), (turn, seconds, rings)

    def __call__(self) -> Report:
        tree, (turn, seconds, rings) = self._tree, self._limits
        pause, deadline = Deadline.after(turn), Deadline.after(seconds)
        tree.accept(self.batch)
        with suppress(TimeLimitError):
            while tree.busy and not tree.best.settled:
                tree.round(deadline)
                if pause.passed or cancelled(rings):
                    break
        return Report(tree.best, tree.leftovers(), tree.nodes, tree.effort)


class Ascent:
    """The next try of a search for points."""

    def __init__(
        self, falsifier: Falsifier, starts: Floats, first: int, seconds: float | None
    ) -> None:
        self.batch: NodeBatch = []
        self._falsifier, self._arguments = falsifier.twin(), (starts, first, seconds)

    def __call__(self) -> Report:
        falsifier, (starts, first, seconds) = self._falsifier, self._arguments
        with suppress(TimeLimitError):
            falsifier.ascend(starts, first, Deadline.after(seconds))
        return Report(falsifier.best, [], experience=falsifier.experience)


Task = Exploration | Ascent


def perform(task: Task) -> Report:
    return task()
