"""Enumerating the linear regions of a query's steps, by branching on the ReLUs in causal order.

With the signs so far fixed, a node is a polytope on which everything is affine. Its vertices
carry the start that they came from and their present state, so a sliver of starts that has
grown large is as well resolved as any other cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.native.loading import LOADER
from hz_engine.domains.native.pruner import Pruner, Rest
from hz_engine.domains.native.tables import tabulated
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.domains.zonotopes.separation import Cuts
from hz_engine.errors import TimeLimitError
from hz_engine.geometry import deviation, drift
from hz_engine.geometry.cells import Cells
from hz_engine.geometry.splitting import FEW_VERTICES, advance, clip
from hz_engine.graphs.circuit import Circuit
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.polyhedron import faces
from hz_engine.numerics.tolerances import ROUNDING, SEPARATION, WIDENING
from hz_engine.programs import effort
from hz_engine.programs.query import Query, Target, widened
from hz_engine.programs.steps import Step, hull
from hz_engine.reach.lookahead import LOOKAHEAD_GENERATORS, Lookahead
from hz_engine.search import tuning

#: A flat source is given a thickness if its space has at most this many dimensions.
MAX_THICKENED = 6

# A cell's tags: its first step not yet proved, a bound on its score, and its probes of drift.
PROVED, BOUND, PROBES = 0, 1, slice(2, None)


@dataclass(frozen=True, eq=False)
class Hit:
    """The parts of cells that are in a target after a step. The slices are columns of the data."""

    step: int
    target: Target
    cells: Cells
    points: slice
    states: slice


def enumerable(query: Query) -> bool:
    box = hull(query.source)
    if any(step.circuit.smooth for step in query.distinct_steps):
        return False
    return not query.noisy and int((box.lower < box.upper).sum()) <= tuning.REGIONS_MAX_DIMENSION


def crowded(query: Query) -> bool:
    """Say whether the source has so many faces that finding its vertices may take seconds.

    Where the faces touch a ball, each has about 4ᵈ / 32 vertices in d dimensions.
    """
    source = hull(query.source)
    d = int((source.lower < source.upper).sum())
    return d >= tuning.MIN_CROWDED_DIMENSION and source.h.size**2 * 4.0**d / 32 > tuning.CROWDED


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


class RegionEnumeration:
    """Open cells, by the step that they take next.

    Their data is the start, then the emitted point once there is one, then the state. Where steps
    have remainders, the state is that without them, and after the start comes how far they may have
    moved it. One for a proof errs `outward` at every cut; one for the pieces of a set keeps to
    their true faces.
    """

    def __init__(
        self,
        query: Query,
        *,
        outward: bool,
        broad: int = tuning.REGIONS_BROAD,
        compiled: bool = False,
    ) -> None:
        self.query, self.outward, self.broad = query, outward, broad
        self.frontier: dict[int, list[Cells]] = {}
        self.vertices, self.nodes, self.effort = 0, 0, 0.0
        #: The first step at which states overflowed, and cells had to be abandoned.
        self.overflow: int | None = None
        #: The greatest error in each coordinate of the states that points were emitted from.
        self.emitted_errors: Floats | float = 0.0
        self._source = source = hull(query.source)
        self._slack = query.slack if outward else 0.0
        self._window = query.next_target(0) + tuning.REGIONS_WINDOW
        #: Cells that are proved to the end of the window wait until all are.
        self._waiting: list[tuple[int, Cells]] = []
        self._pause, self._lone_cuts = _Pause(), 2 * source.dim
        free = int((source.lower < source.upper).sum())
        self._padded = query.with_steps(Step.with_remainder_as_rounding)
        self._deviations = slice(source.dim, 2 * source.dim)
        cutting = outward and free >= tuning.MIN_CUT_DIMENSION
        self._lookahead = Lookahead(self._padded, cutting=cutting)
        self._prunable = any(step.require is not None for step in query.distinct_steps) or any(
            each.stacked.normals.any() for each in query.distinct_targets if each
        )
        #: The step after which the emitted point has columns of its own.
        self._emit = len(query.steps)
        if query.emit is not None:
            head = query.steps[: query.emit[0] + 1]
            if query.emit[1].stages or any(step.circuit.stages for step in head):
                self._emit = query.emit[0]

        self._pruner: Pruner | None = None
        self._enough = tuning.FEW_THROUGH
        #: Whether machine code may yet take over the bounds.
        self._compilable = compiled and self._prunable and free > 0
        #: Rounds until it does.
        self._delay = sum(map(len, query.distinct_targets)) // tuning.TARGETS_A_ROUND

    def begin(self, deadline: Deadline) -> None:
        """Add the source as the first cell."""
        source, scale, n = self._source, self.query.scale, self._source.dim
        lower, upper, widening = source.lower, source.upper, WIDENING * (self._slack > 0)
        size = np.maximum(upper, -lower)
        margin = widening * np.where(size > 0, size, scale)
        if n > MAX_THICKENED:
            margin *= lower < upper
        cells = Cells.box(lower - margin, upper + margin)
        cells = cells.tagged(np.concatenate([[0.0, np.inf], np.zeros(2 * n)])[None])
        if count := source.h.size:
            normals, offsets = (each[-count:] for each in faces(source))
            offsets = widened(normals, offsets, widening, scale)
            cells = clip(
                cells, 0, normals, offsets, np.zeros((1, n)), deadline, outward=self.outward
            )
        unmoved = np.zeros((len(cells.data), n * self.query.remainders))
        self.add(0, cells.carrying(np.concatenate([cells.data, unmoved, cells.data], axis=1)))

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

    @property
    def busy(self) -> bool:
        return bool(self.frontier or self._waiting)

    @property
    def earliest(self) -> int:
        """No cell is before this step."""
        return min([*self.frontier, *(t for t, _ in self._waiting), len(self.query.steps)])

    def open_cells(self) -> Iterator[tuple[int, Cells]]:
        yield from self._waiting
        for step, pool in self.frontier.items():
            yield from ((step, cells) for cells in pool)

    def round(self, deadline: Deadline, level: float = 0.0, first: int = 0) -> list[Hit]:
        """Bound, split and advance one batch. Return what of it reaches the level in a target.

        Targets before the step `first` are left out. If time runs out, the batch is still open.
        """
        if not self.frontier or 2 * min(self.frontier) > self._window:
            self._window *= 4
            while self._waiting:
                self.add(*self._waiting.pop())
        query = self.query
        pruner = self._compiled() if level > -np.inf else None
        # A descent leaves few cells open, and a set's points are found only in the last step.
        deep = self.vertices > self.broad or (pruner is not None and query.emit is not None)
        t = max(self.frontier) if deep else min(self.frontier)
        cells = self.take(t, min(tuning.REGIONS_BATCH, tuning.REGIONS_VALUES // query.width))
        self.nodes += len(cells)
        try:
            return self._stepped(pruner, t, cells, level, first, deadline)
        except TimeLimitError:
            self.add(t, cells)
            raise

    def _stepped(
        self,
        pruner: Pruner | None,
        t: int,
        cells: Cells,
        level: float,
        first: int,
        deadline: Deadline,
    ) -> list[Hit]:
        query, step = self.query, self.query.steps[t]
        kept = cells.data.shape[1] - cells.tags[:, PROBES].shape[1] // 2
        with np.errstate(all="ignore"):
            if first > t:
                cells = _proved_to(cells, first)
            size = self.vertices + len(cells.data)
            if step.circuit.stages and self._prunable and not self._pause.lasts(size):
                cells, helped, tried = self._bounded(pruner, t, cells, kept, level, deadline)
                self._pause.after(size, useful=helped >= 0.05 * tried)
            if len(cells) and step.circuit.stages:
                cells = self._advanced(t, cells, kept)
            if not len(cells):
                return []
            if t == self._emit:
                assert query.emit is not None
                data, state = cells.data[:, :kept], cells.data[:, kept:]
                point = query.emit[1](state)
                errors = self.drift(cells).max(axis=0) + ROUNDING * np.abs(state).max(axis=0)
                self.emitted_errors = np.maximum(self.emitted_errors, errors)
                cells, kept = cells.carrying(np.hstack([data, point, state])), kept + point.shape[1]
            if step.require is not None:
                cells = self.clipped(cells, kept, faces(step.require), 0.0, deadline)
            hits, n = [], self._source.dim
            if query.targets[t] and len(due := cells.where(cells.tags[:, PROVED] <= t)):
                columns = slice(n, kept) if kept > n else slice(n), slice(kept, None)
                for target in self._near(t, due, kept, level):
                    if len(inside := self.clipped(due, kept, target.faces, level, deadline)):
                        hits.append(Hit(t, target, inside, *columns))
        self.add(t + 1, _proved_to(cells, t + 1))
        return hits

    def drift(self, cells: Cells) -> Floats:
        errors = drift.size(cells.tags[:, PROBES])
        if self.query.remainders:
            errors += cells.data[cells.starts, self._deviations]
        return errors if self.outward else np.fmin(errors, SEPARATION / 100 * self.query.scale)

    def _advanced(self, t: int, cells: Cells, kept: int) -> Cells:
        step, width = self.query.steps[t], cells.data.shape[1]
        circuit, carried = step.circuit, kept
        if step.remainder is not None:
            cells, carried = cells.carrying(np.hstack([cells.data, cells.data[:, kept:]])), width
        done, back, centres, errors = advance(cells, carried, circuit)
        vertices = sum(len(each.data) for each in (done, *back) if each is not None)
        self.effort += effort.of_circuit(circuit, vertices, 80, 8) + effort.ELEMENT * 500 * vertices
        for rest in back:
            self.add(t, rest.carrying(rest.data[:, :width]))
        if done is None:
            return cells.where(np.zeros(len(cells), np.bool_))
        probes = drift.followed(circuit, centres, done.tags[:, PROBES], errors, t)
        if step.remainder is not None:
            done = self._deviated(
                circuit, done, slice(kept, width), step.remainder + drift.size(probes)
            )
            probes = np.zeros(probes.shape)
        elif self.outward and np.abs(probes).max() > (limit := SEPARATION * self.query.scale):
            data, probes = drift.absorbed(done, kept, probes, limit)
            done = done.carrying(data)
        done = done.tagged(np.concatenate([done.tags[:, : PROBES.start], probes], axis=1))
        if np.abs(done.data).max() < 1e150 and np.abs(probes).max() < 1e150:
            exact = step.remainder is None
            return done if exact else deviation.replaced(done, kept, self._deviations)
        # No test on states near overflow can be trusted.
        self.overflow = t if self.overflow is None else min(t, self.overflow)
        largest = np.maximum.reduceat(np.abs(done.data).max(axis=1), done.starts)
        return done.where(np.maximum(largest, np.abs(probes).max(axis=1)) < 1e150)

    def _deviated(self, circuit: Circuit, cells: Cells, before: slice, added: Floats) -> Cells:
        """Bring the deviations up to date after a step, and drop the states from `before` it."""
        old = cells.data[cells.starts, self._deviations]
        moved = deviation.followed(circuit, cells, cells.data[:, before], old)
        cells = cells.carrying(np.delete(cells.data, before, axis=1))
        generators = np.concatenate([moved, deviation.boxed(added)])
        data, rest = deviation.absorbed(cells, before.start, generators)
        data[:, self._deviations] = rest[cells.owners]
        self.effort += effort.of_circuit(circuit, len(data) + len(moved) * len(cells), 60, 8)
        return cells.carrying(data)

    def clipped(
        self,
        cells: Cells,
        kept: int,
        sides: tuple[Floats, Floats],
        level: float,
        deadline: Deadline,
    ) -> Cells:
        if level == -np.inf:
            return cells
        offsets = widened(*sides, self._slack, self.query.scale) - level
        return clip(
            cells, kept, sides[0], offsets, self.drift(cells), deadline, outward=self.outward
        )

    def _near(self, t: int, cells: Cells, kept: int, level: float) -> list[Target]:
        """Of many targets, return those that the box around all the cells may reach."""
        targets = self.query.targets[t]
        if len(targets) == 1:
            return list(targets)
        states, errors = cells.data[:, kept:], self.drift(cells).max(axis=0)
        around = Enclosure.of_boxes(states.min(0)[None] - errors, states.max(0)[None] + errors, 0)
        scores = self._lookahead.obstacles.of_boxes(targets, around)[:, 0]
        return [targets[k] for k in np.flatnonzero(scores >= level)]

    def _compiled(self) -> Pruner | None:
        self._delay -= 1
        if self._compilable and self._delay < 0 and (code := LOADER.routines()) is not None:
            self._compilable = False
            if (tables := tabulated(self._padded)) is not None:
                self._pruner = Pruner(tables, code.descend)
        return self._pruner

    def _bounded(
        self,
        pruner: Pruner | None,
        t: int,
        cells: Cells,
        kept: int,
        level: float,
        deadline: Deadline,
    ) -> tuple[Cells, int, int]:
        """Return the cells that go on, and on how many nodes bounds helped and were tried."""
        if pruner is None:
            return *self._pruned(t, cells, kept, level, deadline), len(cells)
        cells, rest = self._descended(pruner, t, cells, level)
        if not rest.crowded:
            return cells, rest.dropped, rest.nodes
        cells, helped = self._pruned(t, cells, kept, level, deadline)
        return cells, rest.dropped + helped, rest.nodes

    def _descended(self, pruner: Pruner, t: int, cells: Cells, level: float) -> tuple[Cells, Rest]:
        """Like `_pruned`, but through many splits. Also return the descent's own account."""
        query, count = self.query, len(cells)
        cells = cells.where((cells.tags[:, BOUND] >= level) & (cells.tags[:, PROVED] <= query.last))
        proved, bounds = cells.tags[:, PROVED].astype(np.intp), cells.tags[:, BOUND]
        rest = pruner(t, cells, self.drift(cells), proved, bounds, level, self._enough)
        if query.emit is None and rest.through.sum() >= self._enough:
            self._enough = min(4 * self._enough, tuning.MANY_THROUGH)
        self.nodes, self.effort = self.nodes + rest.nodes - count, self.effort + rest.effort
        tags = cells.tags[rest.cells.tags]
        tags[:, PROVED], tags[:, BOUND] = np.maximum(rest.proved, tags[:, PROVED]), rest.bounds
        cells = rest.cells.tagged(tags)
        self.add(t, cells.where(~rest.through))
        return cells.where(rest.through), rest

    def _pruned(
        self, t: int, cells: Cells, kept: int, level: float, deadline: Deadline
    ) -> tuple[Cells, int]:
        """Drop what bounds rule out, and put back the parts of what they show must be split.

        Return the rest, and how many cells were dropped or cut.
        """
        query, order, tags = self.query, cells.counts.argsort(), cells.tags.copy()
        budget = min(
            tuning.FREE_NUMBERS // (len(cells) * query.width), tuning.REGIONS_MOST_GENERATORS
        )
        budget = max(budget, LOOKAHEAD_GENERATORS, 3 * (cells.data.shape[1] - kept) // 2)
        vertices = cells.data[:, kept:].take(cells.rows(order), 0)
        enclosure = Enclosure.of_hulls(vertices, cells.counts[order], budget)
        enclosure.remainder = self.drift(cells)[order]
        steps, known = range(t, min(max(self._window, t), query.last) + 1), tags[order, PROVED]
        outlook = self._lookahead(enclosure, steps, known.astype(np.intp), level, deadline)
        self.effort += outlook.effort
        tags[order, PROVED] = outlook.proved
        tags[order, BOUND] = np.fmin(tags[order, BOUND], outlook.bounds)
        open_ = (tags[:, PROVED] <= query.last) & (tags[:, BOUND] >= level)
        if (idle := open_ & (tags[:, PROVED] > self._window) & self.outward).any():
            self._waiting.append((t, cells.tagged(tags).where(idle)))
        cuts = [(order[chosen], each) for chosen, each in outlook.cuts]
        origins = cells.data[cells.starts, kept:]
        cells, count = cells.tagged(np.arange(len(cells))).where(open_ & ~idle), 0
        for chosen, each in reversed(cuts):
            cells, cut = _trimmed(cells, kept, origins, chosen, each, outlook.deep)
            count = max(count, cut)
        if count and len(tags) == 1 and self._lone_cuts:
            self._lone_cuts -= 1
            self.add(t, cells.tagged(tags[cells.tags]))
            return cells.where(np.zeros(len(cells), np.bool_)), count
        count += len(tags) - len(cells)
        if len(cells.data) > FEW_VERTICES and outlook.kinks.found.any():
            self.effort += effort.of_arrays(200, 400 * len(cells.data))
            inputs = cells.data[:, kept:] - origins[cells.tags[cells.owners]]
            parts, cells = outlook.kinks.split(cells, inputs, order.argsort())
            self.add(t, parts.tagged(tags[parts.tags]))
        return cells.tagged(tags[cells.tags]), count


def _proved_to(cells: Cells, step: int) -> Cells:
    tags = cells.tags.copy()
    np.maximum(tags[:, PROVED], step, out=tags[:, PROVED])
    return cells.tagged(tags)


def _trimmed(
    cells: Cells, kept: int, origins: Floats, chosen: Ints, cuts: Cuts, share: float
) -> tuple[Cells, int]:
    """Make the cuts that are still deep. Each cell's tag is its row of `origins`."""
    if not len(cells):
        return cells, 0
    normals, offsets = np.zeros(origins.shape), np.ones(len(origins))
    normals[chosen], offsets[chosen] = cuts.normals, cuts.offsets
    rows = cells.tags[cells.owners]
    heights = np.einsum("ij,ij->i", cells.data[:, kept:] - origins[rows], normals[rows])
    heights -= offsets[rows]
    least, most = (each.reduceat(heights, cells.starts) for each in (np.minimum, np.maximum))
    deep = (most > share * (most - least)) & (most < np.inf)
    if not deep.any():
        return cells, 0
    cut = cells.where(deep).split(heights[deep[cells.owners]], keep_above=False)
    return Cells.joined([cells.where(~deep), cut]), int(deep.sum())
