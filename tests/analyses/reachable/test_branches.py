"""Reachable sets of loops with smooth functions, an argmax or continuous time."""

import numpy as np
import pytest
import shapely

import hz_engine as hz
from hz_engine.analyses.reachable.branches import Branches
from hz_engine.deadline import Deadline
from hz_engine.numerics import polyhedron
from tests.loops import bare, box

SMOOTH = ["tanh", "sigmoid", "softplus", "elu", "gelu", "silu", "relu"]
TERMS = [
    *("sin(2 * {})", "cos({})", "tanh({})", "exp({} / 3)", "({})**2", "({})**3 / 4", "abs({})"),
    *("{} * {}", "{} * {}", "min({}, {})", "max({}, {})", "({} - {})", "{} / (2 + ({})**2)"),
    *("log(1 + ({})**2)", "sqrt(1 + abs({}))", "tan(sin({}))", "atan2({}, 2 + cos({}))"),
]


def network(random, inputs, outputs, activation="relu", width=4):
    weights = [random.normal(size=(width, inputs)), random.normal(size=(outputs, width)) / 2]
    return hz.Network(
        weights, [random.normal(size=len(W)) / 2 for W in weights], [activation, "linear"]
    )


def expression(random, depth):
    if not depth:
        return random.choice(["x", "v", "u", "w", "(x + 0.5)"])
    term = str(random.choice(TERMS))
    return term.format(*(f"({expression(random, depth - 1)})" for _ in range(term.count("{}"))))


def random_loop(seed, depth=2):
    random = np.random.default_rng(seed)
    rules = [f"0.8 * {name} + 0.2 * {expression(random, depth)}" for name in "xv"]
    plant = hz.NonlinearPlant(["x", "v"], ["u"], next=rules, disturbances=["w"])
    seen = ["sin(x)", "x * v"] if seed % 3 == 0 else None
    net = network(random, 2, 1, SMOOTH[seed % len(SMOOTH)], 3)
    controller = hz.Controller(net, (-1, 1), observation=seen)
    return hz.ClosedLoop(plant, controller, process_noise=box([-0.02], [0.03]))


def pendulum(controller=None, **time):
    if controller is None:
        W = np.array([[1.0, 0.3], [-1, -0.3], [0.2, 1], [-0.2, -1], [1, 1]])
        controller = hz.Network([W, [[-0.6, 0.5, -0.3, 0.35, -0.2]]], [[0, 0, 0.1, 0, -0.5], [0]])
    rules = {"derivative": ["v", "2 * sin(x) + 6 * u"]}
    if not time:
        rules = {"next": ["x + 0.1 * v", "v + 0.1 * (2 * sin(x) + 6 * u)"]}
    return hz.ClosedLoop(hz.NonlinearPlant(["x", "v"], ["u"], **rules, **time), controller)


def holds(outline, points):
    shapes = shapely.STRtree([shapely.MultiPoint(each).convex_hull for each in outline.pieces])
    found, _ = shapes.query(shapely.points(points), "dwithin", distance=1e-9)
    return np.unique(found).size == len(points)


def check_one_step(loop, tolerance, reach=1.0):
    """The true successor is in the enclosure, and all of that is within the tolerance of it."""
    states = polyhedron.box(np.full(2, -reach), np.full(2, reach))
    (branch,) = Branches(loop, np.full(2, tolerance)).over(states, Deadline())
    random, step = np.random.default_rng(0), branch.wiring.step
    x = random.uniform(-1.1, 1.1, (1500, 2)).clip(-1, 1) * reach
    count = 0 if loop.process_noise is None else 1
    w = random.uniform(-0.02, 0.03, (len(x), count))
    true = loop.step(x, w if count else None)
    errors = np.tile(step.noise.upper[: step.noise.dim - count], (len(x), 1))
    low, high = (step.circuit(np.hstack([x, sign * errors, w])) for sign in (-1, 1))
    assert (np.maximum(low - true, true - high) <= 1e-12).all()
    assert (np.maximum(high - true, true - low) <= tolerance).all()


@pytest.mark.parametrize("seed", range(21))
def test_a_random_step_is_enclosed_to_its_tolerance(seed):
    check_one_step(random_loop(seed), 0.02)


@pytest.mark.parametrize(
    "rule",
    [
        "sqrt(x**2 + v**2)",
        "atan2(x - 2, v)",
        "atan2(v, x + 0.3 * v + 2) + atan2(v + 2, x)",
        "(x + 2)**-1.5 + (x + 1000) * (v - 1000) / 100",
        "2**x + (x - x) * sin(v)",
    ],
)
def test_awkward_formulas(rule):
    plant = hz.NonlinearPlant(["x", "v"], ["u"], next=[rule, "u"])
    check_one_step(hz.ClosedLoop(plant, network(np.random.default_rng(0), 2, 1)), 0.05)


@pytest.mark.parametrize(("dt", "tolerance"), [(0.01, 0.01), (0.05, 3e-3), (0.3, 0.01)])
def test_a_period_is_enclosed_to_its_tolerance(dt, tolerance):
    check_one_step(pendulum(dt=dt), tolerance)


@pytest.mark.parametrize("seed", range(8))
def test_trajectories_of_random_plants_lie_in_the_sets(seed):
    loop, random = random_loop(100 + seed, depth=1), np.random.default_rng(seed)
    states = [random.uniform(0.1, 0.3, (200, 2))]
    for _ in range(2):
        states.append(loop.step(states[-1], random.choice([-0.02, 0.03], (200, 1))))
    R = hz.forward_sets(loop, box([0.1, 0.1], [0.3, 0.3]), 2, tolerance=0.02)
    for (lower, upper), points in zip(R.boxes(time_limit=0), states, strict=True):
        assert ((lower <= points) & (points <= upper)).all()
    end = states[-1][0]
    P = hz.backward_sets(loop, box(end, end), box([-1, -1], [1, 1]), 2, tolerance=0.05)
    assert bare(R[2]).contains(end)
    assert R[2].contains(end)
    assert bare(P[2]).contains(states[0][0])
    assert not R[2].contains(states[-1].max(axis=0) + 0.1)


def starts_that_arrive(loop, lower, upper, steps, count=200_000):
    """Return those of many starts in [−1, 1]² that stay in it until they are in the box."""
    starts = states = np.random.default_rng(0).uniform(-1, 1, (count, 2))
    stay = np.ones(count, bool)
    for _ in range(steps):
        stay &= (np.abs(states) <= 1).all(axis=1)
        states = loop.step(states)
    return starts[stay & ((lower <= states) & (states <= upper)).all(axis=1)]


def test_the_fourth_backward_set_of_a_pendulum_is_outer_and_close(tmp_path):
    loop, target, domain = pendulum(), ([-0.1, -0.1], [0.1, 0.1]), box([-1, -1], [1, 1])
    P = hz.backward_sets(loop, box(*target), domain, 4, tolerance=1e-3)
    *_, outline = P.outlines()
    starts = starts_that_arrive(loop, *target, 4)
    assert not P.exact
    assert P.tolerance.tolist() == [1e-3, 1e-3]
    assert holds(outline, starts)
    assert outline.volume == pytest.approx(4 * len(starts) / 200_000, rel=0.1)
    assert len(set(np.diff([Z.n_binary for Z in P]))) == 1
    hz.save_sets(tmp_path / "sets.npz", {"P": P[4]})
    assert hz.load_sets(tmp_path / "sets.npz")["P"].volume() == pytest.approx(outline.volume)


def test_forward_sets_of_a_flow_hold_its_trajectories():
    loop, states = pendulum(dt=0.05), np.random.default_rng(0).uniform(0.3, 0.5, (300, 2))
    for outline in hz.forward_sets(loop, box([0.3, 0.3], [0.5, 0.5]), 3).outlines():
        states = loop.step(states)
        assert holds(outline, states)
        assert outline.volume < 1.3 * shapely.MultiPoint(states).convex_hull.area


def switching(activation="relu"):
    scores = network(np.random.default_rng(3), 2, 3, activation)
    return hz.ArgmaxController(scores, [-0.3, 0, 0.3])


@pytest.mark.parametrize("smooth", [False, True])
def test_sets_under_an_argmax(smooth):
    plant = hz.LinearPlant([[1, 0.1], [0, 1]], [[0], [0.6]])
    loop = pendulum(switching("tanh")) if smooth else hz.ClosedLoop(plant, switching())
    target, domain = ([-0.3, -0.3], [0.3, 0.3]), box([-1, -1], [1, 1])
    P = hz.backward_sets(loop, box(*target), domain, 2, tolerance=0.01)
    starts, (*_, outline) = starts_that_arrive(loop, *target, 2, 50_000), P.outlines()
    assert P.exact is not smooth
    assert holds(outline, starts)
    assert 0.99 < outline.volume / (4 * len(starts) / 50_000) < 1.1
    assert bare(P[2]).contains(starts[0])
    states = np.random.default_rng(0).uniform(-0.5, 0.5, (300, 2))
    assert len(set(loop.controller(states).ravel())) > 1
    R = hz.forward_sets(loop, box([-0.5, -0.5], [0.5, 0.5]), 2, tolerance=0.01)
    for outline in R.outlines():
        states = loop.step(states)
        assert holds(outline, states)
    assert bare(R[2]).contains(states[0])


def test_a_tie_counts_both_ways_and_sizes_grow_linearly():
    controller = hz.ArgmaxController(hz.Network([[[1.0], [-1.0]]], [[0, 0]]), [1.0, -2.0])
    loop = hz.ClosedLoop(hz.LinearPlant([[1.0]], [[1.0]]), controller)
    R = hz.forward_sets(loop, box([0], [0]), 12)
    for Z in (R[1], bare(R[1])):
        assert [Z.contains([x]) for x in (1, -2, 0)] == [True, True, False]
    assert R.exact
    assert R[12].n_continuous < 3 * R[6].n_continuous


def test_kinks_in_formulas_stay_exact():
    plant = hz.NonlinearPlant(["x"], ["u"], next=["min(abs(x), 0.5) + u"])
    R = hz.forward_sets(hz.ClosedLoop(plant, hz.Network([[[0.0]]], [[1]])), box([-1], [1]), 1)
    assert (R.exact, R.tolerance) == (True, None)
    np.testing.assert_allclose(np.ravel(list(R.boxes()[1])), [1, 1.5], atol=1e-8)


def test_a_budget_of_binaries_gives_a_superset():
    loop, target = pendulum(), ([-0.1, -0.1], [0.1, 0.1])
    P = hz.backward_sets(loop, box(*target), box([-1, -1], [1, 1]), 2, max_binaries=2)
    assert P[2].n_binary == 4
    assert all(P[2].contains(x) for x in starts_that_arrive(loop, *target, 2, 400))


@pytest.mark.parametrize("rule", ["log(x)", "1 / x", "sqrt(x)", "tan(2 * x)", "atan2(x, -1)"])
def test_a_set_on_which_the_plant_is_undefined_is_refused(rule):
    plant = hz.NonlinearPlant(["x"], ["u"], next=[rule])
    with pytest.raises(hz.InputError, match="is undefined or overflows"):
        hz.forward_sets(hz.ClosedLoop(plant, hz.Network([[[0.0]]], [[1]])), box([-1], [1]), 1)


@pytest.mark.parametrize("tolerance", [0, -1, np.nan, [1e-3] * 3, "fine"])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(hz.InputError, match="tolerance"):
        hz.forward_sets(pendulum(), box([0, 0], [1, 1]), 1, tolerance=tolerance)
