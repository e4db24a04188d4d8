"""All the cells whose runs meet a query's targets."""

from collections.abc import Iterator

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import UndecidedError
from hz_engine.geometry.cells import Cells
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Query
from hz_engine.search.strategies.walk import BROAD, Hit, Walk


def hits(
    query: Query, deadline: Deadline, *, outward: bool = False, broad: int = BROAD
) -> Iterator[tuple[list[Hit], int]]:
    """Yield each round's hits, with the first step that can still have more."""
    walk = Walk(query, outward=outward, broad=broad)
    walk.begin(deadline)
    while walk.busy:
        deadline.check()
        found = walk.round(deadline)
        if walk.overflow is not None:
            raise UndecidedError("the states grow past what float64 can hold")
        yield found, walk.earliest


def point_arrays(cells: Cells, columns: slice) -> list[Floats]:
    """Return these columns of each cell's vertices."""
    points = np.ascontiguousarray(cells.data[:, columns])
    ends = cells.counts.cumsum().tolist()
    return [points[first:last] for first, last in zip([0, *ends], ends, strict=False)]
