"""An invariant of any shape in few dimensions: all the boxes of a grid that can be reached.

It serves where no convex set does, as around a limit cycle with the unsafe set inside it.
"""

import numpy as np

from hz_engine.analyses.invariants.invariant import Chain, Tiled
from hz_engine.analyses.invariants.stepping import Stepping
from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.programs.steps import hull

MAX_DIMENSION, MAX_BOXES = 3, 1_000_000
#: A box's place along each axis takes this many bits of its number.
BITS = 20


@np.errstate(all="ignore")
def reached(stepping: Stepping, sides: Floats, first: int, deadline: Deadline) -> Chain | None:
    """Return boxes for each step before `first`, and then boxes that hold their own successors.

    Return None if one of the latter meets a hazard.
    """
    # With powers of two, corners and places are exact.
    sides, source = np.ldexp(1.0, np.frexp(sides)[1]), hull(stepping.query.source)
    origin = np.floor(source.lower / sides) - (1 << BITS - 1)
    if not np.abs(origin).max() < 2.0**50:
        return None

    def corners(numbers: list[int]) -> tuple[Floats, Floats]:
        places = np.array(numbers)[:, None] >> BITS * np.arange(source.dim) & (1 << BITS) - 1
        return (origin + places) * sides, (origin + places + 1) * sides

    def covering(boxes: Floats | None) -> set[int] | None:
        deadline.check()
        numbers = None if boxes is None else _numbers(*(np.floor(boxes / sides) - origin))
        return None if numbers is None else set(numbers.tolist())

    if (known := covering(np.array([[source.lower], [source.upper]]))) is None:
        return None
    layers, room = [], MAX_BOXES
    for t in range(first + 1):
        closing, waiting, following = t == first, sorted(known), set[int]()
        while waiting:
            batch = corners(waiting[-stepping.batch :])
            del waiting[-stepping.batch :]
            found = covering(stepping.images(*batch, deadline, watched=closing))
            if found is None or len(known) + len(following) > room:
                return None
            if closing:
                waiting += sorted(found - known)
            (known if closing else following).update(found)
        layers.append(corners(sorted(known)))
        known, room = following, room - len(known)
    return Tiled(tuple(layers[:-1])), Tiled(tuple(layers[-1:]))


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
