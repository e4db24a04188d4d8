"""ONNX files and problem files for the tests of certificates."""

import json

import numpy as np
from onnx import TensorProto, helper, numpy_helper


def save_graph(path, nodes, constants, shape, outputs=("y",), opset=13):
    """A node is (operator, inputs, output, attributes). The input is called x."""
    made = [helper.make_node(op, ins.split(), [out], **given) for op, ins, out, given in nodes]
    tensors = [
        numpy_helper.from_array(v.astype(np.float32) if v.dtype.kind == "f" else v, name)
        for name, v in ((name, np.asarray(v)) for name, v in constants.items())
    ]
    ends = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs]
    x = helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)
    graph = helper.make_graph(made, "test", [x], ends, tensors)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=8)
    path.write_bytes(model.SerializeToString())
    return path


def save_layers(path, layers):
    """Write a ReLU network, given as pairs of weights and biases."""
    nodes, constants, last = [], {}, "x"
    for k, (W, b) in enumerate(layers):
        constants |= {f"W{k}": np.array(W, float), f"b{k}": np.array(b, float)}
        nodes += [("Gemm", f"{last} W{k} b{k}", f"z{k}", {"transB": 1})]
        nodes += [("Relu", f"z{k}", last := f"y{k}", {})]
    return save_graph(path, nodes[:-1], constants, ["n", len(layers[0][0][0])], [nodes[-2][2]])


def random_layers(random, *widths):
    shapes = zip(widths[1:], widths, strict=False)
    pairs = ((random.normal(size=s) / s[1] ** 0.5, random.normal(size=s[0]) / 3) for s in shapes)
    return [tuple(x.astype(np.float32).astype(float) for x in pair) for pair in pairs]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple | np.ndarray):
        return "[" + ", ".join(map(toml, value)) + "]"
    return repr(float(value)) if isinstance(value, float) else json.dumps(value)


def save_problem(path, problem):
    path.write_text("\n".join(f"{key} = {toml(value)}" for key, value in problem.items()))
    return path
