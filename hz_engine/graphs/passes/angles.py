"""Angles in formulas: the inputs of which a function sees only that, and the jump of atan2."""

import math
from fractions import Fraction

from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.ops.angle import Atan2
from hz_engine.graphs.ops.arithmetic import NEGATE
from hz_engine.graphs.ops.curves.elementary import Cos, Sin
from hz_engine.graphs.ops.jumps import ROUND, SELECT, STEP


def turns(function: Function, axis: int) -> list[Fraction | None]:
    """Return by how many turns each output grows when an input grows by one turn, 2π.

    It is None for an output of which that is not evident.
    """
    found: list[Fraction | None] = [Fraction(int(k == axis)) for k in range(function.n_inputs)]
    for step in function.instructions[function.n_inputs :]:
        given = [each for k in step.operands if (each := found[k]) is not None]
        known = [function.instructions[k].constant for k in step.operands]
        if len(given) < len(known):
            found.append(None)
        elif step.operator is None or not any(given):
            found.append(Fraction(0))
        elif isinstance(step.operator, Sin | Cos):
            found.append(Fraction(0) if given[0].denominator == 1 else None)
        elif (weights := step.operator.weights(known)) is None:
            found.append(None)
        else:
            found.append(sum((a * b for a, b in zip(weights, given, strict=True)), Fraction(0)))
    return [found[k] for k in function.outputs]


def with_cuts_as_jumps(function: Function) -> Function:
    """Write each atan2 so that its jump on the negative x-axis is a staircase's.

    This is for bounds, which take both sides of a jump. A point on that axis may get the other one.
    """
    builder = Builder(function.n_inputs, limit=None)
    moved = list(builder.inputs)
    for operator, operands, constant in function.instructions[function.n_inputs :]:
        given = [moved[k] for k in operands]
        if operator is None:
            moved.append(builder.constant(constant or 0.0))
        elif isinstance(operator, Atan2):
            moved.append(_angle(builder, *given))
        else:
            moved.append(builder.apply(operator, *given))
    return builder.function([moved[k] for k in function.outputs])


def _angle(builder: Builder, y: int, x: int) -> int:
    (sine, ours, _), (cosine, theirs, _) = builder.instructions[y], builder.instructions[x]
    if isinstance(sine, Sin) and isinstance(cosine, Cos) and ours == theirs:
        whole = builder.apply(ROUND, builder.sum((1 / math.tau, ours[0])))
        return builder.sum((1.0, ours[0]), (-math.tau, whole))
    below, left = builder.apply(NEGATE, y), builder.apply(NEGATE, x)
    half = builder.sum((math.tau, builder.apply(STEP, y)), (-1.0, builder.constant(math.pi)))
    behind = builder.sum((1.0, builder.apply(Atan2(), below, left)), (1.0, half))
    return builder.apply(SELECT, builder.apply(STEP, left), behind, builder.apply(Atan2(), y, x))
