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
#: So many boxes are held against the nodes at once.
GROUP = 128


def divided(
    boxes: Corners, sides: Floats, unproved: Sequence[Corners], worth: float = 0.0
) -> tuple[Corners, Corners]:
    """Tile boxes, in a whole with these sides, by those that are proved and the others.

    Each entry of `unproved` has nodes whose interiors hold every start that is not proved. If they
    do not overlap, a box may be left whole unless the share `worth` of it is outside them.
    """
    proved, left = [np.stack(boxes)[:, :0]], np.stack(boxes)
    for nodes in sorted(unproved, key=lambda each: _volumes(np.stack(each), sides).sum()):
        # A flat node has no interior, and yet its starts are not proved.
        around = np.nextafter(nodes, [[[-np.inf]], [[np.inf]]])
        more, left = _outside(left, np.where(nodes[0] < nodes[1], nodes, around), sides, worth)
        proved.append(more)
    lower, upper = np.concatenate(proved, axis=1)
    return (lower, upper), (left[0], left[1])


def meeting(nodes: Floats, free: Bools, lower: Floats, upper: Floats) -> Bools:
    """Say which boxes overlap one of the nodes, which are given as (corner, node, axis)."""
    return _any(_pairs(np.stack([lower, upper]), nodes, free)[0], len(lower))


def _pairs(boxes: Floats, nodes: Floats, free: Bools) -> tuple[Ints, Ints]:
    """Return the boxes and the nodes that overlap. Neighbours along one axis go together."""
    found, axes = [np.empty((2, 0), np.intp)], np.flatnonzero(free)
    order = boxes[0, :, axes[0] if axes.size else 0].argsort()
    for rows in np.split(order, range(GROUP, order.size, GROUP)) if order.size else ():
        lower, upper = boxes[:, rows][..., axes]
        near = (nodes[0][:, axes] < upper.max(axis=0)) & (lower.min(axis=0) < nodes[1][:, axes])
        others = np.flatnonzero(near.all(axis=1))
        met = np.ones((rows.size, others.size), np.bool_)
        for k, axis in enumerate(axes):
            met &= nodes[0, others, axis] < upper[:, k, None]
            met &= lower[:, k, None] < nodes[1, others, axis]
        own, theirs = met.nonzero()
        found.append(np.stack([rows[own], others[theirs]]))
    rows, others = np.concatenate(found, axis=1)
    return rows, others


def _volumes(boxes: Floats, sides: Floats) -> Floats:
    return np.asarray(((boxes[1] - boxes[0])[:, sides > 0] / sides[sides > 0]).prod(axis=1))


def _outside(boxes: Floats, nodes: Floats, sides: Floats, worth: float) -> tuple[Floats, Floats]:
    """Halve boxes, given as (corner, box, axis), until each misses all nodes or lies in one."""
    free, count = sides > 0, boxes.shape[1]
    rows, others = _pairs(boxes, nodes, free)
    outside, inside, made = [boxes[:, :0]], [boxes[:, :0]], count
    while count := boxes.shape[1]:
        own, theirs = boxes[:, rows][..., free], nodes[:, others][..., free]
        met = ((theirs[0] < own[1]) & (own[0] < theirs[1])).all(axis=1)
        rows, others, own, theirs = rows[met], others[met], own[:, met], theirs[:, met]
        within = ((theirs[0] <= own[0]) & (own[1] <= theirs[1])).all(axis=1)
        touched = _any(rows, count)
        ended = _any(rows[within], count) | (_volumes(boxes, sides) < SMALLEST)
        ended |= made > MAX_BOXES or rows.size > MAX_PAIRS
        if worth:
            common = (np.minimum(own[1], theirs[1]) - np.maximum(own[0], theirs[0])) / (
                own[1] - own[0]
            )
            ended |= np.bincount(rows, common.prod(axis=1), count) > 1 - worth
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
