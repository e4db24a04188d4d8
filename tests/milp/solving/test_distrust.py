"""What the engine makes of a real solver whose answers are corrupted on their way back."""

from dataclasses import replace

import numpy as np
import pytest

from hz_backends.highs import HighsBackend
from hz_engine.milp import MILPProblem, Outcome, Status
from hz_engine.testing.conformance import assert_optimum, check_planted

INF = np.inf


class Corrupted(HighsBackend):
    def __init__(self, corrupt):
        self.corrupt = corrupt

    def load(self, model, options):
        solver = super().load(model, options)
        solve = solver.solve
        solver.solve = lambda *task: self.corrupt(solve(*task), model, options)
        return solver


def problem(integer):
    return MILPProblem([[2, 1], [1, 3]], [3, 4], INF, 0, 9, [integer, False], [1, 1])


@pytest.mark.parametrize("ray", [None, np.array([1.0, -1.0]), np.array([np.nan, 1.0])])
def test_a_linear_program_is_not_infeasible_without_proof(ray):
    liar = Corrupted(lambda *_: Outcome(Status.INFEASIBLE, multipliers=ray))
    assert problem(False).solve(liar).status is Status.NUMERICAL


def test_wrong_duals_give_a_weak_bound_and_never_a_wrong_one():
    liar = Corrupted(lambda o, *_: replace(o, multipliers=3 * o.multipliers, bound=1e3, point=None))
    assert problem(False).solve(liar).bound <= 2


def test_a_presolve_that_loses_every_point_is_overruled():
    liar = Corrupted(lambda o, _, options: Outcome(Status.INFEASIBLE) if options.presolve else o)
    assert_optimum(problem(True).solve(liar), 2)


def test_a_point_outside_the_rows_is_never_returned():
    liar = Corrupted(lambda o, *_: replace(o, point=0 * o.point))
    result = problem(True).solve(liar)
    assert (result.status, result.point) == (Status.NUMERICAL, None)


def test_a_point_with_the_right_integers_is_repaired():
    liar = Corrupted(lambda o, m, _: replace(o, point=o.point * [1, 0]) if m.integer.any() else o)
    assert_optimum(problem(True).solve(liar), 2)


@pytest.mark.parametrize("integer", [False, True])
def test_infeasible_or_unbounded_is_neither(integer):
    liar = Corrupted(lambda *_: Outcome(Status.UNBOUNDED))
    assert problem(integer).solve(liar).status is Status.NUMERICAL


@pytest.mark.parametrize("seed", [802, 3825, 5794])
def test_models_on_which_highs_really_loses_the_planted_point(seed):
    assert check_planted("highs", seed) is not Status.INFEASIBLE


def test_two_wrong_solves_of_an_ill_scaled_model_are_overruled():
    liar = Corrupted(lambda o, m, _: Outcome(Status.INFEASIBLE) if m.integer.any() else o)
    ill_scaled = MILPProblem([[2, 1e-7, 1]], 2.5, 3, 0, 1, [True, False, False])
    assert ill_scaled.solve(liar).status is Status.OPTIMAL
