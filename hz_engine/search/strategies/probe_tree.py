"""Walks at a level halfway from the incumbent's to the bound, where few cells are left open.

Each ends with a tighter bound, which a walk that goes deep does not have until it is over, or with
a much better run. Meanwhile its open cells are where to look for points.
"""

import math
from collections.abc import Sequence

from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Query
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.cell_tree import CellTree
from hz_engine.search.strategies.tree import Tree


class ProbeTree(Tree):
    def __init__(self, query: Query, best: Incumbent, others: Sequence[Tree]) -> None:
        super().__init__(query, best)
        self._others, self._bound = others, math.inf
        self._walk: CellTree | None = None

    @property
    def busy(self) -> bool:
        return -math.inf < self.best.level < self._bound

    @property
    def proved(self) -> int:
        return len(self.query.steps) if self._bound <= self.best.level else 0

    @property
    def bound(self) -> float:
        return self._bound

    def starts(self, count: int) -> Floats:
        return super().starts(count) if self._walk is None else self._walk.starts(count)

    def round(self, deadline: Deadline) -> None:
        walk, level = self._walk, self.best.level
        if walk is None or not walk.busy or walk.floor <= level:
            room = min(self._bound, *(each.bound for each in self._others)) - level
            room = min(room, 4 * (abs(level) + self.best.unit))
            self._walk = walk = CellTree(self.query, self.best, deadline)
            walk.floor, walk.first = level + room / 2, self.first
        nodes, effort = walk.nodes, walk.effort
        walk.round(deadline)
        self.nodes, self.effort = (
            self.nodes + walk.nodes - nodes,
            self.effort + walk.effort - effort,
        )
        if not walk.busy:
            self._bound = min(self._bound, walk.level)
