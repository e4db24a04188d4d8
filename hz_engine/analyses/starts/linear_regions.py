"""The exact division, for few dimensions and no noise.

Cells are split as in the search. The part of one that is in a target is taken out, so
no start is counted twice.
"""

from collections.abc import Sequence

import numpy as np

from hz_engine.analyses.starts.division import Divider, Tally, in_own_units
from hz_engine.deadline import Deadline
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.geometry import drift, hulls
from hz_engine.geometry.batches.merging import merged
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.geometry.cells import Cells
from hz_engine.geometry.splitting import advance, clip
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.tolerances import KINK, REPLAY, SEPARATION
from hz_engine.programs.query import Target, widened
from hz_engine.reach.lookahead import LOOKAHEAD_GENERATORS, Lookahead
from hz_engine.search.strategies.enumeration import point_arrays
from hz_engine.sets.form import Form
from hz_engine.sets.operations import constructors
from hz_engine.sets.pieces.piece import SAME

#: Vertices that are worked on at once. With more open than the second number, it goes deep.
BATCH, BROAD = 4000, 12_000
#: While bounds prove less than this share of the cells, they pause for up to so many rounds.
USEFUL, PAUSE = 0.1, 7
#: Past the plane, merging more pieces than this takes too long.
MAX_MERGED = 200

# A cell's tags: its first step not yet proved, and its probes of drift.
PROVED, PROBES = 0, slice(1, None)


class RegionDivider(Divider):
    """A batch is a step and the cells that take it next. Their data is the start and the state."""

    _pause = _patience = 0

    def begin(self) -> list[tuple[int, Cells]]:
        cell = self.source.cell
        tags = np.zeros((1, 1 + 2 * cell.data.shape[1]))
        return [(0, cell.carrying(np.hstack([cell.data, cell.data])).tagged(tags))]

    def count(self, batch: tuple[int, Cells]) -> int:
        return len(batch[1])

    def only(self, batch: tuple[int, Cells], chosen: Bools) -> tuple[int, Cells]:
        return batch[0], batch[1].where(chosen)

    def forms(self, pieces: Sequence[Floats]) -> list[Form]:
        return polytope_forms(pieces, self.source.polyhedron.dim)

    @np.errstate(all="ignore")
    def round(self, tally: Tally, deadline: Deadline) -> None:
        query, n = self.query, self.source.polyhedron.dim
        t, cells = _taken(tally.open_)
        circuit = query.steps[t].circuit
        if circuit.stages:
            self._pause -= 1
            if self._pause < 0:
                cells = self._bounded(t, cells, deadline)
                useful = (cells.tags[:, PROVED] > query.last).mean() >= USEFUL
                self._pause = self._patience = 0 if useful else min(2 * self._patience + 1, PAUSE)
            self._settle(tally, cells.where(proved := cells.tags[:, PROVED] > query.last), deadline)
            if not len(cells := cells.where(~proved)):
                return
            done, back, centres, errors = advance(cells, n, circuit)
            tally.open_ += [(t, each) for each in back]
            if done is None:
                return
            probes = drift.followed(circuit, centres, done.tags[:, PROBES], errors, t)
            cells = done.tagged(np.hstack([done.tags[:, : PROBES.start], probes]))
            sizes = np.maximum.reduceat(np.abs(cells.data).max(axis=1), cells.starts)
            finite = np.maximum(sizes, np.abs(probes).max(axis=1)) < 1e150
            self._lose(tally, cells.where(~finite), deadline)
            cells = cells.where(finite)
        for target in query.targets[t]:
            cells = self._outside(tally, cells, target, deadline)
        if t == query.last:
            self._settle(tally, cells, deadline)
        elif len(cells):
            tally.open_.append((t + 1, cells))

    def _bounded(self, t: int, cells: Cells, deadline: Deadline) -> Cells:
        """Note how far bounds prove each cell, so that a safe one stays in one piece."""
        order, tags, n = cells.counts.argsort(), cells.tags.copy(), self.source.polyhedron.dim
        vertices = cells.data[:, n:].take(cells.rows(order), 0)
        enclosure = Enclosure.of_hulls(vertices, cells.counts[order], LOOKAHEAD_GENERATORS)
        enclosure.remainder = drift.size(tags[order, PROBES])
        known, steps = np.maximum(tags[order, PROVED], t), range(t, self.query.last + 1)
        outlook = Lookahead(self.query)(enclosure, steps, known.astype(np.intp), 0.0, deadline)
        tags[order, PROVED] = outlook.proved
        return cells.tagged(tags)

    def _outside(self, tally: Tally, cells: Cells, target: Target, deadline: Deadline) -> Cells:
        """Count what is in the target, widened by the errors, and return the rest."""
        if not len(cells):
            return cells
        (normals, offsets), n, scale = target.faces, self.source.polyhedron.dim, self.query.scale
        sizes = np.maximum.reduceat(np.abs(cells.data[:, n:]), cells.starts)
        errors, tags = drift.size(cells.tags[:, PROBES]) + KINK * sizes, cells.tags
        outer = widened(normals, offsets, SEPARATION, scale)
        cells, met = cells.tagged(np.arange(len(cells))), np.zeros(len(cells), np.bool_)
        met[clip(cells, n, normals, outer, errors, deadline, outward=True).tags] = True
        rest, inside = [cells.where(~met)], cells.where(met)
        own, limits = in_own_units(self.query, target), outer + errors @ np.abs(normals.T)
        inside, beyond = _divided(inside, n, normals, limits)
        rest += beyond
        if own is not None:
            limits = own + errors @ np.abs(normals.T)
            inside, beyond = _divided(inside, n, normals, limits)
            for each in beyond:
                self._lose(tally, each, deadline)
        if len(inside):
            depths = inside.ranges(offsets - inside.data[:, n:] @ normals.T)[1]
            # What only touches the edge of a set that it must stay in is on neither side for sure.
            sure = (depths > (limits - offsets)[inside.tags]).all(axis=1) | (not target.strict)
            sure &= (errors <= REPLAY * np.maximum(sizes, scale))[inside.tags].all(axis=1)
            pieces, shares = self._measured(inside.where(sure), deadline)
            tally.unsafe.add(pieces, shares.sum())
            self._lose(tally, inside.where(~sure), deadline)
        cells = Cells.joined(rest)
        return cells.tagged(tags[cells.tags])

    def _settle(self, tally: Tally, safe: Cells, deadline: Deadline) -> None:
        pieces, shares = self._measured(safe, deadline)
        tally.safe.add([pieces[k] for k in np.flatnonzero(shares)], shares.sum())

    def _lose(self, tally: Tally, cells: Cells, deadline: Deadline) -> None:
        if len(cells):
            tally.lose(self._measured(cells, deadline)[1].sum())

    def _measured(self, cells: Cells, deadline: Deadline) -> tuple[list[Floats], Floats]:
        pieces = point_arrays(cells, slice(self.source.polyhedron.dim))
        return pieces, self.source.shares(pieces, deadline)


def polytope_forms(pieces: Sequence[Floats], dim: int) -> list[Form]:
    """Return the hulls of the arrays of points as sets, merged if that is cheap."""
    error = SAME * hulls.rounding_grain(np.concatenate(pieces)) if pieces else None
    if dim <= 2 or (dim == 3 and len(pieces) <= MAX_MERGED):
        pieces = merged(Polytopes.of(pieces, dim, 0.0, Deadline()), Deadline()).vertices
    return [constructors.from_vertices(points, error) for points in pieces]


def _taken(batches: list[tuple[int, Cells]]) -> tuple[int, Cells]:
    """Remove a batch's worth of the cells at one step."""
    crowded = sum(len(cells.data) for _, cells in batches) > BROAD
    t = (max if crowded else min)(step for step, _ in batches)
    cells = Cells.joined([each for step, each in batches if step == t])
    batches[:] = [batch for batch in batches if batch[0] != t]
    # Volumes cost far more than splits, and the more so with every dimension.
    later = cells.starts >= BATCH >> max(0, cells.facets.shape[1] - 4)
    if later.any():
        batches.append((t, cells.where(later)))
    return t, cells.where(~later)


def _divided(cells: Cells, n: int, normals: Floats, limits: Floats) -> tuple[Cells, list[Cells]]:
    """Return the parts whose states are within the faces, and the others. Tags choose `limits`."""
    others = []
    for k, normal in enumerate(normals):
        if len(cells):
            heights = cells.data[:, n:] @ normal - limits[cells.tags, k][cells.owners]
            cells, beyond = _sides(cells, heights)
            others.append(beyond)
    return cells, others


def _sides(cells: Cells, heights: Floats) -> tuple[Cells, Cells]:
    """Return the parts of the cells below 0, and those above."""
    least, most = (each.reduceat(heights, cells.starts) for each in (np.minimum, np.maximum))
    below, above = [cells.where(most <= 0)], [cells.where(least > 0)]
    if (crossed := (least <= 0) & (most > 0)).any():
        cut, heights = cells.where(crossed), heights[crossed[cells.owners]]
        below.append(cut.split(heights, keep_above=False))
        above.append(cut.split(-heights, keep_above=False))
    return Cells.joined(below), Cells.joined(above)
