import math
from itertools import pairwise

import numpy as np
import pytest

from hz_engine import (
    ArgmaxController,
    ClosedLoop,
    Controller,
    Network,
    NonlinearPlant,
    Override,
    Polyhedron,
    Problem,
    verify,
)
from hz_engine.analyses.invariants import prover, verdict
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.model.lifting import augmented
from hz_engine.reach.basins import Ellipsoids, greatest_norm, retired
from hz_engine.search.basins.decrease import Basins, Claim
from tests.loops import box, queries_of

PD = Controller(Network([[[-2.0, -1.5]]], [[0]]))
START, ROOM = box([-1, -1], [1, 1]), box([-4, -4], [4, 4])
ROUND = Ellipsoids(np.zeros(2), np.eye(2), np.zeros(2))


def loop_of(x, y, controller=PD, *, dt=None, noise=None):
    names = {"states": ["x", "y"], "inputs": ["u"], "disturbances": ["w"] * (noise is not None)}
    law = {"next": [x, y]} if dt is None else {"derivative": [x, y], "dt": dt}
    return ClosedLoop(NonlinearPlant(**names, **law), controller, process_noise=noise)


def spiral(rate, extra="0"):
    """A turn that shrinks the Euclidean norm by exactly this rate, but for the extra term."""
    c, s = rate * math.cos(0.3), rate * math.sin(0.3)
    return loop_of(f"{c} * x - {s} * y + 1e-30 * sin(x) + {extra}", f"{s} * x + {c} * y")


def spike(x, y, width, height):
    return f"{height} * max(0, 1 - (abs(x - {x}) + abs(y - {y})) / {width})"


def basins_of(problem, effort=0.6):
    basins = Basins(queries_of(problem)[0], 200)
    while basins.busy and basins.effort < effort:
        basins.round(Deadline())
    return basins.found


def proves(loop, claim):
    (query,) = queries_of(Problem(loop, 1, initial=START, safe=ROOM))
    work = Basins(query, 1)._proved(ROUND, claim, 3000)
    with np.errstate(all="ignore"):
        while True:
            try:
                next(work)
            except StopIteration as end:
                return end.value


def points(*rows):
    return TaylorModels.of_intervals(np.array(rows, float), np.array(rows, float))


@pytest.fixture
def only_basins(monkeypatch):
    for name in ("_by_induction", "_by_tube", "_by_shrinking", "_first_steps"):
        monkeypatch.setattr(prover.Prover, name, lambda *_: None)
    for name in ("_searches", "_graphs"):
        monkeypatch.setattr(prover.Prover, name, lambda *_: ())
    monkeypatch.setattr(verdict, "ROUNDS", ((256, 1.0),))


LOOPS = {
    "smooth": loop_of("x + 0.1 * y", "y + 0.1 * (sin(x) + u)"),
    "a kink at rest": loop_of("x + 0.1 * y", "y + 0.1 * (sin(x) + u - 0.6 * max(y, 0))"),
    "noise": loop_of("x + 0.1 * y", "y + 0.1 * (sin(x) + u + w)", noise=box([-0.01], [0.02])),
    "a flow": loop_of("y", "sin(x) + u + 0.3", dt=0.1),
    "switching": loop_of(
        "0.8 * x + 0.1 * sin(y)",
        "0.7 * y + u",
        ArgmaxController(Network([[[0, 1], [0, -1]]], [[0, 0]]), [-0.02, 0.02]),
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_steps_do_what_a_basin_says(name):
    loop, random = LOOPS[name], np.random.default_rng(0)
    found = basins_of(Problem(loop, 50, initial=START, safe=ROOM), 0.25)
    assert found
    for basin in (each.basin for each in found):
        ways = random.normal(size=(4000, 2))
        radii = basin.radii[-1] * random.random(4000) ** 2
        local = ways * (radii / np.linalg.norm(ways, axis=1))[:, None]
        states = basin.shape.centre + np.linalg.solve(basin.shape.matrix, local.T).T
        noise = [random.choice([-0.01, 0.02], (4000, 1))] * (name == "noise")
        after = basin.shape.radii(loop.step(states, *noise))
        rates = np.array([0, *basin.rates])[np.searchsorted(basin.radii, radii)]
        assert (after <= np.maximum(rates * radii, basin.radii[0])).all()
    assert max(np.abs(it.basin.shape.axes).max() * it.basin.radii[-1] for it in found) > 0.3


def test_a_basin_in_twelve_dimensions():
    names = [f"x{k}" for k in range(12)]
    steps = [f"0.8 * {a} + 0.1 * sin({b})" for a, b in pairwise(names)]
    plant = NonlinearPlant(names, ["u"], next=[*steps, "0.8 * x11 + u"])
    loop = ClosedLoop(plant, Controller(Network([-0.05 * np.eye(1, 12)], [[0]])))
    ones = np.ones(12)
    found = basins_of(
        Problem(loop, 50, initial=box(-ones, ones), safe=box(-3 * ones, 3 * ones)), 0.25
    )
    assert retired(found, points(0.02 * ones), 0).all()


@pytest.mark.parametrize(("claimed", "holds"), [(0.8999, False), (0.9, False), (0.902, True)])
def test_no_rate_is_proved_that_is_not_met(claimed, holds):
    assert proves(spiral(0.9), Claim.of_shell(0.5, 1.0, claimed)) == holds


@pytest.mark.parametrize(("radius", "holds"), [(0.999, False), (1.1, True)])
def test_a_core_holds_its_noise(radius, holds):
    loop = loop_of("0.9 * x + w + 1e-30 * sin(x)", "0.5 * y", noise=box([-0.1], [0.1]))
    assert proves(loop, Claim.of_core(radius, 0.9)) == holds


@pytest.mark.parametrize(("x", "y"), [(0.501, 0.0), (0.7, -0.7), (0.999, 0.0), (0.6, 0.3)])
def test_a_thin_spike_anywhere_in_a_shell_is_seen(x, y):
    assert not proves(spiral(0.9, spike(x, y, 1e-4, 0.3)), Claim.of_shell(0.5, 1.0, 0.95))


def test_a_step_with_no_value_somewhere_is_no_decrease():
    hole = "1e-9 * sqrt((x - 0.7)**2 + y**2 - 1e-6)"
    assert not proves(spiral(0.9, hole), Claim.of_shell(0.5, 1.0, 0.95))


@pytest.mark.parametrize(("push", "holds"), [(0.0, True), (5.0, False)])
def test_every_action_before_counts(push, holds):
    rule = Override(previous=1, action=0, input=push)
    law = ArgmaxController(
        Network([[[0, 0], [0, 0]]], [[1, 0]]), [0.0, 0.0], overrides=[rule], previous=0
    )
    loop = loop_of("0.5 * sin(x) + u", "0.5 * y", law)
    assert proves(loop, Claim.of_core(1.0, 0.5)) == holds


def test_norms_are_bounded_from_above():
    random = np.random.default_rng(0)
    models = TaylorModels(random.normal(size=(5, 200, 3)), random.random((200, 3)))
    factors = random.choice([-1, 1], (300, 4))
    values = models.centre + np.tensordot(factors, models.terms[1:], 1)
    values += np.sign(values) * models.remainder
    assert (np.linalg.norm(values, axis=2) <= greatest_norm(models)).all()


@pytest.mark.parametrize("kind", ["safe", "goal", "reach"])
def test_no_state_retires_that_would_be_late(kind):
    loop, home = spiral(0.9), box([-0.1, -0.1], [0.1, 0.1])
    steps = {"steps": (20, 30)} if kind == "safe" else {}
    found = basins_of(Problem(loop, 30 if steps else 20, initial=START, **{kind: home}, **steps))
    states = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    for t in (0, 11, 19):
        done = retired(found, points(*states), t, kind == "reach")
        later = [states[done]]
        for _ in range(t, 30 if steps else 20):
            later.append(loop.step(later[-1]))
        inside = np.abs(later).max(axis=2) <= 0.1
        assert done.sum() > 10
        assert (inside.any(axis=0) if kind == "reach" else inside[20 - t :]).all()


def test_no_state_retires_that_fails_between_the_samples():
    # Each period is half a turn on a tall ellipse.
    loop = loop_of(f"-0.3 * x + {math.pi / 5} * y", f"-0.3 * y - {5 * math.pi} * x", dt=1.0)
    wall = Polyhedron.from_halfspaces([0, -1], [-1.0])
    found = basins_of(Problem(loop, 20, initial=box([-0.1, -0.1], [0.1, 0.1]), unsafe=wall), 2)
    assert retired(found, points([-0.02, 0], [-0.24, 0]), 0).tolist() == [True, False]


@pytest.mark.usefixtures("only_basins")
def test_two_equilibria_for_all_time():
    loop = loop_of("x + 0.3 * sin(x)", "0.5 * y")
    start = [box([1, -1], [2, 1]), box([-2, -1], [-1, 1])]
    result = verify(Problem(loop, math.inf, initial=start, unsafe=box([-0.5, -9], [0.5, 9])))
    assert result.verdict == "safe"


@pytest.mark.usefixtures("only_basins")
@pytest.mark.parametrize("step", [3, 14, 25])
@pytest.mark.parametrize("height", [0, 9])
def test_a_spike_that_one_run_meets_on_its_way_to_rest(step, height):
    state = np.array([[0.93, 0.04]])
    for _ in range(step):
        state = spiral(0.85).step(state)
    loop = spiral(0.85, spike(*state[0], 1e-5, height))
    result = verify(Problem(loop, math.inf, initial=box([0.9, 0], [1, 0.1]), safe=ROOM))
    assert (result.verdict == "safe") == (not height)


def test_every_run_arrives_by_the_step_that_is_given():
    loop, home = LOOPS["smooth"], box([-0.05, -0.05], [0.05, 0.05])
    result = verify(Problem(loop, math.inf, initial=START, reach=home, safe=ROOM))
    assert (result.verdict, result.to_dict()["arrived_by"]) == ("safe", result.arrived_by)
    states = [np.random.default_rng(0).uniform(-1, 1, (2000, 2))]
    for _ in range(result.arrived_by):
        states.append(loop.step(states[-1]))
    inside = np.abs(states).max(axis=2) <= 0.05
    assert inside.any(axis=0).all()
    assert result.arrived_by < 2 * inside.argmax(axis=0).max()


@pytest.mark.parametrize("width", [0.3, 1e-3])
def test_a_run_that_never_arrives_is_not_safe(width):
    # Starts in a strip around x = 0.731 are held there.
    loop = loop_of(f"0.5 * x + 0.3655 * clip(2 - abs(x - 0.731) / {width}, 0, 1)", "0.5 * sin(y)")
    result = verify(Problem(loop, math.inf, initial=START, reach=box([-0.1, -1], [0.1, 1])))
    assert (result.verdict, result.arrived_by) == ("unknown", None)
    assert "has not been in the reach set" in result.reason


def test_arriving_does_not_excuse_a_violation():
    sets = {"initial": START, "reach": ROOM, "safe": box([-1.1, -1.1], [1.1, 1.1])}
    assert verify(Problem(spiral(0.99), math.inf, **sets)).verdict == "unsafe"


def test_a_basin_holds_for_every_value_of_a_parameter():
    # It comes to rest at k, so only states near all such values may retire.
    plant = NonlinearPlant(["x"], next=["(sin(x - k) + 2 * k) / 2"], parameters={"k": (-0.1, 0.1)})
    for wall, count in ((0.099, 0), (0.4, 1)):
        sets = {"initial": box([-1], [1]), "safe": box([-wall], [wall]), "steps": (20, 30)}
        found = basins_of(augmented(Problem(ClosedLoop(plant), 30, **sets)))
        assert retired(found, points([0.05, 0.1]), 0).sum() == count


@pytest.mark.usefixtures("only_basins")
def test_the_sets_on_the_way_into_a_basin_hold_every_run():
    loop, home = LOOPS["smooth"], box([-0.3, -0.2], [0.3, 0.2])
    sets = verify(Problem(loop, math.inf, initial=START, safe=home, steps=(70, math.inf))).invariant
    states, k = np.array([[-1, -1], [1, 1], [1, -1], [0.3, 0.7]]), 0
    for t in range(len(sets) + 20):
        if not t % 16:
            assert all(map(sets[k].contains, states))
            assert t < 70 or sets[k].is_subset_of(home)
        states, k = loop.step(states), sets.successors[k]
