"""Taylor models across jumps, against Python's own evaluation of the same text."""

import math

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.domains.taylor.branching import MAX_BRANCHES, MAX_LEVELS, branches
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.scope import Scope

SCOPE = Scope.of([["x", "y"]], None)
NAMES = vars(math) | {"sign": lambda z: (z > 0) - (z < 0)}
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def number(random, depth):
    if not depth:
        return random.choice(["x", "y", "(x + y)", "(x - 0.5)", "0.5", "-1"])
    a, b, c = number(random, depth - 1), number(random, depth - 1), condition(random, depth - 1)
    forms = ["{a} + {b}", "{a} * {b}", "sin({a})", "{a} if {c} else {b}", "{a} * {c}"]
    forms += ["sign({a})", "floor({a})", "round(2 * {a})", "ceil({a})", "trunc({a})", "{a} % 1.5"]
    forms += ["sqrt(x) if x > 0 else {a}", "log(y + 1) if {c} and y > -0.5 else {b}"]
    return f"({random.choice(forms).format(a=a, b=b, c=c)})"


def condition(random, depth):
    plain = f"({number(random, depth)} {random.choice(['<', '<=', '>', '>='])} {number(random, 0)})"
    if not depth or random.random() < 0.5:
        return plain
    return f"({plain} {random.choice(['and', 'or', 'and not'])} {condition(random, depth - 1)})"


def value(text, x, y):
    return eval(text, NAMES | {"x": x, "y": y})


def holds(models, place, wanted):
    """Say which models hold these values at the parameters `place`, whatever the generators."""
    (a, b), terms = place, models.terms
    middle = np.tensordot([1, a, b, 2 * a * a - 1, 2 * b * b - 1, a * b], terms[:6], 1)
    room = abs(terms[6:]).sum(axis=0) + models.remainder
    # The last term is for the rounding of these very lines.
    return (abs(middle - wanted) <= room + 1e-15 * abs(terms).sum(axis=0)).all(axis=1)


def enclosed(text, lower, upper):
    formulas = Formulas.of(SCOPE.function(text, "f"))
    terms = np.zeros((6, 1, 2))
    terms[0], terms[1:3, 0] = np.add(upper, lower) / 2, np.diag(np.subtract(upper, lower) / 2)
    sets = TaylorModels(terms, np.zeros((1, 2)), 2)
    return formulas(sets), branches(formulas, sets)


@pytest.mark.parametrize("seed", range(6))
def test_each_point_is_in_the_whole_and_in_a_branch(seed):
    random, known = np.random.default_rng(seed), 0
    for _ in range(25):
        text = number(random, 3)
        # Quarters make ties, at the corners and inside.
        centre, radius = random.integers(-6, 7, 2) / 4, 2.0 ** random.integers(-5, 1, 2)
        whole, parts = enclosed(text, centre - radius, centre + radius)
        both = parts.inputs.beside(parts.outputs)
        if not np.isfinite(both.radius).all():
            continue
        known += 1
        for place in [*random.uniform(-1, 1, (8, 2)), *random.integers(-2, 3, (8, 2)) / 2]:
            point = centre + radius * place
            exact = value(text, *point.tolist())
            assert SCOPE.function(text, "f")(point) == pytest.approx([exact]), text
            assert holds(both, place, [*point, exact]).any(), text
            assert np.isnan(whole.radius) or holds(whole, place, [exact]), text
    assert known >= 20


@pytest.mark.parametrize(
    ("text", "ranges"),
    [
        ("x + 5 if x > 0.75 else 2", [(2, 2), (5.75, 6)]),
        ("x - sign(x - 0.125)", [(0.125, 0.125), (1, 1.125), (-1, 0)]),
        ("(3 * x + 0.5) % 1.5 + 10 * floor(2 * x + 1 / 3)", [(0.5, 1.5), (10, 11.5), (20, 20.5)]),
    ],
)
def test_each_branch_is_narrowed_to_its_side(text, ranges):
    found = np.hstack(enclosed(text, [0, 0], [1, 1])[1].outputs.box())
    for least, most in ranges:
        assert np.isclose(found, [least, most]).all(axis=1).any()


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("1 if x > 0 and y > 2 else 0", 1),
        ("1 if y > -2 or x > 0 else 0", 1),
        ("1 if y < 2 else sign(x)", 1),
        ("(1 if x > 0 else 2) + (3 if x <= 0 else 5)", 2),
        ("1 if x > 0 and y > 0 else 0", 3),
        (f"round({MAX_LEVELS} * x)", 1),
    ],
)
def test_only_jumps_that_matter_make_branches(text, count):
    assert len(enclosed(text, [-1, -1], [1, 1])[1].sets) == count


def test_many_jumps_at_once_make_a_limited_number_of_branches():
    text = " + ".join(f"round(sin(x + {k} * y))" for k in range(12))
    assert len(enclosed(text, [-1, -1], [1, 1])[1].sets) <= MAX_LEVELS * MAX_BRANCHES


@pytest.mark.parametrize(
    ("text", "defined"),
    [
        ("sqrt(x) if x > 0 else 0", True),
        ("0 if x <= 0.1 or y < 0 else (3 * (x - 0.1)) ** 1.5", True),
        ("log(x - 5) if y > 2 else x", True),
        ("1 if y > 2 and log(x) > 0 else x", True),
        ("sqrt(x) if x > -0.1 else 0", False),
        ("sqrt(x) if x < 0 else 0", False),
        ("sqrt(x) if x > 0 or y > 0 else 0", False),
        ("(sqrt(x) if x > 0 else 0) + sqrt(x)", False),
        ("(log(x) if y > 2 else 0) + 0 * log(x)", False),
        ("1 if log(x) > -9 else 1", False),
        ("sign(log(x - 5))", False),
    ],
)
def test_only_the_chosen_side_need_have_a_value(text, defined):
    whole, parts = enclosed(text, [-1, -1], [1, 1])
    assert np.isfinite(whole.radius).all() == np.isfinite(parts.outputs.radius).all() == defined


def test_the_arguments_of_a_network_may_jump_and_an_unused_call_needs_no_value():
    double = hz.Network([[[2]]], [[0]], ["identity"])

    def f(x):
        return (
            double([np.sign(x[0] - 5) + np.floor(x[0])])[0]
            if x[1] > 0
            else double(np.log(x[1:] - 9))[0]
        )

    formulas = Formulas.of(SCOPE.function(f, "f"))
    sets = TaylorModels.of_boxes(np.array([[0.5, 1]]), np.array([[1.5, 2]]), np.arange(2))
    assert np.hstack(branches(formulas, sets).outputs.box()) == pytest.approx(
        np.array([[-2, -2], [0, 0]]), abs=1e-9
    )
