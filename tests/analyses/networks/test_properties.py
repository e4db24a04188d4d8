import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hz_engine import Case, InputError, Network, NetworkProperty, Polyhedron, graph, verify_network
from tests.loops import bare, box, random_network, randoms


def at_least(direction, value, dim):
    cube = Polyhedron.from_box(-np.ones(dim), np.ones(dim))
    return NetworkProperty((Case(cube, (Polyhedron.from_halfspaces(-direction, -value),)),))


@given(randoms, st.sampled_from([1, 3, 12]), st.booleans())
def test_answers_change_at_the_true_extreme(random, dim, on_inputs):
    network = random_network(random, dim, 2, [5, 4])
    direction = np.concatenate([on_inputs * random.normal(size=dim), random.normal(size=2)])
    extreme = bare(graph(network, box(-np.ones(dim), np.ones(dim)))).support(direction)
    assert verify_network(network, at_least(direction, extreme + 1e-4, dim)).answer == "unsat"
    result = verify_network(network, at_least(direction, extreme - 1e-4, dim))
    assert result.answer == "sat"
    assert np.abs(result.inputs).max() <= 1
    assert direction @ np.concatenate([result.inputs, network(result.inputs)]) >= extreme - 1.01e-4


def test_no_time_is_a_timeout():
    network = random_network(np.random.default_rng(0), 2, 1)
    unreachable = at_least(np.array([0, 0, 1.0]), 100, 2)
    assert verify_network(network, unreachable, time_limit=0).answer == "timeout"


def test_a_property_of_another_network_is_refused():
    network = random_network(np.random.default_rng(0), 3, 1)
    with pytest.raises(InputError, match="property has 2 inputs; the network has 3"):
        verify_network(network, at_least(np.ones(3), 0, 2))


@pytest.mark.parametrize(("margin", "answers"), [(0.0, {"sat"}), (1e-13, {"unsat", "unknown"})])
def test_a_sat_holds_as_it_is_written(margin, answers):
    """y = −ReLU(x − 0.25) is 0 on much of the box, and never more."""
    network = Network([[[1]], [[-1]]], [[-0.25], [0]])
    above = Polyhedron.from_box([-np.inf, margin], [np.inf, np.inf])
    question = NetworkProperty((Case(Polyhedron.from_box([-1], [1]), (above,)),))
    assert verify_network(network, question).answer in answers
