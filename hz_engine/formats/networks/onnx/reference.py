"""Operators that onnx's reference evaluator runs for us. It is slow to import, so that waits."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats.archives import cause_of
from hz_engine.formats.networks.graph import affine
from hz_engine.formats.networks.graph.builder import ADVICE
from hz_engine.formats.networks.graph.signals import (
    Signal,
    Value,
    check_size,
    joined,
    rearranged,
)
from hz_engine.formats.networks.onnx.node import OnnxNode
from hz_engine.formats.networks.onnx.schema import proto
from hz_engine.numerics.arrays import Floats

RANDOM = {
    *("RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike"),
    *("Bernoulli", "Multinomial"),
}
#: The most entries of a signal on which an operator is run once for each.
_PROBES = 4096


def inner_nodes(entry: proto.NodeProto) -> Iterator[proto.NodeProto]:
    for attribute in entry.attribute:
        for inner in attribute.g.node:
            yield inner
            yield from inner_nodes(inner)


def _runner(entry: proto.NodeProto, opset: int) -> Callable[[Mapping[str, Any]], list[Any]]:
    """Return the function from a node's operands, by name, to its named outputs."""
    import onnx
    from onnx import helper
    from onnx.reference import ReferenceEvaluator

    evaluator = None

    def run(operands: Mapping[str, Any]) -> list[Any]:
        nonlocal evaluator
        try:
            if evaluator is None:
                inputs = [
                    helper.make_tensor_value_info(k, helper.np_dtype_to_tensor_dtype(v.dtype), None)
                    if isinstance(v, np.ndarray)
                    else onnx.ValueInfoProto(name=k)
                    for k, v in operands.items()
                ]
                outputs = [onnx.ValueInfoProto(name=name) for name in entry.output if name]
                node = onnx.NodeProto.FromString(entry.SerializeToString())
                node.domain = "" if node.domain == "ai.onnx" else node.domain
                graph = helper.make_graph([node], "node", inputs, outputs)
                evaluator = ReferenceEvaluator(graph, opsets={"": opset, "ai.onnx.ml": 3})
            return list(evaluator.run(None, dict(operands)))
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(f"onnx cannot evaluate it ({cause_of(error)}); {ADVICE}") from None

    return run


def folded(entry: proto.NodeProto, opset: int, operands: Mapping[str, Any]) -> tuple[Any, ...]:
    """Return the outputs of a node whose operands are all constants."""
    for node in (entry, *inner_nodes(entry)):
        tensors = [t for a in node.attribute for t in (a.t, *a.g.initializer)]
        if node.op_type in (*RANDOM, "Dropout", "Loop") or any(t.external_data for t in tensors):
            raise InputError(f"a {node.op_type!r} node within it cannot be folded; {ADVICE}")
    if entry.op_type == "Range":
        start, stop, step = (operands[name].item() for name in entry.input)
        check_size([int(min(2.0**63, abs(stop - start) / abs(step)))])
    results = iter(_runner(entry, opset)(operands))
    outputs = [next(results) if name else None for name in entry.output]
    return tuple(y if y is None or isinstance(y, list) else np.asarray(y) for y in outputs)


def _of_data(node: OnnxNode, data: Sequence[int]) -> Callable[..., Any]:
    """Return a node's function of the operands at these places. The others must be constant."""
    entry = proto.NodeProto()
    entry.CopyFrom(node.entry)
    entry.input[:] = [f"operand {k}" if node.given(k) else "" for k in range(len(node.inputs))]
    fixed = {n: node.constant(k) for k, n in enumerate(entry.input) if n and k not in data}
    fixed = {n: v.astype(np.float64) if v.dtype.kind == "f" else v for n, v in fixed.items()}
    node.attributes.clear()
    run = _runner(entry, node.opset)
    return lambda *arrays: run(
        fixed | {entry.input[k]: a.astype(np.float64) for k, a in zip(data, arrays, strict=True)}
    )[0]


def moving(node: OnnxNode) -> Value:
    """An operator that only moves the entries of its first operand, or puts zeros among them."""
    return rearranged([node.value(0)], _of_data(node, [0]))


def linear(node: OnnxNode) -> Value:
    """An operator that is linear in its first operand."""
    return _probed(node.signal(0), _of_data(node, [0]))


def _probed(x: Signal, function: Callable[[Floats], Floats]) -> Value:
    limits.check_limit(x.size, _PROBES, "entries in the operand of this operator")
    return affine.probed(x, function)


def scatter(node: OnnxNode) -> Value:
    x, updates, reduction = node.value(0), node.value(2), node.text("reduction", "none")
    function = _of_data(node, [0, 2])
    if reduction == "none":
        return rearranged([x, updates], function)
    if reduction != "add":
        raise InputError(f"the reduction is {reduction!r}; expected 'none' or 'add'")
    return _probed(
        joined([x, updates]),
        lambda v: function(v[: x.size].reshape(x.shape), v[x.size :].reshape(updates.shape)),
    )
