"""Arithmetic, and the functions of the table."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import affine, functions, smooth
from hz_engine.formats.networks.graph.affine import batch_norm, minus, plus, times
from hz_engine.formats.networks.graph.contractions import einsum as contracted
from hz_engine.formats.networks.graph.contractions import matmul
from hz_engine.formats.networks.graph.kinks import Comparison
from hz_engine.formats.networks.graph.signals import Signal, Value, check_size, common_shape, moved
from hz_engine.formats.networks.onnx.node import OnnxNode
from hz_engine.graphs.ops.activation import listed
from hz_engine.numerics.arrays import Ints


def _operands(node: OnnxNode) -> tuple[Value, Value]:
    """Return two operands. Before opset 7, `axis` says where the second lines up."""
    a, b = node.value(0), node.value(1)
    if node.opset < 7 and node.attributes.pop("broadcast", 0) and "axis" in node.attributes:
        padding = len(a.shape) - node.attributes.pop("axis") - len(b.shape)
        if not 0 <= padding <= len(a.shape) - len(b.shape):
            raise InputError(f"the shapes {a.shape} and {b.shape} do not match on this axis")
        b = moved(b, lambda entries: entries.reshape(entries.shape + (1,) * padding))
    return a, b


def _note(node: OnnxNode, a: Value, symbol: str, b: Value) -> None:
    if isinstance(a, Signal) == isinstance(b, Signal):
        return
    if isinstance(b, Signal) or (b != (symbol in "*/")).any():
        left, right = ("x" if isinstance(v, Signal) else listed(v) for v in (a, b))
        node.note(f"{left} {symbol} {right}")


def add(node: OnnxNode) -> Value:
    a, b = _operands(node)
    # After a weight matrix, it is the layer's own bias.
    if any(isinstance(v, Signal) and not v.has_weights for v in (a, b)):
        _note(node, a, "+", b)
    return plus(a, b)


def subtract(node: OnnxNode) -> Value:
    a, b = _operands(node)
    _note(node, a, "-", b)
    return minus(a, b)


def multiply(node: OnnxNode) -> Value:
    if any(isinstance(each, Comparison) for each in node.inputs):
        return smooth.product(node.operand(0), node.operand(1))
    a, b = _operands(node)
    _note(node, a, "*", b)
    return smooth.product(a, b)


def divide(node: OnnxNode) -> Value:
    a, b = _operands(node)
    _note(node, a, "/", b)
    if isinstance(a, Signal) or isinstance(b, Signal):
        return smooth.quotient(a, b)
    common_shape(a.shape, b.shape)
    if a.dtype.kind == "f":
        return np.asarray(a / b)
    if not b.all():
        raise InputError("it divides by zero")
    # ONNX rounds a quotient of integers towards zero.
    return np.asarray((a - np.fmod(a, b)) // b)


def power(node: OnnxNode) -> Value:
    return functions.raised(*_operands(node))


def function(node: OnnxNode) -> Value:
    """An operator of the table, which ONNX calls by one of its names."""
    return functions.named(node.entry.op_type, node.value(0))


def total(node: OnnxNode) -> Value:
    return reduce(plus, node.values())


def mean(node: OnnxNode) -> Value:
    return affine.divided(total(node), np.asarray(len(node.inputs)))


def einsum(node: OnnxNode) -> Value:
    return contracted(node.text("equation", ""), node.values())


def reduction(node: OnnxNode, function: Callable[[Signal, Ints], Value]) -> Value:
    x, axes = node.signal(0), node.integers(1, "axes") or []
    if not node.attributes.pop("noop_with_empty_axes", 0):
        axes = axes or list(range(len(x.shape)))
    return function(x, affine.grouped(x, axes, node.attributes.pop("keepdims", 1)))


def running_sum(node: OnnxNode) -> Value:
    x, axis = node.signal(0), node.constant(1).item()
    check_size((x.shape[axis], x.shape[axis]))
    M = np.tri(x.shape[axis], k=-1 if node.attributes.pop("exclusive", 0) else 0)
    return affine.along(x, axis, M.T if node.attributes.pop("reverse", 0) else M)


def gemm(node: OnnxNode) -> Value:
    operands = []
    for k, flag in enumerate(("transA", "transB")):
        value = node.value(k)
        if isinstance(value, Signal) and len(value.shape) > 2 and node.opset < 29:
            # Caffe2 flattened such an operand, and MATLAB's opset-6 files count on it.
            value = replace(value, shape=(value.shape[0], math.prod(value.shape[1:])))
        any_rank = k == 0 and (isinstance(value, Signal) or node.opset >= 29)
        if len(value.shape) != 2 and not (any_rank and value.shape):
            raise InputError(f"operand {k + 1} has shape {value.shape}; expected a matrix")
        swapped = node.attributes.pop(flag, 0) and len(value.shape) > 1
        operands.append(moved(value, np.matrix_transpose) if swapped else value)
    result = matmul(*operands)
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


def batch_normalisation(node: OnnxNode) -> Value:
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
    factor, shift, hidden = (
        part.reshape(-1, *[1] * (len(x.shape) - 2))
        for part in batch_norm(gain, bias, mean, variance, pop("epsilon", 1e-5))
    )
    node.note(f"x * {listed(factor)} + {listed(shift)}")
    return affine.cancelled(plus(times(x, factor), shift), hidden)
