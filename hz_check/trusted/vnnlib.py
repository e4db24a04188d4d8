"""Reading a property in VNN-LIB 1.0, in exact rational arithmetic."""

import math
import re
from collections import defaultdict
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from hz_check.trusted.claim import (
    MOST_NUMBERS,
    MOST_POLYHEDRA,
    Affine,
    Bounded,
    Claim,
    Clip,
    Floats,
    Target,
    UnreadableError,
    append,
)
from hz_check.trusted.files import reading, text
from hz_check.trusted.network import Model

#: Coefficients by column: 0 for the constant, then the inputs, then the outputs. As an inequality,
#: it is at most 0.
Linear = dict[int, Fraction]

_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_NO_EFFECT = "set-logic", "set-info", "set-option", "check-sat", "get-model", "get-value", "exit"


def read_property(path: Path, model: Model) -> list[Claim]:
    """Return a claim for each box of inputs. Its one step gives the outputs, after any inputs."""
    operations: list[Affine | Clip] = []
    n, (output, m) = model.n_inputs, model.apply(operations, 0)
    names = [f"X_{k}" for k in range(n)] + [f"Y_{k}" for k in range(m)]
    columns, declared, asserted = {name: k for k, name in enumerate(names, 1)}, set(), []
    asked = False
    with reading(path):
        for command in _commands(text(path)):
            match command:
                case ["declare-const", str(name), "Real"] | ["declare-fun", str(name), [], "Real"]:
                    declared.add(name)
                case ["assert", _] if asked:
                    raise UnreadableError("it has an `assert` after `check-sat` or `exit`")
                case ["assert", formula]:
                    asserted.append(formula)
                case [word, *_] if word in _NO_EFFECT:
                    asked |= word in ("check-sat", "exit")
                case _:
                    raise UnreadableError(f"certificates do not cover {command}")
        if declared != set(names):
            raise UnreadableError(f"it does not declare just {n} inputs and {m} outputs")
        cases = defaultdict(list)
        for inequalities in _alternatives(["and", *asserted], columns):
            box, faces = _separated(inequalities, n, m)
            if all(lower <= upper for lower, upper in zip(*box, strict=True)):
                cases[box].append(faces)
        if not np.isfinite(list(cases)).all():
            raise UnreadableError("certificates need a lower and an upper bound on each input")
    terms: list[tuple[Floats, int]]
    terms, kept = [(np.eye(n + m, m, -n), output), (np.eye(n + m, n), 0)], np.arange(1 + n + m)
    if not any(faces[:, 1 : 1 + n].any() for each in cases.values() for faces in each):
        terms, kept = [(np.ones(m), output)], np.delete(kept, np.s_[1 : 1 + n])
    append(operations, Affine(terms, np.zeros(len(kept) - 1)))
    none, claims = Bounded(np.empty(0), np.empty(0), np.empty((0, 1))), []
    for (lower, upper), each in cases.items():
        start = Bounded(np.array(lower), np.array(upper), np.empty((0, 1 + n)))
        claims.append(Claim(operations, none, start, [Target(f[:, kept], 1, 1) for f in each]))
    return claims


def _commands(source: str) -> list[Any]:
    stack: list[list[Any]] = [[]]
    for token in re.findall(r'[()]|;[^\r\n]*|"[^"]*"|\|[^|]*\||[^\s();]+', source):
        if token == "(":
            stack[-1].append(inner := list[Any]())
            stack.append(inner)
        elif token == ")":
            stack.pop()
        elif token[0] != ";":
            stack[-1].append(token)
        if not 0 < len(stack) < 100:
            break
    if len(stack) != 1:
        raise UnreadableError("its parentheses do not match, or are nested too deeply")
    return stack[0]


def _alternatives(formula: Any, columns: dict[str, int]) -> list[list[Linear]]:
    """Return a formula as a disjunction of conjunctions. A strict inequality becomes closed."""
    match formula:
        case ["or", *operands]:
            return [each for operand in operands for each in _alternatives(operand, columns)]
        case ["and", *operands]:
            found: list[list[Linear]] = [[]]
            for others in (_alternatives(operand, columns) for operand in operands):
                count, longest = len(found) * len(others), max(map(len, found), default=0)
                if count > MOST_POLYHEDRA or count * longest > MOST_NUMBERS // 100:
                    raise UnreadableError("it is too large once `and` and `or` are multiplied out")
                found = [own + other for own in found for other in others]
            return found
        case ["<=" | "<", small, large] | [">=" | ">", large, small]:
            return [[_linear(["-", small, large], columns)]]
        case ["=", a, b]:
            return [[_linear(["-", a, b], columns), _linear(["-", b, a], columns)]]
    raise UnreadableError(f"certificates do not cover {formula}")


def _linear(term: Any, columns: dict[str, int]) -> Linear:
    match term:
        case str() if term in columns:
            return {columns[term]: Fraction(1)}
        case str() if _NUMBER.fullmatch(term):
            return {0: Fraction(term)}
        case ["-", operand]:
            return _linear(["-", "0", operand], columns)
        case ["+" | "-" as sign, first, *rest]:
            total = _linear(first, columns)
            for k, value in (pair for each in rest for pair in _linear(each, columns).items()):
                total[k] = total.get(k, Fraction(0)) + (value if sign == "+" else -value)
            return total
        case ["*", a, b]:
            factor, other = sorted((_linear(a, columns), _linear(b, columns)), key=max)
            if factor.keys() == {0}:
                return {k: factor[0] * value for k, value in other.items()}
    raise UnreadableError(f"certificates do not cover the term {term}")


def _separated(inequalities: list[Linear], n: int, m: int) -> tuple[Any, Any]:
    """Return the bounds on single inputs, rounded outward, and the faces of all the rest."""
    lower, upper, faces = [-math.inf] * n, [math.inf] * n, []
    for each in inequalities:
        match [k for k, value in each.items() if k and value]:
            case [k] if k <= n and each[k] > 0:
                upper[k - 1] = min(upper[k - 1], _above(-each.get(0, 0) / each[k]))
            case [k] if k <= n:
                lower[k - 1] = max(lower[k - 1], -_above(each.get(0, 0) / each[k]))
            case _:
                faces.append([float(each.get(k, 0)) for k in range(1 + n + m)])
    return (tuple(lower), tuple(upper)), np.array(faces or [[0.0] * (1 + n + m)])


def _above(value: Fraction) -> float:
    return float(value) if float(value) >= value else math.nextafter(float(value), math.inf)
