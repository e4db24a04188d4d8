"""Counterexamples that neither sampling nor gradients find."""

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.deadline import Deadline
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.falsification import random_simulation
from hz_engine.search.points.strips import Strips
from hz_engine.search.strategies.box_tree import BoxTree
from hz_engine.search.strategies.strip_tree import StripTree
from tests.loops import queries_of

box = hz.Polyhedron.from_box
IDLE = hz.Network([[[0, 0]]], [[0]])


def wells(**sets):
    """Runs fall to x = ±1, but those within 1e-9 of a curve are still near 0 at step 50."""
    law = ["x + 0.5 * (x - x**3) + sin(y)", "0.3 * y + u"]
    loop = hz.ClosedLoop(hz.NonlinearPlant(["x", "y"], ["u"], next=law), IDLE)
    sets = {name: loop.where(each) for name, each in sets.items()}
    return hz.Problem(loop, 50, initial=box([-0.7, 0.05], [0.5, 0.2]), **sets)


def searched(problem, attempts=1):
    (query,) = queries_of(problem)
    assert random_simulation(query, Deadline()) is None
    strips = Strips(query, best := Incumbent.of(query))
    for _ in range(attempts):
        for _ in strips.attempt():
            if best.settled:
                return best.witness
    return None


def followed(problem, witness):
    states = [witness.start]
    for _ in range(witness.step):
        states.append(problem.system.step(states[-1]))
    return np.array(states)


@pytest.mark.parametrize("name", ["goal", "reach"])
def test_a_run_that_lingers_between_two_ways_is_found(name):
    problem = wells(**{name: "x**2 >= 0.8"})
    states = followed(problem, searched(problem))
    assert len(states) == 51 and states[-1, 0] ** 2 < 0.8


def test_a_staircase_is_climbed():
    """The score is flat on each of 200⁴ cells, and only one of them is unsafe."""
    names, aims = ["a", "b", "c", "d"], [17, 160, 71, 133]
    misses = " + ".join(f"abs(floor({x}) - {k})" for x, k in zip(names, aims, strict=True))
    plant = hz.NonlinearPlant([*names, "miss"], ["u"], next=[*names, misses + " + u"])
    loop = hz.ClosedLoop(plant, hz.Network([np.zeros((1, 5))], [[0]]))
    start = box([0, 0, 0, 0, 999], [200, 200, 200, 200, 999])
    problem = hz.Problem(loop, 2, initial=start, unsafe=loop.where("miss <= 0.5"))
    assert np.floor(searched(problem, 3).start[:4]).tolist() == aims


def test_fruitless_attempts_get_ever_fewer_turns():
    (query,) = queries_of(wells(safe="x**2 <= 4"))
    best = Incumbent.of(query)
    tree, rounds = StripTree(query, best, BoxTree(query, best)), 0
    while tree.effort < 10:
        tree.round(Deadline())
        rounds += 1
    assert best.witness is None and tree.proved == 0 and rounds < 150
