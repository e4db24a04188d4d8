"""The bytes of a certificate, and of the ONNX file that stands for a network in another format."""

import gzip
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from hz_check.trusted.certificate import HEADER, Node, Stage
from hz_engine.certificates.trees import StuckError
from hz_engine.model.network import Network

#: The name of the graph by which such an ONNX file is told from a user's own.
STAND_IN = "the network of an hz-certificate"


def certificate_bytes(proofs: Sequence[Sequence[Stage]]) -> bytes:
    top = HEADER | {"proofs": [[_stage(each) for each in stages] for stages in proofs]}
    return gzip.compress(json.dumps(top, separators=(",", ":")).encode(), mtime=0)


def _stage(stage: Stage) -> dict[str, Any]:
    written: dict[str, Any] = {}
    if stage.step:
        sets = {key: getattr(stage, key).tolist() for key in ("lower", "upper", "faces")}
        written |= {"step": stage.step, **sets}
    if stage.into:
        written |= {"steps": stage.steps, "into": list(stage.into)}
    return written | {"nodes": [_node(each) for each in stage.nodes]}


def _node(node: Node) -> list[Any]:
    number = [] if node.rule == "split" else [node.number]
    return [node.rule, *number, *([] if node.data is None else [np.asarray(node.data).tolist()])]


def onnx_bytes(network: Network) -> bytes:
    """Return a piecewise-linear network as an ONNX model in float64, with the same numbers."""
    from onnx import TensorProto, helper, numpy_helper

    if network.n_smooth:
        raise StuckError("certificates do not cover smooth activations or products")
    nodes: list[Any] = []
    constants: list[Any] = []

    def constant(values: Any) -> str:
        dense = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
        constants.append(numpy_helper.from_array(dense, f"c{len(constants)}"))
        return str(constants[-1].name)

    def node(kind: str, *inputs: str) -> str:
        nodes.append(helper.make_node(kind, inputs, [f"v{len(nodes)}"]))
        return str(nodes[-1].output[0])

    y = "x"
    for W, b, f in zip(network.weights, network.biases, network.activations, strict=True):
        y = z = node("Gemm", y, constant(W.T), constant(b))
        for kind, limit in ("Max", f.lower), ("Min", f.upper):
            y = node(kind, y, constant(limit)) if np.isfinite(limit).any() else y
        if f.slope.any():
            y = node("Add", y, node("Mul", node("Sub", z, y), constant(f.slope)))
    ends = (
        [helper.make_tensor_value_info(name, TensorProto.DOUBLE, [1, size])]
        for name, size in (("x", network.n_inputs), (y, network.n_outputs))
    )
    graph = helper.make_graph(nodes, STAND_IN, next(ends), next(ends), constants)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    return bytes(model.SerializeToString())
