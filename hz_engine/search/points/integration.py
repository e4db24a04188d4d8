"""Dormand and Prince's method for many runs at once, with the states between its steps.

It is rough and cheap, for the search. Importing SciPy's takes longer than most verdicts do.
"""

from dataclasses import dataclass

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.program.dynamics import Dynamics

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
#: The most substeps for a tolerance of 1e-6. A finer one has more.
MAX_SUBSTEPS = 96
#: With the most substeps, a run whose error is still this share of its size is lost.
HOPELESS = 1e-3


@dataclass(frozen=True, eq=False)
class Path:
    """Runs over one period, as (substep, run, state). Slopes are per substep."""

    states: Floats
    slopes: Floats
    bulges: Floats

    def __call__(self, shares: Floats) -> Floats:
        """Return the states at these shares of the period, which are given as (sample, run)."""
        places, runs = shares * len(self.bulges), np.arange(shares.shape[1])
        k = np.minimum(places.astype(np.intp), len(self.bulges) - 1)
        s, first = (places - k)[..., None], self.states[k, runs]
        rise = self.states[k + 1, runs] - first
        bend = self.slopes[k, runs] - rise
        twist = rise - self.slopes[k + 1, runs] - bend + (1 - s) * self.bulges[k, runs]
        states: Floats = first + s * (rise + (1 - s) * (bend + s * twist))
        return states


class Integrator:
    """All runs take the same substeps, as many as most of them need.

    A run that is lost is NaN from that substep on. What it did before still counts.
    """

    def __init__(self, dynamics: Dynamics, tolerance: float) -> None:
        self._dynamics, self._tolerance = dynamics, tolerance
        self.substeps, self._most = 1, int(MAX_SUBSTEPS * (1e-6 / tolerance) ** 0.2)

    def __call__(self, states: Floats, held: Floats) -> Path:
        alive = np.isfinite(states).all(axis=1) & np.isfinite(held).all(axis=1)
        while True:
            path, local = self._path(states, held)
            errors = _relative(local.sum(axis=0), states, path.states[-1])
            ranked = np.sort(errors[alive])
            ratio = ranked[(ranked.size - 1) * 4 // 5] / self._tolerance if ranked.size else 1.0
            if ratio <= 1 or self.substeps >= self._most:
                break
            growth = min(1.2 * ratio**0.2, 8.0) if np.isfinite(ratio) else 8.0
            self.substeps = min(int(np.ceil(self.substeps * growth)), self._most)
        if ratio < 0.02:
            self.substeps = (self.substeps + 1) // 2
        if (lost := ~(errors < HOPELESS)).any():
            so_far = _relative(local[:, lost].cumsum(axis=0), states[lost], path.states[1:, lost])
            gone = np.logical_or.accumulate(~(so_far < HOPELESS))[..., None]
            path.states[1:, lost] = np.where(gone, np.nan, path.states[1:, lost])
        return path

    def _path(self, state: Floats, held: Floats) -> tuple[Path, Floats]:
        """Return the path, and the error that each substep makes in each state."""
        dynamics, count = self._dynamics, self.substeps
        assert dynamics.dt is not None
        states, slopes = np.empty((2, count + 1, *state.shape))
        bulges, stages = np.empty((count, *state.shape)), np.empty((7, *state.shape))
        length, flat, errors = dynamics.dt / count, stages.reshape(7, -1), np.zeros(bulges.shape)
        states[0], slopes[0] = state, length * dynamics.plant_at(state, held)
        for k in range(count):
            stages[0] = slopes[k]
            for i, weights in enumerate(STAGES, 1):
                state = states[k] + weights.dot(flat[:i]).reshape(state.shape)
                np.multiply(dynamics.plant_at(state, held), length, stages[i])
            states[k + 1], slopes[k + 1] = state, stages[6]
            bulges[k] = BULGE.dot(flat).reshape(state.shape)
            errors[k] = ERROR.dot(flat).reshape(state.shape)
            if k % 8 == 7 and not np.isfinite(state).all(axis=1).any():
                states[k + 1 :] = np.nan
                break
        return Path(states, slopes, bulges), np.abs(errors)


def _relative(errors: Floats, first: Floats, last: Floats) -> Floats:
    """Return each run's greatest error, as a share of its size."""
    sizes = np.abs(first) + np.abs(last)
    sizes += 0.1 * sizes.max(axis=-1, keepdims=True) + 1e-300
    return np.asarray((errors / sizes).max(axis=-1))
