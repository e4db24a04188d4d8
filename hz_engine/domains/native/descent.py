"""A depth-first branch and bound below each of some cells, which hands back what it cannot drop.

Only bounds drop a node or a part of it. A plane to split at may be anywhere, so nothing rests on
its being a neuron's exact kink.
"""

from typing import Any

from hz_engine.domains.native import bounding, branching, handover, polytopes
from hz_engine.domains.native.lanes import kernel
from hz_engine.domains.native.memory import (
    DEPTH,
    ENTRIES,
    HANDED,
    Batch,
    Ledger,
    Pool,
    Stack,
    Zonotopes,
)
from hz_engine.domains.native.tables import Tables
from hz_engine.geometry.cells import Labels
from hz_engine.numerics.arrays import Floats

#: A cut is made instead of a split if it removes this share of a node's extent. With nothing left
#: to split, the second share will do.
DEEP_CUT, LAST_CUT = 0.25, 0.02


def descend(
    tables: Tables,
    task: Any,
    cells: Batch,
    errors: Floats,
    labels: Labels,
    out: Batch,
    pool: Pool,
    Z: Zonotopes,
    ledger: Ledger,
    stack: Stack,
) -> None:
    """Work on the cells in order, and note in the task how far that got; see `TASK`.

    Each has a row of `errors` for its state. `labels` are for the new facets, by their depth.
    """
    state, row = ledger.states[0], 0
    state.work = 0
    while task.begun < cells.parts.size and not _spent(task, state):
        origin, part = task.begun, cells.parts[task.begun]
        part.through = not handover.take(cells, row, part, errors[origin], pool, Z, stack.nodes[0])
        task.begun, row, top = origin + 1, row + part.vertices, -part.through
        while top >= 0 and not _spent(task, state):
            node, above, known = stack.nodes[top], stack.nodes[top + 1], stack.known[top]
            task.nodes, state.work = task.nodes + 1, state.work + 20 * node.vertices
            polytopes.gather(pool, node)
            corners = pool.corners
            if bounding.excluded(tables, task.start, task.level, node, known, corners, Z, ledger):
                task.dropped, top = task.dropped + 1, top - 1
                continue
            if state.entries >= ENTRIES:
                handover.give(out, task, pool, node, origin, True)
                task.crowded, top = task.crowded + 1, top - 1
                continue
            entry, constant = -1, 0.0
            if state.depth <= DEEP_CUT:
                entry, constant = branching.kink(tables.clips, task.reach, known, ledger)
            plane = ledger.cut if entry < 0 else ledger.rows[entry]
            constant = state.constant if entry < 0 else constant
            state.work += 20 * node.edge_count
            if not (
                node.depth < DEPTH
                and (entry >= 0 or state.depth > LAST_CUT)
                and polytopes.split(pool, node, above, plane, constant, labels[node.depth])
            ):
                handover.give(out, task, pool, node, origin, node.depth < DEPTH)
                top -= 1
            elif entry >= 0:
                above.aim, above.reached, above.bound = node.aim, node.reached, node.bound
                top += 1
                for k in range(tables.layers[task.start].first, node.reached):
                    stack.known[top, k] = known[k]
        for k in range(top + 1):
            handover.give(out, task, pool, stack.nodes[k], origin, False)


@kernel
def _spent(task: Any, state: Any) -> bool:
    return bool(state.work >= task.work or task.rows >= HANDED or task.through <= 0)
