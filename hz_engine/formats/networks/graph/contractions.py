"""Matrix products and other sums of products."""

import math
import string
from collections.abc import Sequence
from functools import reduce

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.affine import weighted
from hz_engine.formats.networks.graph.functions import multiplied
from hz_engine.formats.networks.graph.signals import (
    Constant,
    Signal,
    Value,
    as_signal,
    check_size,
    common_shape,
    standing_for,
    unknown,
)
from hz_engine.numerics.arrays import numbers


def matmul(a: Value, b: Value) -> Value:
    """Return `numpy.matmul(a, b)`."""
    if not a.shape or not b.shape or a.shape[-1] != b.shape[-min(2, len(b.shape))]:
        raise InputError(f"the shapes {a.shape} and {b.shape} cannot be multiplied")
    # Leading dimensions index a stack of matrices, and a vector is one row or one column.
    row, column = "i" * (len(a.shape) > 1), "k" * (len(b.shape) > 1)
    stack = common_shape(a.shape[:-2], b.shape[:-2])
    check_size(shape := (*stack, *a.shape[-2:-1], *(b.shape[-1:] if column else ())))
    if not isinstance(a, Signal) and not isinstance(b, Signal):
        return np.asarray(a @ b)
    x, W = (a, b) if isinstance(a, Signal) else (b, a)
    inner = a.shape[-1]
    if (
        isinstance(x, Signal)
        and not isinstance(W, Signal)
        and x.size == inner
        and W.size == inner * math.prod(shape)
    ):
        M = W.reshape(inner, -1).T if x is a else W.reshape(-1, inner)
        if math.prod(W.shape[:-2]) == 1:
            return x.mapped(numbers(M, "the weight matrix"), shape)
    return einsum(f"...{row}j,...j{column}->...{row}{column}", [a, b])


def einsum(equation: str, operands: Sequence[Value]) -> Value:
    """Return `numpy.einsum`, of which some operand is a signal."""
    labels, result = _labels(equation, [len(operand.shape) for operand in operands])
    signals = [(s, v) for s, v in zip(labels, operands, strict=True) if isinstance(v, Signal)]
    fixed = [(s, v) for s, v in zip(labels, operands, strict=True) if not isinstance(v, Signal)]
    own = "".join(s for s, _ in signals)
    order = result + "".join(dict.fromkeys(label for label in own if label not in result))

    def aligned(parts: Sequence[tuple[str, Constant]]) -> Constant:
        sizes = {k: n for s, array in parts for k, n in zip(s, array.shape, strict=True)}
        kept = "".join(label for label in order if label in sizes)
        check_size([sizes[label] for label in kept])
        array = np.einsum(f"{','.join(s for s, _ in parts)}->{kept}", *(v for _, v in parts))
        return np.expand_dims(array, [k for k, label in enumerate(order) if label not in sizes])

    weights = aligned([(s, numbers(v, "a constant")) for s, v in fixed]) if fixed else 1
    factors: list[Value] = [v.taken(aligned([(s, v.indices())])) for s, v in signals]
    x = as_signal(reduce(multiplied, factors))
    y = weighted(x, x.indices(), weights, len(order) - len(result))
    merged = len(fixed) > 1 or any(label not in order for s, _ in fixed for label in s)
    return standing_for(y, unknown("an einsum that sums constants")) if merged else y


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
