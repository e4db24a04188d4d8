"""The checker's readers of problem files and of VNN-LIB, against the engine's and by hand."""

import copy
import math
from fractions import Fraction

import numpy as np
import pytest

import hz_engine as hz
from hz_check.trusted.checking import read_claims
from hz_check.trusted.claim import UnreadableError, outside
from hz_engine.certificates import runs
from hz_engine.formats.problem.keys import TABLES
from tests.models import random_layers, save_layers, save_problem

BOX = {"lower": -1, "upper": [1, 2]}
PROBLEM = {
    "horizon": 4,
    "plant": {"A": [[1, 0.3], [-0.2, 0.9]], "B": [0.5, 1]},
    "controller": {"network": "net.onnx"},
    "sets": {"initial": BOX, "unsafe": {"H": [1, 1], "h": -5}},
}
#: Every other key of the engine must be refused, until the checker learns what it means.
KNOWN = {
    "": "horizon steps between_samples plant controller sets",
    "plant": "A B c E dt noise network variable outputs states inputs units let",
    "controller": "network variable outputs saturation C d scale shift noise",
    "sets": "domain initial unsafe target safe goal",
}


@pytest.fixture
def written(tmp_path):
    random = np.random.default_rng(0)
    for name, widths in {"net": (2, 5, 1), "wide": (3, 5, 2), "model": (2, 5, 2)}.items():
        save_layers(tmp_path / f"{name}.onnx", random_layers(random, *widths))

    def write(**changes):
        problem = copy.deepcopy(PROBLEM)
        for key, value in changes.items():
            merged = isinstance(value, dict) and key in problem
            problem[key] = problem[key] | value if merged else value

        def kept(x):
            return {k: kept(v) for k, v in x.items() if v is not None} if isinstance(x, dict) else x

        return save_problem(tmp_path / "problem.toml", kept(problem))

    return write


def claims(*files):
    return read_claims(files, pytest.fail)


def entered(claim, step, *state):
    each = (t.faces for t in claim.targets if t.first <= step <= t.last)
    return any(runs.within(faces, np.array([state], float))[0] for faces in each)


WIDE = {"network": "wide.onnx", "C": [[1, 2], [0, 1], [-1, 0]], "d": [0.1, 0.2, 0.3]}
NOISE = {"lower": -0.1, "upper": 0.2}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"controller": {"saturation": 0.1}},
        {"controller": {"saturation": [0.1, 0.2], "scale": -2, "shift": 0.3}},
        {"controller": {"saturation": {"upper": [0.1]}, "d": 0.5}},
        {"controller": {"saturation": {"lower": 0.1}, "noise": NOISE, "shift": [0.1]}},
        {"plant": {"c": [0.1, -0.2], "noise": NOISE, "states": ["x", "v"], "inputs": ["u"]}},
        {"plant": {"E": [1, -2], "noise": NOISE}},
        {"plant": {"dt": 0.7, "c": [1, 2], "noise": NOISE}},
        {"plant": {"dt": 3, "E": [[1, 2, 3], [4, 5, 6]], "noise": NOISE}},
        {
            "plant": {"B": [[1, 0], [0.5, 1]], "noise": NOISE},
            "controller": WIDE | {"scale": [1, 3], "saturation": [-0.2, 0.3], "noise": NOISE},
        },
        {
            "plant": {"A": None, "B": None, "network": "model.onnx", "noise": NOISE},
            "controller": None,
        },
    ],
)
def test_a_step_is_the_engines(written, changes):
    (claim,), system = claims(path := written(**changes)), hz.load_problem(path).system
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(30, 2)), random.uniform(-0.1, 0.2, (30, len(claim.noise.lower)))
    sets = {"process_noise": system.process_noise, "sensor_noise": system.sensor_noise}
    parts = np.hsplit(noise, [0 if system.process_noise is None else system.process_noise.dim])
    given = {key: part for (key, Z), part in zip(sets.items(), parts, strict=True) if Z is not None}
    assert np.allclose(runs.following(claim, x, noise), system.step(x, **given), rtol=0, atol=1e-10)
    assert set(claim.noise.lower) <= {-0.1}
    assert set(claim.noise.upper) <= {0.2}


def test_a_sampled_plant_is_the_exact_one_rounded(written):
    (claim,) = claims(written(plant={"A": [[0, 1], [0, -30]], "B": [0, 1], "dt": 2}))
    (A, _), (B, _) = claim.operations[-1].terms
    decay = 1 / sum(Fraction(60) ** k / math.factorial(k) for k in range(400))
    assert A.tolist() == [[1, float((1 - decay) / 30)], [0, float(decay)]]
    assert B[1, 0] == float((1 - decay) / 30)


@pytest.mark.parametrize(("name", "key"), [(n, k) for n in TABLES for k in (*TABLES[n], "novel")])
def test_every_other_key_is_refused_by_name(written, name, key):
    if key not in KNOWN.get(name, "").split():
        changes = {name: {key: 1}} if name else {key: 1}
        with pytest.raises(UnreadableError, match=f"`{key if name in KNOWN else name}`"):
            claims(written(**changes))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"between_samples": True}, "between_samples"),
        ({"require": [{"name": "a"}]}, "require"),
        ({"controller": {"precision": "float32"}}, "precision"),
        ({"plant": {"A": None, "B": None, "network": "model.onnx"}}, "controller"),
        ({"plant": {"A": {"file": "A.csv"}}}, "file"),
        ({"plant": {"A": [[1, True], [0, 1]]}}, "A"),
        ({"plant": {"A": [[1, math.nan], [0, 1]]}}, "A"),
        ({"plant": {"B": [[1, 0], [0, 1]]}}, "outputs"),
        ({"plant": {"dt": -1}}, "dt"),
        ({"plant": {"dt": 1000}}, "dt"),
        ({"plant": {"B": np.eye(2)}, "controller": WIDE | {"saturation": [1, 2]}}, "not clear"),
        ({"controller": {"saturation": -1}}, "out of order"),
        ({"controller": {"network": "wide.onnx"}}, "3 inputs"),
        ({"controller": {"network": "absent.onnx"}}, "absent"),
        ({"sets": {"unsafe": {"where": ["x <= 1"]}}}, "where"),
        ({"sets": {"initial": BOX | {"where": ["x <= 1"]}}}, "where"),
        ({"sets": {"unsafe": {"vertices": [[0, 0]]}}}, "vertices"),
        ({"sets": {"unsafe": {"lower": 0}}}, "upper"),
        ({"sets": {"unsafe": []}}, "no set"),
        ({"sets": {"initial": []}}, "no set"),
        ({"sets": {"initial": {"lower": 1, "upper": 0}}}, "out of order"),
        ({"sets": {"initial": {"H": [[1, 0], [-1, 0], [0, 1]], "h": 1}}}, "bounded"),
        ({"sets": {"unsafe": None}}, "needs"),
        ({"steps": [3, 2]}, "steps"),
        ({"steps": [0, 5]}, "steps"),
        ({"horizon": 1.5}, "whole"),
        ({"horizon": math.inf, "sets": {"goal": BOX}}, "goal"),
    ],
)
def test_what_is_not_covered_or_not_clear_is_refused(written, changes, named):
    with pytest.raises(UnreadableError, match=named):
        claims(written(**changes))


def test_which_set_counts_at_which_step(written):
    (claim,) = claims(written())
    assert [entered(claim, t, -2, -3) for t in range(6)] == [True] * 5 + [False]
    assert not entered(claim, 2, -2, -2.999)
    sets = {
        "unsafe": None,
        "target": BOX,
        "safe": {"H": [1, 0], "h": 9},
        "goal": {"H": [0, 1], "h": 7},
    }
    (claim,) = claims(written(steps=[1, 2], sets=sets))
    for state, steps in ((1, 2), {1, 2}), ((10, 0), {1, 2}), ((0, 8), {4}), ((5, 5), set()):
        assert {t for t in range(6) if entered(claim, t, *state)} == steps
    (claim,) = claims(written(horizon=math.inf, steps=[3, math.inf]))
    assert [entered(claim, t, -9, 0) for t in (2, 3, 10**9)] == [False, True, True]


def test_only_step_0_may_touch_the_edge_of_a_safe_set(written):
    (claim,) = claims(written(sets={"unsafe": None, "safe": BOX}))
    assert [entered(claim, t, 1, 0) for t in (0, 1)] == [False, True]
    (claim,) = claims(written(sets={"unsafe": None, "safe": BOX | {"upper": [1 - 1e-16, 2]}}))
    assert entered(claim, 0, 1, 0)


@pytest.mark.parametrize(("start", "is_wall"), [(1.0, False), (0.5, False), (1 + 2e-16, True)])
def test_an_edge_between_members_is_no_wall_but_a_gap_is(start, is_wall):
    union = [np.array([[0, -1], [-1, 1.0]]), np.array([[start, -1], [-2, 1.0]])]
    inside = [
        any(runs.within(f, np.array([[x]]))[0] for f in outside(union)) for x in (-1, 0.7, 1, 3)
    ]
    assert inside == [True, False, is_wall, True]


def test_a_member_of_no_faces_is_everything_and_one_that_cannot_hold_is_nothing():
    assert outside([np.zeros((1, 2))]) == []
    (faces,) = outside([np.array([[1.0, 0]])])
    assert runs.within(faces, np.array([[5.0]]))[0]


def test_bounded_sets_in_every_form(written):
    triangle = {"H": [[-1, 0], [0, -1], [1, 1]], "h": [0, 0, 300]}
    initial = [triangle, {"vertices": [[0, 0], [1, 0], [0, 2]]}]
    noise = [{"lower": 0, "upper": 1}, {"vertices": [[-3, 0], [0, 2]]}]
    faced, listed = claims(written(sets={"initial": initial}, plant={"noise": noise}))
    assert (faced.start.lower <= 0).all()
    assert (faced.start.upper >= 300).all()
    states = next(runs.simulated(listed, 50))
    assert np.allclose([states.min(axis=0), states.max(axis=0)], [[0, 0], [1, 2]])
    assert np.isclose((states @ [2, 1]).max(), 2)
    assert [faced.noise.lower.tolist(), faced.noise.upper.tolist()] == [[-3, 0], [1, 2]]


DECLARED = "".join(f"(declare-const {v} Real) ; a comment\r" for v in ("X_0", "X_1", "Y_0", "Y_1"))
BOUNDS = "(assert (and (>= X_0 0.1) (<= X_0 0.3) (= X_1 2)))"


def property_claims(tmp_path, text):
    (tmp_path / "p.vnnlib").write_text(text, newline="")
    return claims(tmp_path / "model.onnx", tmp_path / "p.vnnlib")


def test_a_property_is_its_boxes_rounded_outward_and_its_alternatives(written, tmp_path):
    either = "(or (< (* 2 Y_0) (- Y_1 1 1)) (and (>= Y_0 5) (> (+ Y_1 (* Y_0 -1)) (- 1e1))))"
    (claim,) = property_claims(tmp_path, f"{DECLARED}{BOUNDS}(assert {either})(check-sat)")
    assert 0 < Fraction("0.1") - Fraction(claim.start.lower[0]) < 1e-16
    assert 0 < Fraction(claim.start.upper[0]) - Fraction("0.3") < 1e-16
    assert claim.start.lower[1] == claim.start.upper[1] == 2
    outputs = [(0, 2), (0, 1.9), (5, -5), (5, -5.1), (4.9, 0)]
    assert [entered(claim, 1, *y) for y in outputs] == [True, False, True, False, False]


def test_a_property_may_mix_inputs_and_outputs(written, tmp_path):
    either = "(or (and (<= X_0 0.2) (<= Y_1 X_0)) (>= X_0 1) (>= X_0 0.25))"
    mixed, plain = property_claims(tmp_path, f"{DECLARED}{BOUNDS}(assert {either})")
    x = np.array([[0.15, 2]])
    expected = [*x[0], *hz.load_network(tmp_path / "model.onnx")(x[0])]
    assert np.allclose(runs.following(mixed, x, None), expected)
    assert [entered(mixed, 1, 0.15, 2, 0, y) for y in (0.15, 0.16)] == [True, False]
    assert plain.start.lower[0] == 0.25
    assert entered(plain, 1, 0, 0, 0, 0)


@pytest.mark.parametrize(
    "text",
    [
        DECLARED,
        BOUNDS,
        f"{DECLARED}{BOUNDS}(declare-const Y_2 Real)",
        f"{DECLARED}{BOUNDS}(assert (not (<= Y_0 1)))",
        f"{DECLARED}{BOUNDS}(assert (<= (* Y_0 Y_1) 1))",
        f"{DECLARED}{BOUNDS}(assert (<= Y_0 1e999))",
        f"{DECLARED}{BOUNDS}(assert (<= Y_0 1)",
        f"{DECLARED}{BOUNDS})(",
        f"{DECLARED}{BOUNDS}(push)",
        DECLARED + BOUNDS + "(assert (or (<= Y_0 1) (<= Y_1 1)))" * 40,
        "(" * 10_000 + ")" * 10_000,
    ],
    ids=range(11),
)
def test_a_property_that_is_not_understood_is_refused(written, tmp_path, text):
    with pytest.raises(UnreadableError, match=r"p\.vnnlib"):
        property_claims(tmp_path, text)


@pytest.mark.parametrize(("limit", "empty"), [(-2.5, True), (-1.5, False), (0, False)])
def test_noise_must_have_a_point(written, limit, empty):
    path = written(plant={"noise": {"lower": -1, "upper": 1, "H": [1, 1], "h": limit}})
    if empty:
        with pytest.raises(UnreadableError, match="no point was found"):
            claims(path)
    else:
        assert len(claims(path)) == 1


def test_an_assertion_after_the_question_is_refused_by_both(written, tmp_path):
    text = f"{DECLARED}{BOUNDS}(check-sat)(assert (>= Y_0 2))"
    with pytest.raises(UnreadableError, match="after `check-sat`"):
        property_claims(tmp_path, text)
    (path := tmp_path / "late.vnnlib").write_text(text)
    with pytest.raises(hz.InputError, match=r"after \(check-sat\)"):
        hz.load_vnnlib(path)
