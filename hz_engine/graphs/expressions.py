"""Formulas as they were written: straight-line programs over scalars.

A run evaluates them in that order. `passes/algebra.py` gathers them into a `Graph`.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from operator import itemgetter
from typing import Any, Final, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hz_engine import limits
from hz_engine.errors import InputError, LimitError
from hz_engine.graphs.graph import Graph
from hz_engine.graphs.ops.arithmetic import ADD, DIVIDE, MULTIPLY, NEGATE, SUBTRACT, Multiply
from hz_engine.graphs.ops.call import Call
from hz_engine.graphs.ops.curves.powers import Square
from hz_engine.graphs.ops.jumps import FLOOR_DIVIDE, MODULO, SELECT, FloorDivide, Staircase
from hz_engine.graphs.ops.operator import Operator
from hz_engine.numerics.arrays import Floats

#: An exact coefficient with a longer denominator than this is rounded, to bound the work.
_MAX_BITS: Final = 4096
#: A function and the places of its operands, or else a constant.
_Step: TypeAlias = tuple[Callable[..., Any] | None, tuple[int, ...], float | None]


class Instruction(NamedTuple):
    #: None for an input or a constant.
    operator: Operator | None
    #: The positions of earlier instructions.
    operands: tuple[int, ...] = ()
    #: None for all but a constant.
    constant: float | None = None


@dataclass(frozen=True, repr=False)
class Function:
    """A map from `n_inputs` numbers to the values of the instructions at `outputs`.

    The first `n_inputs` instructions are the inputs, in order. Each later one is needed by an
    output, occurs once, and has an operand that is not a constant, unless it is one itself.
    """

    n_inputs: int
    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]

    @classmethod
    def from_affine(cls, W: Floats, b: Floats) -> "Function":
        """Return x ↦ W x + b."""
        builder = Builder(W.shape[1], limit=None)
        outputs = []
        for row, offset in zip(W, b, strict=True):
            terms = ((row[k], k) for k in np.flatnonzero(row).tolist())
            outputs.append(builder.sum((1.0, builder.constant(offset)), *terms))
        return builder.function(outputs)

    @property
    def n_outputs(self) -> int:
        return len(self.outputs)

    def __call__(self, x: ArrayLike) -> Floats:
        """Evaluate along the last axis. Outside its domain, an output is NaN or infinite."""
        points = np.asarray(x, np.float64)
        if points.shape[-1:] != (self.n_inputs,):
            raise InputError(
                f"the point has shape {points.shape}; expected {self.n_inputs} entries"
            )
        return np.moveaxis(self.of_columns(np.moveaxis(points, -1, 0), points.shape[:-1]), 0, -1)

    def of_columns(self, inputs: Iterable[ArrayLike], shape: tuple[int, ...]) -> Floats:
        """Evaluate on one array for each input. The result's shape is (n_outputs, *shape)."""
        values: list[Any] = list(inputs)
        calls, outputs = self._program
        with np.errstate(all="ignore"):
            for call, operands, constant in calls:
                values.append(call(*[values[k] for k in operands]) if call else constant)
        result = np.empty((self.n_outputs, *shape))
        for row, k in enumerate(outputs):
            result[row] = values[k]
        return result

    def take(self, rows: Iterable[int]) -> "Function":
        """Return the function with only these outputs."""
        return self.at([self.outputs[k] for k in rows])

    def at(self, positions: Sequence[int]) -> "Function":
        """Return the function whose outputs are the values of these instructions."""
        return _pruned(self.n_inputs, self.instructions, positions)

    def fixed(self, values: Mapping[int, float]) -> "Function":
        """Return the function with these constants for the instructions at these positions."""
        builder = Builder(self.n_inputs, limit=None)
        given = {k: builder.constant(value) for k, value in values.items()}
        return builder.function(builder.call(self, builder.inputs, given))

    def of_first(self, count: int) -> "Function":
        """Return the same function of so many inputs. It uses none that it gains or loses."""
        if count == self.n_inputs:
            return self
        assert max(self.used_inputs, default=-1) < count
        builder = Builder(count, limit=None)
        return builder.function(builder.call(self, [k % count for k in range(self.n_inputs)]))

    @cached_property
    def networks(self) -> tuple[Graph, ...]:
        """Those that it calls."""
        operators = (each.operator for each in self.instructions)
        return tuple(dict.fromkeys(f.graph for f in operators if isinstance(f, Call)))

    @cached_property
    def used_inputs(self) -> frozenset[int]:
        used = {*self.outputs, *(k for each in self.instructions for k in each.operands)}
        return frozenset(k for k in used if k < self.n_inputs)

    @cached_property
    def is_affine(self) -> tuple[bool, ...]:
        """For each output, whether it is made of sums and constant multiples alone."""
        return self._made_of(kinks=False)

    @cached_property
    def is_piecewise_linear(self) -> tuple[bool, ...]:
        """For each output, whether it is made of those and of `abs`, `min` and `max` alone."""
        return self._made_of(kinks=True)

    @cached_property
    def jumps(self) -> tuple[int, ...]:
        """The positions of the instructions that are discontinuous by themselves."""
        kinds = (each.operator for each in self.instructions)
        return tuple(k for k, f in enumerate(kinds) if isinstance(f, Staircase | FloorDivide))

    def affine(self) -> tuple[Floats, Floats] | None:
        """Return W and b if every output is affine. Each entry is the exact one, rounded."""
        if not all(self.is_affine):
            return None
        n = self.n_inputs
        forms: list[dict[int, Fraction]] = [{k: Fraction(1)} for k in range(n)]
        rows = np.zeros((self.n_outputs, n + 1))
        try:
            for instruction in self.instructions[n:]:
                forms.append(self._form(instruction, forms))
            for row, k in zip(rows, self.outputs, strict=True):
                row[list(forms[k])] = [float(value) for value in forms[k].values()]
        except OverflowError:
            raise InputError("a coefficient overflows float64") from None
        return rows[:, :n], rows[:, n]

    def __repr__(self) -> str:
        return f"Function(inputs={self.n_inputs}, outputs={self.n_outputs})"

    @cached_property
    def _program(self) -> tuple[list[_Step], list[int]]:
        """The steps of a run, and those that give the outputs. A network runs once for all."""
        steps, places, ran = list[_Step](), list(range(self.n_inputs)), dict[object, int]()
        for f, given, number in self.instructions[self.n_inputs :]:
            function, operands = f.function if f else None, tuple(places[k] for k in given)
            if isinstance(f, Call):
                if (key := (f.graph, given)) not in ran:
                    ran[key] = self.n_inputs + len(steps)
                    steps.append((f.outputs, operands, None))
                function, operands = itemgetter(f.output), (ran[key],)
            places.append(self.n_inputs + len(steps))
            steps.append((function, operands, number))
        return steps, [places[k] for k in self.outputs]

    def _weights(self, step: Instruction) -> Sequence[Fraction | int] | None:
        known = [self.instructions[k].constant for k in step.operands]
        return step.operator.weights(known) if step.operator else ()

    def _made_of(self, *, kinks: bool) -> tuple[bool, ...]:
        plain: list[bool] = []
        for each in self.instructions:
            kinked = kinks and each.operator is not None and each.operator.piecewise_linear
            plain.append(
                all(plain[k] for k in each.operands) and (kinked or self._weights(each) is not None)
            )
        return tuple(plain[k] for k in self.outputs)

    def _form(self, step: Instruction, forms: list[dict[int, Fraction]]) -> dict[int, Fraction]:
        """Return an affine instruction's coefficients, with its offset after the inputs'."""
        if step.constant is not None:
            return {self.n_inputs: Fraction(step.constant)}
        form: dict[int, Fraction] = {}
        for k, weight in zip(step.operands, self._weights(step) or (), strict=True):
            for column, value in forms[k].items():
                total = form.get(column, 0) + weight * value
                long = max(total.numerator.bit_length(), total.denominator.bit_length()) > _MAX_BITS
                form[column] = Fraction(float(total)) if long else total
        return form


class Builder:
    """A `Calculus` of instructions. A value is the position of its instruction, and input k is k.

    What has only constant operands is computed at once, in float64, and must be finite.
    """

    def __init__(self, n_inputs: int, *, limit: int | None = limits.OPERATIONS) -> None:
        self.inputs = range(n_inputs)
        self.instructions = [Instruction(None)] * n_inputs
        self._positions: dict[Instruction, int] = {}
        self._limit = limit
        #: The positions whose value may be undefined.
        self._partial: set[int] = set()

    def constant(self, value: float) -> int:
        if not math.isfinite(value):
            raise InputError(f"a constant comes out as {value}; expected a finite number")
        return self._add(Instruction(None, (), float(value) + 0.0))

    def number(self, value: int) -> float | None:
        return self.instructions[value].constant

    def is_total(self, value: int) -> bool:
        """Say whether it is defined at every input."""
        return value not in self._partial

    def sum(self, *parts: tuple[float, int]) -> int:
        total = None
        for weight, value in parts:
            term = value if abs(weight) == 1 else self.product(self.constant(weight), value)
            if total is None:
                total = self.apply(NEGATE, term) if weight == -1 else term
            else:
                total = self.apply(SUBTRACT if weight == -1 else ADD, total, term)
        return self.constant(0.0) if total is None else total

    def product(self, first: int, second: int) -> int:
        return self.apply(MULTIPLY, first, second)

    def apply(self, operator: Operator, *operands: int) -> int:
        known = [self.instructions[k].constant for k in operands]
        if known[-1] == 0 and operator in (DIVIDE, FLOOR_DIVIDE, MODULO):
            raise InputError("a division by zero")
        if None not in known:
            with np.errstate(all="ignore"):
                return self.constant(float(operator(*map(np.float64, known))))
        vanishes = operator.shorthand or operator == SELECT
        if vanishes and (written := operator.expanded(self, operands)) is not None:
            return written
        if operator.neutral is not None:
            if known[1] == operator.neutral:
                return operands[0]
            if known[0] == operator.neutral and operator.commutative:
                return operands[1]
        if isinstance(operator, Multiply):
            if operands[0] == operands[1]:
                return self.apply(Square(), operands[0])
            # Where a factor is undefined, so is the product.
            if 0 in known and self._partial.isdisjoint(operands):
                return self.constant(0.0)
        ordered = tuple(sorted(operands)) if operator.commutative else operands
        position = self._add(Instruction(operator, ordered))
        if operator.is_partial(known) or not self._partial.isdisjoint(operands):
            self._partial.add(position)
        return position

    def call(
        self, function: Function, arguments: Sequence[int], given: Mapping[int, int] | None = None
    ) -> list[int]:
        """Add a function's instructions on these arguments, and return its outputs.

        Values that are `given` stand in for the function's instructions at those positions.
        """
        assert len(arguments) == function.n_inputs
        moved, errors = list(arguments), list[InputError]()
        for operator, operands, constant in function.instructions[function.n_inputs :]:
            if given and len(moved) in given:
                moved.append(given[len(moved)])
            elif operator is None:
                moved.append(self.constant(constant or 0.0))
            else:
                moved.append(self._lazily(operator, [moved[k] for k in operands], errors))
        if failed := [errors[~moved[k]] for k in function.outputs if moved[k] < 0]:
            raise failed[0]
        return [moved[k] for k in function.outputs]

    def _lazily(self, operator: Operator, operands: list[int], errors: list[InputError]) -> int:
        """Like `apply`, but the position ~k stands for `errors[k]`, which may never be needed."""
        if (
            operator == SELECT
            and operands[0] >= 0
            and (known := self.number(operands[0])) is not None
        ):
            return operands[1 if known else 2]
        if min(operands) < 0:
            return min(operands)
        try:
            return self.apply(operator, *operands)
        except LimitError:
            raise
        except InputError as error:
            errors.append(error)
            return -len(errors)

    def network(self, graph: Graph, arguments: Sequence[int]) -> list[int]:
        """Add a call of a network, and return its outputs."""
        assert len(arguments) == graph.n_inputs
        return [self.apply(Call(graph, k), *arguments) for k in range(graph.n_outputs)]

    def function(self, outputs: Sequence[int]) -> Function:
        return _pruned(len(self.inputs), self.instructions, outputs)

    def _add(self, instruction: Instruction) -> int:
        if (position := self._positions.get(instruction)) is None:
            if self._limit is not None:
                limits.check_limit(len(self._positions) + 1, self._limit, "operations")
            position = self._positions[instruction] = len(self.instructions)
            self.instructions.append(instruction)
        return position


def _pruned(n_inputs: int, instructions: Sequence[Instruction], outputs: Sequence[int]) -> Function:
    needed, pending = set(range(n_inputs)), list(outputs)
    while pending:
        if (k := pending.pop()) not in needed:
            needed.add(k)
            pending += instructions[k].operands
    moved = {old: new for new, old in enumerate(sorted(needed))}
    kept = (
        instructions[k]._replace(operands=tuple(moved[j] for j in instructions[k].operands))
        for k in moved
    )
    return Function(n_inputs, tuple(kept), tuple(moved[k] for k in outputs))
