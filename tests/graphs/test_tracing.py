import math

import numpy as np
import pytest

from hz_engine import InputError
from hz_engine.graphs.scope import Scope

SCOPE = Scope.of([2, 1], None)
A = np.array([[1.0, 0.5], [0.0, -2.0]])


def in_place(x, u):
    total = kept = x[0]
    total += u[0]
    result = np.zeros_like(x)
    result[0], result[1] = total, kept
    result *= 2
    return result


def filling(x, u):
    result = np.zeros(2)
    result[0] = x[1]
    return result


def wall(x, u):
    position, speed = x[0] + x[1], x[1] + u[0]
    if position <= -0.5 and speed < 0:
        speed = 0
    elif not -1 < speed < 1:
        return [position, speed / 2]
    return [max(position, -0.5), speed]


def wrapping(x, u):
    angle = x[0]
    while angle > np.pi:
        angle -= 2 * np.pi
    return angle


def catching(attempt):
    def f(x, u):
        try:
            return attempt(x)
        except Exception:
            return 0.0

    return f


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def turned_back(angle, x):
    return np.linalg.inv(rotation(angle)) @ x


def test_a_pivot_of_zero_does_no_harm():
    swapped = SCOPE.function(lambda x, u: np.linalg.solve([[u[0], 1], [1, 0]], x), "next")
    assert swapped([2, 3, 0]).tolist() == [3, 2]


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: [x[1], 2 * np.sin(x[0]) - u[0] / 3 + np.float64(2) * x[1] ** 2, 1],
        lambda x, u: A @ x + np.array([0, 1]) * u + np.dot(x, A) + x.dot(x),
        lambda x, u: [x[0] + u, -x[1]],
        lambda x, u: np.tanh(x) * np.exp(-abs(x)) / np.sqrt(1 + np.square(x)),
        lambda x, u: np.clip(x, -0.2, [0.3, np.inf]) + np.maximum(u, 0) + np.clip(u[0], None, 0.1),
        lambda x, u: [np.sum(x), np.prod(x), x.max(), np.min(x), np.linalg.norm(x), np.mean(x)],
        lambda x, u: np.minimum(np.concatenate([x, u]), 0.1),
        lambda x, u: np.cos(np.array([x[0], u[0]])) + 2**x,
        lambda x, u: np.array([[np.cos(u[0]), 1], [0, x[0]]]) @ x,
        lambda x, u: [np.arctan2(*x), np.arctan(u[0]), np.hypot(*x), np.sinh(x[0]), np.cosh(x[1])],
        lambda x, u: np.log10(x**2) + np.log2(x**2) + np.deg2rad(x) + np.rad2deg(u),
        in_place,
        filling,
        wall,
        catching(lambda x: [5.0 if x[0] > 1 else x[1]]),
        lambda x, u: np.where((x > 0) & ~(u >= 1) | (x < -1), np.sqrt(abs(x)), u),
        lambda x, u: np.select([x > 1, x > 0], [2, u], -x) + np.where([True, False], x, 3),
        lambda x, u: np.where(np.array([x[0], u[0]]) > 0, 1, x) + x[np.argmax(x)] * (u > 0),
        lambda x, u: x if (x > 0).any() and not np.all(x > u) else np.sum(1.0 * (x > 0)) * x,
        lambda x, u: [np.sign(x), np.floor(x), np.ceil(x), np.round(x, 1), np.rint(x), np.trunc(x)],
        lambda x, u: [round(x[0]), round(x[1], 2), math.floor(u[0]), math.ceil(x[0])],
        lambda x, u: [x % 0.7, x % -u, x // 0.3, np.mod(2, x), np.fmod(3 * x, u)],
        lambda x, u: np.heaviside(x, 0.5) + np.copysign(u, x),
        lambda x, u: [np.linalg.norm(x, k) for k in (1, 2, 2.5, 3, 4, -1, np.inf, -np.inf)],
        lambda x, u: [np.linalg.norm(A * x, k) for k in (None, "fro", 1, -1, np.inf, -np.inf)],
        lambda x, u: np.linalg.norm(A * x, np.inf, axis=1) + np.linalg.vector_norm(x, ord=3),
        lambda x, u: [np.linalg.norm(np.array([x[0], u[0]]), np.inf)],
        lambda x, u: np.linalg.solve(rotation(u[0]), x) + np.linalg.solve(A + np.eye(2), x),
        lambda x, u: np.linalg.solve(np.outer([*x, 1], [1, u[0], 2]) + 9 * np.eye(3), [1, 2, 3]),
        lambda x, u: np.linalg.inv(rotation(u[0])) @ x + np.linalg.det(A * x),
        lambda x, u: turned_back(u[0], x),
        lambda x, u: np.interp(x, [-1, 0, 1], [2, 0, 5]) + np.interp(u[0], [0, 1], [1, 3]),
        lambda x, u: [np.clip(x[0], -np.inf, x[1]), np.arcsin(np.sin(u[0]) / 2)],
    ],
)
def test_a_traced_function_agrees_with_its_original(f):
    traced = SCOPE.function(f, "next")
    for z in np.random.default_rng(0).normal(size=(8, 3)):
        assert traced(z) == pytest.approx(np.hstack(f(z[:2], z[2:])))


@pytest.mark.parametrize(
    ("f", "advice"),
    [
        (lambda x, u: x if u[0] else -x, "a condition is expected"),
        (lambda x, u: x if u[0] == 0 else -x, "uses == or !="),
        (lambda x, u: x if x.any() else -x, "a condition is expected"),
        (lambda x, u: x if u[0] > 0 else u, "2 values on one side of an `if` and 1"),
        (lambda x, u: (x > 0) + (u > 0), "adds two comparisons"),
        (lambda x, u: sum(1 for k in range(11) if x[0] > k), "1,024 paths"),
        (lambda x, u: (x > 0) * (u > 0) + np.where(x > 1, u > 1, False), "adds two comparisons"),
        (catching(lambda x: math.sqrt(x[0] - 1e6)), "np.sin in place of math.sin"),
        (catching(lambda x: np.linalg.eigvalsh(np.diag(x))[0]), "other values on numbers"),
        (lambda x, u: x if x.dtype == float else -x, "other values on numbers"),
        (wrapping, "wraps an angle with %"),
        (lambda x, u: math.sin(x[0]), "np.sin in place of math.sin"),
        (lambda x, u: np.array(x, float), "return a list"),
        (lambda x, u: np.cbrt(x), "uses cbrt"),
        (lambda x, u: np.linalg.norm(A * x, 2), "order 2 cannot be traced"),
        (lambda x, u: np.linalg.inv(np.eye(9) * u), "up to 8 rows"),
        (lambda x, u: x[2], "IndexError"),
        (lambda x: x, r"f\(x, u\)"),
        (lambda x, u: None, "NoneType"),
    ],
)
def test_what_cannot_be_traced_is_explained(f, advice):
    with pytest.raises(InputError, match=f"next: .*{advice}"):
        SCOPE.function(f, "next")


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: [max(x[0], 0), min(x[1], u[0]), x[0] if x[0] <= u[0] else u[0]],
        lambda x, u: [np.max(np.array([x[0], x[1], u[0]])), np.where(x[0] > 0, x[0], 0)],
    ],
)
def test_the_greater_of_two_values_is_no_jump(f):
    assert all(SCOPE.function(f, "next").is_piecewise_linear)
