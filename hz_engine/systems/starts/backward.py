"""The exact division of noisy loops in the plane, by backward sets."""

from collections.abc import Sequence

import numpy as np

from hz_engine import polyhedron
from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.program.steps import hull
from hz_engine.search.branching.cells import Cells
from hz_engine.search.branching.enumeration import point_arrays
from hz_engine.search.query import Query, widened
from hz_engine.sets.geometry.batched import Batched
from hz_engine.sets.geometry.batches import cutting
from hz_engine.sets.geometry.batches.merging import merged
from hz_engine.sets.geometry.batches.polytopes import Polytopes
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.geometry.pieces import Enumeration
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.systems.loop import ClosedLoop
from hz_engine.systems.reach import backward_sets, forward_sets
from hz_engine.systems.regions import Part, within
from hz_engine.systems.starts.division import Tally
from hz_engine.systems.starts.sources import Source
from hz_engine.tolerances import SEPARATION

MAX_DIMENSION = 2
#: The box around each step's states is widened by this share of its size.
ROOM = 1e-6


def divide(system: ClosedLoop, query: Query, source: Source, budget: Budget) -> Tally:
    """Divide by U = target ∪ {x : x⁺ ∈ the next step's U for some noise}, from the last step back.

    Each U is needed only where the states of its step can be. Raises `LimitError` if they have too
    many pieces.
    """
    deadline, batched = budget.deadline, Batched(budget, outer=True)

    def pieces(Z: HybridZonotope) -> Polytopes:
        found = Enumeration(unwrap(Z), budget, batched)
        if found.batch is not None:
            return found.batch
        return Polytopes.of([each.vertices for each in found], system.dim, 0.0, deadline)

    start = HybridZonotope.from_vertices(source.cell.data)
    unsafe: list[Part] = []
    boxes = []
    for Z in forward_sets(system, start, query.last):
        points = pieces(Z).points
        room = ROOM * (np.abs(points).max(axis=0) + query.scale)
        boxes.append(polyhedron.box(points.min(axis=0) - room, points.max(axis=0) + room))
    for t in range(query.last, -1, -1):
        deadline.check()
        if unsafe:
            later = within(unsafe, boxes[t + 1])
            unsafe = [backward_sets(system, later, boxes[t], 1)[1]]
        for target in query.targets[t]:
            normals, offsets = polyhedron.faces(hull(target.region))
            offsets = widened(normals, offsets, SEPARATION, query.scale)
            unsafe.append(polyhedron.halfspaces(normals, offsets))
    found = merged(pieces(within(unsafe, boxes[0])), deadline)
    return _tally(found, source, deadline)


def _tally(unsafe: Polytopes, source: Source, deadline: Deadline) -> Tally:
    tally, faces = Tally([]), unsafe.faces(deadline)
    whole = Polytopes.of([source.cell.data], unsafe.dim, 0.0, deadline)
    (cells,), pairs = cutting.cells_of(whole, deadline), whole.pairs(unsafe, deadline)
    if not pairs[0].size:
        tally.safe.add(whole.vertices, 1.0)
        return tally
    safe = _arrays(list(cutting.remainders(cells, faces, pairs, deadline)))
    tally.safe.add(safe, source.shares(safe).sum())
    inside = _arrays(list(cutting.within([cells], 0, whole.grain, faces, deadline)))
    tally.unsafe.add(inside, max(0.0, 1 - tally.safe.share))
    return tally


def _arrays(batches: Sequence[Cells]) -> list[Floats]:
    return [points for cells in batches for points in point_arrays(cells, slice(None))]
