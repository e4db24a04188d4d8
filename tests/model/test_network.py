import dataclasses
import pickle

import numpy as np
import pytest
from scipy import sparse

from hz_engine import limits
from hz_engine.errors import InputError, LimitError
from hz_engine.graphs.ops.activation import Activation
from hz_engine.model.network import Network

WEIGHTS = [[[1, -1], [2, 0], [0, 1]], [[1, 1, -3]]]
BIASES = [[0, -1, 0.5], [2]]


@pytest.mark.parametrize(
    ("activation", "expected", "relus"),
    [
        (Activation.identity(), [-8, -0.5, 0.5, 8], 0),
        (Activation.relu(), [0, 0, 0.5, 8], 4),
        (Activation.relu6(), [0, 0, 0.5, 6], 8),
        (Activation.hard_tanh(), [-1, -0.5, 0.5, 1], 8),
        (Activation.abs(), [8, 0.5, 0.5, 8], 4),
        (Activation.leaky_relu(0.25), [-2, -0.125, 0.5, 8], 4),
        (Activation.leaky_relu([1, 2, 3, 4]), [-8, -1, 0.5, 8], 3),
        (Activation.clip([-np.inf, 0, 1, -np.inf], [0, 1, np.inf, np.inf]), [-8, 0, 1, 8], 4),
        (Activation.named("poslin "), [0, 0, 0.5, 8], 4),
        (Activation.named("satlin"), [0, 0, 0.5, 1], 8),
    ],
)
def test_activations_have_their_known_values_and_kinks(activation, expected, relus):
    net = Network([np.eye(4)], [np.zeros(4)], [activation])
    assert net([-8, -0.5, 0.5, 8]).tolist() == expected
    assert net.n_neurons == relus


def test_the_default_is_relu_then_linear_for_points_and_batches():
    net = Network(WEIGHTS, BIASES)
    assert net([2, 1]).tolist() == [1.5]
    assert net([[2, 1], [-1, -1]]).tolist() == [[1.5], [2]]
    assert (net.n_inputs, net.n_outputs, net.n_neurons) == (2, 1, 3)
    assert repr(net) == "<Network 2-3-1, 3 ReLUs>"


def test_a_network_cannot_be_changed_even_after_pickling():
    W = np.ones((1, 1))
    original = Network([W], [[0]], [Activation.leaky_relu([0.5])], notes=["Kept."])
    W[0, 0] = 9
    for net in (original, pickle.loads(pickle.dumps(original))):
        assert (net([-2]).tolist(), net.notes) == ([-1], ("Kept.",))
        for array in (net.weights[0], net.biases[0], net.activations[0].slope):
            assert not array.flags.writeable
        with pytest.raises(dataclasses.FrozenInstanceError):
            net.weights = ()


def test_describe_lists_layers_and_notes():
    net = Network(WEIGHTS, BIASES, ["relu", Activation.clip(-1, 2)], notes=["A note."])
    rows = [line.split() for line in net.describe().splitlines()]
    assert ["1", "2", "3", "relu"] in rows
    assert ["2", "3", "1", "clip", "from", "-1", "to", "2"] in rows
    assert rows[-1] == ["A", "note."]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network([], []), "weights is empty"),
        (lambda: Network(WEIGHTS[::-1], BIASES), r"weights\[1\] has 2 columns; expected 1"),
        (lambda: Network(WEIGHTS, BIASES[:1]), "biases has 1 entries; expected 2"),
        (lambda: Network(WEIGHTS, BIASES[::-1]), r"biases\[0\] has 1 entries; expected 3"),
        (lambda: Network([[[np.nan]]], [[0]]), "NaN"),
        (lambda: Network(WEIGHTS, BIASES, ["relu"]), "activations has 1 entries"),
        (lambda: Network(WEIGHTS, BIASES, "relu"), "expected a list"),
        (lambda: Network(WEIGHTS, BIASES, ["relu", "radbas"]), r"activations\[1\].*'radbas'"),
        (lambda: Network(WEIGHTS, BIASES, ["leaky_relu", "linear"]), "without its parameters"),
        (lambda: Network([[[1]]], [[0]], [Activation.clip([0, 0], 1)]), "for 2 neurons"),
        (lambda: Network(WEIGHTS, BIASES)([1, 2, 3]), r"shape \(3,\)"),
        (lambda: Activation.clip(1, 0), "lower is above upper"),
        (lambda: Activation.clip([0, 0], [1, 1, 1]), "shape"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_the_limit_on_neurons():
    with pytest.raises(LimitError, match="neurons"):
        Network([np.zeros((limits.NEURONS + 1, 1))], [np.zeros(limits.NEURONS + 1)])


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_matrix, sparse.lil_array])
def test_sparse_weights_stay_sparse_and_read_only(kind):
    original = Network([kind(WEIGHTS[0]), WEIGHTS[1]], BIASES)
    x = np.random.default_rng(0).integers(-5, 5, (2, 4, 2))
    for net in (original, pickle.loads(pickle.dumps(original))):
        W, V = net.weights
        assert isinstance(W, sparse.csr_array) and isinstance(V, np.ndarray)
        assert not any(part.flags.writeable for part in (W.data, W.indices, W.indptr))
        for points in (x, x[0], x[0, 0]):
            assert np.array_equal(net(points), Network(WEIGHTS, BIASES)(points))
        assert net.describe() == Network(WEIGHTS, BIASES).describe()
    with pytest.raises(InputError, match=r"weights\[0\] contains NaN"):
        Network([kind([[np.nan]])], [[0]])


def test_the_limit_on_weights_counts_stored_entries():
    n = 20_000
    assert n * n > limits.WEIGHTS
    assert Network([sparse.eye_array(n)], [np.ones(n)])(np.ones(n)).sum() == 2 * n
