"""Loops that are nearly linear, or have curved sets, go to the strategies for stages."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.deadline import NEVER, Deadline
from hz_engine.geometry import deviation
from hz_engine.geometry.cells import Cells
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops.clip import Clip
from hz_engine.programs.query import NO_TARGETS, Query, Target, Targets
from hz_engine.programs.steps import Step
from hz_engine.reach import covers
from hz_engine.reach.readings import Readings
from hz_engine.reach.relaxation import with_stages
from hz_engine.search import planner
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.schedule import Allowance
from hz_engine.search.strategies.box_tree import BoxTree
from hz_engine.search.strategies.cell_tree import CellTree
from hz_engine.search.strategies.relaxed_tree import RelaxedTree
from hz_engine.search.workers.pool import Workers
from tests.loops import queries_of, random_network, trajectories

box = hz.Polyhedron.from_box
START, WALL = box([-1, 0], [1, 0.1]), box([-0.4, 2.5], [0.4, 9])


def fork(term="0"):
    """Runs part from x = 0, sixfold a step at first, and rise as they get away from it."""
    steer = hz.Network([[[1, 0], [-1, 0]], [[5, -5], [2, 2]]], [[0, 0], [0, 0]])
    plant = hz.NonlinearPlant(
        ["x", "y"], ["a", "b"], next={"x": f"x + a + {term}", "y": "0.5 * y + b"}
    )
    return hz.ClosedLoop(plant, hz.Controller(steer, (-1, 1)))


def by_relaxation(problem, score=-np.inf, gap=None):
    """Run the relaxation alone, and return it."""
    (query,) = queries_of(problem)
    query = replace(query, gap=gap)
    best = Incumbent.of(query, score)
    search = planner.planned(query, best, NEVER, backend=None, workers=Workers())
    tree = next(each for each in search._trees if isinstance(each, RelaxedTree))
    deadline = Deadline.after(60)
    while tree.busy and not best.settled:
        tree.round(deadline)
    return tree


def problem_of(loop, horizon=12, **sets):
    return hz.Problem(loop, horizon, initial=START, **sets)


# While |x| < 0.5 the second input is 2 |x|. So y stays below 2, and nears it only far from x = 0.
@pytest.mark.parametrize(
    ("term", "sets"),
    [
        ("0", {"unsafe": [WALL, "(x - 1000)**2 + y**2 <= 1"]}),
        ("0", {"unsafe": [WALL, "x**2 + (y - 2)**2 <= 0.25"]}),
        ("0", {"unsafe": [WALL], "safe": ["(x / 20)**2 + (y / 3)**2 <= 1"]}),
        ("0", {"unsafe": [WALL], "reach": [box([-99, -1], [99, 0.2])]}),
        ("0", {"goal": ["log(y + 1) <= 1.2"]}),
        ("-1e-9 * y * abs(y)", {"unsafe": [WALL]}),
        ("1e-4 * sin(y)", {"unsafe": [WALL, "x**2 + (y - 2)**2 <= 0.25"]}),
    ],
)
def test_a_relaxation_proves_every_target(term, sets):
    loop = fork(term)
    sets = {
        name: [loop.where(it) if isinstance(it, str) else it for it in members]
        for name, members in sets.items()
    }
    tree = by_relaxation(problem_of(loop, **sets))
    assert tree.proved == 13 and tree.rest is None and tree.best.witness is None


@pytest.mark.parametrize("term", ["1e-9 * log(5 - x)", "1e-9 * sqrt(5 - x)", "1e-12 / (x - 5)"])
def test_a_plant_that_may_have_no_value_is_not_proved(term):
    assert by_relaxation(problem_of(fork(term), unsafe=WALL)).proved < 13


def test_a_set_that_may_have_no_value_is_left_to_the_boxes():
    loop = fork()
    tree = by_relaxation(problem_of(loop, unsafe=[WALL, loop.where("log(5 - x) >= 100")]))
    assert tree.proved == 0 and tree.rest is not None
    assert not any(map(tree.rest.is_plain, tree.rest.targets[-1]))


def test_a_run_that_no_sample_is_near_is_found_in_a_curved_set():
    loop = fork()
    x, y = trajectories(loop, [[1e-7, 0.05]], 8)[-1, 0]
    speck = loop.where(f"(x - {x:.17g})**2 + (y - {y:.17g})**2 <= 1e-4")
    problem = problem_of(loop, 8, unsafe=[WALL, speck], steps=(8, 8))
    assert by_relaxation(problem).best.witness is not None
    assert speck.contains(hz.verify(problem).counterexample.states[-1], 1e-6)


def test_the_boxes_go_on_with_only_what_the_relaxation_left(monkeypatch):
    """Runs get to the band at different steps, so no one step will do."""
    loop, asked, real = fork(), [], BoxTree.__init__
    monkeypatch.setattr(planner, "RELAXING", Allowance(-1.0, 1e9, 1e9))
    monkeypatch.setattr(BoxTree, "__init__", lambda *it: asked.append(it[1]) or real(*it))
    band = box([3, -9], [4.1, 9])
    problem = hz.Problem(loop, 8, initial=box([0.01, 0], [2, 0.1]), unsafe=WALL, reach=band)
    assert hz.verify(problem).verdict == "safe"
    assert [sum(map(len, each.targets)) for each in asked] == [10, 1]


def test_the_relaxation_takes_over_from_boxes_that_give_up(monkeypatch):
    monkeypatch.setattr("hz_engine.search.tuning.BOX_MAX_DEPTH", 0)
    for other in (planner.InductionTree, planner.BasinTree, planner.RelayTree, planner.GraphTree):
        monkeypatch.setattr(other, "accepts", lambda _: False)
    problem = problem_of(fork("1e-9 * y**2"), unsafe=box([-0.1, 1.5], [0.1, 9]))
    assert hz.verify(problem).verdict == "safe"
    monkeypatch.setattr(planner.RelaxedTree, "accepts", lambda _: False)
    assert hz.verify(problem).verdict == "unknown"


def test_a_margin_is_that_of_the_linear_loop_but_for_the_small_term():
    plain = hz.margin(problem_of(fork(), 6, unsafe=WALL), 1e-4)
    tree = by_relaxation(problem_of(fork("1e-9 * y**2"), 6, unsafe=WALL), -9.0, 1e-4)
    assert tree.proved == 7 and -tree.best.score == pytest.approx(plain.upper, abs=3e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_polyhedra_hold_every_state_that_reaches_the_level(seed):
    random, loop = np.random.default_rng(seed), fork()
    where = ["x**2 + y**2 <= 1", ["sin(3 * x) * y >= 0.5", "x <= y"], "sqrt(x + 2) + y <= 1"]
    (query,) = queries_of(problem_of(loop, 1, unsafe=loop.where(where[seed % 3])))
    targets, level, points = (
        query.targets[1],
        0.1 - 0.3 * (seed // 3),
        random.normal(size=(9999, 2)),
    )
    scores = query.scores(targets, points)[0]
    clear = points[(scores < level - 0.5) & (points[:, 0] > -1)][:30]
    parts = covers.cover(query, targets[0], level, clear, Readings(query), NEVER)
    staged = Query(query.source, (), (), 0.0)
    parts = Targets(map(Target, parts))
    assert (staged.scores(parts, points[~(scores < level)]).max(axis=0) >= 0).all()
    assert (staged.scores(parts, clear).max(axis=0) < 0).all()


def relu_circuit(random, n):
    network = random_network(random, n, n, [6, 5])
    layers = list(zip(network.weights, network.biases, strict=True))
    relus = [Stage(2 * W, b, Clip(0 * b, 0 * b + np.inf)) for W, b in layers[:-1]]
    return Circuit.chain([*relus, Stage.affine(*layers[-1])])


@pytest.mark.parametrize("seed", range(16))
def test_cells_do_not_rule_out_what_only_a_remainder_reaches(seed):
    random, n, steps = np.random.default_rng(seed), 2 + seed % 2, 4
    step = Step(relu_circuit(random, n), remainder=np.full(n, 10.0 ** -(1 + seed % 4)))
    source, normal = box([-0.3] * n, [0.3] * (n - 1) + [-0.3 * (-1) ** seed]), random.normal(size=n)
    states = random.uniform(source.lower, source.upper, (20_000, n))
    states[:9999] = np.where(states[:9999] > 0, source.upper, source.lower)
    for _ in range(steps):
        states = step.circuit(states) + step.remainder * random.choice([-1, 1], states.shape)
    beyond = hz.Polyhedron.from_halfspaces(-normal, [-(states @ normal).max()])
    targets = (NO_TARGETS,) * steps + (Targets([Target(beyond)]),)
    query = Query(source, (Step(),) + (step,) * steps, targets, 1e-6)
    tree = CellTree(query, best := Incumbent.of(query))
    while tree.busy and best.doubt is None:
        tree.round(NEVER)
    assert best.doubt is not None


@pytest.mark.parametrize("seed", range(4))
def test_an_enlarged_cell_holds_its_deviations(seed):
    random = np.random.default_rng(seed)
    cells = Cells.box(np.zeros(3), np.array([1, 0.3, 10.0**-seed]))
    cells = cells.split(cells.data @ [1, 1, 1] - 0.7, keep_above=False)
    generators = 0.01 * random.normal(size=(4, 1, 3))
    data, rest = deviation.absorbed(cells, 0, generators)
    normals = random.normal(size=(3, 500)) * 10 ** random.uniform(-3, 0, (3, 500))
    signs = np.array(list(itertools.product([-1, 1], repeat=4)))
    moved = (cells.data[:, None] + signs @ generators[:, 0]).reshape(-1, 3)
    assert ((moved @ normals).max(0) <= (data @ normals).max(0) + rest @ np.abs(normals)).all()
    assert rest[0, 0] < 0.5 * np.abs(generators).sum(axis=0)[0, 0]


def hovering(**noise):
    """A double integrator in continuous time, whose position overshoots between two samples."""
    plant = hz.LinearPlant.from_continuous([[0, 1], [0, 0]], [0, 1], 1.0)
    return hz.ClosedLoop(
        plant, hz.Controller(hz.Network([[[-0.5, -1.5]]], [[0]]), (-2, 2)), **noise
    )


@pytest.mark.parametrize("noise", [None, hz.HybridZonotope.from_box([-0.01] * 2, [0.01] * 2)])
@pytest.mark.parametrize(("edge", "proved"), [(3.0, True), (0.3, False)])
def test_the_time_between_samples_is_relaxed_too(edge, proved, noise):
    """From x = 0 at a speed of 1, x is 1/3 after two thirds of a period, and 1/4 at its end."""
    problem = hz.Problem(
        hovering(process_noise=noise),
        6,
        initial=box([0, 0.99], [0.01, 1]),
        unsafe=box([edge, -9], [9, 9]),
        goal=box([-0.2, -0.2], [0.2, 0.2]),
        between_samples=True,
    )
    tree = by_relaxation(problem)
    assert (tree.proved == 7) == proved
    assert (tree.rest is None) == proved and (hz.verify(problem).verdict == "safe") == proved


def test_a_curved_set_that_no_run_meets_leaves_the_starts_exact():
    loop = fork()
    band, disc = box([2, -9], [2.5, 9]), loop.where("x**2 + (y - 4)**2 <= 1")
    plain, curved = (
        hz.classify_starts(problem_of(loop, 2, unsafe=it)) for it in (band, [band, disc])
    )
    assert curved.undecided_share == 0 < plain.safe_share < 1
    assert curved.safe_share == pytest.approx(plain.safe_share, abs=1e-12)
    met = problem_of(loop, 2, unsafe=[band, loop.where("(x + 3)**2 + (y - 1.5)**2 <= 0.25")])
    assert hz.classify_starts(met, 0.01).safe_share < plain.safe_share - 0.05


@pytest.mark.parametrize(("centre", "staged"), [(1000, True), (3, False)])
def test_a_far_set_becomes_walls_that_hold_it(centre, staged):
    loop = fork()
    (query,) = queries_of(problem_of(loop, 1, unsafe=loop.where(f"(x - {centre})**2 + y**2 <= 1")))
    found = with_stages(query, states := np.array([[-1.0, -1], [1, 1]]))
    assert (found is not None) == staged
    if staged:
        scores = found.scores(found.targets[1], np.vstack([2.9 * states, [centre - 1, 0]])).max(0)
        assert (scores >= 0).tolist() == [False, False, True]


def test_a_margin_counts_the_time_between_samples_in_a_relaxation(monkeypatch):
    monkeypatch.setattr(planner, "RELAXING", Allowance(-1.0, 1e9, 1e9))
    monkeypatch.setattr("hz_engine.analyses.margins.random_simulation", lambda *_: None)
    start, wall = box([0, 0.9], [0, 1]), box([1, -np.inf], [np.inf, np.inf])
    problem = hz.Problem(hovering(), 2, initial=start, unsafe=wall, between_samples=True)
    found = hz.margin(problem, 1e-3)
    assert found.lower <= 2 / 3 <= found.upper + 1e-9 and found.reason is None
