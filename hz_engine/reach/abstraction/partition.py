"""Cells as the leaves of k-d trees, and the cells that an image meets."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.boxes import bisected
from hz_engine.reach.abstraction.images import GraphCells, Images
from hz_engine.reach.abstraction.tables import Columns

#: So many pairs of an image and a cell are tested at once.
AT_ONCE = 1 << 15


@dataclass(eq=False)
class Edges(Columns):
    """An image meets a cell, which holds about this share of its box."""

    images: NDArray[np.int32]
    cells: NDArray[np.int32]
    weights: NDArray[np.float32]

    @classmethod
    def none(cls) -> "Edges":
        return cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))


@dataclass(eq=False)
class _Cuts(Columns):
    """A leaf has the axis −1. The upper half of any other node comes next after its lower half."""

    axes: Ints
    places: Floats
    halves: Ints

    @classmethod
    def leaves(cls, count: int) -> "_Cuts":
        return cls(np.full(count, -1), np.zeros(count), np.zeros(count, np.intp))


class Partition:
    """Its nodes are numbered as they are made, and are closed boxes."""

    def __init__(self, roots: GraphCells) -> None:
        self.nodes, self._cuts = roots, _Cuts.leaves(len(roots))
        #: How many nodes the searches for cells have visited, and how many cells they tested.
        self.visits = self.tests = 0

    @property
    def leaves(self) -> Bools:
        return self._cuts.axes < 0

    def add(self, roots: GraphCells) -> Ints:
        self.nodes = GraphCells.joined([self.nodes, roots])
        self._cuts = _Cuts.joined([self._cuts, _Cuts.leaves(len(roots))])
        return np.arange(len(self.nodes) - len(roots), len(self.nodes))

    def split(self, chosen: Ints, scores: Floats) -> tuple[Ints, Floats, Ints]:
        """Halve cells where their scores are greatest. Return the halves, their scores and rows.

        A cell that is too small to be halved stays as it is.
        """
        lower, upper = self.nodes.lower[chosen], self.nodes.upper[chosen]
        _, tops, parents = bisected(lower, upper, scores)
        cut = parents[len(chosen) :]
        axes = (tops[cut] != upper[cut]).argmax(axis=1)
        places, rows = tops[cut, axes], 2 * np.arange(cut.size)
        halves, scores = self.nodes[chosen[cut].repeat(2)], scores[cut]
        halves.upper[rows, axes] = halves.lower[rows + 1, axes] = places
        made = self.add(halves)
        self._cuts[chosen[cut]] = _Cuts(axes, places, made[::2])
        scores[rows // 2, axes] /= 2
        return made, scores.repeat(2, axis=0), cut.repeat(2)

    def met(self, images: Images, rows: Ints, nodes: Ints) -> Edges:
        """Return cells below each node that together hold its part of the image in that row."""
        found, cuts, n = [Edges.none()], self._cuts, images.lower.shape[1]
        waiting = [(rows, nodes)] if rows.size else []
        while waiting:
            rows, nodes = waiting.pop()
            ends: list[tuple[Ints, Ints]] = []
            while rows.size:
                if rows.size > AT_ONCE:
                    waiting.append((rows[AT_ONCE // 2 :], nodes[AT_ONCE // 2 :]))
                    rows, nodes = rows[: AT_ONCE // 2], nodes[: AT_ONCE // 2]
                self.visits += rows.size
                if (leaf := (axes := cuts.axes[nodes]) < 0).any():
                    ends.append((rows[leaf], nodes[leaf]))
                    inner = np.flatnonzero(~leaf)
                    rows, nodes, axes = rows[inner], nodes[inner], axes[inner]
                places, entries, halves = cuts.places[nodes], rows * n + axes, cuts.halves[nodes]
                below = images.lower.take(entries) < places
                both = np.flatnonzero(below & (images.upper.take(entries) > places))
                rows = np.concatenate([rows, rows[both]])
                nodes = np.concatenate([halves + ~below, halves[both] + 1])
            rows, nodes = map(np.concatenate, zip(*ends, strict=True))
            for k in range(0, rows.size, AT_ONCE // 4):
                part = slice(k, k + AT_ONCE // 4)
                found.append(self._tested(images, rows[part], nodes[part]))
        return Edges.joined(found)

    def _tested(self, images: Images, rows: Ints, cells: Ints) -> Edges:
        """An image that lies aslant misses most cells of its box."""
        self.tests += rows.size
        least, most = images.lower.take(rows, 0), images.upper.take(rows, 0)
        lower = np.maximum(least, self.nodes.lower.take(cells, 0))
        upper = np.minimum(most, self.nodes.upper.take(cells, 0))
        centres, normals = images.centres.take(rows, 0), images.normals.take(rows, 0)
        share, widths = rounding(lower.shape[1]), upper - lower
        radii = widths / 2 + share * (np.maximum(upper, -lower) + np.abs(centres))
        away = np.abs(np.einsum("pv,pvk->pk", lower / 2 + upper / 2 - centres, normals))
        room = images.reach.take(rows, 0) + np.einsum("pv,pvk->pk", radii, np.abs(normals))
        missed, weights = np.zeros(rows.size, np.bool_), np.ones(rows.size)
        for apart, part in zip(
            (away > room).T, ((widths + 1e-300) / (most - least + 1e-300)).T, strict=True
        ):
            missed |= apart
            weights *= part
        shares = np.fmax(weights, 1e-6).astype(np.float32)
        return Edges(rows.astype(np.int32), cells.astype(np.int32), shares)[~missed]
