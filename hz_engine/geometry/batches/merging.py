"""The same set in fewer pieces, so that their number follows its shape and not its history."""

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry.batches import covering, planar, ragged
from hz_engine.geometry.batches.polyhedra import Polyhedra
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.numerics.arrays import Ints

#: Up to this many pieces cost less to carry than to merge.
FEW = 8
#: A piece stays if it has been cut into this many parts and is not yet seen to be covered.
_PATIENCE = 30
#: The pieces are tried in about this many waves, each against those kept before it.
_WAVES = 8


def merged(pieces: Polytopes, deadline: Deadline) -> Polytopes:
    """Return no more pieces, whose union differs from theirs by at most a few grains."""
    if len(pieces) <= FEW:
        return pieces
    if pieces.dim == 1:
        return _intervals(pieces, deadline)
    if pieces.dim > 2:
        return _fused(_exposed(pieces, deadline), deadline)
    solid, rest = planar.united(pieces, deadline)
    return Polytopes.joined([solid, _fused(_exposed(rest, deadline), deadline)])


def fused(pieces: Polytopes, deadline: Deadline) -> Polytopes:
    """Merge even a few pieces, but cut none anew: each one stays, is covered or joins others."""
    if pieces.dim == 1:
        return _intervals(pieces, deadline)
    return _fused(_exposed(pieces, deadline, 1), deadline)


def _intervals(pieces: Polytopes, deadline: Deadline) -> Polytopes:
    ends = ragged.boxes(pieces.points, pieces.counts)[..., 0].T
    ends = ends[ends[:, 0].argsort()]
    gaps = ends[1:, 0] - np.maximum.accumulate(ends[:-1, 1]) > pieces.grain
    counts = 2 * np.bincount(np.append(0, gaps.cumsum()))
    return Polytopes.around(ends.reshape(-1, 1), counts, pieces.grain, deadline)


def _exposed(pieces: Polytopes, deadline: Deadline, few: int = FEW) -> Polytopes:
    """Leave out pieces that larger ones cover. Only kept ones cover, so errors do not add up."""
    if len(pieces) <= few:
        return pieces
    widths = (pieces.boxes[1] - pieces.boxes[0]) / pieces.grain
    pieces = pieces.take(np.lexsort((-np.log(widths).sum(axis=1), -pieces.ranks)))
    faces, kept = pieces.faces(deadline), np.empty(0, np.intp)
    for wave in np.array_split(np.arange(len(pieces)), min(_WAVES, len(pieces))):
        tried = pieces.take(wave)
        mine, theirs = tried.pairs(pieces.take(kept), deadline)
        left = covering.uncovered(tried, faces, (mine, kept[theirs]), _PATIENCE, deadline)
        kept = np.unique(np.concatenate([kept, *(wave[which] for which, _ in left)]))
    return pieces.take(kept)


def _fused(pieces: Polytopes, deadline: Deadline) -> Polytopes:
    """Replace two pieces by their hull, for as long as that adds nothing."""
    fresh = len(pieces)
    while fresh and len(pieces) > 1:
        faces = pieces.faces(deadline)
        one, other = pieces.take(np.arange(fresh)).pairs(pieces, deadline)
        one, other = _plausible(pieces, faces, one[one < other], other[one < other], deadline)
        free, clouds = np.ones(len(pieces), dtype=bool), []
        for i, j in zip(one.tolist(), other.tolist(), strict=True):
            deadline.check()
            if free[i] and free[j] and _is_convex(pieces, faces, i, j):
                free[[i, j]] = False
                clouds.append(np.concatenate([pieces.vertices[i], pieces.vertices[j]]))
        hulls = Polytopes.of(clouds, pieces.dim, pieces.grain, deadline)
        pieces, fresh = Polytopes.joined([hulls, pieces.take(np.flatnonzero(free))]), len(hulls)
    return pieces


def _plausible(
    pieces: Polytopes, faces: Polyhedra, one: Ints, other: Ints, deadline: Deadline
) -> tuple[Ints, Ints]:
    """Keep the pairs that hold the points halfway between their extremes in some directions."""
    owners, last = ragged.owners(pieces.counts), pieces.counts.cumsum() - 1
    for direction in np.random.default_rng(0).normal(size=(12, pieces.dim)) / pieces.grain:
        extremes = pieces.points[np.lexsort((pieces.points @ direction, owners))[last]]
        halfway = (extremes[one] + extremes[other]) / 2
        held = np.minimum(*(faces.excess(halfway, each, deadline) for each in (one, other))) <= 0
        one, other = one[held], other[held]
    return one, other


def _is_convex(pieces: Polytopes, faces: Polyhedra, i: int, j: int) -> bool:
    """Say whether the two pieces hold each segment from a vertex of one to a vertex of the other.

    Their union is convex exactly then (Bemporad, Fukuda and Torrisi, 2001).
    """
    shares = []
    for own, far in ((i, j), (j, i)):
        rows = ragged.rows(faces.counts, np.array([own]))
        H, h = faces.H[rows], faces.h[rows] + faces.slack[rows]
        if pieces.counts[i] * pieces.counts[j] * rows.size > ragged.MAX_ROWS:
            return False
        room = np.maximum(h - pieces.vertices[own] @ H.T, 1e-300)[:, None]
        beyond = np.maximum(pieces.vertices[far] @ H.T - h, 0.0)
        # How much of each segment is in the piece at which it starts.
        shares.append((room / (room + beyond)).min(axis=2))
    return bool((shares[0] + shares[1].T >= 1).all())
