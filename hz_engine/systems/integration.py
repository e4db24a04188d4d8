"""Numerical solutions over one control period. They are accurate, and prove nothing."""

import logging
from collections.abc import Callable
from typing import Final

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.program.expressions import Function

logger = logging.getLogger(__name__)

#: The error allowed in a step, relative to the state and absolute.
RELATIVE: Final = 1e-11
ABSOLUTE: Final = 1e-13
#: The most steps in one period.
MAX_STEPS: Final = 5_000
#: A run that needs a step below this share of the period has escaped, or left the domain.
_LEAST_STEP: Final = 1e-13
#: How many peaks in a period are refined, and how often, each time by a factor of 32.
_PEAKS, _ZOOMS = 8, 6


def flow(derivative: Function, x: Floats, held: Floats, dt: float) -> Floats:
    """Follow ẋ = derivative(x, held) for each row. A run that cannot be followed ends as NaN.

    SciPy's solvers would give the batch one step size and one error norm, so that a single run that
    escapes would stop them all. This is their DOP853 with a step size for each run.
    """
    result = np.full(x.shape, np.nan)
    runs = np.flatnonzero(np.isfinite(x).all(axis=1))
    y, fixed = x[runs].T.copy(), held[runs].T.copy()
    left, h = np.full(runs.size, dt), np.full(runs.size, dt)
    with np.errstate(all="ignore"):
        for _ in range(MAX_STEPS):
            if not runs.size:
                return result
            after, error = _attempt(derivative, y, fixed, h)
            good = error <= 1
            y, left = np.where(good, after, y), left - good * h
            h = h * np.clip(0.9 * error ** (-1 / 8), 0.2, 10)
            result[runs[left <= 0]] = y.T[left <= 0]
            on = (left > 0) & (h > _LEAST_STEP * dt)
            runs, y, fixed, left, h = runs[on], y[:, on], fixed[:, on], left[on], h[on]
            h = np.minimum(h, left)
    logger.warning("the plant is too stiff to simulate in %d steps a period", MAX_STEPS)
    return result


def _attempt(derivative: Function, y: Floats, fixed: Floats, h: Floats) -> tuple[Floats, Floats]:
    """Return the state after a step, and its error as a multiple of what is allowed."""
    from scipy.integrate import DOP853

    slopes = np.empty((DOP853.n_stages + 1, y.size))
    point = y
    for k, weights in enumerate((*DOP853.A, DOP853.B)):
        if k:
            point = y + h * (weights[:k] @ slopes[:k]).reshape(y.shape)
        slopes[k] = derivative.of_columns((*point, *fixed), h.shape).ravel()
    allowed = ABSOLUTE + RELATIVE * np.maximum(np.abs(y), np.abs(point))
    fifth, third = (
        np.square((E @ slopes).reshape(y.shape) / allowed).sum(axis=0)
        for E in (DOP853.E5, DOP853.E3)
    )
    error = h * fifth / np.sqrt(fifth + 0.01 * third + 1e-300)
    return point, np.where(np.isnan(error) | ~np.isfinite(point).all(axis=0), np.inf, error)


class Arc:
    """One trajectory over one period, by SciPy's DOP853, for as long as it can be followed."""

    def __init__(self, derivative: Function, x: Floats, held: Floats, dt: float) -> None:
        from scipy.integrate import DOP853, OdeSolution

        def slope(_: float, y: Floats) -> Floats:
            return dt * derivative.of_columns((*y, *held), ())

        solver = DOP853(slope, 0.0, x, 1.0, rtol=RELATIVE / 10, atol=ABSOLUTE, first_step=1.0)
        knots, pieces = [0.0], []
        while solver.status == "running" and len(knots) <= MAX_STEPS:
            solver.step()
            if solver.status == "failed" or solver.step_size < min(_LEAST_STEP, 1 - solver.t):
                break
            knots.append(solver.t)
            pieces.append(solver.dense_output())
        #: The state after the period, or NaN.
        self.end: Floats = solver.y if solver.status == "finished" else np.full(x.size, np.nan)
        self._knots, self._states = knots, OdeSolution(knots, pieces) if pieces else None

    def greatest(self, score: Callable[[Floats], Floats]) -> tuple[float, float, Floats]:
        """Return the greatest score that is found, its share of the period, and the state there.

        The peaks on a grid are refined, so that a brief visit between its points is found too.
        """
        if self._states is None:
            return -np.inf, 1.0, self.end
        count = len(self._knots) - 1
        grid = np.interp(
            np.linspace(0, count, max(64, 8 * count) + 1), range(count + 1), self._knots
        )
        values = score(self._states(grid).T)
        around = np.pad(values, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((values >= around[:-2]) & (values >= around[2:]))
        peaks = peaks[np.argsort(-values[peaks])[:_PEAKS]]
        best, share = values[peaks[0]], grid[peaks[0]]
        lower, upper = grid[np.maximum(peaks - 1, 0)], grid[np.minimum(peaks + 1, grid.size - 1)]
        for _ in range(_ZOOMS if np.isfinite(best) else 0):
            times = np.linspace(lower, upper, 65, axis=1)
            values = score(self._states(times.ravel()).T).reshape(times.shape)
            if values.max() > best:
                best, share = values.max(), times.flat[values.argmax()]
            rows, top = np.arange(peaks.size), values.argmax(axis=1)
            lower, upper = times[rows, np.maximum(top - 1, 0)], times[rows, np.minimum(top + 1, 64)]
        return float(best), float(share), self._states(share)
