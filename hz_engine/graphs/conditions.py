"""Comparisons, `and`, `or` and conditionals as instructions, for parsed and traced formulas."""

from typing import TypeAlias

from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.ops.arithmetic import SUBTRACT
from hz_engine.graphs.ops.jumps import NOT, SELECT, STEP
from hz_engine.graphs.ops.kinks import MAX, MIN

#: Positions of values, each with the sign that it is known to have. Either sign includes 0.
Signs: TypeAlias = frozenset[tuple[int, int]]
#: Why `==` and `!=` are refused as conditions.
NO_EQUALITY = (
    "rounding decides whether two numbers are equal, so write abs(a - b) < 0.5 or the like"
)


def compared(builder: Builder, sign: str, left: int, right: int) -> int:
    """Take one of < <= > >=. A condition and its opposite share their step."""
    sides = (left, right) if sign in (">", "<=") else (right, left)
    above = builder.apply(STEP, builder.apply(SUBTRACT, *sides))
    return builder.apply(NOT, above) if sign.endswith("=") else above


def negated(builder: Builder, condition: int) -> int:
    plain, holds = positive(builder, condition)
    return builder.apply(NOT, plain) if holds else plain


def both(builder: Builder, first: int, second: int) -> int:
    return chosen(builder, first, checked(builder, second), builder.constant(0.0))


def either(builder: Builder, first: int, second: int) -> int:
    return chosen(builder, first, builder.constant(1.0), checked(builder, second))


def chosen(builder: Builder, condition: int, yes: int, no: int) -> int:
    """Return `yes if condition else no`. The greater or the lesser of two values is no jump."""
    condition, holds = positive(builder, condition)
    yes, no = (yes, no) if holds else (no, yes)
    if yes == no and builder.is_total(condition):
        return yes
    if (step := builder.instructions[condition]).operator == STEP:
        sides = sides_of(builder, step.operands[0])
        if sides in ((yes, no), (no, yes)):
            return builder.apply(MAX if sides[0] == yes else MIN, yes, no)
    return builder.apply(SELECT, condition, yes, no)


def sides_of(builder: Builder, gap: int) -> tuple[int, ...]:
    """Return the two values of which this is the difference."""
    step = builder.instructions[gap]
    return step.operands if step.operator == SUBTRACT else (gap, builder.constant(0.0))


def positive(builder: Builder, condition: int) -> tuple[int, bool]:
    """Return a condition without its `not`, and whether that is the same one."""
    step = builder.instructions[checked(builder, condition)]
    return (step.operands[0], False) if step.operator == NOT else (condition, True)


def checked(builder: Builder, value: int) -> int:
    if not is_condition(builder, value):
        raise InputError("a number stands where a condition is expected, such as x > 0")
    return value


def is_condition(builder: Builder, value: int) -> bool:
    pending, seen = [value], set()
    while pending:
        operator, operands, constant = builder.instructions[k := pending.pop()]
        if operator == SELECT:
            pending += () if k in seen else operands[1:]
            seen.add(k)
        elif not (operator.is_condition if operator else constant in (0, 1)):
            return False
    return True


def guards_of_roots(function: Function) -> dict[int, Signs]:
    """Return, for each root, values whose sign is known wherever the outputs depend on it.

    In `sqrt(h) if h > 0 else 0` that is h, with the sign 1.
    """
    steps, none = function.instructions, Signs()
    if not function.jumps:
        return {}
    # What follows from each condition being false, and from its being true.
    follows: dict[int, tuple[Signs, ...]] = {}
    for k, (operator, operands, _) in enumerate(steps):
        given = [follows.get(j, (none, none)) for j in operands]
        if operator == STEP:
            follows[k] = tuple(frozenset([(operands[0], sign)]) for sign in (-1, 1))
        elif operator == NOT:
            follows[k] = given[0][::-1]
        elif operator == SELECT:
            sides = list(zip(given[0][::-1], given[1:], operands[1:], strict=True))
            follows[k] = tuple(
                _common(
                    [own | then[truth] for own, then, j in sides if steps[j].constant != 1 - truth]
                )
                for truth in (0, 1)
            )
    known = dict.fromkeys(function.outputs, none)
    for k in reversed(range(function.n_inputs, len(steps))):
        operator, operands, _ = steps[k]
        further = [none] * len(operands)
        if operator == SELECT:
            further[2], further[1] = follows.get(operands[0], (none, none))
        for j, more in zip(operands, further, strict=True):
            facts = known[k] | more
            known[j] = known.get(j, facts) & facts
    roots = (
        k
        for k, each in enumerate(steps)
        if each.operator and each.operator.floored() != each.operator
    )
    return {k: known[k] for k in roots if known[k]}


def _common(sets: list[Signs]) -> Signs:
    return frozenset.intersection(*sets) if sets else frozenset()
