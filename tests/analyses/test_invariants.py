import math
import pickle
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from hz_engine import (
    ArgmaxController,
    ClosedLoop,
    HybridZonotope,
    InputError,
    LinearPlant,
    Network,
    Polyhedron,
    Problem,
    forward_sets,
    simulate,
    verify,
)
from hz_engine.analyses.invariants import cells, prover, tubes, verdict
from hz_engine.deadline import Deadline
from hz_engine.model.wiring import Wiring
from hz_engine.reach.horizon import (
    Flowpipe,
    one_step,
)
from tests.loops import box, double_integrator, random_loop

START = box([-1, 0], [1, 1])


def beyond(wall):
    return Polyhedron.from_halfspaces([-1, 0], [-wall])


def turn(factor, angle=0.3):
    return factor * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def spiral(factor, **noises):
    return ClosedLoop(Network([turn(factor)], [[0, 0]]), **noises)


def clipped(M):
    """x⁺ = M x, clipped to ±1."""
    n, ones = len(M), np.ones(len(M))
    layers = [np.vstack([M, M]), np.hstack([np.eye(n), -np.eye(n)])]
    return ClosedLoop(Network(layers, [np.append(ones, -ones), -ones]))


def checked(problem):
    """Return the invariant, once the ordinary queries have confirmed it."""
    result = verify(problem)
    assert result.verdict == "safe", result.reason
    sets = result.invariant
    for Z, k in zip(sets, sets.successors, strict=True):
        assert (Z & problem.unsafe).is_empty()
        assert forward_sets(problem.system, Z, 1)[1].is_subset_of(sets[k])
    return sets


@pytest.mark.parametrize("noise", [None, box([-0.01, -0.05], [0.01, 0.05])])
@pytest.mark.parametrize("without", ["_by_tube", "_by_search"])
def test_the_invariant_passes_a_one_step_check(monkeypatch, noise, without):
    monkeypatch.setattr(prover.Prover, without, lambda *_: None)
    monkeypatch.setattr(prover.Prover, "_by_cells", lambda *_: None)
    monkeypatch.setattr(prover.Prover, "_by_basin", lambda *_: None)
    loop = double_integrator(process_noise=noise)
    sets = checked(Problem(loop, math.inf, initial=START, unsafe=beyond(2)))
    assert START.is_subset_of(sets[0])
    assert len(pickle.loads(pickle.dumps(sets))) == len(sets)


@pytest.mark.parametrize(
    ("factor", "steps"), [(1.002, range(750, 780)), (1.0005, range(3000, 3060))]
)
def test_turns_that_look_alike_prove_nothing(factor, steps):
    problem = Problem(spiral(factor), math.inf, initial=box([0.9, 0], [1.1, 0]), unsafe=beyond(5))
    found = verify(problem).counterexample
    assert found.step in steps
    assert (np.linalg.matrix_power(turn(factor), found.step) @ found.states[0])[0] >= 5


def test_noise_that_only_resonance_makes_dangerous():
    loop = spiral(0.9, process_noise=box([-0.1, 0], [0.1, 0]))
    worst = 0.1 * np.abs(0.9 ** np.arange(500) * np.cos(0.3 * np.arange(500))).sum()
    origin = box([0, 0], [0, 0])
    near, far = (
        verify(Problem(loop, math.inf, initial=origin, unsafe=beyond(share * worst)))
        for share in (0.99, 2)
    )
    assert (near.verdict, far.verdict) == ("unsafe", "safe")


@pytest.mark.parametrize("share", [0.999, 1.02])
def test_a_wall_that_no_parallelotope_fits_behind(monkeypatch, share):
    for name in ("_by_tube", "_by_search", "_by_cells", "_by_basin", "_first_steps", "_replay"):
        monkeypatch.setattr(prover.Prover, name, lambda *_: None)
    monkeypatch.setattr(verdict, "ROUNDS", verdict.ROUNDS[:1])
    loop = spiral(0.7, process_noise=box([-0.1, 0], [0.1, 0]))
    worst = 0.1 * np.abs(0.7 ** np.arange(200) * np.cos(0.3 * np.arange(200))).sum()
    problem = Problem(loop, math.inf, initial=box([0, 0], [0.1, 0]), unsafe=beyond(share * worst))
    if share > 1:
        assert problem.initial.is_subset_of(checked(problem)[0])
    else:
        assert verify(problem).verdict == "unknown"


def test_a_loop_that_settles_slowly():
    start = box([0.9, -0.1], [1.1, 0.1])
    result = verify(Problem(spiral(0.995), math.inf, initial=start, unsafe=beyond(1.15)))
    assert result.verdict == "safe"


def test_a_limit_cycle_around_the_unsafe_set():
    loop, start = clipped(turn(1.5, 0.7)), box([0.8, 0], [0.9, 0.1])
    sets = checked(Problem(loop, math.inf, initial=start, unsafe=box([-0.2, -0.2], [0.2, 0.2])))
    assert sets[0].contains(simulate(loop, start, 300, 1).states[0, -1])


@pytest.mark.parametrize("first", [0, 3])
def test_cells_that_are_followed_for_several_steps(monkeypatch, first):
    monkeypatch.setattr(cells, "MAX_STEPS", 3)
    monkeypatch.setattr(
        prover.Prover, "_attempts", lambda it, *_: [(0, partial(it._by_cells, True, 50))]
    )
    loop = ClosedLoop(Network([[[0.9]]], [[0.1]]))
    problem = Problem(
        loop, math.inf, initial=box([0], [0.1]), unsafe=box([1.2], [9]), steps=(first, math.inf)
    )
    sets = checked(problem)
    assert problem.initial.is_subset_of(sets[0]) and len(sets) == (6 if first else 1)


@pytest.mark.parametrize(
    ("initial", "unsafe"),
    [
        ([box([0.4, 0], [0.5, 1]), box([-0.5, 0], [-0.4, 1])], box([-0.1, -9], [0.1, 9])),
        (START, beyond(3)),
    ],
)
def test_two_attractors(initial, unsafe):
    checked(Problem(clipped(np.diag([2, 0.5])), math.inf, initial=initial, unsafe=unsafe))


def test_a_safe_set_from_a_later_step_on():
    def decided(first):
        sets = {"initial": START, "safe": box([-0.1, -0.1], [0.1, 0.1])}
        return verify(Problem(double_integrator(), math.inf, steps=(first, math.inf), **sets))

    assert decided(12).verdict == "safe"
    assert decided(2).counterexample.step == 2


def test_a_switching_controller_that_settles_in_a_band(monkeypatch):
    monkeypatch.setattr(prover.Prover, "_by_relay", lambda *_: None)
    # Steps of 0.25 toward 0 bring x from 2 to ±0.25 by step 7, where it chatters for ever.
    law = ArgmaxController(Network([[[1], [-1]]], [[0, 0]]), [-0.25, 0.25])
    loop, sets = ClosedLoop(LinearPlant([[0.99]], [1]), law), {"safe": box([-0.4], [0.4])}

    def decided(first):
        return verify(
            Problem(loop, math.inf, initial=box([1], [2]), steps=(first, math.inf), **sets)
        )

    assert decided(6).verdict == "unsafe"
    invariant, states = decided(8).invariant, np.linspace(1, 2, 5)[:, None]
    assert invariant.successors == (*range(1, 9), 8)
    for t in range(11):
        assert all(map(invariant[min(t, 8)].contains, states))
        states = loop.step(states)


def test_states_that_drift_away_are_unknown(monkeypatch):
    monkeypatch.setattr(verdict, "ROUNDS", ((256, 0.5),))
    monkeypatch.setattr(prover, "HORIZON", 1000)
    loop = ClosedLoop(Network([np.eye(2)], [[-1, 0]]))
    result = verify(Problem(loop, math.inf, initial=START, unsafe=beyond(2)))
    assert (result.verdict, result.invariant, result.safe_through) == ("unknown", None, 1000)
    assert "keep growing" in result.reason


def test_a_slow_machine_gives_the_same_verdict(monkeypatch):
    # A round this short cuts every attempt off at once.
    monkeypatch.setattr(verdict, "ROUNDS", ((1024, 1e-6),))
    simulate_ = prover.Prover.simulate
    monkeypatch.setattr(prover.Prover, "simulate", lambda self, steps, _: simulate_(self, steps, 4))
    checked(Problem(double_integrator(), math.inf, initial=START, unsafe=beyond(2)))


def test_an_unsafe_set_with_no_known_faces_whose_box_holds_the_equilibrium():
    wall = HybridZonotope.from_zonotope([[2, 0.1, 0.1], [-2, 0.1, 0]], [1.5, 1.5])
    checked(Problem(spiral(0.8), math.inf, initial=box([-0.5, -0.5], [0.5, 0.5]), unsafe=wall))


def tube_from_the_unit_box(loop, generators, steps):
    ones = np.ones((1, loop.dim))
    query = one_step(Polyhedron.from_box(-ones[0], ones[0]), Wiring.of(loop).step)
    domain = tubes.LinearizingDomain(query, generators)
    pipe = Flowpipe(domain, domain.enclose(-ones, ones), [1] * steps, Deadline())
    return [tubes.Zonotope.of(domain.zonotope(pipe.sets)) for _ in pipe]


def test_each_set_of_a_tube_holds_the_image_of_the_last_once_generators_are_merged():
    sets = tube_from_the_unit_box(spiral(0.99, process_noise=box([-0.1, -0.1], [0.1, 0.1])), 6, 30)
    directions = np.random.default_rng(0).normal(size=(2, 200))
    for Z, following in pairwise(sets):
        image = np.vstack([Z.generators @ turn(0.99).T, 0.1 * np.eye(2)])
        widths = [np.abs(each @ directions).sum(axis=0) for each in (image, following.generators)]
        assert (widths[0] <= widths[1] + 1e-9).all()


@pytest.mark.parametrize("seed", range(8))
def test_a_tube_holds_every_run(seed):
    random, dim = np.random.default_rng(seed), 2 + seed % 2
    noise = box(np.full(dim, -0.05), np.full(dim, 0.02))
    loop = random_loop(random, dim, process_noise=noise)
    states = random.choice([-1, -0.3, 0.6, 1], (500, dim))
    directions = random.normal(size=(dim, 200))
    for Z in tube_from_the_unit_box(loop, tubes.TUBE_GENERATORS, 6):
        states = loop.step(states, random.choice([-0.05, 0.02], states.shape))
        assert ((states - Z.centre) @ directions <= np.abs(Z.generators @ directions).sum(0)).all()


def test_what_needs_an_end_is_refused():
    problem = Problem(double_integrator(), math.inf, initial=START, unsafe=beyond(2))
    with pytest.raises(InputError, match="method milp needs a number of steps"):
        verify(problem, method="milp")
    assert "time limit" in verify(problem, time_limit=0).reason
