"""How far runs that are disturbed at each step may be from the undisturbed ones of a cell.

The difference of two runs goes through a neuron whole if both are on, and not at all if both are
off. Where the cell comes so near to a kink that they may differ, any share of it may go through.
"""

import numpy as np

from hz_engine.geometry.cells import Cells
from hz_engine.graphs.circuit import Circuit
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Floats

#: A cell grows in all directions at once, so only those count that are not so many times shorter
#: than its longest, nor below this share of its coordinates.
ELONGATION, SMALLEST = 300.0, 1e-9
#: A cell that is no more than so many times as long as its deviations becomes a box.
SHORT = 30.0


def followed(circuit: Circuit, cells: Cells, inputs: Floats, deviations: Floats) -> Floats:
    """Return what holds each cell's deviations after a circuit, as (generator, cell, coordinate).

    `inputs` are the circuit's at the vertices, and `deviations` has a row of radii for each cell.
    """
    count, sets = len(cells), np.arange(len(cells))
    generators, errors = boxed(deviations), np.zeros(deviations.shape)
    for stage in circuit.folded:
        share = rounding(stage.inputs + len(generators))
        errors = stage.spread(errors + share * np.abs(generators).sum(axis=0))
        generators = stage.linear(generators.reshape(-1, stage.inputs))
        generators, inputs = generators.reshape(-1, count, stage.b.size), stage.before(inputs)
        if not stage.bends:
            continue
        reach, clip = np.abs(generators).sum(axis=0) + errors, stage.clip
        least, most = cells.ranges(inputs)
        room = reach + share * np.maximum(most, -least)
        on = (least - room > clip.lower) & (most + room < clip.upper)
        open_ = ~(on | (most + room < clip.lower) | (least - room > clip.upper))
        slopes = on + 0.5 * open_
        neurons = (~open_).argsort(axis=1, kind="stable")[:, : open_.sum(axis=1).max()].T
        fresh = np.zeros((len(neurons), *reach.shape))
        halves = (0.5 * reach * open_)[sets, neurons]
        fresh[np.arange(len(neurons))[:, None], sets, neurons] = halves
        generators, errors = np.concatenate([generators * slopes, fresh]), errors * slopes
        inputs = clip(inputs)
    return np.concatenate([generators, boxed(errors)])


def boxed(radii: Floats) -> Floats:
    """Return the generators of a box for each cell."""
    return np.asarray(np.eye(radii.shape[1])[:, None] * radii)


def absorbed(cells: Cells, kept: int, generators: Floats) -> tuple[Floats, Floats]:
    """Enlarge each cell to hold its deviations where it is thick. Return the data and the rest.

    Near an unstable point a deviation grows without end. As part of the cell it goes only where the
    loop can take it. The states are the columns from `kept` on, and the rest is a row of radii.
    """
    centred = cells.data - cells.means(cells.data)[cells.owners]
    rows, own = cells.rows(np.arange(len(cells))), generators.transpose(1, 2, 0)
    real = np.arange(rows.shape[1]) < cells.counts[:, None]
    spokes, sizes = centred[rows, kept:] * real[..., None], np.abs(own).sum(axis=2)
    if not max(np.abs(spokes).max(), sizes.max()) < 1e100:
        return cells.data, sizes
    scatter = spokes.swapaxes(1, 2) @ spokes / cells.counts[:, None, None]
    variances, axes = np.linalg.eigh(scatter)
    floor = np.square(SMALLEST * np.abs(cells.data[cells.starts, kept:]).max(axis=1)) + 1e-200
    thick = variances > np.maximum(variances[:, -1] / ELONGATION**2, floor)[:, None]
    inverse = np.where(thick, 1 / np.where(thick, variances, 1.0), 0.0)
    along = axes.swapaxes(1, 2) @ own
    # The spokes v sum to 0, so for any w, growth by max |v · w| takes in ± the mean of v (v · w).
    weights = axes @ (inverse[..., None] * along)
    growth = np.abs(spokes @ weights).max(axis=1).sum(axis=1)
    rest = np.abs(own - scatter @ weights).sum(axis=2)
    data = cells.data + growth[cells.owners, None] * centred
    largest = np.maximum.reduceat(np.abs(cells.data[:, kept:]), cells.starts)
    return data, rest + rounding(rows.shape[1] + len(generators)) * (
        sizes + growth[:, None] * largest
    )


def replaced(cells: Cells, kept: int, columns: slice) -> Cells:
    """Put a box in the place of each cell that is small beside the deviations in these columns.

    A sliver cannot grow to hold them. Flat cells, which have fewer facets, stay as they are.
    """
    states, radii = cells.data[:, kept:], cells.data[cells.starts, columns]
    (least, most), n = cells.ranges(states), states.shape[1]
    largest = np.maximum(most, -least).max(axis=1)
    small = SHORT * radii.max(axis=1) > np.maximum((most - least).max(axis=1), SMALLEST * largest)
    if cells.facets.shape[1] != n or not small.any():
        return cells
    radii = radii + (rounding(1) * largest + radii.max(axis=1) / SHORT)[:, None]
    unit, count = Cells.box(np.zeros(n), np.ones(n)), int(small.sum())
    corners = np.where(unit.data > 0, (most + radii)[small, None], (least - radii)[small, None])
    data = cells.means(cells.data)[small].repeat(len(unit.data), axis=0)
    data[:, columns], data[:, kept:] = 0.0, corners.reshape(-1, n)
    facets, counts = np.tile(unit.facets, (count, 1)), unit.counts.repeat(count)
    boxes = Cells(data, facets, counts, cells.tags[small], cells.cuts)
    return Cells.joined([cells.where(~small), boxes])
