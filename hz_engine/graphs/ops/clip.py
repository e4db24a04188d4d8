"""The node z ↦ clip(z, lower, upper), for each value by itself.

Limits (0, ∞) make a ReLU, finite ones a saturation, and (−∞, ∞) carry a value past a layer.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hz_engine.graphs.ops.elementwise import Band, Elementwise, Pencil
from hz_engine.numerics.arrays import Bools, Floats, Ints

#: A chord flatter than this is taken as flat: across one kink, and across both.
FLAT, FLAT_SATURATION = 0.15, 0.6


class Rectifier(NamedTuple):
    """z ↦ kink + sign · ReLU(sign · (z − kink)), where the kink is finite.

    The two rows of `bounds` enclose the arguments of the ReLUs.
    """

    sign: float
    kink: Floats
    bounds: Floats


@dataclass(frozen=True, eq=False)
class Clip(Elementwise):
    lower: Floats
    upper: Floats

    @classmethod
    def identity(cls, size: int) -> "Clip":
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    @cached_property
    def floored(self) -> bool:
        return bool((self.lower > -np.inf).any())

    @cached_property
    def capped(self) -> bool:
        return bool((self.upper < np.inf).any())

    @cached_property
    def bends(self) -> bool:
        return self.floored or self.capped

    @property
    def carried(self) -> Bools:
        return np.isneginf(self.lower) & np.isposinf(self.upper)

    @property
    def curved(self) -> Bools:
        return np.zeros(self.lower.shape, np.bool_)

    @property
    def kinks(self) -> "Clip":
        return self

    def __call__(self, z: Floats) -> Floats:
        if self.floored:
            z = np.maximum(z, self.lower)
        return np.minimum(z, self.upper) if self.capped else z

    def derivative(self, z: Floats) -> Bools:
        passes: Bools = z > self.lower
        return passes & (z < self.upper) if self.capped else passes

    def select(self, chosen: Ints) -> "Clip":
        return Clip(self.lower[chosen], self.upper[chosen])

    def between(self, before: int, after: int) -> "Clip":
        first, last = np.full(before, np.inf), np.full(after, np.inf)
        lower = np.concatenate([-first, self.lower, -last])
        return Clip(lower, np.concatenate([first, self.upper, last]))

    def range(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        return self(least), self(most)

    def depths(self, least: Floats, most: Floats) -> Floats:
        """Return how far the interval reaches past a kink on its shorter side; positive if open."""
        depths: Floats = np.minimum(self.lower - least, most - self.lower)
        if self.capped:
            depths = np.maximum(depths, np.minimum(self.upper - least, most - self.upper))
        return depths

    def splits(self, chosen: Ints, least: Floats, most: Floats) -> Floats:
        """Return where to split the intervals of these values: at the kink that is deeper in."""
        floor, cap = self.lower[chosen], self.upper[chosen]
        if not self.capped:
            return floor
        deeper = np.minimum(floor - least, most - floor) >= np.minimum(cap - least, most - cap)
        return np.where(deeper, floor, cap)

    def is_identity(self, least: Floats, most: Floats) -> Bools:
        return (self.lower <= least) & (most <= self.upper)

    def band(self, least: Floats, most: Floats) -> Band:
        """With λ the chord's slope or 0, clip(z) − λ z is within (1 − λ) times the clipped bounds.

        A nearly flat chord would narrow the gap a little, and almost double the range.
        """
        low, high = self(least), self(most)
        rise = high - low
        slope = rise / np.maximum(most - least, 1e-300)
        flat: Floats | float = FLAT
        if self.capped:
            flat = np.where((least < self.lower) & (most > self.upper), FLAT_SATURATION, FLAT)
        slope *= slope > flat
        half = 0.5 - 0.5 * slope
        return Band(slope, half * (low + high), half * rise)

    def pencils(self, least: Floats, most: Floats) -> tuple[Pencil, Pencil]:
        """Return the lines above the function, and those below. Together they give its hull."""
        low, high = self(least), self(most)
        start, end = self.lower.clip(least, most), self.upper.clip(least, most)
        above = (high - low) / np.maximum(end - least, 1e-300)
        below = (high - low) / np.maximum(most - start, 1e-300)
        return (
            Pencil(end, high, above * (most <= self.upper), above),
            Pencil(start, low, below * (least >= self.lower), below),
        )

    def rectifiers(self, least: Floats, most: Floats) -> Iterator[Rectifier]:
        """Yield the map as layers of ReLUs, which a hybrid zonotope or a MILP can encode.

        A saturation is the paper's two layers: min(u, ū) = ū − ReLU(ū − u), then the floor.
        """
        if self.capped:
            yield Rectifier(-1.0, self.upper, self.upper - [most, least])
        if self.floored:
            yield Rectifier(1.0, self.lower, np.minimum([least, most], self.upper) - self.lower)
