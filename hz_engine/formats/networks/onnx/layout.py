"""The operators that make constants, or move entries without changing them."""

import math
from functools import partial

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.kinks import Comparison
from hz_engine.formats.networks.graph.signals import (
    Constant,
    Signal,
    Value,
    check_size,
    combined,
    common_shape,
    concatenated,
    moved,
    padded,
)
from hz_engine.formats.networks.onnx.node import OnnxNode
from hz_engine.formats.networks.onnx.tensors import dtype_of


def constant(node: OnnxNode) -> Value:
    kinds = {"value": None, "sparse_value": None, "value_float": np.float32, "value_int": np.int64}
    for name in node.attributes:
        if (kind := name.removesuffix("s")) in kinds:
            return np.asarray(node.attributes.pop(name), dtype=kinds[kind])
    raise InputError(f"it has {sorted(node.attributes)}; expected a numeric value")


def constant_of_shape(node: OnnxNode) -> Value:
    shape = tuple(node.constant(0).tolist())
    check_size(shape)
    return np.full(shape, np.reshape(node.attributes.pop("value", np.float32(0)), ()))


def shape_of(node: OnnxNode) -> Value:
    start, end = node.attributes.pop("start", 0), node.attributes.pop("end", None)
    return np.array(node.operand(0).shape[start:end], dtype=np.int64)


def dropout(node: OnnxNode) -> Value:
    training = node.given(2) and node.constant(2).any()
    if training or (node.opset < 7 and not node.attributes.pop("is_test", 0)):
        raise InputError("it is in training mode; export the model in evaluation mode")
    for unused in ("ratio", "seed"):
        node.attributes.pop(unused, None)
    return node.value(0)


def cast(node: OnnxNode) -> Value | Comparison:
    return _converted(node, dtype_of(node.attributes.pop("to")))


def cast_like(node: OnnxNode) -> Value | Comparison:
    like = node.value(1)
    return _converted(node, node.precision if isinstance(like, Signal) else like.dtype)


def _converted(node: OnnxNode, dtype: np.dtype[np.generic]) -> Value | Comparison:
    for unused in ("saturate", "round_mode"):  # They concern 8-bit floats only.
        node.attributes.pop(unused, None)
    if isinstance(mask := node.operand(0), Comparison):
        return mask
    if not isinstance(value := node.value(0), Signal):
        return value.astype(dtype)
    if dtype in (np.float32, np.float64, node.precision):
        return value
    raise InputError(f"a cast to {dtype} rounds its values; expected float32 or float64")


def flatten(node: OnnxNode) -> Value:
    x, axis = node.value(0), node.attributes.pop("axis", 1)
    if abs(axis) > len(x.shape):
        raise InputError(f"axis {axis} does not fit the shape {x.shape}")
    return moved(x, lambda entries: entries.reshape(math.prod(x.shape[:axis]), -1))


def reshape(node: OnnxNode) -> Value:
    x, shape = node.value(0), node.constant(1).tolist()
    if not node.attributes.pop("allowzero", 0):
        shape = [length or x.shape[k] for k, length in enumerate(shape)]
    return moved(x, lambda entries: entries.reshape(shape))


def squeeze(node: OnnxNode) -> Value:
    axes = node.integers(1, "axes")
    return moved(node.value(0), lambda entries: entries.squeeze(tuple(axes) if axes else None))


def unsqueeze(node: OnnxNode) -> Value:
    axes = tuple(node.integers(1, "axes") or ())
    return moved(node.value(0), lambda entries: np.expand_dims(entries, axes))


def transpose(node: OnnxNode) -> Value:
    order = node.attributes.pop("perm", None)
    return moved(node.value(0), lambda entries: entries.transpose(order))


def expand(node: OnnxNode) -> Value:
    shape = common_shape(node.value(0).shape, tuple(node.constant(1).tolist()))
    return moved(node.value(0), lambda entries: np.broadcast_to(entries, shape))


def gather(node: OnnxNode) -> Value:
    x, indices, axis = node.value(0), node.constant(1), node.attributes.pop("axis", 0)
    check_size((math.prod(x.shape) // x.shape[axis], indices.size))
    return moved(x, lambda entries: entries.take(indices, axis))


def select(node: OnnxNode) -> Value:
    """Slice."""
    x = node.value(0)
    starts, ends = node.integers(1, "starts") or [], node.integers(2, "ends") or []
    axes = node.integers(3, "axes") or range(len(starts))
    steps = node.integers(4, "steps") or [1] * len(starts)
    window = [slice(None)] * len(x.shape)
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        if step < 0 and end in (2**31 - 1, 2**63 - 1):
            raise InputError(f"runtimes differ on going backwards to {end}; give a negative end")
        # Going backwards from before the first entry, Python takes nothing and ONNX takes that one.
        window[axis] = slice(max(start, -x.shape[axis]), end, step)
    return moved(x, lambda entries: entries[tuple(window)])


def gather_elements(node: OnnxNode) -> Value:
    indices, axis = node.constant(1), node.attributes.pop("axis", 0)
    places: list[Constant] = list(np.indices(indices.shape, sparse=True))
    places[axis] = indices
    return moved(node.value(0), lambda entries: entries[tuple(places)])


def concatenate(node: OnnxNode) -> Value:
    return concatenated(node.values(), node.attributes.pop("axis"))


def tile(node: OnnxNode) -> Value:
    x, repeats = node.value(0), node.constant(1).tolist()
    check_size([length * n for length, n in zip(x.shape, repeats, strict=True)])
    return moved(x, lambda entries: np.tile(entries, repeats))


def pad(node: OnnxNode) -> Value:
    x, mode = node.value(0), node.text("mode", "constant")
    if mode not in ("constant", "reflect", "edge", "wrap"):
        raise InputError(f"the mode is {mode!r}; expected constant, reflect, edge or wrap")
    fill = node.value(2) if node.given(2) else np.asarray(node.attributes.pop("value", 0.0))
    widths = np.zeros((len(x.shape), 2), int)
    widths[node.integers(3, "axes") or slice(None)] = np.reshape(
        node.integers(1, "pads") or [], (2, -1)
    ).T
    return padded(x, widths.tolist(), mode, fill)


def split(node: OnnxNode) -> tuple[Value, ...]:
    x, axis, count = node.value(0), node.attributes.pop("axis", 0), len(node.entry.output)
    if node.attributes.pop("num_outputs", count) != count:
        raise InputError(f"num_outputs is not the number of its outputs, {count}")
    step = -(-x.shape[axis] // count)
    sizes = node.integers(1, "split") or [step] * (count - 1) + [x.shape[axis] - step * (count - 1)]
    return tuple(_pieces(x, axis, sizes))


def _pieces(x: Value, axis: int, sizes: list[int]) -> list[Value]:
    if sum(sizes) != x.shape[axis] or min(sizes) < 0:
        raise InputError(f"the sizes {sizes} do not add up to {x.shape[axis]}")
    parts = np.split(np.arange(x.shape[axis]), np.cumsum(sizes)[:-1])
    return [moved(x, partial(np.take, indices=part, axis=axis)) for part in parts]


def split_to_sequence(node: OnnxNode) -> list[Value]:
    x, axis = node.value(0), node.attributes.pop("axis", 0)
    keep = node.attributes.pop("keepdims", 1) or node.given(1)
    sizes = node.constant(1).tolist() if node.given(1) else 1
    if isinstance(sizes, int):
        sizes = np.diff([*range(0, x.shape[axis], sizes), x.shape[axis]]).tolist()
    parts = _pieces(x, axis, sizes)
    return parts if keep else [moved(part, partial(np.squeeze, axis=axis)) for part in parts]


def sequence_insert(node: OnnxNode) -> list[Value]:
    entries = list(node.sequence(0))
    entries.insert(node.constant(2).item() if node.given(2) else len(entries), node.value(1))
    return entries


def empty_sequence(node: OnnxNode) -> list[Value]:
    node.attributes.pop("dtype", None)
    return []


def join_sequence(node: OnnxNode) -> Value:
    join = np.stack if node.attributes.pop("new_axis", 0) else np.concatenate
    axis = node.attributes.pop("axis")
    return combined(node.sequence(0), lambda *parts: join(parts, axis))
