"""A query as flat arrays, which is all that compiled code can read."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hz_engine.arrays import Floats
from hz_engine.polyhedron import faces
from hz_engine.program.circuit import Stage
from hz_engine.program.nodes.affine import dense, rounding
from hz_engine.search.query import Query, widened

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


def aligned(size: int, dtype: Any = np.float64) -> NDArray[Any]:
    """Return zeros that begin at a cache line."""
    spare = np.zeros(size + 64, dtype)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :][:size]


def tabulated(query: Query) -> Tables | None:
    """Return the query's tables, unless it is too large."""
    layers, values, weights = [], [], []
    places: dict[object, list[int]] = {}
    count = size = 0
    for kind, t, surplus, key, stage in _layers(query):
        width, inputs = stage.W.shape
        if key not in places:
            if not 0 < min(width, inputs) <= max(width, inputs) <= MAX_WIDTH:
                return None
            each = [_rows(dense(M)) for M in (stage.W, stage.W.T, stage.magnitudes[0].T)]
            *places[key], size = np.cumsum([size, *(M.size for M in each)]).tolist()
            weights += [M.ravel() for M in each]
        layers.append((kind, t, surplus, width, inputs, count, *places[key]))
        limits = stage.clip.lower, stage.clip.upper
        values.append(_rows(np.array([stage.b, stage.magnitudes[1], *limits])))
        count += padded(width)
        if count > MAX_VALUES or size > MAX_WEIGHTS:
            return None
    biases, clips = np.split(np.hstack(values), 2)
    flat = np.concatenate(weights, out=aligned(size))
    return Tables(np.array(layers, LAYER), clips.T.copy().view(CLIP)[:, 0], flat, biases)


def _layers(query: Query) -> Iterator[tuple[int, int, int, object, Stage]]:
    """Yield each layer's kind and step, its surplus, whose weights it has, and its map."""

    def slacks(normals: Floats, offsets: Floats) -> Stage:
        return Stage.affine(-normals, widened(normals, offsets, query.slack, query.scale))

    for t, step in enumerate(query.steps[: query.last + 1]):
        stages = step.circuit.folded
        for k, stage in enumerate(stages, 1):
            surplus = max(SURPLUS, PRODUCTS // max(step.circuit.size[1], 1))
            yield (
                STAGE,
                t,
                surplus if k == len(stages) and t < query.last else MAX_VALUES,
                stage,
                stage,
            )
        if step.require is not None and (sides := faces(step.require))[1].size:
            yield REQUIREMENT, t, 0, step.require, slacks(*sides)
        for target in query.targets[t]:
            yield TARGET, t, 0, target, slacks(*target.faces)


def _rows(M: Floats) -> Floats:
    rows = np.zeros((len(M), padded(M.shape[1])))
    rows[:, : M.shape[1]] = M
    return rows
