from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hz_engine.errors import InputError
from hz_engine.numerics import polyhedron
from hz_engine.numerics.polyhedron import Polyhedron


@given(st.integers(0, 10**6))
def test_operations_agree_with_the_inequalities(seed):
    random = np.random.default_rng(seed)
    H, K, M = random.integers(-2, 3, (3, 2, 2)).astype(float)
    h, k = random.integers(-1, 3, (2, 2)).astype(float)
    P, Q = Polyhedron.from_halfspaces(H, h), Polyhedron.from_halfspaces(K, k)
    for x, y in random.integers(-2, 3, (20, 2, 2)):
        assert P.contains(x) == (H @ x <= h).all()
        assert polyhedron.meet(P, Q).contains(x) == (P.contains(x) and (K @ x <= k).all())
        assert polyhedron.times(P, Q).contains([*x, *y]) == (P.contains(x) and Q.contains(y))
        before = polyhedron.preimage(P, M, extent=np.full(2, 2.0))
        assert before.contains(x) == (H @ M @ x <= h).all()


def test_a_box_may_be_unbounded():
    strip = Polyhedron.from_box([0, -np.inf], [1, np.inf])
    assert strip.contains([1, -1e300])
    assert not strip.contains([1.1, 0])
    assert strip.contains([1.1, 0], tolerance=0.2)
    assert repr(strip) == "Polyhedron(dim=2, faces=2)"


def test_bad_faces_are_refused():
    with pytest.raises(InputError, match="h has 2 entries; expected 1"):
        Polyhedron.from_halfspaces([[1, 1]], [1, 2])
    with pytest.raises(InputError, match="H contains NaN"):
        Polyhedron.from_halfspaces([[np.nan]], [1])


def test_faces_are_scaled_without_rounding():
    H, h = [[3, 3], [3, 1], [0.1, 0.7], [0, 10]], [6, 1, 0.3, 1]
    normals, offsets = polyhedron.faces(Polyhedron.from_halfspaces(H, h))
    assert (normals[0].tolist(), offsets[0]) == ([1, 1], 2)
    for given_row, limit, normal, offset in zip(H, h, normals, offsets, strict=True):
        scale = Fraction(limit) / Fraction(offset)
        assert [Fraction(each) * scale for each in normal] == given_row


def test_a_tolerance_is_measured_along_the_largest_entry():
    P = Polyhedron.from_halfspaces([3, 1], 1)
    assert P.contains([1, 1], tolerance=1.01) and not P.contains([1, 1], tolerance=0.99)


def test_a_normal_that_cancels_is_no_face():
    P = Polyhedron.from_halfspaces([0.1, 0.2, -0.1, -0.2], 0)
    before = polyhedron.preimage(P, np.ones((4, 1)), extent=np.ones(1))
    assert before.contains([1]) and before.contains([-1])
