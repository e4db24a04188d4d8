"""Networks with smooth activations, alone and around linear plants."""

import pickle

import numpy as np
import pytest
from scipy import optimize

import hz_engine as hz
from tests.analyses.networks.test_properties import at_least
from tests.loops import bare, box

NAMES = ["tanh", "sigmoid", "softplus", "softsign", "elu", "selu", "gelu", "silu", "hard_swish"]
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 101)] * 2), axis=-1).reshape(-1, 2)


def network(name, seed=0):
    random = np.random.default_rng([seed, NAMES.index(name)])
    weights = [random.normal(size=shape) for shape in ((5, 2), (4, 5), (1, 4))]
    biases = [random.normal(size=len(W)) for W in weights]
    return hz.Network(weights, biases, [name, "relu" if seed % 2 else name, "linear"])


def greatest(f):
    """Return the greatest value on [−1, 1]², from a grid and a local search."""
    start = GRID[f(GRID).argmax()]
    bounds, options = [(-1, 1)] * 2, {"xatol": 1e-8, "fatol": 1e-10}
    return -optimize.minimize(
        lambda x: -f(x), start, method="Nelder-Mead", bounds=bounds, options=options
    ).fun


def test_names_values_and_pickling(tmp_path):
    path = tmp_path / "net.npz"
    np.savez(path, W0=[[2], [1]], b0=[0, 1], W1=[[1, -1]], b1=[0], act=["tansig", "logsig"])
    net = pickle.loads(pickle.dumps(hz.load_network(path)))
    assert net([0.5]) == pytest.approx(1 / (1 + np.exp(np.tanh(1.5) - np.tanh(1))))
    assert (net.n_neurons, net.n_smooth) == (0, 3)
    assert [str(f) for f in net.activations] == ["tanh", "sigmoid"]
    assert str(hz.Activation.elu(0.5)) == "elu, alpha 0.5"
    assert hz.Activation.elu(0.5)([-np.log(2), 3]).tolist() == pytest.approx([-0.25, 3])


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", NAMES)
def test_answers_change_at_the_true_extreme(name, seed):
    net, direction = network(name, seed), np.array([0.1, -0.2, 1.0])
    extreme = greatest(lambda x: x @ direction[:2] + net(x)[..., 0])
    assert hz.verify_network(net, at_least(direction, extreme + 1e-4, 2)).answer == "unsat"
    assert hz.verify_network(net, at_least(direction, extreme - 1e-4, 2)).answer == "sat"


def test_a_needle_that_sampling_misses_is_found():
    W, b = (
        1e5 * np.eye(2).repeat(2, axis=0),
        1e5 * np.array([-0.3, -0.3, 0.7, 0.7]) + [1, -1, 1, -1],
    )
    net = hz.Network([W, [[1, -1, 1, -1]]], [b, [0]], ["tanh", "linear"])
    top, direction = 4 * np.tanh(1), np.array([0, 0, 1.0])
    result = hz.verify_network(net, at_least(direction, top - 0.01, 2))
    assert result.answer == "sat"
    np.testing.assert_allclose(result.inputs, [0.3, -0.7], atol=1e-5)
    assert hz.verify_network(net, at_least(direction, top + 0.01, 2)).answer == "unsat"


def planted(name, margin, noise=None):
    plant = hz.LinearPlant([[0.8, 0.2], [-0.1, 0.7]], [[0], [0.1]])
    quiet = hz.ClosedLoop(plant, network(name))
    extreme = greatest(lambda x: quiet.step(quiet.step(quiet.step(x)))[..., 1])
    unsafe = hz.Polyhedron.from_halfspaces([0, -1], -extreme - margin)
    loop = hz.ClosedLoop(plant, network(name), process_noise=noise)
    return hz.Problem(loop, initial=box([-1, -1], [1, 1]), unsafe=unsafe, horizon=3, steps=(3, 3))


@pytest.mark.parametrize("name", ["tanh", "elu"])
def test_verdicts_change_at_the_true_extreme(name):
    noise = box([-1e-3] * 2, [1e-3] * 2)
    assert hz.verify(planted(name, 1e-4)).verdict == "safe"
    assert hz.verify(planted(name, -1e-4)).verdict == "unsafe"
    assert hz.verify(planted(name, 2e-2, noise)).verdict == "safe"
    assert hz.verify(planted(name, 5e-4, noise)).verdict == "unsafe"


@pytest.mark.parametrize("method", ["milp", "paper", "relaxed"])
def test_the_methods_that_need_an_exact_program_refuse(method):
    with pytest.raises(hz.InputError, match="smooth"):
        hz.verify(planted("tanh", 2.0), method=method)


@pytest.mark.parametrize("name", ["tanh", "silu"])
def test_a_graph_holds_the_function_and_is_within_its_tolerance(name):
    net = network(name, 1)
    H = hz.graph(net, box([-1, -1], [1, 1]), tolerance=0.05)
    for x in GRID[::3000]:
        y = net(x)[0]
        assert H.contains([*x, y])
        assert not any(H.contains([*x, y + miss]) for miss in (-0.0501, 0.0501))
    assert bare(H).contains([*x, y])
