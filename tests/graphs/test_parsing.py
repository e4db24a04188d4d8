import math
import re

import pytest

from hz_engine import InputError, LimitError
from hz_engine.graphs.scope import Scope

SCOPE = Scope.of([["angle", "θ"], ["lambda"]], {"k": 2, "push": "k * lambda"})
x, y, u = POINT = 0.7, 1.3, -0.4


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-angle**2", -(x**2)),
        ("2**-θ**2", 2 ** -(y**2)),
        ("angle - θ - push", x - y - 2 * u),
        ("angle / θ / k * 3", x / y / 2 * 3),
        ("+-+angle * -(θ + 1)", x * (y + 1)),
        ("θ**1.5 + θ**-2 + θ**0.5 + θ**0 + angle**θ", y**1.5 + y**-2 + y**0.5 + 1 + x**y),
        (" 1e-3+.5 + 2.\n+ 1_000 + 1E+1 ", 1012.501),
        ("sin(pi * angle) + cos(θ) * tan(k)", math.sin(math.pi * x) + math.cos(y) * math.tan(2)),
        ("exp(angle) - log(θ) / tanh(sqrt(θ))", math.exp(x) - math.log(y) / math.tanh(y**0.5)),
        ("atan2(angle, lambda) + min(angle, θ) * max(abs(push), 0)", math.atan2(x, u) + x * 0.8),
        ("\u22122 · angle\u00a0\u2013 1", -2 * x - 1),
        pytest.param("+".join(["angle"] * 2000), 2000 * x, id="long"),
    ],
)
def test_an_expression_has_the_value_that_python_gives_it(text, value):
    assert SCOPE.function(text, "f")(POINT) == pytest.approx([value], rel=1e-12)


@pytest.mark.parametrize(
    ("text", "position", "advice"),
    [
        ("2 * angel", 5, "did you mean `angle`?"),
        ("Sin(angle)", 1, "did you mean `sin`?"),
        ("ln(angle)", 1, "did you mean `log`?"),
        ("arcsin(angle)", 1, "did you mean `asin`?"),
        ("np.sin(angle)", 1, "without its module"),
        ("angle^2", 6, "a power is written **"),
        ("angle²", 1, "a power is written **"),
        ("sin(t)", 5, "add a state that counts it"),
        ("2 angle", 3, "a product needs its *"),
        ("k(angle + 1)", 1, "a product needs its *"),
        ("(angle + 1", 11, "found the end"),
        ("", 1, "expected a number, a name or ("),
        ("1 + min(angle)", 5, "takes two arguments, and has 1"),
        ("angle / (k - 2)", 7, "division by zero"),
        ("angle + log(-k)", 9, "finite"),
        ("9**9**9**9", 5, "finite"),
        ("angle**1e9", 6, "the limit is ±1,000"),
        ("(-2)**angle", 5, "expected above 0"),
        ("angle if k else 0", 7, "a condition is expected"),
        ("__import__('os')", 1, "unknown function"),
        ("angle \x1b[2J", 7, r"found `\x1b`"),
    ],
)
def test_a_mistake_has_its_key_its_position_and_advice(text, position, advice):
    with pytest.raises(InputError, match=re.escape(advice)) as caught:
        SCOPE.function(["0", text], "next")
    assert str(caught.value).startswith(f"next[1]: at character {position} of")


@pytest.mark.parametrize(
    "text",
    ["(" * 999 + "k" + ")" * 999, "-" * 999 + "k", "1**" * 999 + "1", "sin(" * 999, "1+" * 60_000],
    ids=["brackets", "signs", "powers", "calls", "length"],
)
def test_size_and_nesting_have_limits(text):
    with pytest.raises(LimitError):
        SCOPE.function(text, "f")


@pytest.mark.parametrize(
    "name", ["sgn", "sinc", "atanh", "tanh2", "exp2", "sqr", "cbrt", "mod", "mean"]
)
def test_no_other_function_is_offered_for_one_that_is_lacking(name):
    with pytest.raises(InputError, match=f"`{name}`; the functions are sin, cos"):
        SCOPE.function(f"{name}(angle)", "f")


@pytest.mark.parametrize("name", ["log1p", "expm1"])
def test_a_function_that_is_spelled_out_is_the_same_one(name):
    with pytest.raises(InputError, match="; write ") as caught:
        SCOPE.function(f"{name.upper()}(angle)", "f")
    function = Scope.of([["x", "y"]], None).function(str(caught.value).split("; write ")[1], "f")
    expected = getattr(math, name)(x)
    assert function([x, y]) == pytest.approx([expected])


def test_the_constant_is_not_offered_for_another_greek_letter():
    with pytest.raises(InputError, match="`phi`; expected one of"):
        Scope.of([["x"]], None).function("phi", "f")
    with pytest.raises(InputError, match="did you mean `pi`"):
        SCOPE.function("π", "f")


def test_names_that_double_at_each_entry_stay_small():
    let = {f"a{k + 1}": f"a{k} + a{k}" for k in range(500)}
    function = Scope.of([["a0"]], let).function("a500", "f")
    assert function.affine()[0] == 2.0**500


def test_inequalities_keep_their_scale_and_may_be_chained():
    g = SCOPE.of_states().excesses(["60 * angle >= k", "0 <= θ <= angle"], "where")
    assert g([x, y]) == pytest.approx([2 - 60 * x, -y, y - x])


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("angle < 1", "sets are closed"),
        ("angle", "expected <= or >="),
        ("angle <= 1 and θ <= 1", "an entry of the list"),
        ("push <= 1", "`push` depends on an input"),
    ],
)
def test_a_wrong_inequality_is_explained(text, advice):
    with pytest.raises(InputError, match=advice):
        SCOPE.of_states().excesses(text, "where")


@pytest.mark.parametrize(
    ("let", "advice"),
    [
        ({"a": "b", "b": 1}, "let.a: .* `b` is not defined yet"),
        ({"a": "a + 1"}, "not defined yet"),
        ({"x": 1}, "already"),
        ({"pi": 3}, "the constant"),
        ({"a b": 3}, "letters, digits"),
        ({"a": True}, "found a bool"),
        ({"a": 10**400}, "overflows"),
    ],
)
def test_a_wrong_definition_is_explained(let, advice):
    with pytest.raises(InputError, match=advice):
        Scope.of([["x"]], let)
