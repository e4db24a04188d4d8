from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hz_engine.numerics import outward

numbers = st.floats(-1e100, 1e100) | st.integers(-99, 99).map(lambda k: k / 10)


@given(numbers, numbers)
def test_sums_and_products_lie_between_neighbouring_floats(a, b):
    x, y = np.float64(a), np.float64(b)
    for down, up, exact in (
        (outward.sum_down, outward.sum_up, Fraction(a) + Fraction(b)),
        (outward.product_down, outward.product_up, Fraction(a) * Fraction(b)),
    ):
        low, high = float(down(x, y)), float(up(x, y))
        assert low <= exact <= high
        if abs(exact) > 1e-270:
            assert high == (low if float(exact) == exact else np.nextafter(low, np.inf))


@given(st.lists(st.tuples(numbers, numbers), min_size=1, max_size=12))
def test_a_dot_product_errs_upward(pairs):
    a, b = np.array(pairs).T
    assert float(outward.dot_up(a, b)) >= sum(Fraction(x) * Fraction(y) for x, y in pairs)
