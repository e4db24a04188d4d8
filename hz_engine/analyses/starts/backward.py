"""The exact division of noisy loops in the plane, by backward sets."""

import copy
from collections.abc import Sequence

import numpy as np

from hz_engine.analyses.reachable.recursion import backward_sets, forward_steps
from hz_engine.analyses.starts.division import Tally, in_own_units
from hz_engine.analyses.starts.sources import StartSource
from hz_engine.deadline import Deadline
from hz_engine.geometry.batches import cutting
from hz_engine.geometry.batches.merging import merged
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.geometry.cells import Cells
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.regions import Part, within
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import SEPARATION
from hz_engine.programs.query import Query, widened
from hz_engine.programs.steps import hull
from hz_engine.search.strategies.enumeration import point_arrays
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.pieces.batched import Batched
from hz_engine.sets.pieces.enumeration import Enumeration
from hz_engine.sets.pieces.leaves import Budget

MAX_DIMENSION = 2
#: The box around each step's states is widened by this share of its size.
ROOM = 1e-6


def divide(system: ClosedLoop, query: Query, source: StartSource, budget: Budget) -> Tally:
    """Divide by U = target ∪ {x : x⁺ ∈ the next step's U for some noise}, from the last step back.

    Each U is needed only where the states of its step can be. Raises `LimitError` if they have too
    many pieces.
    """
    deadline, batched = budget.deadline, Batched(budget, outer=True)
    system = _with_noise(system, query)

    def pieces(Z: HybridZonotope) -> Polytopes:
        found = Enumeration(unwrap(Z), budget, batched)
        if found.batch is not None:
            return found.batch
        return Polytopes.of([each.vertices for each in found], system.dim, 0.0, deadline)

    start = HybridZonotope.from_vertices(source.cell.data)
    boxes = []
    for sets in forward_steps(system, start, query.last, deadline=deadline):
        points = pieces(sets[-1]).points
        room = ROOM * (np.abs(points).max(axis=0) + query.scale)
        boxes.append(polyhedron.box(points.min(axis=0) - room, points.max(axis=0) + room))

    def failing(*, surely: bool) -> Polytopes:
        unsafe: list[Part] = []
        for t in range(query.last, -1, -1):
            deadline.check()
            if unsafe:
                later = within(unsafe, boxes[t + 1])
                unsafe = [backward_sets(system, later, boxes[t], 1)[1]]
            for target in query.targets[t]:
                normals, offsets = target.faces
                slack = -SEPARATION if surely and target.strict else SEPARATION
                own = in_own_units(query, target) if surely and not target.strict else None
                offsets = widened(normals, offsets, slack, query.scale) if own is None else own
                unsafe.append(polyhedron.halfspaces(normals, offsets))
        return merged(pieces(within(unsafe, boxes[0])), deadline)

    tally, (outside, inside) = Tally([]), _sides(source, failing(surely=False), deadline)
    tally.safe.add(outside, source.shares(outside, deadline).sum())
    targets = [each for step in query.distinct_targets for each in step]
    if inside and any(it.strict or in_own_units(query, it) is not None for it in targets):
        # What only touches the edge of a set that it must stay in is on neither side for sure.
        outside, inside = _sides(source, failing(surely=True), deadline)
        tally.lose(source.shares(outside, deadline).sum() - tally.safe.share)
    if inside:
        # These pieces may overlap, so their share is what the others leave.
        tally.unsafe.add(inside, max(0.0, 1 - tally.safe.share - tally.lost))
    return tally


def _with_noise(system: ClosedLoop, query: Query) -> ClosedLoop:
    """Give the loop the query's noise, whose faces err to the side that the query's targets do."""
    given = query.steps[query.last].noise
    if given is None:
        return system
    P, changed, first = hull(given), copy.copy(system), 0
    for name in ("process_noise", "sensor_noise"):
        if (Z := getattr(system, name)) is not None:
            own, first = slice(first, first + Z.dim), first + Z.dim
            rows = P.H[:, own].any(axis=1)
            part = Polyhedron(P.lower[own], P.upper[own], P.H[rows, own], P.h[rows])
            vars(changed)[name] = HybridZonotope.from_polyhedron(part)
    return changed


def _sides(
    source: StartSource, Z: Polytopes, deadline: Deadline
) -> tuple[list[Floats], list[Floats]]:
    """Return the pieces of the source outside a set, and those in it."""
    whole, faces = Polytopes.of([source.cell.data], Z.dim, 0.0, deadline), Z.faces(deadline)
    (cells,), pairs = cutting.cells_of(whole, deadline), whole.pairs(Z, deadline)
    if not pairs[0].size:
        return whole.vertices, []
    return (
        _arrays(list(cutting.remainders(cells, faces, pairs, deadline))),
        _arrays(list(cutting.within([cells], 0, whole.grain, faces, deadline))),
    )


def _arrays(batches: Sequence[Cells]) -> list[Floats]:
    return [points for cells in batches for points in point_arrays(cells, slice(None))]
