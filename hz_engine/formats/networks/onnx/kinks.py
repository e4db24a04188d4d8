"""The activations and the other operators that are not affine."""

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import kinks, smooth
from hz_engine.formats.networks.graph.builder import ADVICE
from hz_engine.formats.networks.graph.signals import Signal, Value
from hz_engine.formats.networks.onnx.node import OnnxNode
from hz_engine.graphs.ops.activation import Activation
from hz_engine.graphs.ops.curves.activations import SELU


def named(node: OnnxNode) -> Value:
    """An activation without parameters, which ONNX calls what we do."""
    return kinks.activated(node.value(0), Activation.named(node.entry.op_type))


def elu(node: OnnxNode) -> Value:
    return smooth.elu(node.value(0), node.attributes.pop("alpha", 1.0))


def selu(node: OnnxNode) -> Value:
    alpha, gamma = (
        node.attributes.pop("alpha", SELU.alpha),
        node.attributes.pop("gamma", SELU.scale),
    )
    return smooth.elu(node.value(0), alpha, gamma)


def celu(node: OnnxNode) -> Value:
    if not (alpha := node.attributes.pop("alpha", 1.0)) > 0:
        raise InputError(f"alpha is {alpha:g}; expected a positive number")
    return smooth.elu(node.value(0), alpha, width=alpha)


def gelu(node: OnnxNode) -> Value:
    return smooth.gelu(node.value(0), node.text("approximate", "none"))


def swish(node: OnnxNode) -> Value:
    return smooth.stretched(node.value(0), "silu", node.attributes.pop("alpha", 1.0))


def leaky_relu(node: OnnxNode) -> Value:
    return kinks.leaky(node.value(0), np.asarray(node.attributes.pop("alpha", 0.01)))


def prelu(node: OnnxNode) -> Value:
    x, slope = node.value(0), node.floats(1)
    if node.opset < 7 and slope.ndim == 1 and len(x.shape) > 2:
        # Before broadcasting came in, a vector had one slope for each channel.
        slope = slope.reshape(-1, *[1] * (len(x.shape) - 2))
    return kinks.leaky(x, slope)


def clip(node: OnnxNode) -> Value:
    ends = []
    for k, name, free in ((1, "min", -np.inf), (2, "max", np.inf)):
        end = node.value(k) if node.given(k) else np.asarray(node.attributes.pop(name, free))
        if not isinstance(end, Signal):
            # Exporters write the largest float32 for "no limit".
            end = np.where(np.sign(free) * end >= np.finfo(np.float32).max, free, end)
        ends.append(end)
    return kinks.clipped(node.value(0), *ends)


def hard_sigmoid(node: OnnxNode) -> Value:
    alpha, beta = node.attributes.pop("alpha", 0.2), node.attributes.pop("beta", 0.5)
    return kinks.hard_sigmoid(node.signal(0), alpha, beta)


def thresholded_relu(node: OnnxNode) -> Value:
    if alpha := node.attributes.pop("alpha", 1.0):
        raise InputError(f"alpha is {alpha:g}, where it jumps; {ADVICE}")
    return kinks.activated(node.signal(0), Activation.relu())


def shrink(node: OnnxNode) -> Value:
    bias, threshold = node.attributes.pop("bias", 0.0), node.attributes.pop("lambd", 0.5)
    if bias != threshold:
        raise InputError(f"bias is not lambd, so it jumps; {ADVICE}")
    return kinks.soft_shrink(node.signal(0), threshold)


def where(node: OnnxNode) -> Value:
    return smooth.chosen(node.operand(0), node.value(1), node.value(2))
