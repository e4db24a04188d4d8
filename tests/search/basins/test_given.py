import math

import numpy as np
import pytest
from scipy.optimize import linprog

from hz_engine import ClosedLoop, Controller, Network, NonlinearPlant, Polyhedron, Problem, verify
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.faces import greatest_within
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.reach.points import PointDomain
from hz_engine.reach.slicing import sliced
from hz_engine.reach.sweep import Sweep
from hz_engine.search import planner
from hz_engine.search.basins import given
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.induction_tree import InductionTree
from hz_engine.search.workers.pool import Workers
from tests.loops import box, queries_of

UNIT = box([-1] * 3, [1] * 3)


def loop_of(*laws, dt=None, noise=None):
    """The input is −c / 2, as two ReLUs, and a second one that is a."""
    network = Network(
        [[[0, 0, 1], [0, 0, -1], [1, 0, 0]], [[-0.5, 0.5, 0], [0, 0, 1]]], [[0] * 3, [0] * 2]
    )
    law = {"next": laws} if dt is None else {"derivative": laws, "dt": dt}
    plant = NonlinearPlant(["a", "b", "c"], ["u", "v"], disturbances=["w"] * bool(noise), **law)
    return ClosedLoop(plant, Controller(network), process_noise=noise)


@pytest.fixture
def inducts(monkeypatch):
    """Say whether the strategy proves a problem, with no sampling to warn it."""
    monkeypatch.setattr(given, "_seems_invariant", lambda *_: True)

    def planned(query, best, deadline):
        return planner.planned(query, best, deadline, backend=None, workers=Workers())

    def proves(problem):
        (query,) = queries_of(problem)
        tree = InductionTree(query, Incumbent.of(query), planned)
        while tree.busy:
            tree.round(Deadline())
        return tree.proved > query.last

    return proves


@pytest.mark.parametrize("faces", [1, 3])
def test_bounds_within_faces_against_a_linear_program(faces):
    random, ones = np.random.default_rng(faces), np.ones((1, 4))
    factors = TaylorModels.of_boxes(-ones, ones, np.arange(4))
    for _ in range(10):
        aim, H, h = random.normal(size=(1, 4)), random.normal(size=(faces, 4)), random.random(faces)
        exact = -linprog(-aim[0], H, h, bounds=(-1, 1)).fun
        with np.errstate(all="ignore"):
            bound = greatest_within(factors.mapped(aim), factors.mapped(-H, h))[0, 0]
        assert exact <= bound <= (exact if faces == 1 else np.abs(aim).sum()) + 1e-9


@pytest.mark.parametrize(("wall", "clear"), [(0.4999, False), (0.501, True)])
def test_a_box_of_starts_keeps_the_faces_that_cut_it(wall, clear):
    start = UNIT & Polyhedron.from_halfspaces([1, 1, 1], [1])
    loop = loop_of("0.5 * a + 1e-9 * sin(b)", "0.5 * b", "0.5 * c")
    unsafe = Polyhedron.from_halfspaces([-1, -1, -1], [-wall])
    (query,) = queries_of(Problem(loop, 1, initial=start, unsafe=unsafe, steps=(1, 1)))
    swept = Sweep(query)(-np.ones((1, 3)), np.ones((1, 3)), 0.0, Deadline())
    assert (swept.bounds[0] < 0) == clear


@pytest.mark.parametrize("dt", [None, 0.3])
def test_a_slice_has_the_scores_of_the_whole(dt):
    loop = loop_of(
        "0.5 * a + sin(b)", "0.3 * b + u * (1 + w)", "-sin(c)", dt=dt, noise=box([0], [1])
    )
    wall = Polyhedron.from_halfspaces([0, -1, 0], [-2])
    (query,) = queries_of(Problem(loop, 1, initial=UNIT, unsafe=wall))
    (part,) = sliced(query)
    points, scores = np.random.default_rng(0).uniform(-1, 1, (20, 4)), []
    for each, states in ((query, points[:, :3]), (part, points[:, 1:3])):
        domain, noise = PointDomain(each), (points[:, 3:],) * 2
        after = domain.step(domain.points(states), 1, noise, Deadline()).states
        scores.append(each.scores(each.targets[1], after))
    assert scores[0] == pytest.approx(scores[1], abs=1e-4)


@pytest.mark.parametrize(
    "laws",
    [
        ("0.5 * sin(a)", "0.5 * b + {} * 0.5 * a * c", "0.5 * c"),
        ("0.5 * sin(a)", "0.5 * b + {} * u", "0.5 * c"),
        ("0.5 * sin(a)", "0.5 * b + {} * 0.5 * v", "0.5 * c"),
        ("0.5 * sin(a) + {} * max(0, 1 - 500 * abs(a))", "0.5 * b", "0.5 * c"),
    ],
)
@pytest.mark.parametrize("share", [0.99, 1.001])
def test_a_set_that_leaks_is_no_invariant(inducts, laws, share):
    loop = loop_of(*(each.format(share) for each in laws))
    assert inducts(Problem(loop, 9, initial=UNIT, safe=UNIT)) == (share < 1)


@pytest.mark.parametrize(("limit", "safe"), [(1.3, False), (1.5, True)])
def test_an_invariant_of_the_samples_may_be_left_between_them(inducts, limit, safe):
    # A quarter turn takes the square into itself, and its corners out to √2 on the way.
    turn = math.pi / 2
    loop = loop_of(f"-0.05 * a + {turn} * b", f"-0.05 * b - {turn} * a", "-c", dt=1.0)
    wall = Polyhedron.from_halfspaces([-1, 0, 0], [-limit])
    assert inducts(Problem(loop, 9, initial=UNIT, unsafe=wall)) == safe


def test_an_invariant_must_hold_the_starts_and_no_hazard(inducts):
    loop = loop_of("0.5 * sin(a) + 0.4", "0.5 * b", "0.5 * c")
    corner, hole = box([-1, 0, 0], [-0.9, 0.1, 0.1]), box([0.7, -1, -1], [0.75, 1, 1])
    assert inducts(Problem(loop, 9, initial=corner, safe=UNIT))
    assert not inducts(Problem(loop, 9, initial=corner, safe=UNIT, unsafe=hole))
    assert not inducts(Problem(loop, 9, initial=box([-1.001, 0, 0], [0, 0, 0]), safe=UNIT))


def test_the_initial_polytope_is_the_invariant_for_all_time():
    loop = loop_of("0.6 * a + 0.3 * sin(b)", "0.6 * b - 0.3 * a", "c + u")
    diamond = UNIT & Polyhedron.from_halfspaces(
        [[1, 1, 0], [1, -1, 0], [-1, 1, 0], [-1, -1, 0]], [1] * 4
    )
    (found,) = verify(Problem(loop, math.inf, initial=diamond, safe=UNIT)).invariant
    assert found.volume() == pytest.approx(4)


@pytest.mark.parametrize("push", [0.0, 0.03])
def test_a_level_set_is_tried_as_the_invariant(push):
    # It turns, so no box is invariant. The push takes states near one point just out of the disc.
    bump = f"{push} * max(0, 1 - 300 * (abs(a - 0.6) + abs(b + 0.8)))"
    plant = NonlinearPlant(
        ["a", "b"], next=[f"0.588 * a - 0.784 * b + {bump}", "0.784 * a + 0.588 * b"]
    )
    loop = ClosedLoop(plant)
    disc = loop.where(["a**2 + b**2 <= 1", "-2 <= a", "a <= 2", "-2 <= b", "b <= 2"])
    result = verify(Problem(loop, math.inf, initial=disc, safe=box([-1.005, -2], [1.005, 2])))
    assert result.verdict == ("unsafe" if push else "safe")
    assert push or len(result.invariant) == 1
