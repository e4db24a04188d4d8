"""Cutting many pieces at once, each along its own faces. Pieces are cut as the search's `Cells`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry.batches import ragged
from hz_engine.geometry.batches.polyhedra import Polyhedra
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.geometry.cells import Cells
from hz_engine.numerics.arrays import Bools, Floats, Ints

#: Pairs of a cell and a polyhedron that are cut at once.
_PAIRS = 4096
#: Odd, so that it gives a product's second factor other labels for its facets, one to one.
_RELABEL = np.uint64(0xD1342543DE82EF95)


def cells_of(pieces: Polytopes, deadline: Deadline) -> list[Cells]:
    """Return a batch for each rank. A cell's tag is the number of its piece."""
    batches = []
    for rank in np.unique(pieces.ranks).tolist():
        chosen = np.flatnonzero(pieces.ranks == rank)
        part = pieces.take(chosen)
        cells = _rings(part, rank) if rank <= 2 else _solids(part, deadline)
        batches.append(cells.tagged(chosen[cells.tags]))
    return batches


def polytopes_of(
    batches: Iterable[Cells], columns: slice, grain: Floats, deadline: Deadline
) -> Polytopes:
    """Return the hulls of some columns of the cells."""
    found, total = [Polytopes.none(grain.size)], 0
    for cells in batches:
        found.append(Polytopes.around(cells.data[:, columns], cells.counts, grain, deadline))
        ragged.admit(total := total + len(found[-1].points))
    return Polytopes.joined(found)


def product(first: Cells, second: Cells) -> Cells:
    """Return each cell of the first times each of the second."""
    mine, theirs, counts = ragged.crossed(first.counts, second.counts)
    return Cells(
        np.hstack([first.data[mine], second.data[theirs]]),
        np.hstack([first.facets[mine], second.facets[theirs] * _RELABEL]),
        counts,
        first.tags.repeat(len(second)),
        first.cuts,
    )


def take(cells: Cells, chosen: Ints) -> Cells:
    """Return these cells, which may repeat."""
    rows = ragged.rows(cells.counts, chosen)
    data, facets = cells.data.take(rows, 0), cells.facets.take(rows, 0)
    return Cells(data, facets, cells.counts[chosen], cells.tags[chosen], cells.cuts)


def clipped(cells: Cells, kept: int, by: Polyhedra, deadline: Deadline) -> Cells:
    """Return the part of each cell in the polyhedron that its tag names. What touches is kept.

    The faces apply to the columns after the first `kept`.
    """
    done = []
    while True:
        each = np.arange(len(cells))
        standing = by.standing(cells.data[:, kept:], cells.counts, each, cells.tags, deadline)
        done.append(cells.where(standing.inside))
        if not (crossed := ~standing.inside & ~standing.apart).any():
            return Cells.joined(done)
        cells = _side(cells.where(crossed), kept, by, standing.worst[crossed], 1.0)


def within(
    batches: Sequence[Cells], kept: int, grain: Floats, targets: Polyhedra, deadline: Deadline
) -> Iterator[Cells]:
    """Yield the parts of the cells whose columns after the first `kept` are in each target."""
    targets = targets.against(grain)
    boxes = targets.boxes()
    for cells in batches:
        own = ragged.boxes(cells.data[:, kept:], cells.counts)
        for mine, theirs in ragged.meeting(own, boxes, deadline):
            for start in range(0, mine.size, _PAIRS):
                part = slice(start, start + _PAIRS)
                yield clipped(take(cells, mine[part]).tagged(theirs[part]), kept, targets, deadline)


def remainders(
    cells: Cells,
    obstacles: Polyhedra,
    pairs: tuple[Ints, Ints],
    deadline: Deadline,
    *,
    patience: float | None = None,
) -> Iterator[Cells]:
    """Yield the closed parts of the cells that their obstacles leave, with the cells' tags.

    `pairs` has cells, in order, and obstacles. An overlap of a lower dimension removes nothing.
    With `patience`, only whether a tag has a part left is asked: it is given up as soon as one
    part's `centres` is in no obstacle, or it has had that many parts.
    """
    spent = np.zeros(cells.tags.max(initial=0) + 1)
    stack = [(cells, *pairs)]
    while stack:
        cells, mine, theirs = stack.pop()
        if mine.size > 16 * _PAIRS and len(cells) > 1:
            first = np.arange(len(cells)) < len(cells) // 2
            stack += [_only(half, cells, mine, theirs) for half in (~first, first)]
            continue
        cells, mine, theirs = _only(spent[cells.tags] < np.inf, cells, mine, theirs)
        standing = obstacles.standing(cells.data, cells.counts, mine, theirs, deadline)
        open_ = np.bincount(mine[standing.inside], minlength=len(cells)) == 0
        near = ~standing.outside
        cells, mine, theirs = _only(open_, cells, mine[near], theirs[near])
        if not len(cells):
            continue
        # The obstacle that holds a cell's centre most deeply takes the most away.
        excess = obstacles.excess(centres(cells)[mine], theirs, deadline)
        order = np.lexsort((excess, mine))
        best = order[np.unique(mine[order], return_index=True)[1]]
        left = np.ones(len(cells), dtype=bool)
        left[mine[best]] = False if patience is None else excess[best] > 0
        if patience is not None:
            np.add.at(spent, cells.tags, 1)
            left |= spent[cells.tags] > patience
            spent[cells.tags[left]] = np.inf
        if left.any():
            yield cells.where(left)
        if (best := best[~left[mine[best]]]).size:
            parts = _peeled(take(cells, mine[best]), obstacles, theirs[best], deadline)
            parents = mine[best][parts.tags]
            mine, theirs = np.delete(mine, best), np.delete(theirs, best)
            counts = np.bincount(mine, minlength=len(cells))
            theirs = theirs[ragged.rows(counts, parents)]
            stack.append(
                (parts.tagged(cells.tags[parents]), ragged.owners(counts[parents]), theirs)
            )


def centres(cells: Cells) -> Floats:
    """Return a point inside each cell, off the middle, where flat pieces are apt to pass."""
    weights, starts = 2 + np.sin(ragged.places(cells.counts))[:, None], ragged.starts(cells.counts)
    return np.asarray(
        np.add.reduceat(weights * cells.data, starts) / np.add.reduceat(weights, starts)
    )


def _only(chosen: Bools, cells: Cells, mine: Ints, theirs: Ints) -> tuple[Cells, Ints, Ints]:
    kept = chosen[mine]
    return cells.where(chosen), (chosen.cumsum() - 1)[mine[kept]], theirs[kept]


def _peeled(whole: Cells, obstacles: Polyhedra, theirs: Ints, deadline: Deadline) -> Cells:
    """Split off what lies beyond each face of a cell's obstacle. A tag names the part's cell."""
    cells = whole = whole.tagged(np.arange(len(whole)))
    missed = np.zeros(len(whole), dtype=bool)
    parts = []
    while len(cells):
        each = np.arange(len(cells))
        standing = obstacles.standing(cells.data, cells.counts, each, theirs[cells.tags], deadline)
        missed[cells.tags[standing.outside]] = True
        if not (crossed := ~standing.inside & ~standing.outside).any():
            break
        cells, face = cells.where(crossed), standing.worst[crossed]
        parts.append(_side(cells, 0, obstacles, face, -1.0))
        cells = _side(cells, 0, obstacles, face, 1.0)
    return Cells.joined([whole.where(missed), *(each.where(~missed[each.tags]) for each in parts)])


def _side(cells: Cells, kept: int, by: Polyhedra, face: Ints, sign: float) -> Cells:
    """Keep the inner side of each cell's face, or the outer one."""
    rows = face.repeat(cells.counts)
    heights = sign * (np.einsum("ij,ij->i", cells.data[:, kept:], by.H.take(rows, 0)) - by.h[rows])
    # A vertex within the slack stays as it is, so that the cut errs outward.
    heights[(heights > 0) & (heights <= by.slack[rows])] = 0.0
    return cells.split(heights, keep_above=False) if (heights > 0).any() else cells


def _rings(pieces: Polytopes, rank: int) -> Cells:
    """Return points, segments or polygons. A polygon's corner is on its own edge and the next."""
    labels = np.random.default_rng(0).bit_generator.random_raw(pieces.counts.max())
    own = labels[ragged.places(pieces.counts)]
    facets = np.column_stack([own, own[ragged.successors(pieces.counts)]])[:, :rank].copy()
    return Cells(pieces.points, facets, pieces.counts, np.arange(len(pieces)), 0)


def _solids(pieces: Polytopes, deadline: Deadline) -> Cells:
    """Cut each piece out of a box along its own axes."""
    rank, boxes = int(pieces.ranks[0]), []
    cube = Cells.box(np.zeros(rank), np.ones(rank))
    for shape in pieces.shapes:
        local = shape.frame.local(shape.points)
        # The box is wider than the piece, so that none of its sides is left as a face.
        corners = local.min(axis=0) + np.ptp(local, axis=0) * (1.25 * cube.data - 0.125)
        boxes.append(shape.frame.origin + corners @ shape.frame.edges)
    each, faces = np.arange(len(pieces)), pieces.faces(deadline)
    cells = take(cube, 0 * each).carrying(np.concatenate(boxes)).tagged(each)
    faces, first, done = replace(faces, slack=faces.slack / 4), ragged.starts(faces.counts), []
    # Nearly every face cuts, so they are taken in turn with no search for the worst.
    for k in range(faces.counts.max()):
        deadline.check()
        if not (open_ := faces.counts[cells.tags] > k).all():
            done.append(cells.where(~open_))
            cells = cells.where(open_)
        cells = _side(cells, 0, faces, first[cells.tags] + k, 1.0)
    return Cells.joined([*done, cells])
