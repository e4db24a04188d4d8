"""Exact steps on cells: split them where neurons change sign, and clip them to faces.

The first `kept` columns of the cells' data are only carried along. The rest are the state.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry.cells import Cells
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops.clip import Clip
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.tolerances import KINK

#: A cell is put back after this many splits, so that bounds get a chance to discard its parts…
SPLITS = 2
#: …unless the batch has fewer vertices than this, and splitting costs less than bounding.
FEW_VERTICES = 400
#: A split this near the rounding error makes no progress, and is not counted.
NOISE = 1e4
#: That holds until a batch has this many times its vertices, and more than the second number.
GROWTH, MANY_VERTICES = 8, 20_000
#: Where a cell's heights over a face differ by fewer errors than this, the two are parallel.
PARALLEL = 1e6
#: Faces whose heights are computed at once.
FACES = 32

# On the way through a circuit, a cell's tags are its origin, its splits, and each value's error.
_ORIGIN, _SPLITS, _ERRORS = 0, 1, slice(2, None)


class Advance(NamedTuple):
    """The cells that got through a circuit, and those that were put back with their old state."""

    done: Cells | None
    back: list[Cells]
    #: For each cell that got through: the centre of its old state, and its new state's error.
    centres: Floats
    errors: Floats


def advance(cells: Cells, kept: int, circuit: Circuit) -> Advance:
    """Apply a circuit, splitting cells until it is affine on each."""
    width, state, own = cells.data.shape[1], cells.data[:, kept:], cells.tags
    back: list[Cells] = []
    tags, size = np.zeros((len(cells), 2)), len(state)
    tags[:, _ORIGIN] = np.arange(len(cells))
    cells, errors = cells.tagged(tags), KINK * np.maximum.reduceat(np.abs(state), cells.starts)
    for stage, weights in zip(circuit.folded, circuit.influences, strict=True):
        state = stage.before(state)
        errors = stage.spread(errors) + KINK * stage.magnitudes[1]
        if not stage.bends:
            continue
        cells = cells.carrying(np.concatenate([cells.data[:, :width], state], axis=1))
        cells = cells.tagged(np.concatenate([cells.tags[:, : _ERRORS.start], errors], axis=1))
        settled, errors = _settle(cells, width, stage, weights, back, size)
        if settled is None:
            return Advance(None, [_restored(each, own) for each in back], errors, errors)
        cells, state = settled, stage.activation(settled.data[:, width:])
    done = _restored(cells.carrying(np.concatenate([cells.data[:, :kept], state], axis=1)), own)
    centres = cells.means(cells.data[:, kept:width])
    return Advance(done, [_restored(each, own) for each in back], centres, errors)


def _restored(cells: Cells, tags: Floats) -> Cells:
    return cells.tagged(tags[cells.tags[:, _ORIGIN].astype(np.intp)])


def _settle(
    cells: Cells, width: int, stage: Stage, weights: Floats, back: list[Cells], size: int
) -> tuple[Cells | None, Floats]:
    """Split until no value past column `width` crosses a kink. Return the outputs' errors too.

    The batch began the circuit with `size` vertices.
    """
    settled: list[Cells] = []
    ranges: list[tuple[Floats, Floats]] = []
    vertices, crowd, activation = 0, max(GROWTH * size, MANY_VERTICES), stage.clip
    while True:
        least, most = cells.ranges(cells.data[:, width:])
        bend = _Bend.widest(least, most, cells.tags[:, _ERRORS], activation, weights)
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
                back.append(cells.carrying(cells.data[:, :width]).where(spent))
                open_ = open_ & ~spent
                if not open_.any():
                    break
        cells.tags[:, _SPLITS] += bend.counts | (vertices + len(cells.data) > crowd)
        cells = cells.where(open_)
        columns = (bend.neurons[open_] + width).repeat(cells.counts)
        heights = cells.data[np.arange(columns.size), columns]
        cells = cells.split(heights - bend.kinks[open_].repeat(cells.counts))
    if not settled:
        return None, np.empty(0)
    cells = Cells.joined(settled)
    least, most = ranges[0] if len(ranges) == 1 else np.concatenate(ranges, axis=1)
    errors, touches = cells.tags[:, _ERRORS], activation.depths(least, most)
    passing = (most > activation.lower) & (least < activation.upper)
    least, most = activation(least), activation(most)
    # A neuron that is off but reaches its kink may pass on the error of its input.
    resting = (touches >= -errors) & (most - least <= errors)
    # So does one that is on. Its terms may have cancelled, but their errors do not all add up.
    shares = np.where(resting, 1.0, stage.dispersion * passing)
    return cells, KINK * np.maximum(most, -least) + errors * shares


@dataclass(slots=True)
class _Bend:
    """For each cell: whether a neuron bends on it, which, where, and whether the split counts."""

    found: Bools
    neurons: Ints
    kinks: Floats
    counts: Bools

    @classmethod
    def widest(
        cls, least: Floats, most: Floats, errors: Floats, activation: Clip, weights: Floats
    ) -> "_Bend":
        depths = activation.depths(least, most)
        neurons = ((depths - errors) * weights).argmax(axis=1)
        at = np.arange(neurons.size), neurons
        depth, error, kinks = (
            depths[at],
            errors[at],
            activation.splits(neurons, least[at], most[at]),
        )
        return cls(depth > error, neurons, kinks, depth > NOISE * error)


def clip(
    cells: Cells,
    kept: int,
    normals: Floats,
    offsets: Floats,
    errors: Floats,
    deadline: Deadline,
    *,
    outward: bool,
) -> Cells:
    """Return the parts of the cells below some faces. Each cell's state may be off by `errors`.

    A cell that only touches is kept. With `outward`, each cut is moved out by the errors;
    otherwise only as far as it takes to lose no vertex, and no part of a parallel cell.
    Raises `TimeLimitError` if the vertices become many and the time is up.
    """
    if not offsets.size or not len(cells):
        return cells
    errors = errors + KINK * np.maximum.reduceat(np.abs(cells.data[:, kept:]), cells.starts)
    tags, cells = cells.tags, cells.tagged(np.arange(len(cells)))
    stride = -(-offsets.size // FACES)
    for first in range(stride):
        some, limits = normals[first::stride].T, offsets[first::stride]
        margins = KINK * np.abs(limits) + errors.dot(np.abs(some))
        if len(cells):
            cells = _below(cells, kept, some, limits, margins, outward, deadline)
    return cells.tagged(tags[cells.tags])


def _below(
    cells: Cells,
    kept: int,
    normals: Floats,
    offsets: Floats,
    errors: Floats,
    outward: bool,
    deadline: Deadline,
) -> Cells:
    """Each cell's tag is its row of `errors`, which becomes infinite at a face that is done."""
    inside = []
    while True:
        if len(cells.data) > FEW_VERTICES:
            deadline.check()
        heights = cells.data[:, kept:].dot(normals) - offsets
        least, most = cells.ranges(heights)
        error = errors[cells.tags]
        beyond = most > error
        whole = ~beyond.any(axis=1)
        inside.append(cells.where(whole))
        crossed = ~whole & ~(least > error).any(axis=1)
        if not crossed.any():
            return Cells.joined(inside)
        face = np.where(beyond, most, -np.inf).argmax(axis=1)
        at = np.arange(len(cells)), face
        heights, lift = heights[np.arange(len(heights)), face[cells.owners]], error[at]
        if not outward:
            near = np.where(heights <= lift[cells.owners], heights, 0.0)
            highest = np.maximum(np.maximum.reduceat(near, cells.starts), 0.0)
            lift = np.where(most[at] - least[at] < PARALLEL * lift, lift, highest)
        errors[cells.tags[crossed], face[crossed]] = np.inf
        heights = (heights - lift[cells.owners])[crossed[cells.owners]]
        cells = cells.where(crossed).split(heights, keep_above=False)
