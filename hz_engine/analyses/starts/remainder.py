"""The starts that a search had proved when it was stopped, as boxes."""

from collections.abc import Sequence

import numpy as np

from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.boxes import bisected
from hz_engine.reach.horizon import Corners

#: Boxes are halved only while there are fewer than this, and so many pairs with an open node.
MAX_BOXES, MAX_PAIRS = 40_000, 400_000
#: No box is halved that is less than this share of the whole.
SMALLEST = 1e-7


def divided(whole: Corners, unproved: Sequence[Corners]) -> tuple[Corners, Corners]:
    """Tile a box by those that are proved, and the others.

    Each entry of `unproved` has boxes whose interiors hold every start that is not proved.
    """
    sides = (whole[1] - whole[0])[0]
    proved, left = [np.stack(whole)[:, :0]], np.stack(whole)
    for nodes in sorted(unproved, key=lambda each: _volumes(np.stack(each), sides).sum()):
        more, left = _outside(left, np.stack(nodes), sides)
        proved.append(more)
    lower, upper = np.concatenate(proved, axis=1)
    return (lower, upper), (left[0], left[1])


def _volumes(boxes: Floats, sides: Floats) -> Floats:
    return np.asarray(((boxes[1] - boxes[0])[:, sides > 0] / sides[sides > 0]).prod(axis=1))


def _outside(boxes: Floats, nodes: Floats, sides: Floats) -> tuple[Floats, Floats]:
    """Halve boxes, given as (corner, box, axis), until each misses all nodes or lies in one."""
    free, count = sides > 0, boxes.shape[1]
    if count * nodes.shape[1] > 10 * MAX_PAIRS:
        # One tiling of the whole is cheaper than all these pairs, but would overlap the boxes.
        return boxes[:, :0], boxes
    rows, others = np.divmod(np.arange(count * nodes.shape[1]), max(nodes.shape[1], 1))
    outside, inside, made = [boxes[:, :0]], [boxes[:, :0]], count
    while count := boxes.shape[1]:
        own, theirs = boxes[:, rows][..., free], nodes[:, others][..., free]
        met = ((theirs[0] < own[1]) & (own[0] < theirs[1])).all(axis=1)
        rows, others, own, theirs = rows[met], others[met], own[:, met], theirs[:, met]
        within = ((theirs[0] <= own[0]) & (own[1] <= theirs[1])).all(axis=1)
        touched = _any(rows, count)
        ended = _any(rows[within], count) | (_volumes(boxes, sides) < SMALLEST)
        ended |= made > MAX_BOXES or rows.size > MAX_PAIRS
        outside.append(boxes[:, ~touched])
        inside.append(boxes[:, touched & ended])
        going = touched & ~ended
        # A cut is worth most where it passes through the fewest nodes.
        middles, scores = own[0] / 2 + own[1] / 2, np.zeros(boxes.shape[1:])
        apart = np.zeros((count, int(free.sum())))
        np.add.at(apart, rows, (theirs[1] <= middles) | (middles <= theirs[0]))
        loose = np.zeros(apart.shape)
        np.maximum.at(loose, rows, (own[0] < theirs[0]) | (theirs[1] < own[1]))
        widths = (boxes[1] - boxes[0])[:, free] / sides[free]
        shares = apart / np.maximum(np.bincount(rows, minlength=count), 1)[:, None]
        scores[:, free] = (shares == 1) + loose * widths * (0.5 + shares / 2)
        lower, upper, parents = bisected(boxes[0, going], boxes[1, going], scores[going])
        rows, others = (going.cumsum() - 1)[rows[going[rows]]], others[going[rows]]
        second = np.full(int(going.sum()), -1)
        second[parents[second.size :]] = np.arange(second.size, parents.size)
        cut = second[rows] >= 0
        rows, others = np.append(rows, second[rows[cut]]), np.append(others, others[cut])
        boxes, made = np.stack([lower, upper]), made + second.size
    return np.concatenate(outside, axis=1), np.concatenate(inside, axis=1)


def _any(rows: Ints, count: int) -> Bools:
    return np.bincount(rows, minlength=count) > 0
