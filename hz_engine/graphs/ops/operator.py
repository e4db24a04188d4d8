"""What every operator tells of itself.

An operator's rules are written once, for any `Calculus`. So the same rule serves a formula that is
being parsed, the sums that are differentiated, and the tensors of a model that is being read.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from typing import Any, ClassVar, Protocol, TypeAlias, TypeVar

import numpy as np

from hz_engine.numerics.arrays import Floats

V = TypeVar("V")
#: For each operand, its number, or None if it varies.
Known: TypeAlias = Sequence[float | None]


class Calculus(Protocol[V]):
    """A way to compute with values that are not numbers."""

    def constant(self, value: float) -> V: ...

    def number(self, value: V) -> float | None:
        """Return the number that a value is, or None if it is not known to be one."""

    def sum(self, *parts: tuple[float, V]) -> V:
        """Return the sum of these multiples."""

    def product(self, first: V, second: V) -> V: ...

    def apply(self, operator: "Operator", *operands: V) -> V: ...


class Encoder(Protocol[V]):
    """Writes vectors as affine maps and functions of one value, which is all that a circuit has."""

    def sum(self, *parts: tuple[Floats | float, V], offset: Floats | float = 0.0) -> V: ...

    def apply(self, operator: "Operator", *operands: V) -> V: ...

    def extent(self, value: V) -> tuple[Floats, Floats]:
        """Guess the least and the greatest of each entry. No guess may change the function."""


class Feature(IntEnum):
    """What an integrator must not step over, in terms of some argument."""

    #: A kink where the argument is 0.
    KINK = 0
    #: It changes as the exponential of a multiple of the argument does.
    EXPONENT = 1
    #: It repeats with each turn of the argument.
    ANGLE = 2
    #: It is steep where the argument is near 0.
    POLE = 3
    #: It changes as a high power of the argument does.
    POWER = 4
    #: A jump where the argument is 0.
    JUMP = 5


@dataclass(frozen=True)
class Operator(ABC):
    """A function of numbers, applied entry by entry. Those with the same parameters are equal."""

    name: ClassVar[str]
    #: What other tools call it.
    aliases: ClassVar[tuple[str, ...]] = ()
    arity: ClassVar[int] = 1
    #: numpy's own function for it, if there is one.
    ufunc: ClassVar[np.ufunc | None] = None
    commutative: ClassVar[bool] = False
    #: As the last operand, this number leaves the first one as it is.
    neutral: ClassVar[float | None] = None
    piecewise_linear: ClassVar[bool] = False
    #: Whether its values are 0 and 1, for false and true.
    is_condition: ClassVar[bool] = False
    #: Whether a formula holds what it is `expanded` to, and never the operator itself.
    shorthand: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, *operands: Any, **_: Any) -> Any:
        """Return the value, which is NaN or infinite outside the domain."""

    @property
    def function(self) -> Callable[..., Any]:
        """The fastest way to call it."""
        return self.ufunc or self.__call__

    @property
    def rough(self) -> bool:
        """Whether it has a value somewhere that it has no derivative."""
        return self.piecewise_linear

    def is_partial(self, known: Known) -> bool:
        """Say whether it has no value at some of the operands that vary."""
        return False

    def never_negative(self, operands: Sequence[bool]) -> bool:
        """Say whether it is sure not to be negative, given which operands are."""
        return False

    def is_exponential(self, operands: Sequence[bool]) -> bool:
        """Say whether it is made of exponentials with none subtracted, given which operands are."""
        return False

    def floored(self) -> "Operator":
        """Return the operator for a first operand that is sure not to be negative."""
        return self

    def shifted(self) -> tuple["Operator", float]:
        """Return a more common operator, and what to add to the operand for the same value."""
        return self, 0.0

    def weights(self, known: Known) -> Sequence[Fraction | int] | None:
        """Return each operand's exact coefficient, if it is linear in those that vary."""
        return None

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V | None:
        """Write it with simpler operators. None says that a graph holds it as it is."""
        return None

    def for_series(self, c: Calculus[V], operands: Sequence[V]) -> V | None:
        """Like `expanded`, for a graph that is differentiated and taken by Taylor models."""
        return self.expanded(c, operands)

    def rate(self, c: Calculus[V], operands: Sequence[V], rates: Sequence[V], value: V) -> V:
        """Return its derivative in time, given those of its operands, unless it is written out."""
        raise NotImplementedError(self.name)

    def encoded(self, e: Encoder[V], operands: Sequence[V]) -> V:
        """Write it for a circuit, and so for a hybrid zonotope, if it has several operands."""
        raise NotImplementedError(self.name)

    def features(self, c: Calculus[V], operands: Sequence[V]) -> list[tuple[Feature, V, float]]:
        """Return what an integrator must resolve: the kind, its argument, and a gain on that."""
        return []


class Ufunc(Operator):
    """An operator that numpy has."""

    ufunc: ClassVar[np.ufunc]

    def __call__(self, *operands: Any, **_: Any) -> Any:
        return self.ufunc(*operands)
