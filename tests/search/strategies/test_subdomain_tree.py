"""The tree of ranges against the backend alone, with no help from simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hz_engine import ClosedLoop, Polyhedron, Problem, forward_sets, verify
from hz_engine.deadline import Deadline
from hz_engine.search import branch_and_bound
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.subdomain_tree import SubdomainTree
from tests.loops import (
    bare,
    box,
    double_integrator,
    queries_of,
    random_loop,
    random_network,
    randoms,
)


def searched(problem, rounds=400):
    (query,) = queries_of(problem)
    tree = SubdomainTree(query, Incumbent.of(query), None)
    for _ in range(rounds):
        if tree.busy and not tree.best.settled:
            tree.round(Deadline())
    return tree


def beyond(system, initial, steps, direction, value):
    unsafe = Polyhedron.from_halfspaces(-direction, -value)
    return Problem(system, steps, initial=initial, unsafe=unsafe, steps=(steps, steps))


@settings(max_examples=10)
@given(randoms, st.sampled_from([2, 5, 10]), st.booleans())
def test_either_side_of_the_extreme_is_told_apart(random, dim, slanted):
    system = random_loop(random, dim, process_noise=box([-0.05] * dim, [0.05] * dim))
    initial, direction = box([-1] * dim, [1] * dim), random.normal(size=dim)
    if slanted:
        initial &= Polyhedron.from_halfspaces(random.normal(size=(2, dim)), [0.3, 0.5])
    extreme = bare(forward_sets(system, initial, 3)[3]).support(direction)
    missed = searched(beyond(system, initial, 3, direction, extreme + 1e-3))
    assert not missed.busy and missed.best.doubt is None and missed.best.witness is None
    assert searched(beyond(system, initial, 3, direction, extreme - 1e-3)).best.settled


@settings(max_examples=10)
@given(randoms)
def test_a_small_box_that_a_run_ends_in_is_never_ruled_out(random):
    system, start = ClosedLoop(random_network(random, 9, 9, [12, 8])), random.choice([-1, 1], 9)
    end = system.step(system.step(start))
    problem = Problem(system, 2, initial=box([-1] * 9, [1] * 9), unsafe=box(end - 1e-7, end + 1e-7))
    tree = searched(problem, rounds=12)
    assert tree.best.settled or tree.proved <= 2


def test_every_step_of_a_long_noisy_horizon_is_proved():
    """Copies of a stable loop: too many states for cells or grids."""
    one = double_integrator()
    A, B = (np.kron(np.eye(5), M) for M in (one.plant.A, one.plant.B))
    inner = one.controller.network
    weights = [np.kron(np.eye(5), W) for W in inner.weights]
    network = type(inner)(weights, [np.zeros(len(W)) for W in weights])
    noise = box([-0.01] * 10, [0.01] * 10)
    system = ClosedLoop(type(one.plant)(A, B), network, process_noise=noise)
    initial = box([1, -0.1] * 5, [1.2, 0.1] * 5)
    problem = Problem(system, 200, initial=initial, safe=box([-1.5] * 10, [1.5] * 10))
    assert verify(problem).verdict == "safe"


@pytest.mark.parametrize("seed", range(3))
def test_a_support_value_is_the_backends(seed, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "random_simulation", lambda *_: None)
    random = np.random.default_rng(seed)
    system = ClosedLoop(random_network(random, 9, 9, [8]))
    R, direction = forward_sets(system, box([-1] * 9, [1] * 9), 2)[2], random.normal(size=9)
    found = R.support_interval(direction)
    assert found.upper == pytest.approx(bare(R).support(direction), abs=1e-5)
    assert found.upper - found.lower < 1e-5
    assert found.point @ direction == pytest.approx(found.lower)
