"""A set's convex parts: by their vertices, by their faces, or by the binaries that choose them."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import LimitError, UndecidedError
from hz_engine.geometry import hulls
from hz_engine.geometry.batches import covering, merging, planar
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.geometry.batches.ragged import CrowdedError
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import compiling
from hz_engine.sets.form import Form
from hz_engine.sets.operations import constructors
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.pieces.piece import SAME
from hz_engine.sets.queries import answers, enumerating

_Item = TypeVar("_Item")

#: The ways in which listing parts is given up, after which a coarser route may still do.
GIVEN_UP = (LimitError, CrowdedError, UndecidedError)
#: The most leaves that linear programs are asked to list.
MAX_LEAVES = 1024
#: Seconds for listing parts when there is no time limit.
_PATIENCE = 20.0
#: Into how many parts a hull is cut to see whether the pieces cover it.
_CUTS = 1000
#: Pieces whose volumes sum to less than this share of their hull's do not cover it.
_FILLED = 0.999


def for_listing(budget: Budget) -> Budget:
    """Return the budget for listing parts, which leaves time to go another way."""
    left = budget.deadline.remaining
    return replace(budget, deadline=budget.deadline.within(_PATIENCE if left is None else left / 2))


def some(items: Iterable[_Item], most: int) -> list[_Item]:
    """Return the items that come before a limit is met."""
    found: list[_Item] = []
    with suppress(*GIVEN_UP):
        for item in items:
            found.append(item)
            if len(found) == most:
                break
    return found


def tilings(pieces: Polytopes, deadline: Deadline) -> list[Polytopes]:
    """Return ways to make the same union of fewer pieces, the one with the fewest first."""
    found = [merging.fused(pieces, deadline)]
    if len(found[0]) > 1 and pieces.dim == 2:
        tiles = Polytopes.joined(planar.united(found[0], deadline))
        found.append(merging.fused(tiles, deadline))
    if len(found[0]) > 2 and pieces.dim > 2 and _is_convex(found[0], deadline):
        return [Polytopes.of([pieces.points], pieces.dim, pieces.grain, deadline)]
    return sorted(found, key=lambda each: (len(each), len(each.points)))


def uncovered(tried: Polytopes, pieces: Polytopes, deadline: Deadline) -> set[int]:
    """Return those that are not seen to lie in the union of the pieces."""
    faces, pairs = pieces.faces(deadline), tried.pairs(pieces, deadline)
    left = covering.uncovered(tried, faces, pairs, _CUTS, deadline)
    return {k for which, _ in left for k in which.tolist()}


def error(Z: Form, pieces: Polytopes, budget: Budget) -> Floats:
    """Return how far listing and merging may have moved a boundary, in each coordinate."""
    # Qhull merges faces that bend by less than the grain, as a share of a piece's least width.
    frames = [each.frame for each in pieces.shapes if each.frame.rank > 1]
    shares = [1 / each.widths.min() if each.rank == 2 else 1.0 for each in frames]
    merged = min(max(shares, default=0.0), hulls.MOST_MERGED) * np.ptp(pieces.points, axis=0)
    return np.asarray(
        SAME * np.maximum(pieces.grain, merged) + enumerating.drift(Z, budget.deadline)
    )


def stretch(points: Floats, grain: Floats, margin: Floats, deadline: Deadline) -> float:
    """Return the share by which scaling about the mean moves every face by at least the margin.

    The faces are those within the points' affine hull.
    """
    frame = hulls.Frame.around(points, grain, deadline)
    if not frame.rank:
        return 0.0
    H = frame.facets(points)
    return float((np.abs(H) @ margin / hulls.spans(points - frame.origin, H, deadline)[1]).max())


def scaled(points: Floats, share: float) -> Floats:
    """Move the points away from their mean by this share of their distance."""
    mean = points.mean(axis=0).clip(points.min(axis=0), points.max(axis=0))
    return np.asarray(points + share * (points - mean))


def polyhedra(Z: Form, budget: Budget) -> list[tuple[Polyhedron, Form]] | None:
    """Return the parts that have points, with boxes merged, if the set was made from faces."""
    if (given := compiling.polyhedra(Z.description)) is None:
        return None
    found = []
    for P in [
        *_merged([P for P in given if not P.h.size], budget),
        *(P for P in given if P.h.size),
    ]:
        form = constructors.from_polyhedron(P, budget.backend, budget.deadline)
        if answers.find_point(form, budget.backend, budget.deadline) is not None:
            found.append((P, form))
    return found


def _merged(boxes: list[Polyhedron], budget: Budget) -> list[Polyhedron]:
    """Join two boxes if one holds the other, or if they meet and differ in one coordinate only."""
    if not boxes:
        return []
    lower, upper = np.array([P.lower for P in boxes]), np.array([P.upper for P in boxes])
    alive, waiting = np.ones(len(boxes), dtype=bool), list(range(len(boxes)))
    while waiting:
        budget.deadline.check()
        if not alive[k := waiting.pop()]:
            continue
        low, high = lower[k], upper[k]
        nested = ((low <= lower) & (upper <= high)).all(axis=1)
        nested |= ((lower <= low) & (high <= upper)).all(axis=1)
        aligned = ((lower != low) | (upper != high)).sum(axis=1) == 1
        joins = alive & (nested | (aligned & ((lower <= high) & (low <= upper)).all(axis=1)))
        joins[k] = False
        if joins.any():
            other = joins.argmax()
            lower[k], upper[k] = np.minimum(low, lower[other]), np.maximum(high, upper[other])
            alive[other] = False
            waiting.append(k)
    return [polyhedron.box(*corners) for corners in zip(lower[alive], upper[alive], strict=True)]


def _is_convex(pieces: Polytopes, deadline: Deadline) -> bool:
    """Pieces may fill their hull although no two of them can be merged."""
    frame = hulls.Frame.around(pieces.points, pieces.grain)
    if frame.rank > pieces.ranks.max():
        return False
    # Volumes settle most cases, and cost far less than cutting the hull up.
    clouds = [frame.local(v) for v in (pieces.points, *pieces.vertices)]
    whole, *sizes = hulls.measures(clouds, None, deadline)
    if sum(sizes) < _FILLED * whole:
        return False
    hull = Polytopes.of([pieces.points], pieces.dim, pieces.grain, deadline)
    return not uncovered(hull, pieces, deadline)
