"""The keys for named networks, inputs, delays, memory and parameters, read from files."""

import re
from itertools import pairwise

import numpy as np
import onnxruntime
import pytest
from onnx import helper

import hz_engine as hz
from tests.formats.networks.onnx_graphs import Graph, tensor

RECURRENT = """horizon = 5
[plant]
states = ["x"]
A = [[0.9]]
B = [[0.5]]
[controller]
network = "policy.onnx"
memory = { h_in = "h_out" }
[sets]
initial = { lower = 0.5, upper = 1 }
"""
NAMED = """horizon = 3
[networks]
f = "f.npz"
g = { network = "f.npz", outputs = [0] }
[plant]
states = ["x"]
inputs = ["u"]
parameters = { k = [1, 2] }
let = { pull = "f(x, k)[1]" }
next = { x = "pull + u" }
[controller]
input = ["g(x, 1)[0]"]
saturation = 1.5
delay = 1
[sets]
initial = { lower = 0, upper = 1, where = ["f(x, x)[0]**2 <= 1"] }
safe = { where = ["f(x, k)[1] <= 100"] }
"""


def recurrent(kind, *, batch=1, actions=1):
    """The state is the model's first input and its first output, and the operator takes it."""
    random, graph = np.random.default_rng(0), Graph(None)
    gates, states = {"GRU": (3, ["h"]), "LSTM": (4, ["h", "c"])}[kind]
    weights = [random.normal(size=(1, 3 * gates, n)) for n in (1, 3)]
    given = [f"{name}_in" for name in states]
    ends = graph.add(kind, "y", *weights, "", "", *given, hidden_size=3, outputs=1 + len(states))
    action = graph.add("MatMul", ends[1], random.normal(size=(3, actions)))
    action = graph.add("ArgMax", action, axis=2) if actions > 1 else action
    names = [*(f"{name}_out" for name in states), "action"]
    pairs = zip([*ends[1:], action], names, strict=True)
    nodes = [*graph.nodes, *(helper.make_node("Identity", [a], [b]) for a, b in pairs)]
    inputs = [*(tensor(name, [1, batch, 3]) for name in given), tensor("y", [batch, batch, 1])]
    outputs = [helper.make_empty_tensor_value_info(name) for name in names]
    whole = helper.make_graph(nodes, "g", inputs, outputs, graph.stored)
    return helper.make_model(whole, opset_imports=[helper.make_opsetid("", 17)], ir_version=9)


@pytest.fixture
def load(tmp_path):
    # f(a, b) = (a + b, a / 2)
    np.savez(tmp_path / "f.npz", W0=[[1, 1], [0.5, 0]], b0=[0, 0])
    (tmp_path / "policy.onnx").write_bytes(recurrent("GRU").SerializeToString())

    def read(text):
        (tmp_path / "p.toml").write_text(text, encoding="utf-8")
        return hz.load_problem(tmp_path / "p.toml")

    return read


@pytest.mark.parametrize(
    ("kind", "batch", "more"),
    [
        ("GRU", 1, ""),
        ("LSTM", "n", 'outputs = ["action"]\nscale = 2'),
        ("GRU", 1, 'select = "argmax"\nactions = [[-1], [0], [1]]'),
    ],
)
def test_a_recurrent_policy_runs_as_in_onnxruntime(load, tmp_path, kind, batch, more):
    model = recurrent(kind, batch=batch, actions=1 + 2 * ("argmax" in more)).SerializeToString()
    (tmp_path / "policy.onnx").write_bytes(model)
    cell = ', c_in = "c_out"' * (kind == "LSTM")
    problem = load(RECURRENT.replace('"h_out" }', f'"h_out"{cell} }}\n{more}'))
    runs, session = (
        hz.simulate(problem.system, problem.initial, 8, 2),
        onnxruntime.InferenceSession(model),
    )
    for states in runs.states[..., 0]:
        state = {each.name: np.zeros((1, 1, 3), np.float32) for each in session.get_inputs()[:-1]}
        for x, following in pairwise(states):
            *kept, u = session.run(None, {**state, "y": np.full((1, 1, 1), x, np.float32)})
            state = dict(zip(state, kept, strict=True))
            u = u.item() * (1 + ("scale" in more)) - ("argmax" in more)
            assert following == pytest.approx(0.9 * x + 0.5 * u, abs=1e-5)


def test_networks_are_called_wherever_an_expression_may_stand(load):
    problem = load(NAMED)
    runs = hz.simulate(problem.system, problem.initial, 2, 20)
    x = runs.states[:, 0, 0]
    assert 0.3 < x.max() <= 0.5 and list(runs.parameters) == ["k"]
    assert runs.states[:, 2, 0] == pytest.approx(x / 4 + np.minimum(x + 1, 1.5))
    result = hz.verify(load(NAMED.replace("100", "0.8"))).to_dict()
    assert result["counterexample"].keys() == {"step", "violates", "parameters", "states", "inputs"}


@pytest.mark.parametrize(
    "plant", ["A = [[0.5]]", 'states = ["x"]\nnext = { x = "x / 2" }', "A = [[-0.6931]]\ndt = 1"]
)
def test_a_plant_with_no_input_needs_no_controller(load, plant):
    system = load(f"horizon = 1\n[plant]\n{plant}").system
    assert system.n_inputs == 0 and system.step([1]) == pytest.approx([0.5], abs=1e-4)


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (RECURRENT, '"h_out"', '"h"', "[controller]: memory has 'h', which is no output"),
        (RECURRENT, "h_in =", "h =", "no input of the model; it has 'h_in' (0), 'y' (1)"),
        (RECURRENT, "h_in =", "y =", "'h_out', of 3 numbers, to the input 'y', of 1"),
        (RECURRENT, '{ h_in = "h_out" }', "3", "controller.memory is 3; expected each of"),
        (RECURRENT, 'memory = { h_in = "h_out" }', "", "a recurrent model needs `memory`"),
        (RECURRENT, 'network = "policy.onnx"', "", "needs the key `network`, or else `input`"),
        (RECURRENT, "B = [[0.5]]", "", "[plant] needs the key `B`"),
        (NAMED, "delay = 1", "delay = 0.5", "controller.delay is 0.5; expected a whole number"),
        (NAMED, "delay = 1", "delay = 1e9", "too many steps of `delay`"),
        (NAMED, "delay = 1", "latency = 1", "did you mean `delay`?"),
        (NAMED, "delay = 1", "scale = 2", "has both `input` and `scale`"),
        (NAMED, "delay = 1", "noise = { lower = 0, upper = 1 }", "has both `input` and `noise`"),
        (NAMED, '["g(x, 1)[0]"]', '["x", "x"]', "`input` has 2 entries; the plant has 1 inputs"),
        (NAMED, "g(x, 1)[0]", "u", "input[0]: at character 1"),
        (NAMED, "[1, 2]", "1", "parameters.k is not a pair"),
        (NAMED, "[1, 2]", "[1, inf]", "plant.parameters.k"),
        (NAMED, "[1, 2]", "{ lower = 1, upper = 2 }", "is a table; expected [lower, upper]"),
        (NAMED, "{ k = [1, 2] }", '["k"]', "plant.parameters is a list; expected a table"),
        (NAMED, 'f = "f.npz"', 'f = "h.npz"', "networks.f.network: "),
        (NAMED, "outputs = [0]", "output = [0]", "in networks.g; did you mean `outputs`?"),
        (NAMED, "g = {", "x = {", "networks has `x`, which is another's name already"),
        (NAMED, "lower = 0, upper = 1, ", "", "give it `lower` and `upper` too"),
        (
            NAMED,
            "safe =",
            'domain = { where = ["0 <= x <= k"] }\nsafe =',
            "domain uses a parameter",
        ),
    ],
    ids=lambda each: each[:20],
)
def test_a_mistake_gets_its_key_and_its_cause(load, text, old, new, cause):
    assert old in text
    with pytest.raises(hz.InputError, match=re.escape(cause)):
        load(text.replace(old, new))
