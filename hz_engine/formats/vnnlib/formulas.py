"""Formulas over linear terms, as a disjunction of conjunctions of inequalities."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Final, NamedTuple, TypeAlias

from hz_engine.errors import InputError
from hz_engine.formats.vnnlib.declarations import Declarations
from hz_engine.formats.vnnlib.syntax import Expression, shown
from hz_engine.limits import check_limit

#: Limits on the normal form, which can be exponentially larger than the file.
DISJUNCTS: Final = 100_000
INEQUALITIES: Final = 10_000_000

_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?")
_OPPOSITES = {"<=": ">", ">=": "<", "<": ">=", ">": "<="}


class Inequality(NamedTuple):
    """Σ coefficient · variable ≤ bound. A lone variable has the coefficient 1 or −1."""

    terms: tuple[tuple[str, float], ...]
    bound: float


#: Coefficients by variable, with the constant under "". In decimal, 0.1 + 0.2 is 0.3.
Linear: TypeAlias = dict[str, Decimal]
#: Each conjunction holds positions in `FormulaReader.inequalities`. [] is false, and [()] is true.
Normal: TypeAlias = list[tuple[int, ...]]


class FormulaReader:
    """The variables declared so far, and each different inequality that was met."""

    def __init__(self) -> None:
        self.variables: set[str] = set()
        self.tensors = Declarations()
        self.inequalities: dict[Inequality, int] = {}
        #: Whether a strict inequality was read as its closure.
        self.closed = False

    def conjuncts(self, expression: Expression) -> Iterator[Normal]:
        """Yield formulas that must all hold, not yet multiplied with each other."""
        match expression:
            case ["and", *operands] if operands:
                for operand in operands:
                    yield from self.conjuncts(operand)
            case _:
                yield self.formula(expression)

    def formula(self, expression: Expression, negated: bool = False) -> Normal:
        match expression:
            case "true" | "false":
                return [()] if (expression == "true") != negated else []
            case ["not", operand]:
                return self.formula(operand, not negated)
            case ["=>", premise, conclusion]:
                return self.formula(["or", ["not", premise], conclusion], negated)
            case ["and" | "or" as word, *operands] if operands:
                combine = all_of if (word == "and") != negated else any_of
                return combine(self.formula(each, negated) for each in operands)
            case ["!=", left, right]:
                return self.formula(["=", left, right], not negated)
            case ["=" | "==", *sides] if len(sides) > 1:
                return self.formula(["and", ["<=", *sides], [">=", *sides]], negated)
            case [str(sign), *sides] if sign in _OPPOSITES and len(sides) > 1:
                pairs = itertools.pairwise(map(self._linear, sides))
                combine, sign = (any_of, _OPPOSITES[sign]) if negated else (all_of, sign)
                return combine(self._compared(sign, *pair) for pair in pairs)
        raise InputError(
            f"found {shown(expression)}; expected and, or, not, => or a comparison of two terms"
        )

    def _compared(self, sign: str, left: Linear, right: Linear) -> Normal:
        small, large = (left, right) if "<" in sign else (right, left)
        terms = _sum([small, _scaled(large, Decimal(-1))])
        bound = -terms.pop("", Decimal(0))
        if not terms:
            return [()] if bound > 0 or (bound == 0 and "=" in sign) else []
        self.closed |= "=" not in sign
        size = max(map(abs, terms.values()))
        scaled = tuple(sorted((name, float(value / size)) for name, value in terms.items()))
        if not math.isfinite(limit := float(bound / size)):
            raise InputError(f"the bound {bound / size:.3g} is past what float64 can hold")
        return [(self.inequalities.setdefault(Inequality(scaled, limit), len(self.inequalities)),)]

    def _linear(self, expression: Expression) -> Linear:
        match expression:
            case str() if expression in self.variables:
                return {expression: Decimal(1)}
            case str() if _NUMBER.fullmatch(expression):
                return _sum([{"": Decimal(expression)}])
            case str() if name := self.tensors.variable(expression):
                return {name: Decimal(1)}
            case str():
                raise InputError(f"{shown(expression)} is not a declared variable or a number")
            case ["-", operand]:
                return _scaled(self._linear(operand), Decimal(-1))
            case ["+" | "-" as sign, first, *rest]:
                factor = Decimal(f"{sign}1")
                others = (_scaled(self._linear(each), factor) for each in rest)
                return _sum([self._linear(first), *others])
            case ["*" | "/" as sign, first, *rest] if rest:
                result, product = self._linear(first), Decimal(1)
                for other in map(self._linear, rest):
                    if sign == "*" and (not product or _is_constant(result)):
                        result, other = other, result if product else {}
                    if not _is_constant(other):
                        raise InputError(f"{shown(expression)} is not linear")
                    factor = other.get("", Decimal(0))
                    if sign == "/" and not factor:
                        raise InputError(f"{shown(expression)} divides by zero")
                    product *= factor
                return _scaled(result, product if sign == "*" else 1 / product)
        raise InputError(f"found {shown(expression)}; expected a term made with +, -, * and /")


def _is_constant(term: Linear) -> bool:
    return len(term) == ("" in term)


def _scaled(term: Linear, factor: Decimal) -> Linear:
    return {name: value * factor for name, value in term.items()} if factor else {}


def _sum(terms: Iterable[Linear]) -> Linear:
    total: Linear = {}
    for term in terms:
        for name, value in term.items():
            total[name] = total.get(name, 0) + value
    return {name: value for name, value in total.items() if value}


def any_of(formulas: Iterable[Normal]) -> Normal:
    result: Normal = []
    size = 0
    for formula in formulas:
        result += formula
        size += sum(map(len, formula))
        _check_size(len(result), size)
    return result


def all_of(formulas: Iterable[Normal]) -> Normal:
    """Multiply out, with the size of the result checked before it is made."""
    common: list[int] = []
    choices: list[Normal] = []
    count, size = 1, 0
    for formula in formulas:
        count, size = count * len(formula), size * len(formula) + count * sum(map(len, formula))
        _check_size(count, size)
        if len(formula) == 1:
            common += formula[0]
        elif count:
            choices.append(formula)
    products = itertools.product(*choices) if count else ()
    return [tuple(itertools.chain(common, *chosen)) for chosen in products]


def _check_size(disjuncts: int, inequalities: int) -> None:
    check_limit(disjuncts, DISJUNCTS, "alternatives once `and` and `or` are multiplied out")
    check_limit(inequalities, INEQUALITIES, "inequalities once `and` and `or` are multiplied out")
