"""Softmax, norms and normalisation. The last axis of `groups` lists entries that go together."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import affine, kinks
from hz_engine.formats.networks.graph.functions import multiplied, named, raised
from hz_engine.formats.networks.graph.signals import Signal, Value, as_signal, concatenated, unknown
from hz_engine.graphs.ops.activation import Activation
from hz_engine.numerics.arrays import Ints


def log_sum_exp(x: Signal, groups: Ints) -> Signal:
    """log(eᵃ + eᵇ) = b + softplus(a − b), which cannot overflow and needs no quotient."""
    y = _in_pairs(x, groups, lambda a, b: affine.plus(b, named("softplus", affine.minus(a, b))))
    return replace(y, operation=unknown("a softmax or a logarithm of a sum of exponentials"))


def product(x: Signal, groups: Ints) -> Signal:
    return _in_pairs(x, groups, multiplied)


def sum_of_squares(x: Signal, groups: Ints) -> Signal:
    return affine.total(as_signal(named("square", x)), groups)


def norm(x: Signal, groups: Ints, order: float) -> Value:
    if order == 2:
        return named("sqrt", sum_of_squares(x, groups))
    if order == 0:
        raise InputError("the norm of order 0 counts entries, which jumps")
    magnitudes = as_signal(kinks.activated(x, Activation.abs()))
    if np.isinf(order):
        return (kinks.largest if order > 0 else kinks.smallest)(magnitudes, groups)
    total = affine.total(as_signal(raised(magnitudes, np.asarray(order))), groups)
    return raised(total, np.asarray(1 / order))


def softmax(x: Signal, axes: Sequence[int], *, log: bool = False) -> Signal:
    groups = affine.grouped(x, axes, keep=True)
    result = affine.minus(x, log_sum_exp(x, groups))
    result = as_signal(result if log else named("exp", result))
    return replace(result, scores=x.scores or x) if groups.shape[-1] == x.size else result


def centred(x: Signal, axes: Sequence[int]) -> Signal:
    return as_signal(affine.minus(x, affine.mean(x, affine.grouped(x, axes, keep=True))))


def normalised(x: Signal, axes: Sequence[int], epsilon: float) -> Value:
    """Return x / √(mean x² + epsilon). Of a `centred` x, that is layer normalisation."""
    squares = affine.mean(as_signal(named("square", x)), affine.grouped(x, axes, keep=True))
    return multiplied(x, raised(affine.scaled(squares, 1, epsilon), np.asarray(-0.5)))


def by_groups(x: Signal, count: int, epsilon: float) -> Signal:
    """Normalise so many groups of the channels of (batch, channel, ...), each by itself."""
    if x.shape[1] % count:
        raise InputError(f"its {x.shape[1]} channels do not make {count} equal groups")
    rows = x.taken(x.indices().reshape(x.shape[0], count, -1))
    return as_signal(normalised(centred(rows, [2]), [2], epsilon)).taken(x.indices())


def _in_pairs(x: Signal, groups: Ints, join: Callable[[Signal, Signal], Value]) -> Signal:
    x = x.taken(groups)
    while (count := x.shape[-1]) > 1:
        first, second, odd = np.split(x.indices(), [count // 2, count - count % 2], axis=-1)
        pairs = join(x.taken(first), x.taken(second))
        x = as_signal(concatenated([pairs, x.taken(odd)], -1) if odd.size else pairs)
    return x.taken(x.indices()[..., 0])
