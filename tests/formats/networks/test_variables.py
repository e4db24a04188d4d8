"""The .mat and .npz readers."""

import logging

import numpy as np
import pytest
from scipy.io import savemat

from hz_engine import limits
from hz_engine.errors import InputError, LimitError
from hz_engine.formats.networks import load_network
from tests.workspaces import cells

W = cells(np.array([[1.0, -1], [2, 0], [0, 1]]), np.array([[1.0, 1, -4]]))
B = cells(np.array([0, -1, 0.5]), np.array([1.0]))


def load(folder, suffix, variables):
    path = folder / f"net{suffix}"
    if suffix == ".mat":
        savemat(path, variables, do_compression=True)
    else:
        np.savez_compressed(path, **variables)
    return load_network(path)


@pytest.mark.parametrize(
    ("suffix", "variables", "expected"),
    [
        (".mat", {"W": W, "b": B, "act_fcns": ["relu", "linear"]}, -1),
        (".mat", {"W": W, "b": B, "act": cells("poslin", "poslin")}, 0),
        (".mat", {"Ws": W, "bs": B}, -1),
        (".mat", {"weights": W, "biases": B, "X_mean": [0, 1], "X_std": [2, 1]}, 1),
        (".mat", {"weights": W, "biases": B, "Y_mean": 10, "Y_std": 3}, 7),
        (".npz", {"W1": W[0], "b1": B[0], "W2": W[1], "b2": B[1], "act": ["relu", "abs"]}, 1),
        (".npz", {"W0": W[0].T, "b0": B[0], "W1": W[1].T, "b1": B[1]}, -1),
    ],
)
def test_each_layout(tmp_path, suffix, variables, expected):
    assert load(tmp_path, suffix, variables)([2, 1]).tolist() == [expected]


def test_numbered_layers_are_in_numeric_order_and_assumptions_are_logged(tmp_path, caplog):
    variables = {f"W{k}": [[2.0]] for k in range(12)} | {f"b{k}": [k] for k in range(12)}
    with caplog.at_level(logging.INFO):
        net = load(tmp_path, ".npz", variables)
    assert net([0]).tolist() == [sum(k * 2 ** (11 - k) for k in range(12))]
    assert "ReLU is assumed" in net.notes[0]
    assert net.notes[0] in caplog.text


@pytest.mark.parametrize(
    ("suffix", "variables", "message"),
    [
        (".mat", {"W": W, "b": B, "output_scale": 11}, "'output_scale' is not understood"),
        (".mat", {"W": W, "b": B, "Ws": W}, "2 networks, with the weights 'W', 'Ws'"),
        (".mat", {"W": W, "b": B, "X_mean": [0, 0]}, "X_std"),
        (".mat", {"W": W, "b": B, "act": ["relu", "radbas"]}, "layer 2.*'radbas'"),
        (".mat", {"W": W, "b": B, "act": "relu"}, "names 1 activations; expected 2"),
        (".mat", {"W": W}, "0 bias vectors"),
        (".mat", {"net": {"W": W}}, "0 bias vectors among 'net'"),
        (".mat", {"W": 1j, "b": 0}, "'W' is complex"),
        (".npz", {"W0": W[0], "b0": B[0], "W2": W[1], "b2": B[1]}, "no gap"),
        (".npz", {"W": W, "b": B}, "pickled"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, suffix, variables, message):
    with pytest.raises(InputError, match=f"net{suffix}: .*{message}"):
        load(tmp_path, suffix, variables)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_the_unpacked_size_is_limited(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10_000)
    with pytest.raises(LimitError, match="unpacked"):
        load(tmp_path, suffix, {"W": np.zeros((100, 100)), "b": np.zeros(100)})


def test_nesting_is_limited(tmp_path):
    nested = W
    for _ in range(limits.NESTING):
        nested = cells(nested)
    with pytest.raises(LimitError, match="nested"):
        load(tmp_path, ".mat", {"W": nested, "b": B})
