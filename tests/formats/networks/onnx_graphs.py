"""Building small ONNX models, and holding what is read of them against onnxruntime."""

import numpy as np
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from hz_engine.formats.networks import load_network


def tensor(name, shape=None, kind=TensorProto.FLOAT):
    return helper.make_tensor_value_info(name, kind, shape)


class Graph:
    """A model under construction. Operands are names, or arrays that become initializers."""

    def __init__(self, shape, opset=17):
        self.shape, self.opset, self.nodes, self.stored, self.last = shape, opset, [], [], "x"
        self.functions = []

    def add(self, operator, *operands, outputs=1, **attributes):
        names = [self.store(v) if not isinstance(v, str) else v for v in operands]
        self.last = f"t{len(self.nodes)}"
        results = [self.last, *(f"{self.last}.{k}" for k in range(1, outputs))]
        self.nodes.append(helper.make_node(operator, names, results, **attributes))
        return self.last if outputs == 1 else results

    def store(self, value):
        array = np.asarray(value)
        array = array.astype(np.float32 if array.dtype.kind == "f" else array.dtype)
        self.stored.append(numpy_helper.from_array(array, f"c{len(self.stored)}"))
        return self.stored[-1].name

    def model(self, *outputs):
        x = tensor("x", self.shape)
        ends = [tensor(name) for name in outputs or [self.last]]
        graph = helper.make_graph(self.nodes, "g", [x], ends, self.stored)
        opsets = [helper.make_opsetid("", self.opset)]
        opsets += [helper.make_opsetid(domain, 1) for domain in ("ai.onnx.ml", "local")]
        return helper.make_model(
            graph, opset_imports=opsets, ir_version=9, functions=self.functions
        )

    def run(self, points):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        session = onnxruntime.InferenceSession(self.model().SerializeToString(), options)
        return np.array([session.run(None, {"x": x.astype(np.float32)})[0] for x in points])


def load(model, folder, **options):
    (folder / "net.onnx").write_bytes(model.SerializeToString())
    return load_network(folder / "net.onnx", **options)


def check_against_onnxruntime(graph, folder, rng):
    points = rng.normal(0, 2, (8, *graph.shape))
    net, expected = load(graph.model(), folder), graph.run(points).reshape(8, -1)
    outputs = net(points.reshape(-1, net.n_inputs)).reshape(8, -1)
    np.testing.assert_allclose(outputs, expected, atol=2e-5 * max(1, np.abs(expected).max()))
    return net
