"""The tree whose nodes are linear regions: for few dimensions and no noise."""

import math
from dataclasses import replace

import numpy as np

from hz_engine.deadline import NEVER, Deadline
from hz_engine.domains.native.loading import LOADER
from hz_engine.errors import TimeLimitError
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ROUNDING, SEPARATION
from hz_engine.programs.query import Query, Witness, unconfirmed
from hz_engine.programs.steps import hull
from hz_engine.reach.horizon import Corners
from hz_engine.search import proved_fraction, tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.runs import Runs
from hz_engine.search.strategies.linear_regions import (
    BOUND,
    PROVED,
    Hit,
    RegionEnumeration,
    crowded,
    enumerable,
)
from hz_engine.search.strategies.tree import Divisible, NodeBatch

#: A cell in a target is cut at the rising level at most this many times.
MAX_CUTS = 200


class CellTree(Divisible):
    def __init__(
        self, query: Query, best: Incumbent, deadline: Deadline = NEVER, *, whole: bool = True
    ) -> None:
        super().__init__(query, best)
        # Going deep finds points early, and keeps small what a worker has to send back.
        broad = (
            tuning.REGIONS_BATCH
            if query.emit is not None
            else tuning.REGIONS_BROAD
            if whole
            else tuning.REGIONS_BROAD // 16
        )
        self._regions = RegionEnumeration(query, outward=True, broad=broad, compiled=True)
        #: Cells are also dropped below this, though no run is known to be as good.
        self.floor = -math.inf
        if whole:
            self._regions.begin(deadline)

    @staticmethod
    def accepts(query: Query) -> bool:
        return query.staged and enumerable(query) and not crowded(query)

    @property
    def busy(self) -> bool:
        return self._regions.busy

    @property
    def level(self) -> float:
        return max(self.floor, self.best.level)

    def round(self, deadline: Deadline) -> None:
        regions = self._regions
        for hit in regions.round(deadline, self.level, self.first):
            if self.query.gap is not None:
                self._keep_best(hit, deadline)
            elif not self.best.settled:
                self._examine(hit)
        if regions.overflow is not None:
            self.best.give_up(regions.overflow, "the states grow past what float64 holds")
        self.nodes, self.effort = self.nodes + regions.nodes, self.effort + regions.effort
        LOADER.spend(regions.effort)
        regions.nodes, regions.effort = 0, 0.0

    @property
    def proved(self) -> int:
        each = (int(cells.tags[:, PROVED].min()) for _, cells in self._regions.open_cells())
        first = min(each, default=len(self.query.steps))
        return max(first, min(self.query.next_target(first), self.query.last))

    @property
    def step(self) -> int:
        return min(self._regions.frontier, default=self.query.last)

    @property
    def bound(self) -> float:
        each = (float(cells.tags[:, BOUND].max()) for _, cells in self._regions.open_cells())
        return max(each, default=-math.inf)

    def starts(self, count: int) -> Floats:
        n = hull(self.query.source).dim
        each = [cells.means(cells.data[:, :n]) for _, cells in self._regions.open_cells()]
        centres = np.concatenate([np.empty((0, n)), *each])
        return centres[:: 1 + len(centres) // count]

    def open_starts(self) -> Corners | None:
        source, batches = hull(self.query.source), self._regions.open_cells()
        if not (each := [cells.ranges(cells.data[:, : source.dim]) for _, cells in batches]):
            return None
        lower, upper = np.concatenate(each, axis=1)
        room = SEPARATION * np.maximum(source.upper, -source.lower)
        return lower - room, upper + room

    def proved_share(self) -> float | None:
        cells = [cells for _, cells in self._regions.open_cells()]
        return proved_fraction.outside_cells(hull(self.query.source), cells) if cells else None

    def give(self, parts: int, batches: int) -> NodeBatch:
        regions = self._regions
        if (
            vertices := min(batches * tuning.REGIONS_BATCH, regions.vertices // parts)
        ) < tuning.SMALLEST_SENT:
            return []
        step = min(regions.frontier)
        return [(step, regions.take(step, vertices))]

    def accept(self, batch: NodeBatch) -> None:
        for step, cells in batch:
            self._regions.add(step, cells)

    def leftovers(self) -> NodeBatch:
        return list(self._regions.open_cells())

    def twin(self) -> "CellTree":
        return CellTree(self.query, replace(self.best), whole=False)

    def _examine(self, hit: Hit) -> None:
        """Turn cells that are in a target into a witness."""
        query, cells = self.query, hit.cells
        centres, n = cells.means(cells.data), hull(query.source).dim
        if query.emit is not None:
            # No run may replay from a sliver too thin for float64, but it is in the set.
            self.best.offer(self._witness(hit, centres[0], 0.0))
            return
        runs = Runs(query.until(hit.step, hit.target))
        starts = np.concatenate([centres[:, :n], cells.data[:, :n]])[: tuning.HIT_CANDIDATES]
        self.best.offer(runs.best(runs.from_starts(starts), query.tolerance))
        # Whatever is found, this step is no longer proved.
        self.best.give_up(hit.step, unconfirmed(hit.step, hit.target))

    def _keep_best(self, hit: Hit, deadline: Deadline) -> None:
        """Each face's slack is greatest at a vertex. Several are met by cutting at the level."""
        (normals, offsets), cells, level = hit.target.faces, hit.cells, math.nan
        for _ in range(MAX_CUTS):
            rows = np.concatenate([cells.data, cells.means(cells.data)])
            scores = (offsets - rows[:, hit.states] @ normals.T).min(axis=1)
            self.best.offer(self._witness(hit, rows[scores.argmax()], float(scores.max())))
            # Cuts at the same planes would follow rounding errors, and multiply the vertices.
            if self.level == level:
                break
            level = self.level
            try:
                cells = self._regions.clipped(
                    cells, hit.states.start, (normals, offsets), level, deadline
                )
            except TimeLimitError as error:
                self.best.give_up(hit.step, str(error), level)
                break
            if not len(cells) or offsets.size == 1:
                break
        if len(cells):
            states = cells.data[:, hit.states]
            errors = self._regions.drift(cells)[cells.owners] + ROUNDING * np.abs(states)
            slacks = offsets - states @ normals.T + errors @ np.abs(normals.T)
            self.best.close(float(cells.ranges(slacks)[1].min(axis=1).max()))

    def _witness(self, hit: Hit, row: Floats, score: float) -> Witness:
        source = hull(self.query.source)
        start = row[: source.dim].clip(source.lower, source.upper)
        point = row[hit.points] if hit.points.start else start
        return Witness(start, (None,) * (hit.step + 1), hit.step, score, point)
