"""The arrays that compiled code works in. Pages that it never reaches cost nothing."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hz_engine.domains.native.tables import LANES, Records, Tables, aligned, padded, record
from hz_engine.geometry.cells import Labels
from hz_engine.numerics.arrays import Floats, Ints

#: The most splits on the way to a node, the most vertices of one, and of all on the way.
DEPTH, VERTICES, POOL = 120, 1 << 12, 1 << 16
#: Bounds that need a longer ledger are given up.
ENTRIES = 640
#: A descent stops once it has this many vertices to hand back.
HANDED = 16_000

#: A node's vertices and edges are spans of `Pool.members` and `Pool.edges`. The `free` places of
#: the pool come after all that it and the nodes under it need. `aim` is the first layer that
#: may be an open target, and `reached` the first value of which nothing is known yet.
NODE = record(
    "dimension members vertices edges edge_count depth free_row free_member free_edge aim reached",
    "bound",
)
#: A descent bounds from the layer `start`, and splits while a layer up to `reach` is open. It stops
#: after so much `work`, or when no more parts may go `through`. It counts the cells it has `begun`,
#: the `nodes` that it bounded, those it `dropped`, those that `crowded` the ledger, and the `parts`
#: and `rows` that it hands back.
TASK = record("start reach work through begun nodes dropped crowded parts rows", "level")
#: What a node knows of a value, and its parts inherit: bounds, and the dual's parameter.
KNOWN = record("", "lower upper dual")
#: An edge leaves the facet in the column `side` of its vertex `one`.
EDGE = np.dtype([("one", np.uint16), ("other", np.uint16), ("side", np.uint32)], align=True)
#: A cell on its way in or out. If it is `through`, the walk is to take it on.
PART = record("origin vertices aim through", "bound")
#: See `Ledger`. `place` is the value that an entry is about, in the layer `layer`.
ENTRY = record(
    "kind layer place", "centre remainder spread slope middle inverse above below pull rise lift"
)
NEURON, SUM, FACE = range(3)
#: Which of the zonotopes is the present one, how many of its values move, and how many terms
#: they have; the ledger's length; the depth and the constant of the best cut; and the work so far.
STATE = record("turn moving terms entries work", "depth constant")


class Pool(NamedTuple):
    """The polytopes on the way to a node, which share their vertices."""

    #: For each vertex: its local coordinates ξ, in one set of lanes, and then the cell's data.
    rows: Floats
    labels: Labels
    heights: Floats
    members: NDArray[np.uint16]
    edges: Records
    #: A hash table that finds the two ends of each edge.
    keys: Labels
    ends: NDArray[np.int32]
    #: The present node's ξ, as (coordinate, vertex).
    corners: Floats

    @classmethod
    def new(cls, columns: int) -> "Pool":
        rows = aligned(POOL * (LANES + padded(columns))).reshape(POOL, -1)
        labels, table = np.zeros((POOL, LANES), np.uint64), 4 * LANES * VERTICES
        return cls(
            rows,
            labels,
            np.zeros(POOL),
            np.zeros(4 * POOL, np.uint16),
            np.zeros(2 * LANES * POOL, EDGE),
            np.zeros(table, np.uint64),
            np.zeros(table, np.int32),
            aligned(LANES * (VERTICES + 3 * LANES)).reshape(LANES, -1),
        )


class Zonotopes(NamedTuple):
    """Three enclosures of a layer's values: the cell's own state, and two that take turns.

    A value is its centre plus its terms times the factors, up to its remainder. The factors are ξ
    and then those of the generators. A value with a gap has one more generator, of its own, which
    the next map adds to the terms. Only the values in `moving` have terms or gaps.
    """

    terms: Floats
    centres: Floats
    remainder: Floats
    #: For each value: a bound on the magnitudes in it, its gap, and that one's entry in the ledger.
    values: Records
    moving: Ints
    #: Rows for passing use.
    spare: Floats
    places: Ints

    @classmethod
    def new(cls, tables: Tables) -> "Zonotopes":
        width = LANES + padded(int(max(tables.layers[name].max() for name in ("width", "inputs"))))
        length = ENTRIES + 3 * LANES
        return cls(
            aligned(3 * width * length).reshape(3, width, length),
            aligned(3 * width).reshape(3, width),
            aligned(3 * width).reshape(3, width),
            np.zeros((3, width), record("entry", "size gap")),
            np.zeros((3, width), np.intp),
            aligned(max(width, length)),
            np.zeros(max(width, length), np.intp),
        )


class Ledger(NamedTuple):
    """Where each generator of a node came from, and its open faces. The first `LANES` are ξ.

    An entry has an input z, which is its centre plus its row times the factors of earlier entries,
    up to its remainder. A `FACE` has the slack z. A generator, which is its factor over `inverse`,
    is z for a `SUM`, and clip(z) − `slope` z − `middle` for a `NEURON`.
    """

    entries: Records
    rows: Floats
    #: The entry of each of the zonotope's terms.
    columns: Ints
    #: The dual's coefficients of the factors, and the factors at its worst point.
    pulls: Floats
    factors: Floats
    #: No run of interest has a positive `cut` · ξ + the state's constant.
    cut: Floats
    states: Records

    @classmethod
    def new(cls) -> "Ledger":
        length = ENTRIES + 3 * LANES
        return cls(
            np.zeros(length, ENTRY),
            aligned(length * length).reshape(length, length),
            np.zeros(length, np.intp),
            aligned(length),
            aligned(length),
            aligned(LANES),
            np.zeros(1, STATE),
        )


class Stack(NamedTuple):
    """The nodes that wait."""

    nodes: Records
    known: Records

    @classmethod
    def new(cls, tables: Tables) -> "Stack":
        return cls(np.zeros(DEPTH + 2, NODE), np.zeros((DEPTH + 2, tables.clips.size), KNOWN))


class Batch(NamedTuple):
    """Cells on their way in or out: `data` and `facets` as in `Cells`."""

    data: Floats
    facets: Labels
    parts: Records

    @classmethod
    def new(cls, columns: int, dimension: int) -> "Batch":
        rows = HANDED + 4 * POOL + VERTICES
        facets = np.zeros((rows, dimension), np.uint64)
        return cls(np.zeros((rows, columns)), facets, np.zeros(rows // 2, PART))
