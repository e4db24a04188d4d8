"""An invariant of any shape in few dimensions: all the boxes of a grid that can be reached.

It serves where no convex set does, as around a limit cycle with the unsafe set inside it.
"""

import numpy as np

from hz_engine.arrays import Floats, Ints
from hz_engine.deadline import Deadline
from hz_engine.program.steps import hull
from hz_engine.sets.hybrid_zonotope import HybridZonotope, wrap
from hz_engine.sets.operations import unions
from hz_engine.systems.forever.stepping import Stepping
from hz_engine.systems.tiles import fused

MAX_DIMENSION, MAX_BOXES = 3, 1_000_000
#: A box's place along each axis takes this many bits of its number.
BITS = 20


@np.errstate(all="ignore")
def reached(stepping: Stepping, sides: Floats, deadline: Deadline) -> HybridZonotope | None:
    """Return boxes that hold the source and their own successors, unless one meets a hazard."""
    # With powers of two, corners and places are exact.
    sides, source = np.ldexp(1.0, np.frexp(sides)[1]), hull(stepping.query.source)
    origin = np.floor(source.lower / sides) - (1 << BITS - 1)
    if not np.abs(origin).max() < 2.0**50:
        return None
    known: set[int] = set()
    waiting: list[int] = []
    lower, upper = source.lower[None], source.upper[None]

    def corners(numbers: list[int]) -> tuple[Floats, Floats]:
        places = np.array(numbers)[:, None] >> BITS * np.arange(source.dim) & (1 << BITS) - 1
        return (origin + places) * sides, (origin + places + 1) * sides

    while True:
        deadline.check()
        covering = _numbers(np.floor(lower / sides) - origin, np.floor(upper / sides) - origin)
        if covering is None or len(known) > MAX_BOXES:
            return None
        fresh = set(covering.tolist()) - known
        known |= fresh
        waiting += sorted(fresh)
        if not waiting:
            return wrap(unions.union(fused(*corners(sorted(known)))))
        if (images := stepping.images(*corners(waiting[-stepping.batch :]), deadline)) is None:
            return None
        del waiting[-stepping.batch :]
        lower, upper = images


def _numbers(first: Floats, last: Floats) -> Ints | None:
    """Return the numbers of the boxes in these ranges of places, unless they are too many."""
    if not (first.min() >= 0 and last.max() < 1 << BITS):
        return None
    if (last - first + 1).prod(axis=1).sum() > 8 * MAX_BOXES:
        return None
    numbers, owners = np.zeros(len(first), np.intp), np.arange(len(first))
    for axis in range(first.shape[1]):
        counts = (last - first + 1)[owners, axis].astype(np.intp)
        places = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
        numbers, owners = numbers.repeat(counts), owners.repeat(counts)
        numbers += places + first[owners, axis].astype(np.intp) << BITS * axis
    return np.unique(numbers)
