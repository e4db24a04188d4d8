"""An optimum still holds once its integers are rounded, however loose the Ms are."""

import numpy as np
import pytest

from hz_engine.milp import MILPProblem, Status
from hz_engine.testing.conformance import assert_optimum

INF = np.inf


def outside_gaps(wanted, gaps, M, reach, unit=1.0):
    """Bring each x nearest to its wanted value but not into its gap. Columns: x, distance, side."""
    eye, none, n = np.eye(len(wanted)), np.zeros((len(wanted),) * 2), len(wanted)
    switched, open_ = [eye, none, -M * eye], np.full(n, INF)
    A = np.block([switched, switched, [eye, -eye, none], [eye, eye, none]])
    lower = np.concatenate([-open_, gaps[:, 1] - M, -open_, wanted])
    upper = np.concatenate([gaps[:, 0], open_, wanted, open_])
    columns = [[-reach, 0, 0], [reach, reach, 1], [0, 0, 1], [0, 1, 0]]
    return MILPProblem(unit * A, unit * lower, unit * upper, *np.repeat(columns, n, axis=1))


@pytest.mark.parametrize(
    ("M", "reach", "count", "unit"),
    [
        *[(M, 50, 3, 1) for M in (1e5, 1e7, 1e9, 1e12)],
        *[(M, INF, 2, 1) for M in (1e5, 1e9, 1e12)],
        (1e9, 50, 12, 1),
        (1e9, 1e8, 2, 1),
        (2.0**30, 50, 2, 2.0**-30),
    ],
)
def test_no_optimum_lies_in_a_forbidden_gap(backend, M, reach, count, unit):
    random = np.random.default_rng(count)
    wanted = random.integers(-9, 9, count).astype(float)
    below, above = random.integers(1, 9, (2, count)) / 4
    gaps = np.column_stack([wanted - below, wanted + above])
    result = outside_gaps(wanted, gaps, M, reach, unit).solve(backend)
    assert_optimum(result, np.minimum(below, above).sum(), error=1e-4)
    # A row whose terms are all below 1 holds to a share of them, and x's may reach 50 units.
    x, tolerance = result.point[:count], 1e-6 * (1 if unit == 1 else reach)
    assert ((x <= gaps[:, 0] + tolerance) | (x >= gaps[:, 1] - tolerance)).all()


def test_gaps_whose_sides_round(backend):
    wanted = np.arange(10.0)
    result = outside_gaps(wanted, wanted[:, None] + [-0.7, 0.3], 1e9, 50).solve(backend)
    assert_optimum(result, 3, error=1e-4)


@pytest.mark.parametrize("coefficient", [0.1, 0.7, 1.1, 1e9 / 3])
def test_the_rounding_of_a_side_does_not_become_a_cut(backend, coefficient):
    for n in range(1, 12):
        problem = MILPProblem([[coefficient]], -INF, n * coefficient, 0, n, True, -1)
        assert problem.solve(backend).bound <= -n


@pytest.mark.parametrize("reach", [50, INF])
def test_past_what_floats_resolve_the_answer_is_right_or_undecided(backend, reach):
    result = outside_gaps([7.0], np.array([[5.0, 8.0]]), 1e15, reach).solve(backend)
    assert result.status in (Status.OPTIMAL, Status.NUMERICAL)
    assert result.bound <= 1 <= result.objective + 1e-5


@pytest.mark.parametrize("M", [1e5, 1e7, 1e9, 1e12])
@pytest.mark.parametrize("most", [60, INF])
def test_fixed_charges_are_paid(backend, M, most):
    for seed in range(3):
        random = np.random.default_rng(seed)
        price, charge = random.integers(1, 6, 4), random.integers(5, 40, 4)
        A = np.block([[np.ones(4), np.zeros(4)], [np.eye(4), -M * np.eye(4)]])
        sides = [7, *[-INF] * 4], [INF, *[0] * 4]
        columns = 0, np.repeat([most, 1], 4), np.repeat([False, True], 4), [*price, *charge]
        result = MILPProblem(A, *sides, *columns).solve(backend)
        assert_optimum(result, (7 * price + charge).min(), error=1e-4)


def test_a_gap_that_covers_the_range_is_infeasible(backend):
    problem = MILPProblem([[1, -1e10]] * 2, [-INF, 6 - 1e10], [2, INF], [3, 0], [5, 1], [0, 1])
    assert problem.solve(backend).status is Status.INFEASIBLE


@pytest.mark.parametrize("switches", [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_a_row_with_two_switches_binds_only_when_both_say_so(backend, switches):
    # x ≤ 3 if the first is on and the second off.
    problem = MILPProblem([[1, 1e9, -1e9]], -INF, 3 + 1e9, 0, [10, 1, 1], [0, 1, 1], [-1, 0, 0])
    with problem.load(backend) as session:
        # The second solve goes past the bounds for which M was shrunk.
        for most in (10, 5000):
            result = session.solve(lower=[0, *switches], upper=[most, *switches])
            assert_optimum(result, -3 if switches == (1, 0) else -most)
