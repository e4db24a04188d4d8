"""Turning one of the walk's cells into a node, and a node back into a cell."""

from typing import Any

import numpy as np

from hz_engine.domains.native import polytopes
from hz_engine.domains.native.lanes import kernel, splat, store
from hz_engine.domains.native.memory import VERTICES, Batch, Pool, Zonotopes
from hz_engine.domains.native.tables import LANES, SHARE
from hz_engine.numerics.arrays import Floats


@kernel
def take(
    cells: Batch, row: int, part: Any, errors: Floats, pool: Pool, Z: Zonotopes, node: Any
) -> bool:
    """Make the cell at this row the only node, unless it is too large or degenerate."""
    count, d, columns = part.vertices, cells.facets.shape[1], cells.data.shape[1]
    if count > VERTICES:
        return False
    for v in range(count):
        for k in range(errors.size):
            pool.rows[v, LANES + k] = cells.data[row + v, columns - errors.size + k]
    _frame(pool.rows, count, d, errors, Z)
    for v in range(count):
        pool.members[v] = v
        for k in range(d):
            pool.labels[v, k] = cells.facets[row + v, k]
        for k in range(columns):
            pool.rows[v, LANES + k] = cells.data[row + v, k]
    node.members = node.edges = node.depth = node.reached = 0
    node.vertices = node.free_row = node.free_member = count
    node.free_edge = node.edge_count = polytopes.connect(pool, 0, count, d, np.uint64(0), 0)
    node.dimension, node.aim, node.bound = d, part.aim, part.bound
    return bool(node.edge_count >= 0)


@kernel
def _frame(rows: Floats, count: int, d: int, errors: Floats, Z: Zonotopes) -> None:
    """Give each vertex its ξ in [−1, 1], and make the first zonotope the state as a map of ξ.

    The states follow ξ in the rows, and are used up. Each axis points at the vertex that is
    furthest from the axes so far. Whatever is left of a state goes into the remainder.
    """
    axes, n = Z.terms[0], errors.size
    for i in range(n):
        store(axes[i], 0, splat(0.0))
        Z.centres[0, i] = centre = rows[0, LANES + i]
        for v in range(count):
            rows[v, LANES + i] -= centre
    for k in range(d):
        far, most = 0, 0.0
        for v in range(count):
            square = 0.0
            for i in range(n):
                square += rows[v, LANES + i] * rows[v, LANES + i]
            if square > most:
                far, most = v, square
        for i in range(n):
            axes[i, k] = rows[far, LANES + i]
        for v in range(count):
            along = 0.0
            for i in range(n):
                along += rows[v, LANES + i] * axes[i, k]
            rows[v, k] = along = min(max(along / most, -1.0), 1.0) if most > 0 else 0.0
            for i in range(n):
                rows[v, LANES + i] -= along * axes[i, k]
    for i in range(n):
        rest, size = 0.0, abs(Z.centres[0, i])
        for v in range(count):
            rest = max(rest, abs(rows[v, LANES + i]))
        for k in range(d):
            size += abs(axes[i, k])
        value, Z.moving[0, i] = Z.values[0, i], i
        value.size, value.gap = size + rest + errors[i], 0.0
        Z.remainder[0, i] = rest + errors[i] + SHARE * value.size


@kernel
def give(out: Batch, task: Any, pool: Pool, node: Any, origin: int, through: bool) -> None:
    part = out.parts[task.parts]
    part.origin, part.vertices, part.through = origin, node.vertices, through
    part.aim, part.bound = node.aim, node.bound
    for v in range(node.vertices):
        own = pool.members[node.members + v]
        for k in range(out.data.shape[1]):
            out.data[task.rows + v, k] = pool.rows[own, LANES + k]
        for k in range(node.dimension):
            out.facets[task.rows + v, k] = pool.labels[own, k]
    task.parts, task.rows = task.parts + 1, task.rows + node.vertices
    task.through -= through
