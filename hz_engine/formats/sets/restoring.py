"""Forms from records that may be damaged. Each is checked once, and nothing is assembled."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hz_engine.arrays import Floats, Sparse
from hz_engine.blocks import Block, Grid, Leaf, Product
from hz_engine.errors import InputError, LimitError
from hz_engine.formats.sets.records import MAX_RECORDS, NONE, Flat, Kind, check_sides
from hz_engine.limits import check_limit
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.circuit import Circuit, Stage
from hz_engine.program.steps import Step
from hz_engine.sets.form import Branches, Factors, Form, Image
from hz_engine.sets.recipes import Link, Recipe, link

_MATRIX: Final = (Kind.DENSE, Kind.SPARSE)
_BLOCK: Final = (Kind.LEAF, Kind.GRID, Kind.PRODUCT)

_Integers = NDArray[np.int64]


class _Shape(NamedTuple):
    """What steps do to a state: they take `inputs` entries (None: any) and add `growth` more."""

    inputs: int | None
    growth: int = 0


def _then(first: _Shape | None, second: _Shape | None) -> _Shape | None:
    """Compose two shapes. None stands for steps that do not fit together."""
    if first is None or second is None:
        return None
    needed = first.inputs if second.inputs is None else second.inputs - first.growth
    return _Shape(needed, first.growth + second.growth) if first.inputs in (None, needed) else None


def restored(flat: Flat) -> dict[str, Form]:
    """Return the named sets, or raise `InputError`."""
    check_limit(len(flat.records), MAX_RECORDS, "records")
    codes, integer_counts, float_counts = flat.records.T.tolist()
    _require(flat.records.min(initial=0) >= 0, "the table of records has a negative entry")
    _require(
        (sum(integer_counts), sum(float_counts)) == (flat.integers.size, flat.floats.size),
        "the records do not add up to the integers and floats that are stored",
    )
    _require(max(codes, default=-1) < len(flat.kinds), "a record is of a kind that has no name")
    _require(not np.isnan(flat.floats).any(), "a number is NaN")
    floats = flat.floats.view()
    floats.flags.writeable = False
    reader, i, f = _Reader(), 0, 0
    for code, integer_count, float_count in zip(codes, integer_counts, float_counts, strict=True):
        reader.add(
            flat.kinds[code], flat.integers[i : i + integer_count], floats[f : f + float_count]
        )
        i, f = i + integer_count, f + float_count
    return {name: reader.get(number, (Kind.SET,)) for name, number in flat.sets.items()}


class _Reader:
    """The records so far. One refers only to earlier ones, so there can be no cycle."""

    def __init__(self) -> None:
        self._kinds: list[str] = []
        self._values: list[Any] = []
        self._step_shapes: dict[Step, _Shape] = {}
        #: A chain's shape as a head and as a tail, which run in opposite directions.
        self._chain_shapes: dict[Link | None, tuple[_Shape | None, _Shape | None]] = {
            None: (_Shape(None), _Shape(None))
        }
        #: The dimensions of a recipe or a list of them, by its record number.
        self._dims: dict[int, set[int]] = {}
        self._builders: dict[str, Callable[[_Integers, Floats], object]] = {
            Kind.VECTOR: _vector,
            Kind.DENSE: _dense,
            Kind.SPARSE: _sparse,
            Kind.LEAF: self._leaf,
            Kind.GRID: self._grid,
            Kind.PRODUCT: self._product,
            Kind.POLYHEDRON: _polyhedron,
            Kind.LAYER: _layer,
            Kind.FUNCTION: self._function,
            Kind.STEP: self._step,
            Kind.CHAIN: self._chain,
            Kind.RECIPE: self._recipe,
            Kind.RECIPES: self._recipes,
            Kind.BRANCHES: self._branches,
            Kind.SET: self._set,
        }

    def add(self, kind: str, integers: _Integers, floats: Floats) -> None:
        number = len(self._values)
        _require(kind in self._builders, f"record {number} is of the unknown kind {kind[:40]!r}")
        try:
            self._values.append(self._builders[kind](integers, floats))
        except LimitError:
            raise
        except InputError as error:
            raise InputError(f"record {number} ({kind}): {error}") from None
        self._kinds.append(kind)

    def get(self, number: int, kinds: Sequence[Kind], *, optional: bool = False) -> Any:
        if optional and number == NONE:
            return None
        if not 0 <= number < len(self._values):
            raise InputError(f"record {number} is referred to, but does not come before")
        if self._kinds[number] not in kinds:
            found, expected = self._kinds[number], " or ".join(kinds)
            raise InputError(f"record {number} is a {found}; expected a {expected}")
        return self._values[number]

    def _leaf(self, integers: _Integers, floats: Floats) -> Block:
        (matrix,) = _references(integers, floats, 1)
        return Leaf(self.get(matrix, _MATRIX))

    def _product(self, integers: _Integers, floats: Floats) -> Block:
        first, second = _references(integers, floats, 2)
        left, right = self.get(first, _MATRIX), self.get(second, _BLOCK)
        _require(left.shape[1] == right.shape[0], "the shapes of its two factors do not fit")
        return Product(left, right)

    def _grid(self, integers: _Integers, floats: Floats) -> Block:
        (height, width), count = _sides(integers), floats.size
        _expect(integers.size, 2 + 3 * count, "integers")
        rows, columns, numbers = integers[2:].reshape(3, count).tolist()
        inner = [self.get(number, _BLOCK) for number in numbers]
        parts = tuple(zip(rows, columns, _finite(floats).tolist(), inner, strict=True))
        for row, column, _, block in parts:
            down, across = block.shape
            inside = 0 <= row <= height - down and 0 <= column <= width - across
            _require(inside, "a part lies outside it")
        return Grid((height, width), parts)

    def _function(self, integers: _Integers, floats: Floats) -> Circuit:
        stages = tuple(self.get(k, (Kind.LAYER,)) for k in _references(integers, floats))
        for inner, outer in pairwise(stages):
            _require(inner.b.size == outer.W.shape[1], "the shapes of its layers do not fit")
        return Circuit(stages)

    def _step(self, integers: _Integers, floats: Floats) -> Step:
        function, *regions = _references(integers, floats, 3)
        circuit = self.get(function, (Kind.FUNCTION,))
        noise, require = (self.get(k, (Kind.POLYHEDRON,), optional=True) for k in regions)
        shape: _Shape | None = _Shape(None, 0 if noise is None else _bounded(noise).dim)
        if circuit.stages:
            inputs = circuit.stages[0].W.shape[1]
            shape = _then(shape, _Shape(inputs, circuit.stages[-1].b.size - inputs))
        if require is not None:
            shape = _then(shape, _Shape(require.dim))
        if shape is None:
            raise InputError("its function and its polyhedron differ in dimension")
        step = Step(circuit, noise, require)
        self._step_shapes[step] = shape
        return step

    def _chain(self, integers: _Integers, floats: Floats) -> Link:
        first, others = _references(integers, floats, 2)
        step, rest = self.get(first, (Kind.STEP,)), self.get(others, (Kind.CHAIN,), optional=True)
        shape, (as_head, as_tail) = self._step_shapes[step], self._chain_shapes[rest]
        chain = link(step, rest)
        self._chain_shapes[chain] = _then(as_head, shape), _then(shape, as_tail)
        return chain

    def _recipe(self, integers: _Integers, floats: Floats) -> Recipe:
        start, before, layer, after = _references(integers, floats, 4)
        source = _bounded(self.get(start, (Kind.POLYHEDRON,)))
        head, tail = (self.get(k, (Kind.CHAIN,), optional=True) for k in (before, after))
        output = self.get(layer, (Kind.LAYER,), optional=True)
        shape = _then(_Shape(source.dim), self._chain_shapes[head][0])
        if shape is None or _then(shape, self._chain_shapes[tail][1]) is None:
            raise InputError("the dimensions of its steps do not fit")
        dim = source.dim + shape.growth
        if output is not None:
            _require(not output.bends, "its output is not affine")
            _expect(output.W.shape[1], dim, "inputs to its output")
            dim = output.b.size
        self._dims[len(self._values)] = {dim}
        return Recipe(source, head, output, tail)

    def _recipes(self, integers: _Integers, floats: Floats) -> tuple[Recipe, ...]:
        numbers = _references(integers, floats)
        recipes = tuple(self.get(k, (Kind.RECIPE,)) for k in numbers)
        self._dims[len(self._values)] = {dim for k in numbers for dim in self._dims[k]}
        return recipes

    def _branches(self, integers: _Integers, floats: Floats) -> Branches:
        numbers = _references(integers, floats, 9)
        factors = self._factors(numbers[3:6])
        image, switches = self._image(numbers[:3], factors), self._image(numbers[6:], factors)
        _expect(switches.c.size, 1, "sums of switches")
        return Branches(image, factors, switches)

    def _set(self, integers: _Integers, floats: Floats) -> Form:
        numbers = _references(integers, floats, 8)
        factors = self._factors(numbers[3:6])
        image = self._image(numbers[:3], factors)
        recipes = self.get(numbers[6], (Kind.RECIPES,), optional=True)
        branches = self.get(numbers[7], (Kind.BRANCHES,), optional=True)
        dim = image.c.size
        _require(self._dims.get(numbers[6], set()) <= {dim}, "a recipe has another dimension")
        _require(branches is None or branches.image.c.size == dim, "its branches do not fit it")
        return Form(image, factors, recipes, branches)

    def _factors(self, numbers: Sequence[int]) -> Factors:
        Ac, Ab, b = (self.get(k, _BLOCK) for k in numbers)
        fit = Ac.shape[0] == Ab.shape[0] == b.shape[0] and b.shape[1] == 1
        _require(fit, "the shapes of Ac, Ab and b do not fit")
        return Factors(Ac, Ab, b)

    def _image(self, numbers: Sequence[int], factors: Factors) -> Image:
        Gc, Gb = (self.get(k, _BLOCK) for k in numbers[:2])
        c = self.get(numbers[2], (Kind.VECTOR,))
        expected = (c.size, factors.Ac.shape[1]), (c.size, factors.Ab.shape[1])
        _require(c.size and (Gc.shape, Gb.shape) == expected, "its generators do not fit")
        return Image(Gc, Gb, c)


def _vector(integers: _Integers, floats: Floats) -> Floats:
    _expect(integers.size, 0, "integers")
    return _finite(floats)


def _dense(integers: _Integers, floats: Floats) -> Floats:
    _expect(integers.size, 2, "integers")
    rows, columns = _sides(integers)
    _expect(floats.size, rows * columns, "floats")
    return _finite(floats).reshape(rows, columns)


def _sparse(integers: _Integers, floats: Floats) -> Sparse:
    rows, columns = _sides(integers)
    _expect(integers.size, rows + 3 + floats.size, "integers")
    starts, indices = integers[2 : rows + 3], integers[rows + 3 :]
    rising = starts[0] == 0 and starts[-1] == floats.size and (starts[1:] >= starts[:-1]).all()
    _require(rising, "its row starts do not rise from 0 to the number of entries")
    _require(((indices >= 0) & (indices < columns)).all(), "a column index is out of range")
    # Copied, since scipy sorts indices in place.
    return sparse.csr_array((_finite(floats), indices, starts), shape=(rows, columns), copy=True)


def _polyhedron(integers: _Integers, floats: Floats) -> Polyhedron:
    _expect(integers.size, 2, "integers")
    rows, columns = _sides(integers)
    _require(columns, "it has no coordinates")
    return Polyhedron(*_limits_and_rows(floats, columns, rows, columns))


def _layer(integers: _Integers, floats: Floats) -> Stage:
    _expect(integers.size, 2, "integers")
    rows, columns = _sides(integers)
    _require(rows and columns, "it has no weights")
    lower, upper, W, b = _limits_and_rows(floats, rows, rows, columns)
    _require((lower <= upper).all(), "a lower limit is above its upper one")
    return Stage(W, b, lower, upper)


def _limits_and_rows(floats: Floats, size: int, rows: int, columns: int) -> tuple[Floats, ...]:
    _expect(floats.size, 2 * size + rows * (columns + 1), "floats")
    lower, upper, rest = floats[:size], floats[size : 2 * size], _finite(floats[2 * size :])
    _require(lower.max() < np.inf and upper.min() > -np.inf, "a limit is infinite the wrong way")
    return lower, upper, rest[: rows * columns].reshape(rows, columns), rest[rows * columns :]


def _references(integers: _Integers, floats: Floats, count: int | None = None) -> list[int]:
    _expect(floats.size, 0, "floats")
    if count is not None:
        _expect(integers.size, count, "integers")
    return list(integers.tolist())


def _sides(integers: _Integers) -> tuple[int, int]:
    sides = integers[:2].tolist()
    _require(len(sides) == 2 and min(sides) >= 0, "its shape is missing or negative")
    check_sides(sides)
    return sides[0], sides[1]


def _bounded(region: Polyhedron) -> Polyhedron:
    finite = np.isfinite(region.lower).all() and np.isfinite(region.upper).all()
    _require(finite, "a polyhedron lacks the bounds that it needs")
    return region


def _finite(floats: Floats) -> Floats:
    _require(np.isfinite(floats).all(), "a number is infinite")
    return floats


def _expect(found: int, expected: int, what: str) -> None:
    if found != expected:
        raise InputError(f"it has {found} {what}; expected {expected}")


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise InputError(fault)
