"""The operators of torch's core set, to which `torch.export` reduces all others."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import affine, functions, kinks, reductions, smooth, windows
from hz_engine.formats.networks.graph.builder import ADVICE, Choice
from hz_engine.formats.networks.graph.contractions import matmul
from hz_engine.formats.networks.graph.kinks import Comparison
from hz_engine.formats.networks.graph.signals import Signal, Value, as_signal, joined, padded
from hz_engine.formats.networks.graph.windows import Window
from hz_engine.graphs.ops.table import lookup
from hz_engine.numerics.arrays import Floats, Ints

PRECISE = torch.float32, torch.float64
_RRELU = "rrelu_with_noise_functional"
#: These would be written with more neurons than they need.
KEPT_WHOLE = [
    getattr(torch.ops.aten, name).default
    for name in (
        *("_prelu_kernel", "hardsigmoid", "hardswish", "elu", "celu"),
        *("gelu", "silu", "mish", "softplus", "log_sigmoid", "logsumexp"),
    )
]


def as_value(given: Any) -> Any:
    """Return a tensor as an array, and anything else as it is."""
    if not isinstance(given, torch.Tensor):
        return given
    if given.is_complex():
        raise InputError("a tensor is complex; expected real numbers")
    tensor = given.detach().cpu().to_dense()
    return (tensor if tensor.dtype in (*PRECISE, torch.bool) else tensor.double()).numpy()


def is_random(name: str, target: Any, arguments: Any, keywords: Any) -> bool:
    """Say whether this call draws random numbers, which RReLU does only in training mode."""
    if name == _RRELU:
        return bool(arguments[4] if len(arguments) > 4 else keywords.get("training"))
    return torch.Tag.nondeterministic_seeded in getattr(target, "tags", ())


def apply(name: str, target: Any, arguments: Any, keywords: Any, scale: Any) -> Any:
    """Return the output of an operator that has a signal among its operands."""
    if name in _MOVING:
        return _moved(target, list(arguments), keywords, _MOVING[name])
    if name in _LINEAR:
        return affine.probed(arguments[0], partial(_called, target, arguments[1:], keywords))
    # With the defaults filled in, each function below takes the operator's own arguments.
    schema, given = target._schema.arguments, list(arguments)
    given += [keywords.get(entry.name, entry.default_value) for entry in schema[len(given) :]]
    given = [as_value(value) for value in given]
    if name not in ("where", "mul", "_to_copy", "logical_not", "bitwise_not"):
        _check_no_comparison(given)
    if name == "_native_batch_norm_legit_no_training":
        return (_batch_norm(scale, *given),)
    if name in _FUNCTIONS:
        return _FUNCTIONS[name](*given)
    return functions.named(name, *map(_number, given))


def is_read(name: str) -> bool:
    return name in _NAMES or lookup(name) is not None


def _check_no_comparison(operands: Sequence[Any]) -> None:
    if any(isinstance(value, Comparison) for value in operands):
        raise InputError(f"an operand is a comparison, which jumps; {ADVICE}")


def _called(target: Any, rest: Any, keywords: Any, x: Floats) -> Floats:
    options = {key: value for key, value in keywords.items() if key != "dtype"}
    return np.asarray(target(torch.from_numpy(x), *rest, **options).numpy())


def _moved(target: Any, arguments: list[Any], keywords: Any, data: Sequence[int]) -> Any:
    """Run an operator on the numbers of its operands' entries, to see where each goes."""
    if target is torch.ops.aten.index_put.default and any([*arguments[3:], *keywords.values()]):
        raise InputError(f"accumulate=True is not supported; {ADVICE}")
    parts: list[Value] = []

    def numbered(given: Any) -> Any:
        _check_no_comparison([given])
        if not isinstance(given, Signal | torch.Tensor):
            raise InputError(f"an operand is a single number; expected a tensor; {ADVICE}")
        start = 1 + sum(part.size for part in parts)
        parts.append(value := as_value(given))
        return torch.arange(start, start + value.size, dtype=torch.float64).reshape(value.shape)

    for k in data:
        arguments[k] = tree_map(numbered, list(a) if isinstance(a := arguments[k], list) else a)
    try:
        labels, whole = target(*arguments, **keywords), joined(parts)
    except RuntimeError:
        raise InputError(f"its indices depend on the input; {ADVICE}") from None
    return tree_map(lambda part: whole.taken(part.numpy().astype(np.intp) - 1), labels)


def _number(given: Any) -> Value:
    return given if isinstance(given, Signal) else np.asarray(given, dtype=np.float64)


def _add(a: Any, b: Any, alpha: float = 1) -> Value:
    return affine.plus(_number(a), affine.times(_number(b), _number(alpha)))


def _divide(a: Any, b: Any, rounding: str | None = None) -> Value:
    if rounding is not None:
        raise InputError(f"it rounds, which jumps; {ADVICE}")
    return smooth.quotient(_number(a), _number(b))


def _addmm(bias: Value, a: Value, b: Value, beta: float, alpha: float) -> Value:
    return _add(affine.times(matmul(a, b), _number(alpha)), bias, beta)


def _clamp(x: Value, lower: Any, upper: Any) -> Value:
    return kinks.clipped(x, -np.inf if lower is None else lower, np.inf if upper is None else upper)


def _reduction(function: Callable[[Signal, Ints], Value]) -> Callable[..., Value]:
    def reduced(x: Signal, dim: Any = None, keep: bool = False, dtype: Any = None) -> Value:
        axes = np.ravel(dim).tolist() if isinstance(dim, int | list) else []
        return function(x, affine.grouped(x, axes or range(len(x.shape)), keep))

    return reduced


def _extreme(function: Callable[[Signal, Ints], Value]) -> Callable[..., Any]:
    """Along an axis, `max` and `min` give the indices too, which are not read."""
    reduced = _reduction(function)
    return lambda x, *options: (reduced(x, *options),) if options else reduced(x)


def _norm(x: Signal, order: float, *options: Any) -> Value:
    return _reduction(partial(reductions.norm, order=order))(x, *options)


def _variance(x: Signal, dim: list[int] | None, correction: float | None, keep: bool) -> Value:
    axes = dim or list(range(len(x.shape)))
    groups = affine.grouped(x, axes, keep)
    count = max(groups.shape[-1] - (1 if correction is None else correction), 0)
    squares = reductions.sum_of_squares(reductions.centred(x, axes), groups)
    return affine.divided(squares, np.asarray(count))


def _rescaled(y: Value, gain: Any, bias: Any) -> tuple[Value]:
    y = y if gain is None else functions.multiplied(y, gain)
    return (y if bias is None else affine.plus(y, bias),)


def _layer_norm(x: Signal, shape: list[int], gain: Any, bias: Any, epsilon: float) -> tuple[Value]:
    axes = range(-len(shape), 0)
    return _rescaled(reductions.normalised(reductions.centred(x, axes), axes, epsilon), gain, bias)


def _group_norm(x: Signal, gain: Any, bias: Any, *options: Any) -> tuple[Value]:
    layout = (-1, *[1] * (len(x.shape) - 2))
    parts = (each if each is None else each.reshape(layout) for each in (gain, bias))
    return _rescaled(reductions.by_groups(x, *options[-2:]), *parts)


def _batch_norm(scale: Any, x: Signal, gain: Any, bias: Any, *rest: Any) -> Any:
    mean, variance, _, epsilon = rest
    gain, bias = 1 if gain is None else gain, 0 if bias is None else bias
    parts = affine.batch_norm(gain, bias, mean, variance, epsilon)
    factor, shift, hidden = (part.reshape(-1, *[1] * (len(x.shape) - 2)) for part in parts)
    return affine.cancelled(scale(x, factor, shift), hidden)


def _window(rank: int, size: Any, strides: Any, padding: Any, dilations: Any) -> Window:
    size, strides, dilations, padding = (
        np.broadcast_to(part, rank).tolist() for part in (size, strides or size, dilations, padding)
    )
    return Window(size, strides, dilations, padding, padding)


def _convolution(x: Any, kernel: Any, bias: Any, *options: Any) -> Value:
    if isinstance(kernel, Signal) or isinstance(bias, Signal):
        raise InputError(f"its kernel or its bias depends on the input; {ADVICE}")
    strides, padding, dilations, transposed, extra, groups = options
    window = _window(kernel.ndim - 2, kernel.shape[2:], strides, padding, dilations)
    if not transposed:
        return windows.convolution(x, kernel, bias, window, groups)
    window = replace(window, after=np.subtract(window.after, extra).tolist())
    return windows.transposed_convolution(x, kernel, bias, window, groups)


def _planes(x: Signal, rank: int) -> Signal:
    """Return a tensor with the axes (batch, channel, ...), though it may lack the first."""
    return replace(x, shape=(1, math.prod(x.shape[:-rank]), *x.shape[-rank:]))


def _largest_under(x: Signal, groups: Ints) -> tuple[Value]:
    rank = groups.ndim - 3
    return (kinks.largest(x, groups.reshape(*x.shape[:-rank], *groups.shape[2:])),)


def _max_pool(rank: int, x: Signal, *options: Any) -> tuple[Value]:
    window = replace(_window(rank, *options[:4]), ceil=options[4])
    return _largest_under(x, windows.pooled(_planes(x, rank), window))


def _adaptive_max_pool(x: Signal, size: list[int]) -> tuple[Value]:
    places = []
    for length, count in zip(x.shape[-len(size) :], size, strict=True):
        edges = np.arange(count + 1)[:, None] * length
        starts, stops = edges[:-1] // count, -(-edges[1:] // count)
        along = starts + np.arange((stops - starts).max())
        places.append(np.where(along < stops, along, -1))
    return _largest_under(x, windows.covered(_planes(x, len(size)).shape, places))


def _pad(x: Signal, amounts: list[int], fill: float) -> Value:
    widths = np.zeros((len(x.shape), 2), int)
    widths[::-1][: len(amounts) // 2] = np.reshape(amounts, (-1, 2))
    return padded(x, widths.tolist(), "constant", _number(fill))


def _softplus(x: Value, beta: float, threshold: float) -> Value:
    if threshold < smooth.SOFTPLUS_THRESHOLD:
        raise InputError(f"threshold is {threshold:g}, which makes a jump; expected 20 or more")
    return smooth.stretched(x, "softplus", beta)


#: Operators that only move entries, or put zeros among them, and which operands hold those.
_MOVING = {
    **dict.fromkeys(("view", "_unsafe_view", "permute", "squeeze", "unsqueeze", "expand"), (0,)),
    **dict.fromkeys(("slice", "select", "index", "index_select", "gather", "diagonal"), (0,)),
    **dict.fromkeys(("cat", "split_with_sizes", "repeat", "flip", "clone", "alias"), (0,)),
    "unfold": (0,),
    **{f"{mode}_pad{n}d": (0,) for mode in ("reflection", "replication") for n in (1, 2, 3)},
    **{f"upsample_nearest{n}d": (0,) for n in (1, 2, 3)},
    **dict.fromkeys(("copy", "slice_scatter", "select_scatter"), (0, 1)),
    "index_put": (0, 2),
    "scatter": (0, 3),
}
#: Operators that are linear in their first operand, whose other arguments are settings.
_LINEAR = {
    *(f"{kind}avg_pool{n}d" for kind in ("", "_adaptive_", "adaptive_") for n in (1, 2, 3)),
    *("upsample_linear1d", "upsample_bilinear2d", "upsample_bicubic2d", "upsample_trilinear3d"),
    *("cumsum", "col2im"),
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("gt", "ge"), lambda a, b: kinks.greater(_number(a), _number(b))),
    **dict.fromkeys(("lt", "le"), lambda a, b: kinks.greater(_number(b), _number(a))),
    **dict.fromkeys(("logical_not", "bitwise_not"), kinks.negated),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": _add,
    "sub": lambda a, b, alpha: _add(a, b, -alpha),
    "mul": lambda *ab: smooth.product(
        *(x if isinstance(x, Comparison) else _number(x) for x in ab)
    ),
    "div": _divide,
    "neg": affine.negative,
    "pow": lambda x, exponent: functions.raised(_number(x), _number(exponent)),
    "rsqrt": lambda x: functions.raised(x, _number(-0.5)),
    "log1p": lambda x: functions.named("log", _add(x, 1)),
    "expm1": lambda x: _add(functions.named("exp", x), -1),
    "prod": _reduction(reductions.product),
    "var": _variance,
    "_softmax": lambda x, dim, _: reductions.softmax(x, [dim]),
    "_log_softmax": lambda x, dim, _: reductions.softmax(x, [dim], log=True),
    "logsumexp": _reduction(reductions.log_sum_exp),
    "argmax": lambda x, dim, _: Choice.of(x, dim),
    "argmin": lambda x, dim, _: Choice.of(as_signal(affine.negative(x)), dim),
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
    **dict.fromkeys(("mm", "bmm"), matmul),
    "addmm": _addmm,
    "sum": _reduction(affine.total),
    "mean": _reduction(affine.mean),
    "amax": _reduction(kinks.largest),
    "amin": _reduction(kinks.smallest),
    "max": _extreme(kinks.largest),
    "min": _extreme(kinks.smallest),
    "linalg_vector_norm": _norm,
    "maximum": lambda a, b: kinks.maximum([a, b]),
    "minimum": lambda a, b: kinks.minimum([a, b]),
    **{name: partial(smooth.named, name=name) for name in ("relu", "abs")},
    "elu": lambda x, alpha, scale, gain: smooth.elu(x, alpha, scale, 1 / gain),
    "celu": lambda x, alpha: smooth.elu(x, alpha, width=alpha),
    "gelu": smooth.gelu,
    "softplus": _softplus,
    "log_sigmoid": lambda x: smooth.stretched(x, "softplus", -1.0),
    **dict.fromkeys(("leaky_relu", "_prelu_kernel"), lambda x, k: kinks.leaky(x, np.asarray(k))),
    _RRELU: lambda x, noise, lower, upper, *rest: (
        kinks.leaky(x, np.asarray((lower + upper) / 2)),
    ),
    **dict.fromkeys(("clamp", "hardtanh"), _clamp),
    "hardsigmoid": kinks.hard_sigmoid,
    "where": kinks.chosen,
    **COMPARISONS,
    "convolution": _convolution,
    **{f"max_pool{n}d_with_indices": partial(_max_pool, n) for n in (2, 3)},
    **dict.fromkeys(("adaptive_max_pool2d", "adaptive_max_pool3d"), _adaptive_max_pool),
    "constant_pad_nd": _pad,
    "_to_copy": lambda x, *options: x,
}
#: These give no real numbers, and those keep a single number as it is.
NOT_REAL = {*COMPARISONS, "argmax", "argmin"}
KEEPING = ("view", "squeeze", "unsqueeze", "clone", "alias")
_NAMES = {*_MOVING, *_LINEAR, *_FUNCTIONS, "_native_batch_norm_legit_no_training"}
