import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import TensorProto, helper

from hz_engine.errors import InputError, LimitError
from tests.formats.networks.onnx_graphs import Graph, check_against_onnxruntime, load, tensor


def grow(g, rng, earlier):
    """Add a random step to a graph whose last tensor is a matrix."""
    x, normal = g.last, rng.normal
    rows, columns = shape = g.run(np.zeros((1, *g.shape)))[0].shape
    earlier.append((x, shape))
    n, (ta, tb) = int(rng.integers(1, 5)), rng.integers(2, size=2).tolist()
    fitting = normal(size=[(), (columns,), (rows, 1), shape][rng.integers(4)])
    twin = str(rng.choice([name for name, other in earlier if other == shape]))
    gemm = {"transA": ta, "transB": tb, "alpha": normal(), "beta": normal()}
    axes, axis = ([[ta]], {}) if g.opset >= 18 else ([], {"axes": [ta]})
    halves = {"axis": ta, "outputs": 2} | ({"num_outputs": 2} if g.opset >= 18 else {})

    def kinked(name, **attributes):
        return lambda: g.add(name, x, **attributes)

    steps = [
        lambda: g.add(
            "Gemm",
            x,
            normal(size=(n, shape[1 - ta]) if tb else (shape[1 - ta], n)),
            normal(size=n),
            **gemm,
        ),
        lambda: g.add("Gemm", normal(size=(shape[tb], n) if ta else (n, shape[tb])), x, **gemm),
        lambda: g.add("MatMul", x, normal(size=(columns, n))),
        lambda: g.add("MatMul", normal(size=(n, rows)), x),
        lambda: g.add(str(rng.choice(["Add", "Sub", "Mul"])), *[x, fitting][:: 1 - 2 * ta]),
        lambda: g.add("Div", x, np.abs(fitting) + 0.5),
        lambda: g.add(str(rng.choice(["Add", "Sub", "Sum"])), x, twin),
        lambda: g.add("Concat", x, twin, normal(size=shape), axis=ta),
        lambda: g.add("Gather", x, rng.integers(-shape[ta], shape[ta], n), axis=ta),
        lambda: g.add("Slice", x, [-1], [-99], [ta], [-1 - tb]),
        lambda: g.add("Reshape", x, [0, -1] if ta else [-1, 1]),
        lambda: g.add("Flatten", x, axis=int(rng.integers(0, 3))),
        lambda: g.add("Add", x, g.add("Constant", value_floats=[normal()] * columns)),
        lambda: g.add(
            "BatchNormalization",
            x,
            *normal(size=(3, columns)),
            rng.uniform(0.2, 2, columns),
            epsilon=0.1,
        ),
        lambda: g.add("PRelu", x, fitting),
        lambda: g.add("Clip", x, normal() if ta else "", normal() if tb else ""),
        lambda: g.add("Max" if ta else "Min", fitting, x),
        lambda: g.add(str(rng.choice(["Max", "Min", "Mean"])), x, twin, g.add("Neg", x)),
        lambda: g.add("Max" if ta else "Min", x, fitting, twin),
        lambda: g.add(f"Reduce{rng.choice(['Max', 'Min', 'Mean', 'L1'])}", x, *axes, **axis),
        lambda: g.add("CumSum", x, ta, exclusive=tb, reverse=n % 2),
        lambda: g.add("Pad", x, rng.integers(0, 2, 4), normal()),
        lambda: g.add("Tile", x, [1 + ta, 1 + tb]),
        lambda: g.add("Einsum", normal(size=(n, rows)), x, equation="ij,jk->ki"),
        lambda: g.add("Where", fitting > 0, x, twin),
        lambda: g.add("Where", g.add("Less" if ta else "Greater", x, twin), x, twin),
        lambda: g.add("Sub", *g.add("Split", g.add("Concat", x, twin, axis=ta), **halves)),
        kinked("LeakyRelu", **({"alpha": normal()} if ta else {})),
        *map(kinked, ["Relu", "Relu", "Abs", "HardSigmoid", "Neg", "Transpose", "Dropout"]),
    ]
    steps[rng.integers(len(steps))]()


@settings(max_examples=200)
@given(st.integers(0, 2**32), st.integers(1, 10), st.sampled_from([13, 15, 18, 21]))
def test_random_graphs_agree_with_onnxruntime(tmp_path_factory, seed, length, opset):
    rng, earlier = np.random.default_rng(seed), []
    graph = Graph(rng.integers(1, 4, 2).tolist(), opset)
    graph.add("Identity", "x")
    for _ in range(length):
        grow(graph, rng, earlier)
    check_against_onnxruntime(graph, tmp_path_factory.getbasetemp(), rng)


@settings(max_examples=80)
@given(st.integers(0, 2**32), st.sampled_from(["pads", "VALID", "SAME_UPPER", "SAME_LOWER"]))
def test_convolutions_agree_with_onnxruntime(tmp_path_factory, seed, padding):
    rng = np.random.default_rng(seed)
    rank, groups, channels, filters = rng.integers(1, 3, 4).tolist()
    graph = Graph([1, groups * channels, *rng.integers(5, 8, rank).tolist()])
    options = {"group": groups, "strides": rng.integers(1, 3, rank).tolist()}
    if padding == "pads":
        options["pads"] = rng.integers(0, 3, 2 * rank).tolist()
        options["dilations"] = rng.integers(1, 3, rank).tolist()
    else:
        options["auto_pad"] = padding
    kernel = rng.normal(size=(groups * filters, channels, *rng.integers(2, 4, rank)))
    graph.add("Relu", graph.add("Conv", "x", kernel, rng.normal(size=len(kernel)), **options))
    check_against_onnxruntime(graph, tmp_path_factory.getbasetemp(), rng)


def gelu_by_erf(g, x):
    gate = g.add("Add", g.add("Erf", g.add("Div", x, 2**0.5)), 1.0)
    return g.add("Mul", g.add("Mul", x, gate), 0.5)


def softplus_as_torch_writes_it(g, x, beta=1.0, threshold=20.0):
    z = g.add("Mul", x, beta)
    return g.add(
        "Where", g.add("Greater", z, threshold), x, g.add("Div", g.add("Softplus", z), beta)
    )


SMOOTH = [
    *(
        lambda g, x, name=name, options=options: g.add(name, x, **options)
        for name, options in [
            *((name, {}) for name in ("Tanh", "Sigmoid", "Softplus", "Softsign", "Erf", "Gelu")),
            *((name, {}) for name in ("Elu", "Selu", "HardSwish", "Mish")),
            ("Elu", {"alpha": 0.3}),
            ("Celu", {"alpha": 2.0}),
            ("Selu", {"alpha": 2.0, "gamma": 3.0}),
            ("Gelu", {"approximate": "tanh"}),
        ]
    ),
    gelu_by_erf,
    softplus_as_torch_writes_it,
    lambda g, x: softplus_as_torch_writes_it(g, x, beta=0.3),
    lambda g, x: g.add("Mul", x, g.add("Sigmoid", x)),
    lambda g, x: g.add("Mul", g.add("Sub", 2.0, g.add("Sigmoid", g.add("Mul", x, -1.7))), x),
    lambda g, x: g.add("Mul", x, g.add("Tanh", g.add("Softplus", x))),
    lambda g, x: g.add("Mul", x, g.add("HardSigmoid", x, alpha=1 / 6)),
    lambda g, x: g.add("Div", x, g.add("Add", g.add("Abs", x), 2.0)),
]


@pytest.mark.parametrize("number", range(len(SMOOTH)))
def test_smooth_activations_beside_a_relu_and_under_a_maximum(tmp_path, number):
    rng, g = np.random.default_rng(number), Graph([1, 2], opset=20)
    x = g.add("Gemm", "x", rng.normal(size=(2, 3)), rng.normal(size=3))
    y = SMOOTH[number](g, x)
    g.add("Concat", y, g.add("Relu", x), g.add("ReduceMax", y), axis=1)
    check_against_onnxruntime(g, tmp_path, rng)


def test_a_gate_on_another_value_is_a_product(tmp_path):
    g = Graph([1, 2])
    g.add("Mul", "x", g.add("Sigmoid", g.add("Add", "x", 1.0)))
    check_against_onnxruntime(g, tmp_path, np.random.default_rng(0))


def test_opset_6_broadcasts_along_its_axis_and_clips_by_attribute(tmp_path):
    graph = Graph([1, 2, 2], opset=6)
    graph.add("Clip", graph.add("Add", "x", [10.0, 20.0], broadcast=1, axis=1), max=23.0)
    net = load(graph.model(), tmp_path)
    assert net([1, 2, 2, 4]).tolist() == [11, 12, 22, 23]


def test_normalisation_is_noted_and_a_fixed_batch_is_one_row(tmp_path):
    graph = Graph([5, 2])
    graph.add("MatMul", graph.add("Sub", "x", [1.5, 2.0]), [[1.0], [3.0]])
    net = load(graph.model(), tmp_path)
    assert net([2.5, 4]).tolist() == [7]
    assert "x - [1.5, 2]" in net.notes[0]
    assert "batch of 5" in net.notes[1]


@pytest.mark.parametrize(
    ("operator", "operands", "attributes", "message"),
    [
        ("Hardmax", ["x"], {"name": "squash"}, r"node 'squash' \(Hardmax\)"),
        ("Relu", ["x"], {"domain": "com.example"}, "com.example"),
        ("Relu", ["x"], {"threshold": 1.0}, "attribute 'threshold'"),
        ("Relu", ["x", "x"], {}, "2 operands"),
        ("Relu", ["nowhere"], {}, "'nowhere'"),
        ("Atanh", ["x"], {}, "take it out of the model"),
        ("ArgMax", ["x"], {"axis": 1, "select_last_index": 1}, "select_last_index"),
        ("ArgMax", ["x"], {"axis": 0}, "a single row"),
        ("Resize", ["x", "", [1.0, 1.2]], {}, "runtimes differ"),
        ("Slice", ["x", [1], [2**63 - 1], [1], [-1]], {}, "runtimes differ"),
        ("Resize", ["x", "", [1.0, 2.0]], {"mode": "area"}, "the mode is 'area'"),
        ("Pow", [-2.0, "x"], {}, "expected above 0"),
        ("RandomNormalLike", ["x"], {}, "it is random"),
        ("ThresholdedRelu", ["x"], {}, "jumps"),
        ("Shrink", ["x"], {}, "jumps"),
        ("Greater", ["x", 0.0], {}, "comparison"),
        ("Gather", [[1.0, 2.0], "x"], {}, "operand 2 depends on the input"),
        ("Imputer", ["x"], {"domain": "ai.onnx.ml"}, "replaces the value 0"),
        ("Cast", ["x"], {"to": TensorProto.FLOAT16}, "cast to float16"),
        ("Cast", ["x"], {"to": TensorProto.BFLOAT16}, "bfloat16"),
        ("Div", ["x", 0.0], {}, "divides by zero"),
        ("Add", ["x", np.nan], {}, "NaN"),
        ("MatMul", ["x", np.ones((3, 3))], {}, "cannot be multiplied"),
        ("Reshape", ["x", [3]], {}, "does not fit"),
        ("Cast", ["x"], {"to": TensorProto.INT32}, "cast to int32"),
        ("Dropout", ["x", 0.5, True], {}, "training mode"),
        ("BatchNormalization", ["x", *np.ones((4, 2))], {"training_mode": 1}, "training mode"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, operator, operands, attributes, message):
    graph = Graph(["n", 2])
    graph.add(operator, *operands, **attributes)
    with pytest.raises(InputError, match=f"net.onnx: .*{message}"):
        load(graph.model(), tmp_path)


def test_an_open_width_is_refused(tmp_path):
    graph = Graph(["n", "m"])
    graph.add("Relu", "x")
    with pytest.raises(InputError, match="to be fixed"):
        load(graph.model(), tmp_path)


def test_a_choice_that_jumps_is_refused(tmp_path):
    graph = Graph([1, 2])
    graph.add("Where", graph.add("Greater", "x", [0.0, 1e-9]), "x", 0.0)
    with pytest.raises(InputError, match=r"Where.*may jump"):
        load(graph.model(), tmp_path)


@pytest.mark.parametrize(("beta", "threshold"), [(1.0, 5.0), (3.0, 19.0), (1.0, -20.0)])
def test_a_softplus_that_is_cut_early_is_refused(tmp_path, beta, threshold):
    graph = Graph([1, 2])
    softplus_as_torch_writes_it(graph, "x", beta, threshold)
    with pytest.raises(InputError, match=r"Where.*may jump"):
        load(graph.model(), tmp_path)


def test_a_mask_is_read_unless_its_product_jumps(tmp_path):
    graph = Graph([1, 2])
    mask = graph.add("Cast", graph.add("Less", "x", 0.5), to=TensorProto.FLOAT)
    graph.add("Mul", mask, graph.add("Sub", "x", 0.5))
    assert load(graph.model(), tmp_path)([-1, 2]).tolist() == [-1.5, 0]
    for operator, other in (("Mul", "x"), ("Mul", 2.0), ("Mul", mask), ("Add", "x")):
        graph.add(operator, other, mask)
        with pytest.raises(InputError, match="jump"):
            load(graph.model(), tmp_path)


def test_outputs_are_joined_or_chosen(tmp_path):
    graph = Graph([1, 2])
    action = graph.add("Relu", "x")
    value = graph.add("MatMul", "x", [[1.0], [10.0]])
    sample = graph.add("Add", action, graph.add("RandomNormal", shape=[1, 2], name="draw"))
    model = graph.model(sample, action, graph.add("Exp", value), value)
    net = load(model, tmp_path, outputs=[1, 3])
    assert net([-1, 2]).tolist() == [0, 2, 19]
    assert f"{action!r} (2), {value!r} (1)" in net.notes[0]
    assert load(model, tmp_path, outputs=[3, action])([-1, 2]).tolist() == [19, 0, 2]
    alone = load(model, tmp_path, outputs=value)
    assert (alone([-1, 2]).tolist(), alone.n_neurons, alone.notes) == ([19], 0, ())
    for outputs, message in (
        (None, f"{sample!r} .* may be the action: node 'draw' .*random.*--outputs.*{value!r} .3."),
        ([sample, action], "it is random"),
        (["other"], f"'other'.*{action!r} .1."),
        ([4], "outputs has 4"),
        ([-1], "outputs has -1"),
        ([1, action], "twice"),
        ([], "expected a list"),
        ([True], "expected a list"),
    ):
        with pytest.raises(InputError, match=message):
            load(model, tmp_path, outputs=outputs)


def two_heads(readable, unreadable, order):
    graph = Graph([1, 2])
    for operator, name in (("Relu", readable), ("Hardmax", unreadable)):
        graph.nodes.append(helper.make_node(operator, ["x"], [name]))
    return graph.model(*[readable, unreadable][::order])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("readable", "unreadable"),
    [
        *(("value", name) for name in ("action", "log_probs", "37", "entropy")),
        *(("action", name) for name in ("sample", "clipped_action", "q_values", "probs", "38")),
        *((name, "log_prob") for name in ("action_value", "action_mask", "output")),
    ],
)
def test_an_output_that_may_be_the_action_is_not_left_out(tmp_path, readable, unreadable, order):
    model = two_heads(readable, unreadable, order)
    with pytest.raises(InputError, match=rf"{unreadable!r} cannot be read.*Hardmax.*outputs = \["):
        load(model, tmp_path)
    assert load(model, tmp_path, outputs=[readable])([-1, 2]).tolist() == [0, 2]


@pytest.mark.parametrize("statistic", ["log_prob", "values", "actionLogProbs", "entropy:0"])
def test_a_statistic_beside_the_action_is_left_out(tmp_path, statistic):
    net = load(two_heads("actions", statistic, -1), tmp_path)
    assert net([-1, 2]).tolist() == [0, 2]
    assert f"{statistic!r} is left out" in net.notes[0]


@pytest.mark.parametrize("batch", ["n", 1, 3])
def test_inputs_are_joined_in_the_graphs_order(tmp_path, batch):
    graph = Graph([batch, 2])
    graph.add("Max", graph.add("Relu", graph.add("Sub", "goal", "x")), "x")
    model = graph.model()
    model.graph.input.extend([tensor("step", [1], TensorProto.INT64), tensor("goal", [batch, 1])])
    net = load(model, tmp_path)
    assert net([1, 4, 5]).tolist() == [4, 4]
    assert "left out: the input 'step' has type int64" in net.notes[0]
    assert "'x' (2), 'goal' (1)" in net.notes[-1]


def test_functions_branches_and_loops_are_written_out(tmp_path):
    leak = helper.make_node("LeakyRelu", ["a"], ["b"])
    leak.attribute.add(name="alpha", ref_attr_name="leak", type=onnx.AttributeProto.FLOAT)
    opsets, default = [helper.make_opsetid("", 17)], [helper.make_attribute("leak", 0.25)]
    graph = Graph([1, 2])
    graph.functions.append(
        helper.make_function("local", "Relu", ["a"], ["b"], [leak], opsets, [], default)
    )
    first = graph.add("Relu", graph.add("Relu", "x", domain="local"), domain="local", leak=-2.0)

    def branch(kind):
        return helper.make_graph([helper.make_node(kind, [first], ["z"])], kind, [], [tensor("z")])

    wide = graph.add("Greater", graph.add("Size", "x"), 1)
    chosen = graph.add("If", wide, then_branch=branch("Neg"), else_branch=branch("Tanh"))
    flags = [tensor(name, [], TensorProto.BOOL) for name in ("go", "on")]
    steps = [("Identity", ["go"], ["on"]), ("Sub", ["x", "s"], ["d"]), ("Abs", ["d"], ["next"])]
    body = helper.make_graph(
        [helper.make_node(*step) for step in steps],
        "body",
        [tensor("k", [], TensorProto.INT64), flags[0], tensor("s", [1, 2])],
        [flags[1], tensor("next"), tensor("d")],
    )
    graph.add("Add", *graph.add("Loop", 3, True, chosen, body=body, outputs=2))
    check_against_onnxruntime(graph, tmp_path, np.random.default_rng(0))

    graph.functions[0].node[0].CopyFrom(helper.make_node("Relu", ["a"], ["b"], domain="local"))
    with pytest.raises(LimitError, match="levels of functions"):
        load(graph.model(), tmp_path)
    graph.functions[0].domain, graph.functions[0].name = "", "Size"
    graph.nodes.clear()
    graph.last = graph.add("Add", "x", graph.add("Size", "x"))
    with pytest.raises(InputError, match="redefines it"):
        load(graph.model(), tmp_path)


def test_constants_are_folded_whatever_their_operators(tmp_path):
    graph = Graph([1, 3], opset=20)
    add = graph.add
    ramp = add("Softmax", add("Sqrt", add("Range", 1.0, 4.0, 1.0)))
    W = add("DequantizeLinear", np.int8([[1, -2, 3], [4, 5, -6], [7, 8, 9]]), 0.5)
    bias = add("Gelu", add("Cast", add("Div", [-7, 7, 1], 2), to=TensorProto.FLOAT))
    add("Add", add("MatMul", add("Mul", "x", ramp), add("Tanh", W)), bias)
    check_against_onnxruntime(graph, tmp_path, np.random.default_rng(0))


def test_a_sparse_initializer(tmp_path):
    graph = Graph([1, 2])
    graph.add("MatMul", "x", "W")
    model = graph.model()
    entries = helper.make_tensor("W", TensorProto.FLOAT, [2], [3, 5])
    places = helper.make_tensor("places", TensorProto.INT64, [2, 2], [0, 1, 1, 0])
    model.graph.sparse_initializer.append(helper.make_sparse_tensor(entries, places, [2, 2]))
    assert load(model, tmp_path)([1, 2]).tolist() == [10, 3]


def test_external_data_stays_in_the_models_folder(tmp_path):
    graph = Graph([1, 1])
    graph.add("MatMul", "x", [[3.0]])
    model, folder = graph.model(), tmp_path / "model"
    folder.mkdir()
    tensor = model.graph.initializer[0]
    for place in (tmp_path, folder):
        (place / "data").write_bytes(tensor.raw_data)
    (folder / "link").symlink_to(tmp_path / "data")
    onnx.external_data_helper.set_external_data(tensor, "data")
    tensor.ClearField("raw_data")
    assert load(model, folder)([2]).tolist() == [6]
    for location in ("../data", str(tmp_path / "data"), "link"):
        tensor.external_data[0].value = location
        with pytest.raises(InputError, match="outside the model's folder"):
            load(model, folder)


def test_a_small_file_cannot_ask_for_a_huge_tensor(tmp_path):
    graph = Graph([1, 1])
    graph.add("Expand", "x", [10**6, 10**6])
    with pytest.raises(LimitError):
        load(graph.model(), tmp_path)


def test_a_thousand_layers(tmp_path):
    graph = Graph([1, 100])
    W = graph.store(np.roll(np.eye(100), 1, axis=1))
    for _ in range(1001):
        graph.add("Relu", graph.add("MatMul", graph.last, W))
    x = np.arange(100.0)
    assert load(graph.model(), tmp_path)(x).tolist() == np.roll(x, 1).tolist()


@pytest.mark.parametrize("kind", [TensorProto.FLOAT16, TensorProto.FLOAT, TensorProto.DOUBLE])
def test_entries_that_are_listed_instead_of_raw(tmp_path, kind):
    graph = Graph([1, 2])
    graph.stored.append(helper.make_tensor("W", kind, [2, 1], [-1.5, 0.25]))
    graph.add("MatMul", "x", graph.add("Cast", "W", to=TensorProto.FLOAT))
    assert load(graph.model(), tmp_path)([2, 4]).tolist() == [-2]
