"""What each Keras layer computes, and each function of `keras.ops`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import affine, functions, kinks, reductions, smooth
from hz_engine.formats.networks.graph.builder import ADVICE, not_read
from hz_engine.formats.networks.graph.contractions import matmul
from hz_engine.formats.networks.graph.signals import (
    Signal,
    Value,
    check_size,
    combined,
    concatenated,
    moved,
)
from hz_engine.formats.networks.keras import activations, recurrent, windows
from hz_engine.formats.networks.keras.config import KerasLayer, layer_of
from hz_engine.formats.networks.keras.step import LayerStep
from hz_engine.graphs.ops.activation import Activation
from hz_engine.numerics.arrays import Floats, Ints, numbers

#: Options that do not bear on what a trained layer computes.
_HARMLESS = {
    *("name", "trainable", "batch_input_shape", "batch_shape", "sparse", "ragged", "optional"),
    *("rate", "seed", "noise_shape", "stddev", "momentum", "synchronized", "l1", "l2"),
    *("renorm", "renorm_clipping", "renorm_momentum"),
}
_TRAINING_ONLY = ("_initializer", "_regularizer", "_constraint")


def check_supported(layer: KerasLayer) -> None:
    if layer.is_custom:
        raise InputError(
            "it is a custom class, whose code is not saved; use Keras's own layers, or export "
            "the model to ONNX"
        )
    if layer.kind == "Lambda":
        raise InputError(
            "its code is never run; write it with Rescaling or keras.ops, or export to ONNX"
        )
    if layer.kind not in _LAYERS:
        raise not_read("this layer")


def apply(layer: KerasLayer, step: LayerStep) -> Any:
    """Return the output of a layer, or the list of them."""
    check_supported(layer)
    policy = step.options.pop("dtype", None)
    if isinstance(policy, dict):
        policy = policy["config"].get("name", policy["class_name"])
    if policy not in (None, "float32", "float64"):
        raise InputError(f"its dtype is {policy!r}; expected float32 or float64")
    y = _LAYERS[layer.kind](step)
    if (activation := step.options.pop("activation", None)) is not None:
        y = _activated(step, y, activation)
    step.take(0)
    for key, value in step.options.items():
        if value is not None and key not in _HARMLESS and not key.endswith(_TRAINING_ONLY):
            raise InputError(f"the option {key!r} is not supported; {ADVICE}")
    return y


def _activated(step: LayerStep, x: Value, given: Any) -> Any:
    layers = "ReLU", "LeakyReLU", "ELU", "Activation", "Softmax"
    if not isinstance(given, dict) or given["class_name"] not in layers:
        return activations.given(step, x, given)
    inner = layer_of(given)
    return apply(inner, replace(step, options=dict(inner.options), arrays=[], arguments=[x]))


def _dense(step: LayerStep) -> Value:
    kernel, *bias = step.take(2 if step.options.pop("use_bias", True) else 1)
    if kernel.shape[1:] != (units := step.options.pop("units"),):
        raise InputError(f"its kernel has shape {kernel.shape}; the config says {units} units")
    if bias and bias[0].size != units:
        raise InputError(f"its bias has {bias[0].size} entries; the config says {units} units")
    y = matmul(step.x, kernel)
    return affine.plus(y, bias[0].ravel()) if bias else y


def _along_axes(step: LayerStep, *statistics: Any) -> list[Floats]:
    """Return arrays that have an entry for each place on the layer's `axis`, ready to broadcast."""
    shape, axis = step.x.shape, step.options.pop("axis", -1)
    axes = sorted(range(len(shape))[k] for k in ([] if axis is None else np.ravel(axis)))
    if 0 in axes:
        raise InputError(f"axis is {axis}, which is that of the batch")
    kept, layout = [shape[k] for k in axes], [n if k in axes else 1 for k, n in enumerate(shape)]
    arrays = [numbers(part, "a statistic") for part in statistics]
    return [
        (a if a.size == np.prod(kept) else np.broadcast_to(a, kept)).reshape(layout) for a in arrays
    ]


def _batch_normalization(step: LayerStep) -> Value:
    scale, center = step.options.pop("scale", True), step.options.pop("center", True)
    *learned, mean, variance = step.take(2 + scale + center)
    gain, bias = learned[0] if scale else 1, learned[-1] if center else 0
    parts = affine.batch_norm(gain, bias, mean, variance, step.options.pop("epsilon"))
    factor, shift, hidden = _along_axes(step, *parts)
    return affine.cancelled(step.builder.scale(step.x, factor, shift, step.place), hidden)


def _layer_normalization(step: LayerStep) -> Value:
    pop, x = step.options.pop, step.x
    scale, center, axes = pop("scale", True), pop("center", True), np.ravel(step.options["axis"])
    if pop("rms_scaling", False):
        raise InputError("rms_scaling = True is not supported")
    learned = step.take(scale + center)
    y = reductions.normalised(reductions.centred(x, axes.tolist()), axes.tolist(), pop("epsilon"))
    return affine.scaled(
        y, *_along_axes(step, learned[0] if scale else 1, learned[-1] if center else 0)
    )


def _function(step: LayerStep, name: str) -> Value:
    return functions.named(name, step.x)


def _normalization(step: LayerStep) -> Value:
    mean, variance = step.options.pop("mean", None), step.options.pop("variance", None)
    if mean is None:
        mean, variance, _ = step.take(3)
    mean, variance = _along_axes(step, mean, variance)
    # Keras keeps the deviation above its epsilon.
    deviation = np.maximum(np.sqrt(variance), 1e-7)
    if step.options.pop("invert", False):
        return step.builder.scale(step.x, deviation, mean, step.place)
    return step.builder.standardise(step.x, mean, deviation, step.place)


def _rescaling(step: LayerStep) -> Value:
    scale, offset = step.options.pop("scale"), step.options.pop("offset", 0)
    return step.builder.scale(step.x, scale, offset, step.place)


def _flatten(step: LayerStep) -> Value:
    source = 1 if step.channels_first() else -1
    return moved(step.x, lambda entries: np.moveaxis(entries, source, -1).reshape(1, -1))


def _reshape(step: LayerStep) -> Value:
    pop = step.options.pop
    shape = pop("newshape") if "newshape" in step.options else (1, *pop("target_shape"))
    return moved(step.x, lambda entries: entries.reshape(shape))


def _repeat_vector(step: LayerStep) -> Value:
    check_size([n := step.options.pop("n"), step.x.size])
    return moved(step.x, lambda entries: entries[:, None].repeat(n, axis=1))


def _unchanged(step: LayerStep) -> Value:
    step.channels_first()
    return step.x


def _moving(function: Callable[..., Any], option: str) -> Callable[[LayerStep], Value]:
    return lambda step: moved(step.x, lambda x: function(x, step.options.pop(option, None)))


def _index(step: LayerStep) -> Value:
    x, key = (
        *step.arguments,
        *(step.options.pop(k) for k in ("key", "slice_spec") if k in step.options),
    )
    return moved(x, lambda entries: entries[tuple(key) if isinstance(key, list) else key])


def _split(step: LayerStep) -> list[Value]:
    x, axis = step.x, step.options.pop("axis", 0)
    return [
        x.taken(p) for p in np.split(x.indices(), step.options.pop("indices_or_sections"), axis)
    ]


def _merge(function: Callable[[list[Value]], Value]) -> Callable[[LayerStep], Value]:
    return lambda step: function(step.operands("x2", "y"))


def _concatenate(step: LayerStep) -> Value:
    return concatenated(step.operands(), step.options.pop("axis", -1))


def _stack(step: LayerStep) -> Value:
    axis = step.options.pop("axis", 0)
    return combined(step.operands(), lambda *parts: np.stack(parts, axis))


def _clip(step: LayerStep) -> Value:
    return kinks.clipped(*step.operands("x_min", "x_max", "clip_value_min", "clip_value_max"))


def _reduction(step: LayerStep, function: Callable[[Signal, Ints], Value]) -> Value:
    x, axis = step.x, step.options.pop("axis", None)
    axes = list(range(len(x.shape))) if axis is None else np.ravel(axis).tolist()
    return function(x, affine.grouped(x, axes, step.options.pop("keepdims", False)))


def _tensorflow_function(step: LayerStep) -> Any:
    """Keras 2 wraps in a layer each function of TensorFlow that is applied to its tensors."""
    name = step.options.pop("function")
    if (kind := _TENSORFLOW.get(name)) is None:
        raise InputError(f"the function {name!r} is not supported; export the model to ONNX")
    for option, default in _TENSORFLOW_DEFAULTS.get(name, {}).items():
        step.options.setdefault(option, default)
    return _LAYERS[kind](step)


#: Those of keras.ops that the table of operators has.
_FUNCTIONS = (
    *("Exp", "Log", "Log2", "Log10", "Sqrt", "Square", "Reciprocal", "Erf"),
    *("Sin", "Cos", "Tan", "Arcsin", "Arccos", "Arctan", "Sinh", "Cosh"),
)
_TENSORFLOW = {
    **dict.fromkeys(("__operators__.add", "math.add"), "Add"),
    **{f"math.{kind.lower()}": kind for kind in ("Subtract", "Multiply", "Maximum", "Minimum")},
    "math.truediv": "Divide",
    "math.abs": "Abs",
    "math.negative": "Negative",
    **{f"nn.{kind.lower()}": kind for kind in ("Relu", "Relu6", "Elu", "Selu", "Gelu", "Silu")},
    "nn.leaky_relu": "LeakyRelu",
    **dict.fromkeys(("nn.softsign", "math.softsign"), "Softsign"),
    **{f"math.{kind.lower()}": kind for kind in ("Tanh", "Sigmoid", "Softplus")},
    **{f"math.{kind.lower()}": kind for kind in ("Exp", "Log", "Sqrt", "Square", "Sin", "Cos")},
    "clip_by_value": "Clip",
    "concat": "Concatenate",
    "__operators__.getitem": "GetItem",
}
_TENSORFLOW_DEFAULTS: dict[str, dict[str, float]] = {
    "nn.gelu": {"approximate": False},
    "nn.leaky_relu": {"alpha": 0.2},
}
_SPATIAL: dict[str, Callable[[LayerStep, Signal], Value]] = {
    "Conv{}D": windows.convolution,
    "Conv{}DTranspose": windows.transposed_convolution,
    "DepthwiseConv{}D": windows.depthwise_convolution,
    "SeparableConv{}D": windows.separable_convolution,
    "MaxPooling{}D": partial(windows.pool, function=kinks.largest),
    "AveragePooling{}D": partial(windows.pool, function=affine.mean),
    "GlobalMaxPooling{}D": partial(windows.global_pool, function=kinks.largest),
    "GlobalAveragePooling{}D": partial(windows.global_pool, function=affine.mean),
    "ZeroPadding{}D": partial(windows.margins, option="padding", sign=1),
    "Cropping{}D": partial(windows.margins, option="cropping", sign=-1),
    "UpSampling{}D": windows.upsampling,
}
_LAYERS: dict[str, Callable[[LayerStep], Any]] = {
    "Dense": _dense,
    "ReLU": activations.relu,
    "LeakyReLU": activations.leaky_relu,
    "PReLU": activations.prelu,
    "BatchNormalization": _batch_normalization,
    "Normalization": _normalization,
    "LayerNormalization": _layer_normalization,
    "Softmax": partial(activations.softmax, log=False),
    "LogSoftmax": partial(activations.softmax, log=True),
    **{kind: partial(recurrent.layer, kind=kind) for kind in ("SimpleRNN", "GRU", "LSTM")},
    "Rescaling": _rescaling,
    "Flatten": _flatten,
    "Reshape": _reshape,
    "Permute": _moving(lambda x, order: x.transpose(0, *order), "dims"),
    "RepeatVector": _repeat_vector,
    "Add": _merge(partial(reduce, affine.plus)),
    "Subtract": _merge(lambda parts: affine.minus(*parts)),
    "Multiply": _merge(partial(reduce, smooth.product)),
    "Average": _merge(lambda parts: affine.scaled(reduce(affine.plus, parts), 1 / len(parts))),
    "Maximum": _merge(kinks.maximum),
    "Minimum": _merge(kinks.minimum),
    "Concatenate": _concatenate,
    **{
        kind.format(rank): partial(windows.spatial, layer=layer)
        for kind, layer in _SPATIAL.items()
        for rank in (1, 2, 3)
    },
    **dict.fromkeys(("InputLayer", "Identity", "Activation", "ActivityRegularization"), _unchanged),
    **dict.fromkeys(("Dropout", "AlphaDropout", "GaussianDropout", "GaussianNoise"), _unchanged),
    **{f"SpatialDropout{rank}D": _unchanged for rank in (1, 2, 3)},
    # The functions of keras.ops, some of which share the name of a layer above.
    **dict.fromkeys(("Divide", "TrueDivide"), _merge(lambda parts: smooth.quotient(*parts))),
    "Matmul": _merge(lambda parts: matmul(*parts)),
    "Negative": lambda step: affine.negative(step.x),
    **dict.fromkeys(("Abs", "Absolute"), lambda step: kinks.activated(step.x, Activation.abs())),
    **{
        name.title().replace("_", ""): partial(activations.function, name=name)
        for name in (
            *("relu", "relu6", "hard_tanh", "tanh", "sigmoid", "softplus", "softsign", "selu"),
            *("silu", "hard_silu", "log_sigmoid", "tanh_shrink", "sparse_sigmoid"),
        )
    },
    **dict.fromkeys(("ELU", "Elu"), activations.elu),
    **{name: partial(_function, name=name) for name in _FUNCTIONS},
    "Power": _merge(lambda parts: functions.raised(*parts)),
    "Arctan2": _merge(lambda parts: functions.named("atan2", *parts)),
    "Rsqrt": lambda step: functions.raised(step.x, np.asarray(-0.5)),
    "SoftShrink": lambda step: kinks.soft_shrink(step.x, step.options.pop("threshold", 0.5)),
    "Celu": activations.celu,
    "Gelu": activations.gelu,
    "HardSigmoid": lambda step: kinks.hard_sigmoid(step.x),
    "LeakyRelu": activations.leaky_relu,
    "Clip": _clip,
    "Sum": partial(_reduction, function=affine.total),
    "Mean": partial(_reduction, function=affine.mean),
    **dict.fromkeys(("Max", "Amax"), partial(_reduction, function=kinks.largest)),
    **dict.fromkeys(("Min", "Amin"), partial(_reduction, function=kinks.smallest)),
    "GetItem": _index,
    "Split": _split,
    "Stack": _stack,
    "Squeeze": _moving(np.squeeze, "axis"),
    "ExpandDims": _moving(np.expand_dims, "axis"),
    "Transpose": _moving(np.transpose, "axes"),
    **dict.fromkeys(("TFOpLambda", "SlicingOpLambda"), _tensorflow_function),
}
