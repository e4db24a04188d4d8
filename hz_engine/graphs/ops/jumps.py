"""The operators that jump: comparisons, roundings, and the choice between two values.

Only a `Staircase` is discontinuous. A condition is a value that is 0 or 1, and `Select` takes one.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hz_engine.graphs.ops.arithmetic import DIVIDE, MULTIPLY
from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.curves.elementary import Sin
from hz_engine.graphs.ops.elementwise import Band
from hz_engine.graphs.ops.operator import Calculus, Encoder, Feature, Known, Operator, Ufunc, V
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ROUNDING


class Staircase(Curve):
    """A function that never falls, and whose values, the *levels*, are consecutive whole numbers.

    Bounds take its graph as closed: at a jump, it may have the level of either side.
    """

    rising, rough = True, True

    @abstractmethod
    def levels(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        """Return the first and the last level on an interval."""

    @abstractmethod
    def span(self, level: Floats) -> tuple[Floats, Floats]:
        """Return the closed interval on which it has a level."""

    def derivative(self, z: Floats) -> Floats:
        return np.zeros(np.shape(z))

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return []

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        return c.apply(Spike(self), *operands)

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        return [(Feature.JUMP, operands[0], 1.0)]

    @np.errstate(all="ignore")
    def range(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        (first, last), known = self.levels(least, most), least <= most
        return np.where(known, first, -np.inf), np.where(known, last, np.inf)

    @np.errstate(all="ignore")
    def band(self, least: Floats, most: Floats) -> Band:
        first, last = self.range(least, most)
        known = np.isfinite(last - first)
        middle, half = np.where(known, first / 2 + last / 2, 0.0), (last - first) / 2
        return Band(np.zeros(middle.shape), middle, np.where(known, half, np.inf))

    def splits(self, least: Floats, most: Floats) -> Floats:
        """Cut just beside a jump, since an interval that ends on one still has both its levels."""
        first, last = self.levels(least, most)
        jump, room = self.span(np.ceil(first / 2 + last / 2))[0], 1e-6 * (most - least)
        cut = np.where(jump - least > most - jump, jump - room, jump + room)
        return np.where((least < cut) & (cut < most), cut, least / 2 + most / 2)


class Heaviside(Staircase):
    """Whether z is positive. It is also the slope of ReLU."""

    name, limits, is_condition = "step", (0.0, 1.0), True

    def __call__(self, z: Floats) -> Floats:
        return np.heaviside(z, 0.0)

    def levels(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        return np.where(least > 0, 1.0, 0.0), np.where(most < 0, 0.0, 1.0)

    def span(self, level: Floats) -> tuple[Floats, Floats]:
        return np.where(level > 0, 0.0, -np.inf), np.where(level > 0, np.inf, 0.0)


class Sign(Staircase):
    name, ufunc, limits = "sign", np.sign, (-1.0, 1.0)

    def __call__(self, z: Floats) -> Floats:
        return np.sign(z)

    def levels(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        return np.where(least > 0, 1.0, -1.0), np.where(most < 0, -1.0, 1.0)

    def span(self, level: Floats) -> tuple[Floats, Floats]:
        return np.where(level < 0, -np.inf, 0.0), np.where(level > 0, np.inf, 0.0)


class _Rounding(Staircase):
    ufunc: ClassVar[np.ufunc]
    #: Each level's span begins this far below it.
    below: ClassVar[float]

    def __call__(self, z: Floats) -> Floats:
        return np.asarray(self.ufunc(z))[()]

    def levels(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        # Rounding to a float never takes a sum past a whole number, so these err outward.
        return np.ceil(least + self.below) - 1, np.floor(most + self.below)

    def span(self, level: Floats) -> tuple[Floats, Floats]:
        return level - self.below, level + (1 - self.below)

    @np.errstate(all="ignore")
    def band(self, least: Floats, most: Floats) -> Band:
        """Over several jumps it stays within a half of a line."""
        _, middle, gap = super().band(least, most)
        sloped = (gap > 0.5) & (gap < np.inf)
        gap = np.where(sloped, 0.5, gap) + ROUNDING * np.maximum(most, -least) * sloped
        return Band(sloped.astype(np.float64), np.where(sloped, self.below - 0.5, middle), gap)

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        angle = c.sum((math.pi, operands[0]), (math.pi, c.constant(self.below)))
        return [(Feature.JUMP, c.apply(Sin(), angle), 1.0), (Feature.ANGLE, angle, 1.0)]


class Floor(_Rounding):
    name, ufunc, below = "floor", np.floor, 0.0


class Ceil(_Rounding):
    name, ufunc, below = "ceil", np.ceil, 1.0


class Round(_Rounding):
    """A half goes to the even neighbour."""

    name, aliases, ufunc, below = "round", ("rint",), np.rint, 0.5


@dataclass(frozen=True)
class Spike(Curve):
    """Any derivative of a staircase: 0, but undefined where that jumps."""

    name = "spike"
    staircase: Staircase

    def __call__(self, z: Floats) -> Floats:
        return self.range(z, z)[0]

    def derivative(self, z: Floats) -> Floats:
        return self(z)

    def touches(self, slope: Floats, least: Floats, most: Floats) -> list[Floats]:
        return []

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        return value

    def range(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        first, last = self.staircase.range(least, most)
        return (value := np.where(first == last, 0.0, np.nan)), value

    def band(self, least: Floats, most: Floats) -> Band:
        flat = np.zeros(np.shape(least))
        return Band(flat, flat, self.range(least, most)[0])


class Not(Operator):
    name, is_condition = "not", True

    def __call__(self, condition: Any) -> Any:
        return 1.0 - condition

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V:
        return c.sum((1.0, c.constant(1.0)), (-1.0, operands[0]))


class Select(Operator):
    """The second operand where the first is 1, and the third where it is 0.

    Only the chosen one need have a value.
    """

    name, arity = "select", 3

    def __call__(self, condition: Any, yes: Any, no: Any) -> Any:
        return np.where(condition > 0.5, yes, no) + 0.0 * condition

    def never_negative(self, operands: Sequence[bool]) -> bool:
        return all(operands[1:])

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V | None:
        known = c.number(operands[0])
        return None if known is None else operands[1 if known > 0.5 else 2]

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        # The condition's rate is 0, or undefined where it changes.
        return c.sum((1.0, c.apply(self, operands[0], *rates[1:])), (1.0, rates[0]))

    def encoded(self, e: Encoder[V], operands: Sequence[V]) -> V:
        condition, yes, no = operands
        return e.sum((1.0, no), (1.0, e.apply(MULTIPLY, condition, e.sum((1.0, yes), (-1.0, no)))))


class FloorDivide(Ufunc):
    name, arity = "floor_divide", 2
    ufunc: ClassVar[np.ufunc] = np.floor_divide

    def is_partial(self, known: Known) -> bool:
        return DIVIDE.is_partial(known)

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V:
        return c.apply(FLOOR, c.apply(DIVIDE, *operands))

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        return FLOOR.features(c, [c.apply(DIVIDE, *operands)]) + DIVIDE.features(c, operands)


class Modulo(FloorDivide):
    """As in Python, it has the sign of the divisor."""

    name, aliases, ufunc = "mod", ("remainder",), np.remainder

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V:
        turns = c.apply(MULTIPLY, operands[1], super().expanded(c, operands))
        return c.sum((1.0, operands[0]), (-1.0, turns))


STEP, SIGN, FLOOR, CEIL, ROUND = Heaviside(), Sign(), Floor(), Ceil(), Round()
NOT, SELECT, FLOOR_DIVIDE, MODULO = Not(), Select(), FloorDivide(), Modulo()
