"""Products, functions, softmax, normalisation and recurrent layers, beside onnxruntime."""

import pickle

import numpy as np
import pytest
from onnx import TensorProto

import hz_engine as hz
from hz_engine.graphs.lowering import circuit_of
from tests.formats.networks.onnx_graphs import Graph, check_against_onnxruntime, load


def positive(g, x):
    return g.add("Add", g.add("Mul", x, x), 0.5)


#: Each keeps the shape (1, 2, 3), and is defined everywhere.
STEPS = {
    "Mul": lambda g, x, y: g.add("Mul", x, y),
    "Mul by a row": lambda g, x, y: g.add("Mul", x, g.add("ReduceMean", y, axes=[1])),
    "Mul by some constants": lambda g, x, y: g.add(
        "Mul",
        g.add("Pad", g.add("Slice", x, [0], [2], [2]), [0, 0, 1, 0, 0, 0], 2.0),
        g.add("Pad", g.add("Slice", y, [0], [2], [2]), [0, 0, 0, 0, 0, 1], -3.0),
    ),
    "Div": lambda g, x, y: g.add("Div", x, positive(g, y)),
    "MatMul": lambda g, x, y: g.add("MatMul", g.add("Einsum", x, y, equation="bij,bkj->bik"), x),
    "Pow": lambda g, x, y: g.add("Pow", g.add("Tanh", x), 3.0),
    "Pow for each": lambda g, x, y: g.add("Pow", g.add("Sin", x), [1.0, 2.0, 5.0]),
    "Pow that varies": lambda g, x, y: g.add("Pow", positive(g, x), g.add("Cos", y)),
    "Softmax": lambda g, x, y: g.add("Softmax", x),
    "LogSoftmax": lambda g, x, y: g.add("LogSoftmax", x, axis=1),
    "LayerNormalization": lambda g, x, y: g.add(
        "LayerNormalization", x, [1.0, 2, -1], y, epsilon=0.1
    ),
    "InstanceNormalization": lambda g, x, y: g.add(
        "InstanceNormalization", x, [1.0, 2.0], [0.5, 0.0], epsilon=0.1
    ),
    "LpNormalization": lambda g, x, y: g.add("LpNormalization", positive(g, x), p=1),
    **{
        name: lambda g, x, y, name=name: g.add(name, positive(g, x))
        for name in ("Sqrt", "Log", "Reciprocal")
    },
    **{
        name: lambda g, x, y, name=name: g.add(name, g.add("Mul", g.add("Sin", x), 0.9))
        for name in ("Exp", "Tan", "Asin", "Acos", "Atan", "Sinh", "Cosh")
    },
    **{
        name: lambda g, x, y, name=name: g.add("Add", y, g.add(name, g.add("Cos", x), axes=[2]))
        for name in ("ReduceL2", "ReduceProd", "ReduceSumSquare", "ReduceLogSumExp")
    },
}


def dense(g, x, rng):
    return g.add("Add", g.add("MatMul", x, rng.normal(size=(3, 3)) / 2), rng.normal(size=3))


def random_graph(rng, names):
    g, made = Graph([1, 2, 3]), ["x"]
    for name in names:
        x, y = dense(g, made[-1], rng), made[rng.integers(len(made))]
        made.append(g.add(rng.choice(["Identity", "LeakyRelu"]), STEPS[name](g, x, y)))
    return g


def check_forms(net, rng):
    """The circuit, the public layers and a pickle are the same function."""
    points = rng.normal(size=(8, net.n_inputs))
    layers = hz.Network(net.weights, net.biases, net.activations)
    for form in (circuit_of(net, points), layers, pickle.loads(pickle.dumps(net))):
        np.testing.assert_allclose(form(points), net(points), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", STEPS)
def test_each_operator(tmp_path, name):
    rng = np.random.default_rng(0)
    g = Graph([1, 2, 3])
    y = np.array([0.5, 0, 1]) if name == "LayerNormalization" else dense(g, "x", rng)
    STEPS[name](g, dense(g, "x", rng), y)
    check_forms(check_against_onnxruntime(g, tmp_path, rng), rng)


def inside(net, lower, upper, limit):
    """Ask whether the first output reaches the limit."""
    normal = -np.eye(1, net.n_inputs + net.n_outputs, net.n_inputs)[0]
    case = hz.Case(
        hz.Polyhedron.from_box(lower, upper), (hz.Polyhedron.from_halfspaces(normal, -limit),)
    )
    return hz.verify_network(net, hz.NetworkProperty((case,)), time_limit=20)


@pytest.mark.parametrize("seed", range(12))
def test_random_graphs_and_their_properties(tmp_path, seed):
    rng = np.random.default_rng(seed)
    g = random_graph(rng, rng.choice(sorted(set(STEPS) - {"LayerNormalization"}), 3))
    net = check_against_onnxruntime(g, tmp_path, rng)
    check_forms(net, rng)
    lower = rng.normal(size=6)
    upper = lower + 0.2 * np.eye(6)[0]
    values = g.run(np.linspace(lower, upper, 200).reshape(-1, 1, 2, 3)).reshape(200, -1)[:, 0]
    margin = 1e-2 * np.ptp(values) + 1e-3 * (1 + np.abs(values).max())
    assert inside(net, lower, upper, values.max() + margin).answer == "unsat"
    assert inside(net, lower, upper, values.max() - margin).answer == "sat"


RECURRENT = [
    ("RNN", 1, {"activations": ["Relu"]}),
    ("GRU", 3, {}),
    ("GRU", 3, {"linear_before_reset": 1, "direction": "reverse"}),
    ("GRU", 3, {"clip": 0.7}),
    ("LSTM", 4, {"direction": "bidirectional"}),
    ("LSTM", 4, {"clip": 0.7}),
]


@pytest.mark.parametrize(("kind", "gates", "options"), RECURRENT)
def test_recurrent_layers_with_a_state_that_varies(tmp_path, kind, gates, options):
    rng, g = np.random.default_rng(0), Graph([3, 1, 2])
    ways, lstm = 1 + (options.get("direction") == "bidirectional"), kind == "LSTM"
    W, R, B = (rng.normal(size=(ways, *s)) for s in ((2 * gates, 2), (2 * gates, 2), (4 * gates,)))
    states = [g.add("Slice", "x", [k], [k + ways], [0]) for k in range(1 + lstm)]
    more = [rng.normal(size=(ways, 6))] * lstm
    ends = g.add(kind, "x", W, R, B, "", *states, *more, outputs=2 + lstm, hidden_size=2, **options)
    g.add("Concat", *(g.add("Reshape", each, [-1]) for each in ends), axis=0)
    check_forms(check_against_onnxruntime(g, tmp_path, rng), rng)


def test_a_product_keeps_the_digits_that_two_squares_would_lose(tmp_path):
    g = Graph([4, 2])
    g.add("Mul", *g.add("Split", "x", outputs=2, axis=1))
    net = load(g.model(), tmp_path)
    assert net([1e12, 3e-12]) == pytest.approx([3], rel=1e-15)
    assert inside(net, [1e3, 2e-3], [2e3, 3e-3], 6.01).answer == "unsat"
    assert inside(net, [1e3, 2e-3], [2e3, 3e-3], 5.99).answer == "sat"


def test_a_softmax_takes_scores_of_any_size_and_old_opsets_join_their_axes(tmp_path):
    g = Graph([1, 2, 2], opset=11)
    g.add("Softmax", "x")
    net = check_against_onnxruntime(g, tmp_path, np.random.default_rng(0))
    assert net([5000, -5000, 5000, 0]) == pytest.approx([0.5, 0, 0.5, 0])


@pytest.mark.parametrize(
    "end",
    [
        lambda g, x: g.add("Softmax", x),
        lambda g, x: g.add("Flatten", g.add("LogSoftmax", x)),
        lambda g, x: g.add(
            "Cast", g.add("ArgMax", g.add("Softmax", x), axis=1), to=TensorProto.INT32
        ),
        lambda g, x: g.add("ArgMin", g.add("Neg", x), axis=-1),
    ],
)
def test_an_argmax_controller_gets_the_scores(tmp_path, end):
    g = Graph([1, 1])
    end(g, g.add("MatMul", "x", [[1.0, -1.0, 0.5]]))
    controller = hz.ArgmaxController(load(g.model(), tmp_path), [1, 2, 3])
    assert controller.networks[0]([2]).tolist() == [2, -2, 1]
    assert "left off" in controller.networks[0].notes[-1]


def test_what_changes_the_order_after_a_softmax_or_uses_an_argmax_counts(tmp_path):
    g = Graph([1, 2])
    g.add("Mul", g.add("Softmax", "x"), [1.0, 100.0])
    assert hz.ArgmaxController(load(g.model(), tmp_path), [1, 2])([1, 0]) == [2]
    g.add("Gather", [5.0, 7.0], g.add("ArgMax", "x", axis=1))
    with pytest.raises(hz.InputError, match="depends on an argmax"):
        load(g.model(), tmp_path)


def test_what_only_lends_its_shape_need_not_be_readable(tmp_path):
    g = Graph(["batch", 2])
    noisy = g.add("Add", g.add("Floor", g.add("RandomNormalLike", "x")), np.ones((3, 1)))
    g.add("Expand", "x", g.add("Shape", noisy))
    assert load(g.model(), tmp_path)([1, 2]).tolist() == [1, 2] * 3
    g.add("Expand", "x", g.add("Shape", g.add("NonZero", "x")))
    with pytest.raises(hz.InputError, match="NonZero"):
        load(g.model(), tmp_path)


@pytest.mark.parametrize(
    "hide",
    [
        lambda g, y: g.add("Mul", y, 0.0),
        lambda g, y: g.add("Sub", y, y),
        lambda g, y: g.add("Mul", g.add("Tanh", y), [0.0, 1.0]),
        lambda g, y: g.add("Einsum", y, [0.0, 1.0], equation="ij,j->i"),
        lambda g, y: g.add("Clip", g.add("Mul", y, "x"), -1.0, 1.0),
    ],
)
def test_nothing_hides_a_value_outside_its_domain(tmp_path, hide):
    g = Graph([1, 2])
    g.add("Add", hide(g, g.add("Log", "x")), "x")
    net = load(g.model(), tmp_path)
    assert np.isnan(net([-1, 1])[0])
    assert inside(net, [-1e-3, 1], [2, 2], 9).answer == "unknown"
    assert inside(net, [1e-3, 1], [2, 2], 9).answer == "unsat"


def test_a_normalised_controller_has_a_value_everywhere_and_is_verified(tmp_path):
    """u = −x / √(x² + 1), so x + u rises with x."""
    g = Graph([1, 1])
    normal = g.add("LayerNormalization", g.add("MatMul", "x", [[1.0, -1]]), [1.0, 1], epsilon=1.0)
    g.add("MatMul", normal, [[-1.0], [0]])
    net = load(g.model(), tmp_path)
    assert not net._graph.is_partial
    loop, top = hz.ClosedLoop(hz.LinearPlant([[1]], [[1]]), net), 2.0
    for _ in range(2):
        top -= top / np.hypot(top, 1)
    for gap, verdict in ((0.01, "safe"), (-0.01, "unsafe")):
        goal = hz.Polyhedron.from_box([-9], [top + gap])
        problem = hz.Problem(loop, 2, initial=hz.HybridZonotope.from_box([-1], [2]), goal=goal)
        assert hz.verify(problem, time_limit=20).verdict == verdict


def test_a_policy_s_statistics_are_outputs_only_if_they_are_chosen_or_plain_heads(tmp_path):
    g = Graph([1, 2])
    ends = {"action": "Tanh", "log_prob": "LogSoftmax", "std": "Exp", "value": "Sigmoid"}
    for name, kind in ends.items():
        g.add(kind, "x")
        g.nodes[-1].output[0] = name
    assert load(g.model(*ends), tmp_path)([0, 0]).tolist() == [0, 0, 0.5, 0.5]
    assert load(g.model(*ends), tmp_path, outputs=["std"])([0, 0]).tolist() == [1, 1]


def test_the_sets_of_a_network_with_products_hold_its_values_and_little_more(tmp_path):
    g = Graph([1, 1])
    g.add("Div", g.add("Mul", "x", g.add("Sin", "x")), positive(g, "x"))
    net, box = load(g.model(), tmp_path), hz.HybridZonotope.from_box([0.5], [1.5])
    graph = hz.graph(net, box, tolerance=0.02)
    after = hz.forward_sets(
        hz.ClosedLoop(hz.LinearPlant([[0]], [[1]]), net), box, 1, tolerance=0.02
    )
    for x in (0.5, 0.9, 1.5):
        y = x * np.sin(x) / (x * x + 0.5)
        assert graph.contains([x, y]) and after[1].contains([y])
        assert not graph.contains([x, y + 0.03])
