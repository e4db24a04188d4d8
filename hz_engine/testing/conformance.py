"""The tests that every backend must pass. They need the extra `testing`: pytest and Hypothesis.

Subclass `BackendConformance` under a name that pytest collects, and set `backend`.
"""

import itertools
import math
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hz_engine.milp import BackendLike, MILPProblem, MILPResult, Status
from hz_engine.numerics.arrays import Floats

__all__ = ["BackendConformance", "check_against_brute_force", "check_planted", "hard_problem"]

INF = math.inf
both_kinds = pytest.mark.parametrize("integer", [False, True], ids=["linear", "mixed"])


def hard_problem(rows: int = 6) -> MILPProblem:
    """Return a feasible market split problem, which takes branch and bound hours."""
    random = np.random.default_rng(0)
    A = random.integers(0, 100, (rows, 10 * rows))
    sides = A @ random.integers(0, 2, 10 * rows)
    return MILPProblem(A, sides, sides, 0, 1, True, random.random(10 * rows))


def planted_problem(seed: int) -> tuple[MILPProblem, Floats]:
    """Return a problem with coefficients from 1e-10 to 1e10, and a point that satisfies it."""
    random = np.random.default_rng(seed)
    rows, columns = random.integers(1, 9), random.integers(1, 11)
    # Entries of unrelated sizes, or a moderate matrix in bad units, which scaling can undo.
    if random.random() < 0.5:
        exponents = random.uniform(-1, 1, (rows, columns)) * random.choice([2, 4, 7, 10])
    else:
        exponents = random.uniform(-5, 5, (rows, 1)) + random.uniform(-5, 5, columns)
    A = 10**exponents * random.choice([-1, 0, 1], (rows, columns))
    integer = random.random(columns) < random.choice([0, 0.3, 0.7])
    upper = np.where(
        integer, random.choice([1, 1, 5], columns), 10 ** random.uniform(-2, 3, columns)
    )
    lower = -upper * random.integers(0, 2, columns)
    share = np.clip(random.uniform(-0.3, 1.3, columns), 0, 1)  # Often on a bound.
    point = np.clip(lower + share * (upper - lower), lower, upper)
    point = np.where(integer, np.round(point), point)
    if random.random() < 0.25:
        lower[random.random(columns) < 0.3] = -INF
        upper[random.random(columns) < 0.3] = INF
    # The sides are the exact activity, rounded outwards.
    exact = [sum(Fraction(a) * Fraction(x) for a, x in zip(row, point, strict=True)) for row in A]
    below = np.array([float(v) if float(v) <= v else np.nextafter(float(v), -INF) for v in exact])
    above = np.array([float(v) if float(v) >= v else np.nextafter(float(v), INF) for v in exact])
    if random.random() < 0.5:  # Or true equalities, met up to the rounding of one sum.
        below = above = A @ point
    room = random.choice([0, 0, 0, 1e-3, INF], (2, rows)) * (np.abs(A) @ np.abs(point) + 1e-30)
    cost = random.normal(size=columns) * random.choice([0, 1e-6, 1, 1e6])
    return MILPProblem(A, below - room[0], above + room[1], lower, upper, integer, cost), point


def check_planted(backend: BackendLike, seed: int) -> Status:
    """Assert that a planted point is neither denied nor beyond the bound; return the status."""
    problem, point = planted_problem(seed)
    result = problem.solve(backend, time_limit=1)
    assert result.status is not Status.INFEASIBLE, f"seed {seed} was called infeasible"
    value = problem.objective @ point
    rounding = 1e-14 * (np.abs(problem.objective) @ np.abs(point))
    assert result.bound <= value + rounding, f"seed {seed}: bound {result.bound} passes {value}"
    return result.status


def check_against_brute_force(backend: BackendLike, seed: int) -> Status:
    """Assert that a small random problem gets the answer of enumeration; return the status.

    The last column may be continuous: with the others fixed, its feasible values are an interval.
    """
    random = np.random.default_rng(seed)
    rows, columns = random.integers(1, 6), random.integers(2, 7)
    A = random.integers(-5, 6, (rows, columns)) * (random.random((rows, columns)) < 0.8)
    lower = random.integers(-2, 1, columns)
    upper = lower + random.integers(0, 4, columns)
    middle = A @ random.integers(lower, upper + 1) + random.choice([0, 0, 0, 0.5, -2, 3], rows)
    row_lower = middle - random.choice([0, 1, 4, INF], rows)
    row_upper = middle + random.choice([0, 1, 4, INF], rows)
    integer = np.append(np.ones(columns - 1, dtype=bool), random.random() < 0.3)
    cost, sign = random.integers(-9, 10, columns), random.choice([-1, 1])

    best = INF
    for head in itertools.product(*map(range, lower[:-1], upper[:-1] + 1)):
        rest, last = A[:, :-1] @ head, A[:, -1]
        if ((last == 0) & ((rest < row_lower) | (rest > row_upper))).any():
            continue
        ends = np.sort(
            np.stack([row_lower - rest, row_upper - rest])[:, last != 0] / last[last != 0], 0
        )
        low, high = ends[0].max(initial=-INF), ends[1].min(initial=INF)
        low, high = max(low, lower[-1]), min(high, upper[-1])
        if integer[-1]:
            low, high = math.ceil(low), math.floor(high)
        if low <= high:
            best = min(best, *(sign * (cost @ (*head, end)) for end in (low, high)))

    problem = MILPProblem(A, row_lower, row_upper, lower, upper, integer, cost, maximize=sign < 0)
    result = problem.solve(backend)
    if best == INF:
        assert result.status is Status.INFEASIBLE, f"seed {seed}: {result}; expected infeasible"
    else:
        assert_optimum(result, sign * best, maximize=sign < 0, error=1e-4)
    return result.status


def assert_optimum(
    result: MILPResult, value: float, *, maximize: bool = False, error: float = 1e-5
) -> None:
    """Assert that the objective is near the value, and the bound near it on the right side."""
    assert result.status is Status.OPTIMAL, f"{result}; expected the optimum {value}"
    assert result.objective == pytest.approx(value, abs=error), f"{result}; expected {value}"
    margin = result.bound - value if maximize else value - result.bound
    assert -1e-14 * abs(value) <= margin <= error, f"{result}; expected a bound on {value}"


class BackendConformance:
    """Known answers and random problems, for the backend that a subclass names."""

    backend: BackendLike
    #: How many cases each random test tries.
    examples: int = 100
    #: Whether the solver must print nothing.
    silent: bool = True

    def test_optimal(self) -> None:
        A = [[1, 2], [3, 1]]
        problem = MILPProblem(A, -INF, [4.5, 6], 0, 10, [True, False], 1, maximize=True)
        result = problem.solve(self.backend)
        assert_optimum(result, 2.75, maximize=True)
        assert result.point == pytest.approx([1, 1.75])
        assert pickle.loads(pickle.dumps(result)).bound == result.bound

    def test_pure_linear_program(self) -> None:
        problem = MILPProblem([[1, 2], [3, 1]], [4.5, 6], INF, -INF, INF, None, 1)
        assert_optimum(problem.solve(self.backend), 3)

    def test_ranges_bind_on_both_sides(self) -> None:
        problem = MILPProblem([[1, 1]], 1.5, 3.5, -10, 10, [True, False])
        least, most = problem.solve_many([[1, 1], [-1, -1]], self.backend)
        assert_optimum(least, 1.5)
        assert_optimum(most, -3.5)

    @both_kinds
    def test_infeasible(self, integer: bool) -> None:
        problem = MILPProblem([[1, 1], [1, -1]], [3, 2], INF, 0, 2, integer)
        result = problem.solve(self.backend)
        assert (result.status, result.point, result.bound) == (Status.INFEASIBLE, None, INF)

    def test_infeasible_only_in_integers(self) -> None:
        problem = MILPProblem([[2, 2]], 3, 3, 0, 5, True)
        assert problem.solve(self.backend).status is Status.INFEASIBLE
        assert problem.relaxed().solve(self.backend).status is Status.OPTIMAL

    @both_kinds
    def test_unbounded(self, integer: bool) -> None:
        result = MILPProblem([[1, -1]], 0, 1, 0, INF, integer, [-1, 0]).solve(self.backend)
        assert (result.status, result.bound) == (Status.UNBOUNDED, -INF)

    @both_kinds
    def test_infeasible_with_an_unbounded_direction(self, integer: bool) -> None:
        A = [[1, -1, 0], [1, -1, 0]]
        problem = MILPProblem(A, [1, -INF], [INF, 0], 0, INF, [False, False, integer], -1)
        assert problem.solve(self.backend).status is Status.INFEASIBLE

    @pytest.mark.parametrize("seconds", [0, 1e-4, 1e-2, 0.2])
    def test_time_limit(self, seconds: float) -> None:
        problem = hard_problem()
        result = problem.solve(self.backend, time_limit=seconds)
        assert result.status is Status.TIME_LIMIT
        assert result.bound < problem.objective.sum()

    def test_time_limit_is_for_one_solve(self) -> None:
        problem = hard_problem()
        loose = MILPProblem(problem.A, -INF, problem.row_upper, 0, 1, True, -problem.objective)
        with problem.load(self.backend) as session:
            assert session.solve(time_limit=0.05).status is Status.TIME_LIMIT
            few = np.arange(problem.lower.size) < 5
            assert session.solve(upper=few).status is Status.INFEASIBLE
        with loose.load(self.backend, gap=0.05) as session:
            session.solve(time_limit=1e-3)
            assert session.solve().status is Status.OPTIMAL

    @both_kinds
    def test_no_rows(self, integer: bool) -> None:
        problem = MILPProblem(np.zeros((0, 2)), 0, 0, [-1.5, 0], [2, 3.5], integer, [1, -1])
        assert_optimum(problem.solve(self.backend), -4 if integer else -5)

    @pytest.mark.parametrize("columns", [0, 2])
    @pytest.mark.parametrize(("side", "status"), [(0, Status.OPTIMAL), (1e-12, Status.INFEASIBLE)])
    def test_no_columns_or_an_empty_row(self, columns: int, side: float, status: Status) -> None:
        problem = MILPProblem(np.zeros((1, columns)), side, side, 0, 1, True)
        assert problem.solve(self.backend).status is status

    @both_kinds
    @pytest.mark.parametrize("scale", [1e-20, 1e-10, 1e10, 1e20])
    def test_badly_scaled_rows(self, scale: float, integer: bool) -> None:
        A, sides = np.array([[scale, 2 * scale], [3 / scale, 1 / scale]]), [5 * scale, 5 / scale]
        assert_optimum(MILPProblem(A, sides, INF, 0, 9, integer, 1).solve(self.backend), 3)
        assert (
            MILPProblem(A, sides, INF, 0, 1, integer).solve(self.backend).status
            is Status.INFEASIBLE
        )

    def test_origin_of_a_contracting_cycle(self) -> None:
        A = [[1, -0.99, -0.1], [-0.99, 1, 0]]
        problem = MILPProblem(A, -INF, 0, 0, [100, 100, 1], [False, False, True])
        assert problem.solve(self.backend).status is Status.OPTIMAL

    @both_kinds
    def test_session_overrides_last_for_one_solve(self, integer: bool) -> None:
        with MILPProblem([[1, 1]], 2, 5, 0, 4, [integer, False], [1, 2]).load(
            self.backend
        ) as session:
            assert_optimum(session.solve(lower=[0, 3]), 6)
            assert session.solve(upper=[1, 0.5]).status is Status.INFEASIBLE
            assert_optimum(session.solve(lower=[3, 0]), 3)
            assert_optimum(session.solve([1, 0], maximize=True, upper=[9, 4]), 5, maximize=True)
            assert_optimum(session.solve(), 2)

    def test_threads(self) -> None:
        def least(side: int) -> MILPResult:
            problem = MILPProblem([[2, 4]], side, INF, 0, 99, side % 3 > 0, [1, 3])
            return problem.solve(self.backend, threads=1 + side % 2)

        with ThreadPoolExecutor(3) as pool:
            for side, result in enumerate(pool.map(least, range(12))):
                assert_optimum(result, math.ceil(side / 2) if side % 3 else side / 2)

    def test_planted_point_is_never_denied(self, capfd: pytest.CaptureFixture[str]) -> None:
        statuses = self._on_random_seeds(check_planted)
        assert statuses.count(Status.OPTIMAL) > len(statuses) / 2, "too few cases were decided"
        self._assert_silence(capfd)

    def test_small_problems_match_brute_force(self, capfd: pytest.CaptureFixture[str]) -> None:
        self._on_random_seeds(check_against_brute_force)
        self._assert_silence(capfd)

    def _assert_silence(self, capfd: pytest.CaptureFixture[str]) -> None:
        if self.silent:
            assert (printed := capfd.readouterr()) == ("", ""), printed

    def _on_random_seeds(self, check: Callable[[BackendLike, int], Status]) -> list[Status]:
        statuses = []

        @settings(
            max_examples=self.examples,
            derandomize=True,
            database=None,
            deadline=None,
            suppress_health_check=list(HealthCheck),
        )
        @given(st.integers(0, 2**32 - 1))
        def run(seed: int) -> None:
            statuses.append(check(self.backend, seed))

        run()
        return statuses
