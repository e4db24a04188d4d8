"""What every node that acts on each value by itself can do.

Methods that take `least` and `most` speak of z in that interval; they may hold a row for each of
several sets.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

from hz_engine.numerics.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from hz_engine.graphs.ops.clip import Clip


class Band(NamedTuple):
    """The function is within `gap` of `slope` · z + `offset`."""

    slope: Floats
    offset: Floats
    gap: Floats


class Pencil(NamedTuple):
    """The lines through (`z`, `y`) with a slope from `flattest` to `steepest`."""

    z: Floats
    y: Floats
    flattest: Floats
    steepest: Floats


class Elementwise(ABC):
    @property
    @abstractmethod
    def bends(self) -> bool:
        """Whether it changes any value."""

    @property
    @abstractmethod
    def carried(self) -> Bools:
        """Which values pass unchanged, whatever they are."""

    @property
    @abstractmethod
    def curved(self) -> Bools:
        """Which values go through a function that no number of splits makes linear."""

    @property
    @abstractmethod
    def kinks(self) -> "Clip":
        """The piecewise-linear part: the same node with its curved values only carried."""

    @abstractmethod
    def __call__(self, z: Floats) -> Floats: ...

    @abstractmethod
    def derivative(self, z: Floats) -> Floats | Bools: ...

    @abstractmethod
    def select(self, chosen: Ints) -> "Elementwise": ...

    @abstractmethod
    def between(self, before: int, after: int) -> "Elementwise":
        """Return the same map with values on either side of it that are only carried."""

    @abstractmethod
    def range(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        """Bound the function's values."""

    @abstractmethod
    def depths(self, least: Floats, most: Floats) -> Floats:
        """Return a number that is positive where a value is open: not linear on its interval."""

    @abstractmethod
    def splits(self, chosen: Ints, least: Floats, most: Floats) -> Floats:
        """Return where to split the intervals of these values."""

    @abstractmethod
    def is_identity(self, least: Floats, most: Floats) -> Bools: ...

    @abstractmethod
    def band(self, least: Floats, most: Floats) -> Band: ...

    @abstractmethod
    def pencils(self, least: Floats, most: Floats) -> tuple[Pencil, Pencil]:
        """Return lines above the function, and lines below."""
