"""Taylor models of second order, for a batch of sets at once, and their products.

A value is a polynomial in the set's *parameters*, plus a zonotope of errors, plus an interval.
All values of a set share the parameters and the generators, which keeps state and input together.
Callers ignore numpy's warnings: a NaN says that nothing is known, and spreads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from hz_engine.domains.zonotopes.generators import fewer
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.tolerances import ROUNDING

#: With more parameters than this, their products are too many to keep, and count as errors.
MAX_CURVED = 12


class Parabola(NamedTuple):
    """At δ from the centre, a function is within `gap` of value + slope · δ + curve · δ²."""

    value: Floats
    slope: Floats
    curve: Floats | None
    gap: Floats


@dataclass(eq=False)
class TaylorModels:
    """Each value is within `remainder` of `terms`[0] + Σ `terms`[k] ξₖ, with every ξₖ in [−1, 1].

    The first ξ are the `parameters`. Then come 2 ξᵢ² − 1 for each of those, ξᵢ ξⱼ for each pair,
    and the generators. The other axes are (set, value), unless a method says that any will do.
    No array is changed once it is shared.
    """

    terms: Floats
    remainder: Floats
    parameters: int = 0

    @classmethod
    def of_boxes(cls, lower: Floats, upper: Floats, axes: Ints) -> "TaylorModels":
        """Enclose boxes given as rows, with a parameter for each of these coordinates."""
        whole, count = cls.of_intervals(lower, upper), len(axes)
        terms = np.zeros((_named(count), *lower.shape))
        terms[0] = whole.centre
        terms[1 + np.arange(count), :, axes] = whole.remainder[:, axes].T
        whole.remainder[:, axes] = 0.0
        return cls(terms, whole.remainder, count)

    @classmethod
    def of_intervals(cls, lower: Floats, upper: Floats) -> "TaylorModels":
        radii = (upper - lower) / 2 + ROUNDING * np.maximum(upper, -lower)
        return cls((lower / 2 + upper / 2)[None], radii)

    @classmethod
    def stacked(cls, parts: Sequence["TaylorModels"]) -> "TaylorModels":
        """Return the sets of all these as one batch. Some may have fewer generators."""
        count = max(len(each.terms) for each in parts)
        terms = [
            np.pad(it, [(0, count - len(it)), (0, 0), (0, 0)]) if len(it) < count else it
            for it in (each.terms for each in parts)
        ]
        remainder = np.concatenate([each.remainder for each in parts])
        return cls(np.concatenate(terms, axis=1), remainder, parts[0].parameters)

    @property
    def centre(self) -> Floats:
        centre: Floats = self.terms[0]
        return centre

    @property
    def named(self) -> int:
        """How many terms come before the generators."""
        return _named(self.parameters)

    @property
    def linear(self) -> Floats:
        return self.terms[1 : 1 + self.parameters]

    @cached_property
    def extents(self) -> tuple[Floats, Floats]:
        """Bounds on the part that is linear in the parameters, and on the rest but the centre."""
        if len(self.terms) == 1:
            return np.zeros(self.remainder.shape), self.remainder
        sizes, count = np.abs(self.terms[1:]), self.parameters
        return np.add.reduce(sizes[:count]), np.add.reduce(sizes[count:]) + self.remainder

    @cached_property
    def radius(self) -> Floats:
        linear, rest = self.extents
        return (linear + rest) * (1 + rounding(len(self.terms))) + ROUNDING * np.abs(self.centre)

    @property
    def size(self) -> Floats:
        return np.abs(self.centre) + self.radius

    def box(self) -> tuple[Floats, Floats]:
        return self.centre - self.radius, self.centre + self.radius

    def greatest(self) -> Floats:
        """Bound the values from above, more tightly than `box` where they are monotone."""
        most, count = self.centre + self.radius, self.parameters
        if self.curved:
            slopes, curves = np.abs(self.linear), self.terms[1 + count : 1 + 2 * count]
            # With q < 0, a ξ + q (2 ξ² − 1) is greatest at ξ = min(1, a / 4|q|).
            bent = np.maximum(-curves, 0.0)
            top = np.fmin(slopes / (4 * bent), 1.0)
            most -= (1 - ROUNDING) * (slopes * (1 - top) + 2 * bent * top * top).sum(axis=0)
        return most

    def bending(self) -> Floats:
        """Return, for each parameter, the size of the terms of second order that it is in."""
        count, (i, j) = self.parameters, _pairs(self.parameters)
        sizes, unit = np.abs(self.terms[1 + count : self.named]), np.eye(count)
        shares = np.hstack([2 * unit, (unit[:, i] + unit[:, j]) / 2])
        return np.asarray(shares @ sizes.reshape(len(sizes), -1)).reshape(
            count, *self.remainder.shape
        )

    def __getitem__(self, chosen: Any) -> "TaylorModels":
        """Index the axes after the first, whichever they are."""
        index = chosen if isinstance(chosen, tuple) else (chosen,)
        part = TaylorModels(self.terms[:, *index], self.remainder[index], self.parameters)
        if "extents" in self.__dict__:
            part.extents = self.extents[0][index], self.extents[1][index]
        return part

    def mapped(self, W: Floats, b: Floats | float = 0.0) -> "TaylorModels":
        """Return x ↦ W x + b."""
        terms = self.terms.reshape(-1, W.shape[1]).dot(W.T).reshape(*self.terms.shape[:2], len(W))
        terms[0] += b
        remainder = (self.remainder + rounding(W.shape[1]) * self.size).dot(np.abs(W.T))
        return TaylorModels(terms, remainder + ROUNDING * np.abs(b), self.parameters)

    def beside(self, other: "TaylorModels") -> "TaylorModels":
        """Append the values of models that share the first generators, and may have more."""
        width, count = self.remainder.shape[1], max(len(self.terms), len(other.terms))
        remainder = np.concatenate([self.remainder, other.remainder], axis=1)
        terms = np.zeros((count, *remainder.shape))
        terms[: len(self.terms), :, :width] = self.terms
        terms[: len(other.terms), :, width:] = other.terms
        return TaylorModels(terms, remainder, self.parameters)

    def absorbed(self, first: int = 0) -> "TaylorModels":
        """Give the intervals of the values from `first` on a generator each, so they can cancel."""
        axes, count = np.arange(first, self.remainder.shape[1]), len(self.terms)
        terms = np.concatenate([self.terms, np.zeros((axes.size, *self.remainder.shape))])
        terms[count - first + axes, :, axes] = self.remainder[:, first:].T
        remainder = self.remainder.copy()
        remainder[:, first:] = 0.0
        return TaylorModels(terms, remainder, self.parameters)

    def of_first(self, count: int) -> "TaylorModels":
        """Keep so many terms, and add the other generators to the intervals."""
        rest = np.add.reduce(np.abs(self.terms[count:])) + self.remainder
        return TaylorModels(
            self.terms[:count], rest * (1 + rounding(len(self.terms))), self.parameters
        )

    def times(self, other: "TaylorModels", share: float = ROUNDING) -> "TaylorModels":
        """Multiply value by value, along any axes, and pad by this share of the size."""
        (a, a_rest), (b, b_rest) = self.extents, other.extents
        a_whole, b_whole = a + a_rest, b + b_rest
        terms, count = self.terms * other.centre, self.parameters
        if len(terms) > 1:
            terms[1:] += other.terms[1:] * self.centre
        if self.curved:
            ours, theirs, (i, j) = self.linear, other.linear, _pairs(count)
            _add_products(terms, ours * theirs, ours[i] * theirs[j] + ours[j] * theirs[i])
            remainder = a * b_rest + a_rest * b_whole
        else:
            remainder = a_whole * b_whole
        a_size, b_size = np.abs(self.centre), np.abs(other.centre)
        remainder += a_size * other.remainder + b_size * self.remainder
        remainder += max(share, rounding(len(terms))) * (a_size + a_whole) * (b_size + b_whole)
        return TaylorModels(terms, remainder, count)

    @property
    def curved(self) -> bool:
        """Whether products of parameters are kept."""
        return 0 < self.parameters <= MAX_CURVED

    def through(self, parabola: Parabola, share: float = ROUNDING) -> tuple["TaylorModels", Floats]:
        """Apply a function value by value, along any axes. Also return the error that this adds."""
        value, slope, curve, gap = parabola
        terms, steepness = self.terms * slope, np.abs(slope)
        terms[0] = value
        size = np.abs(value) + steepness * self.radius + gap
        if curve is not None:
            (linear, rest), (i, j) = self.extents, _pairs(self.parameters)
            scaled, bend, half = self.linear * curve, np.abs(curve), rest * rest / 2
            _add_products(terms, scaled * self.linear, (scaled + scaled)[i] * self.linear[j])
            terms[0] += curve * half
            gap = gap + bend * (2 * linear * rest + half)
            size += bend * self.radius**2
        gap = gap + max(share, rounding(len(terms))) * size
        return TaylorModels(terms, steepness * self.remainder + gap, self.parameters), gap

    def reduced(self, budget: int) -> "TaylorModels":
        """Keep at most `budget` generators, which must be more than there are values."""
        if len(self.terms) - self.named <= budget:
            return self
        generators, remainder = fewer(self.terms[self.named :], budget)
        terms = np.concatenate([self.terms[: self.named], generators])
        return TaylorModels(terms, self.remainder + remainder, self.parameters)


def _named(parameters: int) -> int:
    return 1 + parameters + (parameters * (parameters + 1) // 2 if parameters <= MAX_CURVED else 0)


@cache
def _pairs(parameters: int) -> tuple[Ints, Ints]:
    first, second = np.triu_indices(parameters, 1)
    return first, second


def _add_products(terms: Floats, squares: Floats, pairs: Floats) -> None:
    """Add these multiples of each ξᵢ² and of each ξᵢ ξⱼ."""
    count, halves = len(squares), 0.5 * squares
    terms[0] += np.add.reduce(halves)
    terms[1 + count : 1 + 2 * count] += halves
    terms[1 + 2 * count : 1 + 2 * count + len(pairs)] += pairs
