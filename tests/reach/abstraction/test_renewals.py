"""A cart over a link that drops packets, against every sequence of drops."""

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.analyses.question import Question
from hz_engine.deadline import Deadline
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.reach.abstraction.graph import CellGraph
from hz_engine.reach.abstraction.renewals import Renewal
from hz_engine.sets.pieces.leaves import Budget
from tests.loops import box

STEPS, GAINS = 12, np.array([-4.0, -2.0])


def query(limit, dropped="link < 0.3 and misses < 2", seen=("x", "v"), held=0.0):
    plant = hz.NonlinearPlant(
        ["x", "v", "held", "misses"],
        ["u"],
        next=["x + 0.2 * v", "v + 0.2 * applied", "applied", "misses + 1 if dropped else 0"],
        let={"dropped": dropped, "applied": "held if dropped else u"},
        disturbances=["link"],
    )
    controller = hz.Controller(hz.Network([[GAINS]], [[0]]), observation=seen)
    loop = hz.ClosedLoop(plant, controller, process_noise=box([0], [1]))
    initial = box([-1, 0, held, 0], [-0.9, 0, held, 0])
    problem = hz.Problem(loop, STEPS, initial=initial, safe=loop.where(f"x <= {limit}"))
    return Question.of(Approximation(problem, Side.OUTER, Budget(None, Deadline()))).queries[0]


def overshoot(held):
    """The loop is linear for each sequence, so the ends of the initial set are the worst."""
    runs, most = np.array([[-1, 0, held, 0], [-0.9, 0, held, 0]]), -np.inf
    for _ in range(STEPS):
        sent = np.column_stack([runs[:, :2], runs[:, :2] @ GAINS, np.zeros(len(runs))])
        runs = np.vstack([sent, runs[runs[:, 3] < 2] + [0, 0, 0, 1]])
        runs[:, :2] += 0.2 * runs[:, 1:3]
        most = max(most, runs[:, 0].max())
    return most


@pytest.mark.parametrize("held", [0.0, 6.0])
@pytest.mark.parametrize("excess", [0.1, -1e-9])
def test_it_proves_a_miss_and_never_a_hit(held, excess):
    graph = CellGraph(query(overshoot(held) + excess, held=held), Deadline(), forgets=True)
    assert graph.follower.renewal.forgotten.tolist() == [False, False, True, True]
    while graph.busy and graph.followed < 2000:
        graph.advance(Deadline())
    assert (graph.proved > STEPS) == (excess > 0)


@pytest.mark.parametrize(
    "dropped",
    [
        "link < 0.3",
        "x < 0 and misses < 2",
        "link < u and misses < 2",
        "link < sqrt(2 - x) and misses < 2",
    ],
)
def test_there_is_no_renewal_unless_noise_brings_one_soon(dropped):
    assert Renewal.of(query(1, dropped), Deadline()) is None


def test_what_the_controller_sees_is_not_forgotten():
    renewal = Renewal.of(query(1, seen=("x", "v + held / 10")), Deadline())
    assert renewal.forgotten.tolist() == [False, False, False, True]
