"""Bisecting the source, for queries with noise or with too many dimensions for vertices."""

import numpy as np

from hz_engine.arrays import Floats, Ints
from hz_engine.deadline import Deadline
from hz_engine.program.steps import hull
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.search.bounding.lookahead import GENERATORS, Lookahead
from hz_engine.search.query import Query

#: A batch holds about this many coefficients.
BATCH = 400_000
#: Bisection gives up with more open coordinates than this.
MAX_OPEN = 4_000_000


class Bisection:
    """The boxes of starts that are not yet proved to meet no target, largest first.

    Noise is never split, so bisection alone may not finish.
    """

    def __init__(self, query: Query) -> None:
        self.query, box = query, hull(query.source)
        self.lower, self.upper = box.lower[None], box.upper[None]
        self.tags: Ints = np.zeros(1, np.intp)
        self.nodes = 0
        self._lookahead = Lookahead(query)
        self._weights = _influence(query)
        widths = [s.b.size for step in query.steps[:2] for s in step.circuit.stages] or [1]
        self._batch = 1 + BATCH // (max(widths) * (box.dim + sum(widths) // 4 + GENERATORS))

    @property
    def proved(self) -> int:
        return int(self.tags.min(initial=len(self.query.steps)))

    @property
    def stuck(self) -> bool:
        """Whether more rounds are pointless: there is nothing to split, or far too much."""
        flat = self.nodes > 0 and not (self.lower[:1] < self.upper[:1]).any()
        return flat or self.lower.size > MAX_OPEN

    def round(self, deadline: Deadline) -> None:
        n = self._batch
        lower, upper, tags = self.lower[:n], self.upper[:n], self.tags[:n]
        self.nodes += len(tags)
        with np.errstate(all="ignore"):
            enclosure = Enclosure.of_boxes(lower, upper, GENERATORS)
            source = self._lookahead.obstacle(hull(self.query.source))
            inside = ~source.missed_by(enclosure, oblique=False)
            tags = self._lookahead.proved(enclosure, 0, tags, deadline)
        open_ = inside & (tags <= self.query.last)
        lower, upper, tags = lower[open_], upper[open_], tags[open_]
        widest = ((upper - lower) * self._weights).argmax(axis=1)
        axis = widest[:, None] == np.arange(lower.shape[1])
        middle = lower / 2 + upper / 2
        self.lower = np.concatenate([self.lower[n:], lower, np.where(axis, middle, lower)])
        self.upper = np.concatenate([self.upper[n:], np.where(axis, middle, upper), upper])
        self.tags = np.concatenate([self.tags[n:], tags, tags])


def _influence(query: Query) -> Floats:
    """Guess how much each coordinate of the start moves the neurons, from the first few steps."""
    box = hull(query.source)
    weights, slopes = np.full(box.dim, 1e-100), np.eye(box.dim)
    with np.errstate(all="ignore"):
        for step in query.steps[:8]:
            for stage in step.circuit.stages:
                bends = np.isfinite(stage.activation.lower) | np.isfinite(stage.activation.upper)
                slopes = slopes @ stage.transposed[: slopes.shape[1]]
                moved = np.abs(slopes[:, bends] if stage.bends else slopes).sum(axis=1)
                weights += np.nan_to_num(moved / moved.sum())
                slopes = slopes * np.where(bends, 0.5, 1.0)
    return weights
