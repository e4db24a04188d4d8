import gzip
import itertools
import operator
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hz_engine import InputError, LimitError, load_vnnlib

NAMES = ("X_0", "X_1", "Y_0", "Y_1")
DECLARED = "".join(f"(declare-const {name} Real)\n" for name in NAMES)
HEAD = DECLARED + "(assert (<= -2 X_0 2)) ; a comment (\n(assert (>= 2 X_1 (- 2)))\n"
POINTS = np.random.default_rng(0).uniform(-2.5, 2.5, (40, 4))
COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}

# Each is a text, with the function of a point that it means.
constants = st.integers(-3, 3).map(lambda k: (f"{k}.5e0", lambda _: float(f"{k}.5")))
variables = st.integers(0, 3).map(lambda i: (NAMES[i], lambda p: p[i]))


def applied(name, function, *operands):
    def build(chosen):
        text = f"({name} {' '.join(text for text, _ in chosen)})"
        return text, lambda p: function(*(meaning(p) for _, meaning in chosen))

    return st.tuples(*operands).map(build)


terms = st.recursive(
    variables | constants,
    lambda term: st.one_of(
        applied("+", lambda a, b, c: a + b + c, term, term, term),
        applied("-", lambda a, b, c: a - b - c, term, term, term),
        applied("-", operator.neg, term),
        applied("*", operator.mul, constants, term),
        applied("*", operator.mul, term, constants),
        applied("/", operator.truediv, term, constants),
    ),
    max_leaves=4,
)
# No term has this factor, so no comparison is a tie that rounding could decide.
sides = applied("*", operator.mul, st.just(("0.7310585", lambda _: 0.7310585)), variables)
formulas = st.recursive(
    st.one_of(*(applied(sign, test, terms, sides) for sign, test in COMPARISONS.items())),
    lambda formula: st.one_of(
        applied("and", lambda *a: all(a), formula, formula),
        applied("or", lambda *a: any(a), formula, formula, formula),
        applied("not", operator.not_, formula),
        applied("=>", lambda a, b: b or not a, formula, formula),
    ),
    max_leaves=6,
)


@pytest.fixture
def load(tmp_path):
    def call(content):
        path = tmp_path / "p.vnnlib"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_vnnlib(path)

    return call


def meets(found, point):
    return any(
        case.inputs.contains(point[:2]) and any(each.contains(point) for each in case.outputs)
        for case in found.cases
    )


@settings(max_examples=100, suppress_health_check=list(HealthCheck))
@given(st.lists(formulas, min_size=1, max_size=2))
def test_the_normal_form_means_what_the_formula_does(load, asserted):
    found = load(HEAD + "".join(f"(assert {text})" for text, _ in asserted))
    for point in POINTS:
        expected = (abs(point[:2]) <= 2).all() and all(meaning(point) for _, meaning in asserted)
        assert meets(found, point) == expected


def test_disjuncts_with_the_same_inputs_share_a_case(load):
    found = load(
        HEAD + "(assert (or (and (<= X_0 0) (<= Y_0 1)) (and (<= Y_1 Y_0) (>= 0 X_0))"
        " (and (>= X_0 1) (= Y_0 X_1)) (and (>= X_0 3) (<= Y_0 0))))"
    )
    assert [(case.inputs.upper[0], len(case.outputs)) for case in found.cases] == [(0, 2), (2, 1)]
    assert [meets(found, [1.5, 1, y, 0]) for y in (0.9, 1, 1.1)] == [False, True, False]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [("(<= (+ 0.1 0.2) 0.3)", True), ("(< Y_0 Y_0)", False), ("true", True), ("(not true)", False)],
)
def test_constant_formulas_are_exact(load, formula, expected):
    found = load(f"{HEAD}(assert {formula})")
    assert meets(found, np.zeros(4)) == expected
    assert (found.cases[0].inputs.dim, found.cases[0].outputs[0].dim) == (2, 4)


def test_what_is_assumed_is_logged(load, caplog):
    load(HEAD + "(assert (<= Y_0 1))")
    assert not caplog.messages
    load(HEAD + "(assert (< Y_0 1))")
    load(HEAD)
    strict, cut = caplog.messages
    assert "boundary" in strict
    assert "nothing is asserted about the outputs" in cut


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("-2", "\u22122").replace(" ", "\u00a0").encode("utf-8-sig"),
        lambda text: f"; propriété\n{text}".encode("cp1252"),
        lambda text: gzip.compress(text.encode()),
        lambda text: f'(set-logic QF_LRA)(set-info :a "(;")\n{text}(check-sat)(exit)',
        lambda text: re.sub(r"declare-const (\w+)", r"declare-fun \1 ()", text),
    ],
)
def test_other_ways_to_save_it(load, saved):
    (case,) = load(saved(HEAD + "(assert (<= Y_1 .25))")).cases
    np.testing.assert_array_equal([case.inputs.lower, case.inputs.upper], [[-2, -2], [2, 2]])
    np.testing.assert_array_equal(case.outputs[0].upper, [np.inf, np.inf, np.inf, 0.25])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("; nothing", "the file is empty"),
        ("(declare-const Y_0 Real)", "X_0 is not declared"),
        (HEAD.encode() + b"(assert (<= Y_0 \x961))", "1` is not"),
        (HEAD + "(declare-const Y_3 Real)", "Y_2 is not declared"),
        (HEAD + "(declare-const Y_1 Real)", "line 7: Y_1 is declared twice"),
        (HEAD + "(declare-const Y_2 Int)", "expected Real"),
        (HEAD + "(declare-const z Real)", "a variable is named `z`"),
        (HEAD + "\n(assert\n(<= Y_2 0))", "line 8: `Y_2` is not a declared variable"),
        (HEAD + "(assert (<= Y_0 nan))", "`nan` is not"),
        (HEAD + "(assert (<= Y_0 0,5))", "`0,5` is not"),
        (HEAD + "(assert (<= Y_0 1e999))", "past what float64 can hold"),
        (HEAD + f"(assert (<= Y_0 (* {'1e9999 ' * 200})))", "past what float64 can hold"),
        (HEAD + "(assert (<= (* Y_0 X_0) 1))", "is not linear"),
        (HEAD + "(assert (<= (/ 1 Y_0) 1))", "is not linear"),
        (HEAD + "(assert (<= (/ Y_0 0) 1))", "divides by zero"),
        (HEAD + "(assert (<= (abs Y_0) 1))", "found `(abs Y_0)`"),
        (HEAD + "(assert (xor true false))", "found `(xor true false)`"),
        (HEAD + "(assert ((<= Y_0 1) 1 2))", "found `((...) 1 2)`"),
        (HEAD + "(assert (<= Y_0))", "a comparison of two terms"),
        (HEAD + "(assert (<= Y_0 1) (<= Y_1 1))", "expected (declare-const"),
        (HEAD + "(asert (<= Y_0 1))", "found `(asert (...))`"),
        (HEAD + "(assert (or (<= Y_0 1)\n", "line 7: this ( is never closed"),
        (HEAD + ")", "line 7: found `)`"),
        (DECLARED + "(assert (<= 0 X_0 1))(assert (<= 0 X_1))", "X_1 has no upper bound"),
        ("(vnnlib-version <3.0>)", "expected <2.0>"),
        (gzip.compress(HEAD.encode(), mtime=0)[:30], "damaged gzip"),
    ],
    ids=itertools.count(),
)
def test_a_mistake_is_named_in_one_line(load, content, words):
    with pytest.raises(InputError, match=rf"\A.*p\.vnnlib: .*{re.escape(words)}.*\Z"):
        load(content)


@pytest.mark.parametrize(
    "tail",
    ["(assert " + "(and " * 10_000, "(assert (or (<= Y_0 1) (<= Y_1 2)))" * 100],
    ids=["nesting", "normal form"],
)
def test_limits(load, tail):
    with pytest.raises(LimitError, match="the limit is"):
        load(HEAD + tail)


def test_the_acas_xu_properties(shared):
    for k in range(1, 11):
        path = shared / "acasxu" / f"prop_{k}.vnnlib"
        cases = load_vnnlib(path).cases
        assert len(cases) == (2 if k == 6 else 1)
        for sign, i, value in re.findall(r"\((<=|>=) X_(\d) (\S+?)\)", path.read_text()):
            corners = (c.inputs.upper if sign == "<=" else c.inputs.lower for c in cases)
            assert float(value) in [corner[int(i)] for corner in corners]


@pytest.mark.parametrize("joined", ["(assert {}) (assert {})", "(assert (and {1} {0}))"])
def test_many_boxes_and_many_output_sets_cost_their_sum(load, joined):
    # Multiplied out, these would be ten times the limit on alternatives.
    strips = " ".join(f"(<= {k / 1000} X_0 {(k + 0.5) / 1000})" for k in range(1000))
    bands = " ".join(f"(<= {k} Y_0 {k + 0.5})" for k in range(1000))
    cases = load(HEAD + joined.format(f"(or {strips})", f"(or {bands})")).cases
    assert [case.inputs.lower[0] for case in cases] == [k / 1000 for k in range(1000)]
    assert all(case.outputs is cases[0].outputs for case in cases)
    assert [each.upper[2] for each in cases[0].outputs] == [k + 0.5 for k in range(1000)]


def test_outputs_that_are_written_out_for_each_box_are_shared_too(load):
    each = "(and (<= X_0 {}) (or (>= Y_0 1) (>= Y_1 1)))"
    first, second = load(f"{HEAD}(assert (or {each.format(0)} {each.format(1)}))").cases
    assert first.outputs is second.outputs


def test_a_long_word_that_is_nearly_a_number_is_refused(load):
    with pytest.raises(InputError, match="not a declared variable or a number"):
        load(f"{HEAD}(assert (<= Y_0 {'1' * 500_000}x))")


SECOND = """(vnnlib-version <2.0>)
(declare-network f
    (declare-input gain real [])
    (declare-input image real [2, 3]) ; a comment [
    (declare-output X_0 Real[1,2]))
"""


def test_the_tensors_of_version_2_are_joined_in_order(load, caplog):
    entries = ["gain", *(f"image[{i},{j}]" for i in range(2) for j in range(3))]
    bounds = "".join(f"(assert (<= {k} {name} {k}.5))" for k, name in enumerate(entries))
    found = load(f"{SECOND}{bounds}(assert (and (== X_0 [ 0,\n1 ] 7) (<= X_0[0, 0] image[1, 0])))")
    (case,) = found.cases
    assert found.names == (*entries, "X_0[0,0]", "X_0[0,1]")
    assert case.inputs.lower.tolist() == list(range(7))
    ends = ([4, 7], [4.1, 7], [4, 7.1], [7, 4])
    assert [case.outputs[0].contains([*range(7), *y]) for y in ends] == [True, False, False, False]
    assert not caplog.messages
    load(SECOND.replace("real", "float32") + bounds + "(assert (!= X_0[0,0] 1))")
    assert "float32 is read as the real numbers" in caplog.text and "boundary" in caplog.text


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (SECOND + "(assert (<= 0 gain 1))", "image[0,0] has no lower bound"),
        (SECOND + "(assert (<= image[0,3] 1))", "is not an entry of image, of shape [2, 3]"),
        (SECOND + "(assert (<= image[4] 1))", "is not an entry"),
        (SECOND + "(assert (<= X_0 1))", "is not an entry"),
        (SECOND + "(assert (<= image[0,-1] 1))", "is not a declared variable"),
        (SECOND + "(assert (<= image[0 1] 1))", "is not a declared variable"),
        (SECOND + "(assert (<= Y_0 1))", "is not a declared variable"),
        (SECOND + "(declare-const X_1 Real)", "expected (declare-network"),
        (SECOND + "(declare-network g (equal-to f))", "a second network"),
        (DECLARED + SECOND, "expected (declare-const"),
        (SECOND.replace("gain", "image"), "declared twice"),
        (SECOND.replace("real []", "int32 [1]"), "expected `real` or a type of floats"),
        (SECOND.replace("[]", '[] "name"'), "in the model's order"),
        (SECOND.replace("declare-output", "declare-hidden"), "a hidden node"),
        (SECOND.replace("declare-output", "declare-input"), "needs a declare-input and"),
        (SECOND.replace("[2, 3]", "[99999, 99999]"), "the limit is"),
    ],
    ids=itertools.count(),
)
def test_a_mistake_in_version_2_is_named(load, content, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load(content)
