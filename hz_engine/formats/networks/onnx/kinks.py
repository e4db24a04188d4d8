"""The piecewise-linear operators."""

from functools import reduce

import numpy as np

from hz_engine.arrays import Floats, numbers
from hz_engine.errors import InputError
from hz_engine.formats.networks.onnx.arithmetic import plus, times
from hz_engine.formats.networks.onnx.values import (
    Activated,
    Constant,
    Node,
    Shape,
    Signal,
    Value,
    common_shape,
    flat,
    spread,
)
from hz_engine.networks.activations import Activation


def _activated(value: Value, activation: Activation) -> Value | Activated:
    if isinstance(value, Signal):
        return Activated(value, activation)
    return activation(value.ravel()).reshape(value.shape).astype(value.dtype)


def _per_neuron(constant: Constant, shape: Shape) -> Floats:
    entries = flat(constant, shape)
    return np.asarray(entries[0]) if (entries == entries[0]).all() else entries


def relu(node: Node) -> Value | Activated:
    return _activated(node.value(0), Activation.relu())


def absolute(node: Node) -> Value | Activated:
    return _activated(node.value(0), Activation.abs())


def leaky_relu(node: Node) -> Value | Activated:
    return _activated(node.value(0), Activation.leaky_relu(node.attributes.pop("alpha", 0.01)))


def prelu(node: Node) -> Value | Activated:
    x, slope = node.value(0), node.floats(1)
    if node.opset < 7 and slope.ndim == 1 and len(x.shape) > 2:
        # Before broadcasting came in, a vector had one slope for each channel.
        slope = slope.reshape(-1, *[1] * (len(x.shape) - 2))
    return _activated(x, Activation.leaky_relu(_per_neuron(slope, x.shape)))


def clip(node: Node) -> Value | Activated:
    x, ends = node.value(0), []
    for k, name, free in ((1, "min", -np.inf), (2, "max", np.inf)):
        given = node.constant(k) if node.given(k) else node.attributes.pop(name, free)
        end = _per_neuron(numbers(given, name, infinite=True), x.shape)
        # Exporters write the largest float32 for "no limit".
        ends.append(np.where(np.sign(free) * end >= np.finfo(np.float32).max, free, end))
    lower, upper = ends
    # ONNX gives `max` everywhere when the limits cross.
    return _activated(x, Activation.clip(np.minimum(lower, upper), upper))


def hard_sigmoid(node: Node) -> Value | Activated:
    alpha, beta = node.attributes.pop("alpha", 0.2), node.attributes.pop("beta", 0.5)
    line = plus(times(node.signal(0), np.asarray(alpha)), np.asarray(beta))
    return _activated(line, Activation.clip(0, 1))


def extreme(node: Node, pick: np.ufunc) -> Value | Activated:
    """Return the maximum or the minimum of constants and one signal."""
    values = node.values()
    shape = common_shape(*(value.shape for value in values))
    signals = [value for value in values if isinstance(value, Signal)]
    constants = [value for value in values if not isinstance(value, Signal)]
    if len(signals) > 1:
        raise InputError("several operands depend on the input; expected all but one constant")
    if not constants:
        return signals[0]
    limit = np.asarray(reduce(pick, constants))
    if not signals:
        return limit
    end = _per_neuron(limit, shape)
    activation = Activation.clip(lower=end) if pick is np.maximum else Activation.clip(upper=end)
    return Activated(Signal(spread(signals[0], shape), shape), activation)
