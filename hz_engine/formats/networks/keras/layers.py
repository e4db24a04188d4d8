"""What each Keras layer computes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hz_engine.arrays import Floats, numbers
from hz_engine.errors import InputError, located
from hz_engine.formats.networks.chain import Chain, batch_norm
from hz_engine.formats.networks.keras.config import Layer, layer_of
from hz_engine.networks.activations import Activation
from hz_engine.networks.network import Network

#: Options that do not bear on what a trained layer computes.
_HARMLESS = {
    *("name", "trainable", "batch_input_shape", "batch_shape", "sparse", "ragged", "optional"),
    *("rate", "seed", "noise_shape", "stddev", "momentum", "synchronized"),
    *("renorm", "renorm_clipping", "renorm_momentum"),
}
_TRAINING_ONLY = ("_initializer", "_regularizer", "_constraint")


@dataclass(frozen=True)
class _Step:
    """A layer to apply. It pops the options that it knows; any that is left is refused."""

    chain: Chain
    place: str
    options: dict[str, Any]
    arrays: list[Floats]
    #: The number of axes of its input, the batch included.
    rank: int

    def take(self, count: int) -> list[Floats]:
        if len(self.arrays) != count:
            raise InputError(f"the file has {len(self.arrays)} arrays for it; expected {count}")
        return [self.arrays.pop(0) for _ in range(count)]

    def check_axis(self) -> None:
        axis = self.options.pop("axis", -1)
        if axis is not None and np.ravel(axis).tolist() not in ([], [-1], [self.rank - 1]):
            raise InputError(f"axis is {axis}; expected the last one")


def check_supported(layers: list[Layer]) -> None:
    for layer in layers:
        if layer.kind not in _LAYERS:
            raise InputError(
                f"layer {layer.name!r} ({layer.kind!r}) is not supported; "
                f"expected one of {', '.join(_LAYERS)}"
            )


def network_of(layers: list[Layer], arrays: list[list[Floats]], notes: list[str]) -> Network:
    shape = _input_shape(layers, arrays)
    chain = Chain(math.prod(shape))
    chain.notes += notes
    for layer, own in zip(layers, arrays, strict=True):
        place = f"{layer.name!r} ({layer.kind})"
        with located(f"layer {place}"):
            if math.prod(shape[:-1]) > 1 and layer.kind not in ("InputLayer", "Flatten"):
                raise InputError(f"its input has shape {shape}; expected a vector")
            _apply(layer, _Step(chain, f"Layer {place}", dict(layer.options), own, len(shape) + 1))
        if layer.kind == "Flatten":
            shape = (chain.width,)
    return chain.network()


def _input_shape(layers: list[Layer], arrays: list[list[Floats]]) -> tuple[int, ...]:
    options = layers[0].options
    declared = (options.get("batch_shape") or options.get("batch_input_shape") or [])[1:]
    if declared and None not in declared:
        return tuple(declared)
    kernels = [own[0] for k, own in enumerate(arrays) if layers[k].kind == "Dense" and own]
    if len(declared) > 1 or not kernels:
        raise InputError(f"the input has shape {declared or 'unknown'}; expected a fixed one")
    return (len(kernels[0]),)


def _apply(layer: Layer, step: _Step) -> None:
    policy = step.options.pop("dtype", None)
    if isinstance(policy, dict):
        policy = policy["config"]["name"]
    if policy not in (None, "float32", "float64"):
        raise InputError(f"its dtype is {policy!r}; expected float32 or float64")
    _LAYERS[layer.kind](step)
    step.take(0)
    for key, value in step.options.items():
        if value is not None and key not in _HARMLESS and not key.endswith(_TRAINING_ONLY):
            raise InputError(f"the option {key!r} is not supported")


def _dense(step: _Step) -> None:
    kernel, *bias = step.take(2 if step.options.pop("use_bias", True) else 1)
    if kernel.shape[1:] != (units := step.options.pop("units"),):
        raise InputError(f"its kernel has shape {kernel.shape}; the config says {units} units")
    step.chain.linear(kernel.T, *bias)
    _activation(step)


def _activation(step: _Step) -> None:
    given = step.options.pop("activation")
    if isinstance(given, dict):
        if given["class_name"] not in ("ReLU", "LeakyReLU"):
            name = given["config"] if given["class_name"] == "function" else given["class_name"]
            raise InputError(f"the activation {name!r} is not supported")
        inner = layer_of(given)
        _apply(inner, _Step(step.chain, step.place, dict(inner.options), [], step.rank))
    elif given == "leaky_relu":
        # The function's slope; the layer of the same name has 0.3.
        step.chain.activate(Activation.leaky_relu(0.2))
    elif given in (None, "linear", "relu", "relu6", "hard_tanh"):
        step.chain.activate(Activation.named(given or "linear"))
    else:
        raise InputError(
            f"the activation {given!r} is not supported; "
            "expected linear, relu, relu6, leaky_relu or hard_tanh"
        )


def _relu(step: _Step) -> None:
    if threshold := step.options.pop("threshold", 0):
        raise InputError(f"threshold is {threshold}, which makes a jump; expected 0")
    slope, top = step.options.pop("negative_slope", 0), step.options.pop("max_value", None)
    if slope:
        step.chain.activate(Activation.leaky_relu(slope))
    if top is not None:
        step.chain.activate(Activation.clip(-np.inf if slope else 0, top))
    elif not slope:
        step.chain.activate(Activation.relu())


def _leaky_relu(step: _Step) -> None:
    key = "alpha" if "alpha" in step.options else "negative_slope"
    step.chain.activate(Activation.leaky_relu(step.options.pop(key)))


def _prelu(step: _Step) -> None:
    step.options.pop("shared_axes", None)  # The array's shape says the same.
    step.chain.activate(Activation.leaky_relu(step.chain.per_neuron(step.take(1)[0], "alpha")))


def _batch_normalization(step: _Step) -> None:
    step.check_axis()
    scale, center = step.options.pop("scale", True), step.options.pop("center", True)
    *learned, mean, variance = step.take(2 + scale + center)
    gain, bias = learned[0] if scale else 1, learned[-1] if center else 0
    epsilon = step.options.pop("epsilon")
    step.chain.scale(*batch_norm(gain, bias, mean, variance, epsilon), step.place)


def _normalization(step: _Step) -> None:
    step.check_axis()
    mean, variance = step.options.pop("mean", None), step.options.pop("variance", None)
    if mean is None:
        mean, variance, _ = step.take(3)
    # Keras keeps the deviation above its epsilon.
    deviation = np.maximum(np.sqrt(numbers(variance, "the variance")), 1e-7)
    if step.options.pop("invert", False):
        step.chain.scale(deviation, mean, step.place)
    else:
        step.chain.standardise(mean, deviation, step.place)


def _rescaling(step: _Step) -> None:
    step.chain.scale(step.options.pop("scale"), step.options.pop("offset", 0), step.place)


def _flatten(step: _Step) -> None:
    if step.options.pop("data_format", None) == "channels_first" and step.rank > 2:
        raise InputError("data_format is 'channels_first'; expected 'channels_last'")


_LAYERS: dict[str, Callable[[_Step], None]] = {
    "Dense": _dense,
    "Activation": _activation,
    "ReLU": _relu,
    "LeakyReLU": _leaky_relu,
    "PReLU": _prelu,
    "BatchNormalization": _batch_normalization,
    "Normalization": _normalization,
    "Rescaling": _rescaling,
    "Flatten": _flatten,
    **dict.fromkeys(("InputLayer", "Identity", "Dropout", "GaussianNoise"), lambda step: None),
}
