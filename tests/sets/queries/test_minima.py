"""Quadratic programs, against polygon geometry and against SciPy on each convex piece."""

import itertools

import numpy as np
import pytest
import shapely
from scipy import optimize, sparse

import hz_engine as hz
from hz_backends.highs import HighsBackend
from hz_engine import HybridZonotope, InputError, TimeLimitError
from hz_engine.milp import Backend, Outcome, Status
from hz_engine.milp.contract import QuadraticSolver
from hz_engine.sets.queries import corners, minima
from tests.loops import bare

box = HybridZonotope.from_box
RING = box([0, 0], [3, 3]).difference(box([1, 1], [2, 2]))


def least_on_hull(V, Q, q):
    """Return the least value by trying the stationary point of every simplex of the vertices."""
    best = np.inf
    for count in range(1, V.shape[1] + 2):
        for first, *rest in itertools.combinations(V, count):
            E = np.reshape(rest, (-1, first.size)) - first
            w = np.linalg.lstsq(E @ Q @ E.T, -E @ (Q @ first + q))[0]
            if (w >= 0).all() and w.sum() <= 1:
                z = first + w @ E
                best = min(best, z @ Q @ z / 2 + q @ z)
    return best


def check(found, Q, q, right, tolerance=1e-7):
    z = found.point
    assert found.upper == pytest.approx(z @ (Q @ z) / 2 + q @ z, rel=1e-12, abs=1e-12)
    assert found.lower <= right + 1e-12 * (1 + abs(right))
    assert [found.lower, found.upper] == pytest.approx([right] * 2, rel=tolerance, abs=tolerance)


def objective(random, dim):
    """Return a Q of any rank, and a q."""
    B = random.normal(size=(random.integers(dim + 1), dim))
    return B.T @ B, 2 * random.normal(size=dim)


def check_projections(Z, points):
    shape = shapely.union_all([shapely.MultiPoint(P.vertices()).convex_hull for P in Z.pieces()])
    for x in points:
        right = shapely.shortest_line(shape, shapely.Point(x)).coords[0]
        assert Z.nearest_point(x, 2) == pytest.approx(right, abs=1e-7)


@pytest.mark.parametrize("seed", range(24))
def test_unions_of_hulls_by_every_route(seed):
    random = np.random.default_rng(seed)
    dim = 1 + seed % 4
    # Few points make flat members.
    clouds = [
        random.normal(size=(random.integers(1, 6), dim)) + 2 * random.normal(size=dim)
        for _ in range(random.integers(1, 7))
    ]
    Z = HybridZonotope.union_of(map(HybridZonotope.from_vertices, clouds))
    M, v = random.normal(size=(dim, dim)), random.normal(size=dim)
    Q, q = objective(random, dim)
    right = min(least_on_hull(V, Q, q) for V in clouds)
    for same in (Z, bare(Z), Z & box([-50] * dim, [50] * dim)):
        check(found := same.minimize(Q, q), Q, q, right)
        assert Z.contains(found.point)
    moved = min(least_on_hull(V @ M.T + v, Q, q) for V in clouds)
    check((M @ Z + v).minimize(Q, q), Q, q, moved)


@pytest.mark.parametrize("seed", range(10))
def test_graphs_of_networks_by_tangents(seed, monkeypatch):
    random = np.random.default_rng(seed)
    weights = [random.normal(size=shape) for shape in ((3, 2), (3, 3), (1, 3))]
    network = hz.Network(weights, [random.normal(size=len(W)) / 2 for W in weights])
    Q, q = objective(random, 3)

    def graph():
        return hz.graph(network, box([-1, -1], [1, 1]))

    right = min(least_on_hull(P.vertices(), Q, q) for P in graph().pieces())
    check(graph().minimize(Q, q), Q, q, right)
    check(bare(graph()).minimize(Q, q), Q, q, right)
    monkeypatch.setattr(corners, "MAX_ENTRIES", 0)
    monkeypatch.setattr(minima, "FEW_BINARIES", -1)
    check(found := graph().minimize(Q, q), Q, q, right)
    assert network(found.point[:2]) == pytest.approx(found.point[2:])
    rough = graph().minimize(Q, q, gap=0.5)
    assert rough.lower <= right <= rough.upper + 1e-9 <= rough.lower + 0.5 + 2e-9


def test_a_graph_of_many_inputs():
    """The graph of Σ |xᵢ| is nearest to a point below it at a soft threshold of that point."""
    n = 9
    network = hz.Network(
        [np.vstack([np.eye(n), -np.eye(n)]), np.ones((1, 2 * n))], [[0] * 2 * n, [0]]
    )
    x = np.linspace(-0.9, 0.7, n)

    def shrunk(t):
        return np.sign(x) * np.maximum(np.abs(x) - t, 0)

    t = optimize.brentq(lambda t: np.abs(shrunk(t)).sum() - t, 0, 1, xtol=1e-14)
    found = hz.graph(network, box([-1] * n, [1] * n)).nearest_point([*x, 0], 2)
    assert found == pytest.approx([*shrunk(t), t], abs=1e-6)


@pytest.mark.parametrize("listed", [True, False])
def test_projections_onto_a_backward_set(listed, monkeypatch):
    if not listed:
        monkeypatch.setattr(corners, "MAX_ENTRIES", 0)
        monkeypatch.setattr(minima, "FEW_BINARIES", -1)
    folder = hz.__path__[0] + "/examples/pendulum"
    p = hz.load_problem(f"{folder}/pendulum.toml")
    Z = hz.backward_sets(p.system, p.target, p.domain, 6)[6]
    points = np.random.default_rng(0).uniform(-2, 2, (6, 2))
    check_projections(Z, [*points, Z.find_point()])
    check_projections(Z + box([-0.1, -0.1], [0.1, 0.1]), points[:2])


def test_projections_onto_the_papers_pendulum(shared):
    p = hz.load_problem(shared / "problems/pendulum.toml")
    Z = hz.backward_sets(p.system, p.unsafe, p.domain, 10)[10]
    check_projections(Z, np.random.default_rng(0).uniform(-2, 2, (40, 2)))


@pytest.mark.parametrize("seed", range(4))
def test_a_plan_is_the_best_of_all_sequences_of_regions(seed):
    random, steps = np.random.default_rng(seed), 3
    lows = np.sort(random.uniform(-2, 2, 3))
    free = HybridZonotope.union_of(box([low], [low + 0.4]) for low in lows)
    Z = free
    for _ in range(steps - 1):
        Z = Z.cartesian_product(free)
    D = np.diff(np.eye(steps), axis=0)
    Z = Z.intersection(box([-1.2] * 2, [1.2] * 2), D)
    Q, q = np.eye(steps) + D.T @ D, random.normal(0, 3, steps)
    results = [
        optimize.minimize(
            lambda z: z @ Q @ z / 2 + q @ z,
            each,
            jac=lambda z: Q @ z + q,
            bounds=[(low, low + 0.4) for low in each],
            constraints=optimize.LinearConstraint(D, -1.2, 1.2),
            method="SLSQP",
            tol=1e-13,
        )
        for each in itertools.product(lows, repeat=steps)
    ]
    right = min(r.fun for r in results if np.abs(D @ r.x).max() <= 1.2 + 1e-12)
    check(Z.minimize(sparse.csr_array(Q), q), Q, q, right)
    check(bare(Z).minimize(Q, q), Q, q, right)


@pytest.mark.parametrize("offset", [0, 1e6, -1e9])
@pytest.mark.parametrize("size", [1e-3, 1, 1e5])
@pytest.mark.parametrize("form", [lambda Z: Z, bare], ids=["described", "bare"])
def test_sizes_and_offsets(offset, size, form):
    Z = form(size * RING + [offset, offset])
    for x, right in (([1.4, 1.7], [1.4, 2]), ([5, 0.5], [3, 0.5]), ([0.5, 0.5], [0.5, 0.5])):
        found = Z.nearest_point(offset + size * np.array(x), 2)
        allowed = 1e-7 * size + 1e-13 * abs(offset)
        assert np.abs(found - offset - size * np.array(right)).max() <= allowed


def test_a_far_point_still_tells_near_pieces_apart():
    Z = box([0, 0], [1, 1]) | box([0, 2], [1.001, 3])
    for same in (Z, bare(Z), 1 * Z):
        assert same.nearest_point([1e7, 0.5], 2) == pytest.approx([1.001, 2])


def test_empty_sets():
    apart = box([0, 0], [1, 1]) & box([2, 2], [3, 3])
    hole = RING & box([1.2, 1.2], [1.8, 1.8])
    for Z in (HybridZonotope.empty(2), apart, hole, bare(apart), bare(hole)):
        found = Z.minimize(np.eye(2))
        assert (found.lower, found.upper, found.point) == (np.inf, np.inf, None)
        assert Z.nearest_point([0, 0], 2) is None


def test_flat_and_touching_sets():
    corner = box([0, 0], [0.1, 0.3]) & box([0.1, 0.3], [1, 1])
    edge = RING.slice(0, [3]) & box([0, 1], [9, 2])
    point = HybridZonotope.from_point([0.1, 0.3])
    for Z, right in ((corner, [0.1, 0.3]), (edge, [3, 2]), (point, [0.1, 0.3])):
        for same in (Z, bare(Z), (Z | Z) + [0, 0]):
            assert same.nearest_point([5, 5], 2) == pytest.approx(right)


def test_a_flat_objective_does_not_visit_every_choice():
    Z = RING
    for _ in range(15):
        Z = Z.cartesian_product(RING)
    found = Z.minimize(np.diag([1.0] + [0] * 31), [-5] + [0] * 31, time_limit=60)
    assert [found.lower, found.upper] == pytest.approx([-10.5, -10.5])


def test_no_time_gives_the_bounds_so_far():
    for Z in (1 * RING, bare(RING)):
        found = Z.minimize(np.eye(2), [-1.5, -1.5], time_limit=0)
        assert -np.inf < found.lower <= -2.125 <= found.upper
        with pytest.raises(TimeLimitError):
            Z.nearest_point([1.5, 1.5], 2, time_limit=0)


def test_a_singular_objective_in_very_different_units():
    units, v = np.array([1e-4, 1e4]), np.array([1.0, 2.0])
    Z = np.diag(units) @ box([1, 1], [2, 2])
    Q, q = np.outer(v / units, v / units), -4 * v / units
    check(Z.minimize(Q, q), Q, q, -8)


def test_only_the_symmetric_part_counts():
    Q, q = np.array([[2.0, 3], [-1, 2]]), np.array([-4.0, -4])
    check(box([-9, -9], [9, 9]).minimize(Q, q), Q, q, -16 / 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2], [2, 1]],), "eigenvalue -1; expected a positive semidefinite"),
        ((np.diag([1e6, -1e-3]),), "eigenvalue -0.001"),
        ((np.eye(3),), "Q has"),
        (([[np.nan, 0], [0, 1]],), "Q"),
        ((1e200 * np.eye(2),), "at most 1e100"),
        ((np.eye(2), [1]), "q has"),
        ((np.eye(2), None, -1), "gap is -1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        RING.minimize(*arguments)


class Released(Backend):
    """A plug-in that knows nothing of quadratic programs."""

    name = "released"
    version, load = HighsBackend.version, HighsBackend.load


class Unreliable(HighsBackend, QuadraticSolver):
    """It calls every quadratic program with rows of its own infeasible."""

    def quadratic(self):
        return self

    def solve(self, model, hessian, cost, time_limit):
        if (model.A.data == 1).all():
            return HighsBackend().quadratic().solve(model, hessian, cost, time_limit)
        return Outcome(Status.INFEASIBLE, multipliers=np.ones(model.A.shape[0]))


@pytest.mark.parametrize("backend", ["scip", Released(), Unreliable()])
def test_other_backends(backend):
    assert bare(RING).nearest_point([1.4, 1.7], 2, backend=backend) == pytest.approx([1.4, 2])
