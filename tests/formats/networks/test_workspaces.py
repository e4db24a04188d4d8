"""Networks among other variables."""

import re

import numpy as np
import pytest
from scipy import sparse
from scipy.io.matlab import MatlabObject

from hz_engine import InputError, load_network
from tests.workspaces import cells, save

W = cells(np.array([[1.0, -1], [2, 0], [0, 1]]), np.array([[1.0, 1, -4]]))
B = cells(np.array([0, -1, 0.5]), np.array([1.0]))
OTHER = cells(np.array([0, -1, 0.5]), np.array([11.0]))
# At (2, 1) the hidden layer is (1, 3, 1.5), so the output is -1 with B and 9 with OTHER.
NET, SECOND = {"W": W, "b": B}, {"W": W, "b": OTHER}
NUMBERED = {"W1": W[0], "b1": B[0], "W2": W[1], "b2": B[1]}
CLUTTER = {
    "A": np.eye(2),
    "B": [[0.5], [1]],
    "poles": np.array([1j, -1j]),
    "Q": sparse.eye_array(2).tocsc(),
    "w": 0.3,
    "u_max": 1.0,
    "mean_reward": 200.0,
    "act_dim": 1,
    "x_norm": np.ones((50, 2)),
    "title": "a normal run",
    "training": {"epochs": 200, "weight_decay": 0.1, "activation": "ReLU", "log": cells("a", 1)},
}


@pytest.fixture(params=["6", "7", "7.3"])
def load(request, tmp_path):
    def call(variables, **choice):
        return load_network(save(tmp_path / "all.mat", variables, request.param), **choice)

    return call


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (NET, -1),
        (NUMBERED, -1),
        ({"W": cells(sparse.csc_array(W[0]), W[1]), "b": B}, -1),
        ({"run": {"net": NET | {"act": cells("relu", "abs")}}}, 1),
        ({"nets": cells({"net": 0}, NET | {"Y_mean": 10, "Y_std": 3})}, 7),
        ({"policyWeights": W, "policyBiases": B, "policy_act": cells("relu", "abs")}, 1),
    ],
)
def test_the_network_is_found_and_the_rest_is_named(load, variables, expected):
    net = load(variables | CLUTTER)
    assert net([2, 1]).tolist() == [expected]
    left_out = re.findall(r"'(.*?)'", net.notes[0].partition("Left out")[2])
    assert set(left_out) - {"nets{1}"} == set(CLUTTER)


@pytest.mark.parametrize(
    ("variables", "first", "second", "short"),
    [
        ({"actor": NET, "critic": SECOND}, "actor.W", "critic.W", "critic"),
        (NET | {"old": SECOND | {"X_mean": 0, "X_std": 1}}, "W", "old.W", "old"),
        (NET | {"Ws": W, "bs": OTHER}, "W", "Ws", "Ws"),
        ({"W1": W, "b1": B, "W2": W, "b2": OTHER}, "W1", "W2", "W2"),
        ({"W_pi": W, "b_pi": B, "W_vf": W, "b_vf": OTHER}, "W_pi", "W_vf", "vf"),
        ({"nets": cells(NET, SECOND)}, "nets{1}.W", "nets{2}.W", "nets{2}"),
    ],
)
def test_one_of_two_networks_must_be_chosen(load, variables, first, second, short):
    with pytest.raises(InputError, match=re.escape(f"'{first}', '{second}'; choose one with var")):
        load(variables)
    outputs = [load(variables, variable=name)([2, 1]).item() for name in (first, second, short)]
    assert outputs == [-1, 9, 9]
    with pytest.raises(InputError, match=f"no network at 'nope'.*{re.escape(second)}"):
        load(variables, variable="nope")


@pytest.mark.parametrize(
    ("extra", "name"),
    [
        ({"obsMean": [1, 2]}, "obsMean"),
        ({"mu": [1, 2], "sigma": [1, 2]}, "mu"),
        ({"input_min": [0, 0]}, "input_min"),
        ({"scale_factor": 11}, "scale_factor"),
        ({"ps": {"xoffset": [1, 2], "ymin": -1}}, "ps.xoffset"),
        ({"opts": {"activation": "tanh"}}, "opts.activation"),
        ({"f": cells("tansig", "purelin")}, "f{1}"),
        ({"output_activation": "relu"}, "output_activation"),
        ({"W_out": [[2.0]], "b_out": 0}, "W_out"),
        ({"Wskip": [[1.0, 2]]}, "Wskip"),
        ({"b3": 1}, "b3"),
    ],
)
def test_what_looks_like_part_of_the_network_is_refused(load, extra, name):
    for variables in (NET | extra, {"net": NET} | extra, {"net": NET | extra}):
        with pytest.raises(InputError, match=f"{re.escape(name)}' is not understood"):
            load(variables)


def test_matlabs_own_networks_get_advice(tmp_path):
    net = MatlabObject(np.zeros((1, 1), [("IW", object)]), "network")
    for variables, message in [
        ({"net": net}, "exportONNXNetwork"),
        (NET | {"net": net}, "mapminmax"),
        ({"IW1_1": W[0], "b1": B[0], "LW2_1": W[1], "b2": B[1]}, "mapminmax"),
    ]:
        with pytest.raises(InputError, match=message):
            load_network(save(tmp_path / "a.mat", variables, "7"))


AGENT = MatlabObject(np.zeros((1, 1), [("options", object)]), "rlPPOAgent")
LAYERS = MatlabObject(np.zeros((1, 1), [("Layers", object)]), "dlnetwork")


@pytest.mark.parametrize(
    ("variables", "unread", "read"),
    [
        ({"critic": NET, "net": LAYERS}, "net", "critic.W"),
        ({"net": NET, "actor": LAYERS}, "actor", "net.W"),
        (NET | {"trained": AGENT}, "trained", "W"),
        ({"W_vf": W, "b_vf": B, "W_pi": cells(np.ones((7, 9)))}, "W_pi{1}", "W_vf"),
        (NET | {"policy": {"kernel": np.ones((7, 9))}}, "policy.kernel", "W"),
    ],
)
def test_a_controller_that_cannot_be_read_is_not_passed_over(tmp_path, variables, unread, read):
    path = save(tmp_path / "a.mat", variables, "7")
    with pytest.raises(InputError, match=re.escape(f"'{unread}' cannot be read as a network")):
        load_network(path)
    assert load_network(path, variable=read)([2, 1]).tolist() == [-1]


def test_an_actor_is_read_beside_the_agent_that_it_came_from(tmp_path):
    path = save(tmp_path / "a.mat", {"actor": NET, "agent": AGENT, "critic": LAYERS}, "7")
    assert load_network(path)([2, 1]).tolist() == [-1]


def test_names_that_differ_by_a_combining_mark_are_two_networks(tmp_path):
    layers = {"θ_W0": [[2]], "θ_b0": [0], "θ\u0307_W0": [[3]], "θ\u0307_b0": [0]}
    np.savez(tmp_path / "a.npz", **layers)
    found = [load_network(tmp_path / "a.npz", variable=name)([1]) for name in ("θ", "θ\u0307")]
    assert found == [2, 3]


def test_version_4(tmp_path):
    path = save(tmp_path / "a.mat", NUMBERED | {"Ts": 0.1}, "4")
    assert load_network(path)([2, 1]).tolist() == [-1]


def test_a_pickle_beside_the_network_is_not_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "opened").touch, ()

    np.savez(tmp_path / "a.npz", **NUMBERED, settings=cells(Trap()))
    net = load_network(tmp_path / "a.npz")
    assert net([2, 1]).tolist() == [-1]
    assert "'settings'" in net.notes[0]
    np.savez(tmp_path / "a.npz", **NUMBERED, scaler=cells(Trap()))
    with pytest.raises(InputError, match="'scaler' is not understood"):
        load_network(tmp_path / "a.npz")
    assert not (tmp_path / "opened").exists()
