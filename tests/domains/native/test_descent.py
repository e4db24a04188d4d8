"""Cells that are pruned in machine code, against simulation and the enumeration in numpy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import hz_engine as hz
from hz_engine.deadline import Deadline
from hz_engine.domains.native import pruner, tables
from hz_engine.domains.native.loading import LOADER
from hz_engine.geometry.cells import Cells
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops.clip import Clip
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.polyhedron import box as faces_of_box
from hz_engine.programs.query import NO_TARGETS, Query, Target, Targets
from hz_engine.programs.steps import Step
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.cell_tree import CellTree
from tests.loops import box, random_network

pytestmark = pytest.mark.usefixtures("compiled")
FOREVER = Deadline.after(None)


def random_step(random, n, width):
    """ReLUs, saturations, ceilings and carried values, with a twin and a dead neuron."""
    stages, inputs = [], n
    for _ in range(random.integers(1, 3)):
        W, b = (
            random.normal(size=(width, inputs)) / np.sqrt(inputs),
            0.3 * random.normal(size=width),
        )
        W[1], b[1], W[2] = W[0], b[0], 0.0
        limits = np.array(
            [[0, np.inf], [0, np.inf], [-0.3, 0.4], [-np.inf, 0.2], [-np.inf, np.inf]]
        )
        stages.append(Stage(W, b, Clip(*limits[random.integers(0, 5, width)].T)))
        inputs = width
    last = Stage.affine(1.5 * random.normal(size=(n, width)) / np.sqrt(width), np.zeros(n))
    return Step(Circuit((*stages, last)))


def random_query(random, d, width=9, steps=None):
    """Return a query with requirements and targets on the way, with sampled starts and scores."""
    n, count = max(d, 2), steps or random.integers(1, 4)
    radius = np.r_[np.full(d, 1.0 if d < 5 else 0.4), np.zeros(n - d)]
    starts = states = (random.uniform(-1.2, 1.2, (4000, n)).clip(-1, 1)) * radius
    chain, targets, scores = [], [], np.full(len(starts), -np.inf)
    alive = np.ones(len(starts), bool)
    for t in range(count):
        step, own = random_step(random, n, width), []
        states = step.circuit(states)
        if random.random() < 0.5:
            H = random.normal(size=(2, n))
            h = np.quantile(states[alive] @ H.T, 0.8, axis=0) + 1e-3
            step = replace(step, require=Polyhedron.from_halfspaces(H, h))
            alive &= (states @ H.T <= h).all(axis=1)
        for _ in range(random.integers(t == count - 1, 3)):
            H = random.normal(size=(random.integers(1, 4), n))
            h = np.quantile(states @ H.T, 0.1, axis=0)
            own.append(Target(Polyhedron.from_halfspaces(H, h)))
            normals, offsets = own[-1].faces
            slacks = (offsets - states @ normals.T).min(axis=1)
            scores = np.maximum(scores, np.where(alive, slacks, -np.inf))
        chain.append(step)
        targets.append(Targets(own) if own else NO_TARGETS)
    query = Query(faces_of_box(-radius, radius), tuple(chain), tuple(targets), 1e-6, 0.0)
    return query, starts, scores


def descended(query, level, drift=0.0):
    """Return what one descent leaves of the source. Its data is the start, twice."""
    cells = Cells.box(query.source.lower, query.source.upper)
    cells = cells.carrying(np.hstack([cells.data, cells.data]))
    each = pruner.Pruner(tables.tabulated(query), LOADER.routines().descend)
    errors = np.full((1, query.source.dim), drift)
    return each(0, cells, errors, np.zeros(1, np.intp), np.full(1, np.inf), level, 40)


def finished(query, score=-np.inf):
    tree = CellTree(query, Incumbent.of(query, score))
    while tree.busy:
        tree.round(FOREVER)
    return tree.best


@pytest.mark.parametrize("d", [2, 3, 4])
def test_every_run_that_reaches_the_level_is_in_a_cell_whose_bound_holds(d):
    dropped = 0
    for seed in range(25):
        query, starts, scores = random_query(np.random.default_rng([d, seed]), d)
        level = np.sort(scores)[-40]
        rest, chosen = descended(query, level), scores >= level
        bounds = np.full(chosen.sum(), -np.inf)
        for vertices, bound in zip(
            np.split(rest.cells.data, rest.cells.starts[1:]), rest.bounds, strict=True
        ):
            planes = ConvexHull(vertices[:, :d], qhull_options="QJ").equations
            inside = (starts[chosen] @ planes[:, :-1].T + planes[:, -1]).max(axis=1) < 1e-7
            bounds[inside] = np.maximum(bounds[inside], bound)
        assert (bounds >= scores[chosen]).all(), seed
        dropped += rest.dropped
    assert dropped > 100


def test_the_parts_fill_the_cell_and_can_be_split_again():
    query, _, _ = random_query(np.random.default_rng(0), 3, steps=1)
    anywhere = (Targets([Target.anywhere(3)]),)
    query = replace(query, steps=(replace(query.steps[0], require=None),), targets=anywhere)
    cells = descended(query, 0.0).cells
    assert len(cells) > 20
    cells = cells.split(cells.data[:, :3] @ [0.3, -0.5, 0.7] - 0.1)
    hulls = (
        ConvexHull(V[:, :3], qhull_options="QJ") for V in np.split(cells.data, cells.starts[1:])
    )
    assert sum(hull.volume for hull in hulls) == pytest.approx(8, abs=1e-6)


@pytest.mark.parametrize("d", range(1, 9))
def test_an_optimum_is_that_of_the_enumeration_in_numpy(d, monkeypatch):
    for seed in range(8 if d < 7 else 2):
        query, _, scores = random_query(np.random.default_rng([seed, d]), d, 9 if d < 4 else 5)
        found = finished(query, scores.max() - 0.05)
        with monkeypatch.context() as patch:
            patch.setenv("HZ_COMPILED", "never")
            expected = finished(query, scores.max() - 0.05)
        assert found.score >= scores.max() - 1e-9
        assert found.score == pytest.approx(expected.score, abs=1e-8)


def test_generators_that_are_reduced_between_steps_still_hold_every_run(monkeypatch):
    monkeypatch.setattr(tables, "SURPLUS", 26)
    monkeypatch.setattr(tables, "PRODUCTS", 0)
    for seed in range(6):
        query, _, scores = random_query(np.random.default_rng(seed), 2, 40, 3)
        assert finished(query, scores.max() - 1e-6).score >= scores.max() - 1e-9


def ridge(width):
    """Return the query for −|x| / 2, at whose peak all of `width` generators are extreme."""
    relu = Clip(np.zeros(width), np.full(width, np.inf))
    signs = np.resize([1.0, -1.0], (width, 1))
    stages = Stage(signs, np.zeros(width), relu), Stage.affine(-abs(signs.T) / width, np.zeros(1))
    steps = Step(Circuit(stages)), Step(Circuit((Stage.affine(np.eye(1), np.zeros(1)),)))
    targets = NO_TARGETS, Targets([Target(Polyhedron.from_halfspaces([-1], 0))])
    return Query(faces_of_box(-np.ones(1), np.ones(1)), steps, targets, 1e-6, 0.0)


def test_a_reduction_keeps_a_peak_at_which_it_is_tight(monkeypatch):
    monkeypatch.setattr(tables, "PRODUCTS", 0)
    assert len(descended(ridge(200), 0.0).cells)
    assert not len(descended(ridge(200), 1e-9).cells)


def test_a_cell_is_kept_if_only_its_drift_reaches_the_level():
    query = ridge(2)
    query = replace(query, source=faces_of_box(np.ones(1), np.full(1, 2.0)))
    assert len(descended(query, -0.45, drift=0.11).cells)
    assert not len(descended(query, -0.45, drift=0.09).cells)


def test_a_reduction_of_states_that_are_all_saturated_keeps_the_runs_that_touch():
    random, width = np.random.default_rng(0), 160
    relu, limit = Clip(np.zeros(width), np.full(width, np.inf)), Clip(-np.ones(2), np.ones(2))
    stages = (
        Stage(random.normal(size=(width, 2)), random.normal(size=width), relu),
        Stage(random.normal(size=(width, width)) / width, np.full(width, 5.0), relu),
        Stage(random.normal(size=(2, width)) / width, np.full(2, 20.0), limit),
    )
    steps = Step(Circuit(stages)), Step(Circuit((Stage.affine(np.eye(2) / 2, np.zeros(2)),)))
    targets = NO_TARGETS, Targets([Target(Polyhedron.from_halfspaces([-1, 0], -0.5))])
    rest = descended(Query(faces_of_box(-np.ones(2), np.ones(2)), steps, targets, 1e-6, 0.0), 0.0)
    assert rest.nodes > 1 and rest.dropped == 0


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_a_target_that_only_touches_the_range_of_a_network_is_not_missed(offset):
    for seed in range(6):
        network = random_network(np.random.default_rng(seed), 3, 3, [12, 12])
        W, b = list(network.weights), list(network.biases)
        b[0] = b[0] - offset * W[0].sum(axis=1)
        loop, initial = hz.ClosedLoop(hz.Network(W, b)), box([offset - 1] * 3, [offset + 1] * 3)
        reached = hz.forward_sets(loop, initial, 1)[1].support_interval([1, 0, 0]).lower
        for margin, safe in ((-1e-9, False), (0.0, False), (1e-2, True)):
            unsafe = Polyhedron.from_halfspaces([-1, 0, 0], -reached - margin)
            problem = hz.Problem(loop, 1, initial=initial, unsafe=unsafe, steps=(1, 1))
            assert (hz.verify(problem).verdict == "safe") == safe


def test_bounds_that_crowd_the_ledger_are_left_to_numpy():
    query, _, scores = random_query(np.random.default_rng(1), 2, 500, 6)
    rest = descended(replace(query, targets=(NO_TARGETS,) * 5 + query.targets[5:]), scores.max())
    assert rest.crowded and rest.through.all() and rest.nodes == 1


def test_a_query_that_is_too_wide_has_no_tables():
    query, _, _ = random_query(np.random.default_rng(0), 2, tables.MAX_WIDTH + 1, 1)
    assert tables.tabulated(query) is None
