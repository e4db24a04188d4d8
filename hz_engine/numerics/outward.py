"""Sums and products rounded in a known direction. A result that is exact stays as it is."""

from functools import reduce
from typing import Any, Final

import numpy as np

from hz_engine.numerics.arrays import Bools, Floats

#: Twice the most that one operation's rounding can be, as a share of its result.
EPSILON: Final = 2.0**-52
#: Veltkamp's constant, which splits a float into two halves whose products are exact.
_SPLITTER: Final = 2.0**27 + 1
_SHORT: Final = 8


@np.errstate(all="ignore")
def sum_up(a: Any, b: Any) -> Floats:
    """Return the least float that is no less than a + b."""
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)
    return np.asarray(np.where(error > 0, np.nextafter(total, np.inf), total))


def sum_down(a: Any, b: Any) -> Floats:
    return 0.0 - sum_up(-a, -b)


@np.errstate(all="ignore")
def product_up(a: Any, b: Any) -> Floats:
    """Return a float that is no less than a b: the least, unless the numbers are extreme."""
    product = a * b
    (a1, a2), (b1, b2) = _halves(a), _halves(b)
    error = a2 * b2 - (((product - a1 * b1) - a2 * b1) - a1 * b2)
    settled = (error <= 0) & (np.abs(product) > 1e-280) | (a == 0) | (b == 0) | np.isinf(product)
    return np.asarray(np.where(settled, product, np.nextafter(product, np.inf)))


def product_down(a: Any, b: Any) -> Floats:
    return 0.0 - product_up(-a, b)


def dot_up(a: Floats, b: Floats) -> Floats:
    """Return no less than the sum of a b along the last axis. Only a short one can be exact."""
    if a.shape[-1] > _SHORT:
        terms = product_up(a, b)
        return sum_up(terms.sum(axis=-1), dot_error(np.abs(terms).sum(axis=-1), a.shape[-1]))
    return reduce(sum_up, np.moveaxis(product_up(a, b), -1, 0))


def divides(a: Floats, b: Floats) -> Bools:
    """Say where a / b is exact."""
    with np.errstate(all="ignore"):
        quotient = a / b
    return np.asarray((product_up(quotient, b) == a) & (product_down(quotient, b) == a))


def dot_error(magnitudes: Floats, terms: int) -> Floats:
    """Bound the rounding in a sum of this many products, given the sum of their magnitudes."""
    return (terms + 1) * EPSILON * magnitudes


def _halves(a: Any) -> tuple[Floats, Floats]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high
