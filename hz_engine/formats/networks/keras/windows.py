"""Keras's convolutions, pooling and other layers for images and series."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import affine, windows
from hz_engine.formats.networks.graph.signals import (
    Signal,
    Value,
    as_signal,
    check_size,
    moved,
    padded,
)
from hz_engine.formats.networks.graph.windows import Window
from hz_engine.formats.networks.keras.step import LayerStep
from hz_engine.numerics.arrays import Floats, Ints


def spatial(step: LayerStep, layer: Callable[[LayerStep, Signal], Value]) -> Value:
    """Apply a layer that is written for the shape (batch, channels, ...)."""
    if step.channels_first():
        return layer(step, step.x)
    y = layer(step, as_signal(moved(step.x, lambda entries: np.moveaxis(entries, -1, 1))))
    return moved(y, lambda entries: np.moveaxis(entries, 1, -1))


def _per_axis(step: LayerStep, x: Signal, name: str) -> list[int]:
    return list(np.broadcast_to(step.options.pop(name, 1), len(x.shape) - 2).tolist())


def _window(step: LayerStep, x: Signal, size: str) -> tuple[Window, str]:
    """Return the window without padding, and the name of the padding."""
    steps = [_per_axis(step, x, name) for name in (size, "strides", "dilation_rate")]
    none = [0] * len(steps[0])
    if (padding := step.options.pop("padding", "valid")) not in ("valid", "same", "causal"):
        raise InputError(f"padding is {padding!r}; expected 'valid', 'same' or 'causal'")
    return Window(steps[0], steps[1], steps[2], none, none), padding


def _padded_window(step: LayerStep, x: Signal, size: str) -> Window:
    window, padding = _window(step, x, size)
    if padding == "causal":
        return replace(window, before=(window.reach - 1).tolist())
    return window.same(x.shape) if padding == "same" else window


def _arrays(step: LayerStep, n_kernels: int) -> list[Any]:
    """Return the kernels, with their last two axes first and swapped, and the bias."""
    arrays = step.take(n_kernels + bool(step.options.pop("use_bias", True)))
    kernels = [np.moveaxis(kernel, (-1, -2), (0, 1)) for kernel in arrays[:n_kernels]]
    return [*kernels, arrays[-1] if arrays[n_kernels:] else None]


def _with_filters(step: LayerStep, y: Value) -> Value:
    if (filters := step.options.pop("filters", None)) not in (None, y.shape[1]):
        raise InputError(f"its kernel has {y.shape[1]} filters; the config says {filters}")
    return y


def convolution(step: LayerStep, x: Signal) -> Value:
    kernel, bias = _arrays(step, 1)
    window, groups = _padded_window(step, x, "kernel_size"), step.options.pop("groups", 1)
    return _with_filters(step, windows.convolution(x, kernel, bias, window, groups))


def _by_channel(step: LayerStep, x: Signal, kernel: Floats, bias: Floats | None) -> Value:
    for unused in ("depth_multiplier", "groups"):  # The kernel's shape says the same.
        step.options.pop(unused, None)
    filters = kernel.swapaxes(0, 1).reshape(-1, 1, *kernel.shape[2:])
    window = _padded_window(step, x, "kernel_size")
    return windows.convolution(x, filters, bias, window, x.shape[1])


def depthwise_convolution(step: LayerStep, x: Signal) -> Value:
    return _with_filters(step, _by_channel(step, x, *_arrays(step, 1)))


def separable_convolution(step: LayerStep, x: Signal) -> Value:
    depthwise, pointwise, bias = _arrays(step, 2)
    y, ones, zeros = (
        _by_channel(step, x, depthwise, None),
        *([k] * len(x.shape[2:]) for k in (1, 0)),
    )
    window = Window(ones, ones, ones, zeros, zeros)
    return _with_filters(step, windows.convolution(as_signal(y), pointwise, bias, window))


def transposed_convolution(step: LayerStep, x: Signal) -> Value:
    kernel, bias = _arrays(step, 1)
    window, padding = _window(step, x, "kernel_size")
    if step.options.pop("output_padding", None) is not None or step.options.pop("groups", 1) != 1:
        raise InputError("Keras's backends differ on output_padding; pad or crop in another layer")
    spare = window.reach - window.strides
    cut = spare if padding == "same" else np.minimum(spare, 0)
    before = np.maximum(cut, 0) // 2
    window = replace(window, before=before.tolist(), after=(cut - before).tolist())
    return _with_filters(step, windows.transposed_convolution(x, kernel, bias, window))


def pool(step: LayerStep, x: Signal, function: Callable[[Signal, Ints], Value]) -> Value:
    return function(x, windows.pooled(x, _padded_window(step, x, "pool_size")))


def global_pool(step: LayerStep, x: Signal, function: Callable[[Signal, Ints], Value]) -> Value:
    keep = step.options.pop("keepdims", False)
    return function(x, affine.grouped(x, range(2, len(x.shape)), keep))


def margins(step: LayerStep, x: Signal, option: str, sign: int) -> Value:
    """Pad with zeros, or crop."""
    widths = np.broadcast_to(step.options.pop(option), (len(x.shape) - 2, 2))
    return padded(x, [[0, 0], [0, 0], *(sign * widths).tolist()], "constant", np.zeros(()))


def upsampling(step: LayerStep, x: Signal) -> Value:
    sizes, how = _per_axis(step, x, "size"), step.options.pop("interpolation", "nearest")
    if how != "nearest":
        raise InputError(f"interpolation is {how!r}; expected 'nearest', or an export to ONNX")
    check_size([x.size, *sizes])
    y: Value = x
    for axis, size in enumerate(sizes, 2):
        y = moved(y, partial(np.repeat, repeats=size, axis=axis))
    return y
