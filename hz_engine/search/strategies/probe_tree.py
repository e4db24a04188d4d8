"""Enumerations at a level halfway from the incumbent's to the bound, where few cells are left open.

Each ends with a tighter bound, which one that goes deep does not have until it is over, or with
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
        self._probe: CellTree | None = None

    @staticmethod
    def accepts(query: Query) -> bool:
        return query.gap is not None and CellTree.accepts(query)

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
        return super().starts(count) if self._probe is None else self._probe.starts(count)

    def round(self, deadline: Deadline) -> None:
        probe, level = self._probe, self.best.level
        if probe is None or not probe.busy or probe.floor <= level:
            room = min(self._bound, *(each.bound for each in self._others)) - level
            room = min(room, 4 * (abs(level) + self.best.unit))
            self._probe = probe = CellTree(self.query, self.best, deadline)
            probe.floor, probe.first = level + room / 2, self.first
        nodes, effort = probe.nodes, probe.effort
        probe.round(deadline)
        self.nodes, self.effort = (
            self.nodes + probe.nodes - nodes,
            self.effort + probe.effort - effort,
        )
        if not probe.busy:
            self._bound = min(self._bound, probe.level)
