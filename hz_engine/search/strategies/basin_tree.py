"""A strategy that proves no step by itself: it finds basins, in which the others' sets retire."""

from typing import TYPE_CHECKING

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.programs.query import Query
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.tree import Tree

if TYPE_CHECKING:
    from hz_engine.reach.basins import TimedBasin
    from hz_engine.search.basins.decrease import Basins


class BasinTree(Tree):
    def __init__(self, query: Query, best: Incumbent) -> None:
        super().__init__(query, best)
        self._basins: Basins | None = None

    @staticmethod
    def accepts(query: Query) -> bool:
        if query.staged or query.gap is not None or query.last < tuning.BASIN_MIN_STEPS:
            return False
        return len(set(query.steps[1:])) == 1

    @property
    def busy(self) -> bool:
        return self._basins is None or self._basins.busy

    @property
    def proved(self) -> int:
        return 0

    def round(self, deadline: Deadline) -> None:
        from hz_engine.search.basins.decrease import Basins

        if (basins := self._basins) is None:
            steps = int(np.clip(self.query.last, *tuning.BASIN_STEPS))
            basins = self._basins = Basins(self.query, steps)
        basins.round(deadline)
        self.nodes, self.effort, self.best.basins = basins.nodes, basins.effort, basins.found


def basins_of(query: Query, effort: float, deadline: Deadline) -> "tuple[TimedBasin, ...]":
    """Return those that a search would have found with this much counted work."""
    tree = BasinTree(query, Incumbent.of(query))
    while tree.accepts(query) and tree.busy and tree.effort < effort:
        tree.round(deadline)
    return tree.best.basins
