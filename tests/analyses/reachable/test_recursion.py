import json
import pickle
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hz_engine import (
    ClosedLoop,
    HybridZonotope,
    LimitError,
    Network,
    Polyhedron,
    TimeLimitError,
    UndecidedError,
    backward_sets,
    forward_sets,
    load_problem,
)
from hz_engine.analyses.reachable.recursion import backward_steps, forward_steps
from hz_engine.deadline import Deadline
from tests.loops import (
    bare,
    box,
    depth_in_box,
    double_integrator,
    random_loop,
    random_network,
    randoms,
    sizes,
    trajectories,
)

encodings = st.sampled_from(["paper", "compact"])
DOMAIN = box([-1, -1], [1, 1])


def margins(system, starts, steps, lower, upper):
    """Positive where a run stays in the domain and then ends in the box."""
    states = trajectories(system, starts, steps)
    return np.minimum(
        depth_in_box(states[:-1], -1, 1).min(0), depth_in_box(states[-1], lower, upper)
    )


def near_a_run(random, system, steps):
    end = trajectories(system, random.uniform(-0.5, 0.5, 2), steps)[-1]
    return end - 0.3, end + 0.3


@given(randoms, encodings, st.integers(1, 3))
def test_membership_is_what_simulation_says(random, encoding, steps):
    system = random_loop(random)
    target = near_a_run(random, system, steps)
    P = backward_sets(system, box(*target), DOMAIN, steps, encoding)[steps]
    starts = random.uniform(-1.1, 1.1, (300, 2))
    margin = margins(system, starts, steps, *target)
    for side in (1, -1):
        clear = np.flatnonzero(side * margin > 1e-4)
        for x in starts[clear[np.abs(margin[clear]).argsort()[:2]]]:
            assert P.contains(x) == bare(P).contains(x) == (side > 0)


@given(randoms)
def test_areas_are_what_sampling_says(random):
    system = random_loop(random)
    target = near_a_run(random, system, 3)
    sets = backward_sets(system, box(*target), DOMAIN, 3)
    starts = random.uniform(-1, 1, (40_000, 2))
    for t, outline in enumerate(sets.outlines(), 1):
        share = (margins(system, starts, t, *target) >= 0).mean()
        assert outline.volume == pytest.approx(4 * share, abs=0.05)
        assert outline.volume == pytest.approx(sets[t].volume(), abs=1e-9)


@settings(max_examples=8)
@given(randoms, encodings)
def test_the_matrices_have_the_area_that_the_enumeration_finds(random, encoding):
    system = random_loop(random)
    P = backward_sets(system, box(*near_a_run(random, system, 2)), DOMAIN, 2, encoding)[2]
    assert bare(P).volume() == pytest.approx(P.volume(), abs=1e-6)


@given(randoms, encodings)
def test_forward_sets_have_the_extremes_of_their_runs(random, encoding):
    system, direction = random_loop(random), random.normal(size=2)
    R = forward_sets(system, DOMAIN, 3, encoding)[3]
    axis = np.linspace(-1, 1, 201)
    ends = trajectories(system, np.reshape(np.meshgrid(axis, axis), (2, -1)).T, 3)[-1]
    value = R.support(direction)
    assert value >= (ends @ direction).max()
    assert value == pytest.approx(bare(R).support(direction), abs=1e-5)
    assert R.contains(ends[777])
    assert bare(R).contains(ends[777])


def test_a_fold_is_counted_once():
    absolute = Network([[[1, 0], [-1, 0], [0, 1]], [[1, 1, 0], [0, 0, 1]]], [[0, 0, 5], [0, -5]])
    (outline,) = forward_sets(ClosedLoop(absolute), DOMAIN, 1).outlines()
    assert (outline.count, outline.volume) == (2, pytest.approx(2))


def test_any_set_can_be_target_and_domain():
    system = double_integrator()
    halves = [box([-1, -1], [0, 1]), box([0, -1], [1, 1])]
    expected = [each.volume for each in backward_sets(system, DOMAIN, 3 * DOMAIN, 2).outlines()]
    for target, domain in [(halves, 3 * DOMAIN), (bare(halves[0] | halves[1]), bare(3 * DOMAIN))]:
        found = backward_sets(system, target, domain, 2).outlines()
        assert [each.volume for each in found] == pytest.approx(expected)


def test_an_unbounded_target_is_reached_outside_the_domain_too():
    doubling = ClosedLoop(Network([[[2.0]]], [[0]]))
    P = backward_sets(doubling, Polyhedron.from_box([1.5], [np.inf]), box([-1], [1]), 2)
    assert np.ravel(P[1].bounding_box()) == pytest.approx([0.75, 1])
    assert np.ravel(bare(P[2]).bounding_box()) == pytest.approx([0.375, 0.5], abs=1e-6)


def test_a_noisy_backward_set_holds_what_some_noise_brings_there():
    halving = ClosedLoop(Network([[[0.5]]], [[0]]), process_noise=box([-0.1], [0.2]))
    P = backward_sets(halving, box([1], [2]), box([-20], [20]), 2)[2]
    assert np.ravel(P.bounding_box()) == pytest.approx([2.8, 8.6], abs=1e-6)
    assert [P.contains([x]) for x in (2.79, 2.81, 8.59, 8.61)] == [False, True, True, False]


@pytest.mark.parametrize("steps", [1, 5, 1000])
def test_sizes_follow_the_papers_formulas(steps):
    system = ClosedLoop(random_network(np.random.default_rng(0), 2, 2, [12]))
    P = backward_sets(system, DOMAIN, DOMAIN, steps, "paper")[steps]
    assert sizes(P) == (steps * (2 + 6 * 12) + 2, steps * 12, steps * (5 * 12 + 2))
    assert P.Ac.shape == (P.n_constraints, P.n_continuous)
    assert sizes(pickle.loads(pickle.dumps(P))) == sizes(P)


def test_faces_that_move_past_every_float():
    shrinking = ClosedLoop(Network([np.diag([0.1, 1])], [[0, 0]]))
    assert backward_sets(shrinking, box([-1, 0], [1, 0.5]), DOMAIN, 320)[
        320
    ].volume() == pytest.approx(1)
    assert backward_sets(shrinking, box([1, 0], [2, 0.5]), DOMAIN, 320)[320].is_empty()


def test_a_badly_scaled_set_claims_no_point_outside_it():
    system = ClosedLoop(Network([np.eye(2)] * 2, [[0, 0]] * 2))
    P = backward_sets(system, box([0, 0.5], [1e9, 0.6]), box([-1e9, -1], [1e9, 1]), 1)[1]
    with suppress(UndecidedError):
        assert not P.contains([9e8, 0.65])
    assert P.contains([9e8, 0.55])


def test_saturation_costs_two_neurons():
    assert backward_sets(double_integrator(), DOMAIN, DOMAIN, 1, "paper")[1].n_binary == 2 + 2


def test_limits_stop_outlines():
    sets = backward_sets(double_integrator(), DOMAIN, 9 * DOMAIN, 5)
    with pytest.raises(LimitError, match="more than 2 pieces"):
        list(sets.outlines(limit=2))
    with pytest.raises(TimeLimitError):
        list(sets.outlines(time_limit=0))


def test_no_steps_leave_the_set_itself():
    for sets in (
        backward_sets(double_integrator(), DOMAIN, DOMAIN, 0),
        forward_sets(double_integrator(), DOMAIN, 0),
    ):
        assert [Z.volume() for Z in sets] == [4]
        assert not list(sets.outlines())


def test_an_empty_target_has_empty_backward_sets():
    sets = backward_sets(double_integrator(), HybridZonotope.empty(2), DOMAIN, 2)
    assert sets[2].is_empty()
    assert [each.volume for each in sets.outlines()] == [0, 0]


@pytest.mark.parametrize("name", ["pendulum", "double-integrator", "ground-robot-buggy"])
def test_reference_areas(shared, name):
    areas = json.loads((shared / "problems/expected.json").read_text())[name]["backward_areas"]
    problem = load_problem(shared / f"problems/{name}.toml")
    sets = backward_sets(problem.system, problem.target, problem.domain, len(areas), "paper")
    outlines = list(sets.outlines())
    assert [each.volume for each in outlines] == pytest.approx(areas, rel=1e-5)
    if name == "pendulum":
        assert [each.count for each in outlines[:5]] == [3, 7, 15, 25, 31]
        assert sizes(sets[5]) == (372, 60, 310)


@pytest.mark.parametrize("far", [10, 1e30])
def test_a_bounded_target_is_kept_whole_and_costs_no_precision(far):
    halving = ClosedLoop(Network([[[0.5]]], [[0]]))
    stated = Polyhedron.from_box([0.25], [far])
    implied = Polyhedron.from_halfspaces([[-2], [2]], [-0.5, 20])
    for target, end in ((stated, far), (implied, 10)):
        P = backward_sets(halving, target, box([-1], [1]), 1)
        assert P[0].support([1]) == pytest.approx(end)
        first = HybridZonotope(P[1].Gc, P[1].Gb, P[1].c, P[1].Ac, P[1].Ab, P[1].b)
        assert np.ravel(first.bounding_box()) == pytest.approx([0.5, 1], abs=1e-5)


def test_steps_come_one_at_a_time_until_the_deadline():
    loop, start = ClosedLoop(Network([[[0.5]]], [[0]])), box([-1], [1])
    for steps in (partial(forward_steps, loop, start), partial(backward_steps, loop, start, start)):
        early = list(islice(steps(100_000), 4))
        assert [len(sets) for sets in early] == [1, 2, 3, 4]
        assert early[1][-1] is early[3][1] and len(list(early[1].outlines())) == 1
        stopped = steps(100_000, deadline=Deadline.after(0))
        assert len(next(stopped)) == 1
        with pytest.raises(TimeLimitError):
            next(stopped)
