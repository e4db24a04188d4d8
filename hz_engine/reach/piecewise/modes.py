"""A formula with jumps, over a box, as formulas without: one for each level of each jump."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from hz_engine import limits
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.ops.arithmetic import DIVIDE
from hz_engine.graphs.ops.jumps import FLOOR, MODULO, SELECT, FloorDivide, Staircase
from hz_engine.numerics.polyhedron import Polyhedron


class Mode(NamedTuple):
    """The formula is `function` where no excess is positive. An edge is in both its modes."""

    function: Function
    excesses: Function


def modes(function: Function, box: Polyhedron) -> list[Mode]:
    count, axes = function.n_outputs, np.flatnonzero(box.lower < box.upper)
    sets = TaylorModels.of_boxes(box.lower[None], box.upper[None], axes)
    found = list(islice(_fixed(function, sets), limits.MODES + 1))
    limits.check_limit(len(found), limits.MODES, "combinations of the sides of jumps")
    return [Mode(it.take(range(count)), it.take(range(count, it.n_outputs))) for it in found]


def is_piecewise_affine(function: Function) -> bool:
    """Say whether each mode, and each of its excesses, is piecewise linear."""
    # For each instruction, whether it is constant within a mode.
    level = [False] * function.n_inputs
    for operator, operands, _ in function.instructions[function.n_inputs :]:
        known = [1.0 if level[k] else None for k in operands]
        level.append(None not in known or isinstance(operator, Staircase))
        if operator is None or level[-1] or operator.piecewise_linear or operator == SELECT:
            continue
        if (DIVIDE if isinstance(operator, FloorDivide) else operator).weights(known) is None:
            return False
        level[-1] = isinstance(operator, FloorDivide) and operator != MODULO
    return True


@np.errstate(all="ignore")
def _levels(staircase: Staircase, operand: Function, sets: TaylorModels) -> range:
    first, last = (each.item() for each in staircase.range(*Formulas.of(operand)(sets).box()))
    if not last - first < np.inf:
        raise InputError(f"the operand of a jump ({staircase.name}) may be undefined on the set")
    return range(int(first), int(last) + 1)


def _fixed(function: Function, sets: TaylorModels) -> Iterator[Function]:
    """Fix the first jump at each of its levels, and add that level's excesses to the outputs."""
    if not function.jumps:
        yield function
        return
    builder, k = Builder(function.n_inputs, limit=None), function.jumps[0]
    operator, operands, _ = function.instructions[k]
    given = builder.call(function.at(operands), builder.inputs)
    staircase = operator if isinstance(operator, Staircase) else FLOOR
    z = given[0] if staircase is operator else builder.apply(DIVIDE, *given)
    for level in (levels := _levels(staircase, builder.function([z]), sets)):
        value, (lower, upper) = builder.constant(level), staircase.span(np.asarray(float(level)))
        if operator == MODULO:
            value = builder.sum((1.0, given[0]), (-1.0, builder.product(value, given[1])))
        excesses = [
            builder.sum((sign, z), (-sign, builder.constant(float(edge))))
            for sign, edge, last in ((-1.0, lower, levels[0]), (1.0, upper, levels[-1]))
            if level != last
        ]
        outputs = builder.call(function, builder.inputs, {k: value})
        yield from _fixed(builder.function([*outputs, *excesses]), sets)
