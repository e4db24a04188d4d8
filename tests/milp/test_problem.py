import pickle

import numpy as np
import pytest
from scipy import sparse

from hz_engine.deadline import Deadline
from hz_engine.errors import BackendError, InputError
from hz_engine.milp import MILPProblem, Status
from hz_engine.testing.conformance import assert_optimum, hard_problem

INF = np.inf
GOOD = {"A": [[1, 2]], "row_lower": 1, "row_upper": 3, "lower": 0, "upper": 1, "integer": True}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, np.nan]]}, "A contains NaN"),
        ({"A": sparse.csr_array([[1, np.nan]])}, "A contains NaN"),
        ({"A": [[1, INF]]}, "A contains an infinite value"),
        ({"A": [[1, 1e200]]}, r"A contains 1e\+200"),
        ({"A": [1, 2]}, "expected a matrix"),
        ({"row_lower": 4}, "row_lower is above row_upper at index 0"),
        ({"lower": [0, 2]}, "lower is above upper at index 1"),
        ({"lower": INF, "upper": INF}, "lower leaves no finite value"),
        ({"upper": [1, 1, 1]}, "upper has 3 entries; expected 2"),
        ({"integer": [0, 2]}, "expected a boolean mask"),
        ({"objective": [1, np.nan]}, "objective contains NaN"),
    ],
)
def test_bad_problems_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        MILPProblem(**GOOD | change)


@pytest.mark.parametrize(
    "option",
    [{"gap": -1}, {"gap": np.nan}, {"threads": 0}, {"tolerance": 0}, {"parameters": 3}],
)
def test_bad_options_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        MILPProblem(**GOOD).solve(**option)


def test_a_problem_is_immutable_and_owns_its_arrays():
    A = sparse.csr_array([[1.0, 2.0]])
    original = MILPProblem(**GOOD | {"A": A}, maximize=True)
    A.data[:] = 0
    for problem in original, pickle.loads(pickle.dumps(original)):
        assert (problem.A.toarray().tolist(), problem.maximize) == ([[1, 2]], True)
        with pytest.raises(ValueError, match="read-only"):
            problem.A.data[0] = 5
        with pytest.raises(AttributeError):
            problem.lower = 1


def test_a_closed_session_says_so():
    with MILPProblem(**GOOD).load() as session:
        pass
    with pytest.raises(InputError, match="closed"):
        session.solve()


def test_an_integer_between_two_whole_numbers_is_infeasible(backend):
    assert MILPProblem([[1]], -INF, 5, 0.2, 0.8, True).solve(backend).status is Status.INFEASIBLE


def test_duplicate_entries_are_summed(backend):
    A = sparse.csr_array(([1.0, 2.0], [0, 0], [0, 2]), shape=(1, 1))
    assert_optimum(MILPProblem(A, 6, INF, 0, 9, True, 1).solve(backend), 2)


@pytest.mark.parametrize("integer", [False, True])
def test_huge_sides_and_bounds(backend, integer):
    kinds = [False, integer]
    result = MILPProblem([[1, 1]], 1e21, INF, 0, [INF, 1], kinds, 1).solve(backend)
    assert_optimum(result, 1e21, error=1e15)
    result = MILPProblem([[1, 1]], 1e21, INF, 0, INF, kinds).solve(backend)
    assert result.status is Status.OPTIMAL
    assert result.point.sum() >= 1e21
    # An integer cannot be scaled, and no solver holds one of 1e21.
    result = MILPProblem([[1, 1]], 1e21, INF, 0, [1, INF], kinds).solve(backend)
    assert result.status is (Status.NUMERICAL if integer else Status.OPTIMAL)
    result = MILPProblem([[1, 1]], 1, INF, 0, [1e12, 1], kinds, -1).solve(backend)
    assert_optimum(result, -1e12 - 1, error=1e6)


@pytest.mark.parametrize("bound", [1e12, 1e30])
def test_a_loose_bound_does_not_drown_the_other_columns(backend, bound):
    problem = MILPProblem([[1, 1]], 2.5, 9, 0, [bound, 1], None, [2, 1])
    result = problem.solve(backend)
    assert result.objective == pytest.approx(4)
    assert result.bound <= 4


@pytest.mark.parametrize("integer", [False, True])
def test_many_tiny_coefficients_still_count(backend, integer):
    A, kinds = [[1] + [9e-10] * 1990], np.arange(1991) < integer
    feasible = MILPProblem(A, 1 + 1.7e-6, INF, -1, 1, kinds).solve(backend)
    assert feasible.status is Status.OPTIMAL
    assert MILPProblem(A, 1 + 1e-4, INF, -1, 1, kinds).solve(backend).status is Status.INFEASIBLE


def test_wider_bounds_bring_a_removed_coefficient_back(backend):
    with MILPProblem([[1, 1e-12]], 2, INF, 0, 1).load(backend) as session:
        assert session.solve().status is Status.INFEASIBLE
        assert session.solve(upper=[1, 1e13]).status is Status.OPTIMAL


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1, 1e6)])
def test_knapsack_bounds_with_tiny_costs_or_a_large_offset(backend, scale, offset):
    random = np.random.default_rng(1)
    weights, values = random.integers(5, 40, 12), scale * random.uniform(1, 9, 12)
    subsets = np.arange(2**12)[:, None] >> np.arange(12) & 1
    best = (subsets @ values)[subsets @ weights <= 100].max() + offset
    problem = MILPProblem([[*weights, 0]], 0, 100, 0, 1, True, [*values, offset], maximize=True)
    assert_optimum(problem.solve(backend), best, maximize=True, error=1e-6 * best)
    assert problem.solve(backend, gap=0.5).bound >= best


@pytest.mark.parametrize("big_m", [1, 1e2, 1e4])
def test_a_big_m_row_leaks_no_margin(backend, big_m):
    # |x| = p + n with x = p - n in [-1, 1], so p + n reaches 1 and no more.
    A = [[1, 0, -big_m], [0, 1, big_m], [1, -1, 0], [1, 1, 0]]
    for level, status in (1 - 1e-4, Status.OPTIMAL), (1 + 1e-4, Status.INFEASIBLE):
        sides = [-INF, -INF, -1, level], [0, big_m, 1, INF]
        problem = MILPProblem(A, *sides, 0, [2, 2, 1], [False, False, True])
        assert problem.solve(backend).status is status


@pytest.mark.parametrize(
    ("backend", "name"),
    [
        ("highs", "mip_max_nodes"),
        ("scip", "limits/nodes"),
        ("gurobi", "NodeLimit"),
        ("cbc", "maxNodes"),
    ],
)
def test_a_solvers_own_limit_is_passed_on_and_never_reads_as_infeasible(backend, name):
    result = hard_problem(4).solve(backend, parameters={name: 0}, time_limit=50)
    assert result.status is Status.NUMERICAL


def test_an_unknown_parameter_is_refused_quietly(backend, capfd):
    for problem in MILPProblem(**GOOD), MILPProblem(**GOOD).relaxed():
        with pytest.raises(InputError, match="no_such_thing"):
            problem.solve(backend, parameters={"no_such_thing": 1})
    assert capfd.readouterr() == ("", "")


def test_gurobis_size_limit_names_the_size_and_the_alternatives():
    problem = MILPProblem(np.ones((1, 2001)), 1, INF, 0, 1, True)
    with pytest.raises(BackendError, match=r"1 rows and 2001 columns.*highs, cbc, scip"):
        problem.solve("gurobi")


def test_earlier_solves_do_not_use_up_a_later_time_limit_in_highs():
    random = np.random.default_rng(0)
    with MILPProblem(random.normal(size=(60, 30)), -INF, 1, -1, 1).load("highs") as session:
        deadline = Deadline.after(2)  # Enough work to pass the limit below, were it added up.
        while not deadline.passed:
            session.solve(random.normal(size=30))
        assert session.solve(random.normal(size=30), time_limit=1).status is Status.OPTIMAL
