"""Convolution and pooling."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import affine, kinks, windows
from hz_engine.formats.networks.graph.signals import Signal, Value
from hz_engine.formats.networks.graph.windows import Window
from hz_engine.formats.networks.onnx.node import OnnxNode
from hz_engine.numerics.arrays import Ints


def _window(node: OnnxNode, size: Sequence[int]) -> tuple[Window, str]:
    """Return the window with its explicit padding, and `auto_pad`."""
    pop, rank = node.attributes.pop, len(size)
    if list(pop("kernel_shape", size)) != list(size):
        raise InputError(f"kernel_shape does not fit the kernel, whose window is {list(size)}")
    pads, mode = pop("pads", [0] * 2 * rank), node.text("auto_pad", "NOTSET")
    known = mode in ("VALID", "SAME_UPPER", "SAME_LOWER") and not any(pads)
    if not (known or mode == "NOTSET") or min(pads, default=0) < 0:
        raise InputError(f"auto_pad {mode!r} with pads {pads} is not supported")
    steps = pop("strides", [1] * rank), pop("dilations", [1] * rank)
    return Window(size, *steps, pads[:rank], pads[rank:]), mode


def _padded_window(node: OnnxNode, size: Sequence[int]) -> Window:
    window, mode = _window(node, size)
    if mode.startswith("SAME"):
        return window.same(node.value(0).shape, lower=mode == "SAME_LOWER")
    return window


def convolution(node: OnnxNode) -> Value:
    kernel, bias = node.floats(1), node.floats(2) if node.given(2) else None
    window, groups = _padded_window(node, kernel.shape[2:]), node.attributes.pop("group", 1)
    return windows.convolution(node.signal(0), kernel, bias, window, groups)


def transposed_convolution(node: OnnxNode) -> Value:
    x, kernel, pop = node.signal(0), node.floats(1), node.attributes.pop
    window, mode = _window(node, kernel.shape[2:])
    lengths, extra = np.array(x.shape[2:]), np.array(pop("output_padding", 0))
    wanted = pop("output_shape", lengths * window.strides if mode.startswith("SAME") else None)
    if wanted is not None:
        cut = (lengths - 1) * window.strides + window.reach + extra - wanted[-lengths.size :]
        if (cut < 0).any():
            raise InputError("its output is larger than the kernel covers; give explicit pads")
        window = window.padded_by(cut, lower=mode != "SAME_UPPER")
    window = replace(window, after=(window.after - extra).tolist())
    bias = node.floats(2) if node.given(2) else None
    return windows.transposed_convolution(x, kernel, bias, window, pop("group", 1))


def _pool_window(node: OnnxNode) -> Window:
    same = node.attributes.get("auto_pad", b"").startswith(b"SAME")
    window = _padded_window(node, node.attributes["kernel_shape"])
    if same and (max(window.dilations) > 1 or (np.array(window.strides) > window.reach + 1).any()):
        raise InputError(
            "runtimes differ on auto_pad with dilations, or with strides beyond the window; "
            "give explicit pads"
        )
    return replace(window, ceil=bool(node.attributes.pop("ceil_mode", 0)))


def max_pool(node: OnnxNode) -> Value:
    node.attributes.pop("storage_order", None)  # It concerns the indices, which are not read.
    return kinks.largest(node.signal(0), windows.pooled(node.signal(0), _pool_window(node)))


def average_pool(node: OnnxNode) -> Value:
    x, window = node.signal(0), _pool_window(node)
    if node.attributes.pop("count_include_pad", 0):
        return windows.mean_with_padding(x, window)
    return affine.mean(x, windows.pooled(x, window))


def global_pool(node: OnnxNode, function: Callable[[Signal, Ints], Value]) -> Value:
    x = node.signal(0)
    return function(x, affine.grouped(x, range(2, len(x.shape)), keep=True))
