import math

import numpy as np
import pytest

from hz_engine import ClosedLoop, NonlinearPlant, Polyhedron, Problem, classify_starts
from hz_engine.analyses.starts import classification, merging, remainder
from hz_engine.analyses.starts.bisection import Bisection
from hz_engine.errors import TimeLimitError
from hz_engine.numerics.boxes import bisected
from hz_engine.search.schedule import Search
from tests.loops import box, depth_in_box, double_integrator, random_loop, trajectories

#: It comes to rest at π from the right of 0, and at −π from the left.
WELLS = ClosedLoop(NonlinearPlant(["x", "y"], [], next=["x + 0.6 * sin(x)", "0.5 * y"]))
STRIP = box([-1, -1], [2, 1])


@pytest.mark.parametrize(
    "sets",
    [
        {"reach": box([3, -0.1], [3.3, 0.1])},
        {"unsafe": Polyhedron.from_halfspaces([1, 0], [-3])},
        {"safe": box([3, -1], [4, 1]), "steps": (40, math.inf)},
    ],
)
def test_the_region_of_attraction_of_one_of_two_wells(sets):
    found = classify_starts(Problem(WELLS, math.inf, initial=STRIP, **sets), 0.03)
    assert found.reason is None
    assert 2 / 3 - 0.03 <= found.safe_share <= 2 / 3
    assert 1 / 3 - 0.03 <= found.unsafe_share <= 1 / 3
    assert found.safe.support([-1, 0]) < 0
    assert found.unsafe.support([1, 0]) < 0


def test_arriving_counts_only_where_nothing_fails_later():
    sets = {"reach": box([-2, -2], [3, 2]), "unsafe": Polyhedron.from_halfspaces([-1, 0], [-3.14])}
    found = classify_starts(Problem(WELLS, math.inf, initial=STRIP, **sets), 0.05)
    assert 1 / 3 - 0.05 <= found.safe_share <= 1 / 3


def test_starts_that_drift_away_are_on_neither_side():
    # From the left of −1 it goes ever further left, and never arrives.
    loop = ClosedLoop(NonlinearPlant(["x"], [], next=["x - 0.5 * tanh(x * (x + 1))"]))
    problem = Problem(loop, math.inf, initial=box([-2], [1]), reach=box([-0.1], [0.1]))
    found = classify_starts(problem, 0.01)
    assert (found.safe_share, found.unsafe_share) == pytest.approx((2 / 3, 0), abs=0.01)
    assert "neither to fail nor" in found.reason


def test_a_verdict_for_all_time_gives_the_whole_set():
    wall = Polyhedron.from_halfspaces([-1, 0], [-2])
    problem = Problem(double_integrator(), math.inf, initial=box([-1, 0], [1, 1]), unsafe=wall)
    assert classify_starts(problem).safe_share == 1


@pytest.mark.parametrize("aligned", [True, False])
def test_no_proved_box_meets_an_open_node(aligned):
    random, whole = np.random.default_rng(0), (np.zeros((1, 3)), np.array([[1.0, 2.0, 0.0]]))
    lower, upper = whole
    for _ in range(6):
        lower, upper, _ = bisected(lower, upper, random.random(lower.shape))
    lower, upper = lower[::3], upper[::3] + (not aligned) * 0.01 * np.array([1, 1, 0])
    proved, left = remainder.divided(whole, whole[1][0], [(lower, upper), whole])
    areas = [(b - a)[:, :2].prod(axis=1).sum() for a, b in (proved, left, (lower, upper))]
    assert areas[0] + areas[1] == pytest.approx(2)
    assert areas[1] <= areas[2] * (1 if aligned else 1.01) + 1e-12
    overlaps = np.minimum(proved[1][:, None], upper) - np.maximum(proved[0][:, None], lower)
    assert (overlaps[..., :2].min(axis=2) <= 0).all()


@pytest.mark.parametrize("staged", [True, False])
def test_what_a_stopped_search_has_proved_is_kept(monkeypatch, staged):
    loop = ClosedLoop(
        NonlinearPlant(2, 0, next=lambda x, *_: [x[0] * np.cos(4 * x[1]), np.sin(5 * x[0])])
    )
    if staged:
        loop = random_loop(np.random.default_rng(7), 2)
    starts = np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    states = trajectories(loop, starts, 3)[3]
    lower, upper = states[0] - 1e-4, states[0] + 1e-4
    round_, shares = Search.round, []

    def stopping(self, deadline):
        if (share := self._tree.proved_share() or 0) > 0.2:
            shares.append(share)
            raise TimeLimitError
        round_(self, deadline)

    monkeypatch.setattr(Search, "round", stopping)
    monkeypatch.setattr(classification, "_divide", lambda *_: "stopped")
    sets = {"initial": box([-1, -1], [1, 1]), "unsafe": box(lower, upper), "steps": (3, 3)}
    found = classify_starts(Problem(loop, 3, **sets))
    assert found.safe_share >= 0.85 * shares[0]
    assert not any(map(found.safe.contains, starts[depth_in_box(states, lower, upper) > 0]))


def test_a_graph_of_cells_proves_no_start_that_fails(monkeypatch):
    def unproved(self, boxes, deadline):
        self._entered += 0.1
        return np.zeros(len(boxes.lower), bool), np.zeros(boxes.lower.shape)

    monkeypatch.setattr(merging, "DELAY", 0.0)
    monkeypatch.setattr(Bisection, "_always_safe", unproved)
    wall = Polyhedron.from_halfspaces([1, 0], [-3])
    found = classify_starts(Problem(WELLS, 40, initial=STRIP, unsafe=wall), 0.05)
    assert 2 / 3 - 0.05 <= found.safe_share <= 2 / 3
    # From −1e-7 it takes under 40 steps to get to the wall.
    assert found.safe.support([-1, 0]) < 1e-7
    assert found.safe.volume() == pytest.approx(6 * found.safe_share)


def test_a_flat_node_on_the_edge_is_not_proved():
    whole, edge = (np.zeros((1, 2)), np.ones((1, 2))), (np.array([[1.0, 0]]), np.ones((1, 2)))
    (lower, upper), _ = remainder.divided(whole, np.ones(2), [edge])
    assert (upper - lower).prod(axis=1).sum() > 0.999
    assert upper[:, 0].max() < 1
