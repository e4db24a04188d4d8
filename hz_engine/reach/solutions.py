"""Numerical solutions over one control period. They are accurate, and prove nothing."""

import logging
from typing import Final

import numpy as np

from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.reach.resolution import Resolution

logger = logging.getLogger(__name__)

#: The error allowed in a step, relative to the state and absolute.
RELATIVE: Final = 1e-11
ABSOLUTE: Final = 1e-13
#: The most steps in one period.
MAX_STEPS: Final = 5_000
#: A run that needs a step below this share of the period has escaped, or left the domain.
_LEAST_STEP: Final = 1e-13
#: A force that lasts less than this share of the period may be passed over.
FINEST: Final = 1e-10
#: The stages that count in a step's error estimate, in order of time.
_SAMPLED: Final = np.array([0, 6, 7, 5, 9, 8, 10, 11])


def flow(field: Resolution, x: Floats, held: Floats, dt: float) -> Floats:
    """Follow ẋ = field(x, held) for each row. A run that cannot be followed ends as NaN.

    SciPy's solvers would give the batch one step size and one error norm, so that a single run that
    escapes would stop them all. This is their DOP853 with a step size for each run.
    """
    result = np.full(x.shape, np.nan)
    runs = np.flatnonzero(np.isfinite(x).all(axis=1))
    y, fixed = x[runs].T.copy(), held[runs].T.copy()
    left, h, growth = np.full(runs.size, dt), np.full(runs.size, dt), np.full(runs.size, 10.0)
    with np.errstate(all="ignore"):
        for _ in range(MAX_STEPS):
            if not runs.size:
                return result
            after, error, coarse = _attempt(field, y, fixed, h)
            coarse &= h > FINEST * dt
            good = (error <= 1) & ~coarse
            y, left = np.where(good, after, y), left - good * h
            h = h * np.clip(0.9 * error ** (-1 / 8), 0.2, np.where(coarse, 0.25, growth))
            result[runs[left <= 0]] = y.T[left <= 0]
            on = (left > 0) & (h > _LEAST_STEP * dt)
            runs, y, fixed, left, h = runs[on], y[:, on], fixed[:, on], left[on], h[on]
            h, growth = np.minimum(h, left), np.where(coarse[on], 2.0, 10.0)
    logger.warning("the plant is too stiff to simulate in %d steps a period", MAX_STEPS)
    return result


def _attempt(
    field: Resolution, y: Floats, fixed: Floats, h: Floats
) -> tuple[Floats, Floats, Bools]:
    """Return the next state, its error as a multiple of what is allowed, and if h is too coarse."""
    from scipy.integrate import DOP853

    values = np.empty((DOP853.n_stages + 1, field.function.n_outputs, h.size))
    slopes, point = values.reshape(len(values), -1)[:, : y.size], y
    for k, weights in enumerate((*DOP853.A, DOP853.B)):
        if k:
            point = y + h * (weights[:k] @ slopes[:k]).reshape(y.shape)
        values[k] = field.function.of_columns((*point, *fixed), h.shape)
    allowed = ABSOLUTE + RELATIVE * np.maximum(np.abs(y), np.abs(point))
    fifth, third = (
        np.square((E @ slopes).reshape(y.shape) / allowed).sum(axis=0)
        for E in (DOP853.E5, DOP853.E3)
    )
    error = h * fifth / np.sqrt(fifth + 0.01 * third + 1e-300)
    error[np.isnan(error) | ~np.isfinite(point).all(axis=0)] = np.inf
    return point, error, field.unresolved(values[_SAMPLED, len(y) :], DOP853.C[_SAMPLED], y)
