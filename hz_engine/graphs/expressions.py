"""Functions given by formulas, as straight-line programs over scalars."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from fractions import Fraction
from functools import cached_property
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.numerics.arrays import Floats


class Operation(StrEnum):
    #: The input whose index is the instruction's constant.
    INPUT = "input"
    CONSTANT = "constant"
    ADD = "add"
    SUBTRACT = "subtract"
    MULTIPLY = "multiply"
    DIVIDE = "divide"
    NEGATE = "negate"
    #: The operand to the instruction's constant, a whole number that is 2 or more, or negative.
    INTEGER_POWER = "integer_power"
    #: The operand to the instruction's constant, which is not whole. Undefined below 0.
    REAL_POWER = "real_power"
    SIN = "sin"
    COS = "cos"
    TAN = "tan"
    TANH = "tanh"
    EXP = "exp"
    LOG = "log"
    SQRT = "sqrt"
    ABS = "abs"
    MIN = "min"
    MAX = "max"
    #: The operands are y, then x.
    ATAN2 = "atan2"


#: What each operation computes. A power's second argument is the instruction's constant.
UFUNCS: Final[dict[Operation, np.ufunc]] = {
    Operation.ADD: np.add,
    Operation.SUBTRACT: np.subtract,
    Operation.MULTIPLY: np.multiply,
    Operation.DIVIDE: np.divide,
    Operation.NEGATE: np.negative,
    Operation.INTEGER_POWER: np.power,
    Operation.REAL_POWER: np.power,
    Operation.SIN: np.sin,
    Operation.COS: np.cos,
    Operation.TAN: np.tan,
    Operation.TANH: np.tanh,
    Operation.EXP: np.exp,
    Operation.LOG: np.log,
    Operation.SQRT: np.sqrt,
    Operation.ABS: np.absolute,
    Operation.MIN: np.minimum,
    Operation.MAX: np.maximum,
    Operation.ATAN2: np.arctan2,
}
POWERS: Final = frozenset({Operation.INTEGER_POWER, Operation.REAL_POWER})
KINKS: Final = frozenset({Operation.ABS, Operation.MIN, Operation.MAX})
#: These have no value at some arguments. Nor has a quotient or a negative power, at 0.
_PARTIAL: Final = frozenset({Operation.LOG, Operation.SQRT, Operation.TAN, Operation.REAL_POWER})
_COMMUTATIVE: Final = frozenset({Operation.ADD, Operation.MULTIPLY, Operation.MIN, Operation.MAX})
#: An exact coefficient with a longer denominator than this is rounded, to bound the work.
_MAX_BITS: Final = 4096


class Instruction(NamedTuple):
    operation: Operation
    #: The positions of earlier instructions.
    operands: tuple[int, ...] = ()
    constant: float = 0.0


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
            total = builder.constant(offset)
            for k in np.flatnonzero(row).tolist():
                term = builder.apply(Operation.MULTIPLY, builder.constant(row[k]), k)
                total = builder.apply(Operation.ADD, total, term)
            outputs.append(total)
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
        with np.errstate(all="ignore"):
            for operation, operands, constant in self.instructions[self.n_inputs :]:
                if not operands:
                    values.append(constant)
                elif operation in POWERS:
                    values.append(values[operands[0]] ** np.float64(constant))
                else:
                    values.append(UFUNCS[operation](*[values[k] for k in operands]))
        result = np.empty((self.n_outputs, *shape))
        for row, k in enumerate(self.outputs):
            result[row] = values[k]
        return result

    def take(self, rows: Iterable[int]) -> "Function":
        """Return the function with only these outputs."""
        return _pruned(self.n_inputs, self.instructions, [self.outputs[k] for k in rows])

    @cached_property
    def used_inputs(self) -> frozenset[int]:
        used = {*self.outputs, *(k for each in self.instructions for k in each.operands)}
        return frozenset(k for k in used if k < self.n_inputs)

    @cached_property
    def is_affine(self) -> tuple[bool, ...]:
        """For each output, whether it is made of sums and constant multiples alone."""
        return self._made_of(frozenset())

    @cached_property
    def is_piecewise_linear(self) -> tuple[bool, ...]:
        """For each output, whether it is made of those and of `abs`, `min` and `max` alone."""
        return self._made_of(KINKS)

    def is_linear_step(self, instruction: Instruction) -> bool:
        """Say whether an instruction is an affine function of its operands that vary."""
        operation, operands, _ = instruction
        fixed = [self.instructions[k].operation is Operation.CONSTANT for k in operands]
        if operation in (Operation.MULTIPLY, Operation.DIVIDE):
            return fixed[1] or (fixed[0] and operation is Operation.MULTIPLY)
        return not operands or operation in (Operation.ADD, Operation.SUBTRACT, Operation.NEGATE)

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

    def _made_of(self, others: frozenset[Operation]) -> tuple[bool, ...]:
        plain: list[bool] = []
        for each in self.instructions:
            own = each.operation in others or self.is_linear_step(each)
            plain.append(own and all(plain[k] for k in each.operands))
        return tuple(plain[k] for k in self.outputs)

    def _form(self, step: Instruction, forms: list[dict[int, Fraction]]) -> dict[int, Fraction]:
        """Return an affine instruction's coefficients, with its offset after the inputs'."""
        operation, operands, constant = step
        if operation is Operation.CONSTANT:
            return {self.n_inputs: Fraction(constant)}
        first, last = operands[0], operands[-1]
        if self.instructions[first].operation is Operation.CONSTANT and operation in _COMMUTATIVE:
            first, last = last, first
        number = Fraction(self.instructions[last].constant)
        terms: list[tuple[int, Fraction | int]]
        if operation in (Operation.MULTIPLY, Operation.DIVIDE):
            terms = [(first, number if operation is Operation.MULTIPLY else 1 / number)]
        elif operation is Operation.NEGATE:
            terms = [(first, -1)]
        else:
            terms = [(first, 1), (last, 1 if operation is Operation.ADD else -1)]
        form: dict[int, Fraction] = {}
        for k, weight in terms:
            for column, value in forms[k].items():
                total = form.get(column, 0) + weight * value
                long = max(total.numerator.bit_length(), total.denominator.bit_length()) > _MAX_BITS
                form[column] = Fraction(float(total)) if long else total
        return form


class Builder:
    """Collects instructions. A value is the position of its instruction, and input k is k.

    What has only constant operands is computed at once, in float64, and must be finite.
    """

    def __init__(self, n_inputs: int, *, limit: int | None = limits.OPERATIONS) -> None:
        self.inputs = range(n_inputs)
        self.instructions = [Instruction(Operation.INPUT, (), float(k)) for k in self.inputs]
        self._positions: dict[Instruction, int] = {}
        self._limit = limit
        #: The positions whose value may be undefined.
        self._partial: set[int] = set()

    def constant(self, value: float) -> int:
        if not math.isfinite(value):
            raise InputError(f"a constant comes out as {value}; expected a finite number")
        return self._add(Instruction(Operation.CONSTANT, (), float(value) + 0.0))

    def value(self, position: int) -> float | None:
        """Return the number at a position, or None if it varies."""
        operation, _, constant = self.instructions[position]
        return constant if operation is Operation.CONSTANT else None

    def apply(self, operation: Operation, *operands: int) -> int:
        """Add any operation but an input, a constant or a power."""
        known = [self.value(k) for k in operands]
        if operation is Operation.DIVIDE and known[1] == 0:
            raise InputError("a division by zero")
        if None not in known:
            with np.errstate(all="ignore"):
                return self.constant(UFUNCS[operation](*known))
        neutral = 0 if operation in (Operation.ADD, Operation.SUBTRACT) else 1
        if operation in (Operation.ADD, Operation.MULTIPLY) and known[0] == neutral:
            return operands[1]
        arithmetic = (Operation.ADD, Operation.SUBTRACT, Operation.MULTIPLY, Operation.DIVIDE)
        if operation in arithmetic and known[1] == neutral:
            return operands[0]
        if operation is Operation.MULTIPLY:
            if operands[0] == operands[1]:
                return self._add(Instruction(Operation.INTEGER_POWER, operands[:1], 2.0))
            # Where a factor is undefined, so is the product.
            if 0 in known and self._partial.isdisjoint(operands):
                return self.constant(0.0)
        ordered = tuple(sorted(operands)) if operation in _COMMUTATIVE else operands
        return self._add(Instruction(operation, ordered))

    def power(self, base: int, exponent: int) -> int:
        """Add base ** exponent. With an exponent that varies, it is exp(exponent · log base)."""
        number, fixed = self.value(exponent), self.value(base)
        if number is None:
            if fixed is not None and fixed <= 0:
                raise InputError(f"the base of a varying exponent is {fixed:g}; expected above 0")
            logarithm = self.apply(Operation.LOG, base)
            return self.apply(Operation.EXP, self.apply(Operation.MULTIPLY, exponent, logarithm))
        if fixed is not None:
            with np.errstate(all="ignore"):
                return self.constant(np.power(fixed, number))
        if number in (0, 1):
            return base if number else self.constant(1.0)
        if abs(number) > limits.EXPONENT:
            raise InputError(f"an exponent is {number:g}; the limit is ±{limits.EXPONENT:,}")
        if number == 0.5:
            return self.apply(Operation.SQRT, base)
        kind = Operation.INTEGER_POWER if number.is_integer() else Operation.REAL_POWER
        return self._add(Instruction(kind, (base,), number))

    def call(self, function: Function, arguments: Sequence[int]) -> list[int]:
        """Add a function's instructions on these arguments, and return its outputs."""
        assert len(arguments) == function.n_inputs
        moved = list(arguments)
        for operation, operands, constant in function.instructions[function.n_inputs :]:
            if operation is Operation.CONSTANT:
                moved.append(self.constant(constant))
            elif operation in POWERS:
                moved.append(self.power(moved[operands[0]], self.constant(constant)))
            else:
                moved.append(self.apply(operation, *[moved[k] for k in operands]))
        return [moved[k] for k in function.outputs]

    def function(self, outputs: Sequence[int]) -> Function:
        return _pruned(len(self.inputs), self.instructions, outputs)

    def _add(self, instruction: Instruction) -> int:
        if instruction not in self._positions:
            if self._limit is not None:
                limits.check_limit(len(self._positions) + 1, self._limit, "operations")
            self._positions[instruction] = len(self.instructions)
            if self._may_be_undefined(instruction):
                self._partial.add(len(self.instructions))
            self.instructions.append(instruction)
        return self._positions[instruction]

    def _may_be_undefined(self, instruction: Instruction) -> bool:
        operation, operands, constant = instruction
        return (
            operation in _PARTIAL
            or (operation is Operation.DIVIDE and self.value(operands[1]) is None)
            or (operation is Operation.INTEGER_POWER and constant < 0)
            or not self._partial.isdisjoint(operands)
        )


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
