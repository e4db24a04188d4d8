"""What the branch and bound needs of a tree of nodes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.horizon import Corners
from hz_engine.search import proved_fraction
from hz_engine.search.incumbent import Incumbent

#: Open nodes, in a form that only their kind of tree reads. An empty list holds none.
NodeBatch: TypeAlias = list[Any]


class Tree(ABC):
    """Open nodes that hold every run which may still reach the incumbent's level."""

    #: Whether it can decide a query by itself, and so takes over from a tree that has given up.
    complete = False
    #: Whether a node stays open with a witness in it.
    keeps_witnesses = False

    def __init__(self, query: Query, best: Incumbent) -> None:
        self.query, self.best = query, best
        #: How many nodes were bounded, and the work that this took.
        self.nodes, self.effort = 0, 0.0
        #: Targets before this step are known to be out of reach.
        self.first = 0
        #: The query of the targets that are left, once it has ruled out all the others.
        self.rest: Query | None = None

    @staticmethod
    @abstractmethod
    def accepts(query: Query) -> bool:
        """Say whether the strategy is sound for this query, and worth trying."""

    @property
    @abstractmethod
    def busy(self) -> bool:
        """Whether another round can do anything."""

    @abstractmethod
    def round(self, deadline: Deadline) -> None:
        """Bound and split one batch of nodes."""

    @property
    @abstractmethod
    def proved(self) -> int:
        """In how many of the first steps no open node can reach the level."""

    @property
    def step(self) -> int:
        """The step that the work is at."""
        return self.proved

    @property
    def bound(self) -> float:
        """No run of an open node has a greater score."""
        return math.inf

    @property
    def uses_workers(self) -> bool:
        """Whether it keeps the workers busy by itself, so that they get no nodes of the first."""
        return False

    def starts(self, count: int) -> Floats:
        """Return up to this many starts from which good runs are likely."""
        return np.empty((0, hull(self.query.source).dim))

    def close(self) -> None:  # noqa: B027
        """Take back the work that it has sent elsewhere."""

    def open_starts(self) -> Corners | None:
        """Return boxes outside whose interiors every start is proved, if it keeps track of that."""
        return None

    def arrived_by(self) -> float:
        """Once it has proved the last step: a step by which every run was in the set to reach."""
        return math.inf

    def proved_share(self) -> float | None:
        """Estimate the share of the source that no open node starts in."""
        boxes = self.open_starts()
        return boxes and proved_fraction.outside_boxes(hull(self.query.source), *boxes)


class Sweeping(Tree):
    """A tree that only bounds, by ever finer sweeps through the steps."""

    def __init__(self, query: Query, best: Incumbent) -> None:
        super().__init__(query, best)
        self._proved, self._bound = 0, math.inf
        self._work: Iterator[None] | None = self._sweeps()

    @property
    def busy(self) -> bool:
        return self._work is not None

    @property
    def proved(self) -> int:
        return self._proved

    @property
    def bound(self) -> float:
        return self._bound

    def _go_on(self) -> None:
        if self._work is not None and next(self._work, True):
            self._work = None

    @abstractmethod
    def _sweeps(self) -> Iterator[None]:
        """Yield after each batch of work."""


class Divisible(Tree):
    """A tree whose nodes can be worked on elsewhere."""

    #: Whether sending its nodes costs much beside working on them.
    bulky = False

    @abstractmethod
    def give(self, parts: int, batches: int) -> NodeBatch:
        """Remove about one of so many parts of the open nodes, up to so many rounds' worth.

        It is empty if that is not worth sending.
        """

    @abstractmethod
    def accept(self, batch: NodeBatch) -> None:
        """Add open nodes."""

    @abstractmethod
    def leftovers(self) -> NodeBatch:
        """Return all open nodes."""

    @abstractmethod
    def twin(self) -> "Divisible":
        """Return a tree with no nodes and a copy of the incumbent, to be sent to a worker."""
