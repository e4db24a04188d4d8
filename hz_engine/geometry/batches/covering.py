"""What polyhedra leave of pieces: whether they cover them, and volume without overlap."""

from collections.abc import Iterator

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry import hulls
from hz_engine.geometry.batches import cutting, ragged
from hz_engine.geometry.batches.polyhedra import Polyhedra
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.geometry.cells import Cells
from hz_engine.numerics.arrays import Floats, Ints


def uncovered(
    pieces: Polytopes,
    covers: Polyhedra,
    pairs: tuple[Ints, Ints],
    patience: float,
    deadline: Deadline,
) -> Iterator[tuple[Ints, Floats]]:
    """Yield the pieces that their covers leave a part of, and for each a point in no cover.

    `pairs` has pieces, in order, and covers. A piece that is still in doubt after it has been cut
    into `patience` parts is yielded too, with any point.
    """
    (mine, theirs), first = pairs, ragged.starts(pieces.counts)
    # Most pieces lie in a single cover, or have a vertex in none, and need no cutting.
    whole, held = np.zeros(len(pieces), dtype=bool), np.zeros(len(pieces.points), dtype=bool)
    for at, heights, rows in covers.heights(pieces.points, pieces.counts, mine, theirs, deadline):
        inside = (heights - covers.slack[rows][:, None]).max(axis=2) <= 0
        held[ragged.padded(first[mine[at]], pieces.counts[mine[at]])[inside]] = True
        whole[mine[at][inside.all(axis=1)]] = True
    exposed = ragged.owners(pieces.counts)[~held]
    if exposed.size:
        yield exposed, pieces.points[~held]
    whole[exposed] = True
    for cells, near in _paired(pieces, np.flatnonzero(~whole), pairs, deadline):
        for left in cutting.remainders(cells, covers, near, deadline, patience=patience):
            yield left.tags, cutting.centres(left)


def volume(pieces: Polytopes, deadline: Deadline) -> float:
    """Return the volume of the union of solid pieces: of each, what larger ones leave."""
    sizes = hulls.measures(pieces.vertices, pieces.grain, deadline)
    order = (-sizes).argsort()
    pieces, sizes = pieces.take(order), sizes[order]
    faces, (mine, theirs) = (
        pieces.faces(deadline).against(pieces.grain),
        pieces.pairs(pieces, deadline),
    )
    mine, theirs = mine[theirs < mine], theirs[theirs < mine]
    near = ~faces.standing(pieces.points, pieces.counts, mine, theirs, deadline).outside
    overlapping = np.unique(mine[near])
    total = float(np.delete(sizes, overlapping).sum())
    for cells, pairs in _paired(pieces, overlapping, (mine[near], theirs[near]), deadline):
        for left in cutting.remainders(cells, faces, pairs, deadline):
            for points in np.split(left.data, left.counts.cumsum()[:-1]):
                total += float(hulls.measures([points], pieces.grain, deadline)[0])
    return total


def _paired(
    pieces: Polytopes, chosen: Ints, pairs: tuple[Ints, Ints], deadline: Deadline
) -> Iterator[tuple[Cells, tuple[Ints, Ints]]]:
    """Yield the chosen pieces as cells, tagged with their numbers, and the cells' pairs."""
    counts = np.bincount(pairs[0], minlength=len(pieces))
    for cells in cutting.cells_of(pieces.take(chosen), deadline):
        own = chosen[cells.tags]
        yield cells.tagged(own), (ragged.owners(counts[own]), pairs[1][ragged.rows(counts, own)])
