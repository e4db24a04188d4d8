"""Bounds on a circuit's values over a box, from zonotopes and intervals on a grid of cells."""

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.circuit import Circuit, Stage
from hz_engine.program.nodes.affine import times
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.tolerances import ROUNDING

#: The most cells, and the generators that each keeps.
CELLS, GENERATORS = 256, 24


def cells(box: Polyhedron) -> Enclosure:
    """Enclose the cells of a grid over the box."""
    lower, upper = box.lower[None], box.upper[None]
    axes = np.flatnonzero(box.lower < box.upper)
    for axis in np.resize(axes, CELLS.bit_length() - 1 if axes.size else 0):
        count, middles = len(lower), lower[:, axis] / 2 + upper[:, axis] / 2
        lower, upper = np.tile(lower, (2, 1)), np.tile(upper, (2, 1))
        upper[:count, axis] = lower[count:, axis] = middles
    return Enclosure.of_boxes(lower, upper, GENERATORS)


@np.errstate(all="ignore")
def followed(circuit: Circuit, enclosure: Enclosure) -> list[Floats]:
    """Take the enclosure through the circuit. Return each stage's least and greatest arguments."""
    found = []
    for stage in circuit.stages:
        least, most = _by_intervals(stage, *enclosure.box())
        lower, upper = enclosure.bound(stage)
        lower, upper = np.fmax(lower, least), np.fmin(upper, most)
        enclosure.activate(stage.activation, lower, upper)
        found.append(np.array([lower.min(axis=0), upper.max(axis=0)]))
    return found


def _by_intervals(stage: Stage, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Unlike a zonotope, this knows that a sum of squares is not negative."""
    rising, falling = (abs(stage.W) + stage.W).T / 2, (abs(stage.W) - stage.W).T / 2
    share = ROUNDING * max(1.0, stage.inputs / 400)
    lower, upper = lower - share * np.abs(lower), upper + share * np.abs(upper)
    error = share * np.abs(stage.b)
    return (
        times(lower, rising) - times(upper, falling) + (stage.b - error),
        times(upper, rising) - times(lower, falling) + (stage.b + error),
    )
