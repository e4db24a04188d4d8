import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import TensorProto, helper, numpy_helper

from hz_engine.errors import InputError, LimitError
from hz_engine.formats.networks import load_network


class Graph:
    """A model under construction. Operands are names, or arrays that become initializers."""

    def __init__(self, shape, opset=17):
        self.shape, self.opset, self.nodes, self.stored, self.last = shape, opset, [], [], "x"

    def add(self, operator, *operands, **attributes):
        names = [self.store(v) if not isinstance(v, str) else v for v in operands]
        self.last = f"t{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [self.last], **attributes))
        return self.last

    def store(self, value):
        array = np.asarray(value)
        array = array.astype(np.float32 if array.dtype.kind == "f" else array.dtype)
        self.stored.append(numpy_helper.from_array(array, f"c{len(self.stored)}"))
        return self.stored[-1].name

    def model(self):
        x = helper.make_tensor_value_info("x", TensorProto.FLOAT, self.shape)
        y = helper.make_tensor_value_info(self.last, TensorProto.FLOAT, None)
        graph = helper.make_graph(self.nodes, "g", [x], [y], self.stored)
        opsets = [helper.make_opsetid("", self.opset)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=8)

    def run(self, points):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        session = onnxruntime.InferenceSession(self.model().SerializeToString(), options)
        return np.array([session.run(None, {"x": x.astype(np.float32)})[0] for x in points])


def load(model, folder):
    (folder / "net.onnx").write_bytes(model.SerializeToString())
    return load_network(folder / "net.onnx")


def check_against_onnxruntime(graph, folder, rng):
    points = rng.normal(0, 2, (8, *graph.shape))
    net, expected = load(graph.model(), folder), graph.run(points).reshape(8, -1)
    outputs = net(points.reshape(-1, net.n_inputs)).reshape(8, -1)
    np.testing.assert_allclose(outputs, expected, atol=2e-5 * max(1, np.abs(expected).max()))


def grow(g, rng, earlier):
    """Add a random step to a graph whose last tensor is a matrix."""
    x, normal = g.last, rng.normal
    rows, columns = shape = g.run(np.zeros((1, *g.shape)))[0].shape
    earlier.append((x, shape))
    n, (ta, tb) = int(rng.integers(1, 5)), rng.integers(2, size=2).tolist()
    fitting = normal(size=[(), (columns,), (rows, 1), shape][rng.integers(4)])
    twin = str(rng.choice([name for name, other in earlier if other == shape]))
    gemm = {"transA": ta, "transB": tb, "alpha": normal(), "beta": normal()}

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
        kinked("LeakyRelu", **({"alpha": normal()} if ta else {})),
        *map(kinked, ["Relu", "Relu", "Abs", "HardSigmoid", "Neg", "Transpose", "Dropout"]),
    ]
    steps[rng.integers(len(steps))]()


@settings(max_examples=200)
@given(st.integers(0, 2**32), st.integers(1, 8), st.sampled_from([13, 15, 18, 21]))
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
        ("Tanh", ["x"], {"name": "squash"}, r"node 'squash' \(Tanh\)"),
        ("Relu", ["x"], {"domain": "com.example"}, "com.example"),
        ("Relu", ["x"], {"threshold": 1.0}, "attribute 'threshold'"),
        ("Relu", ["x", "x"], {}, "2 operands"),
        ("Relu", ["nowhere"], {}, "'nowhere'"),
        ("Mul", ["x", "x"], {}, "both operands"),
        ("Max", ["x", "x"], {}, "several operands"),
        ("Div", [1.0, "x"], {}, "divisor depends"),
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


def test_an_open_width_and_a_second_output_are_refused(tmp_path):
    graph = Graph(["n", "m"])
    graph.add("Relu", "x")
    model = graph.model()
    with pytest.raises(InputError, match="to be fixed"):
        load(model, tmp_path)
    model.graph.output.append(model.graph.input[0])
    with pytest.raises(InputError, match="2 outputs"):
        load(model, tmp_path)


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
