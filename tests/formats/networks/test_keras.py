import json
import math

import h5py
import numpy as np
import pytest

from hz_engine.errors import InputError, LimitError
from hz_engine.formats.networks import load_network


def dense(name, **options):
    config = {"name": name, "units": 1, "activation": "linear", **options}
    return {"class_name": "Dense", "config": config}


def save(folder, layers, kind="Sequential", **options):
    """Write a weights-only file as Keras 2 does: dense_9 is 2 x + 1, and dense_10 is 3 x - 4."""
    with h5py.File(folder / "model.h5", "w") as file:
        file.attrs["layer_names"] = [b"dense_10", b"dense_9"]
        for name, W, b in (("dense_9", 2.0, 1.0), ("dense_10", 3.0, -4.0)):
            group = file.create_group(name)
            group.attrs["weight_names"] = [f"{name}/kernel:0", f"{name}/bias:0"]
            group[f"{name}/kernel:0"], group[f"{name}/bias:0"] = [[W]], [b]
    config = {"class_name": kind, "config": {"layers": layers, **options}}
    (folder / "model.json").write_text(json.dumps(config), encoding="utf-16")
    return folder / "model.h5"


def test_the_order_comes_from_the_config(tmp_path):
    path = save(tmp_path, [dense("dense_9", activation="relu"), dense("dense_10")])
    assert load_network(path)([[1], [-1]]).tolist() == [[5], [-4]]
    (tmp_path / "model.json").unlink()
    with pytest.raises(InputError, match=r"expected model\.json beside it"):
        load_network(path)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (dense("dense_10", activation="sparsemax"), "'dense_10'.*'sparsemax'"),
        (dense("dense_10", lora_rank=2), "option 'lora_rank'"),
        (dense("dense_10", dtype="mixed_float16"), "mixed_float16"),
        (dense("dense_10", units=2), "2 units"),
        (dense("dense_10", use_bias=False), "2 arrays for it; expected 1"),
        (dense("other"), "weights for 'dense_10'"),
        ({**dense("dense_10"), "module": "mine"}, "custom class"),
        ({**dense("dense_10"), "module": None, "registered_name": "Dense"}, "custom class"),
        ({**dense("dense_10"), "class_name": "mine>Dense"}, "custom class"),
        (dense("dense_10", activation="hard_sigmoid"), "does not say which"),
        ({"class_name": "Lambda", "config": {"name": "scale"}}, "'scale'.*Lambda"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, last, message):
    with pytest.raises(InputError, match=f"model.h5: .*{message}"):
        load_network(save(tmp_path, [dense("dense_9"), last]))


def saved(module, name):
    return {"module": module, "class_name": "function", "config": name, "registered_name": name}


def gelu(z):
    return z * (1 + math.erf(z / math.sqrt(2))) / 2


def gelu_by_tanh(z):
    return z * (1 + math.tanh(math.sqrt(2 / math.pi) * (z + 0.044715 * z**3))) / 2


@pytest.mark.parametrize(
    ("module", "name", "expected"),
    [
        ("keras.ops", "relu", lambda z: max(z, 0)),
        ("keras.ops", "absolute", abs),
        ("keras.ops", "exp", math.exp),
        ("keras.src.ops.numpy", "tanh", math.tanh),
        ("keras.ops.nn", "gelu", gelu_by_tanh),
        ("keras.src.backend.jax.nn", "gelu", gelu_by_tanh),
        ("keras.activations", "gelu", gelu),
        ("keras.src.activations.activations", "gelu", gelu),
        ("tensorflow.python.ops.nn_ops", "gelu", gelu),
        ("tensorflow.python.ops.nn_ops", "leaky_relu", lambda z: max(z, z / 5)),
        ("tensorflow.python.ops.gen_nn_ops", "relu", lambda z: max(z, 0)),
        ("keras.ops", "hard_sigmoid", lambda z: z / 6 + 0.5),
        ("keras.src.legacy.backend", "hard_sigmoid", lambda z: z / 5 + 0.5),
    ],
)
def test_a_function_means_what_it_does_in_its_module(tmp_path, module, name, expected):
    path = save(tmp_path, [dense("dense_9", activation=saved(module, name)), dense("dense_10")])
    for x in (-1.5, 0.5):
        assert load_network(path)([x]) == pytest.approx([3 * expected(2 * x + 1) - 4], rel=1e-12)


@pytest.mark.parametrize(
    "entry",
    [
        *(saved(m, "relu") for m in (None, "builtins", "mine", "keras_hub.ops", "mine.keras.ops")),
        saved("keras.src.applications.mobilenet_v3", "relu"),
        saved("tensorflow_addons.activations", "gelu"),
        saved("keras.ops", "relu") | {"registered_name": "lab>relu"},
    ],
)
def test_a_custom_function_with_a_known_name_is_refused(tmp_path, entry):
    with pytest.raises(InputError, match="custom function"):
        load_network(save(tmp_path, [dense("dense_9", activation=entry), dense("dense_10")]))


def test_a_functional_model_follows_its_wiring(tmp_path):
    def wired(source, output):
        layers = [
            {"class_name": "InputLayer", "config": {"name": "x"}, "inbound_nodes": []},
            {**dense("dense_9"), "inbound_nodes": [[["x", 0, 0, {}]]]},
            {**dense("dense_10"), "inbound_nodes": [[[source, 0, 0, {}]]]},
        ]
        ends = {"input_layers": [["x", 0, 0]], "output_layers": [[output, 0, 0]]}
        return load_network(save(tmp_path, layers, "Model", **ends))

    assert wired("dense_9", "dense_10")([1]).tolist() == [5]
    assert wired("x", "dense_10")([1]).tolist() == [-1]
    assert wired("dense_9", "dense_9")([1]).tolist() == [3]
    with pytest.raises(InputError, match="not connected"):
        wired("dense_10", "dense_10")


def test_keras_2_shares_layers_and_wraps_functions(tmp_path):
    def called(kind, name, *nodes, **options):
        return {"class_name": kind, "config": {"name": name, **options}, "inbound_nodes": nodes}

    def function(name, which, source, **keywords):
        return called("TFOpLambda", name, [*source, keywords], function=which)

    layers = [
        called("InputLayer", "x", batch_input_shape=[None, 1]),
        {**dense("dense_9"), "inbound_nodes": [[["x", 0, 0, {}]], [["dense_10", 0, 0, {}]]]},
        {**dense("dense_10"), "inbound_nodes": [[["dense_9", 0, 0, {}]]]},
        called("Maximum", "top", [["dense_9", 1, 0, {}], ["x", 0, 0, {}]]),
        function("less", "math.subtract", ["top", 0, 0], y=["dense_9", 0, 0]),
        function("half", "math.multiply", ["_CONSTANT_VALUE", -1, 0.5], y=["less", 0, 0]),
        called("Activation", "hard", [["x", 0, 0, {}]], activation="hard_sigmoid"),
        called("Floor", "odds", [["x", 0, 0, {}]]),
    ]
    outputs = [[name, 0, 0] for name in ("half", "odds", "hard")]
    path = save(tmp_path, layers, "Functional", input_layers=[["x", 0, 0]], output_layers=outputs)
    x = np.linspace(-4, 4, 17)[:, None]
    half = (np.maximum(2 * (3 * (2 * x + 1) - 4) + 1, x) - (2 * x + 1)) / 2
    with pytest.raises(InputError, match="'odds' cannot be read, and may be the action"):
        load_network(path)
    net = load_network(path, outputs=[0, "hard"])
    np.testing.assert_allclose(net(x), np.hstack([half, np.clip(0.2 * x + 0.5, 0, 1)]))
    np.testing.assert_allclose(load_network(path, outputs=["half"])(x), half)
    for which, expected in (("nn.gelu", gelu), ("nn.leaky_relu", lambda z: max(z, z / 5))):
        more = [*layers, function("f", which, ["x", 0, 0])]
        ends = {"input_layers": [["x", 0, 0]], "output_layers": [["f", 0, 0]]}
        net = load_network(save(tmp_path, more, "Functional", **ends))
        assert net([-2]) == pytest.approx([expected(-2)], rel=1e-12)
    layers[3]["inbound_nodes"][0][0][3]["training"] = True
    path = save(tmp_path, layers, "Functional", input_layers=[["x", 0, 0]], output_layers=outputs)
    with pytest.raises(InputError, match=r"'top'.*training=True"):
        load_network(path, outputs=[0])


def test_links_and_huge_arrays_are_refused(tmp_path):
    path, key = save(tmp_path, [dense("dense_9"), dense("dense_10")]), "dense_9/dense_9/kernel:0"
    with h5py.File(path, "a") as file:
        del file[key]
        file[key] = h5py.ExternalLink("other.h5", key)
    with pytest.raises(InputError, match="only a link"):
        load_network(path)
    with h5py.File(path, "a") as file:
        del file[key]
        file.create_dataset(key, (10**6, 10**6), np.float32, chunks=(8, 8))
    with pytest.raises(LimitError):
        load_network(path)
