"""Dormand and Prince's method for many runs at once, with the states between its steps.

It is rough and cheap, for the search. Importing SciPy's takes longer than most verdicts do.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hz_engine.numerics.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from hz_engine.reach.dynamics import Dynamics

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
#: The tolerance for runs that only guide a search.
ROUGH = 1e-6
#: The most substeps for a tolerance of 1e-6. A finer one has more.
MAX_SUBSTEPS = 96
#: With the most substeps, a run whose error is still this share of its size is lost.
HOPELESS = 1e-3
#: The stages that count in the error estimate, and their shares of the substep.
SAMPLED, SHARES = [0, 2, 3, 4, 6], np.array([0, 3 / 10, 4 / 5, 8 / 9, 1])
#: With substeps of its own, a run may try this many times the most substeps.
MAX_TRIES = 8


@dataclass(frozen=True, eq=False)
class Path:
    """Runs over one period, as (substep, run, state). Slopes are per substep.

    Each run has `counts` substeps, and then its last state again.
    """

    states: Floats
    #: At the start of each substep, and at its end.
    slopes: Floats
    end_slopes: Floats
    bulges: Floats
    counts: Ints | int

    def __call__(self, shares: Floats) -> Floats:
        """Return the states at these shares of the substeps, which are given as (sample, run)."""
        places, runs = shares * self.counts, np.arange(shares.shape[1])
        k = np.minimum(places.astype(np.intp), self.counts - 1)
        s, first = (places - k)[..., None], self.states[k, runs]
        rise = self.states[k + 1, runs] - first
        bend = self.slopes[k, runs] - rise
        twist = rise - self.end_slopes[k, runs] - bend + (1 - s) * self.bulges[k, runs]
        states: Floats = first + s * (rise + (1 - s) * (bend + s * twist))
        return states


class Substep(NamedTuple):
    """For each run."""

    end: Floats
    #: The rates at the end, and after them the arguments that `Resolution` samples.
    values: Floats
    bulge: Floats
    error: Floats
    #: Those arguments, as (stage, argument, run).
    samples: Floats


class Integrator:
    """All runs take the same substeps, as many as most of them need.

    Once that may pass over a short force, each run takes its own. A run that is lost is NaN from
    that substep on. What it did before still counts.
    """

    def __init__(self, dynamics: "Dynamics", tolerance: float) -> None:
        self._dynamics, self._tolerance, self._together = dynamics, tolerance, True
        self.substeps, self._most = 1, int(MAX_SUBSTEPS * (1e-6 / tolerance) ** 0.2)

    @np.errstate(all="ignore")
    def __call__(self, states: Floats, held: Floats) -> Path:
        alive = np.isfinite(states).all(axis=1) & np.isfinite(held).all(axis=1)
        while self._together:
            path, local, samples = self._uniform(states, held)
            errors = _relative(local.sum(axis=0), states, path.states[-1])
            ranked = np.sort(errors[alive])
            ratio = ranked[(ranked.size - 1) * 4 // 5] / self._tolerance if ranked.size else 1.0
            if ratio <= 1 or self.substeps >= self._most:
                starts = np.concatenate(path.states[: len(samples)])
                coarse = self._unresolved(np.concatenate(samples, axis=2), starts)
                self._together = not (coarse.reshape(-1, len(states)) & np.isfinite(errors)).any()
                break
            growth = min(1.2 * ratio**0.2, 8.0) if np.isfinite(ratio) else 8.0
            self.substeps = min(int(np.ceil(self.substeps * growth)), self._most)
        if not self._together:
            return self._adaptive(states, held, np.flatnonzero(alive))
        if ratio < 0.02:
            self.substeps = (self.substeps + 1) // 2
        if (lost := ~(errors < HOPELESS)).any():
            so_far = _relative(local[:, lost].cumsum(axis=0), states[lost], path.states[1:, lost])
            gone = np.logical_or.accumulate(~(so_far < HOPELESS))[..., None]
            path.states[1:, lost] = np.where(gone, np.nan, path.states[1:, lost])
        return path

    def _uniform(self, state: Floats, held: Floats) -> tuple[Path, Floats, list[Floats]]:
        """Return the path, the error of each substep in each state, and each one's samples."""
        count, n = self.substeps, state.shape[1]
        assert self._dynamics.dt is not None
        states, slopes = np.empty((2, count + 1, *state.shape))
        bulges, errors = np.zeros((2, count, *state.shape))
        length, values = self._dynamics.dt / count, self._values(state, held)
        states[0], slopes[0], samples = state, length * values[:, :n], []
        for k in range(count):
            state, values, bulges[k], errors[k], taken = self._substep(state, values, held, length)
            states[k + 1], slopes[k + 1] = state, length * values[:, :n]
            samples.append(taken)
            if k % 8 == 7 and not np.isfinite(state).all(axis=1).any():
                states[k + 1 :] = np.nan
                break
        return Path(states, slopes[:-1], slopes[1:], bulges, count), errors, samples

    def _adaptive(self, starts: Floats, held: Floats, runs: Ints) -> Path:
        """Follow these runs. Lengths are powers of 2, so that neighbours take the same substeps."""
        dt, n, tolerance = self._dynamics.dt, starts.shape[1], self._tolerance
        assert dt is not None
        ends, counts = np.full(starts.shape, np.nan), np.zeros(len(starts), np.intp)
        state, held, taken = starts[runs], held[runs], []
        values, (left, share) = self._values(state, held), np.ones((2, runs.size))
        for _ in range(MAX_TRIES * self._most):
            if not runs.size:
                break
            length = dt * share[:, None]
            step = self._substep(state, values, held, length)
            ratio = _relative(step.error, state, step.end) / (0.1 * tolerance)
            coarse = self._unresolved(step.samples, state) & (share > tolerance)
            good = (ratio <= 1) & ~coarse
            parts = step.end, length * values[:, :n], length * step.values[:, :n], step.bulge
            taken.append((counts[runs[good]], runs[good], np.array(parts)[:, good]))
            counts[runs[good]] += 1
            state = np.where(good[:, None], step.end, state)
            values, left = np.where(good[:, None], step.values, values), left - good * share
            ends[runs[left <= 0]] = state[left <= 0]
            powers = np.floor(np.log2(0.9 * np.fmin(ratio, 1e10) ** -0.2))
            share = share * 2 ** powers.clip(-2, np.where(coarse, -2, 2))
            on = (left > 0) & (share > 1e-4 * tolerance)
            runs, state, values, held, left = runs[on], state[on], values[on], held[on], left[on]
            share = np.minimum(share[on], left)
        counts += np.isnan(ends).any(axis=1)
        whole = np.zeros((4, counts.max(initial=1), *starts.shape))
        whole[0] = ends
        for places, rows, kept in taken:
            whole[:, places, rows] = kept
        return Path(np.concatenate([starts[None], whole[0]]), whole[1], whole[2], whole[3], counts)

    def _substep(
        self, state: Floats, first: Floats, held: Floats, length: Floats | float
    ) -> Substep:
        n, end = state.shape[1], state
        values, stages = np.empty((7, *first.shape)), np.empty((7, *state.shape))
        values[0], stages[0], flat = first, length * first[:, :n], stages.reshape(7, -1)
        for i, weights in enumerate(STAGES, 1):
            end = state + weights.dot(flat[:i]).reshape(state.shape)
            values[i] = self._values(end, held)
            np.multiply(values[i, :, :n], length, stages[i])
        bulge, error = (each.dot(flat).reshape(state.shape) for each in (BULGE, ERROR))
        return Substep(end, values[6], bulge, np.abs(error), values.swapaxes(1, 2)[SAMPLED, n:])

    def _unresolved(self, samples: Floats, starts: Floats) -> Bools:
        return self._dynamics.resolution.unresolved(samples, SHARES, starts.T)

    def _values(self, states: Floats, held: Floats) -> Floats:
        function = self._dynamics.resolution.function
        return function.of_columns([*states.T, *held.T], states.shape[:1]).T


def _relative(errors: Floats, first: Floats, last: Floats) -> Floats:
    """Return each run's greatest error, as a share of its size."""
    sizes = np.abs(first) + np.abs(last)
    sizes += 0.1 * sizes.max(axis=-1, keepdims=True) + 1e-300
    return np.asarray((errors / sizes).max(axis=-1))
