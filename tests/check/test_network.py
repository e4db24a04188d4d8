"""The checker's reader of ONNX, against onnxruntime."""

import gzip

import numpy as np
import onnxruntime
import pytest

from hz_check.trusted.claim import Claim, UnreadableError
from hz_check.trusted.network import Model
from hz_engine.certificates.runs import following
from tests.models import save_graph

R = np.random.default_rng(0).normal
CONSTANTS = {
    "W": R(size=(3, 3)), "V": R(size=(4, 2)), "U": R(size=(2, 3)), "U2": R(size=(3, 2)),
    "b": R(size=3), "c": R(size=(2, 1)), "low": -0.3, "high": 0.5,
    "shape": [0, -1, 1], "axes": [0, 3],
}  # fmt: skip
GRAPHS = {
    "Gemm": [("Gemm", "x W b", "y", {})],
    "Gemm, scaled": [("Gemm", "x W c", "y", {"alpha": 0.5, "beta": -2.0, "transB": 1})],
    "Gemm, only alpha": [("Gemm", "x W b", "y", {"alpha": -1.0})],
    "Gemm, turned": [("Gemm", "x U", "y", {"transA": 1})],
    "Gemm, of a constant": [("Gemm", "W x", "y", {"transB": 1})],
    "Gemm, with a signal": [("Gemm", "x W x", "y", {})],
    "MatMul": [("MatMul", "x W", "y", {})],
    "MatMul, from the left": [("MatMul", "V x", "y", {})],
    "Add": [("Add", "c x", "y", {})],
    "Sub": [("Sub", "b x", "z", {}), ("Sub", "z c", "w", {}), ("Sub", "x w", "y", {})],
    "constants": [("Sub", "b c", "z", {}), ("Neg", "b", "w", {}),
                  ("Concat", "z x", "v", {"axis": 0}), ("Add", "v w", "y", {})],
    "Mul and Div": [("Mul", "b x", "z", {}), ("Div", "z c", "y", {})],
    "broadcast": [("Reshape", "x shape", "z", {}), ("Add", "z b", "y", {})],
    "Relu": [("Neg", "x", "z", {}), ("Relu", "z", "y", {})],
    "LeakyRelu": [("LeakyRelu", "x", "z", {}), ("LeakyRelu", "z", "y", {"alpha": 3.0})],
    "Abs": [("Abs", "x", "y", {})],
    "Clip": [("Clip", "x low high", "y", {})],
    "Clip, below": [("Clip", "x low", "y", {})],
    "Max and Min": [("Max", "x b", "z", {}), ("Min", "z c", "y", {})],
    "of signals": [("MatMul", "x W", "z", {}), ("Max", "x z", "w", {}), ("Min", "b w", "y", {})],
    "Transpose": [("Transpose", "x", "z", {}), ("MatMul", "z U", "y", {})],
    "axes": [("Unsqueeze", "x axes", "z", {}), ("Transpose", "z", "w", {"perm": [0, 2, 3, 1]}),
             ("Squeeze", "w", "v", {}), ("Add", "v U2", "y", {})],
    "Flatten": [("Flatten", "x", "z", {"axis": 0}), ("Cast", "z", "w", {"to": 1}),
                ("Identity", "w", "y", {})],
    "Concat": [("Relu", "x", "z", {}), ("Concat", "z c x", "y", {"axis": -1})],
}  # fmt: skip


def values(model, points):
    operations = []
    output, _ = model.apply(operations, 0)
    claim = Claim(operations[: output - 1], None, None, [])
    return following(claim, points.reshape(len(points), -1), None) if output else points


@pytest.mark.parametrize("name", GRAPHS)
def test_the_values_are_those_of_onnxruntime(name, tmp_path):
    path = save_graph(tmp_path / "net.onnx", GRAPHS[name], CONSTANTS, [2, 3])
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 3, 1
    session = onnxruntime.InferenceSession(path, options)
    points = np.random.default_rng(1).normal(size=(20, 2, 3)).astype(np.float32)
    expected = [session.run(None, {"x": x})[0].ravel() for x in points]
    assert np.allclose(
        values(Model(path), points.astype(float)).reshape(20, -1), expected, atol=1e-5
    )


def test_outputs_are_chosen_and_never_guessed(tmp_path):
    nodes = [("Relu", "x", "y", {}), ("Neg", "x", "z", {})]
    path, x = (
        save_graph(tmp_path / "net.onnx", nodes, {}, ["n", 2], ["y", "z"]),
        np.array([[1, -2.0]]),
    )
    assert values(Model(path, ["z", 0]), x).tolist() == [[-1, 2, 1, 0]]
    assert values(Model(path, "z"), x).tolist() == values(Model(path, 1), x).tolist() == [[-1, 2]]
    for outputs in (None, [], [2], [-1], ["x"], [True], False, ""):
        with pytest.raises(UnreadableError):
            values(Model(path, outputs), x)


def test_old_attributes_and_gzip(tmp_path):
    path = save_graph(tmp_path / "a.onnx", [("Clip", "x", "y", {"max": 0.5})], {}, [1, 2], opset=9)
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert values(Model(path), np.array([[1, -2.0]])).tolist() == [[0.5, -2]]


@pytest.mark.parametrize(
    ("nodes", "named"),
    [
        ([("Tanh", "x", "y", {})], "Tanh"),
        ([("Mul", "x x", "y", {})], "Mul"),
        ([("Div", "b x", "y", {})], "Div"),
        ([("MatMul", "x x", "y", {})], "constant matrix"),
        ([("Cast", "x", "y", {"to": 7})], "Cast"),
        ([("Relu", "x", "y", {"domain": "mine"})], "Relu"),
        ([("Add", "x b", "y", {"broadcast": 1})], "broadcast"),
        ([("Clip", "x high low", "y", {})], "out of order"),
        ([("Clip", "x low x", "y", {})], "Clip"),
        ([("Relu", "x", "y", {}), ("Neg", "x", "y", {})], "twice"),
        ([("Constant", "", "z", {"value": 1.0}), ("Add", "x z", "y", {})], "Add"),
        ([("Relu", "missing", "y", {})], "missing"),
    ],
)
def test_the_rest_is_refused_by_name(nodes, named, tmp_path):
    with pytest.raises(UnreadableError, match=named):
        Model(save_graph(tmp_path / "net.onnx", nodes, CONSTANTS, [2, 3])).apply([], 0)


@pytest.mark.parametrize("shape", [[1, "width"], [10**6, 10**6], [], None])
def test_an_input_of_no_usable_shape_is_refused(shape, tmp_path):
    with pytest.raises(UnreadableError):
        Model(save_graph(tmp_path / "net.onnx", GRAPHS["Abs"], {}, shape))
