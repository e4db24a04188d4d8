"""All the cells whose runs meet a query's targets."""

from collections.abc import Iterator

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import UndecidedError
from hz_engine.geometry.cells import Cells
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Query
from hz_engine.search import tuning
from hz_engine.search.strategies.linear_regions import Hit, RegionEnumeration


def hits(
    query: Query, deadline: Deadline, *, outward: bool = False, broad: int = tuning.REGIONS_BROAD
) -> Iterator[tuple[list[Hit], int]]:
    """Yield each round's hits, with the first step that can still have more."""
    regions = RegionEnumeration(query, outward=outward, broad=broad)
    regions.begin(deadline)
    while regions.busy:
        deadline.check()
        found = regions.round(deadline)
        if regions.overflow is not None:
            raise UndecidedError("the states grow past what float64 can hold")
        yield found, regions.earliest


def point_arrays(cells: Cells, columns: slice) -> list[Floats]:
    """Return these columns of each cell's vertices."""
    points = np.ascontiguousarray(cells.data[:, columns])
    ends = cells.counts.cumsum().tolist()
    return [points[first:last] for first, last in zip([0, *ends], ends, strict=False)]
