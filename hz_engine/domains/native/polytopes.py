"""One simple polytope at a time, held by its vertices and edges; see `Cells` for the labels."""

from typing import Any

import numpy as np

from hz_engine.domains.native.lanes import (
    greatest,
    kernel,
    larger,
    least,
    load,
    muladd,
    padded,
    smaller,
    splat,
    store,
    total,
)
from hz_engine.domains.native.memory import VERTICES, Pool
from hz_engine.domains.native.tables import LANES
from hz_engine.numerics.arrays import Floats


@kernel
def connect(pool: Pool, first: int, count: int, d: int, label: Any, free: int) -> int:
    """Write the edges among these rows that stay on the facet `label`, or all if there is none.

    Return the next free edge, or −1 if the ends do not pair up, as in a degenerate cell.
    """
    size = 16
    while size < 2 * count * d:
        size *= 2
    for slot in range(size):
        pool.ends[slot] = -1
    waiting, mask = 0, np.uint64(size - 1)
    for row in range(first, first + count):
        whole = np.uint64(0)
        for side in range(d):
            whole += pool.labels[row, side]
        for side in range(d):
            if pool.labels[row, side] == label:
                continue
            key = whole - pool.labels[row, side]
            place = key & mask
            while pool.ends[place] != -1 and pool.keys[place] != key:
                place = (place + np.uint64(1)) & mask
            other = pool.ends[place]
            if other == -1:
                pool.keys[place], pool.ends[place] = key, row
                waiting += 1
            elif other == -2:
                return -1
            else:
                edge = pool.edges[free]
                edge.one, edge.other, edge.side = row, other, side
                pool.ends[place] = -2
                free, waiting = free + 1, waiting - 1
    return -1 if waiting else free


@kernel
def gather(pool: Pool, node: Any) -> None:
    """Lay out the node's corners, with the last one repeated to fill the lanes."""
    members, count = node.members, node.vertices
    for k in range(padded(count)):
        row = pool.members[members + min(k, count - 1)]
        for axis in range(node.dimension):
            pool.corners[axis, k] = pool.rows[row, axis]


@kernel
def extent(corners: Floats, count: int, d: int, a: Floats) -> tuple[float, float]:
    """Return the least and greatest of a · ξ. Past the first `d` numbers, a need only be finite."""
    low, high, stride = splat(np.inf), splat(-np.inf), corners.shape[1]
    a0, a1, a2, a3 = splat(a[0]), splat(a[1]), splat(a[2]), splat(a[3])
    a4, a5, a6, a7 = splat(a[4]), splat(a[5]), splat(a[6]), splat(a[7])
    for k in range(0, count, LANES):
        values = muladd(a1, load(corners, k + stride), a0 * load(corners, k))
        if d > 2:
            values = muladd(a2, load(corners, k + 2 * stride), values)
            values = muladd(a3, load(corners, k + 3 * stride), values)
        if d > 4:
            values = muladd(a4, load(corners, k + 4 * stride), values)
            values = muladd(a5, load(corners, k + 5 * stride), values)
        if d > 6:
            values = muladd(a6, load(corners, k + 6 * stride), values)
            values = muladd(a7, load(corners, k + 7 * stride), values)
        low, high = smaller(low, values), larger(high, values)
    return least(low), greatest(high)


@kernel
def summit(corners: Floats, count: int, d: int, a: Floats) -> int:
    """Return the corner at which a · ξ is greatest."""
    most, first, stride = -np.inf, 0, corners.shape[1]
    for k in range(0, count, LANES):
        values = splat(0.0)
        for axis in range(d):
            values = muladd(splat(a[axis]), load(corners, axis * stride + k), values)
        top = greatest(values)
        most, first = max(most, top), k if top > most else first
    most, best = -np.inf, first
    for k in range(first, first + LANES):
        value = 0.0
        for axis in range(d):
            value += a[axis] * corners[axis, k]
        most, best = max(most, value), k if value > most else best
    return best


@kernel
def split(pool: Pool, node: Any, above: Any, plane: Floats, level: float, label: Any) -> bool:
    """Divide a node where `plane` · ξ + `level` is 0. It keeps the part below.

    Say whether that was done: it takes room, a vertex on each side, and no degenerate face.
    """
    count, members, first, d = node.vertices, node.members, node.free_row, node.dimension
    heights, rows, edges, width = pool.heights, pool.rows, pool.edges, pool.rows.shape[1]
    normal, higher, born = load(plane, 0), 0, 0
    for k in range(members, members + count):
        row = pool.members[k]
        heights[row] = total(normal * load(rows, row * width)) + level
        higher += heights[row] > 0
    own = range(node.edges, node.edges + node.edge_count)
    for k in own:
        born += (heights[edges[k].one] > 0) != (heights[edges[k].other] > 0)
    under, over = count - higher + born, higher + born
    low_edges, high_edges = node.free_edge, node.free_edge + (under * d + 1) // 2
    free_edge, free_member = high_edges + (over * d + 1) // 2, node.free_member + under + over
    if (
        not 0 < higher < count
        or max(under, over) > VERTICES
        or first + born > heights.size
        or free_member > pool.members.size
        or free_edge > edges.size
    ):
        return False

    low, high, new = low_edges, high_edges, first
    for k in own:
        one, other, side = edges[k].one, edges[k].other, edges[k].side
        up = heights[one] > 0
        kept = edges[high if up else low]
        kept.one, kept.other, kept.side = one, other, side
        low, high = low + 1 - up, high + up
        if up != (heights[other] > 0):
            _between(pool, one, other, new)
            pool.labels[new, side] = label
            rest = edges[low if up else high]
            kept.other, rest.one, rest.other, rest.side = new, new, other, side
            low, high, new = low + up, high + 1 - up, new + 1
    last = connect(pool, first, born, d, label, low)
    if last < 0:
        return False
    for k in range(last - low):
        copy, edge = edges[high + k], edges[low + k]
        copy.one, copy.other, copy.side = edge.one, edge.other, edge.side

    node.members, above.members = node.free_member, node.free_member + under
    low, high = node.members, above.members
    for k in range(members, members + count):
        up = heights[pool.members[k]] > 0
        pool.members[high if up else low] = pool.members[k]
        low, high = low + 1 - up, high + up
    for k in range(born):
        pool.members[low + k] = pool.members[high + k] = first + k
    node.vertices, node.edges, node.edge_count = under, low_edges, under * d // 2
    above.vertices, above.edges, above.edge_count = over, high_edges, over * d // 2
    node.free_row = above.free_row = first + born
    node.free_member = above.free_member = free_member
    node.free_edge = above.free_edge = free_edge
    node.depth, above.depth, above.dimension = node.depth + 1, node.depth + 1, d
    return True


@kernel
def _between(pool: Pool, one: int, other: int, new: int) -> None:
    """Make the vertex at which an edge has the height 0, as `Cells.split` does."""
    rows, width = pool.rows, pool.rows.shape[1]
    first, second = abs(pool.heights[one]), abs(pool.heights[other])
    near, far = splat(second / (first + second)), splat(first / (first + second))
    for k in range(0, width, LANES):
        point = muladd(near, load(rows, one * width + k), far * load(rows, other * width + k))
        store(rows, new * width + k, point)
    # Lanes move any 64 bits unchanged.
    store(pool.labels, new * LANES, load(pool.labels, one * LANES))
