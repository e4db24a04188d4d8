"""Initial sets with nonlinear inequalities."""

import math

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.deadline import Deadline
from hz_engine.model.lifting import augmented
from hz_engine.reach.curved_source import curves_of
from hz_engine.search.basins.given import inductions
from tests.loops import box, queries_of

SQUARE = ["-1 <= x <= 1", "-1 <= y <= 1"]
#: |x| + |y|
DIAMOND = hz.Network([[[1, 0], [-1, 0], [0, 1], [0, -1]], [[1, 1, 1, 1]]], [[0] * 4, [0]])


def halving(**more):
    plant = hz.LinearPlant(np.eye(2) / 2)
    return hz.ClosedLoop(plant, states=["x", "y"], networks={"V": DIAMOND}, **more)


#: Each with the greatest value of 3 x + 4 y on it. On the square that is 7.
SETS = {
    "disc": ([["x**2 + y**2 <= 1"]], 5),
    "circle": ([["x**2 + y**2 == 1"]], 5),
    "network": ([["V(x, y) <= 1"]], 4),
    "cut": ([["x**2 + y**2 <= 1", "x + y <= 1"]], 4),
    "root": ([["sqrt(x + 1.5) <= 1"]], 2.5),
    "union": ([["x**2 + y**2 <= 0.25"], ["(x - 0.5)**2 + y**2 <= 0.09"], ["y <= -0.5"]], 3),
    "parameter": ([["x**2 + y**2 <= r**2"]], 4),
}


def initial(loop, name):
    return [loop.where(SQUARE + each) for each in SETS[name][0]]


@pytest.mark.parametrize("name", SETS)
def test_only_starts_that_meet_the_inequalities_count(name):
    loop = halving(parameters={"r": (0.5, 0.8)} if name == "parameter" else None)
    for room, verdict in ((0.01, "safe"), (-1e-4, "unsafe")):
        goal = loop.where(f"3 * x + 4 * y <= {(SETS[name][1] + room) / 4}")
        problem = hz.Problem(loop, 2, initial=initial(loop, name), goal=goal)
        result = hz.verify(problem, time_limit=60)
        assert result.verdict == verdict
    run = result.counterexample
    start = [*run.states[0], *(run.parameters or {}).values()]
    assert any(each.contains(start, 1e-12) for each in initial(loop, name))


def test_a_margin_is_that_of_the_curved_set():
    loop = halving()
    goal = loop.where("3 * x + 4 * y <= 3")
    found = hz.margin(hz.Problem(loop, 1, initial=initial(loop, "disc"), goal=goal), 1e-3)
    assert 0.499 <= found.lower <= 0.5 <= found.upper + 1e-9 <= 0.501


@pytest.mark.parametrize("name", ["disc", "circle", "union"])
def test_simulations_start_in_the_set(name):
    members = initial(loop := halving(), name)
    starts = hz.simulate(loop, members, 1, 30).states[:, 0]
    assert all(any(each.contains(x, 1e-12) for each in members) for x in starts)
    assert len(np.unique(starts, axis=0)) == 30


@pytest.mark.parametrize("name", ["disc", "network"])
def test_forward_sets_hold_the_set_and_little_more(name):
    R = hz.forward_sets(loop := halving(), initial(loop, name), 1, tolerance=0.02)
    assert R.exact == (name == "network")
    assert -1e-6 <= R[1].support([3, 4]) - SETS[name][1] / 2 <= 0.03


def test_forward_boxes_of_a_smooth_loop_are_those_of_the_curved_set():
    loop = hz.ClosedLoop(hz.NonlinearPlant(["x", "y"], next=["tanh(0.3 * x + 0.4 * y)", "y"]))
    R = hz.forward_sets(loop, initial(loop, "disc"), 1, tolerance=0.01)
    assert 0 <= R.boxes(time_limit=60)[1].upper[0] - math.tanh(0.5) <= 0.01
    assert R[1].contains([math.tanh(0.49), 0.8]) and not R[1].contains([math.tanh(0.6), 0.9])


def test_one_step_from_the_set_into_its_box_is_no_induction():
    """No sampled run sees the narrow bump, which lies outside the disc."""
    bump = "50 * max(0, 1 - 1e4 * abs(x - 0.9) - 1e4 * abs(y - 0.9))"
    rules = [f"0.9 - 0.8 * (0.9 - x) + {bump}", "0.9 - 0.8 * (0.9 - y)"]
    loop = hz.ClosedLoop(hz.NonlinearPlant(["x", "y"], next=rules))
    problem = hz.Problem(loop, 80, initial=initial(loop, "disc"), safe=box([-2, -2], [2, 2]))
    (query,) = queries_of(augmented(problem))
    proofs = [queries for _, queries in inductions(query, Deadline())]
    assert proofs and not any(curves_of(queries[0]) for queries in proofs)
    assert hz.verify(problem, time_limit=60).verdict == "unsafe"


def test_the_inequalities_count_for_all_time():
    loop = halving()
    for top, verdict in ((5.1, "safe"), (4.9, "unsafe")):
        safe = loop.where(f"3 * x + 4 * y <= {top}")
        problem = hz.Problem(loop, math.inf, initial=initial(loop, "disc"), safe=safe)
        assert hz.verify(problem, time_limit=60).verdict == verdict


def test_the_inequalities_are_about_the_start_alone():
    """Every run leaves the disc, and fails only once it is far outside."""
    loop = hz.ClosedLoop(hz.NonlinearPlant(["x", "y"], next=["min(x + 0.2, 9)", "y / 2"]))
    disc, safe = loop.where([*SQUARE, "x**2 + y**2 <= 1"]), loop.where("x <= 8")
    for horizon in (50, math.inf):
        assert hz.verify(hz.Problem(loop, horizon, initial=disc, safe=safe)).verdict == "unsafe"


def test_a_set_that_may_be_empty_gets_a_warning(caplog):
    loop = halving()
    hz.Problem(loop, 1, initial=loop.where([*SQUARE, "(x - 0.3)**2 + y**2 <= 1e-4"]))
    assert not caplog.text
    hz.Problem(loop, 1, initial=loop.where([*SQUARE, "V(x, y) <= -1"]))
    assert "no start was found" in caplog.text


def test_what_cannot_take_a_curved_set_says_so():
    loop = halving()
    problem = hz.Problem(loop, 1, initial=initial(loop, "disc"), safe=box([-2, -2], [2, 2]))
    with pytest.raises(hz.InputError, match="only a set with flat faces can be divided"):
        hz.classify_starts(problem)
    with pytest.raises(hz.InputError, match="a nonlinear inequality in `initial` is none"):
        hz.verify(problem, method="milp")
    with pytest.raises(hz.InputError, match="give it `lower` and `upper` too"):
        hz.Problem(loop, 1, initial=loop.where("x**2 + y**2 <= 1"))
    with pytest.raises(hz.InputError, match="no point was found"):
        hz.simulate(loop, loop.where([*SQUARE, "x**2 >= 2"]), 1)
