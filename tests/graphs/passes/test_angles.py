import numpy as np
import pytest

import hz_engine as hz
from hz_engine.graphs.passes.angles import turns, with_cuts_as_jumps


def function(text):
    return hz.NonlinearPlant(["a", "b"], ["u"], next=[text, "b"])._function


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + 0.1 * sin(a - b)", 1),
        ("b * cos(2 * a) + exp(u)", 0),
        ("3 * a - max(sin(a), b)", 3),
        ("sin(a / 2)", None),
        ("sin(a * b)", None),
        ("min(a, 3)", None),
        ("sin(a**2)", None),
    ],
)
def test_what_a_turn_adds(text, expected):
    assert turns(function(text), 0) == [expected, 0]


@pytest.mark.parametrize(
    "text", ["atan2(a, b) + u", "atan2(sin(3 * a), cos(3 * a))", "atan2(a, -1)"]
)
def test_an_angle_with_its_cut_as_a_jump_has_the_same_values(text):
    given, points = function(text), np.random.default_rng(0).normal(size=(200, 3))
    written = with_cuts_as_jumps(given)
    assert written.jumps and np.allclose(written(points), given(points), rtol=0, atol=1e-14)
