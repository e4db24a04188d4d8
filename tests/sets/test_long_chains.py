"""Long chains of operations, against the same chains in rational arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest

import hz_engine as hz
from hz_engine import HybridZonotope, LimitError

exactly = np.vectorize(Fraction, otypes=[object])


def turn(angle):
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


SKEW = np.array([[1.0, 3.0], [0.0, 0.1]])
MAPS = {
    "rotation": turn(0.7),
    "ellipse": SKEW @ turn(0.7) @ np.linalg.inv(SKEW),
    "stable": 0.9 * SKEW @ turn(1.1) @ np.linalg.inv(SKEW),
    "shear": np.array([[1.0, 0.1], [0.0, 1.0]]),
    "saddle": np.array([[1.1, 0.3], [0.7, 0.9]]),
}
REST = np.array([math.pi, -1 / 3])


def chain(A, steps, width, noise, looks=()):
    """Return a set that starts near a rest point, and the corners of its exact box."""
    b, lower, upper = REST - A @ REST, REST - width, REST + width
    Z, W = HybridZonotope.from_box(lower, upper), HybridZonotope.from_box([-noise] * 2, [noise] * 2)
    M, power = exactly(A), exactly(np.eye(2))
    c, spread = (exactly(lower) + exactly(upper)) / 2, exactly(np.zeros(2))
    for t in range(steps):
        Z = A @ Z + b + W if noise else A @ Z + b
        if t in looks:
            Z.bounding_box()  # The later maps start from the generators that this assembles.
        c, spread, power = M @ c + exactly(b), spread + abs(power).sum(axis=1), M @ power
    radius = abs(power) @ (exactly(upper) - exactly(lower)) / 2 + Fraction(noise) * spread
    return Z, c - radius, c + radius


def holds(box, lower, upper):
    return (exactly(box[0]) <= lower).all() and (upper <= exactly(box[1])).all()


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize(("width", "noise"), [(0, 0), (1e-9, 0), (0.5, 0), (0, 1e-12), (0.5, 0.01)])
def test_a_long_chain_holds_its_exact_box(name, width, noise):
    Z, lower, upper = chain(MAPS[name], 90, width, noise, looks=(5, 40, 41))
    found = Z.bounding_box()
    assert holds(found, lower, upper)
    assert holds(
        ([-Z.support(-d) for d in np.eye(2)], [Z.support(d) for d in np.eye(2)]), lower, upper
    )
    if name != "saddle":
        assert np.allclose(found, np.array([lower, upper], float), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("scale", [1.0, 0.97])
def test_rotations_do_not_wrap(scale):
    Z, A = HybridZonotope.from_point([1.0, 0.0]), scale * turn(0.7)
    for _ in range(1000):
        Z = A @ Z
    lower, upper = Z.bounding_box()
    assert (upper - lower).max() < 1e-9 * scale**1000


def test_a_small_rotation_does_not_take_on_the_errors_of_a_large_stable_state():
    A = np.zeros((3, 3))
    A[:2, :2], A[2, 2] = turn(0.7), 0.1
    Z = HybridZonotope.from_point([1e-6, 0.0, 1e9])
    for _ in range(300):
        Z = A @ Z + np.array([0, 0, 1e9])
    lower, upper = Z.bounding_box()
    assert (upper - lower)[:2].max() < 1e-14


def test_many_small_shifts_of_a_large_point():
    Z, step = HybridZonotope.from_point([1.0]), 2.0**-53
    for _ in range(4000):
        Z = Z + np.array([step])
    assert Z.support([1.0]) >= 1 + 4000 * Fraction(step)


def test_a_point_that_underflows_is_still_held():
    Z = HybridZonotope.from_point([1.0, 1.0])
    for _ in range(40):
        Z = np.full((2, 2), 1e-10) @ Z
    assert Z.support([1.0, 0.0]) > 0


@pytest.mark.parametrize("bare", [False, True])
def test_cuts_and_rows_keep_a_point_whose_errors_were_magnified(bare):
    Z, point, _ = chain(MAPS["saddle"], 90, 0, 0)
    point = point.astype(float)
    assert np.abs(Z.c - point).max() > 0.01
    near = HybridZonotope.from_box(point - 1e-3, point + 1e-3)
    if bare:
        near = HybridZonotope.from_vertices(near.vertices()).relaxed()
    H, h = np.vstack([np.eye(2), -np.eye(2)]), np.append(point, -point) + 1e-3
    assert Z.contains(point)
    for met in (Z & near, near & Z, Z.halfspace_intersection(H, h)):
        assert not met.is_empty()
        assert met.minimum_norm() <= 1
        lower, upper = met.bounding_box()
        assert (lower <= point).all()
        assert (point <= upper).all()


def test_feedback_cancels_the_errors_of_an_unstable_plant():
    A, B, K = np.array([[1.5, 1.0], [0.0, 1.5]]), np.array([[0.0], [1.0]]), [[-1.3, -2.1]]
    # The one neuron is always on.
    network = hz.Network([K, [[1.0]]], [[100.0], [-99.7]])
    loop = hz.ClosedLoop(hz.LinearPlant(A, B), hz.Controller(network))
    Z = hz.forward_sets(loop, HybridZonotope.from_point([0.3, 0.1]), 150)[-1]
    x, A, B, K = map(exactly, ([0.3, 0.1], A, B, K))
    for _ in range(150):
        x = A @ x + B @ (K @ x + 100 + Fraction(-99.7))
    lower, upper = Z.bounding_box()
    assert holds((lower, upper), x, x)
    assert (upper - lower).max() < 1e-7


def test_errors_past_float64_give_an_unbounded_box_and_no_rows():
    Z = HybridZonotope.from_point([1.0, 1.0])
    for _ in range(45):
        Z = 2.0**30 * np.array([[1.0, -1.0], [-1.0, 1.0]]) @ Z + np.ones(2)
    assert Z.support([1.0, 0.0]) >= 1
    with pytest.raises(LimitError, match="rounding errors"):
        Z.halfspace_intersection([1.0, 1.0], 5.0)


def test_a_union_does_not_wrap_either():
    square = HybridZonotope.from_box([-1, -1], [1, 1])
    Z, power = square | (square + np.array([3.0, 0.0])), exactly(np.eye(2))
    for _ in range(200):
        Z, power = turn(0.7) @ Z, exactly(turn(0.7)) @ power
    corners = power @ np.array([[-1, -1, 4, 4], [-1, 1, -1, 1]], object)
    lower, upper = corners.min(axis=1), corners.max(axis=1)
    assert holds(found := Z.bounding_box(), lower, upper)
    assert np.allclose(found, np.array([lower, upper], float), rtol=0, atol=1e-8)


@pytest.mark.parametrize("role", ["initial", "unsafe"])
@pytest.mark.parametrize("by_loop", [False, True])
def test_no_verdict_rests_on_where_a_magnified_point_was_computed(role, by_loop):
    A = MAPS["saddle"]
    Z, point, _ = chain(A, 90, 0, 0)
    if by_loop:
        loop = hz.ClosedLoop(hz.Network([A], [REST - A @ REST]))
        Z = hz.forward_sets(loop, HybridZonotope.from_point(REST), 90)[-1]
    near = HybridZonotope.from_box(point.astype(float) - 1e-9, point.astype(float) + 1e-9)
    sets = {"initial": near, "unsafe": near} | {role: Z}
    problem = hz.Problem(hz.ClosedLoop(hz.Network([np.eye(2)], [np.zeros(2)])), 1, **sets)
    assert hz.verify(problem).verdict is not hz.Verdict.SAFE
    assert hz.margin(problem).lower <= 0
