"""Networks that formulas call, in every form that a formula takes."""

import pickle
import re

import numpy as np
import pytest
import scipy.sparse

from hz_engine import Activation, InputError, Network
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.formulas import Formulas, Series
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.lowering import circuit_of
from hz_engine.graphs.passes.algebra import graph_of
from hz_engine.graphs.scope import Scope
from hz_engine.model.network import network_of
from tests.loops import random_network

RANDOM = np.random.default_rng(0)
DENSE = random_network(RANDOM, 2, 2, [7, 5])
PAIRS = {
    "relu": DENSE,
    "sparse": Network(map(scipy.sparse.csr_array, DENSE.weights), DENSE.biases),
    "tanh": random_network(RANDOM, 2, 2, [6], ["tanh", "identity"]),
    "wide": random_network(RANDOM, 2, 2, [20, 20], ["tanh", "relu", "identity"]),
    "leaky": random_network(RANDOM, 2, 2, [6], [Activation.leaky_relu(0.1), "hard_tanh"]),
    "products": network_of(
        graph_of(Scope.of([["a", "b"]], None).function(["a * tanh(b)", "b - a * b"], "f"))
    ),
}
SINGLE = random_network(RANDOM, 3, 1, [4], ["sigmoid", "identity"])
TEXTS = ["x * f(x, sin(y))[1] + f(x, sin(y))[0]", "g(f(y, 0.5)[-1], x, y) - g(1, 2, 3)[0]"]


def scope(pair):
    return Scope.of([["x", "y"]], None, (), {"f": pair._graph, "g": SINGLE._graph})


def written(pair, z):
    x, y = z
    first = pair([x, np.sin(y)])
    return [x * first[1] + first[0], SINGLE([pair([y, 0.5])[1], x, y])[0] - SINGLE([1, 2, 3])[0]]


def expected(pair, points):
    return np.array([written(pair, point) for point in points])


@pytest.mark.parametrize("pair", PAIRS.values(), ids=PAIRS)
def test_every_form_has_the_network_s_value(pair):
    f, points = scope(pair).function(TEXTS, "f"), np.random.default_rng(1).normal(size=(30, 2))
    traced = scope(pair).function(lambda z: written(pair, z), "f")
    for form in (f, traced, pickle.loads(pickle.dumps(f)), graph_of(f), circuit_of(f, points)):
        assert form(points) == pytest.approx(expected(pair, points), abs=1e-12)


@pytest.mark.parametrize("pair", PAIRS.values(), ids=PAIRS)
@pytest.mark.parametrize("width", [1.0, 1e-3])
def test_taylor_models_hold_the_value_at_each_point_and_are_close(pair, width):
    random = np.random.default_rng(2)
    centres, factors = random.normal(size=(40, 2)), random.choice([-1, -0.4, 0.2, 1], (40, 2))
    models = TaylorModels.of_boxes(centres - width, centres + width, np.arange(2))
    with np.errstate(all="ignore"):
        found = Formulas.of(scope(pair).function(TEXTS, "f"))(models)
    a, b = factors.T
    terms = np.array([np.ones(40), a, b, 2 * a * a - 1, 2 * b * b - 1, a * b])
    errors = (terms[..., None] * found.terms).sum(axis=0) - expected(
        pair, centres + width * factors
    )
    assert (np.abs(errors) <= found.remainder).all()
    assert np.median(found.remainder) <= 3 * width**2


@pytest.mark.parametrize("pair", PAIRS.values(), ids=PAIRS)
def test_the_derivative_along_a_field_is_its_difference_quotient(pair):
    field = scope(pair).function(TEXTS, "f")
    points = np.random.default_rng(3).normal(size=(10, 2))
    with np.errstate(all="ignore"):
        found = Series(field).only(2, Deadline())(TaylorModels.of_intervals(points, points))
    ahead, behind = (expected(pair, points + h * field(points)) for h in (1e-6, -1e-6))
    assert found.centre == pytest.approx((ahead - behind) / 2e-6, abs=1e-6)


def test_a_large_network_stays_a_few_matrices():
    large = random_network(np.random.default_rng(4), 2, 2, [256, 256])
    f = scope(large).function(["x + f(x, y)[0]", "y + f(x, y)[1]"], "f")
    assert len(f.instructions) == 6
    assert all(f.is_piecewise_linear)
    assert len(circuit_of(f).folded) == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("f(x, y)", "`f` has 2 outputs; choose one, as in f(...)[0]"),
        ("f(x)[0]", "`f` takes two arguments, one for each input, and has 1"),
        ("f(x, y)[2]", "`f` has no such output; expected 0 to 1"),
        ("f(x, y)[0.5]", "no such output"),
        ("f(x, y)[x]", "no such output"),
        ("g + 1", "`g` is a function; write g(...)"),
        ("h(x)", "unknown function `h`; the networks are f, g"),
    ],
)
def test_a_wrong_call_is_explained(text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        scope(DENSE).function(text, "f")


@pytest.mark.parametrize("name", ["x", "k", "sin", "pi", "2f"])
def test_a_network_cannot_take_another_s_name(name):
    with pytest.raises(InputError, match="networks has"):
        Scope.of([["x"]], {"k": 1}, (), {name: DENSE._graph})


def test_an_equation_is_both_inequalities():
    g = scope(DENSE).excesses("0 <= x == 2 * y", "where")
    assert g([3.0, 1.0]).tolist() == [-3.0, 1.0, -1.0]
