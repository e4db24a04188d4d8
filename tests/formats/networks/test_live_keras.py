import os

import numpy as np
import pytest

from hz_engine.errors import InputError
from hz_engine.formats.networks import load_network

os.environ.setdefault("KERAS_BACKEND", "torch")
keras = pytest.importorskip("keras", reason="Keras is not installed")
models = pytest.importorskip("tests.formats.networks.keras_models")
pytestmark = pytest.mark.filterwarnings("ignore")
X = np.random.default_rng(0).normal(0, 3, (20, 3)).astype(np.float32)


@pytest.mark.parametrize("build", models.MODELS)
def test_a_model_and_its_files_give_its_own_output(tmp_path, build):
    model = models.seeded(build)
    files = [tmp_path / name for name in ("a.keras", "b.h5", "c.weights.h5")]
    model.save(files[0])
    model.save(files[1])
    model.save_weights(files[2])
    (tmp_path / "c.json").write_text(model.to_json())
    for source in (model, *files):
        np.testing.assert_allclose(load_network(source)(X), models.own_output(model, X), atol=1e-4)


def test_smooth_activations(tmp_path):
    names = "tanh sigmoid softplus softsign elu selu celu gelu silu hard_silu mish log_sigmoid"
    x, layers, ops = keras.Input((3,)), keras.layers, keras.ops
    keras.utils.set_random_seed(0)
    ends = [layers.Dense(2, name)(x) for name in [*names.split(), "tanh_shrink"]]
    ends += [layers.ELU(0.4)(x), ops.gelu(x), ops.gelu(x, False), ops.elu(x, 2.0), ops.tanh(x)]
    ends += [ops.hard_silu(x), ops.softsign(x), ops.log_sigmoid(x), x * ops.sigmoid(x)]
    ends += [ops.celu(x, 0.5), ops.soft_shrink(x, 0.3), ops.tanh_shrink(x), ops.sparse_sigmoid(x)]
    ends += [ops.erf(x), ops.exp(x / 9), keras.activations.relu(x), keras.activations.gelu(x)]
    given = ops.relu, ops.gelu, ops.hard_sigmoid, ops.leaky_relu, ops.abs, layers.Activation("elu")
    ends += [layers.Dense(2, function)(x) for function in given]
    model = keras.Model(x, layers.Concatenate()(ends))
    model.save(tmp_path / "a.keras")
    for source in (model, tmp_path / "a.keras"):
        np.testing.assert_allclose(load_network(source)(X), models.own_output(model, X), atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_random_graphs(seed):
    rng, layers = np.random.default_rng(seed), keras.layers
    keras.utils.set_random_seed(seed)
    tensors, shared = [keras.Input((3,))], layers.Dense(3, "relu")
    merges = layers.Add, layers.Subtract, layers.Average, layers.Maximum, layers.Minimum
    for _ in range(8):
        a, b = tensors[-1], tensors[rng.integers(len(tensors))]
        kind = rng.choice(["relu", "relu6", "leaky_relu", "hard_tanh", "sparse_sigmoid"])
        dense = layers.Dense(3, str(kind), bias_initializer="random_normal")
        if (way := rng.integers(4)) == 0:
            tensors.append(dense(layers.Concatenate()([a, b])))
        elif way == 1:
            tensors.append(layers.ReLU(*rng.uniform(0.1, 2, 2).tolist())(shared(a)))
        else:
            tensors.append(merges[rng.integers(5)]()([dense(a), b]))
    model = keras.Model(tensors[0], tensors[-1])
    np.testing.assert_allclose(load_network(model)(X), models.own_output(model, X), atol=1e-4)


def test_dictionaries_are_in_the_order_of_their_keys():
    z, a = keras.Input((2,), name="z"), keras.Input((1,), name="a")
    ends = {"sum": z + a, "odds": keras.ops.floor(z), "gap": a - z}
    model = keras.Model({"z": z, "a": a}, ends)
    assert load_network(model, outputs=[0, 2])([1, 10, 20]).tolist() == [-9, -19, 11, 21]
    assert load_network(model, outputs=["sum"])([1, 10, 20]).tolist() == [11, 21]


def test_code_of_the_users_own_is_refused():
    class Dense(keras.layers.Dense):
        def call(self, x):
            return 2 * super().call(x)

    patched = keras.layers.Dense(1)
    patched.call = lambda x, **_: keras.layers.Dense.call(patched, x) + 1
    for layer, message in (
        (Dense(1), "custom class"),
        (keras.layers.Lambda(lambda x: x), "Lambda"),
        (keras.layers.Dense(1, dtype="mixed_float16"), "float16"),
        (patched, "at a test point the model gives"),
    ):
        with pytest.raises(InputError, match=message):
            load_network(keras.Sequential([keras.Input((3,)), layer]))
