"""Every operator of the table, in every form and domain, against the values of Python's `math`."""

import math

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.formulas import Formulas, Series
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.graphs.lowering import circuit_of
from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.table import FUNCTIONS
from hz_engine.graphs.passes.algebra import graph_of
from hz_engine.graphs.scope import Scope


def logistic(x):
    return 1 / (1 + math.exp(-x))


def elu(x, alpha=1.0):
    return x if x > 0 else alpha * math.expm1(x)


OF_MATH = "sin cos tan asin acos atan atan2 exp log sqrt tanh erf sinh cosh log10 log2 hypot pow"
OF_MATH += " floor ceil trunc"
VALUES = {name: getattr(math, name) for name in [*OF_MATH.split(), "radians", "degrees"]} | {
    "abs": abs,
    "min": min,
    "max": max,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "relu": lambda x: max(x, 0),
    "clip": lambda x, low, high: min(max(x, low), high),
    "sigmoid": logistic,
    "softplus": lambda x: math.log1p(math.exp(x)),
    "softsign": lambda x: x / (1 + abs(x)),
    "elu": elu,
    "selu": lambda x: 1.0507009873554805 * elu(x, 1.6732632423543772),
    "silu": lambda x: x * logistic(x),
    "gelu": lambda x: x * (1 + math.erf(x / math.sqrt(2))) / 2,
    "gelu_tanh": lambda x: x * (1 + math.tanh((2 / math.pi) ** 0.5 * (x + 0.044715 * x**3))) / 2,
    "hard_swish": lambda x: x * min(max(x + 3, 0), 6) / 6,
    "sign": lambda x: (x > 0) - (x < 0),
    "round": round,
    "mish": lambda x: x * math.tanh(math.log1p(math.exp(x))),
}
#: Where the operands lie, for those that have a domain or a jump.
RANGES = dict.fromkeys(("log", "sqrt", "log10", "log2", "pow", "reciprocal"), (0.2, 3.0))
RANGES |= {"asin": (-0.95, 0.95), "acos": (-0.95, 0.95), "tan": (-1.3, 1.3), "atan2": (0.3, 3.0)}
SCOPE = Scope.of([["x", "y", "z"]], None)
CASES = {
    name: (f"{name}({', '.join('xyz'[: each.arity])})", each.arity)
    for name, each in FUNCTIONS.items()
} | {
    "product": ("(x + 1) * (y - z)", 3),
    "quotient": ("x / (5 + y)", 2),
    "cube": ("x ** 3", 1),
    "modulo": ("x % (5 + y) + x // 1.5", 2),
    "conditional": ("x * y if 0 < x <= z or not y > -1 else sin(z)", 3),
    "root of a magnitude": ("abs(x) ** 1.5", 1),
    "interp": ("interp(x, [-2, 0, 1], [1, -3, 2 / 4])", 1),
}
VALUES |= {
    "product": lambda x, y, z: (x + 1) * (y - z),
    "quotient": lambda x, y: x / (5 + y),
    "cube": lambda x: x**3,
    "modulo": lambda x, y: x % (5 + y) + x // 1.5,
    "conditional": lambda x, y, z: x * y if 0 < x <= z or not y > -1 else math.sin(z),
    "root of a magnitude": lambda x: abs(x) ** 1.5,
    "interp": lambda x: np.interp(x, [-2, 0, 1], [1, -3, 0.5]),
}
every = pytest.mark.parametrize("name", CASES)


def function_of(name):
    return SCOPE.function(CASES[name][0], "f")


def expected(name, points):
    return np.array([VALUES[name](*row[: CASES[name][1]]) for row in points.tolist()])


def points_of(name, count=40):
    return np.random.default_rng(0).uniform(*RANGES.get(name, (-4, 4)), (count, 3))


def boxes_of(name):
    """Return boxes from very narrow to wide, and the shares of them at which to look."""
    first, other = np.split(points_of(name), 2)
    last = first + (other - first) * np.geomspace(1e-7, 1, len(first))[:, None]
    shares = np.random.default_rng(1).uniform(-0.2, 1.2, (30, 3)).clip(0, 1)
    return np.minimum(first, last), np.maximum(first, last), shares


@every
def test_every_form_has_its_value(name):
    f, points = function_of(name), points_of(name)
    for form in (f, graph_of(f), circuit_of(f), circuit_of(f, points)):
        assert form(points)[:, 0] == pytest.approx(expected(name, points), rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_constants_and_neurons_have_its_value(name):
    points = points_of(name, 5)
    for row, value in zip(points.tolist(), expected(name, points), strict=True):
        text = f"{name}({', '.join(map(repr, row[: CASES[name][1]]))})"
        assert SCOPE.constants(text, "f") == pytest.approx([value])
        if isinstance(FUNCTIONS[name], Curve):
            assert hz.Network([[[1]]], [[0]], [name])(row[:1]) == pytest.approx([value])


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name in vars(np)])
def test_numpy_s_function_is_traced(name):
    function = getattr(np, name + "imum" * (name in ("min", "max")))
    traced = SCOPE.function(lambda x: function(*x[: CASES[name][1]]), "f")
    assert traced(points_of(name))[:, 0] == pytest.approx(expected(name, points_of(name)))


def assert_encloses(name, least, most, lower, upper, shares):
    assert most[0] - least[0] < 1e-3
    for share in shares:
        values = expected(name, lower + share * (upper - lower))
        assert not ((values < least[:, 0]) | (values > most[:, 0])).any()


@every
@np.errstate(all="ignore")
def test_taylor_models_hold_its_values(name):
    lower, upper, shares = boxes_of(name)
    formulas = Formulas.of(function_of(name))
    least, most = formulas(TaylorModels.of_boxes(lower, upper, np.arange(3))).box()
    assert_encloses(name, least, most, lower, upper, shares)


@every
@np.errstate(all="ignore")
def test_zonotopes_hold_its_values(name):
    lower, upper, shares = boxes_of(name)
    enclosure = Enclosure.of_boxes(lower, upper, 20)
    for stage in circuit_of(function_of(name), points_of(name)).folded:
        enclosure.apply(stage)
    least, most = enclosure.box()
    assert_encloses(name, least, most, lower, upper, shares)


@every
@np.errstate(all="ignore")
def test_its_derivatives_are_its_difference_quotients(name):
    """The first state gathers the function, along a line on which the others move."""
    speed, h, points = np.array([1.0, 0.5, -0.25]), 1e-4, points_of(name, 8)
    field = Scope.of([["s", "x", "y", "z"]], None).function([CASES[name][0], *speed], "f")
    start = np.hstack([np.zeros((len(points), 1)), points])
    series = Series(field).up_to(3, Deadline())
    found = series(TaylorModels.of_boxes(start, start, np.empty(0, np.intp))).centre[:, ::4]
    before, at, after = (expected(name, points + k * h * speed) for k in (-1, 0, 1))
    assert found[:, 2] == pytest.approx((after - before) / (2 * h), rel=1e-5, abs=1e-6)
    assert found[:, 3] == pytest.approx((after - 2 * at + before) / h**2, rel=1e-3, abs=1e-4)


def above(network, low, high, limit):
    beyond = hz.Polyhedron.from_halfspaces([0, -1], -limit)
    case = hz.Case(hz.Polyhedron.from_box([low], [high]), (beyond,))
    return hz.verify_network(network, hz.NetworkProperty((case,)), time_limit=20)


CURVES = [name for name, each in FUNCTIONS.items() if isinstance(each, Curve)]


@pytest.mark.parametrize("name", CURVES)
def test_the_search_splits_it_until_a_property_is_decided(name):
    low, high = RANGES.get(name, (-2.1, 1.9))
    network = hz.Network([[[1]], [[1]]], [[0], [0]], ["identity", name])
    top = expected(name, np.linspace(low, high, 2001)[:, None]).max()
    assert above(network, low, high, top + 1e-3).answer == "unsat"
    assert above(network, low, high, top - 1e-3).answer == "sat"


#: An interval of which a sliver is outside the domain.
OUTSIDE = {"log": (-1e-6, 1), "sqrt": (-1e-6, 1), "reciprocal": (-1, 2), "tan": (1, 2)}
OUTSIDE |= {"asin": (0, 1 + 1e-6), "acos": (-1 - 1e-6, 0)}


@pytest.mark.parametrize("name", [name for name in CURVES if FUNCTIONS[name].domain])
def test_nothing_is_proved_outside_its_domain(name):
    """Wherever there is a value, it is between −1 and 1."""
    low, high = OUTSIDE[name]
    network = hz.Network([[[1]], [[1]]], [[0], [0]], [name, "hard_tanh"])
    found = above(network, low, high, 2.0)
    assert found.answer == "unknown"
    assert f"{name} may have no value" in found.reason
    assert above(network, low, high, -0.5).answer == "sat"

    start, idle = hz.HybridZonotope.from_box([low], [high]), hz.Network([[[0]]], [[0]])
    plant = hz.NonlinearPlant(["x"], ["u"], next=[f"clip({name}(x), -1, 1) + u"])
    for loop in (hz.ClosedLoop(hz.LinearPlant([[0]], [[1]]), network), hz.ClosedLoop(plant, idle)):
        problem = hz.Problem(loop, 1, initial=start, unsafe=hz.Polyhedron.from_box([5], [6]))
        assert hz.verify(problem, time_limit=0.3).verdict == "unknown"
        with pytest.raises(hz.InputError, match="undefined"):
            hz.forward_sets(loop, start, 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("interp(x, [0, 0], [1, 2])", "do not rise"),
        ("interp(x, [0, 1], [1])", "2 points and 1 values"),
        ("interp(x, [], [])", "at least one"),
        ("interp(x, [0, y], [1, 2])", "varies"),
        ("interp(x, 0, 1)", "expected a list"),
        ("clip(x, 1)", "takes three arguments"),
    ],
)
def test_a_wrong_table_or_count_is_explained(text, cause):
    with pytest.raises(hz.InputError, match=cause):
        SCOPE.function(text, "f")


def test_a_steep_table_is_level_far_beyond_its_end():
    plant = hz.NonlinearPlant(["x", "y"], ["u"], next=["x", "interp(x, [0, 1e-9], [0, 1])"])
    loop = hz.ClosedLoop(plant, hz.Network([[[0, 0]]], [[0]]))
    start = hz.HybridZonotope.from_box([1e8, 1], [2e8, 1])
    problem = hz.Problem(loop, 1, initial=start, safe=loop.where("0.99999 <= y <= 1.00001"))
    assert hz.verify(problem, time_limit=0.5).verdict != "unsafe"
