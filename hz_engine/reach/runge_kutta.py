"""Two of Dormand and Prince's methods, and one substep of either for many runs at once.

Arrays are (state, run), so that a formula gets each state as one row.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.reach.resolution import Resolution

#: Each stage's weights for the slopes before it. The last stage is the next state.
STAGES = tuple(
    np.array(row)
    for row in (
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    )
)
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
#: The weights of the term that takes a cubic between two states to fourth order.
BULGE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)
#: The eighth-order method judges a state's error as if the state were larger by this.
LEAST_SIZE = 1e-2


class Substep(NamedTuple):
    start: Floats
    end: Floats
    #: As (stage, value, run): the rates, and after them the arguments that `Resolution` samples.
    values: Floats
    #: The rates times the substep's length, with a row for each stage.
    slopes: Floats

    def weighted(self, weights: Floats) -> Floats:
        total: Floats = weights.dot(self.slopes).reshape(self.end.shape)
        return total


class EmbeddedPair(NamedTuple):
    """An embedded pair whose last stage is the first of the next substep."""

    stages: tuple[Floats, ...]
    #: Each run's error as a share of its size, and the power of the length with which that grows.
    error: Callable[[Substep], Floats]
    order: int
    #: The stages that count in the error, in order of time, and their shares of the substep.
    sampled: Ints
    shares: Floats

    def substep(
        self, field: Resolution, start: Floats, first: Floats, held: Floats, length: Floats | float
    ) -> Substep:
        """`first` is the field's values at the start."""
        count, n, end = len(self.stages) + 1, len(start), start
        values, slopes = np.empty((count, *first.shape)), np.empty((count, *start.shape))
        values[0], slopes[0], flat = first, length * first[:n], slopes.reshape(count, -1)
        for k, weights in enumerate(self.stages, 1):
            end = start + weights.dot(flat[:k]).reshape(start.shape)
            values[k] = each = evaluated(field, end, held)
            np.multiply(each[:n], length, slopes[k])
        return Substep(start, end, values, flat)

    def samples(self, substep: Substep) -> Floats:
        """Return the arguments that `Resolution` samples, as (stage, argument, run)."""
        return substep.values[self.sampled, len(substep.end) :]


def evaluated(field: Resolution, states: Floats, held: Floats) -> Floats:
    return field.function.of_columns([*states, *held], states.shape[1:])


def relative(errors: Floats, first: Floats, last: Floats) -> Floats:
    """Return each run's greatest error, as a share of its size."""
    sizes = np.abs(first) + np.abs(last)
    sizes += 0.1 * sizes.max(axis=-2, keepdims=True) + 1e-300
    return np.asarray((errors / sizes).max(axis=-2))


#: It is cheap for rough runs, and gives the states between its substeps.
FIFTH_ORDER = EmbeddedPair(
    STAGES,
    lambda each: relative(np.abs(each.weighted(ERROR)), each.start, each.end),
    5,
    np.array([0, 2, 3, 4, 6]),
    np.array([0, 3 / 10, 4 / 5, 8 / 9, 1]),
)


@cache
def eighth_order() -> EmbeddedPair:
    """Return DOP853. Importing its weights takes longer than most verdicts do."""
    from scipy.integrate import DOP853

    def error(substep: Substep) -> Floats:
        sizes = LEAST_SIZE + np.maximum(np.abs(substep.start), np.abs(substep.end))
        fifth, third = (
            np.square(substep.weighted(E) / sizes).sum(axis=0) for E in (DOP853.E5, DOP853.E3)
        )
        return np.asarray(fifth / np.sqrt(fifth + 0.01 * third + 1e-300))

    stages = tuple(row[:k] for k, row in enumerate((*DOP853.A[1:], DOP853.B), 1))
    sampled = np.array([0, 6, 7, 5, 9, 8, 10, 11])
    return EmbeddedPair(stages, error, 8, sampled, DOP853.C[sampled])
