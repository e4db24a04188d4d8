"""Runs of a stiff field: rough ones by the linearly implicit method ROS2, and accurate ones."""

from contextlib import suppress

import numpy as np

from hz_engine.numerics.arrays import Floats
from hz_engine.reach.resolution import Resolution
from hz_engine.reach.runge_kutta import evaluated

#: The substeps of a period. The first is divided further, since a new input wakes fast modes.
SUBSTEPS = 12
#: With this, the method is L-stable.
GAMMA = 1 - 0.5**0.5
#: The step of a difference quotient, as a share of the value.
NUDGE = 1e-7


def fastest_decay(field: Resolution, states: Floats, held: Floats) -> float:
    """Return the greatest rate at which a mode decays, as is typical of the first few columns."""
    slopes = _linearized(field, states[:, :16], held[:, :16])[1]
    slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
    return float(np.median(-np.linalg.eigvals(slopes).real.min(axis=1))) if len(slopes) else 0.0


def followed(
    field: Resolution, states: Floats, held: Floats, dt: float, stiffness: float
) -> Floats:
    """Take columns, and the time constants in a period. Return states as (substep, run, state)."""
    halvings = int(np.clip(np.log2(4 * stiffness / SUBSTEPS), 1, 40))
    shares = np.r_[0.5 ** np.r_[halvings, halvings:0:-1], np.ones(SUBSTEPS - 1)]
    n, path = len(states), [states.T]
    for length in shares * dt / SUBSTEPS:
        rates, slopes = _linearized(field, path[-1].T, held)
        matrices = np.eye(n) - GAMMA * length * slopes
        lost = ~(np.abs(np.linalg.det(matrices)) > 1e-200) | ~np.isfinite(slopes).all(axis=(1, 2))
        matrices[lost], rates[lost] = np.eye(n), np.nan
        inverses = np.linalg.inv(matrices)
        first = (inverses @ rates[..., None])[..., 0]
        later = evaluated(field, (path[-1] + length * first).T, held)[:n].T
        second = (inverses @ (later - 2 * first)[..., None])[..., 0]
        path.append(path[-1] + length * (1.5 * first + 0.5 * second))
    return np.array(path)


def solved(
    field: Resolution, state: Floats, held: Floats, dt: float, tolerance: float, tries: int
) -> Floats:
    """Follow one run by SciPy's Radau method. It is NaN if that takes more than so many steps."""
    from scipy.integrate import Radau

    def rates(_: float, columns: Floats) -> Floats:
        return evaluated(field, columns, held[:, None])[: state.size]

    least = tolerance * (0.1 * np.abs(state).max() + 1e-20)
    # It refuses to factor slopes that are not finite.
    with suppress(ValueError):
        solver = Radau(rates, 0.0, state, dt, rtol=tolerance, atol=least, vectorized=True)
        for _ in range(tries):
            solver.step()
            if solver.status == "finished":
                return np.asarray(solver.y)
            if solver.status == "failed":
                break
    return np.full(state.size, np.nan)


def _linearized(field: Resolution, states: Floats, held: Floats) -> tuple[Floats, Floats]:
    """Return the rates as (run, state), and their slopes as (run, rate, state)."""
    n, sizes = len(states), np.abs(states)
    nudges = NUDGE * (sizes + 0.01 * sizes.max(axis=0) + 1e-6)
    nudged = states[:, None] + np.eye(n, n + 1)[..., None] * nudges[:, None]
    rates = evaluated(field, nudged.reshape(n, -1), np.tile(held, n + 1))[:n].reshape(nudged.shape)
    return rates[:, -1].T.copy(), ((rates[:, :-1] - rates[:, -1:]) / nudges).transpose(2, 0, 1)
