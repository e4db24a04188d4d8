"""The bound holds for every way to run a model in float32, and is not far above the worst."""

import pickle
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from onnx import TensorProto, helper, numpy_helper

from hz_engine import Activation, InputError, Network, load_network
from hz_engine.graphs.ops.table import lookup
from hz_engine.graphs.passes import float32
from hz_engine.graphs.passes.float32 import Float32
from hz_engine.model.network import scores_of

EXPORTED = Path(__file__).parents[2] / "formats" / "networks" / "exported"
X = np.random.default_rng(0).random((100, 2))


def one_by_one(net, x, random):
    """Run the layers in float32, with the terms of each sum in a random order."""
    x = x.astype(np.float32)
    for W, b, f in zip(net.weights, net.biases, net.activations, strict=True):
        terms = np.append(x[:, None] * W.astype(np.float32), np.tile(b[:, None], (len(x), 1, 1)), 2)
        sums = random.permuted(terms.astype(np.float32), axis=2).cumsum(axis=2, dtype=np.float32)
        x = f(sums[..., -1]).astype(np.float32)
    return x


@pytest.mark.parametrize(
    "f",
    [
        *("relu", "abs", "hard_tanh", "tanh", "sigmoid", "selu", "gelu", "softplus", "square"),
        *(Activation.leaky_relu([0.1, -3] * 3), Activation.clip(0.1, [0.3, 9e3] * 3)),
    ],
    ids=str,
)
@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
def test_any_order_of_summation_is_within_the_bound_of_any_box_around(f, size):
    random = np.random.default_rng(0)
    weights = [random.normal(size=shape) for shape in ((6, 3), (6, 6), (2, 6))]
    net = Network(weights, [size * random.normal(size=len(W)) for W in weights], [f, f, "linear"])
    x, model = size * random.normal(size=(200, 3)), Float32(net._unfolded)
    errors = np.abs([one_by_one(net, x, random) for _ in range(5)] - net(x)).max(axis=0)
    assert (errors <= model.error(x, x)).all()
    assert size < 1 or (errors > model.error(x, x) / 500).any()
    assert (np.abs(model(x) - net(x)) <= model.error(x, x)).all()
    below, above = size * random.exponential(0.3, (2, *x.shape))
    assert (errors <= model.error(x - below, x + above)).all()


def test_the_worst_order_of_a_long_sum_is_covered():
    # Each of the small terms is lost, if it is added to the large one.
    net = Network([[[2.0**-24] * 200]], [[1]])
    assert np.cumsum(np.float32([1, *net.weights[0][0]]))[-1] == 1
    error = Float32(net._unfolded).error(np.ones((1, 200)), np.ones((1, 200)))
    assert 200 * 2.0**-24 < error.item() < 210 * 2.0**-24


@pytest.mark.parametrize(
    ("weights", "x"), [([1e30, 1e30, 1e-60], 1), ([1e-30, 1e-30, 1e60], 1), ([1e-50], 1e30)]
)
def test_overflow_and_underflow_are_covered(weights, x):
    net = Network([[[w]] for w in weights], [[0]] * len(weights), ["linear"] * len(weights))
    model, x = Float32(net._unfolded), np.array([[x]], float)
    assert not np.isclose(model(x), net(x), atol=0) and model.error(x, x) >= net(x)


def test_no_curve_is_steeper_than_its_bound():
    z = np.linspace(-12, 12, 4801)
    for name in (*float32._SIGMOIDS, *float32._SLOPES, "elu", "selu", "square"):
        slopes = np.abs(np.diff((curve := lookup(name))(z)) / np.diff(z))
        assert (slopes <= float32._steepest(curve, z[:-1], z[1:]) + 1e-9).all(), name


def model_of(folder, *nodes, shape=(1, 1), **constants):
    """Return a network and its runtime. A node is its operator and operands; `_` is the last."""
    made = []
    for k, (kind, *operands) in enumerate(nodes):
        options = operands.pop() if isinstance(operands[-1], dict) else {}
        operands = [f"t{k - 1}" if name == "_" else name for name in operands]
        made.append(helper.make_node(kind, operands, [f"t{k}"], **options))
    ports = [
        [helper.make_tensor_value_info(n, TensorProto.FLOAT, s)]
        for n, s in (("x", shape), (f"t{k}", None))
    ]
    tensors = [numpy_helper.from_array(np.float32(v), name) for name, v in constants.items()]
    graph = helper.make_graph(made, "model", *ports, tensors)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    (folder / "model.onnx").write_bytes(content := model.SerializeToString())
    session = onnxruntime.InferenceSession(content)

    def run(points):
        batches = (np.broadcast_to(np.float32(x), shape).copy() for x in points)
        return np.array([session.run(None, {"x": x})[0][0] for x in batches])

    return load_network(folder / "model.onnx"), run


HIDDEN = [("Add", "x", "large"), ("Sub", "_", "large")]


@pytest.mark.parametrize(
    "nodes",
    [
        HIDDEN,
        [*HIDDEN, ("Sub", "_", "x"), ("Abs", "_"), ("Add", "_", "x")],
        [*HIDDEN, ("Mul", "x", "_")],
        [*HIDDEN, ("Sigmoid", "_"), ("Mul", "x", "_")],
        [*HIDDEN, ("Sub", "_", "x"), ("Add", "_", "one"), ("Mul", "_", "x")],
        [
            *(("MatMul", "x", "pair"), ("Relu", "_"), ("Add", "_", "large"), ("Sub", "_", "large")),
            ("ReduceMax", "_", {"axes": [1]}),
        ],
        [("BatchNormalization", "x", "one", "large", "large", "one", {"epsilon": 0.0})],
    ],
    ids=["sum", "constant", "square", "gate", "factor", "maximum", "normalisation"],
)
@pytest.mark.parametrize("rows", [1, 3])
def test_what_the_reader_folds_away_still_rounds(tmp_path, nodes, rows):
    constants = {"large": [1e4, 1e4], "one": [1, 1], "pair": [[1, -1], [0, 0]]}
    net, run = model_of(tmp_path, *nodes, shape=(rows, 2), **constants)
    model = Float32(pickle.loads(pickle.dumps(net))._unfolded)
    bound = model.error(X, X)
    assert (np.abs(run(X) - net(X)) <= bound).all()
    assert (np.abs(model(X) - net(X)) <= bound).all()
    assert 1e-4 < bound.max() < 0.1


@pytest.mark.parametrize(
    "kind", ["Tanh", "Sigmoid", "Softplus", "Softsign", "Elu", "Selu", "Erf", "HardSwish", "Sin"]
)
def test_a_runtimes_functions_are_as_exact_as_they_are_trusted_to_be(tmp_path, kind):
    sizes = np.geomspace(1e-9, 80, 250, dtype=np.float32).astype(float)
    x = np.array([sizes, -sizes, np.linspace(-10, 10, 250, dtype=np.float32)])
    net, run = model_of(tmp_path, (kind, "x"), shape=(1, 250))
    assert (np.abs(run(x) - net(x)) <= Float32(net._unfolded).error(x, x) / 2).all()


def test_exported_models_are_within_their_bounds():
    x = np.random.default_rng(0).normal(0, 4, (20, 3)).astype(np.float32).astype(float)
    for name in ("plain-legacy.onnx", "residual-dynamo.onnx"):
        net = load_network(EXPORTED / name)
        session = onnxruntime.InferenceSession(EXPORTED / name)
        entry = session.get_inputs()[0].name
        found = [session.run(None, {entry: np.float32([point])})[0].ravel() for point in x]
        assert (np.abs(found - net(x)) <= Float32(net._unfolded).error(x, x)).all()


def test_scores_that_a_softmax_may_tie_are_not_told_apart(tmp_path):
    net, run = model_of(tmp_path, ("MatMul", "x", "pair"), ("Softmax", "_"), pair=[[0, 1]])
    x = np.array([[1e-8]])
    assert run(x).argmax() == 0 and scores_of(net)(x).argmax() == 1
    assert Float32(scores_of(net)._unfolded, choosing=True).error(x, x).min() > 1e-8


@pytest.mark.parametrize(
    ("nodes", "what"),
    [
        ([("Exp", "x")], "the function exp"),
        ([("LogSoftmax", "x")], "a softmax"),
        ([("Greater", "x", "zero"), ("Where", "_", "x", "zero")], "a choice"),
        ([("Abs", "x"), ("Add", "_", "one"), ("Div", "x", "_")], "a quotient"),
    ],
)
def test_an_operation_with_no_known_error_is_refused(tmp_path, nodes, what):
    net, _ = model_of(tmp_path, *nodes, shape=(1, 2), zero=[0], one=[1])
    with pytest.raises(InputError, match=what):
        Float32(net._unfolded)
