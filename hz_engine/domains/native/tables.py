"""A query as flat arrays, which is all that compiled code can read."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hz_engine.graphs.circuit import Stage
from hz_engine.graphs.ops.affine import dense, rounding
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron, faces
from hz_engine.programs.query import Query, Target, widened

LANES = 8
#: A stage replaces the values. The others are the slacks of faces, and leave them as they are.
STAGE, REQUIREMENT, TARGET = range(3)
#: Larger queries are left to numpy: their products are long enough, or their horizon needs windows.
MAX_WIDTH, MAX_VALUES, MAX_WEIGHTS = 512, 1 << 14, 1 << 22

#: Between steps, generators are reduced once they are so many, and cost so many products a step.
SURPLUS, PRODUCTS = 48, 900_000
#: The share of its magnitudes by which a sum over a layer, or over all generators, may be off.
SHARE = rounding(2 * MAX_WIDTH)

Records: TypeAlias = NDArray[Any]


def record(integers: str, floats: str = "") -> np.dtype[Any]:
    fields = [(name, np.intp) for name in integers.split()]
    return np.dtype([*fields, *((name, np.float64) for name in floats.split())], align=True)


#: `first` is the place of a layer's values. `rows`, `columns` and `magnitudes` are the places of
#: W, of its transpose and of that one's magnitudes. A stage reduces terms past its `surplus`.
LAYER = record("kind step surplus width inputs first rows columns magnitudes")
CLIP = record("", "floor cap")


class Tables(NamedTuple):
    """Rows of matrices, and each layer's values, are padded with zeros to whole lanes."""

    layers: Records
    clips: Records
    weights: Floats
    #: Each value's bias, and in a second row the size of the terms in that.
    biases: Floats


def padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


def aligned(size: int) -> Floats:
    """Return zeros that begin at a cache line."""
    spare = np.zeros(size + LANES)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :][:size]


def tabulated(query: Query) -> Tables | None:
    """Return the query's tables, unless it is too large. Steps share their weights."""
    layers, values, weights = [], [], []
    known: dict[Stage, tuple[list[int], Floats]] = {}
    count = size = 0
    for kind, t, surplus, stage in _layers(query):
        width, inputs = stage.W.shape
        if stage not in known:
            if not 0 < min(width, inputs) <= max(width, inputs) <= MAX_WIDTH:
                return None
            each = [_rows(dense(M)) for M in (stage.W, stage.W.T, stage.magnitudes[0].T)]
            *places, size = np.cumsum([size, *(M.size for M in each)]).tolist()
            weights += [M.ravel() for M in each]
            own = stage.b, stage.magnitudes[1], stage.clip.lower, stage.clip.upper
            known[stage] = places, _rows(np.array(own))
        layers.append((kind, t, surplus, width, inputs, count, *known[stage][0]))
        values.append(known[stage][1])
        count += padded(width)
        if count > MAX_VALUES or size > MAX_WEIGHTS:
            return None
    biases, clips = np.split(np.hstack(values), 2)
    flat = np.concatenate(weights, out=aligned(size))
    return Tables(np.array(layers, LAYER), clips.T.copy().view(CLIP)[:, 0], flat, biases)


def _layers(query: Query) -> Iterator[tuple[int, int, int, Stage]]:
    """Yield each layer's kind, step, surplus and map."""

    @cache
    def slacks(region: Polyhedron | Target) -> Stage:
        normals, offsets = region.faces if isinstance(region, Target) else faces(region)
        return Stage.affine(-normals, widened(normals, offsets, query.slack, query.scale))

    for t, step in enumerate(query.steps[: query.last + 1]):
        stages, surplus = step.circuit.folded, PRODUCTS // max(step.circuit.size[1], 1)
        for k, stage in enumerate(stages, 1):
            between = k == len(stages) and t < query.last
            yield STAGE, t, max(SURPLUS, surplus) if between else MAX_VALUES, stage
        if step.require is not None and slacks(step.require).b.size:
            yield REQUIREMENT, t, 0, slacks(step.require)
        for target in query.targets[t]:
            yield TARGET, t, 0, slacks(target)


def _rows(M: Floats) -> Floats:
    rows = np.zeros((len(M), padded(M.shape[1])))
    rows[:, : M.shape[1]] = M
    return rows
