"""Sums, products with constants, and other affine maps."""

import math
import string
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.signals import (
    Constant,
    Signal,
    Value,
    check_size,
    check_width,
    common_shape,
    flat,
    moved,
    spread,
)
from hz_engine.graphs import matrices
from hz_engine.numerics.arrays import Floats, Ints, numbers

_NOT_LINEAR = "both operands depend on the input, and such a product is not read"


def plus(a: Value, b: Value) -> Value:
    shape = common_shape(a.shape, b.shape)
    if not isinstance(a, Signal) and not isinstance(b, Signal):
        return np.asarray(a + b)
    left, right = spread(a, shape), spread(b, shape)
    terms = dict(left.terms)
    for source, M in right.terms.items():
        terms[source] = terms[source] + M if source in terms else M
    return Signal(terms, left.offset + right.offset, shape)


def negative(a: Value) -> Value:
    return times(a, np.asarray(-1.0)) if isinstance(a, Signal) else np.asarray(-a)


def minus(a: Value, b: Value) -> Value:
    return plus(a, negative(b))


def times(a: Value, b: Value) -> Value:
    shape = common_shape(a.shape, b.shape)
    if not isinstance(a, Signal):
        return times(b, a) if isinstance(b, Signal) else np.asarray(a * b)
    if isinstance(b, Signal):
        raise InputError(_NOT_LINEAR)
    a, factors = spread(a, shape), flat(numbers(b, "the constant"), shape)
    diagonal = matrices.from_rows(np.ones(a.size, np.intp), np.arange(a.size), factors, a.size)
    return a.mapped(diagonal, shape)


def divided(a: Value, b: Value) -> Value:
    if isinstance(b, Signal):
        raise InputError("the divisor depends on the input, and such a quotient is not read")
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
    real = (places >= 0) & (factors != 0)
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


def product(a: Value, b: Value) -> Value:
    """Return `numpy.matmul(a, b)`."""
    if isinstance(a, Signal) and isinstance(b, Signal):
        raise InputError(_NOT_LINEAR)
    if not a.shape or not b.shape or a.shape[-1] != b.shape[-min(2, len(b.shape))]:
        raise InputError(f"the shapes {a.shape} and {b.shape} cannot be multiplied")
    # Leading dimensions index a stack of matrices, and a vector is one row or one column.
    row, column = "i" * (len(a.shape) > 1), "k" * (len(b.shape) > 1)
    stack = common_shape(a.shape[:-2], b.shape[:-2])
    check_size(shape := (*stack, *a.shape[-2:-1], *(b.shape[-1:] if column else ())))
    if not isinstance(a, Signal) and not isinstance(b, Signal):
        return np.asarray(a @ b)
    x, W = (a, b) if isinstance(a, Signal) else (b, a)
    assert isinstance(x, Signal) and not isinstance(W, Signal)
    if x.size == (inner := a.shape[-1]) and W.size == inner * math.prod(shape):
        M = W.reshape(inner, -1).T if x is a else W.reshape(-1, inner)
        if math.prod(W.shape[:-2]) == 1:
            return x.mapped(numbers(M, "the weight matrix"), shape)
    return einsum(f"...{row}j,...j{column}->...{row}{column}", [a, b])


def einsum(equation: str, operands: Sequence[Value]) -> Value:
    """Return `numpy.einsum`, of which one operand is a signal."""
    labels, result = _labels(equation, [len(operand.shape) for operand in operands])
    signals = [(s, v) for s, v in zip(labels, operands, strict=True) if isinstance(v, Signal)]
    fixed = [(s, v) for s, v in zip(labels, operands, strict=True) if not isinstance(v, Signal)]
    if len(signals) != 1:
        raise InputError(_NOT_LINEAR)
    own, x = signals[0]
    order = result + "".join(dict.fromkeys(label for label in own if label not in result))

    def aligned(parts: Sequence[tuple[str, Constant]]) -> Constant:
        sizes = {k: n for s, array in parts for k, n in zip(s, array.shape, strict=True)}
        kept = "".join(label for label in order if label in sizes)
        check_size([sizes[label] for label in kept])
        array = np.einsum(f"{','.join(s for s, _ in parts)}->{kept}", *(v for _, v in parts))
        return np.expand_dims(array, [k for k, label in enumerate(order) if label not in sizes])

    weights = aligned([(s, numbers(v, "a constant")) for s, v in fixed]) if fixed else 1
    return weighted(x, aligned([(own, x.indices())]), weights, len(order) - len(result))


def _labels(equation: str, ranks: Sequence[int]) -> tuple[list[str], str]:
    """Return a letter for each axis of each operand and of the result, with `...` written out."""
    left, arrow, result = "".join(equation.split()).partition("->")
    parts = left.split(",")
    hidden = [rank - len(part.replace("...", "")) for part, rank in zip(parts, ranks, strict=True)]
    spare = "".join(letter for letter in string.ascii_letters if letter not in equation)
    dots = spare[: max(hidden)]
    if not arrow:
        result = "..." + "".join(sorted(k for k in left if k.isalpha() and left.count(k) == 1))
    labels = [p.replace("...", dots[len(dots) - n :]) for p, n in zip(parts, hidden, strict=True)]
    return labels, result.replace("...", dots)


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
) -> tuple[Floats, Floats]:
    """Return the factor and the shift that batch normalisation applies at inference."""
    square = numbers(variance, "the variance") + epsilon
    if not (square > 0).all():
        raise InputError("the variance plus epsilon is not positive")
    factor = numbers(gain, "the scale") / np.sqrt(square)
    return factor, numbers(bias, "the bias") - factor * numbers(centre, "the mean")
