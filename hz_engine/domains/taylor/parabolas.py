"""Functions of one value, enclosed over the range of a Taylor model by a parabola or a line.

The parabola meets a curve at the three Chebyshev points of the range, which leaves an error of at
most r³ / 24 times the third derivative. Where that is the looser, the node's band is taken.
"""

from collections.abc import Callable
from functools import cache
from typing import Final

import numpy as np

from hz_engine.domains.taylor.models import Parabola, TaylorModels
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.ops.curves import elementary
from hz_engine.graphs.ops.curves.activations import Sigmoid, Tanh
from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.elementwise import Band, Elementwise
from hz_engine.graphs.ops.mixed import Mixed
from hz_engine.graphs.passes.algebra import Kind
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ROUNDING

_NODE: Final = 0.75**0.5
_POINTS: Final = np.array([-1, -_NODE, 0, _NODE, 1])[:, None, None]
_RELU: Final = Clip(np.zeros(1), np.full(1, np.inf))


def of_activation(node: Elementwise, values: TaylorModels) -> Parabola:
    """Enclose a stage's node, whose values lie along the last axis."""
    if isinstance(node, Mixed) and len(node.groups) == 1 and node.curved.all():
        return of_curve(node.groups[0][0], values)
    whole = _line(node.band(*values.box()), values.centre)
    if not isinstance(node, Mixed) or not values.curved:
        return whole
    parts = [np.zeros(values.remainder.shape) if each is None else each for each in whole]
    for curve, at in node.groups:
        for part, own in zip(parts, of_curve(curve, values[:, at]), strict=True):
            part[:, at] = 0.0 if own is None else own
    return Parabola(*parts)


def of_kind(kind: Kind, values: TaylorModels) -> Parabola:
    if kind.name not in ("relu", "step", "spike"):
        return of_curve(_curve(kind), values, floored=kind.floored)
    least, most = values.box()
    if kind.name == "relu":
        return _line(_RELU.band(least, most), values.centre)
    open_, flat = ~((least > 0) | (most < 0)), np.zeros(least.shape)
    if kind.name == "step":
        return Parabola(np.where(open_, 0.5, least > 0), flat, None, np.where(open_, 0.5, 0.0))
    return Parabola(flat, flat, None, np.where(open_, np.nan, 0.0))


def of_curve(curve: Curve, values: TaylorModels, *, floored: bool = False) -> Parabola:
    """With `floored`, the values are known not to be negative."""
    centre, radius = values.centre, values.radius + 1e-100
    least, most = centre - radius, centre + radius
    if floored:
        least = np.maximum(least, 0.0)
    if len(values.terms) == 1:
        low, high = curve.range(least, most)
        return Parabola(low / 2 + high / 2, np.zeros(low.shape), None, (high - low) / 2)
    if not values.curved or curve.name not in _THIRD:
        return _line(curve.band(least, most), centre)

    points = centre + _POINTS * radius
    ends = curve(points)
    value, reach = ends[2].copy(), _NODE * radius
    slope = (ends[3] - ends[1]) / (2 * reach)
    bend = (ends[3] + ends[1] - 2 * value) / (2 * reach * reach)
    rise, sag = np.abs(slope) * radius, np.abs(bend) * radius * radius
    # The points are rounded, which moves them by a hundredth of the radius at most.
    gap = _THIRD[curve.name](curve, points[::4], ends[::4]) * (radius * radius * radius / 23)
    if (defined := curve.defined(points[0], points[4])) is not None:
        gap = np.where(defined, gap, np.nan)
    wide = ~(gap <= 0.3 * sag + 0.01 * rise + ROUNDING)
    gap += ROUNDING * (np.abs(value) + (np.abs(centre) / radius + 1) * (rise + sag)) + 1e-300
    # Where errors make up much of the range, little of the square is a polynomial.
    linear, rest = values.extents
    if (straight := (2 * rest > linear) | wide).any():
        value += straight * (0.5 * bend * radius * radius)
        gap += straight * (0.5 * sag)
        bend[straight] = 0.0
    if wide.any():
        line = _line(curve.band(least[wide], most[wide]), centre[wide])
        better = ~(gap[wide] <= line.gap)
        wide[wide] = better
        value[wide], slope[wide], gap[wide] = (
            line.value[better],
            line.slope[better],
            line.gap[better],
        )
    return Parabola(value, slope, bend, gap)


def _line(band: Band, centre: Floats) -> Parabola:
    slope, offset, gap = band
    return Parabola(slope * centre + offset, slope, None, gap + ROUNDING * np.abs(offset))


@cache
def _curve(kind: Kind) -> Curve:
    if kind.name != "power":
        named = elementary.Sin(), elementary.Tan(), elementary.Atan(), elementary.Exp()
        others = elementary.Log(), elementary.SechSquared(), Tanh(), Sigmoid()
        return next(each for each in (*named, *others) if each.name == kind.name)
    special = {0.5: elementary.Sqrt(), -1.0: elementary.Reciprocal()}
    return special.get(kind.exponent) or elementary.Power(kind.exponent)


def _of_tanh(ends: Floats) -> Floats:
    """The third derivative is 2 (1 − t²) (3 t² − 1), where t is the value."""
    nearest: Floats = np.maximum(np.maximum(ends[0], -ends[1]), 0.0) ** 2
    furthest: Floats = np.maximum(-ends[0], ends[1]) ** 2
    return np.minimum(
        2 * (1 + 1e-14 - nearest) * np.maximum(1 - 3 * nearest, 3 * furthest - 1), 2.0
    )


def _of_power(exponent: float, points: Floats) -> Floats:
    factor = abs(exponent * (exponent - 1) * (exponent - 2))
    return np.asarray(factor * (np.abs(points) ** (exponent - 3)).max(axis=0))


def _of_tan(ends: Floats) -> Floats:
    square = (ends * ends).max(axis=0)
    return np.asarray(2 * (1 + square) * (1 + 3 * square))


#: Bounds on the third derivative's size, from the ends of an interval and the values there.
_THIRD: Final[dict[str, Callable[[Curve, Floats, Floats], Floats | float]]] = {
    "sin": lambda _, __, ___: 1.0,
    "cos": lambda _, __, ___: 1.0,
    "atan": lambda _, __, ___: 2.0,
    "tan": lambda _, __, ends: _of_tan(ends),
    "exp": lambda _, __, ends: ends[1],
    "log": lambda _, points, __: 2 / points[0] ** 3,
    "sqrt": lambda _, points, __: _of_power(0.5, points),
    "reciprocal": lambda _, points, __: _of_power(-1.0, points),
    "power": lambda curve, points, _: _of_power(vars(curve)["exponent"], points),
    "tanh": lambda _, __, ends: _of_tanh(ends),
    "sech_squared": lambda curve, points, _: 8.001 * curve(np.clip(0.0, *points)),
    "sigmoid": lambda _, __, ends: _of_tanh(2 * ends - 1) / 16,
}
