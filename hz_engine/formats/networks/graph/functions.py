"""The table's operators, applied to signals."""

import numpy as np

from hz_engine.formats.networks.graph import affine, kinks
from hz_engine.formats.networks.graph.signals import (
    Signal,
    Source,
    Value,
    common_shape,
    flat,
    joined,
    made,
    spread,
    standing_for,
    unknown,
)
from hz_engine.graphs import matrices
from hz_engine.graphs.ops.activation import IDENTITY, Activation, floors, of_operator, side_by_side
from hz_engine.graphs.ops.arithmetic import MULTIPLY, RAISE
from hz_engine.graphs.ops.curves import powers
from hz_engine.graphs.ops.operator import Operator
from hz_engine.graphs.ops.table import lookup
from hz_engine.graphs.unfolded import OperationKind
from hz_engine.numerics.arrays import numbers
from hz_engine.numerics.tolerances import ROUNDING


@np.errstate(all="ignore")
def applied(operator: Operator, *operands: Value) -> Value:
    """Apply an operator entry by entry, to operands that are broadcast."""
    shape = common_shape(*(each.shape for each in operands))
    if not any(isinstance(each, Signal) for each in operands):
        return np.asarray(operator(*operands))
    if operator == MULTIPLY:
        return multiplied(*operands)
    given = [
        spread(x, shape) if isinstance(x, Signal) else np.broadcast_to(x, shape) for x in operands
    ]
    if (written := operator.expanded(_Signals(), given)) is not None:
        return spread(written, shape)
    if operator.arity > 1:
        x = joined(given)
        source = Source(x.size // operator.arity, x, operator)
        return Signal.of(source, shape, unknown(f"the function {operator.name}"))
    x = spread(given[0], shape)
    if isinstance(operator, powers.Power) and operator.domain:
        operator = operator.above(_floor(x))
    return kinks.activated(x, of_operator(operator))


def named(name: str, *operands: Value) -> Value:
    """Take any tool's name for an operator of the table."""
    operator = lookup(name)
    if operator is None or operator.arity != len(operands):
        raise ValueError(f"{name} does not take {len(operands)} operands")
    return applied(operator, *operands)


def multiplied(a: Value, b: Value) -> Value:
    """Return a · b. Only entries in which both vary take a neuron, and equal ones a square."""
    if not isinstance(a, Signal) or not isinstance(b, Signal):
        return affine.times(a, b)
    shape = common_shape(a.shape, b.shape)
    a, b = spread(a, shape), spread(b, shape)
    operation = made(OperationKind.PRODUCT, a, b)
    first, second = a.varies, b.varies
    if not (both := first & second).all():
        linear = affine.plus(
            affine.times(a.taken(np.where(second, -1, np.arange(a.size))), ~second * b.offset),
            affine.times(
                b.taken(np.where(both | ~second, -1, np.arange(a.size))), ~first * a.offset
            ),
        )
        if both.any():
            rest = spread(
                multiplied(*(x.taken(np.flatnonzero(both)) for x in (a, b))), (both.sum(),)
            )
            linear = affine.plus(linear, rest.taken(np.where(both, both.cumsum() - 1, -1)))
        return standing_for(spread(linear, (a.size,)).taken(a.indices()), operation)
    if a.terms.keys() == b.terms.keys() and (factors := kinks.ratio(a, b)) is not None:
        return standing_for(affine.times(applied(powers.Square(), b), factors), operation)
    return Signal.of(Source(a.size, joined([a, b]), MULTIPLY), shape, operation)


def raised(base: Value, exponent: Value) -> Value:
    """Return base ** exponent, where each entry may have a constant exponent of its own."""
    if isinstance(exponent, Signal) or (exponent == exponent.flat[0]).all():
        return applied(RAISE, base, exponent)
    shape = common_shape(base.shape, exponent.shape)
    each = flat(numbers(exponent, "the exponent"), shape).tolist()
    parts = [(IDENTITY if k == 1 else of_operator(powers.power(k)), 1) for k in each]
    return kinks.activated(spread(base, shape), side_by_side(parts))


def _floor(x: Signal) -> float:
    """Return a number below all entries, if they are sums of what is never negative; else −∞."""
    least = x.offset
    for source, M in x.terms.items():
        if not isinstance(source.action, Activation) or M.min() < 0:
            return -np.inf
        lows = np.where(matrices.used_columns(M), floors(source.action, source.size), 0.0)
        if lows.min() < 0:
            return -np.inf
        least = least + M @ lows
    return float(least.min() * (1 - 1e3 * ROUNDING)) if x.offset.min() >= 0 else -np.inf


class _Signals:
    """A `Calculus` of values."""

    def constant(self, value: float) -> Value:
        return np.asarray(value)

    def number(self, value: Value) -> float | None:
        if isinstance(value, Signal) or (value != value.flat[0]).any():
            return None
        return float(value.flat[0])

    def sum(self, *parts: tuple[float, Value]) -> Value:
        total: Value = np.zeros(())
        for weight, part in parts:
            total = affine.plus(total, affine.times(part, np.asarray(weight)))
        return total

    def product(self, first: Value, second: Value) -> Value:
        return multiplied(first, second)

    def apply(self, operator: Operator, *operands: Value) -> Value:
        return applied(operator, *operands)
