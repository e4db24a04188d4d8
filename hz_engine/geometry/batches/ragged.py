"""Index arithmetic for runs of rows of different lengths, stored one after another."""

from collections.abc import Iterator

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import LimitError
from hz_engine.numerics.arrays import Floats, Ints

#: The most rows, or pairs, that one operation may make. It bounds the memory.
MAX_ROWS = 4_000_000
#: Up to this many pairs of boxes are all compared, with no tree.
_PAIRS = 100_000


class CrowdedError(LimitError):
    """An operation on batches would make too many rows or pieces."""


def admit(count: int) -> None:
    if count > MAX_ROWS:
        raise CrowdedError(f"this needs more than {MAX_ROWS:,} vertices or pairs of pieces at once")


def starts(counts: Ints) -> Ints:
    return np.asarray(counts.cumsum() - counts)


def owners(counts: Ints) -> Ints:
    """Return the run of each row."""
    return np.arange(counts.size).repeat(counts)


def places(counts: Ints) -> Ints:
    """Return the place of each row in its run."""
    admit(total := int(counts.sum()))
    return np.arange(total) - starts(counts).repeat(counts)


def rows(counts: Ints, chosen: Ints) -> Ints:
    """Return the rows of the chosen runs, which may repeat."""
    return places(counts[chosen]) + starts(counts)[chosen].repeat(counts[chosen])


def padded(first: Ints, counts: Ints) -> Ints:
    """Return the rows of runs as a table, in which the shorter ones repeat their last."""
    return first[:, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)


def successors(counts: Ints) -> Ints:
    """Return the next row of each, round its run."""
    following = np.arange(1, counts.sum() + 1)
    following[counts.cumsum() - 1] = starts(counts)
    return following


def crossed(left: Ints, right: Ints) -> tuple[Ints, Ints, Ints]:
    """Pair every run with every other run, and every row of the one with every row of the other.

    Return the rows on the left, those on the right, and how many each pair of runs has.
    """
    admit(int(left.sum()) * int(right.sum()))
    i, j = np.divmod(np.arange(left.size * right.size), max(right.size, 1))
    counts = left[i] * right[j]
    mine, theirs = np.divmod(places(counts), right[j].repeat(counts))
    return mine + starts(left)[i].repeat(counts), theirs + starts(right)[j].repeat(counts), counts


def boxes(points: Floats, counts: Ints, margin: Floats | float = 0.0) -> Floats:
    """Return the lower corners and the upper corners of the runs."""
    if not counts.size:
        return np.empty((2, 0, points.shape[1]))
    low, high = (each.reduceat(points, starts(counts)) for each in (np.minimum, np.maximum))
    return np.stack([low - margin, high + margin])


def meeting(first: Floats, second: Floats, deadline: Deadline) -> Iterator[tuple[Ints, Ints]]:
    """Yield the pairs of closed boxes that meet, some at a time, in the order of the first."""
    size = max(1, _PAIRS // max(second.shape[1], 1))
    tree = None
    if first.shape[1] > size:
        import shapely

        def flat(corners: Floats) -> object:
            low, high = corners[..., [0, -1]].clip(-1e150, 1e150)
            return shapely.box(*low.T, *high.T)

        tree, size = shapely.STRtree(flat(second)), 8 * size
    for start in range(0, first.shape[1], size):
        deadline.check()
        part = first[:, start : start + size]
        if tree is None:
            i, j = np.divmod(np.arange(part.shape[1] * second.shape[1]), max(second.shape[1], 1))
        else:
            i, j = tree.query(flat(part))
        met = ((part[0, i] <= second[1, j]) & (part[1, i] >= second[0, j])).all(axis=1)
        yield i[met] + start, j[met]


def pairs(first: Floats, second: Floats, deadline: Deadline) -> tuple[Ints, Ints]:
    """Return all that `meeting` yields."""
    found, total = [np.empty((2, 0), np.intp)], 0
    for each in meeting(first, second, deadline):
        found.append(np.stack(each))
        admit(total := total + each[0].size)
    mine, theirs = np.hstack(found)
    return mine, theirs
