"""Activations, maxima and choices: all that is not affine."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.affine import minus, negative, plus, scaled, times, weighted
from hz_engine.formats.networks.graph.signals import (
    Constant,
    Shape,
    Signal,
    Source,
    Value,
    as_signal,
    combined,
    common_shape,
    flat,
    joined,
    made,
    rearranged,
    spread,
    standing_for,
    unknown,
)
from hz_engine.graphs import matrices
from hz_engine.graphs.ops.activation import (
    Activation,
    is_identity,
    is_one_rising_function,
    side_by_side,
)
from hz_engine.graphs.unfolded import OperationKind
from hz_engine.numerics.arrays import Floats, Ints, Sparse, numbers


def activated(x: Value, f: Activation) -> Value:
    if not isinstance(x, Signal):
        return f(x.ravel()).reshape(x.shape).astype(x.dtype)
    if is_identity(f):
        return x
    operation = made(OperationKind.ACTIVATION, x, data=f)
    result = Signal.of(Source(x.size, x, f), x.shape, operation)
    if (varies := x.varies).all():
        return result
    # Padding and the like need no neurons.
    result = result.taken(np.where(varies, np.arange(x.size), -1))
    return Signal(result.terms, np.where(varies, 0, f(x.offset)), x.shape, operation)


def per_neuron(constant: Constant, shape: Shape) -> Floats:
    """Return a parameter of an activation: one number if that will do."""
    entries = flat(constant, shape)
    return np.asarray(entries[0]) if (entries == entries[0]).all() else entries


def leaky(x: Value, slope: Constant) -> Value:
    return activated(x, Activation.leaky_relu(per_neuron(slope, x.shape)))


def clipped(x: Value, lower: Value | float, upper: Value | float) -> Value:
    """Return `min(max(x, lower), upper)`, which is `upper` where the limits cross."""
    if isinstance(lower, Signal) or isinstance(upper, Signal) or not isinstance(x, Signal):
        ends = [end if isinstance(end, Signal) else np.asarray(end) for end in (lower, upper)]
        return minimum([maximum([x, ends[0]]), ends[1]])
    low, high = (numbers(end, "a limit", infinite=True) for end in (lower, upper))
    shape = common_shape(x.shape, low.shape, high.shape)
    low, high = per_neuron(low, shape), per_neuron(high, shape)
    return activated(spread(x, shape), Activation.clip(np.minimum(low, high), high))


def hard_sigmoid(x: Value, slope: float = 1 / 6, middle: float = 0.5) -> Value:
    return activated(scaled(x, slope, middle), Activation.clip(0, 1))


def soft_shrink(x: Value, threshold: float) -> Value:
    return minus(x, activated(x, Activation.clip(-threshold, threshold)))


def maximum(values: Sequence[Value]) -> Value:
    return _extreme(values, least=False)


def minimum(values: Sequence[Value]) -> Value:
    return _extreme(values, least=True)


def _extreme(values: Sequence[Value], *, least: bool) -> Value:
    shape = common_shape(*(value.shape for value in values))
    signals = [spread(value, shape) for value in values if isinstance(value, Signal)]
    constants = [value for value in values if not isinstance(value, Signal)]
    pick = np.minimum if least else np.maximum
    if not signals:
        return np.asarray(reduce(pick, constants))
    result: Value = signals[0]
    if len(signals) > 1:
        sides = rearranged(signals, lambda *parts: np.stack(parts, axis=-1))
        result = (smallest if least else largest)(sides, sides.indices())
    if not constants:
        return result
    limit = np.asarray(reduce(pick, constants))
    return clipped(result, -np.inf, limit) if least else clipped(result, limit, np.inf)


def smallest(x: Signal, groups: Ints) -> Value:
    return negative(largest(as_signal(negative(x)), groups))


def largest(x: Signal, groups: Ints) -> Value:
    """Return the largest of the entries that the last axis of `groups` lists; -1 lists none."""
    operation = made(OperationKind.LARGEST, x, data=groups.reshape(-1, groups.shape[-1]))
    return standing_for(_largest(x, groups), operation)


def _largest(x: Signal, groups: Ints) -> Value:
    if len(x.terms) == 1 and not x.offset.any():
        ((source, M),) = x.terms.items()
        picked, f = matrices.picked(M), source.action
        rises = isinstance(f, Activation) and is_one_rising_function(f)
        if source.argument is not None and picked is not None and rises:
            # Such a function commutes with the maximum, and then takes one neuron a group.
            assert isinstance(f, Activation)
            return activated(largest(source.argument.taken(picked), groups), f)
    shape, groups = groups.shape[:-1], groups.reshape(-1, groups.shape[-1])
    groups = np.take_along_axis(groups, np.argsort(groups < 0, axis=1, kind="stable"), axis=1)
    while groups.shape[1] > 1:
        x, groups = _round(x, groups)
    return x.taken(groups.reshape(shape))


def _round(x: Signal, groups: Ints) -> tuple[Signal, Ints]:
    """Halve each group, by max(a, b) = b + ReLU(a - b)."""
    if groups.shape[1] % 2:
        groups = np.pad(groups, [(0, 0), (0, 1)], constant_values=-1)
    first, second = groups[:, ::2], groups[:, 1::2]
    paired = second >= 0
    if not paired.any():
        return x, first
    # Windows that overlap share their pairs.
    keys, places = np.unique(first[paired] * x.size + second[paired], return_inverse=True)
    pairs, n = np.stack(np.divmod(keys, x.size), axis=1), keys.size
    argument = joined([weighted(x, pairs, [1, -1]), x.taken(pairs[:, 1])])
    f = side_by_side([(Activation.relu(), n), (Activation.identity(), n)])
    both = Signal.of(
        Source(2 * n, argument, f), (2 * n,), made(OperationKind.ACTIVATION, argument, data=f)
    )
    winners = weighted(both, np.arange(2 * n).reshape(2, n).T, 1)
    alone = (first >= 0) & ~paired
    following = np.full(first.shape, -1)
    following[paired], following[alone] = places, n + np.arange(alone.sum())
    return joined([winners, x.taken(first[alone])]), following


@dataclass(frozen=True, eq=False)
class Comparison:
    """Whether `margin` is positive. At zero it is left open, so no choice may jump there."""

    margin: Signal

    @property
    def shape(self) -> Shape:
        return self.margin.shape


def negated(condition: object) -> Comparison:
    if not isinstance(condition, Comparison):
        raise InputError("its operand is not a comparison")
    return Comparison(as_signal(negative(condition.margin)))


def greater(a: Value, b: Value) -> Comparison:
    return Comparison(as_signal(minus(a, b)))


def chosen(condition: Comparison | Value, a: Value, b: Value) -> Value:
    """Return `numpy.where`. On a comparison, `a - b` must be a multiple of its margin."""
    shape = common_shape(condition.shape, a.shape, b.shape)
    if isinstance(condition, Signal):
        raise InputError("the condition is neither a constant nor a comparison")
    if not isinstance(condition, Comparison):
        return combined([a, b], lambda yes, no: np.where(condition, yes, no))
    margin, gap = spread(condition.margin, shape), spread(minus(a, b), shape)
    if (factors := ratio(gap, margin)) is None:
        raise InputError(
            "its two sides are not seen to meet where the condition changes, so it may jump; "
            "write it with a maximum, a minimum or a clip"
        )
    result = plus(b, times(activated(margin, Activation.relu()), factors))
    return standing_for(result, unknown("a choice by a comparison"))


def ratio(a: Signal, b: Signal) -> Floats | None:
    """Return a / b, if each entry of a is a fixed multiple of that of b."""
    sources = {**b.terms, **a.terms}
    M, G = (_coefficients(signal, list(sources)) for signal in (b, a))
    squares = M.multiply(M).sum(axis=1)
    factors = M.multiply(G).sum(axis=1) / np.where(squares > 0, squares, 1)
    # Only the rounding of the ratio and of the matrices is forgiven, entry by entry.
    excess = abs(G - M.multiply(factors[:, None])) - 2.0**-46 * abs(G)
    return None if excess.max() > 0 else np.asarray(factors).reshape(a.shape)


def _coefficients(x: Signal, sources: Sequence[Source]) -> Sparse:
    blocks = [x.terms.get(s, sparse.csr_array((x.size, s.size))) for s in sources]
    return sparse.hstack([*map(matrices.as_sparse, (*blocks, x.offset[:, None]))], format="csr")
