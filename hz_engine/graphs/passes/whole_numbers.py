"""Values that are always whole numbers: what was rounded, and states that count or name a mode.

A proof takes both sides of a tie, and `misses < 3` is tied whenever the counter is 3. Among whole
numbers it says the same as `misses < 2.5`, which never is.
"""

from collections.abc import Sequence

from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.ops.arithmetic import ADD, DIVIDE, MULTIPLY, NEGATE, SUBTRACT
from hz_engine.graphs.ops.curves.powers import Square
from hz_engine.graphs.ops.jumps import (
    FLOOR,
    FLOOR_DIVIDE,
    MODULO,
    NOT,
    ROUND,
    SELECT,
    SIGN,
    STEP,
    Staircase,
)
from hz_engine.graphs.ops.kinks import ABS, MAX, MIN
from hz_engine.graphs.ops.operator import Operator

#: These give whole numbers for whole numbers.
_CLOSED = frozenset([ADD, SUBTRACT, NEGATE, MULTIPLY, Square(), ABS, MIN, MAX, NOT, MODULO])


def whole_states(law: Function, start: Sequence[bool]) -> list[bool]:
    """Say which states of a map stay whole, given which are at the start."""
    states = list(start)
    while True:
        whole = _whole(law, states)
        following = [now and whole[k] for now, k in zip(states, law.outputs, strict=True)]
        if following == states:
            return states
        states = following


def untied(function: Function, states: Sequence[bool]) -> Function:
    """Return a function that is the same wherever these of its first inputs are whole.

    It rounds them first, so that a set around a whole number has that number's successor.
    """
    b, whole = Builder(function.n_inputs, limit=None), _whole(function, states)
    moved = [b.apply(ROUND, k) if whole[k] else k for k in b.inputs]
    for operator, operands, constant in function.instructions[function.n_inputs :]:
        given = [moved[k] for k in operands]
        if operator is None:
            moved.append(b.constant(constant or 0.0))
        elif all(whole[k] for k in operands):
            moved.append(_of_whole(b, operator, given))
        else:
            moved.append(b.apply(operator, *given))
    return b.function([moved[k] for k in function.outputs])


def _of_whole(b: Builder, operator: Operator, given: list[int]) -> int:
    z, half = given[0], b.constant(0.5)
    if operator == STEP:
        return b.apply(STEP, b.apply(SUBTRACT, z, half))
    if operator == SIGN:
        return b.apply(MIN, b.apply(MAX, z, b.constant(-1.0)), b.constant(1.0))
    if isinstance(operator, Staircase):
        return z
    if operator in (FLOOR_DIVIDE, MODULO) and (b.number(given[1]) or 0.0) > 0:
        turns = b.apply(FLOOR, b.apply(DIVIDE, b.apply(ADD, z, half), given[1]))
        return b.sum((1.0, z), (-1.0, b.product(turns, given[1]))) if operator == MODULO else turns
    return b.apply(operator, *given)


def _whole(function: Function, states: Sequence[bool]) -> list[bool]:
    """Say which instructions have whole values."""
    whole = [*states, *[False] * (function.n_inputs - len(states))]
    for operator, operands, constant in function.instructions[function.n_inputs :]:
        if operator is None:
            whole.append((constant or 0.0).is_integer())
        elif isinstance(operator, Staircase) or operator == FLOOR_DIVIDE:
            whole.append(True)
        else:
            closed = operator in _CLOSED or operator == SELECT
            whole.append(closed and all(whole[k] for k in operands))
    return whole
