"""A set's nonlinear inequalities as limits on the expressions that the user wrote."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.sublevel_set import SublevelSet

_SIGNS = re.compile("<=|>=|==|≤|≥")


class Limit(NamedTuple):
    """`low` ≤ `function` ≤ `high`. The text is None if the set was given by a Python function."""

    text: str | None
    function: Function
    low: float
    high: float


def limits(member: SublevelSet, system: ClosedLoop) -> Iterator[Limit]:
    """Yield one for each inequality that is not affine."""
    g, sides = member._function, [pair for text in member._written for pair in _sides(text)]
    for k, pair in enumerate([None] * (g.n_outputs - len(sides)) + [*sides]):
        if g.is_affine[k]:
            continue
        excess = g.take([k])
        if pair is None:
            yield Limit(None, excess, -math.inf, 0.0)
            continue
        lesser, greater = pair
        if (high := _number(greater, system)) is not None:
            yield Limit(lesser, _moved(excess, 1.0, high), -math.inf, high)
        elif (low := _number(lesser, system)) is not None:
            yield Limit(greater, _moved(excess, -1.0, low), low, math.inf)
        else:
            subtracted = f"({greater})" if re.search("[-+−–]", greater) else greater
            yield Limit(f"{lesser} − {subtracted}", excess, -math.inf, 0.0)


def _sides(text: str) -> Iterator[tuple[str, str]]:
    """Yield the lesser and the greater side of each comparison, in the parser's order."""
    signs = [
        it
        for it in _SIGNS.finditer(text)
        if text.count("(", 0, it.start()) == text.count(")", 0, it.start())
    ]
    ends = [0, *(end for it in signs for end in it.span()), len(text)]
    parts = (" ".join(text[a:b].split()) for a, b in zip(ends[::2], ends[1::2], strict=True))
    for sign, (left, right) in zip(signs, pairwise(parts), strict=True):
        if sign[0] not in (">=", "≥"):
            yield left, right
        if sign[0] not in ("<=", "≤"):
            yield right, left


def _number(text: str, system: ClosedLoop) -> float | None:
    try:
        return system._scope.constants([text], "where")[0]
    except InputError:
        return None


def _moved(excess: Function, sign: float, offset: float) -> Function:
    builder = Builder(excess.n_inputs, limit=None)
    (value,) = builder.call(excess, builder.inputs)
    return builder.function([builder.sum((sign, value), (1.0, builder.constant(offset)))])
