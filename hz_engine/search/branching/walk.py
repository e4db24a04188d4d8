"""Branching on the ReLUs in causal order: an exact walk through a query's steps.

With the signs so far fixed, a node is a polytope on which everything is affine. Its vertices
carry the start that they came from and their present state, so a sliver of starts that has
grown large is as well resolved as any other cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.polyhedron import Polyhedron, faces
from hz_engine.program.circuit import Circuit
from hz_engine.program.steps import hull
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.search.bounding.lookahead import GENERATORS, Lookahead
from hz_engine.search.branching.cells import Cells
from hz_engine.search.branching.splitting import advance, clip
from hz_engine.search.query import Query, Target
from hz_engine.tolerances import SEPARATION, WIDENING

#: A box has 2ᵈ vertices; past this d, boxes and the MILP are the faster tools.
MAX_DIMENSION = 8
#: A flat source is given a thickness if its space has at most this many dimensions.
MAX_THICKENED = 6
#: Vertices worked on at once, and the most values that a stage may have on them.
BATCH, VALUES = 16_000, 400_000
#: With more open vertices than this, the walk goes deep, which bounds its memory.
BROAD = 600_000

#: Open cells, by the step that they take next. A cell's tag is its first step not yet proved.
Frontier: TypeAlias = dict[int, list[Cells]]


@dataclass(frozen=True, eq=False)
class Hit:
    """The parts of cells that are in a target after a step."""

    step: int
    target: Target
    cells: Cells


def walkable(query: Query) -> bool:
    box = hull(query.source)
    return not query.noisy and int((box.lower < box.upper).sum()) <= MAX_DIMENSION


def root(source: Polyhedron, scale: float, *, widen: bool) -> Cells:
    """Return the source as a cell whose data is (start, state). It is missing if empty."""
    lower, upper = source.lower, source.upper
    if widen:
        size = np.maximum(upper, -lower)
        margin = WIDENING * np.where(size > 0, size, scale)
        if source.dim > MAX_THICKENED:
            margin *= lower < upper
        lower, upper = lower - margin, upper + margin
    cells = Cells.box(lower, upper)
    if source.h.size:
        free = np.full(source.dim, np.inf)
        rows = Polyhedron(-free, free, source.H, source.h)
        cells = clip(cells, 0, rows, WIDENING * widen, scale)
    return cells.carrying(np.concatenate([cells.data, cells.data], axis=1))


@dataclass
class _Pause:
    """While bounds discard nothing they are tried ever more rarely, until the frontier grows."""

    length: int = 0
    left: int = 0
    vertices: int = 0

    def lasts(self, vertices: int) -> bool:
        self.left -= 1
        return self.left >= 0 and vertices < 1.5 * self.vertices

    def after(self, vertices: int, *, useful: bool) -> None:
        self.length = self.left = 0 if useful else 2 * self.length + 1
        self.vertices = vertices


class Walk:
    """The open cells of a search. The first `kept` columns of their data are only carried.

    `slack` widens the sets that cells are clipped to: the separation tolerance for a proof, and
    zero for the pieces of a set. After the step in `record`, its circuit of the state is what the
    carried columns hold.
    """

    def __init__(
        self,
        query: Query,
        kept: int,
        slack: float = SEPARATION,
        broad: int = BROAD,
        record: tuple[int, Circuit] | None = None,
    ) -> None:
        self.query, self.kept, self.slack, self.broad = query, kept, slack, broad
        self.frontier: Frontier = {}
        self.vertices = 0
        self.nodes = 0
        #: The first step at which states overflowed, and cells had to be abandoned.
        self.overflow: int | None = None
        self._record, self._pause = record, _Pause()
        self._lookahead = Lookahead(query)
        self._prunable = any(step.require is not None for step in query.steps) or any(
            faces(hull(target.region))[1].size for each in set(query.targets) for target in each
        )

    def add(self, step: int, cells: Cells) -> None:
        if len(cells) and step <= self.query.last:
            self.frontier.setdefault(step, []).append(cells)
            self.vertices += len(cells.data)

    def take(self, step: int, vertices: int) -> Cells:
        """Remove about this many vertices' worth of the latest cells at a step."""
        pool, taken = self.frontier[step], []
        while pool and vertices > 0:
            cells = pool.pop()
            if len(cells.data) > 1.5 * vertices and len(cells) > 1:
                middle = len(cells) // 2
                pool += [cells.between(0, middle), cells.between(middle, len(cells))]
                continue
            taken.append(cells)
            vertices -= len(cells.data)
            self.vertices -= len(cells.data)
        if not pool:
            del self.frontier[step]
        return Cells.joined(taken)

    def open_cells(self) -> Iterator[Cells]:
        for pool in self.frontier.values():
            yield from pool

    @property
    def proved(self) -> int:
        """How many of the first steps no open cell can meet a target in."""
        return min((int(c.tags.min()) for c in self.open_cells()), default=len(self.query.steps))

    def round(self, deadline: Deadline) -> list[Hit]:
        """Bound, split and advance one batch. Return what of it is in a target."""
        t = min(self.frontier) if self.vertices <= self.broad else max(self.frontier)
        cells, step = self.take(t, min(BATCH, VALUES // self.query.width)), self.query.steps[t]
        self.nodes += len(cells)
        with np.errstate(all="ignore"):
            size = self.vertices + len(cells.data)
            if step.circuit.stages and self._prunable and not self._pause.lasts(size):
                before, cells = len(cells), self._pruned(t, cells, deadline)
                self._pause.after(size, useful=len(cells) < 0.95 * before)
            if not len(cells):
                return []
            done, back = advance(cells, self.kept, step.circuit)
            for rest in back:
                self.add(t, rest)
            if done is None:
                return []
            done = self._finite(t, done)
            if self._record is not None and self._record[0] == t:
                state = done.data[:, self.kept :]
                done = done.carrying(np.concatenate([self._record[1](state), state], axis=1))
            if step.require is not None:
                done = self._clipped(done, step.require)
            hits = []
            if len(due := done.where(done.tags <= t)):
                for target in self.query.targets[t]:
                    if len(inside := self._clipped(due, hull(target.region))):
                        hits.append(Hit(t, target, inside))
        self.add(t + 1, done.tagged(np.maximum(done.tags, t + 1)))
        return hits

    def _clipped(self, cells: Cells, polyhedron: Polyhedron) -> Cells:
        return clip(cells, self.kept, polyhedron, self.slack, self.query.scale)

    def _pruned(self, t: int, cells: Cells, deadline: Deadline) -> Cells:
        order = cells.counts.argsort()
        vertices = cells.data[:, self.kept :].take(cells.rows(order), 0)
        enclosure = Enclosure.of_hulls(vertices, cells.counts[order], GENERATORS)
        tags = np.empty_like(cells.tags)
        tags[order] = self._lookahead.proved(enclosure, t, cells.tags[order], deadline)
        return cells.tagged(tags).where(tags <= self.query.last)

    def _finite(self, t: int, cells: Cells) -> Cells:
        """Set aside cells whose states are near overflow: no test on them can be trusted."""
        if np.abs(cells.data).max() < 1e150:
            return cells
        self.overflow = t if self.overflow is None else min(t, self.overflow)
        return cells.where(
            np.maximum.reduceat(np.abs(cells.data).max(axis=1), cells.starts) < 1e150
        )
