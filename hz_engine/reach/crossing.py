"""A substep over which a field has no derivative: across a jump, or at the edge of a root's domain.

A solution's rate is always within the field's bounds near it, also when it slides along a jump
(Filippov). So x(t) = x(0) + ∫ f is enclosed by the field on a model of all the states on the way.
Where the field above a switching surface points down, no solution gets further above it, and
likewise below. That keeps a set on the surface while it sticks there, and an empty tank empty.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hz_engine.domains.taylor.branching import NARROWING, narrowed
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.passes.algebra import Algebra
from hz_engine.graphs.passes.switching import edges, surfaces
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ROUNDING


class Crossed(NamedTuple):
    #: Of 1, s and s², at the share s of the substep, with the axes (set, power, state).
    coefficients: TaylorModels
    #: What holds the states all the way, and at the end.
    way: TaylorModels
    end: TaylorModels


class Crossing:
    def __init__(self, field: Function) -> None:
        self._field = field

    @property
    def calls(self) -> int:
        """About how many calls of numpy a substep makes."""
        each = (
            3 * guard.calls + up.calls + down.calls + 150 for guard, up, down, _ in self._surfaces
        )
        return 100 + 2 * self._rates.calls + sum(each)

    def __call__(self, start: TaylorModels, lower: Floats, upper: Floats, length: float) -> Crossed:
        """Take the states and the held values, and a box that the states are known to stay in."""
        n, count, (least, most) = self._field.n_outputs, len(start.terms), start.box()
        least[:, :n], most[:, :n] = lower, upper
        rates = self._rates(box := TaylorModels.of_intervals(least, most))
        # Time is one more generator, from −1 to 1.
        terms, remainder = np.pad(start.terms, [(0, 1), (0, 0), (0, 0)]), start.remainder.copy()
        terms[[0, -1], :, :n] += length / 2 * rates.centre
        remainder[:, :n] += length * rates.radius + ROUNDING * start.size[:, :n]
        way, limits = TaylorModels(terms, remainder, start.parameters), []
        for guard, up, down, share in self._surfaces:
            (low, high), rise = guard(start).box(), length * up(box).box()[1]
            top = _ceilings(high[:, 0], rise[:, 0])
            bottom = _ceilings(-low[:, 0], -length * down(box).box()[0][:, 0])
            way = _within(way, guard, -bottom[0], top[0], share)
            limits.append((guard, -bottom[1], top[1], share))
        slopes = self._rates(way)
        each = np.zeros((count, len(lower), 3, n))
        each[:, :, 0], each[:, :, 1] = start.terms[..., :n], length * slopes.terms[:count]
        each[0, :, 2] = length * slopes.terms[count]
        each[0, :, 1] -= each[0, :, 2]
        errors = np.zeros(each.shape[1:])
        errors[:, 0] = start.remainder[:, :n] + ROUNDING * start.size[:, :n]
        errors[:, 1] = length * (slopes.remainder + 4 * ROUNDING * slopes.size)
        end = TaylorModels(each.sum(axis=2), errors.sum(axis=1), start.parameters)
        for limit in limits:
            end = _within(end.beside(start[:, n:]), *limit)[:, :n]
        return Crossed(TaylorModels(each, errors, start.parameters), way[:, :n], end)

    @cached_property
    def _rates(self) -> Formulas:
        return Formulas.of(self._field)

    @cached_property
    def _surfaces(self) -> list[tuple[Formulas, Formulas, Formulas, float]]:
        """Each guard, its rate above the surface and below it, and what is worth narrowing to.

        Past a root's edge nothing brings a set back, so there even the least error would add up.
        """
        return [
            (Formulas.of(guard), _rate(guard, above), _rate(guard, below), share)
            for found, share in ((surfaces(self._field), NARROWING), (edges(self._field), 1.0))
            for guard, above, below in found
        ]


def _rate(guard: Function, field: Function) -> Formulas:
    builder, algebra = Builder(field.n_inputs, limit=None), Algebra(field.n_inputs, series=True)
    both = [k for each in (field, guard) for k in builder.call(each, builder.inputs)]
    *rates, value = algebra.outputs(builder.function(both))
    algebra.move(rates)
    return Formulas(algebra.graph([algebra.rate(value)]))


def _ceilings(start: Floats, rise: Floats) -> Floats:
    """Bound a value all the way and at the end, given its greatest rise while it is positive."""
    always = np.maximum(start, 0.0) + np.maximum(rise, 0.0)
    last = np.where(rise < 0, np.maximum(start + rise, 0.0), always)
    padded = np.array([always, last]) + ROUNDING * (np.abs(start) + np.abs(rise))
    return np.asarray(np.fmin(padded, np.inf))


def _within(
    values: TaylorModels, guard: Formulas, lower: Floats, upper: Floats, share: float
) -> TaylorModels:
    """Narrow the values to where the guard is within these bounds, and add no generator."""
    whole = values.absorbed()
    return narrowed(whole, guard(whole)[:, 0], lower, upper, share).of_first(len(values.terms))
