"""A smooth function of one number, and the bounds that follow from where its tangents touch.

On an interval, f(z) − λ z is greatest and least at the ends or where f′ = λ. A curve says where
that is, and every bound here comes from its values at those few points. A computed point is the
exact one for a slope that differs from λ by rounding, which the padding covers.

Methods take arrays of any one shape. Where an interval is not finite, or not inside the domain, the
bounds are infinite.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import numpy as np

from hz_engine.graphs.ops.elementwise import Band, Pencil
from hz_engine.graphs.ops.operator import Calculus, Feature, Known, Operator, V
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.tolerances import ELEMENTARY

#: Covers results that underflow.
_TINY = 1e-300
#: Below this share of its ends, an interval's chord is mostly rounding error.
_NARROW = 1e-8


@dataclass(frozen=True)
class Curve(Operator):
    #: The least number above 0, at which a domain that is open there begins.
    POSITIVE: ClassVar[float] = 5e-324
    #: Whether it never falls, between any two points of an interval in its domain.
    rising: ClassVar[bool] = False
    #: Whether it is nearly straight far from 0, so that an interval is best split there.
    has_knee: ClassVar[bool] = False
    #: What an integrator must resolve in its argument, and the gain on that.
    feature: ClassVar[tuple[Feature, float]] = (Feature.EXPONENT, 2.0)

    @abstractmethod
    def __call__(self, z: Floats) -> Floats: ...

    @abstractmethod
    def derivative(self, z: Floats) -> Floats: ...

    @abstractmethod
    def touches(self, slope: Floats, least: Floats, most: Floats) -> Sequence[Floats | float]:
        """Return points among which are all those of the interval with this slope, or a kink.

        Further points do no harm, nor do NaNs.
        """

    @property
    def limits(self) -> tuple[float, float]:
        """Bounds on all its values."""
        return -np.inf, np.inf

    @property
    def domain(self) -> tuple[tuple[float, float], ...]:
        """Closed intervals, in order, on which it has a value; none if it has one everywhere."""
        return ()

    def defined(self, least: Floats, most: Floats) -> Bools | None:
        """Say which intervals are inside the domain; None if every number is."""
        inside = [(first <= least) & (most <= last) for first, last in self.domain]
        return reduce(np.logical_or, inside) if inside else None

    def is_partial(self, known: Known) -> bool:
        return bool(self.domain)

    def never_negative(self, operands: Sequence[bool]) -> bool:
        return self.limits[0] >= 0

    def unfloored(self) -> tuple["Curve", float]:
        """Return a curve that it equals from some number on, and that number."""
        return self, -np.inf

    def third(self, ends: Floats, values: Floats) -> Floats | float:
        """Bound the third derivative's size, from an interval's two ends and the values there.

        Of a curve that leaves this out, Taylor models take the band in place of a parabola.
        """
        return np.inf

    def gradient(self, c: Calculus[V], z: V, value: V) -> V:
        """Return `derivative` as a formula, unless `for_series` writes the curve out."""
        raise NotImplementedError(self.name)

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        return c.product(self.gradient(c, operands[0], value), rates[0])

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        return [(self.feature[0], operands[0], self.feature[1])]

    def doubt(self, slope: Floats, least: Floats, most: Floats) -> Floats | float:
        """Bound the error of the values at `touches`, beyond a share of their own size."""
        return _TINY

    def slope(self, least: Floats, most: Floats) -> Floats:
        """Return the slope of a narrow band. The chord's is the best where f″ keeps its sign."""
        width = most - least
        slope: Floats = (self(most) - self(least)) / width
        if (narrow := width <= _NARROW * np.abs(most)).any():
            slope = np.where(narrow, np.nan_to_num(self.derivative(most), posinf=0.0), slope)
        return slope

    @np.errstate(all="ignore")
    def range(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        if self.rising:
            low, high = self(least), self(most)
            low = low - (ELEMENTARY * np.abs(low) + _TINY)
            high = high + (ELEMENTARY * np.abs(high) + _TINY)
        else:
            flat = np.zeros(np.shape(least))
            values = self(self._points(flat, least, most))
            errors = ELEMENTARY * np.abs(values) + self.doubt(flat, least, most)
            low, high = (values - errors).min(axis=0), (values + errors).max(axis=0)
        known = self._known(high - low + (most - least), least, most)
        low, high = np.maximum(low, self.limits[0]), np.minimum(high, self.limits[1])
        if known.all():
            return low, high
        return np.where(known, low, -np.inf), np.where(known, high, np.inf)

    @np.errstate(all="ignore")
    def band(self, least: Floats, most: Floats) -> Band:
        """Return a band that holds in exact arithmetic."""
        slope = self.slope(least, most)
        points = self._points(slope, least, most)
        values = self(points)
        points *= slope
        size = np.maximum.reduce(np.abs(values) + np.abs(points))
        values -= points
        low, high = np.minimum.reduce(values), np.maximum.reduce(values)
        half = 0.5 * (high - low)
        band = Band(slope, low + half, half + (ELEMENTARY * size + self.doubt(slope, least, most)))
        if (known := self._known(band.gap, least, most)).all():
            return band
        return Band(*map(np.where, [known] * 3, band, (0.0, 0.0, np.inf)))

    @np.errstate(all="ignore")
    def pencils(self, least: Floats, most: Floats) -> tuple[Pencil, Pencil]:
        """Return the lines between each edge of the band and the level bound on that side."""
        (slope, offset, gap), (low, high) = self.band(least, most), self.range(least, most)
        gap = gap + ELEMENTARY * (np.abs(offset) + np.abs(slope) * np.maximum(most, -least))
        # The search tunes slopes between 0 and 1 only.
        flattest = np.where((slope > 0) & (slope <= 1), 0.0, slope)

        def through(edge: Floats, level: Floats, outer: np.ufunc) -> Pencil:
            z = np.fmin(np.fmax((level - edge) / slope, least), most)
            return Pencil(z, outer(slope * z + edge, level), flattest, slope)

        return through(offset + gap, high, np.maximum), through(offset - gap, low, np.minimum)

    def splits(self, least: Floats, most: Floats) -> Floats:
        middle: Floats = least / 2 + most / 2
        if not self.has_knee:
            return middle
        reach = 0.25 * (most - least)
        return np.where(reach > 1, np.clip(0.0, middle - reach, middle + reach), middle)

    def _points(self, slope: Floats, least: Floats, most: Floats) -> Floats:
        touches = self.touches(slope, least, most)
        points = np.empty((2 + len(touches), *np.shape(slope)))
        for k, each in enumerate((least, most, *touches)):
            points[k] = each
        inner = points[2:]
        np.fmin(np.fmax(inner, least, out=inner), most, out=inner)
        return points

    def _known(self, result: Floats, least: Floats, most: Floats) -> Bools:
        known: Bools = np.isfinite(result)
        return known if (defined := self.defined(least, most)) is None else known & defined
