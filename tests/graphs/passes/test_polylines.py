import numpy as np
import pytest

from hz_engine.errors import LimitError
from hz_engine.graphs.ops.curves import activations as a
from hz_engine.graphs.ops.curves import elementary as e
from hz_engine.graphs.ops.curves import powers
from hz_engine.graphs.passes.polylines import fitted


@pytest.mark.parametrize("allowed", [0.3, 1e-2, 1e-4])
@pytest.mark.parametrize(
    ("curve", "least", "most"),
    [
        (e.Sin(), -20, 9),
        (powers.Sqrt(), 0, 4),
        (e.Log(), 1e-3, 50),
        (powers.Power(3), -1, 2),
        (e.Exp(), 1, 1),
        (a.Tanh(), -1e4, 1e5),
        (a.SELU, -7, 3),
        (a.Gelu(), -60, 5),
    ],
)
def test_a_polyline_is_as_close_as_it_says(curve, least, most, allowed):
    line = fitted(curve, least, most, allowed)
    z = np.r_[np.linspace(least, most, 2001), np.linspace(-5, 5, 2001).clip(least, most)]
    bends = np.maximum(z[:, None] - line.kinks, 0) @ np.diff(line.slopes)
    assert np.abs(line.offset + line.slopes[0] * z + bends - curve(z)).max() <= line.error
    assert line.error <= 1.001 * allowed


def test_a_square_takes_no_more_kinks_than_it_must():
    # The best line on a width h misses z² by h² / 8.
    assert fitted(powers.Square(), -1, 1, 1.01 * 0.1**2 / 8).kinks.size == 19


@pytest.mark.parametrize(("least", "most", "allowed"), [(0, 1e6, 1e-3), (1, 1 + 1e-15, 1e-30)])
def test_too_many_kinks_are_refused(least, most, allowed):
    with pytest.raises(LimitError, match="larger tolerance"):
        fitted(powers.Square(), least, most, allowed)
