"""Looking for a counterexample in a thin strip, while the boxes get nowhere. It proves nothing."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hz_engine.deadline import Deadline
from hz_engine.programs.query import Query
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.box_tree import BoxTree
from hz_engine.search.strategies.tree import Sweeping

if TYPE_CHECKING:
    from hz_engine.search.points.strips import Strips


class StripTree(Sweeping):
    """Its effort counts for more, the more tries have come no nearer to an answer."""

    def __init__(self, query: Query, best: Incumbent, boxes: BoxTree) -> None:
        super().__init__(query, best)
        self._boxes, self._left, self._weight = boxes, 1.0, 1.0
        self._strips: Strips | None = None

    @staticmethod
    def accepts(query: Query) -> bool:
        return not query.staged and query.last > 1

    def round(self, deadline: Deadline) -> None:
        if self._strips is None:
            from hz_engine.search.points.strips import Strips

            self._strips = Strips(self.query, self.best)
        self._strips.deadline, before = deadline, self._strips.effort
        self._go_on()
        self.effort += self._weight * (self._strips.effort - before)

    def _sweeps(self) -> Iterator[None]:
        strips = self._strips
        assert strips is not None
        while True:
            left, self._left = self._left, self._boxes.open_volume
            if self._left < (1 - tuning.STRIP_PROGRESS) * left:
                self.effort += self.effort / 2 + tuning.STRIP_PAUSE
                yield
                continue
            promising = yield from strips.attempt()
            self._weight = 1.0 if promising else self._weight * tuning.STRIP_FADING
