"""Softmax, argmax, and the normalisations that depend on the input."""

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import affine, functions, reductions, smooth
from hz_engine.formats.networks.graph.builder import Choice
from hz_engine.formats.networks.graph.signals import Signal, Value, as_signal
from hz_engine.formats.networks.onnx.node import OnnxNode
from hz_engine.numerics.arrays import Ints


def softmax(node: OnnxNode) -> Value:
    """Before opset 13, it took all axes from its own on together."""
    x, old = node.signal(0), node.opset < 13
    axes = _axes_from(x, node.attributes.pop("axis", 1 if old else -1))
    return reductions.softmax(x, axes if old else axes[:1], log=node.entry.op_type != "Softmax")


def argmax(node: OnnxNode) -> Choice:
    x, axis = node.signal(0), node.attributes.pop("axis", 0)
    node.attributes.pop("keepdims", None)
    if node.attributes.pop("select_last_index", 0):
        raise InputError("select_last_index = 1 is not supported, since ties go to the first")
    return Choice.of(x if node.entry.op_type == "ArgMax" else as_signal(affine.negative(x)), axis)


def log_sum(x: Signal, groups: Ints) -> Value:
    return functions.named("log", affine.total(x, groups))


def layer_normalisation(node: OnnxNode) -> Value:
    x, pop = node.signal(0), node.attributes.pop
    axes = _axes_from(x, pop("axis", -1))
    _check_precision(node)
    x = x if node.entry.op_type == "RMSNormalization" else reductions.centred(x, axes)
    y = functions.multiplied(reductions.normalised(x, axes, pop("epsilon", 1e-5)), node.value(1))
    return affine.plus(y, node.value(2)) if node.given(2) else y


def group_normalisation(node: OnnxNode) -> Value:
    """Each channel is a group in InstanceNormalization. Before opset 21, a group had one scale."""
    x, pop = node.signal(0), node.attributes.pop
    count = pop("num_groups", x.shape[1])
    _check_precision(node)
    y = reductions.by_groups(x, count, pop("epsilon", 1e-5))
    each = x.shape[1] // count if node.opset < 21 else 1
    gain, bias = (
        node.floats(k).repeat(each).reshape(x.shape[1], *[1] * (len(x.shape) - 2)) for k in (1, 2)
    )
    return affine.scaled(y, gain, bias)


def lp_normalisation(node: OnnxNode) -> Value:
    x, pop = node.signal(0), node.attributes.pop
    groups = affine.grouped(x, [pop("axis", -1)], keep=True)
    return smooth.quotient(x, reductions.norm(x, groups, pop("p", 2)))


def _axes_from(x: Signal, axis: int) -> range:
    return range(range(len(x.shape))[axis], len(x.shape))


def _check_precision(node: OnnxNode) -> None:
    if node.attributes.pop("stash_type", 1) not in (1, 11):
        raise InputError("its stash_type rounds its values; expected float32 or float64")
