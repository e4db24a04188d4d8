"""Keras's activations, as functions and as layers."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import affine, kinks, reductions, smooth
from hz_engine.formats.networks.graph.builder import ADVICE
from hz_engine.formats.networks.graph.signals import Value, as_signal
from hz_engine.formats.networks.keras.step import LayerStep
from hz_engine.graphs.ops.activation import Activation

#: Those that mean what they do to us.
_PLAIN = (
    *("linear", "relu", "relu6", "hard_tanh", "tanh", "sigmoid", "softplus", "softsign", "elu"),
    *("selu", "gelu", "silu", "swish", "hard_silu", "hard_swish", "mish", "exponential"),
)
# The modules of Keras's and TensorFlow's own functions, public or as they are defined.
_KERAS = r"(?:keras|tf_keras|(?:tensorflow|tf)(?:\.python)?\.keras)(?:\.src)?"
_ACTIVATIONS = re.compile(rf"{_KERAS}(?:\.activations){{1,2}}")
_OPS = re.compile(
    rf"{_KERAS}\.(?:ops|(?:ops|backend\.(?:jax|numpy|tensorflow|torch)(?:\.ops)?)\.(?:nn|numpy|math))"
)
_OLD_BACKEND = re.compile(rf"{_KERAS}(?:\._?legacy)?\.backend")
_TENSORFLOW = re.compile(
    r"(?:tensorflow|tf)(?:\.nn|\.math|\.python\.ops\.(?:nn_impl|(?:gen_)?(?:nn|math)_ops))?"
)


def named(step: LayerStep, x: Value, name: str) -> Value:
    match name:
        case "leaky_relu":
            # The function's slope; the layer of the same name has 0.3.
            return kinks.leaky(x, np.asarray(0.2))
        case "hard_sigmoid" if step.version is None:
            raise InputError(
                "hard_sigmoid has another slope in Keras 3 than before, and the file does not say "
                "which wrote it; save the whole model"
            )
        case "hard_sigmoid":
            return kinks.hard_sigmoid(x, 0.2 if step.version in (1, 2) else 1 / 6)
        case "sparse_sigmoid":
            return kinks.hard_sigmoid(x, 0.5)
        case "soft_shrink":
            return kinks.soft_shrink(x, 0.5)
        case "celu":
            return smooth.elu(x, 1.0)
        case "log_sigmoid":
            return smooth.stretched(x, "softplus", -1.0)
        case "tanh_shrink":
            return affine.minus(x, smooth.named(x, "tanh"))
        case "softmax" | "log_softmax":
            return reductions.softmax(as_signal(x), [-1], log=name != "softmax")
        case _ if name in _PLAIN:
            return smooth.named(x, name)
    raise InputError(
        f"the activation {name!r} is not supported; expected {', '.join(_PLAIN)}, celu, "
        "log_sigmoid, tanh_shrink, leaky_relu, softmax, log_softmax, "
        "hard_sigmoid, sparse_sigmoid or soft_shrink"
    )


def given(step: LayerStep, x: Value, entry: Any) -> Value:
    """Apply a function that a config gives, by its name or with its module."""
    if not isinstance(entry, dict):
        return named(step, x, entry)
    if entry["class_name"] != "function":
        raise InputError(f"the activation {entry['class_name']!r} is not supported; {ADVICE}")
    return _serialised(step, x, entry)


def softmax(step: LayerStep, *, log: bool) -> Value:
    axis = step.options.pop("axis", -1)
    axes = range(len(step.x.shape)) if axis is None else np.ravel(axis).tolist()
    return reductions.softmax(step.x, axes, log=log)


def _serialised(step: LayerStep, x: Value, entry: Mapping[str, Any]) -> Value:
    """Apply a function that is saved with its module, which decides what some names mean."""
    module, name = entry.get("module") or "", entry["config"]
    own = any(each.fullmatch(module) for each in (_ACTIVATIONS, _OPS, _OLD_BACKEND, _TENSORFLOW))
    if not own or ">" in f"{name}{entry.get('registered_name')}":
        raise InputError(
            f"the activation {name!r} is a custom function, whose code is not saved; use one of "
            "Keras's own, or export the model to ONNX"
        )
    if name == "gelu" and _OPS.fullmatch(module):
        return smooth.gelu(x, "tanh")
    if name == "hard_sigmoid" and not _ACTIVATIONS.fullmatch(module):
        return kinks.hard_sigmoid(x, 0.2 if _OLD_BACKEND.fullmatch(module) else 1 / 6)
    if name in ("abs", "absolute", "exp", "erf"):
        return smooth.named(x, name.removesuffix("olute"))
    return named(step, x, name)


def function(step: LayerStep, name: str) -> Value:
    return named(step, step.x, name)


def elu(step: LayerStep) -> Value:
    return smooth.elu(step.x, step.options.pop("alpha", 1.0))


def celu(step: LayerStep) -> Value:
    if not (alpha := step.options.pop("alpha", 1.0)) > 0:
        raise InputError(f"alpha is {alpha:g}; expected a positive number")
    return smooth.elu(step.x, alpha, width=alpha)


def gelu(step: LayerStep) -> Value:
    """The function of keras.ops, which unlike the activation is by default approximated."""
    return smooth.gelu(step.x, "tanh" if step.options.pop("approximate", True) else "none")


def relu(step: LayerStep) -> Value:
    if threshold := step.options.pop("threshold", 0):
        raise InputError(f"threshold is {threshold}, which makes a jump; expected 0")
    slope, top = step.options.pop("negative_slope", 0), step.options.pop("max_value", None)
    if top is None:
        return kinks.activated(step.x, Activation.leaky_relu(slope) if slope else Activation.relu())
    if not slope:
        return kinks.clipped(step.x, 0, top)
    return kinks.leaky(kinks.clipped(step.x, -np.inf, top), np.asarray(slope))


def leaky_relu(step: LayerStep) -> Value:
    key = "alpha" if "alpha" in step.options else "negative_slope"
    return kinks.leaky(step.x, np.asarray(step.options.pop(key)))


def prelu(step: LayerStep) -> Value:
    step.options.pop("shared_axes", None)  # The array's shape says the same.
    return kinks.leaky(step.x, step.take(1)[0])
