"""The backward fixed point: from which cells, at which steps, a path of the graph leads to a hit.

It is computed as the chance that a random walk fails, which is kept from underflowing, so that it
is zero only where no path fails. The walks that do fail say which cells are worth splitting.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.reach.abstraction.partition import Edges
from hz_engine.reach.abstraction.windows import StepWindow

#: A chance that is not zero is at least this.
LEAST = 1e-120


class Failures(NamedTuple):
    #: For each cell, whether a run that is in it at step 0 may fail.
    at_first: Bools
    #: For each cell, how often the walks that may fail pass through it.
    flow: Floats
    #: No run from the starts fails before this step.
    earliest: float


@dataclass(eq=False)
class Walks:
    """A walk goes from a cell to one of its images, and so many steps later to a cell of that."""

    owners: Ints
    delays: Ints
    edges: Edges
    #: As `Findings` has them. Each column has a window here.
    hits: NDArray[np.uint64]
    windows: Sequence[StepWindow]
    horizon: int
    #: Whether a walk ends at its first hit. If not, the flow reaches every later hit too.
    absorbing: bool
    #: In the flow, a walk counts with this power of its chance of failing from there on.
    tilt: float
    #: How many entries of matrices and arrays have been gone through, and in how many passes.
    entries: int = 0
    passes: int = 0
    #: The masks that were last asked for, and the cells that have a hit in them.
    _last: tuple[tuple[int, ...], Ints] = field(default_factory=lambda: ((), np.empty(0, np.intp)))

    def failures(self, starts: Floats, deadline: Deadline) -> Failures:
        """Walk from each cell that has a weight among the `starts`."""
        count, edges = len(self.hits), self.edges
        totals = np.bincount(edges.images, edges.weights, self.owners.size)
        totals *= np.bincount(self.owners, minlength=count)[self.owners]
        weights = edges.weights / totals[edges.images]
        onward = scipy.sparse.coo_array(
            (weights, (edges.images, edges.cells)), (self.owners.size, count)
        )
        late = self._late(onward, deadline)
        # The leading bits of each chance are enough for the flow, and are zero only if it is.
        chances = np.empty((self.horizon + 1, count), np.uint16)
        chances[-1], line, now = (
            _leading(late),
            _DelayLine(self.delays, self._times(onward, late)),
            late,
        )
        for t in deadline.watched(reversed(range(self.horizon))):
            now = self._summed(line.due(t))
            now[self._hit(t)] = 1.0
            chances[t] = _leading(now)
            line.put(self._times(onward, now))
        at_first = now > 0
        starts = np.where(at_first, starts, 0.0)
        if not starts.any():
            return Failures(at_first, starts, np.inf)
        used = np.asarray(chances.any(axis=0))
        kept = np.flatnonzero(used[edges.cells])
        back = scipy.sparse.coo_array(
            (weights[kept], (edges.cells[kept], edges.images[kept])), onward.shape[::-1]
        )
        flow, earliest = self._flow(
            back, starts / np.maximum(now, LEAST) ** self.tilt, chances, deadline
        )
        return Failures(at_first, np.maximum(flow, starts * 1e-100), earliest)

    def _late(self, onward: Any, deadline: Deadline) -> Floats:
        """Return the chances from the horizon on, where they do not depend on the step."""
        count, hit = len(self.hits), self._hit(self.horizon)
        chances, known = np.zeros(count), 0
        chances[hit] = 1.0
        while known < (known := int(np.count_nonzero(chances))):
            deadline.check()
            chances = self._summed(self._times(onward, chances))
            chances[hit] = 1.0
        return chances

    def _flow(
        self, back: Any, mass: Floats, chances: NDArray[np.uint16], deadline: Deadline
    ) -> tuple[Floats, float]:
        flow, earliest = np.zeros(mass.size), self.horizon
        powers = _widened(np.arange(1 << 14, dtype=np.uint16)) ** self.tilt
        line = _DelayLine(self.delays, np.zeros(self.owners.size))
        for t in deadline.watched(range(self.horizon)):
            arriving = line.due(t)
            mass = self._times(back, arriving) if t else mass
            mass = _floored(mass) * (chances[t] > 0)
            flow += mass * powers[chances[t]]
            if mass[hit := self._hit(t)].any():
                earliest = min(earliest, t)
                mass[hit] *= not self.absorbing
            line.put(mass[self.owners])
        if chances[-1].any():
            late, hit, seen = _widened(chances[-1]), self._hit(self.horizon), np.zeros(mass.size)
            mass = self._times(back, line.totals()) if self.horizon else mass
            while ((mass := _floored(mass) * (late > 0)) * (seen == 0)).any():
                deadline.check()
                seen += mass
                mass[hit] *= not self.absorbing
                mass = self._times(back, mass[self.owners])
            flow += seen * powers[chances[-1]]
        return flow, earliest

    def _summed(self, of_images: Floats) -> Floats:
        return _floored(np.asarray(np.bincount(self.owners, of_images, len(self.hits)), np.float64))

    def _times(self, matrix: Any, vector: Floats) -> Floats:
        self.entries, self.passes = (
            self.entries + matrix.nnz + 4 * sum(matrix.shape),
            self.passes + 1,
        )
        return np.asarray(matrix @ vector).reshape(-1)

    def _hit(self, t: int) -> Ints:
        """Return the cells from which a run at this step may fail before it is in an image."""
        masks = tuple(self._masks(t))
        if masks != self._last[0]:
            found = np.zeros(len(self.hits), np.bool_)
            for column, mask in zip(self.hits.T, masks, strict=True):
                if mask:
                    found |= column & np.uint64(mask) > 0
            self._last = masks, np.flatnonzero(found)
        return self._last[1]

    def _masks(self, t: int) -> Iterator[int]:
        for _, first, last in self.windows:
            if last > self.horizon:
                first, last = min(first, self.horizon), np.inf
            low, high = int(min(max(first - t, 0), 63)), int(min(max(last - t + 1, 0), 63))
            yield max((1 << high) - (1 << low), 0)


class _DelayLine:
    """A value that is put in for an image at one step comes out its delay later, or earlier."""

    def __init__(self, delays: Ints, values: Floats) -> None:
        self._delays, self._firsts, self._values = (
            delays,
            delays.cumsum() - delays,
            values.repeat(delays),
        )
        self._periods = np.maximum(np.arange(delays.max(initial=0) + 1), 1)
        self._places = self._firsts

    def due(self, t: int) -> Floats:
        self._places = self._firsts + (t % self._periods)[self._delays]
        return np.asarray(self._values[self._places])

    def put(self, values: Floats) -> None:
        """Put in the values of the step that was last asked for."""
        self._values[self._places] = values

    def totals(self) -> Floats:
        return np.add.reduceat(self._values, self._firsts) if self._firsts.size else self._values


def _floored(chances: Floats) -> Floats:
    return np.asarray(np.maximum(chances, LEAST * (chances > 0)))


def _leading(chances: Floats) -> NDArray[np.uint16]:
    return (chances.view(np.uint64) >> np.uint64(48)).astype(np.uint16)


def _widened(leading: NDArray[np.uint16]) -> Floats:
    return (leading.astype(np.uint64) << np.uint64(48)).view(np.float64)
