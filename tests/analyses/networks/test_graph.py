import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hz_engine import (
    Activation,
    HybridZonotope,
    InputError,
    LimitError,
    Network,
    PrecisionWarning,
    graph,
)
from tests.loops import bare, box, random_network, randoms, sizes

encodings = st.sampled_from(["paper", "compact"])
SQUARE = box([-1, -1], [1, 1])


def domains(random):
    return [
        SQUARE,
        HybridZonotope.from_zonotope(random.normal(size=(2, 3)), [0.2, 0]),
        bare(box([-1, -1], [0, 0]) | HybridZonotope.from_vertices([[0, 0], [1, 0], [1, 1]])),
    ]


@given(randoms, encodings, st.integers(0, 2))
def test_the_graph_holds_the_function_and_nothing_else(random, encoding, kind):
    network, domain = random_network(random, 2, 2), domains(random)[kind]
    H = graph(network, domain, encoding)
    for x in domain.sample(2, seed=0):
        on = np.concatenate([x, network(x)])
        off = on + np.array([0, 0, 0, random.choice([-1e-3, 1e-3])])
        for Z in (H, bare(H)):
            assert Z.contains(on)
            assert not Z.contains(off)
    far = np.array([30.0, 0])
    assert not bare(H).contains(np.concatenate([far, network(far)]))


@given(randoms, encodings)
def test_every_activation_is_exact(random, encoding):
    kinds = [Activation.leaky_relu(0.1), Activation.abs(), Activation.clip(-0.2, 0.3), "relu"]
    activations = [kinds[k] for k in random.integers(4, size=3)]
    network = random_network(random, 2, 1, [3, 2], activations)
    H = graph(network, SQUARE, encoding)
    x = random.uniform(-1, 1, 2)
    for Z in (H, bare(H)):
        lower, upper = Z.slice([0, 1], x).bounding_box()
        assert (lower[-1], upper[-1]) == pytest.approx((network(x)[0],) * 2, abs=1e-5)
    if encoding == "paper":
        assert H.n_binary == network.n_neurons


@given(randoms)
def test_both_encodings_and_the_search_give_one_set(random):
    network, direction = random_network(random, 2, 1), random.normal(size=3)
    paper, compact = (graph(network, SQUARE, name) for name in ("paper", "compact"))
    expected = compact.support(direction)
    assert bare(paper).support(direction) == pytest.approx(expected, abs=1e-5)
    assert bare(compact).support(direction) == pytest.approx(expected, abs=1e-5)


@given(randoms, st.integers(0, 2))
def test_the_paper_encoding_has_the_papers_sizes(random, kind):
    hidden, domain = random.integers(1, 9, 4), domains(random)[kind]
    added = np.subtract(
        sizes(graph(random_network(random, 2, 3, hidden), domain, "paper")), sizes(domain)
    )
    assert list(added) == [6 * hidden.sum(), hidden.sum(), 5 * hidden.sum()]


def test_the_compact_encoding_spends_nothing_on_stable_neurons():
    network = Network([[[1, 0], [1, 0], [0, 1]], [[1, 1, 1]]], [[5, -5, 0], [0]])
    assert sizes(graph(network, SQUARE)) == (2 + 4, 1, 3)


def test_a_given_alpha_is_checked():
    # |x| − |x| is always 0, though bounds on each term alone cannot show it.
    network = Network([[[1], [1]], [[1, -1]], [[1]]], [[0, 0], [-0.9], [0]])
    line = box([-1], [1])
    assert graph(network, line, "paper", alpha=1.001, beta=1.001).contains([0.5, 0])
    with pytest.raises(InputError, match=r"alpha = 0\.5 is too small"):
        graph(network, line, "paper", alpha=0.5)
    with pytest.raises(InputError, match=r"beta = 0\.5 is too small"):
        graph(network, line, "paper", beta=0.5)


def test_bounds_past_float64_are_reported():
    def stretching(depth):
        return Network([[[1e3]]] * depth, [[0]] * depth)

    with pytest.warns(PrecisionWarning, match="no digits left"):
        graph(stretching(10), box([-1], [1]))
    with pytest.raises(LimitError, match=r"layer \d+ grow past what float64 can hold"):
        graph(stretching(200), box([-1], [1]))


def test_bad_arguments_are_named():
    network = random_network(np.random.default_rng(0), 3, 1)
    with pytest.raises(InputError, match="domain has 2 dimensions; the network has 3 inputs"):
        graph(network, SQUARE)
    with pytest.raises(InputError, match="expected one of compact, paper"):
        graph(network, SQUARE, "tiny")
