"""Many trajectories over one period at once.

SciPy's solvers would give a batch one step size and one error norm, so that a single run that
escapes would stop them all. This is their DOP853 with a step size for each run.
"""

import logging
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


def flow(derivative: Function, x: Floats, held: Floats, dt: float) -> Floats:
    """Follow ẋ = derivative(x, held) for each row. A run that cannot be followed ends as NaN."""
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
