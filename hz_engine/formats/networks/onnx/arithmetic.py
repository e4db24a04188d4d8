"""The affine operators."""

import math
from functools import reduce

import numpy as np

from hz_engine.arrays import Floats, numbers
from hz_engine.errors import InputError
from hz_engine.formats.networks.chain import Affine, batch_norm, check_layer_size
from hz_engine.formats.networks.onnx.values import (
    Node,
    Signal,
    Value,
    check_size,
    common_shape,
    flat,
    moved,
    spread,
)
from hz_engine.networks.activations import listed

_NOT_LINEAR = "both operands depend on the input, and their product is not piecewise linear"


def plus(a: Value, b: Value) -> Value:
    shape = common_shape(a.shape, b.shape)
    if not isinstance(a, Signal):
        return plus(b, a) if isinstance(b, Signal) else np.asarray(a + b)
    left = spread(a, shape)
    if not isinstance(b, Signal):
        return Signal(left.scaled(1, flat(numbers(b, "the constant"), shape)), shape)
    right = spread(b, shape)
    return Signal(Affine(left.dense() + right.dense(), left.b + right.b), shape)


def times(a: Value, b: Value) -> Value:
    shape = common_shape(a.shape, b.shape)
    if not isinstance(a, Signal):
        return times(b, a) if isinstance(b, Signal) else np.asarray(a * b)
    if isinstance(b, Signal):
        raise InputError(_NOT_LINEAR)
    return Signal(spread(a, shape).scaled(flat(numbers(b, "the constant"), shape)), shape)


def negative(a: Value) -> Value:
    return Signal(a.map.scaled(-1), a.shape) if isinstance(a, Signal) else np.asarray(-a)


def _kronecker(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.kron(a, b), dtype=np.float64)


def product(a: Value, b: Value) -> Value:
    """Return `numpy.matmul(a, b)`."""
    if isinstance(a, Signal) and isinstance(b, Signal):
        raise InputError(_NOT_LINEAR)
    if not a.shape or not b.shape or a.shape[-1] != b.shape[-min(2, len(b.shape))]:
        raise InputError(f"the shapes {a.shape} and {b.shape} cannot be multiplied")
    # Leading dimensions index a stack of matrices, and a vector is one row or one column.
    stack = common_shape(a.shape[:-2], b.shape[:-2])
    rows, columns = a.shape[-2:-1], b.shape[-1:] if len(b.shape) > 1 else ()
    shape = (*stack, *rows, *columns)
    check_size(shape)
    signal, weight = (a, b) if isinstance(a, Signal) else (b, a)
    assert not isinstance(weight, Signal)
    if not isinstance(signal, Signal):
        return np.asarray(weight @ signal)
    if math.prod(weight.shape[:-2]) != 1:
        raise InputError(f"the weight has shape {weight.shape}; expected one matrix")
    check_layer_size(math.prod(shape), signal.map.b.size)
    W = numbers(weight, "the weight matrix")
    if signal is a:
        M: Floats = W.reshape(a.shape[-1], -1).T
        copies = math.prod((*stack, *rows))
    else:
        M = _kronecker(W.reshape(-1, a.shape[-1]), np.eye(math.prod(columns)))
        copies = math.prod(stack)
    return Signal(signal.map.then(_kronecker(np.eye(copies), M) if copies > 1 else M), shape)


def _operands(node: Node) -> tuple[Value, Value]:
    """Return two operands. Before opset 7, `axis` says where the second lines up."""
    a, b = node.value(0), node.value(1)
    if node.opset < 7 and node.attributes.pop("broadcast", 0) and "axis" in node.attributes:
        padding = len(a.shape) - node.attributes.pop("axis") - len(b.shape)
        if not 0 <= padding <= len(a.shape) - len(b.shape):
            raise InputError(f"the shapes {a.shape} and {b.shape} do not match on this axis")
        b = moved(b, lambda entries: entries.reshape(entries.shape + (1,) * padding))
    return a, b


def _note(node: Node, a: Value, symbol: str, b: Value) -> None:
    if isinstance(a, Signal) == isinstance(b, Signal):
        return
    if isinstance(b, Signal) or (b != (symbol in "*/")).any():
        left, right = ("x" if isinstance(v, Signal) else listed(v) for v in (a, b))
        node.note(f"{left} {symbol} {right}")


def add(node: Node) -> Value:
    a, b = _operands(node)
    # After a weight matrix, it is the layer's own bias.
    if any(isinstance(v, Signal) and v.map.W is None for v in (a, b)):
        _note(node, a, "+", b)
    return plus(a, b)


def subtract(node: Node) -> Value:
    a, b = _operands(node)
    _note(node, a, "-", b)
    return plus(a, negative(b))


def multiply(node: Node) -> Value:
    a, b = _operands(node)
    _note(node, a, "*", b)
    return times(a, b)


def divide(node: Node) -> Value:
    a, b = _operands(node)
    if isinstance(b, Signal):
        raise InputError("the divisor depends on the input, which is not piecewise linear")
    if not b.all():
        raise InputError("it divides by zero")
    if isinstance(a, Signal):
        _note(node, a, "/", b)
        return times(a, 1 / numbers(b, "the divisor"))
    common_shape(a.shape, b.shape)
    # The cast rounds a quotient of integers towards zero, as ONNX does.
    return np.asarray(a / b).astype(a.dtype)


def total(node: Node) -> Value:
    return reduce(plus, node.values())


def gemm(node: Node) -> Value:
    operands = []
    for k, flag in enumerate(("transA", "transB")):
        value = node.value(k)
        if isinstance(value, Signal) and len(value.shape) > 2:
            # Caffe2 flattened such an operand, and MATLAB's opset-6 files count on it.
            value = Signal(value.map, (value.shape[0], math.prod(value.shape[1:])))
        if len(value.shape) != 2 and not (k == 0 and isinstance(value, Signal) and value.shape):
            raise InputError(f"operand {k + 1} has shape {value.shape}; expected a matrix")
        operands.append(moved(value, np.transpose) if node.attributes.pop(flag, 0) else value)
    result = product(*operands)
    alpha, beta = (np.asarray(node.attributes.pop(name, 1.0)) for name in ("alpha", "beta"))
    if node.opset < 7:
        node.attributes.pop("broadcast", 0)
    result = times(result, alpha)
    if not node.given(2):
        return result
    offset = node.value(2)
    if math.prod(common_shape(offset.shape, result.shape)) != math.prod(result.shape):
        raise InputError(f"the bias has shape {offset.shape}; expected it to fit {result.shape}")
    return plus(result, times(offset, beta))


def convolution(node: Node) -> Value:
    """Write a convolution out as a dense matrix."""
    x, kernel, pop = node.signal(0), node.floats(1), node.attributes.pop
    rank, groups = len(x.shape) - 2, pop("group", 1)
    if rank < 1 or kernel.ndim != rank + 2 or kernel.shape[1] * groups != x.shape[1]:
        raise InputError(f"the kernel of shape {kernel.shape} does not fit the input {x.shape}")
    filters, channels, *window = kernel.shape
    size, window_size = np.array(x.shape[2:]), np.array(window)
    strides, dilations = (np.array(pop(name, [1] * rank)) for name in ("strides", "dilations"))
    pads = np.array(pop("pads", [0] * 2 * rank))
    if (
        list(pop("kernel_shape", window)) != window
        or filters % groups
        or not (strides.size == dilations.size == pads.size / 2 == rank)
        or min(strides.min(), dilations.min(), pads.min() + 1) < 1
    ):
        raise InputError("kernel_shape, group, strides, dilations or pads does not fit the kernel")
    reach = (window_size - 1) * dilations + 1
    before, after = pads.reshape(2, rank)
    mode = pop("auto_pad", b"NOTSET").decode()
    if mode not in ("NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER") or (
        mode != "NOTSET" and pads.any()
    ):
        raise InputError(f"auto_pad {mode!r} with pads {pads.tolist()} is not supported")
    if mode.startswith("SAME"):
        padding = np.maximum((-(-size // strides) - 1) * strides + reach - size, 0)
        before = (padding + (mode == "SAME_LOWER")) // 2
        after = padding - before
    out = ((size + before + after - reach) // strides + 1).tolist()
    if min(out) < 1:
        raise InputError(f"the kernel of shape {kernel.shape} is larger than the input {x.shape}")
    check_layer_size(x.shape[0] * filters * math.prod(out), x.map.b.size)

    M = np.zeros((filters, math.prod(out), x.shape[1], math.prod(x.shape[2:])))
    corners = np.indices(out).reshape(rank, -1).T * strides - before
    own = np.arange(filters)[:, None, None]
    seen = own // (filters // groups) * channels + np.arange(channels)
    for tap in np.ndindex(*window):
        places = corners + np.array(tap) * dilations
        inside = np.flatnonzero(((places >= 0) & (places < size)).all(axis=1))
        sources = np.ravel_multi_index(tuple(places[inside].T), x.shape[2:])
        M[own, inside[:, None], seen, sources[:, None]] = kernel[(..., *tap)][:, None, :]
    W = _kronecker(np.eye(x.shape[0]), M.reshape(filters * math.prod(out), -1))
    result = Signal(x.map.then(W), (x.shape[0], filters, *out))
    return plus(result, node.floats(2).reshape(filters, *[1] * rank)) if node.given(2) else result


def batch_normalisation(node: Node) -> Value:
    x, pop = node.signal(0), node.attributes.pop
    if pop("training_mode", 0) or node.n_outputs > 1 or not pop("is_test", 1):
        raise InputError("it is in training mode; export the model in evaluation mode")
    if not pop("spatial", 1) and math.prod(x.shape[2:]) > 1:
        raise InputError("spatial = 0 is not supported")
    pop("momentum", None)  # It matters only in training.
    channels = x.shape[1] if len(x.shape) > 1 else 1
    gain, bias, mean, variance = parts = [node.floats(k).ravel() for k in range(1, 5)]
    if any(part.size != channels for part in parts):
        raise InputError(f"its parameters do not have {channels} entries, one for each channel")
    factor, shift = (
        part.reshape(-1, *[1] * (len(x.shape) - 2))
        for part in batch_norm(gain, bias, mean, variance, pop("epsilon", 1e-5))
    )
    node.note(f"x * {listed(factor)} + {listed(shift)}")
    return plus(times(x, factor), shift)
