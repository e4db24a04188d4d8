"""The operators that make constants, or move entries without changing them."""

import math

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.chain import Affine
from hz_engine.formats.networks.onnx.tensors import dtype_of
from hz_engine.formats.networks.onnx.values import (
    Constant,
    Node,
    Signal,
    Value,
    check_size,
    common_shape,
    moved,
)


def constant(node: Node) -> Value:
    kinds = {"value": None, "value_float": np.float32, "value_int": np.int64}
    for name in node.attributes:
        if (kind := name.removesuffix("s")) in kinds:
            return np.asarray(node.attributes.pop(name), dtype=kinds[kind])
    raise InputError(f"it has {sorted(node.attributes)}; expected a dense numeric value")


def constant_of_shape(node: Node) -> Value:
    shape = tuple(node.constant(0).tolist())
    check_size(shape)
    return np.full(shape, np.reshape(node.attributes.pop("value", np.float32(0)), ()))


def shape_of(node: Node) -> Value:
    start, end = node.attributes.pop("start", 0), node.attributes.pop("end", None)
    return np.array(node.value(0).shape[start:end], dtype=np.int64)


def dropout(node: Node) -> Value:
    training = node.given(2) and node.constant(2).any()
    if training or (node.opset < 7 and not node.attributes.pop("is_test", 0)):
        raise InputError("it is in training mode; export the model in evaluation mode")
    for unused in ("ratio", "seed"):
        node.attributes.pop(unused, None)
    return node.value(0)


def cast(node: Node) -> Value:
    return _converted(node, dtype_of(node.attributes.pop("to")))


def cast_like(node: Node) -> Value:
    like = node.value(1)
    return _converted(node, np.dtype(np.float64) if isinstance(like, Signal) else like.dtype)


def _converted(node: Node, dtype: np.dtype[np.generic]) -> Value:
    value = node.value(0)
    for unused in ("saturate", "round_mode"):  # They concern 8-bit floats only.
        node.attributes.pop(unused, None)
    if not isinstance(value, Signal):
        return value.astype(dtype)
    if dtype in (np.float32, np.float64):
        return value
    raise InputError(f"a cast to {dtype} rounds its values; expected float32 or float64")


def flatten(node: Node) -> Value:
    x, axis = node.value(0), node.attributes.pop("axis", 1)
    if abs(axis) > len(x.shape):
        raise InputError(f"axis {axis} does not fit the shape {x.shape}")
    return moved(x, lambda entries: entries.reshape(math.prod(x.shape[:axis]), -1))


def reshape(node: Node) -> Value:
    x, shape = node.value(0), node.constant(1).tolist()
    if not node.attributes.pop("allowzero", 0):
        shape = [length or x.shape[k] for k, length in enumerate(shape)]
    return moved(x, lambda entries: entries.reshape(shape))


def squeeze(node: Node) -> Value:
    axes = node.integers(1, "axes")
    return moved(node.value(0), lambda entries: entries.squeeze(tuple(axes) if axes else None))


def unsqueeze(node: Node) -> Value:
    axes = tuple(node.integers(1, "axes") or ())
    return moved(node.value(0), lambda entries: np.expand_dims(entries, axes))


def transpose(node: Node) -> Value:
    order = node.attributes.pop("perm", None)
    return moved(node.value(0), lambda entries: entries.transpose(order))


def expand(node: Node) -> Value:
    shape = common_shape(node.value(0).shape, tuple(node.constant(1).tolist()))
    return moved(node.value(0), lambda entries: np.broadcast_to(entries, shape))


def gather(node: Node) -> Value:
    x, indices, axis = node.value(0), node.constant(1), node.attributes.pop("axis", 0)
    check_size((math.prod(x.shape) // x.shape[axis], indices.size))
    return moved(x, lambda entries: entries.take(indices, axis))


def select(node: Node) -> Value:
    """Slice."""
    x = node.value(0)
    starts, ends = node.integers(1, "starts") or [], node.integers(2, "ends") or []
    axes = node.integers(3, "axes") or range(len(starts))
    steps = node.integers(4, "steps") or [1] * len(starts)
    window = [slice(None)] * len(x.shape)
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        # Going backwards from before the first entry, Python takes nothing and ONNX takes that one.
        window[axis] = slice(max(start, -x.shape[axis]), end, step)
    return moved(x, lambda entries: entries[tuple(window)])


def concatenate(node: Node) -> Value:
    parts, axis = node.values(), node.attributes.pop("axis")
    check_size((sum(math.prod(part.shape) for part in parts),))
    signals = [part for part in parts if isinstance(part, Signal)]
    if not signals:
        return np.concatenate([node.constant(k) for k in range(len(parts))], axis)
    width = signals[0].map.dense().shape[1]
    maps, indices, start = [], [], 0
    for part in parts:
        size = math.prod(part.shape)
        maps.append(part.map if isinstance(part, Signal) else _fixed(part, width))
        indices.append(np.arange(start, start + size).reshape(part.shape))
        start += size
    order = np.concatenate(indices, axis)
    return Signal(Affine.stacked(maps).rows(order), order.shape)


def _fixed(values: Constant, width: int) -> Affine:
    check_size((values.size, width))
    return Affine(np.zeros((values.size, width)), values.astype(np.float64).ravel())
