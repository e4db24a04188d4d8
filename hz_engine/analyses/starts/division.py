"""What the ways of dividing one source share: the tally, and the work of several processes."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hz_engine.analyses.starts.sources import StartSource
from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.tolerances import SEPARATION
from hz_engine.programs.query import Query, Target
from hz_engine.programs.steps import hull
from hz_engine.search.workers.pool import Workers
from hz_engine.sets.form import Form

logger = logging.getLogger(__name__)

#: Coordinates whose sizes differ by more than this factor are in different units.
MIXED = 1e3


@dataclass
class Part:
    """Pieces, each an array in the form that its divider keeps, and their share of the source."""

    pieces: list[Floats] = field(default_factory=list)
    share: float = 0.0

    def add(self, pieces: Sequence[Floats], share: float) -> None:
        self.pieces += pieces
        self.share += share


@dataclass
class Tally:
    """The starts that are decided, the share that was given up, and the batches still open."""

    open_: list[Any]
    safe: Part = field(default_factory=Part)
    unsafe: Part = field(default_factory=Part)
    lost: float = 0.0
    #: Whether a round was cut short, so that some starts may be nowhere in the tally.
    late: bool = False

    def lose(self, share: float) -> None:
        """Give up some starts. They count even if they have no volume."""
        self.lost += max(share, math.ulp(0.0))

    def merge(self, other: "Tally") -> None:
        self.open_ += other.open_
        self.safe.add(other.safe.pieces, other.safe.share)
        self.unsafe.add(other.unsafe.pieces, other.unsafe.share)
        self.lost += other.lost
        self.late |= other.late


class Divider(ABC):
    """A way of dividing the query's source. It is sent to workers."""

    #: Whether it comes to an end with nothing left over.
    exact = True

    def __init__(self, query: Query, source: StartSource) -> None:
        self.query, self.source = query, source
        #: The coordinates that are fixed in the source, and unknown in the query.
        self.parameters = np.empty(0, np.intp)

    @abstractmethod
    def begin(self) -> list[Any]:
        """Return the whole source as open batches."""

    @abstractmethod
    def round(self, tally: Tally, deadline: Deadline) -> None:
        """Work on one open batch. If time runs out, what is left of it may be dropped."""

    @abstractmethod
    def forms(self, pieces: Sequence[Floats]) -> list[Form]:
        """Return sets whose union is that of the pieces: fewer, where that is cheap."""

    def count(self, batch: Any) -> int:
        """Return in how many parts a batch can be dealt out."""
        return 1

    def only(self, batch: Any, chosen: Bools) -> Any:
        return batch


def in_own_units(query: Query, target: Target) -> Floats | None:
    """Return a target's offsets, widened by the size of each face's own coordinates.

    A verdict widens by the largest coordinate, and what lies between the two is on neither side.
    This is None unless that is far more, as it is for an angle beside an orbit's radius.
    """
    (normals, offsets), source = target.faces, hull(query.source)
    sizes = np.abs(offsets) + np.abs(normals) @ np.maximum(source.upper, -source.lower)
    mixed = (query.scale * np.abs(normals).sum(axis=1) > MIXED * sizes).any()
    return np.asarray(offsets + SEPARATION * sizes) if mixed else None


def work(divider: Divider, tally: Tally, seconds: float, time_limit: float | None) -> Tally:
    """Go on for about so many seconds, and never past the limit. Workers get this task."""
    pause, deadline = Deadline.after(seconds), Deadline.after(time_limit)
    try:
        while tally.open_:
            deadline.check()
            divider.round(tally, deadline)
            if pause.passed:
                break
    except TimeLimitError:
        tally.late = True
    return tally


def share_work(
    divider: Divider, tally: Tally, seconds: float, deadline: Deadline, workers: Workers
) -> None:
    """Deal the open batches out, and work beside the workers. A task that fails is taken back."""
    hands: list[list[Any]] = [[] for _ in range(workers.size + 1)]
    for batch in tally.open_:
        turns = np.arange(divider.count(batch)) % len(hands)
        for k in np.unique(turns):
            hands[k].append(divider.only(batch, turns == k))
    tally.open_, tasks = hands[0], []
    for hand in filter(None, hands[1:]):
        try:
            task = divider, Tally(list(hand)), seconds, deadline.remaining
            tasks.append((hand, workers.executor.submit(work, *task)))
        except Exception as error:
            _take_back(tally, hand, error, workers)
    work(divider, tally, seconds, deadline.remaining)
    for hand, future in tasks:
        try:
            remaining = deadline.remaining
            tally.merge(future.result(None if remaining is None else remaining + seconds))
        except TimeoutError:
            tally.open_ += hand
        except Exception as error:
            _take_back(tally, hand, error, workers)


def _take_back(tally: Tally, hand: list[Any], error: Exception, workers: Workers) -> None:
    logger.warning("a worker failed, and the work goes on in one process: %r", error)
    tally.open_ += hand
    workers.size = 0
