"""Functions of one value, enclosed over the range of a Taylor model by a parabola or a line.

The parabola meets a curve at the three Chebyshev points of the range, which leaves an error of at
most r³ / 24 times the third derivative. Where that is the looser, the node's band is taken.
"""

from typing import Final

import numpy as np

from hz_engine.domains.taylor.models import Parabola, TaylorModels
from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.elementwise import Band, Elementwise
from hz_engine.graphs.ops.kinks import Relu
from hz_engine.graphs.ops.mixed import Mixed
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ROUNDING

_NODE: Final = 0.75**0.5
_POINTS: Final = np.array([-1, -_NODE, 0, _NODE, 1])[:, None, None]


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


def of_operator(operator: Curve | Relu, values: TaylorModels) -> Parabola:
    if isinstance(operator, Curve):
        return of_curve(operator, values, floored=True)
    if len(values.terms) == 1:
        return _flat(*map(operator, values.box()))
    return _line(operator.band(*values.box()), values.centre)


def of_curve(curve: Curve, values: TaylorModels, *, floored: bool = False) -> Parabola:
    """With `floored`, the values are known not to be below the curve's floor, if it has one."""
    centre, radius = values.centre, values.radius + 1e-100
    least, most = centre - radius, centre + radius
    plain, floor = curve.unfloored()
    if plain is not curve and (floored or (least >= floor).all()):
        curve, least, most = plain, np.maximum(least, floor), np.maximum(most, floor)
    if len(values.terms) == 1:
        return _flat(*curve.range(least, most))
    if not values.curved or type(curve).third is Curve.third:
        return _line(curve.band(least, most), centre)

    points = centre + _POINTS * radius
    ends = curve(points)
    value, reach = ends[2].copy(), _NODE * radius
    slope = (ends[3] - ends[1]) / (2 * reach)
    bend = (ends[3] + ends[1] - 2 * value) / (2 * reach * reach)
    rise, sag = np.abs(slope) * radius, np.abs(bend) * radius * radius
    # The points are rounded, which moves them by a hundredth of the radius at most.
    gap = curve.third(points[::4], ends[::4]) * (radius * radius * radius / 23)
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


def _flat(low: Floats, high: Floats) -> Parabola:
    return Parabola(low / 2 + high / 2, np.zeros(low.shape), None, (high - low) / 2)


def _line(band: Band, centre: Floats) -> Parabola:
    slope, offset, gap = band
    return Parabola(slope * centre + offset, slope, None, gap + ROUNDING * np.abs(offset))
