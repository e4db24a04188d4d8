"""The oracle itself: against values known by hand, against Qhull, and against wrong answers."""

from fractions import Fraction
from random import Random
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import hz_engine as hz
from hz_engine.testing import Described, ties
from tests.oracle import exact, judge

SQUARE = ("box", [0, 0], [2, 2])
LINEAR = [None, None, 0]
ABS = ("network", [[[1]]], [[0]], [[0, None, -1]])
HALVE = ("learned", ("network", [[[0.5]]], [[0]], [LINEAR]), None)
NOISY = (*HALVE[:2], ("box", [0], [1]))
#: x⁺ = x + sat(−(x + v)), with u within ±1 and v in [0, 0.5].
SENSED = (
    *("controlled", [[1]], [[1]], [0], ("network", [[[-1]]], [[0]], [LINEAR])),
    *([-1, 1], None, ("box", [0], [0.5])),
)


@pytest.mark.parametrize(
    ("description", "size"),
    [
        (("union", SQUARE, ("shift", SQUARE, [1, 1])), 7),
        (("union", SQUARE, SQUARE), 4),
        (("zonotope", [[1, 0, 1], [0, 1, 1]], [5, 5]), 12),
        (("halfspaces", [[-1, 0, 0], [0, -1, 0], [0, 0, -1], [1, 1, 1]], [0, 0, 0, 3]), 4.5),
        (("matrices", [[1, 0]], [[4]], [0], [[2, 1]], [[0]], [0]), 2),
        (("sum", SQUARE, ("vertices", [[0, 0], [1, 1]])), 8),
        (("product", SQUARE, ("box", [0], [3])), 12),
        (("map", [[1, 1], [0, 3]], SQUARE), 12),
        (("intersection", SQUARE, ("polyhedron", [[1, 1]], [3])), 3.5),
        (("slice", SQUARE, [1], [2]), 0),
        (("project", ("slice", SQUARE, [1], [2]), [0]), 2),
        (("project", ("graph", ABS, ("box", [-3], [2]), "compact"), [1]), 3),
        (("forward", NOISY, ("box", [0], [8]), 2, "compact"), 3.5),
        (("forward", SENSED, ("box", [0], [3]), 1, "compact"), 2.5),
        (("backward", HALVE, ("box", [1], [2]), ("box", [0], [7]), 2, "compact"), 3),
        (("backward", NOISY, ("box", [2], [2]), ("box", [0], [7]), 1, "compact"), 2),
    ],
)
def test_known_volumes(description, size):
    assert exact.volume(exact.pieces(description)) == size


@pytest.mark.parametrize("seed", range(10))
def test_hulls_and_cuts_agree_with_qhull(seed):
    points = np.random.default_rng(seed).integers(-2, 3, (12, 3))
    hull = ("vertices", points.tolist())
    sides = [("polyhedron", [[sign, sign, 0]], [sign]) for sign in (1, -1)]
    halves = [exact.volume(exact.pieces(("intersection", hull, side))) for side in sides]
    assert sum(halves) == exact.volume(exact.pieces(hull))
    assert float(sum(halves)) == pytest.approx(ConvexHull(points).volume)


def test_floats_count_at_their_exact_values():
    point = ("shift", ("box", [0.1], [0.1]), [0.2])
    assert exact.support(exact.pieces(point), [1]) == Fraction(0.1) + Fraction(0.2)
    cut = ("intersection", point, ("polyhedron", [[1]], [0.3]))
    assert not exact.pieces(cut)
    assert exact.pieces(cut, 1e-16)


@pytest.mark.parametrize(
    ("role", "sets", "step"),
    [
        ("unsafe", [("box", [-1], [1])], 2),
        ("unsafe", [("polyhedron", [[1]], [1 - 1e-16])], None),
        ("safe", [("box", [1], [3]), ("box", [3], [8])], None),
        ("safe", [("box", [1], [3]), ("box", [3 + 1e-15], [8])], 1),
        ("goal", [("box", [1], [2])], None),
        ("goal", [("box", [1], [1.9])], 2),
    ],
)
def test_sets_are_closed_in_verdicts(role, sets, step):
    assert exact.first_failure(("problem", HALVE, 0, 2, ("box", [4], [8]), role, sets)) == step


@pytest.mark.parametrize("query", judge.QUERIES)
@pytest.mark.parametrize("other", [("box", [0.5, 0.5], [1, 1]), ("box", [-1, -1], [3, 3]), None])
def test_answers_about_another_set_are_faults(query, other):
    Z = judge.Subject(Described(SQUARE))
    Z.engine = hz.HybridZonotope.empty(2) if other is None else Described(other).build()
    if query is judge.emptiness and other is not None:
        Z.engine += [9, 9]
    with pytest.raises(judge.Fault):
        for seed in range(60):
            query(Z, Random(seed))


@pytest.mark.parametrize(
    ("verdict", "states", "kind"),
    [
        ("safe", [], "false safe"),
        ("unsafe", [[3.99], [1.995], [0.9975]], "starts outside"),
        ("unsafe", [[4], [2], [0.5]], "no trajectory"),
        ("unsafe", [[4.01], [2.005], [1.0025]], "breaks nothing"),
    ],
)
def test_wrong_verdicts_are_faults(monkeypatch, verdict, states, kind):
    witness = hz.Counterexample(2, "unsafe", np.array(states, dtype=float))
    result = SimpleNamespace(verdict=verdict, safe_through=None, counterexample=witness)
    monkeypatch.setattr(hz, "verify", lambda *_, **__: result)
    problem = ("problem", HALVE, 0, 2, ("box", [4], [8]), "unsafe", [("box", [-1], [1])])
    with pytest.raises(judge.Fault, match=kind):
        judge.verdict(Described(problem), "auto")


def test_drawn_problems_fall_on_both_sides_and_often_graze():
    safe = grazing = 0
    for seed in range(200):
        *head, role, sets = ties.tied_problem(Random(seed), 2).description
        fails = [
            exact.first_failure((*head, role, [_moved(each, by) for each in sets])) is not None
            for by in (0, 1e-8, -1e-8)
        ]
        safe, grazing = safe + (not fails[0]), grazing + (len({*fails}) > 1)
    assert 30 < safe < 170
    assert grazing > 30


def _moved(description, by):
    if description[0] == "polyhedron":
        return ("polyhedron", description[1], [h + by for h in description[2]])
    return ("shift", description, [by, by])
