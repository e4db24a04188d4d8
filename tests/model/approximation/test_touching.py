"""Sets to stay in: no verdict rests on a piece that may not be there."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings

from hz_engine import (
    ClosedLoop,
    HybridZonotope,
    Network,
    Polyhedron,
    Problem,
    backward_sets,
    verify,
)
from tests.loops import bare, box, randoms

SQUARE = box([-1, -1], [1, 1])


def staying_in(Z, role="safe", start=0.2):
    still = ClosedLoop(Network([np.eye(Z.dim)], [np.zeros(Z.dim)]))
    return verify(
        Problem(still, 1, initial=box([start] * Z.dim, [start + 0.1] * Z.dim), **{role: Z})
    )


def beyond(height):
    """The half-plane 0.1 x + 0.7 y ≥ height, which touches (0.3, 0.3) at about 0.24."""
    return Polyhedron.from_halfspaces([[-0.1, -0.7]], [-height])


def corner(height):
    return box([0, 0], [0.3, 0.3]) & beyond(height)


def before_a_constant(height):
    constant = ClosedLoop(Network([np.eye(2), np.eye(2)], [[-5, -5], [0.3, 0.3]]))
    return backward_sets(constant, SQUARE & beyond(height), SQUARE, 1)[1]


WIDENED = {
    "sum": lambda height: corner(height) + SQUARE,
    "projection": lambda height: corner(height).cartesian_product(SQUARE).project([2, 3]),
    "backward set": before_a_constant,
    "hull": lambda height: (
        (HybridZonotope.from_vertices([[0, 0], [0.3, 0.3], [0.1, 0.2]]) & beyond(height)) + SQUARE
    ),
    "sum far away": lambda height: (
        (box([0, 1e6], [0.3, 1e6 + 0.3]) & beyond(height + 7e5 + 1e-10)) + SQUARE + [0, -1e6]
    ),
    "sum in space": lambda height: (
        corner(height).cartesian_product(box([0], [1])) + box([-1] * 3, [1] * 3)
    ),
    "sum with matrices": lambda height: (
        HybridZonotope(np.eye(2), np.zeros((2, 0)), [0, 0], [[0.03, 0.21]], [[]], [height])
        + SQUARE
        + box([-1, -1], [0, 0])
    ),
}


@pytest.mark.parametrize("role", ["safe", "goal"])
@pytest.mark.parametrize("made", WIDENED.values(), ids=WIDENED)
def test_a_set_that_is_empty_by_a_rounding_error_holds_nothing(made, role):
    height = 0.24 + 2e-16
    assert (Fraction(0.1) + Fraction(0.7)) * Fraction(0.3) < Fraction(height)
    result = staying_in(made(height), role)
    assert result.verdict == "unknown" and "touch to within rounding" in result.reason
    assert staying_in(made(0.23), role).verdict == "safe"
    assert staying_in(made(0.25), role).verdict == "unsafe"


@pytest.mark.parametrize(
    ("Ac", "Ab", "b", "verdict"),
    [
        ([[0.5, 0.25, 0]], [[1]], [1.75], "safe"),
        ([[0.1, 0.2, 0]], [[0]], [0.1 + 0.2], "unknown"),
        ([[0, 0, 0]], [[0.1]], [np.nextafter(0.1, 1)], "unknown"),
        # Neither row alone is at a corner, but their sum is.
        ([[1, 0, 1], [0, 1, -1]], [[0], [0]], [1.25, 0.75], "safe"),
        ([[1, 0, 1], [0, 1, -1]], [[0], [0]], [1.25, np.nextafter(0.75, 1)], "unknown"),
        ([[1, 1, 0], [1, 1, 0]], [[0], [0]], [0.3, 0.3 + 1e-10], "unknown"),
        # The second row only repeats the first.
        ([[1, 1, 0], [0.1, 0.2, 0]], [[0], [0]], [2, 0.3], "safe"),
    ],
)
def test_constraints_that_are_only_just_met_are_decided_exactly(Ac, Ab, b, verdict):
    Gc, Ac = np.eye(2, 5, 3), np.pad(Ac, ((0, 0), (0, 2)))
    assert staying_in(HybridZonotope(Gc, np.zeros((2, 1)), [0, 0], Ac, Ab, b)).verdict == verdict


@settings(max_examples=10)
@given(randoms)
def test_the_matrices_of_a_union_of_slanted_polytopes_are_relied_on(random):
    members = [
        (SQUARE & Polyhedron.from_halfspaces(random.normal(size=(3, 2)), [0.3] * 3)) + centre
        for centre in ([0.25, 0.25], [3, 0.1])
    ]
    for sharp in (False, True):
        assert staying_in(bare(HybridZonotope.union_of(members, sharp=sharp))).verdict == "safe"


@pytest.mark.parametrize("other", [box([0.15, 0.15], [0.35, 0.35]), box([2e5, 0], [2e5 + 1, 1])])
def test_another_member_does_not_vouch_for_a_doubtful_piece(other):
    Z = (corner(0.24 + 2e-16) + SQUARE) | other
    assert staying_in(Z, start=0.8).verdict == "unknown"
    assert staying_in(Z, start=5).verdict == "unsafe"
    assert staying_in(Z).verdict == ("safe" if other.contains([0.2, 0.2]) else "unknown")


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("role", ["safe", "goal", "reach"])
def test_a_piece_that_only_touches_does_not_spoil_the_others(dim, role):
    """Negative starts go to 0, which is on the target's edge."""
    rectifier = ClosedLoop(Network([np.eye(dim)] * 2, [np.zeros(dim)] * 2))
    Z = backward_sets(rectifier, box([0] * dim, [1] * dim), box([-1] * dim, [1] * dim), 1)[1]
    verdicts = [staying_in(Z, role, start).verdict for start in (0.2, -0.5, 2)]
    assert verdicts == ["safe", "unknown", "unsafe"]
