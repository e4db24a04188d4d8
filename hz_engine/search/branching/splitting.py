"""Exact steps on cells: split them where neurons change sign, and clip them to polyhedra.

The first `kept` columns of the cells' data are only carried along. The rest are the state.
"""

from dataclasses import dataclass

import numpy as np

from hz_engine.arrays import Bools, Floats, Ints
from hz_engine.polyhedron import Polyhedron, faces
from hz_engine.program.circuit import Circuit, Stage
from hz_engine.search.branching.cells import Cells
from hz_engine.tolerances import KINK

#: A cell is put back after this many splits, so that bounds get a chance to discard its parts…
SPLITS = 2
#: …unless the batch has fewer vertices than this, and splitting costs less than bounding.
FEW_VERTICES = 400
#: A split this near the rounding error makes no progress, and is not counted.
NOISE = 1e4

# On the way through a circuit, a cell's tags are its own tag, its splits, and each value's error.
_TAG, _SPLITS, _ERRORS = 0, 1, slice(2, None)


def advance(cells: Cells, kept: int, circuit: Circuit) -> tuple[Cells | None, list[Cells]]:
    """Apply a circuit, splitting cells until it is affine on each.

    Return the cells that got through, and those that were put back with their old state.
    """
    if not circuit.stages:
        return cells, []
    width = cells.data.shape[1]
    state = cells.data[:, kept:]
    back: list[Cells] = []
    tags = np.zeros((len(cells), 2))
    tags[:, _TAG] = cells.tags
    errors = KINK * np.maximum.reduceat(np.abs(state), cells.starts)
    for stage, weights in zip(circuit.folded, circuit.influences, strict=True):
        values = stage.before(state)
        errors = stage.spread(errors) + KINK * stage.magnitudes[1]
        if not stage.bends:
            state = values
            continue
        cells = cells.carrying(np.concatenate([cells.data[:, :width], values], axis=1))
        cells = cells.tagged(np.concatenate([tags, errors], axis=1))
        settled, errors = _settle(cells, width, stage, weights, back)
        if settled is None:
            return None, back
        cells, tags = settled, settled.tags[:, : _ERRORS.start]
        state = stage.activation(cells.data[:, width:])
    done = cells.carrying(np.concatenate([cells.data[:, :kept], state], axis=1))
    return done.tagged(tags[:, _TAG].astype(np.intp)), back


def _settle(
    cells: Cells, width: int, stage: Stage, weights: Floats, back: list[Cells]
) -> tuple[Cells | None, Floats]:
    """Split until no value past column `width` crosses a kink. Return the outputs' errors too."""
    settled: list[Cells] = []
    ranges: list[tuple[Floats, Floats]] = []
    vertices = 0
    while True:
        least, most = cells.ranges(cells.data[:, width:])
        bend = _Bend.widest(least, most, cells.tags[:, _ERRORS], stage, weights)
        open_ = bend.found
        if not open_.any():
            settled.append(cells)
            ranges.append((least, most))
            break
        if not open_.all():
            settled.append(cells.where(~open_))
            ranges.append((least[~open_], most[~open_]))
            vertices += len(settled[-1].data)
        if vertices + len(cells.data) > FEW_VERTICES:
            spent = open_ & (cells.tags[:, _SPLITS] >= SPLITS)
            if spent.any():
                rest = cells.carrying(cells.data[:, :width]).where(spent)
                back.append(rest.tagged(rest.tags[:, _TAG].astype(np.intp)))
                open_ = open_ & ~spent
                if not open_.any():
                    break
        cells.tags[:, _SPLITS] += bend.counts
        cells = cells.where(open_)
        columns = (bend.neurons[open_] + width).repeat(cells.counts)
        heights = cells.data[np.arange(columns.size), columns]
        cells = cells.split(heights - bend.kinks[open_].repeat(cells.counts))
    if not settled:
        return None, np.empty(0)
    cells = Cells.joined(settled)
    least, most = ranges[0] if len(ranges) == 1 else np.concatenate(ranges, axis=1)
    least, most = stage.activation(least), stage.activation(most)
    # What a neuron that rests on its kink passes on is nothing but rounding.
    rise = most - least
    return cells, KINK * np.maximum(most, -least) + rise * (rise <= cells.tags[:, _ERRORS])


@dataclass(slots=True)
class _Bend:
    """For each cell: whether a neuron bends on it, which, where, and whether the split counts."""

    found: Bools
    neurons: Ints
    kinks: Floats
    counts: Bools

    @classmethod
    def widest(
        cls, least: Floats, most: Floats, errors: Floats, stage: Stage, weights: Floats
    ) -> "_Bend":
        floors = depths = np.minimum(stage.activation.lower - least, most - stage.activation.lower)
        if stage.activation.capped:
            depths = np.maximum(
                floors, np.minimum(stage.activation.upper - least, most - stage.activation.upper)
            )
        neurons = ((depths - errors) * weights).argmax(axis=1)
        at = np.arange(neurons.size), neurons
        depth, error, kinks = depths[at], errors[at], stage.activation.lower[neurons]
        if stage.activation.capped:
            kinks = np.where(floors[at] >= depth, kinks, stage.activation.upper[neurons])
        return cls(depth > error, neurons, kinks, depth > NOISE * error)


def clip(cells: Cells, kept: int, polyhedron: Polyhedron, slack: float, scale: float) -> Cells:
    """Return the parts of the cells in a polyhedron, whose faces are moved out by `slack`.

    That is relative to `scale` and to the faces' offsets. A cell that only touches is kept.
    """
    normals, offsets = faces(polyhedron)
    if not offsets.size or not len(cells):
        return cells
    # No state that the walk keeps is this large, and the sums below cannot overflow.
    offsets, magnitudes = offsets.clip(-1e200, 1e200), np.abs(normals.T)
    size = np.abs(offsets) + scale * magnitudes.sum(axis=0)
    offsets = offsets + slack * size
    largest = np.maximum.reduceat(np.abs(cells.data[:, kept:]), cells.starts)
    errors = KINK * (np.abs(offsets) + largest.dot(magnitudes))
    tags, inside = cells.tags, []
    cells = cells.tagged(np.arange(len(cells)))
    while True:
        heights = cells.data[:, kept:].dot(normals.T) - offsets
        least, most = cells.ranges(heights)
        error = errors[cells.tags]
        beyond = most > error
        whole = ~beyond.any(axis=1)
        inside.append(cells.where(whole))
        crossed = ~whole & (least <= error).all(axis=1)
        if not crossed.any():
            result = Cells.joined(inside)
            return result.tagged(tags[result.tags])
        face = np.where(beyond, most, -np.inf).argmax(axis=1)
        at = np.arange(len(cells)), face
        # Where a cell reaches the face only within rounding, the cut is moved to keep it.
        lift = np.where(least[at] > -error[at], np.maximum(least[at], error[at] / 2), 0.0)
        heights = heights[np.arange(len(heights)), face[cells.owners]] - lift[cells.owners]
        cells = cells.where(crossed).split(heights[crossed[cells.owners]], keep_above=False)
        if (stuck := lift[crossed] > 0).any():
            errors[cells.tags[stuck], face[crossed][stuck]] *= 2
