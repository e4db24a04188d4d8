import json

import numpy as np
import pytest

from hz_engine import InputError, load_network

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(9, 3))


def layers(**shapes):
    state = {}
    for name, shape in shapes.items():
        state[f"{name}.weight"] = RANDOM.normal(size=shape).astype("<f4")
        state[f"{name}.bias"] = RANDOM.normal(size=shape[0]).astype("<f4")
    return state


def by_hand(state, order):
    y = X
    for k, name in enumerate(order):
        y = (np.tanh(y) if k else y) @ state[f"{name}.weight"].T + state.get(f"{name}.bias", 0)
    return y


def safetensors(tensors, metadata, kind="F32"):
    header, body = {"__metadata__": metadata}, b""
    for name, array in sorted(tensors.items()):
        span = [len(body), len(body := body + array.tobytes())]
        header[name] = {"dtype": kind, "shape": array.shape, "data_offsets": span}
    text = json.dumps(header).encode()
    return len(text).to_bytes(8, "little") + text + body


@pytest.fixture(params=["npz", "safetensors"])
def load(request, tmp_path):
    def read(state, depth, variable=None, **lists):
        path = tmp_path / f"net.{request.param}"
        lists |= {"activations": ["tanh"] * (depth - 1) + ["linear"]} if depth else {}
        if request.param == "npz":
            np.savez(path, **state, **lists)
        else:
            path.write_bytes(safetensors(state, {k: ", ".join(v) for k, v in lists.items()}))
        return load_network(path, variable=variable)

    return read


@pytest.mark.parametrize(
    "shapes",
    [
        {"0": (3, 3), "2": (3, 3), "10": (3, 3)},
        {"net.fc1": (4, 3), "net.fc2": (4, 4), "head": (1, 4)},
        {"input": (5, 3), "hidden": (4, 5), "final": (2, 4)},
    ],
)
def test_layers_are_ordered_by_their_numbers_and_shapes(load, shapes):
    state = layers(**shapes)
    del state[f"{min(shapes)}.bias"]
    net = load(dict(reversed(state.items())), 3)
    np.testing.assert_allclose(net(X), by_hand(state, shapes), atol=1e-12)


def test_a_module_or_a_list_chooses_among_layers(load):
    shapes = {"actor.0": (4, 3), "actor.2": (2, 4), "actor2.0": (4, 3), "actor2.2": (1, 4)}
    state = layers(**shapes) | {"log_std": np.zeros(2, "<f4")}
    with pytest.raises(InputError, match="do not show one chain"):
        load(state, 2)
    net = load(state, 2, "actor")
    np.testing.assert_allclose(net(X), by_hand(state, ["actor.0", "actor.2"]), atol=1e-12)
    assert "'log_std'" in net.describe() and "'actor2.0.weight'" in net.describe()
    order = ["actor2.0", "actor.2"]
    np.testing.assert_allclose(load(state, 2, layers=order)(X), by_hand(state, order), atol=1e-12)


@pytest.mark.parametrize(
    ("state", "depth", "message"),
    [
        (layers(a=(4, 3), b=(3, 4)), 2, "do not show one chain"),
        (layers(fc1=(4, 3), fc2=(1, 4)), 0, "names 0 activations"),
        (layers(fc1=(4, 3), fc2=(1, 4)), 3, "names 3 activations"),
        (layers(fc1=(4, 3), norm=(4,), fc2=(1, 4)), 2, "'norm.* is not a linear layer's"),
        (layers(fc=(1, 3)) | {"action_scale": np.ones(1, "<f4")}, 1, "'action_scale'"),
        (layers(conv=(1, 3, 3)), 1, "no linear layer"),
    ],
)
def test_nothing_is_guessed(load, state, depth, message):
    with pytest.raises(InputError, match=message):
        load(state, depth)


def test_half_precision_is_widened_exactly(tmp_path):
    path, metadata = tmp_path / "net.safetensors", {"activations": "linear"}
    for kind, bits in (("BF16", [0x3FC0, 0xC000]), ("F16", [0x3E00, 0xC000])):
        path.write_bytes(safetensors({"0.weight": np.array([bits], "<u2")}, metadata, kind))
        assert load_network(path).weights[0].tolist() == [[1.5, -2]]


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    content = safetensors(layers(fc=(2, 3)), {"activations": "relu"})
    for length in range(0, len(content), 7):
        (tmp_path / "net.safetensors").write_bytes(content[:length])
        with pytest.raises(InputError):
            load_network(tmp_path / "net.safetensors")
