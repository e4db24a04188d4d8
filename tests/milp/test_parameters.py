"""No setting is silently ignored or overridden."""

import math

import pytest

from hz_engine import InputError
from hz_engine.milp import MILPProblem, Options, Status, find_backend
from hz_engine.testing.conformance import hard_problem

SMALL = MILPProblem([[2]], 3, 9, 0, 9, integer=True, objective=1)
TIME = {"highs": "time_limit", "scip": "limits/time", "gurobi": "timelimit", "cbc": "sec"}
GAP = {"highs": "mip_rel_gap", "scip": "limits/gap", "gurobi": "MIPGap", "cbc": "ratioGap"}


@pytest.mark.parametrize(("own", "ours"), [(0.05, None), (1e6, 0.05)])
def test_the_shorter_of_two_time_limits_ends_a_solve_of_hours(backend, own, ours):
    result = hard_problem().solve(backend, time_limit=ours, parameters={TIME[backend]: own})
    assert result.status is Status.TIME_LIMIT


def test_the_solvers_name_for_the_time_limit_holds_for_linear_programs(backend):
    result = SMALL.relaxed().solve(backend, parameters={TIME[backend]: 0})
    assert result.status is Status.TIME_LIMIT


@pytest.mark.parametrize("value", [-1, math.nan, "soon", None])
def test_a_wrong_time_limit_is_refused_by_name(backend, value):
    with pytest.raises(InputError, match=TIME[backend]):
        SMALL.solve(backend, parameters={TIME[backend]: value})


def test_the_solvers_name_for_the_gap_is_the_gap(backend):
    hard = hard_problem()
    knapsack = MILPProblem(hard.A, -math.inf, hard.row_upper, 0, 1, True, -hard.objective)
    result = knapsack.solve(backend, parameters={GAP[backend]: 0.2})
    assert result.status is Status.OPTIMAL
    assert 0 <= result.objective - result.bound <= 0.2 * abs(result.bound)


def test_any_number_of_threads_is_only_a_most(backend):
    assert SMALL.solve(backend, threads=100_000).objective == 2


@pytest.mark.parametrize("name", ["scip", "cbc"])
def test_an_adapter_takes_all_the_cores_of_a_large_server(name):
    solver = find_backend(name).load(SMALL._model(), Options(128, 1e-7, 0.0, True, {}))
    assert solver.solve(SMALL.objective, SMALL.lower, SMALL.upper, 30.0).point == [2]
    solver.close()


def test_gurobi_does_not_move_a_value_into_its_range():
    with pytest.raises(InputError, match="MIPFocus = 7"):
        SMALL.solve("gurobi", parameters={"MIPFocus": 7})
    assert SMALL.solve("gurobi", parameters={"MIPFocus": 3, "NodeLimit": math.inf}).objective == 2


@pytest.mark.parametrize(
    ("name", "problem", "parameters", "words"),
    [
        ("scip", SMALL.relaxed(), {"limits/nodes": 5}, "ignores limits/nodes"),
        ("cbc", SMALL.relaxed(), {"maxNodes": 5}, "ignores maxNodes"),
        ("highs", SMALL, {"mip_abs_gap": 0.5}, "not in your units"),
    ],
)
def test_what_cannot_be_honoured_is_warned_of(caplog, name, problem, parameters, words):
    problem.solve(name, parameters=parameters)
    assert words in caplog.text
