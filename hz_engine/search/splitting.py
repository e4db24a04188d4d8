"""Exact steps on cells: split them where neurons change sign, and clip them to polyhedra.

The first `kept` columns of the cells' data are only carried along. The rest are the state.
"""

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.polyhedron import Polyhedron, faces
from hz_engine.search.cells import Cells
from hz_engine.search.circuit import Circuit, Stage
from hz_engine.tolerances import KINK

#: The low part of a tag counts splits while a cell is on its way through a circuit.
_COUNTER = 1 << 20


def advance(
    cells: Cells, kept: int, circuit: Circuit, splits: int, free_vertices: int, *, vertices: int
) -> tuple[Cells | None, list[Cells]]:
    """Apply a circuit, splitting until it is affine on each cell.

    Return the cells that got through, and those put back with their old state. A cell is put
    back after `splits` splits, unless there are fewer than `free_vertices` vertices, where a
    split costs little. All are put back once there are more than `vertices`.
    """
    width = cells.data.shape[1]
    state, back = cells.data[:, kept:], []
    cells = cells.tagged(cells.tags * _COUNTER)
    for k, stage in enumerate(circuit.stages):
        values = stage.before(state)
        if not stage.bends:
            state = values
            continue
        weights = circuit.influences[k]
        cells = cells.carrying(np.concatenate([cells.data[:, :width], values], axis=1))
        settled, total = [], 0
        while True:
            open_, neurons, kinks = _widest_kinks(cells, cells.data[:, width:], stage, weights)
            if not open_.all():
                settled.append(cells.where(~open_))
                total += len(settled[-1].data)
                if not open_.any():
                    break
            if total + len(cells.data) > free_vertices:
                allowed = splits if total + len(cells.data) <= vertices else 1
                spent = open_ & (cells.tags % _COUNTER >= allowed)
                if spent.any():
                    rest = cells.carrying(cells.data[:, :width]).where(spent)
                    back.append(rest.tagged(rest.tags // _COUNTER))
                    open_ &= ~spent
                    if not open_.any():
                        break
            cells = cells.tagged(cells.tags + 1).where(open_)
            columns = (neurons[open_] + width).repeat(cells.counts)
            heights = cells.data[np.arange(columns.size), columns]
            cells = cells.split(heights - kinks[open_].repeat(cells.counts))
        if not settled:
            return None, back
        cells = Cells.joined(settled)
        state = stage.clip(cells.data[:, width:])
    done = cells.carrying(np.concatenate([cells.data[:, :kept], state], axis=1))
    return done.tagged(done.tags // _COUNTER), back


def _widest_kinks(
    cells: Cells, values: Floats, stage: Stage, weights: Floats
) -> tuple[np.ndarray, np.ndarray, Floats]:
    """Say which cells a neuron bends on, and for each the neuron and kink that matter most."""
    least, most = cells.ranges(values)
    depth = np.minimum(stage.lower - least, most - stage.lower)
    if stage.capped:
        floors = depth
        depth = np.maximum(floors, np.minimum(stage.upper - least, most - stage.upper))
    # An earlier split leaves its vertices on the kink only up to rounding.
    depth = depth - KINK * (np.maximum(most, -least) + stage.offsets)
    neurons = (depth * weights).argmax(axis=1)
    each = np.arange(len(cells))
    kinks = stage.lower[neurons]
    if stage.capped:
        kinks = np.where(floors[each, neurons] >= depth[each, neurons], kinks, stage.upper[neurons])
    return depth[each, neurons] > 0, neurons, kinks


def clip(cells: Cells, kept: int, polyhedron: Polyhedron, slack: float, scale: float) -> Cells:
    """Return the parts of the cells in a polyhedron, whose faces are moved out by `slack`.

    That is relative to `scale` and to the faces' offsets. A cell that only touches is kept.
    """
    normals, offsets = faces(polyhedron)
    if not offsets.size or not len(cells):
        return cells
    size = np.abs(offsets) + scale * np.abs(normals).sum(axis=1)
    offsets, rounding = offsets + slack * size, KINK * size
    inside = []
    while len(cells):
        heights = cells.data[:, kept:] @ normals.T - offsets
        least, most = cells.ranges(heights)
        near = (least <= rounding).all(axis=1)
        whole = (most <= rounding).all(axis=1)
        inside.append(cells.where(whole))
        crossed = near & ~whole
        if not crossed.any():
            break
        face = np.where(most > rounding, most, 0.0).argmax(axis=1)
        # A cell that reaches the face only within rounding is cut at its lowest vertices.
        lift = np.maximum(least[np.arange(len(cells)), face], 0.0)
        heights = heights[np.arange(len(heights)), face[cells.owners]] - lift[cells.owners]
        cells = cells.where(crossed).split(heights[crossed[cells.owners]], keep_above=False)
    return Cells.joined(inside)
