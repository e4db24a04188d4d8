"""Covering each step's states with the boxes of a grid, for noisy loops with few states.

Noise adds dimensions at every step, so splitting the starts cannot keep bounds tight for long.
Splitting the states anew at each step can, at a cost that is linear in the horizon.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.program.steps import hull
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.search.bounding.lookahead import GENERATORS, Lookahead
from hz_engine.search.query import Query

#: A grid has at most this many dimensions and boxes.
MAX_DIMENSION, MAX_BOXES = 4, 1 << 21
#: The first grid's boxes along each axis. Each later one has half as many again.
FIRST_RESOLUTION = 8
#: A batch holds about this many values of one stage.
BATCH = 20_000


def coverings(query: Query) -> Iterator[int]:
    """Try ever finer grids. Before each batch, yield how many of the first steps are proved."""
    widths = {step.circuit.stages[-1].b.size for step in query.steps if step.circuit.stages}
    dim, resolution = max([hull(query.source).dim, *widths]), FIRST_RESOLUTION
    lookahead = Lookahead(query)
    while dim <= MAX_DIMENSION and resolution**dim <= MAX_BOXES:
        yield from _cover(query, lookahead, resolution)
        resolution += resolution // 2


def _cover(query: Query, lookahead: Lookahead, resolution: int) -> Iterator[int]:
    source, size = hull(query.source), 1 + BATCH // query.width
    lower, upper = source.lower[None], source.upper[None]
    for t, step in enumerate(query.steps[: query.last + 1]):
        lower, upper = gridded(lower, upper, resolution)
        images = []
        for first in range(0, len(lower), size):
            yield t
            batch = slice(first, first + size)
            with np.errstate(all="ignore"):
                enclosure = Enclosure.of_boxes(lower[batch], upper[batch], GENERATORS)
                enclosure.follow(step)
                image = np.array(enclosure.box())
                obstacles = (lookahead.obstacle(hull(each.region)) for each in query.targets[t])
                clear = all(obstacle.missed_by(enclosure).all() for obstacle in obstacles)
                if not clear or not np.abs(image).max() < 1e150:
                    return
                # A polyhedral source is required before the first circuit.
                inside = source if t == 0 and not step.circuit.stages else step.require
                if inside is not None:
                    image = image[
                        :, ~lookahead.obstacle(inside).missed_by(enclosure, oblique=False)
                    ]
            images.append(image)
        lower, upper = np.concatenate(images, axis=1)
        if not len(lower):
            break
    yield len(query.steps)


def gridded(lower: Floats, upper: Floats, resolution: int) -> tuple[Floats, Floats]:
    """Return the boxes of a grid that together hold the given boxes."""
    dim = lower.shape[1]
    edges = [
        np.unique(np.linspace(low, high, resolution + 1).clip(low, high))
        for low, high in zip(lower.min(axis=0), upper.max(axis=0), strict=True)
    ]
    edges = [each.repeat(2) if each.size == 1 else each for each in edges]
    # Comparisons with the edges themselves, so that no rounding can leave a gap.
    first = [
        (e.searchsorted(lower[:, i], "right") - 1).clip(0, e.size - 2) for i, e in enumerate(edges)
    ]
    past = [np.maximum(e.searchsorted(upper[:, i]), first[i] + 1) for i, e in enumerate(edges)]
    # Each box marks its corners with ±1, and running sums then count the boxes over each cell.
    counts = np.zeros([each.size for each in edges], np.intp)
    for sides in product((0, 1), repeat=dim):
        corner = tuple((past if side else first)[i] for i, side in enumerate(sides))
        np.add.at(counts, corner, (-1) ** sum(sides))
    for axis in range(dim):
        counts = counts.cumsum(axis)
    used = counts.nonzero()
    low, high = (
        np.column_stack([e[k + up] for e, k in zip(edges, used, strict=True)]) for up in (0, 1)
    )
    return low, high
