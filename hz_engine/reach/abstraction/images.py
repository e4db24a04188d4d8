"""Cells, and the outlines of the sets that their runs get to."""

import math
from dataclasses import dataclass

import numpy as np

from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.reach.abstraction.layout import HALF_TURN
from hz_engine.reach.abstraction.tables import Columns
from hz_engine.reach.taylor import TaylorSets

#: The `steps` of a cell that serves at every step but 0.
ANY_STEP = -1


@dataclass(eq=False)
class GraphCells(Columns):
    """Boxes of states, with what else a run's future depends on."""

    lower: Floats
    upper: Floats
    #: The last action, whether the `reach` set has been met, and the step. Starts have step 0.
    previous: Ints
    arrived: Bools
    steps: Ints


@dataclass(eq=False)
class Images(Columns):
    """Each holds where some runs from its owner are `delays` steps later."""

    owners: Ints
    delays: Ints
    previous: Ints
    arrived: Bools
    lower: Floats
    upper: Floats
    #: It is also within `reach` of its centre along the `normals`, as (image, state, normal).
    normals: Floats
    centres: Floats
    reach: Floats

    @classmethod
    def of(cls, sets: TaylorSets, delay: int, level: float) -> "Images":
        """Outline each set by its box, and along its principal axes in the units of that box."""
        states = sets.states
        (lower, upper), radius = states.box(), np.maximum(states.radius, 1e-100)
        spans = states.terms[1:].swapaxes(0, 1)
        unit = spans / radius[:, None]
        normals = np.linalg.eigh(unit.swapaxes(1, 2) @ unit)[1] / radius[..., None]
        rest = states.remainder + rounding(len(states.terms) + radius.shape[1]) * states.size
        reach = np.abs(spans @ normals).sum(axis=1) + (rest[:, None] @ np.abs(normals))[:, 0]
        modes = sets.owners, np.full(len(sets), delay), sets.previous, sets.misses < level
        return cls(*modes, lower, upper, normals, states.centre, reach)


def wrapped(images: Images, axis: int) -> Images:
    """Move each image by whole turns, to between −π and π. One that goes past π is there twice."""
    least, most = images.lower[:, axis] / math.tau + 0.5, images.upper[:, axis] / math.tau + 0.5
    room = ROUNDING * (1 + np.maximum(most, -least))
    first, last = np.floor(least - room), np.floor(most + room)
    twice, around = np.flatnonzero(last == first + 1), ~(last <= first + 1)
    images = images[np.append(np.arange(len(images)), twice)]
    shift = math.tau * np.append(first, last[twice])
    error = ROUNDING * np.abs(shift)
    images.centres[:, axis] -= shift
    images.reach += error[:, None] * np.abs(images.normals[:, axis])
    images.lower[:, axis] = (images.lower[:, axis] - shift - error).clip(-HALF_TURN, HALF_TURN)
    images.upper[:, axis] = (images.upper[:, axis] - shift + error).clip(-HALF_TURN, HALF_TURN)
    rows = np.flatnonzero(around)
    images.lower[rows, axis], images.upper[rows, axis] = -HALF_TURN, HALF_TURN
    images.reach[rows] = np.inf
    return images
