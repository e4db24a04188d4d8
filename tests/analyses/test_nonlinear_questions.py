"""Margins, starts and all time, on loops whose answers are known in closed form."""

import math

import numpy as np
import pytest

from hz_engine import (
    ArgmaxController,
    ClosedLoop,
    LinearPlant,
    Network,
    NonlinearPlant,
    Polyhedron,
    Problem,
    classify_starts,
    margin,
    verify,
)
from tests.loops import box

IDLE = Network([[[0.0]]], [[0.0]])
UNIT = box([0], [1])


def above(level, scale=1):
    return Polyhedron.from_halfspaces([-scale], [-scale * level])


def squaring(**noises):
    law = {"x": "x**2 + u + w" if noises else "x**2 + u"}
    return ClosedLoop(
        NonlinearPlant(["x"], ["u"], next=law, disturbances=["w"][: len(noises)]), IDLE, **noises
    )


def decay():
    return ClosedLoop(NonlinearPlant(["x"], ["u"], derivative={"x": "u - x"}, dt=0.5), IDLE)


def circling(damping=0):
    """Half a turn in each period, so the samples miss the top."""
    law = {"x": f"-y - {damping} * x + u", "y": f"x - {damping} * y"}
    plant = NonlinearPlant(["x", "y"], ["u"], derivative=law, dt=math.pi)
    return ClosedLoop(plant, Network([[[0.0, 0.0]]], [[0.0]]))


def thermostat(**memory):
    """x⁺ = x / 2 + 1 below 1, and x / 2 above."""
    network = Network([[[-1.0], [1.0]]], [[1.0, -1.0]])
    networks = [network, network] if memory else network
    return ClosedLoop(LinearPlant([[0.5]], [[1]]), ArgmaxController(networks, [1, 0], **memory))


TOP = Polyhedron.from_halfspaces([0, -1], [-0.7])
ROOT = decay().where("x**2 >= 0.25")


@pytest.mark.parametrize(
    ("problem", "least"),
    [
        (Problem(squaring(), 2, initial=box([0], [1.1]), unsafe=above(2, 3)), 3 * (2 - 1.1**4)),
        (
            Problem(squaring(process_noise=box([-0.1], [0.1])), 2, initial=UNIT, unsafe=above(2)),
            0.69,
        ),
        (Problem(decay(), 2, initial=box([0], [0.4]), unsafe=ROOT), 0.25 - 0.16),
        (Problem(decay(), 2, initial=box([1], [2]), reach=box([-1], [1])), 1 - 2 / math.e),
        (Problem(thermostat(), 1, initial=box([0], [0.8]), safe=box([-1], [2])), 0.6),
    ],
)
def test_margins(problem, least):
    found = margin(problem, 1e-4, time_limit=30)
    assert found.reason is None
    assert found.upper - 1e-4 <= found.lower <= least <= found.upper + 1e-8


def test_the_worst_trajectory_ends_between_the_samples():
    found = margin(Problem(circling(), 1, initial=box([0.5, 0], [1, 0]), unsafe=TOP), 0.05)
    assert found.upper - 0.05 <= found.lower <= -0.3 <= found.upper + 1e-8
    assert found.trajectory.time == pytest.approx(math.pi / 2, abs=1e-3)


@pytest.mark.parametrize(
    ("problem", "edge"),
    [
        (Problem(squaring(), 2, initial=UNIT, goal=box([-1], [0.3])), 0.3**0.25),
        (
            Problem(
                squaring(process_noise=box([-0.1], [0.1])), 1, initial=UNIT, goal=box([-1], [0.3])
            ),
            0.2**0.5,
        ),
        (Problem(circling(), 1, initial=box([0, 0], [1, 0]), unsafe=TOP), 0.7),
        (Problem(decay(), 2, initial=UNIT, unsafe=ROOT, steps=(1, 2)), 0.5 * math.exp(0.5)),
        (Problem(decay(), 2, initial=UNIT, reach=box([-1], [0.2])), 0.2 * math.e),
        (Problem(thermostat(), 2, initial=box([0], [0.99]), goal=box([-1], [0.7])), 0.8),
    ],
)
def test_starts_are_safe_up_to_an_edge(problem, edge):
    found, width = (
        classify_starts(problem, 0.02, time_limit=30),
        problem.initial.bounding_box()[1][0],
    )
    direction = np.eye(problem.system.dim)[0]
    assert found.reason is None
    assert found.safe.support(direction) <= edge <= -found.unsafe.support(-direction)
    assert found.safe_share == pytest.approx(edge / width, abs=0.02)


@pytest.mark.parametrize(
    ("loop", "initial", "unsafe"),
    [
        (squaring(), box([0], [0.9]), above(0.95)),
        (squaring(process_noise=box([-0.1], [0.1])), box([0], [0.5]), above(0.6)),
        (decay(), box([0], [0.4]), ROOT),
        (thermostat(), box([0], [0.8]), above(1.7)),
    ],
)
def test_safe_for_all_time(loop, initial, unsafe):
    result = verify(Problem(loop, math.inf, initial=initial, unsafe=unsafe), time_limit=60)
    assert result.verdict == "safe", result.reason
    assert "for all time" in result.covers
    sets = result.invariant
    assert initial.is_subset_of(sets[0])
    for Z, k in list(zip(sets, sets.successors, strict=True))[-3:]:
        noise = None if loop.process_noise is None else [0.1]
        assert all(sets[k].contains(loop.step(x, noise)) for x in Z.sample(3))


def test_all_time_covers_the_time_between_samples():
    start = box([0.9, 0], [1, 0])
    result = verify(Problem(circling(0.1), math.inf, initial=start, unsafe=TOP), time_limit=60)
    assert result.verdict == "unsafe"
    assert 0 < result.counterexample.time < math.pi


def test_all_time_with_a_controller_that_remembers():
    """It heats until 1.5 and then cools until 0.5, so x stays between 0.4 and 1.6."""
    networks = [Network([[[-1.0], [1.0]]], [[edge, -edge]]) for edge in (1.5, 0.5)]
    loop = ClosedLoop(LinearPlant([[0.8]], [[1]]), ArgmaxController(networks, [0.4, 0], previous=0))

    def decided(lower, upper):
        return verify(Problem(loop, math.inf, initial=box([0.6], [1]), safe=box([lower], [upper])))

    assert decided(0.42, 2).verdict == decided(0, 1.58).verdict == "unsafe"
    (cells,) = decided(0.39, 1.61).invariant
    assert cells.contains([0.41]) and cells.contains([1.59]) and not cells.contains([1.62])
