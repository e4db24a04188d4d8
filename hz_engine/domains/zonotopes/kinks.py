"""Splitting cells at the kinks that their bounds have met, without running the circuit again.

Up to a cell's first open neuron its enclosure is exact, so the enclosure's linear part is that
neuron's plane. Only the few columns of a cell's own data then go through the splits.
"""

import numpy as np

from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.geometry.cells import Cells
from hz_engine.graphs.circuit import Stage
from hz_engine.numerics.arrays import Bools, Floats, Ints

#: Kinks that are kept for each cell, and how many times it is split before it is bounded again.
KINKS, SPLITS = 4, 2
#: A kink counts if it is this many times deeper in a cell than the enclosure's error.
CLEAR = 1e3
#: A narrower stage costs little to carry through the splits.
WIDE = 48


class Kinks:
    """For each set, the planes normals · ξ = offsets of some neurons of its first open stage."""

    def __init__(self, sets: int, inputs: int) -> None:
        self.found: Bools = np.zeros(sets, np.bool_)
        self._bent = self.found.copy()
        self._normals = np.zeros((sets, KINKS, inputs))
        self._offsets, self._weights = np.zeros((2, sets, KINKS))

    def note(self, stage: Stage, influences: Floats, enclosure: Enclosure) -> None:
        """Look at a stage whose pre-activations the enclosure has just bounded."""
        if self._bent.all() or enclosure.slack is None:
            return
        if stage.b.size < WIDE:
            self._bent[:] = True
            return
        least, most = enclosure.box()
        scores = (stage.activation.depths(least, most) - CLEAR * enclosure.slack) * influences
        counts = np.count_nonzero(scores > 0, axis=1)
        # With fewer, the splits may finish the stage, and then the cell should go on at once.
        sets, self._bent = (
            np.flatnonzero((counts >= KINKS) & ~self._bent),
            self._bent | (counts > 0),
        )
        if not sets.size:
            return
        neurons = (-scores[sets]).argsort(axis=1)[:, :KINKS]
        at = sets[:, None], neurons
        terms = enclosure.terms[: 1 + enclosure.inputs, *at]
        self._normals[sets] = terms[1:].transpose(1, 2, 0)
        self._offsets[sets] = stage.activation.splits(neurons, least[at], most[at]) - terms[0]
        self._weights[sets] = influences[neurons]
        self.found[sets] = True

    def split(self, cells: Cells, inputs: Floats, sets: Ints) -> tuple[Cells, Cells]:
        """Return the parts of the cells that a kink runs through, and the other cells.

        `inputs` has each vertex's ξ, and each cell's tag is its place in `sets`.
        """
        own, width = sets[cells.tags][cells.owners], cells.data.shape[1]
        heights = np.einsum("vki,vi->vk", self._normals.take(own, 0), inputs)
        heights -= self._offsets.take(own, 0)
        cells = cells.carrying(np.concatenate([cells.data, heights], axis=1))
        done: list[Cells] = []
        for _ in range(SPLITS):
            heights = np.ascontiguousarray(cells.data[:, width:])
            least, most = (f.reduceat(heights, cells.starts) for f in (np.minimum, np.maximum))
            depths = np.minimum(-least, most) - 1e-3 * (most - least) * bool(done)
            scores = depths * self._weights[sets[cells.tags]]
            crossed = scores.max(axis=1) > 0
            done.append(cells.where(~crossed))
            chosen = heights[np.arange(len(heights)), scores.argmax(axis=1)[cells.owners]]
            chosen, cells = chosen[crossed[cells.owners]], cells.where(crossed)
            if not len(cells):
                break
            cells = cells.split(chosen)
        whole, parts = done[0], Cells.joined([*done[1:], cells])
        return parts.carrying(parts.data[:, :width]), whole.carrying(whole.data[:, :width])
