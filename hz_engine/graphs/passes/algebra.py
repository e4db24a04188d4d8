"""Formulas as sums of *atoms*, with their derivatives along a vector field.

An atom is the number 1, an input, the product or the angle of two sums, or a function of one sum.
Equal atoms are made once, so repeated derivatives grow with the square of their order and no
faster.
"""

import math
from typing import NamedTuple, TypeAlias

from hz_engine.graphs.expressions import Function, Operation

#: For each atom, its coefficient and the magnitudes that were summed to get that.
Sum: TypeAlias = tuple[tuple[int, float, float], ...]

ONE: Sum = ((0, 1.0, 1.0),)
_NOUGHT: Sum = ((0, 0.0, 0.0),)


class Kind(NamedTuple):
    """A function of one value. `step` is the slope of `relu`, and `spike` that of `step`."""

    name: str
    exponent: float = 0.0
    #: The argument is known never to be negative, whatever its bounds say.
    floored: bool = False


PRODUCT, LEAF = Kind("product"), Kind("leaf")
#: atan2, and what its jump adds to its derivatives.
ANGLE, JUMP = Kind("angle"), Kind("jump")
_NAMED = (Operation.SIN, Operation.COS, Operation.TAN, Operation.TANH, Operation.EXP, Operation.LOG)


class Atom(NamedTuple):
    kind: Kind
    operands: tuple[Sum, ...]


def combined(*parts: tuple[float, Sum]) -> Sum:
    """Return the sum of these multiples."""
    total: dict[int, tuple[float, float]] = {}
    for weight, part in parts:
        for atom, value, size in part:
            before, magnitude = total.get(atom, (0.0, 0.0))
            total[atom] = before + weight * value, magnitude + abs(weight) * size
    return tuple((atom, *total[atom]) for atom in sorted(total))


class Algebra:
    """Atom 0 is the number 1, and the inputs follow it."""

    def __init__(self, inputs: int) -> None:
        self.inputs: list[Sum] = [((k + 1, 1.0, 1.0),) for k in range(inputs)]
        self.atoms = [Atom(LEAF, ())] * (inputs + 1)
        self._positions: dict[Atom, int] = {}
        self._rates: dict[int, Sum] = {}

    def outputs(self, function: Function) -> list[Sum]:
        """Return a function's outputs at the inputs."""
        values, floored = list(self.inputs), [False] * len(self.inputs)
        for operation, operands, constant in function.instructions[function.n_inputs :]:
            signs = [floored[k] for k in operands]
            values.append(self._value(operation, [values[k] for k in operands], constant, signs))
            floored.append(_never_negative(operation, constant, signs))
        return [values[k] for k in function.outputs]

    def move(self, rates: list[Sum]) -> None:
        """Give the first inputs these derivatives in time. The others are constant."""
        self._rates = dict(enumerate(rates, 1))

    def rate(self, value: Sum) -> Sum:
        """Return the derivative in time."""
        return combined(*((1.0, _scaled(self._rate(atom), *factor)) for atom, *factor in value))

    def product(self, first: Sum, second: Sum) -> Sum:
        if not first or not second:
            return ()
        # A lone atom's coefficient is taken outside, so that its multiples share their products.
        for one, other in ((first, second), (second, first)):
            if len(one) == 1 and (one[0][0] == 0 or one[0][1:] != (1.0, 1.0)):
                atom, value, size = one[0]
                return _scaled(
                    self.product(((atom, 1.0, 1.0),), other) if atom else other, value, size
                )
        return self._atom(PRODUCT, *sorted((first, second)))

    def _atom(self, kind: Kind, *operands: Sum) -> Sum:
        atom = Atom(kind, operands)
        if atom not in self._positions:
            self._positions[atom] = len(self.atoms)
            self.atoms.append(atom)
        return ((self._positions[atom], 1.0, 1.0),)

    def _power(self, base: Sum, exponent: float, floored: bool = False) -> Sum:
        if exponent == -1 and len(base) == 2 and base[0] == ONE[0] and base[1][1:] == (1.0, 1.0):
            # A steep logistic function is near 0 or 1 where its exponential overflows.
            kind, operands = self.atoms[base[1][0]]
            if kind.name == "exp":
                return self._atom(Kind("sigmoid"), combined((-1.0, operands[0])))
        if exponent not in (1, 2, 3, 4):
            return self._atom(Kind("power", exponent, floored), base)
        if exponent == 1:
            return base
        half = self._power(base, exponent // 2)
        square = self.product(half, half)
        return self.product(square, base) if exponent % 2 else square

    def _value(self, operation: Operation, of: list[Sum], number: float, signs: list[bool]) -> Sum:
        if not of:
            return combined((number, ONE)) if number else ()
        first, last = of[0], of[-1]
        if operation in _NAMED:
            return self._atom(Kind(operation.value), first)
        if operation in (Operation.MIN, Operation.MAX):
            # The constant, if there is one, is what the other is measured from.
            first, last = sorted(of, key=lambda each: any(term[0] for term in each))
            sign = 1.0 if operation is Operation.MAX else -1.0
            beyond = self._atom(Kind("relu"), combined((sign, last), (-sign, first)))
            return combined((1.0, first), (sign, beyond))
        match operation:
            case Operation.ADD | Operation.SUBTRACT:
                return combined((1.0, first), (1.0 if operation is Operation.ADD else -1.0, last))
            case Operation.NEGATE:
                return combined((-1.0, first))
            case Operation.MULTIPLY:
                # Zero times an atom keeps the atom, since that may be undefined.
                return self.product(first or _NOUGHT, last or _NOUGHT)
            case Operation.DIVIDE if len(last) == 1 and last[0] == (0, last[0][1], abs(last[0][1])):
                return combined((1 / last[0][1], first))
            case Operation.DIVIDE:
                return self.product(first or _NOUGHT, self._power(last, -1.0))
            case Operation.ABS:
                return combined((2.0, self._atom(Kind("relu"), first)), (-1.0, first))
            case Operation.ATAN2 if last == ONE:
                return self._atom(Kind("atan"), first)
            case Operation.ATAN2:
                return self._atom(ANGLE, first, last)
        exponent = 0.5 if operation is Operation.SQRT else number
        return self._power(first, exponent, signs[0])

    def _rate(self, position: int) -> Sum:
        if position not in self._rates:
            # In order, since a long chain of atoms would be too deep to recurse through.
            for k in range(len(self._rates) + 1, position + 1):
                self._rates[k] = self._rate_of(k)
        return self._rates.get(position, ())

    def _rate_of(self, position: int) -> Sum:
        (kind, operands), itself = self.atoms[position], ((position, 1.0, 1.0),)
        if kind == LEAF:
            return ()
        if kind == PRODUCT:
            first, second = operands
            parts = self.product(self.rate(first), second), self.product(first, self.rate(second))
            return combined((1.0, parts[0]), (1.0, parts[1]))
        if kind in (ANGLE, JUMP):
            return self._rate_of_angle(kind, *operands)
        (z,) = operands
        if not (rate := self.rate(z)):
            return ()
        if kind.name in ("step", "spike"):
            return self._atom(Kind("spike"), z)
        return self.product(self._slope(kind, z, itself), rate)

    def _rate_of_angle(self, kind: Kind, y: Sum, x: Sum) -> Sum:
        if not self.rate(y) and not self.rate(x):
            return ()
        jump = self._atom(JUMP, y, x)
        if kind == JUMP:
            return jump
        up, back = self.product(x, self.rate(y)), self.product(y, self.rate(x))
        square = combined((1.0, self._power(y, 2)), (1.0, self._power(x, 2)))
        smooth = self.product(combined((1.0, up), (-1.0, back)), self._power(square, -1.0))
        return combined((1.0, smooth), (1.0, jump))

    def _slope(self, kind: Kind, z: Sum, itself: Sum) -> Sum:
        match kind.name:
            case "sin":
                return self._atom(Kind("cos"), z)
            case "cos":
                return combined((-1.0, self._atom(Kind("sin"), z)))
            case "exp":
                return itself
            case "tan":
                return combined((1.0, ONE), (1.0, self._power(itself, 2)))
            case "tanh":
                return self._atom(Kind("sech_squared"), z)
            case "sigmoid":
                return combined((0.25, self._atom(Kind("sech_squared"), combined((0.5, z)))))
            case "sech_squared":
                return combined((-2.0, self.product(itself, self._atom(Kind("tanh"), z))))
            case "log":
                return self._power(z, -1.0)
            case "atan":
                return self._power(combined((1.0, ONE), (1.0, self._power(z, 2))), -1.0)
            case "relu":
                return self._atom(Kind("step"), z)
        if kind.exponent == -1:
            return combined((-1.0, self._power(itself, 2)))
        return combined((kind.exponent, self._power(z, kind.exponent - 1, kind.floored)))


def as_sine(atom: Atom) -> Atom:
    """Write a cosine as a sine, so that both are computed in one call."""
    if atom.kind.name != "cos":
        return atom
    return Atom(Kind("sin"), (combined((1.0, atom.operands[0]), (math.pi / 2, ONE)),))


def _scaled(value: Sum, factor: float, size: float) -> Sum:
    return tuple((atom, factor * each, size * magnitude) for atom, each, magnitude in value)


def _never_negative(operation: Operation, constant: float, signs: list[bool]) -> bool:
    match operation:
        case Operation.CONSTANT:
            return constant >= 0
        case Operation.ABS | Operation.EXP | Operation.SQRT | Operation.REAL_POWER:
            return True
        case Operation.INTEGER_POWER:
            return constant % 2 == 0 or signs[0]
        case Operation.ADD | Operation.MULTIPLY | Operation.DIVIDE | Operation.MIN:
            return all(signs)
    return operation is Operation.MAX and any(signs)
