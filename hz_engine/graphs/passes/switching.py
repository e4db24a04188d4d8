"""The jumps of a vector field: those that are held over a period, and the switching surfaces."""

from contextlib import suppress
from typing import NamedTuple

from hz_engine.errors import InputError
from hz_engine.graphs import conditions
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.ops.arithmetic import DIVIDE
from hz_engine.graphs.ops.curves.powers import Power
from hz_engine.graphs.ops.jumps import SIGN, STEP
from hz_engine.graphs.ops.kinks import ABS, MAX, RELU

#: A simulation slides along at most so many surfaces, since each may triple the field's size.
MAX_SLIDING = 4
#: The share of a period over which a guard's rate is differenced.
NUDGE = 1e-5


class Surface(NamedTuple):
    """Where the `guard` is 0. On either side the field is as given, with this jump fixed."""

    guard: Function
    above: Function
    below: Function


def hoisted(field: Function) -> tuple[Function, Function] | None:
    """Take the jumps that stay as they are along a flow out of its field, if there are any.

    Return their values, and the field that has those as further inputs.
    """
    moves, n = _moving(field), field.n_inputs
    if not (held := [k for k in field.jumps if not moves[k]]):
        return None
    builder = Builder(n + len(held), limit=None)
    given = dict(zip(held, builder.inputs[n:], strict=True))
    rest = builder.function(builder.call(field, builder.inputs[:n], given))
    return field.at(held), rest


def jumps_on_the_way(field: Function) -> bool:
    moves = _moving(field)
    return any(moves[k] for k in field.jumps)


def surfaces(field: Function) -> list[Surface]:
    """Return those of its comparisons and signs. `v > 0`, `v < 0` and `sign(v)` have one."""
    builder, moves = Builder(field.n_inputs, limit=None), _moving(field)
    places = builder.call(field.at(field.jumps), builder.inputs)
    # For each two values that are compared, the jumps and whether each has them in that order.
    found: dict[tuple[int, ...], dict[int, bool]] = {}
    for k, place in zip(field.jumps, places, strict=True):
        if moves[k] and (jump := builder.instructions[place]).operator in (STEP, SIGN):
            sides = conditions.sides_of(builder, jump.operands[0])
            found.setdefault(tuple(sorted(sides)), {})[k] = sides[0] < sides[1]
    result = []
    for (first, second), jumps in found.items():
        guard = builder.function([builder.sum((1.0, first), (-1.0, second))])
        # A side on which the field has no value, as when it divides by the jump, is of no use.
        with suppress(InputError):
            result.append(Surface(guard, *(_on(field, jumps, above=k) for k in (True, False))))
    return result


def edges(field: Function) -> list[Surface]:
    """Return where a root such as `sqrt(max(h, 0))` becomes 0, at which a run may stay."""
    steps, moves, roots = field.instructions, _moving(field), dict[int, list[int]]()
    for k, (operator, operands, _) in enumerate(steps):
        if isinstance(operator, Power) and 0 < operator.exponent < 1 and moves[k]:
            base = steps[operands[0]]
            inner = [j for j in base.operands if steps[j].constant != 0]
            if base.operator in (MAX, RELU) and len(inner) == 1:
                roots.setdefault(inner[0], []).append(k)
    result = []
    for guard, places in roots.items():
        builder = Builder(field.n_inputs, limit=None)
        with suppress(InputError):
            below = builder.call(
                field, builder.inputs, dict.fromkeys(places, builder.constant(0.0))
            )
            result.append(Surface(field.at([guard]), field, builder.function(below)))
    return result


def sliding(field: Function, dt: float, layer: float) -> Function:
    """Return the field for a simulation, which slides where both sides point at a surface.

    Within a share `layer` of a period's motion from it, that is the mixture of the two sides which
    brings the guard to 0 (Filippov). An integrator would else chatter there in ever shorter steps.
    """
    builder = Builder(field.n_inputs, limit=None)
    return builder.function(_sliding(builder, field, MAX_SLIDING, dt, layer))


def _sliding(b: Builder, field: Function, depth: int, dt: float, layer: float) -> list[int]:
    if not depth or not (found := surfaces(field)):
        return b.call(field, b.inputs)
    guard, n, zero = found[0].guard, field.n_outputs, b.constant(0.0)

    def moved(rates: list[int], share: float) -> int:
        states = [b.sum((1.0, x), (share * dt, rate)) for x, rate in enumerate(rates)]
        return b.call(guard, [*states, *b.inputs[n:]])[0]

    above, below = (_sliding(b, side, depth - 1, dt, layer) for side in found[0][1:])
    # How far the guard would move in a period, on each side.
    fall, rise = (
        b.sum((0.5 / NUDGE, moved(rates, NUDGE)), (-0.5 / NUDGE, moved(rates, -NUDGE)))
        for rates in (above, below)
    )
    (value,), span = b.call(guard, b.inputs), b.sum((1.0, rise), (-1.0, fall))
    share = (
        b.apply(DIVIDE, b.sum((1.0, value), (1.0, rise)), b.apply(ABS, span))
        if span != zero
        else zero
    )
    slides = conditions.compared(b, "<", b.apply(ABS, value), b.sum((layer, span)))
    for side, sign in ((fall, "<"), (rise, ">")):
        slides = conditions.both(b, slides, conditions.compared(b, sign, side, zero))
    result, (positive, negative) = [], (conditions.compared(b, k, value, zero) for k in "><")
    for up, down, on in zip(above, below, b.call(field, b.inputs), strict=True):
        mixed = b.sum((1.0, down), (1.0, b.product(share, b.sum((1.0, up), (-1.0, down)))))
        plain = conditions.chosen(b, positive, up, conditions.chosen(b, negative, down, on))
        result.append(up if up == down else conditions.chosen(b, slides, mixed, plain))
    return result


def _on(field: Function, jumps: dict[int, bool], *, above: bool) -> Function:
    levels = {}
    for k, ordered in jumps.items():
        operator = field.instructions[k].operator
        assert operator is not None
        levels[k] = float(operator(1.0 if ordered == above else -1.0))
    return field.fixed(levels)


def _moving(field: Function) -> list[bool]:
    """Say which instructions may change along the flow."""
    steps, n = field.instructions, field.n_inputs
    moves = [k < field.n_outputs and steps[field.outputs[k]].constant != 0 for k in range(n)]
    for each in steps[n:]:
        moves.append(any(moves[j] for j in each.operands))
    return moves
