"""Sums, products with constants, and other affine maps."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.signals import (
    Signal,
    Value,
    as_signal,
    check_width,
    common_shape,
    flat,
    made,
    moved,
    spread,
    standing_for,
)
from hz_engine.graphs import matrices
from hz_engine.graphs.unfolded import OperationKind
from hz_engine.numerics.arrays import Floats, Ints, numbers


def plus(a: Value, b: Value) -> Value:
    shape = common_shape(a.shape, b.shape)
    if not isinstance(a, Signal) and not isinstance(b, Signal):
        return np.asarray(a + b)
    left, right = spread(a, shape), spread(b, shape)
    terms = dict(left.terms)
    for source, M in right.terms.items():
        terms[source] = (
            matrices.added(terms[source], M, zeros=source.partial) if source in terms else M
        )
    return Signal(terms, left.offset + right.offset, shape, made(OperationKind.SUM, left, right))


def negative(a: Value) -> Value:
    return times(a, np.asarray(-1.0)) if isinstance(a, Signal) else np.asarray(-a)


def minus(a: Value, b: Value) -> Value:
    return plus(a, negative(b))


def times(a: Value, b: Value) -> Value:
    shape = common_shape(a.shape, b.shape)
    if not isinstance(a, Signal):
        return times(b, a) if isinstance(b, Signal) else np.asarray(a * b)
    if isinstance(b, Signal):
        raise InputError("both operands depend on the input; expected a constant factor")
    a, factors = spread(a, shape), flat(numbers(b, "the constant"), shape)
    diagonal = matrices.from_rows(np.ones(a.size, np.intp), np.arange(a.size), factors, a.size)
    return a.mapped(diagonal, shape)


def divided(a: Value, b: Value) -> Value:
    if isinstance(b, Signal):
        raise InputError("the divisor depends on the input, which is not read here")
    if not b.all():
        raise InputError("it divides by zero")
    return times(a, np.asarray(1 / numbers(b, "the divisor")))


def scaled(x: Value, factor: ArrayLike, shift: ArrayLike = 0) -> Value:
    return plus(times(x, numbers(factor, "the scale")), numbers(shift, "the offset"))


def weighted(x: Signal, indices: Ints, weights: ArrayLike, summed: int = 1) -> Signal:
    """Return `x[indices] * weights`, summed over the last few axes. The index -1 gives a zero."""
    full = np.broadcast_shapes(indices.shape, np.shape(weights))
    shape = full[: len(full) - summed]
    check_width(size := math.prod(shape))
    matrices.check_entries(math.prod(full))
    factors = np.broadcast_to(numbers(weights, "the weights"), full)
    places = np.broadcast_to(indices.astype(np.int32), full)
    real = (places >= 0) & ((factors != 0) | x.partial)
    M = matrices.from_rows(real.reshape(size, -1).sum(axis=1), places[real], factors[real], x.size)
    M.sum_duplicates()
    return x.mapped(M, shape)


def grouped(x: Signal, axes: Sequence[int], keep: bool) -> Ints:
    """Return the indices of `x`, with the axes that a reduction removes joined in a last one."""
    indices = np.moveaxis(x.indices(), axes, range(-len(axes), 0))
    gone = {axis % len(x.shape) for axis in axes}
    shape = [1 if k in gone else n for k, n in enumerate(x.shape) if keep or k not in gone]
    return indices.reshape(*shape, -1)


def total(x: Signal, groups: Ints) -> Signal:
    return weighted(x, groups, 1)


def mean(x: Signal, groups: Ints) -> Signal:
    """Return the mean of each group of entries, without those of index -1."""
    return weighted(x, groups, 1 / np.maximum((groups >= 0).sum(axis=-1, keepdims=True), 1))


def along(x: Signal, axis: int, M: Floats) -> Value:
    """Apply a matrix to every line of entries that runs along an axis."""
    lines = np.moveaxis(x.indices(), axis, -1)[..., None, :]
    return moved(weighted(x, lines, M), lambda entries: np.moveaxis(entries, -1, axis))


def probed(x: Signal, function: Callable[[Floats], Floats]) -> Signal:
    """Apply a function that is known to be linear, by calling it on each unit vector."""
    columns, stored = [], 0
    result = function(np.zeros(x.shape))
    for k in range(x.size):
        unit = np.zeros(x.size)
        unit[k] = 1
        image = function(unit.reshape(x.shape)).ravel()
        places = np.flatnonzero(image)
        matrices.check_entries(stored := stored + places.size)
        columns.append((places, image[places]))
    places, entries = (np.concatenate(part) for part in zip(*columns, strict=True))
    counts = np.array([len(column) for column, _ in columns])
    transposed = matrices.from_rows(counts, places, entries, result.size)
    return x.mapped(sparse.csr_array(transposed.T), result.shape)


def batch_norm(
    gain: ArrayLike, bias: ArrayLike, centre: ArrayLike, variance: ArrayLike, epsilon: float
) -> tuple[Floats, Floats, Floats]:
    """Return the factor and the shift of batch normalisation, and what is `cancelled` in that."""
    square = numbers(variance, "the variance") + epsilon
    if not (square > 0).all():
        raise InputError("the variance plus epsilon is not positive")
    factor = numbers(gain, "the scale") / np.sqrt(square)
    taken = factor * numbers(centre, "the mean")
    return factor, numbers(bias, "the bias") - taken, 2 * np.abs(taken)


def cancelled(x: Value, sizes: Floats) -> Value:
    """Record that the model has constants of these sizes in `x`, which cancel in real numbers."""
    return standing_for(x, made(OperationKind.CANCELLED, as_signal(x), data=flat(sizes, x.shape)))
