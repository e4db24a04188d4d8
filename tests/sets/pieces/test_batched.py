"""Sets with noise and sums, against their bare matrices, lattices and simulation."""

import itertools

import numpy as np
import pytest
import shapely
from scipy.ndimage import maximum_filter

from hz_engine import (
    ClosedLoop,
    HybridZonotope,
    LimitError,
    LinearPlant,
    Network,
    Polyhedron,
    TimeLimitError,
    backward_sets,
    forward_sets,
    graph,
)
from hz_engine.deadline import Deadline
from hz_engine.geometry.batches import ragged
from hz_engine.geometry.batches.circuits import Regions
from hz_engine.sets.hybrid_zonotope import unwrap
from hz_engine.sets.pieces.batched import Batched
from hz_engine.sets.pieces.leaves import Budget
from tests.loops import bare, box, double_integrator, random_network
from tests.sets.reference import DIRECTIONS, shape

union_of = HybridZonotope.union_of


def cube(radius, dim):
    return box([-radius] * dim, [radius] * dim)


def batch(Z, **options):
    route = Batched(Budget(None, Deadline()), **options)
    assert route.applies(unwrap(Z))
    return route.pieces(unwrap(Z))


def assert_same_as_its_matrices(Z):
    """Linear programs on the six matrices know nothing of the description."""
    found, expected = batch(Z), [piece.vertices() for piece in bare(Z).pieces()]
    assert bool(len(found)) == bool(expected)
    if not expected:
        return
    directions = np.random.default_rng(0).normal(size=(Z.dim, 20))
    extremes = (np.concatenate(expected) @ directions).max(axis=0)
    assert (found.points @ directions).max(axis=0) == pytest.approx(extremes, abs=1e-6)
    if Z.dim == 2:
        mine, theirs = shape(found.vertices), shape(expected)
        assert mine.buffer(1e-6).covers(theirs)
        assert theirs.buffer(1e-6).covers(mine)
        assert Z.volume() == pytest.approx(theirs.area, abs=1e-5)
    else:
        assert Z.volume() == pytest.approx(bare(Z).volume(), rel=1e-6, abs=1e-9)


def noisy_loop(seed, dim, kind):
    noises = {
        "process": {"process_noise": cube(0.1, dim)},
        "sensor": {"sensor_noise": cube(0.1, dim)},
        "both": {"process_noise": cube(0.05, dim), "sensor_noise": cube(0.1, dim)},
        "flat": {"process_noise": box([0] * dim, [0.2] + [0] * (dim - 1))},
        "two-valued": {"process_noise": cube(0, dim) | cube(0.02, dim) + np.full(dim, 0.2)},
    }
    random = np.random.default_rng(seed)
    plant = LinearPlant(np.eye(dim) + 0.3 * random.normal(size=(dim, dim)), random.normal(size=dim))
    return ClosedLoop(plant, random_network(random, dim, 1, [2]), **noises[kind])


@pytest.mark.parametrize("kind", ["process", "sensor", "both", "flat", "two-valued"])
@pytest.mark.parametrize(("dim", "steps", "seed"), [(1, 2, 5), (2, 1, 1)])
def test_noisy_reachable_sets_are_those_of_their_matrices(dim, steps, seed, kind):
    loop = noisy_loop(seed, dim, kind)
    assert_same_as_its_matrices(forward_sets(loop, cube(1, dim), steps)[steps])
    assert_same_as_its_matrices(backward_sets(loop, cube(0.5, dim), cube(2, dim), steps)[steps])


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_a_noisy_fold_has_a_known_volume(dim):
    # x⁺ = (|x₀|, x₁, …) + w maps boxes to boxes.
    first = np.vstack([np.eye(dim), -np.eye(dim)])
    last = np.hstack([np.eye(dim), np.diag([1] + [-1] * (dim - 1))])
    fold = Network([first, last], [np.zeros(2 * dim), np.zeros(dim)])
    loop = ClosedLoop(fold, process_noise=cube(0.1, dim))
    assert forward_sets(loop, cube(1, dim), 3)[3].volume() == pytest.approx(1.4 * 2.6 ** (dim - 1))
    target = box([1] + [-1] * (dim - 1), [2] + [1] * (dim - 1))
    P = backward_sets(loop, target, cube(5, dim), 2)[2]
    assert P.volume() == pytest.approx(2 * 1.4 * 2.4 ** (dim - 1))


def test_operations_on_noisy_sets():
    R = forward_sets(noisy_loop(1, 2, "process"), cube(1, 2), 1)[1]
    triangle = HybridZonotope.from_vertices([[0, 0], [1, 0.1], [0.3, 0.7]])
    zonotope = HybridZonotope.from_zonotope(0.1 * DIRECTIONS.T, [0, 0])
    line = R.project([0]) & (box([-3], [-1]) | box([0], [0.5]))
    for Z in (
        R + triangle,
        R + zonotope,
        R + bare(triangle | triangle + np.array([1, 0])),
        R | R + np.array([2, 1]),
        R & (R + np.array([0.5, 0.5])),
        R & Polyhedron.from_halfspaces([1, 1], 0.1),
        R & box([7, 7], [8, 8]),
        R.slice(0, 0.1),
        np.array([[1, 2], [2, 4]]) @ R,
        line.cartesian_product(box([0], [1])),
        graph(random_network(np.random.default_rng(0), 1, 1, [3]), line),
    ):
        assert_same_as_its_matrices(Z)
    assert (cube(1e9, 2) & R).volume() == pytest.approx(R.volume(), rel=1e-12)


def test_a_loaded_set_keeps_the_route(tmp_path):
    loop = double_integrator(process_noise=cube(0.05, 2), sensor_noise=cube(0.05, 2))
    P = backward_sets(loop, cube(0.5, 2), cube(5, 2), 6)[6]
    P.save(tmp_path / "P.npz")
    loaded = HybridZonotope.load(tmp_path / "P.npz")
    assert shape(batch(loaded).vertices).area == pytest.approx(P.volume(), rel=1e-6)


@pytest.mark.parametrize(("dim", "steps"), [(1, 12), (2, 8), (3, 4)])
def test_growth_between_obstacles_is_a_flood_on_the_lattice(dim, steps):
    cells = np.random.default_rng(dim).random([(30, 9, 4)[dim - 1]] * dim) < 0.75
    cells[(0,) * dim] = True
    free = union_of(box(3 * at, 3 * at + 3) for at in np.argwhere(cells))
    # A point for each corner, edge and face of the unit cubes, so that touching counts.
    open_points = np.zeros(6 * np.array(cells.shape) + 1, dtype=bool)
    for at in np.argwhere(cells):
        open_points[tuple(slice(6 * k, 6 * k + 7) for k in at)] = True
    reach, flood = cube(0, dim), np.zeros_like(open_points)
    flood[(0,) * dim] = True
    for _ in range(steps):
        reach = (reach + cube(2, dim)) & free
        flood = maximum_filter(flood, size=9, mode="constant") & open_points
    assert reach.volume() == pytest.approx(flood[(slice(1, None, 2),) * dim].sum())
    assert len(batch(reach)) <= 4 * cells.sum()


def test_the_number_of_pieces_follows_the_shape_and_not_the_steps():
    loop = double_integrator(process_noise=cube(0.3, 2))
    R, random = forward_sets(loop, cube(3, 2), 40)[40], np.random.default_rng(0)
    states = random.uniform(-3, 3, (500, 2))
    for _ in range(40):
        states = loop.step(states, random.choice([-0.3, 0.3], (500, 2)))
    pieces = batch(R)
    assert len(pieces) < 100
    assert shape(pieces.vertices).covers(shapely.multipoints(states))


def test_flat_pieces_slivers_and_holes_survive_merging():
    ring = [box([x, y], [x + 1, y + 1]) for x in range(5) for y in range(5) if (x, y) != (2, 2)]
    hole = box([2, 2], [3, 3]).difference(box([2.5, 2.4], [2.5 + 1e-8, 2.6]))
    odd = [box([5, 1], [9, 1]), box([7, 7], [7, 7]), box([-4, 2], [1, 2 + 1e-11])]
    Z = union_of([*ring, hole, *odd]) + cube(0, 2)
    pieces = batch(Z)
    assert len(pieces) < 12
    found = [shapely.MultiPoint(points).convex_hull for points in pieces.vertices]
    for point in ([9, 1], [7, 7], [-4, 2], [-4, 2 + 1e-11]):
        assert shapely.intersects(found, shapely.Point(point)).any()
    assert not shapely.intersects(found, shapely.Point(2.5 + 5e-9, 2.5)).any()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_sets_that_only_touch_still_meet(dim):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    grown = turn @ ((cube(0.1, dim) | cube(0.05, dim)) + cube(0.7, dim))
    Z = grown & turn @ box([0.8] * dim, [1] * dim)
    (piece,) = Z.pieces()
    assert piece.vertices() == pytest.approx(0.8 * turn.sum(axis=1)[None])
    assert Z.volume() == 0


def test_outer_pieces_hold_what_an_unstable_loop_makes_of_rounding():
    loop = ClosedLoop(Network([[[2, 0], [0, 2]]], [[-0.1, 0]]), process_noise=cube(0, 2))
    start = box([0.1, 0], [0.1, 0]) | box([0.1, 0], [0.1, 1e-12])
    R = forward_sets(loop, start + np.array([0.2, 0]) + np.array([-0.2, 0]), 30)[30]
    x = batch(R, outer=True).points[:, 0]
    assert 0.09 < x.min() < 0.1 < x.max() < 0.11


def test_a_long_chain_needs_no_recursion():
    Z = box([0], [1]) | box([5000], [5001])
    for _ in range(1500):
        Z = Z + box([0], [1])
    assert Z.volume() == pytest.approx(2 * 1501)


def test_outlines_split_the_domain_once(monkeypatch):
    splits, split = [], Regions.of
    monkeypatch.setattr(Regions, "of", lambda *given: splits.append(given) or split(*given))
    sets = backward_sets(double_integrator(process_noise=cube(0.05, 2)), cube(1, 2), cube(9, 2), 5)
    volumes = [outline.volume for outline in sets.outlines()]
    assert len(splits) == 1
    assert volumes == pytest.approx([P.volume() for P in sets[1:]])


def test_limits_hold_and_a_crowded_batch_falls_back(monkeypatch):
    Z = union_of(box([3 * k, 0], [3 * k + 1, 1]) for k in range(5)) + cube(0.5, 2)
    with pytest.raises(LimitError, match="more than 4 pieces"):
        Z.volume(limit=4)
    with pytest.raises(TimeLimitError):
        Z.volume(time_limit=0)
    monkeypatch.setattr(ragged, "MAX_ROWS", 10)
    assert Z.volume() == pytest.approx(20)


@pytest.mark.parametrize("dim", [3, 4])
def test_many_overlapping_boxes_have_the_volume_of_their_cells(dim):
    random, cells = np.random.default_rng(dim), set()
    lows = random.integers(0, 4, (14, dim))
    highs = lows + random.integers(1, 4, lows.shape)
    for low, high in zip(lows, highs, strict=True):
        cells |= set(itertools.product(*map(range, low, high + 1)))
    M = random.normal(size=(dim, dim))
    Z = M @ (union_of(map(box, lows, highs)) + box([0] * dim, [1] * dim))
    assert Z.volume() == pytest.approx(len(cells) * abs(np.linalg.det(M)))
