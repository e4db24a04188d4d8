"""Reading the records that all versions share. They may be damaged, so each is checked once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hz_engine.errors import InputError, LimitError
from hz_engine.formats.sets.records import NONE, Kind, check_sides
from hz_engine.graphs.circuit import Circuit
from hz_engine.numerics.arrays import Floats, Sparse
from hz_engine.numerics.blocks import Block, BlockSum, Leaf, MatrixProduct
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import description as d
from hz_engine.sets.form import Bare, Factors, Form, Image, OpenUnion

MATRIX: Final = (Kind.DENSE, Kind.SPARSE)
BLOCK: Final = (Kind.LEAF, Kind.GRID, Kind.PRODUCT)

Integers = NDArray[np.int64]


class RecordReader(ABC):
    """The records so far. One refers only to earlier ones, so there can be no cycle."""

    #: The kinds of record that a function is made of.
    STAGES: tuple[str, ...]

    def __init__(self) -> None:
        self._kinds: list[str] = []
        self._values: list[Any] = []
        self._builders: dict[str, Callable[[Integers, Floats], object]] = {
            Kind.VECTOR: _vector,
            Kind.DENSE: _dense,
            Kind.SPARSE: _sparse,
            Kind.LEAF: self._leaf,
            Kind.GRID: self._grid,
            Kind.PRODUCT: self._product,
            Kind.POLYHEDRON: _polyhedron,
            Kind.FUNCTION: self._function,
            Kind.SET: self._set,
        }

    def add(self, kind: str, integers: Integers, floats: Floats) -> None:
        number = len(self._values)
        require(kind in self._builders, f"record {number} is of the unknown kind {kind[:40]!r}")
        try:
            self._values.append(self._builders[kind](integers, floats))
        except LimitError:
            raise
        except InputError as error:
            raise InputError(f"record {number} ({kind}): {error}") from None
        self._kinds.append(kind)

    def get(self, number: int, kinds: Sequence[str], *, optional: bool = False) -> Any:
        if optional and number == NONE:
            return None
        if not 0 <= number < len(self._values):
            raise InputError(f"record {number} is referred to, but does not come before")
        if self._kinds[number] not in kinds:
            found, expected = self._kinds[number], " or ".join(kinds)
            raise InputError(f"record {number} is a {found}; expected a {expected}")
        return self._values[number]

    def _leaf(self, integers: Integers, floats: Floats) -> Block:
        (matrix,) = references(integers, floats, 1)
        return Leaf(self.get(matrix, MATRIX))

    def _product(self, integers: Integers, floats: Floats) -> Block:
        first, second = references(integers, floats, 2)
        left, right = self.get(first, MATRIX), self.get(second, BLOCK)
        require(left.shape[1] == right.shape[0], "the shapes of its two factors do not fit")
        return MatrixProduct(left, right)

    def _grid(self, integers: Integers, floats: Floats) -> Block:
        (height, width), count = sides(integers), floats.size
        expect(integers.size, 2 + 3 * count, "integers")
        rows, columns, numbers = integers[2:].reshape(3, count).tolist()
        inner = [self.get(number, BLOCK) for number in numbers]
        parts = tuple(zip(rows, columns, finite(floats).tolist(), inner, strict=True))
        for row, column, _, block in parts:
            down, across = block.shape
            inside = 0 <= row <= height - down and 0 <= column <= width - across
            require(inside, "a part lies outside it")
        return BlockSum((height, width), parts)

    def _function(self, integers: Integers, floats: Floats) -> Circuit:
        stages = tuple(self.get(k, self.STAGES) for k in references(integers, floats))
        for inner, outer in pairwise(stages):
            require(inner.b.size == outer.W.shape[1], "the shapes of its layers do not fit")
        return Circuit(stages)

    def _switched(self, bare: Bare, numbers: Sequence[int], origin: Floats) -> OpenUnion:
        switches = self._image(numbers, bare.factors)
        expect(switches.c.size, 1, "sums of switches")
        expect(origin.size, bare.dim, "entries in its origin")
        return OpenUnion(bare.image, bare.factors, switches, origin)

    def _set(self, integers: Integers, floats: Floats) -> Form:
        bare, (described, union) = self._matrices(integers, floats, 2)
        branches = self.get(union, (Kind.BRANCHES,), optional=True)
        require(branches is None or branches.image.c.size == bare.dim, "its branches do not fit it")
        return Form(bare.image, bare.factors, self._description(described, bare), branches)

    @abstractmethod
    def _description(self, number: int, bare: Bare) -> d.Description:
        """Return the description of the set with these matrices, given the record that it names."""

    def _matrices(self, integers: Integers, floats: Floats, others: int) -> tuple[Bare, list[int]]:
        """Return the six matrices that a record starts with, and its other references."""
        numbers = references(integers, floats, 6 + others)
        factors = self._factors(numbers[3:6])
        return Bare(self._image(numbers[:3], factors), factors), numbers[6:]

    def _factors(self, numbers: Sequence[int]) -> Factors:
        Ac, Ab, b = (self.get(k, BLOCK) for k in numbers)
        fit = Ac.shape[0] == Ab.shape[0] == b.shape[0] and b.shape[1] == 1
        require(fit, "the shapes of Ac, Ab and b do not fit")
        return Factors(Ac, Ab, b)

    def _image(self, numbers: Sequence[int], factors: Factors) -> Image:
        Gc, Gb = (self.get(k, BLOCK) for k in numbers[:2])
        c = self.get(numbers[2], (Kind.VECTOR,))
        expected = (c.size, factors.Ac.shape[1]), (c.size, factors.Ab.shape[1])
        require(c.size and (Gc.shape, Gb.shape) == expected, "its generators do not fit")
        return Image.of(Gc, Gb, c, np.abs(c))


def _vector(integers: Integers, floats: Floats) -> Floats:
    expect(integers.size, 0, "integers")
    return finite(floats)


def _dense(integers: Integers, floats: Floats) -> Floats:
    expect(integers.size, 2, "integers")
    rows, columns = sides(integers)
    expect(floats.size, rows * columns, "floats")
    return finite(floats).reshape(rows, columns)


def _sparse(integers: Integers, floats: Floats) -> Sparse:
    rows, columns = sides(integers)
    expect(integers.size, rows + 3 + floats.size, "integers")
    starts, indices = integers[2 : rows + 3], integers[rows + 3 :]
    rising = starts[0] == 0 and starts[-1] == floats.size and (starts[1:] >= starts[:-1]).all()
    require(rising, "its row starts do not rise from 0 to the number of entries")
    require(((indices >= 0) & (indices < columns)).all(), "a column index is out of range")
    # Copied, since scipy sorts indices in place.
    return sparse.csr_array((finite(floats), indices, starts), shape=(rows, columns), copy=True)


def _polyhedron(integers: Integers, floats: Floats) -> Polyhedron:
    expect(integers.size, 2, "integers")
    rows, columns = sides(integers)
    require(columns, "it has no coordinates")
    return Polyhedron(*limits_and_rows(floats, columns, rows, columns))


def limits_and_rows(floats: Floats, size: int, rows: int, columns: int) -> tuple[Floats, ...]:
    expect(floats.size, 2 * size + rows * (columns + 1), "floats")
    lower, upper, rest = floats[:size], floats[size : 2 * size], finite(floats[2 * size :])
    require(lower.max() < np.inf and upper.min() > -np.inf, "a limit is infinite the wrong way")
    return lower, upper, rest[: rows * columns].reshape(rows, columns), rest[rows * columns :]


def references(integers: Integers, floats: Floats, count: int | None = None) -> list[int]:
    expect(floats.size, 0, "floats")
    if count is not None:
        expect(integers.size, count, "integers")
    return list(integers.tolist())


def sides(integers: Integers) -> tuple[int, int]:
    sides = integers[:2].tolist()
    require(len(sides) == 2 and min(sides) >= 0, "its shape is missing or negative")
    check_sides(sides)
    return sides[0], sides[1]


def finite(floats: Floats) -> Floats:
    require(np.isfinite(floats).all(), "a number is infinite")
    return floats


def expect(found: int, expected: int, what: str) -> None:
    if found != expected:
        raise InputError(f"it has {found} {what}; expected {expected}")


def require(condition: object, fault: str) -> None:
    if not condition:
        raise InputError(fault)
