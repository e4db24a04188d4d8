"""Numerical solutions over one period, for many runs at once. They prove nothing.

SciPy's solvers would give the batch one step size and one error norm, so that a single run that
escapes would stop them all. Here a run that cannot be followed is NaN, and the others go on.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.reach import implicit
from hz_engine.reach.resolution import Resolution
from hz_engine.reach.runge_kutta import (
    BULGE,
    ERROR,
    FIFTH_ORDER,
    EmbeddedPair,
    Substep,
    eighth_order,
    evaluated,
    relative,
)

if TYPE_CHECKING:
    from hz_engine.reach.dynamics import Dynamics

logger = logging.getLogger(__name__)

#: The tolerance for runs that only guide a search, and for those that the user gets. A run
#: with substeps of its own keeps each one's error to a tenth of it.
ROUGH, ACCURATE = 1e-6, 1e-10
#: The tolerance for a run that cannot be followed at the accurate one.
ATTAINABLE = 1e-7
#: The most substeps that runs take together at the rough tolerance. A finer one has more.
MAX_SUBSTEPS = 96
#: From so many substeps on, it is asked whether a period is the second number of time constants.
#: Rough runs are then followed by an implicit method.
SUSPECT, STIFF = 8, 100
#: Accurate runs are followed so one by one, with this many time constants for each of them.
ALONE = 2000
#: With the most substeps, a run whose error is still this share of its size is lost.
HOPELESS = 1e-3
#: With substeps of its own, a run may try this many times the most, and an accurate one so many.
MAX_TRIES, ACCURATE_TRIES = 8, 5_000


@dataclass(frozen=True, eq=False)
class DenseOutput:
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
        if len(self.bulges) == 1:
            s, terms = shares, self._terms[:, :, None]
        else:
            places, runs = shares * self.counts, shares.shape[1]
            k = np.minimum(places.astype(np.intp), self.counts - 1)
            s, terms = places - k, self._terms.take(k * runs + np.arange(runs), axis=2)
        states: Floats = terms[4] * (rest := 1 - s)
        for term, factor in zip(terms[3:0:-1], (s, rest, s), strict=True):
            states += term
            states *= factor
        states += terms[0]
        return states.transpose(1, 2, 0)

    @cached_property
    def _terms(self) -> Floats:
        """The nested terms of each substep's quartic, as (term, state, substep and run).

        Runs come last, since numpy is slow on a short last axis.
        """
        first, rise = self.states[:-1], self.states[1:] - self.states[:-1]
        bend = self.slopes - rise
        terms = np.array([first, rise, bend, rise - self.end_slopes - bend, self.bulges])
        return terms.transpose(0, 3, 1, 2).reshape(5, first.shape[2], -1)


@np.errstate(all="ignore")
def solved(field: Resolution, states: Floats, held: Floats, dt: float) -> Floats:
    """Follow ẋ = field(x, held) accurately for each row, and return the states after `dt`."""
    stiffness = dt * implicit.fastest_decay(field, states.T, held.T)
    if stiffness <= min(ALONE * len(states), ACCURATE_TRIES):
        return _explicitly(field, states, held, dt)
    runs = zip(states, held, strict=True)
    ends = np.array(
        [implicit.solved(field, *run, dt, ATTAINABLE / 10, ACCURATE_TRIES) for run in runs]
    )
    if (lost := ~np.isfinite(ends).all(axis=1)).any():
        ends[lost] = _explicitly(field, states[lost], held[lost], dt)
    return ends


def _explicitly(field: Resolution, states: Floats, held: Floats, dt: float) -> Floats:
    ends, done = _adaptive(eighth_order(), field, states, held, dt, ACCURATE, ACCURATE_TRIES)
    if not done:
        # Far from the origin a steep force is rounded so coarsely that no substep is accurate.
        lost = np.isnan(ends).any(axis=1)
        again = states[lost], held[lost], dt, ATTAINABLE, ACCURATE_TRIES
        ends[lost], done = _adaptive(eighth_order(), field, *again)
    if not done:
        logger.warning("the plant is too stiff to simulate in %d steps a period", ACCURATE_TRIES)
    return ends


class Integrator:
    """All runs take the same substeps, as many as most of them need.

    Once that may pass over a short force, each run takes its own. A run that is lost is NaN from
    that substep on. What it did before still counts.
    """

    def __init__(self, dynamics: "Dynamics", tolerance: float) -> None:
        self._dynamics, self._tolerance, self._together = dynamics, tolerance, True
        self.substeps, self._most = 1, int(MAX_SUBSTEPS * (ROUGH / tolerance) ** 0.2)

    @np.errstate(all="ignore")
    def __call__(self, states: Floats, held: Floats) -> DenseOutput:
        start, fixed = states.T.copy(), held.T.copy()
        alive = np.isfinite(start).all(axis=0) & np.isfinite(fixed).all(axis=0)
        suspected = self._tolerance < ROUGH
        while self._together:
            if self.substeps >= SUSPECT and not suspected:
                suspected = True
                if (stiff := self._stiff(start, fixed)) is not None:
                    return stiff
            path, local, samples = self._uniform(start, fixed)
            columns = path.states.swapaxes(1, 2)
            errors = relative(local.sum(axis=0), start, columns[-1])
            ranked = np.sort(errors[alive])
            ratio = ranked[(ranked.size - 1) * 4 // 5] / self._tolerance if ranked.size else 1.0
            if ratio <= 1 or self.substeps >= self._most:
                starts = np.concatenate(columns[: len(samples)], axis=1)
                coarse = self._dynamics.resolution.unresolved(
                    np.concatenate(samples, axis=2), FIFTH_ORDER.shares, starts
                )
                self._together = not (coarse.reshape(-1, len(states)) & np.isfinite(errors)).any()
                break
            growth = min(1.2 * ratio**0.2, 8.0) if np.isfinite(ratio) else 8.0
            self.substeps = min(int(np.ceil(self.substeps * growth)), self._most)
        if not self._together:
            return self._apart(states, held)
        if ratio < 0.02:
            self.substeps = (self.substeps + 1) // 2
        if (lost := ~(errors < HOPELESS)).any():
            so_far = relative(local[..., lost].cumsum(axis=0), start[:, lost], columns[1:, :, lost])
            gone = np.logical_or.accumulate(~(so_far < HOPELESS))[..., None]
            path.states[1:, lost] = np.where(gone, np.nan, path.states[1:, lost])
        return path

    def _stiff(self, state: Floats, held: Floats) -> DenseOutput | None:
        """Take columns. If the field is stiff, return a path that is straight in each substep."""
        field, dt = self._dynamics.resolution, self._dynamics.dt
        assert dt is not None
        if (stiffness := dt * implicit.fastest_decay(field, state, held)) < STIFF:
            return None
        states = implicit.followed(field, state, held, dt, stiffness)
        rises = np.diff(states, axis=0)
        return DenseOutput(states, rises, rises, np.zeros(rises.shape), len(rises))

    def _uniform(self, state: Floats, held: Floats) -> tuple[DenseOutput, Floats, list[Floats]]:
        """Take columns. Return the path, each substep's error in each state, and its samples."""
        count, field, dt = self.substeps, self._dynamics.resolution, self._dynamics.dt
        assert dt is not None
        states, slopes = np.empty((2, count + 1, *state.shape))
        bulges, errors = np.zeros((2, count, *state.shape))
        length, values = dt / count, evaluated(field, state, held)
        states[0], slopes[0], samples = state, length * values[: len(state)], []
        for k in range(count):
            each = FIFTH_ORDER.substep(field, state, values, held, length)
            state, values = each.end, each.values[-1]
            states[k + 1], slopes[k + 1] = state, each.slopes[-1].reshape(state.shape)
            bulges[k], errors[k] = each.weighted(BULGE), np.abs(each.weighted(ERROR))
            samples.append(FIFTH_ORDER.samples(each))
            if k % 8 == 7 and not np.isfinite(state).all(axis=0).any():
                states[k + 1 :] = np.nan
                break
        states, slopes, bulges = (each.swapaxes(1, 2) for each in (states, slopes, bulges))
        return DenseOutput(states, slopes[:-1], slopes[1:], bulges, count), errors, samples

    def _apart(self, starts: Floats, held: Floats) -> DenseOutput:
        field, dt, tries = self._dynamics.resolution, self._dynamics.dt, MAX_TRIES * self._most
        assert dt is not None
        counts, taken = np.zeros(len(starts), np.intp), []

        def note(runs: Ints, substep: Substep, good: Bools) -> None:
            first, last = substep.slopes[[0, -1]].reshape(2, *substep.end.shape)
            parts = np.array([substep.end, first, last, substep.weighted(BULGE)])
            taken.append((counts[runs[good]], runs[good], parts.swapaxes(1, 2)[:, good]))
            counts[runs[good]] += 1

        ends, _ = _adaptive(FIFTH_ORDER, field, starts, held, dt, self._tolerance, tries, note)
        counts += np.isnan(ends).any(axis=1)
        whole = np.zeros((4, counts.max(initial=1), *starts.shape))
        whole[0] = ends
        for places, rows, kept in taken:
            whole[:, places, rows] = kept
        return DenseOutput(
            np.concatenate([starts[None], whole[0]]), whole[1], whole[2], whole[3], counts
        )


def _adaptive(
    method: EmbeddedPair,
    field: Resolution,
    starts: Floats,
    held: Floats,
    dt: float,
    tolerance: float,
    tries: int,
    note: Callable[[Ints, Substep, Bools], None] | None = None,
) -> tuple[Floats, bool]:
    """Give each row its own substeps. Return the ends, and whether the tries were enough.

    A force that lasts less than the `tolerance`, as a share of the period, may be passed over.
    `note` is told of each try, and which runs took it. Lengths are then powers of 2, so that
    neighbours take the same substeps and their paths can be differenced.
    """
    ends, runs = np.full(starts.shape, np.nan), np.flatnonzero(np.isfinite(starts).all(axis=1))
    state, held = starts[runs].T.copy(), held[runs].T.copy()
    values, (left, share) = evaluated(field, state, held), np.ones((2, runs.size))
    for _ in range(tries):
        if not runs.size:
            break
        each = method.substep(field, state, values, held, dt * share)
        ratio = np.fmin(method.error(each) / (0.1 * tolerance), 1e10)
        ratio[~np.isfinite(each.end).all(axis=0)] = 1e10
        coarse = field.unresolved(method.samples(each), method.shares, state) & (share > tolerance)
        good = (ratio <= 1) & ~coarse
        state, values = np.where(good, each.end, state), np.where(good, each.values[-1], values)
        left, most = left - good * share, np.where(coarse, 0.25, 4.0)
        growth = np.minimum(np.maximum(0.9 * ratio ** (-1 / method.order), 0.25), most)
        if note is not None:
            note(runs, each, good)
            growth = 2 ** np.floor(np.log2(growth))
        share = share * growth
        # A run that needs a far shorter substep has escaped, or left the domain of a function.
        if not (on := (left > 0) & (share > 1e-4 * tolerance)).all():
            ends[runs[left <= 0]] = state.T[left <= 0]
            runs, left, share = runs[on], left[on], share[on]
            state, values, held = state[:, on], values[:, on], held[:, on]
        share = np.minimum(share, left)
    return ends, not runs.size
