"""A validated substep of a stiff field, which may be far longer than its fastest time constant.

While the move y = x − x(0) stays in a box, y' = A y + c + w(t) for a matrix A, a Taylor model c,
and a small |w|. So y(t) = Ψ(t) c + ∫ exp(A s) w, with Ψ(t) = ∫ exp(A s). If that stays strictly in
the box, no solution can be the first to leave it. A mode that decays fast only makes these
integrals smaller, where it would make a Taylor series diverge.
"""

from typing import NamedTuple

import numpy as np

from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.outward import EPSILON
from hz_engine.numerics.tolerances import ROUNDING

#: The exponential is squared up from a step with no greater norm, and so many terms of its series.
SMALL, TERMS = 0.25, 12
#: A matrix that would need more squarings than this has no bounds.
MAX_SQUARINGS = 48
#: The shares by which the box of the move is enlarged, for each attempt in turn.
ROOMS = (0.1, 0.3, 0.6)


class Integrals(NamedTuple):
    """Of exp(A s) over a substep, for each set. Bounds are entry by entry."""

    #: Ψ at the end, and how far that may be off.
    whole: Floats
    error: Floats
    #: A bound on the integral of |exp(A s)|.
    absolute: Floats
    #: A bound on how far Ψ is from its chord on the way.
    bend: Floats


class Moved(NamedTuple):
    """A set that could not be followed has NaNs."""

    #: Of 1 and s at the share s of the substep, with the axes (set, power, state).
    coefficients: TaylorModels
    lower: Floats
    upper: Floats
    end: TaylorModels
    #: What the field's distance from a linear one has added to the end.
    errors: Floats
    calls: int


def integrals(A: Floats, length: float) -> Integrals:
    """Take matrices as (set, row, column). It doubles a short step again and again."""
    unit, share = np.eye(A.shape[1]), 2 * (A.shape[1] + 2) * EPSILON
    norms = length * np.abs(A).sum(axis=2).max(axis=1)
    usable = norms <= SMALL * 2.0**MAX_SQUARINGS
    count = int(np.ceil(np.log2(norms.max(where=usable, initial=SMALL) / SMALL)))
    A, step = np.where(usable[:, None, None], A, np.nan), length / 2**count
    # The series of (exp(Z) − I) / Z, and that of |Z|. What is left of either is below 1e-16.
    Z, series = np.array([A, np.abs(A)]) * step, unit
    for k in range(TERMS, 1, -1):
        series = unit + Z @ series / k
    E, growth = unit + Z[0] @ series[0], Z[1] @ series[1] + 1e-16
    off = TERMS * share * (series[1] + growth) + 1e-16
    whole, error, absolute = step * series[0], step * off, step * (series[1] + off)
    # In so short a step, the diagonal stays positive.
    absolute, bend = np.where(unit > 0, whole + error, absolute), step * (growth + off)
    for _ in range(count):
        size, loose = np.abs(E) + off, off + share * np.abs(E)
        later = E @ whole
        later_error = size @ error + loose @ np.abs(whole)
        bend = np.maximum(bend, size @ bend) + (np.abs(whole - later) + error + later_error) / 2
        # Once the fast modes are gone, E exp(A s) = E + E A Ψ(s) is hardly more than E.
        slow = step * (size + (np.abs(E @ A) + loose @ np.abs(A)) @ absolute)
        absolute = (absolute + np.minimum(size @ absolute, slow)) * (1 + 4 * share)
        whole, step = whole + later, 2 * step
        error = (error + later_error + share * np.abs(whole)) * (1 + share)
        E, off = E @ E, (size @ off + loose @ np.abs(E)) * (1 + share)
    return Integrals(whole, error, absolute, np.minimum(bend * (1 + ROUNDING), absolute))


def slopes(rates: Formulas, start: TaylorModels, n: int) -> Floats:
    """Return the field's slopes over each set as (set, rate, state). They prove nothing."""
    radii = 1e-9 * start.size[:, :n] + 1e-30
    values = rates(_moving(start, np.zeros(radii.shape), radii))
    return np.asarray(values.terms[len(start.terms) :][:n].transpose(1, 2, 0) / radii[:, None])


def moved(rates: Formulas, given: TaylorModels, n: int, length: float) -> Moved:
    """Take the n states and then the held values. The result's terms mean what theirs do."""
    # An interval would be taken to vary in time, and so could not cancel.
    start = given.absorbed()
    A, state = slopes(rates, start, n), start[:, :n]
    found, count = integrals(A, length), len(start.terms)
    middles, radii = np.zeros(state.remainder.shape), 1e-9 * state.size + 1e-30
    for attempt, room in enumerate((*ROOMS, 0.0)):
        values = rates(_moving(start, middles, radii))
        own = values.terms[count : count + n].transpose(1, 2, 0)
        rest = np.abs(own - A * radii[:, None]).sum(axis=2) + values.remainder
        rest += np.abs(values.terms[count + n :]).sum(axis=0)
        rest += rounding(n) * (_times(np.abs(A), np.abs(middles) + radii) + values.size)
        drive = values.terms[:count].copy()
        drive[0] -= _times(A, middles)
        size = np.abs(drive).sum(axis=0) * (1 + rounding(count))
        errors = _times(found.absolute, rest) * (1 + rounding(n))
        rounded = _times(found.error + rounding(n) * np.abs(found.whole), size)
        move = TaylorModels(_times(found.whole, drive), rounded, start.parameters)
        # Each entry of Ψ is between the integrals of its negative and of its positive part.
        reach = move.radius / 2 + _times(found.absolute, size) * (0.5 + rounding(n)) + errors
        needed = np.abs(move.centre / 2 - middles) + reach
        inside = np.asarray((needed < (1 - ROUNDING) * radii).all(axis=1))
        if not room or (attempt and (inside | np.isnan(reach).any(axis=1)).all()):
            break
        middles = np.where(inside[:, None], middles, move.centre / 2)
        radii = np.where(inside[:, None], radii, (1 + room) * reach + 1e-100)

    errors[~inside] = np.nan
    padding = ROUNDING * (state.size + move.size) + errors
    end = TaylorModels(state.terms + move.terms, rounded + padding, start.parameters)
    bent = _times(found.bend, size) * (1 + rounding(n)) + padding
    coefficients = TaylorModels(
        np.stack([state.terms, move.terms], axis=2),
        np.stack([bent, rounded], axis=1),
        start.parameters,
    )
    # A fast state forgets its start, which only a model of the sum of both can show.
    half = np.diagonal(found.absolute, axis1=1, axis2=2) / 2
    others = _times(found.absolute * (1 - np.eye(n)), size) * (0.5 + rounding(n))
    others += rounded + padding + rounding(n) * half * size
    (low, high), (least, most) = (
        TaylorModels(state.terms + move.terms / 2 + sign * half * drive, others).box()
        for sign in (-1, 1)
    )
    lower, upper, kept = np.minimum(low, least), np.maximum(high, most), len(given.terms)
    calls = (2 + attempt) * (rates.calls + 80) + 600
    return Moved(coefficients.of_first(kept), lower, upper, end.of_first(kept), errors, calls)


def _moving(start: TaylorModels, middles: Floats, radii: Floats) -> TaylorModels:
    """Add a box of moves to the states, with a new generator for each."""
    (count, sets, width), n = start.terms.shape, radii.shape[1]
    terms, remainder = (
        np.concatenate([start.terms, np.zeros((n, sets, width))]),
        start.remainder.copy(),
    )
    terms[0, :, :n] += middles
    terms[count + np.arange(n), :, np.arange(n)] = radii.T
    remainder[:, :n] += EPSILON * np.abs(terms[0, :, :n])
    return TaylorModels(terms, remainder, start.parameters)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Apply each set's matrix to its vectors, which have the axes (…, set, value)."""
    if vectors.ndim == 2:
        return np.asarray((matrices @ vectors[..., None])[..., 0])
    return np.asarray((matrices @ vectors.transpose(1, 2, 0)).transpose(2, 0, 1))
