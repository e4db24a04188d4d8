"""Programs against the six matrices of the same set, each solved as a MILP by scipy alone."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from hz_engine import (
    ClosedLoop,
    HybridZonotope,
    Network,
    Polyhedron,
    backward_sets,
    forward_sets,
    graph,
)
from hz_engine.graphs.ops.affine import dense
from hz_engine.programs import compiling
from hz_engine.programs.steps import Lifted
from hz_engine.sets.hybrid_zonotope import unwrap
from tests.loops import bare, box, double_integrator

SQUARE = box([-1, -1], [1, 1])
COLUMNS, BIG = 200, 200.0


def programs(Z):
    return list(compiling.programs(unwrap(Z).description))


class Runs:
    """A MILP in which a value is a row of coefficients. The first column is the constant 1."""

    def __init__(self):
        self.columns, self.rows = [(1, 1, 0)], []
        self.one = np.eye(1, COLUMNS)[0]

    def new(self, lower, upper, integer):
        first = len(self.columns)
        self.columns += np.broadcast(lower, upper, integer)
        return np.eye(COLUMNS)[first : len(self.columns)]

    def require(self, values, lower, upper):
        limits = np.broadcast(np.zeros(len(values)), lower, upper)
        self.rows += [(row, low, high) for row, (_, low, high) in zip(values, limits, strict=True)]

    def inside(self, values, P):
        self.require(values, P.lower, P.upper)
        self.require(P.H @ values, -np.inf, P.h)

    def point(self, region):
        if isinstance(region, Lifted):
            y = self.new(region.lower, region.upper, region.integer)
            self.require(region.A @ y, region.b, region.b)
            return region.G @ y + np.outer(region.c, self.one)
        self.inside(values := self.new(region.lower, region.upper, 0), region)
        return values

    def through(self, circuit, values):
        for stage in circuit.stages:
            values = dense(stage.W) @ values + np.outer(stage.b, self.one)
            assert (stage.activation.upper == np.inf).all()
            for i in np.flatnonzero(stage.activation.lower == 0):
                y, on = self.new([0, 0], [BIG, 1], [0, 1])
                gap = y - values[i]
                self.require([-gap, gap + BIG * on, y - BIG * on], -np.inf, [0, BIG, 0])
                values[i] = y
        return values

    def greatest(self, value):
        self.require([self.one], 1, 1)
        lower, upper, integer = np.array(self.columns, float).T
        A, low, high = map(np.array, zip(*self.rows, strict=True))
        n, options = lower.size, {"mip_rel_gap": 0, "presolve": False}
        rows = LinearConstraint(A[:, :n], low, high)
        found = milp(
            -value[:n],
            constraints=rows,
            bounds=Bounds(lower, upper),
            integrality=integer,
            options=options,
        )
        assert found.status in (0, 2)
        return -np.inf if found.status else -found.fun


def support(program, direction):
    runs = Runs()
    state = runs.point(program.source)
    for k, step in enumerate(program.steps):
        if step.noise is not None:
            state = np.vstack([state, runs.point(step.noise)])
        state = runs.through(step.circuit, state)
        if step.require is not None:
            runs.inside(state, step.require)
        if k == program.emit:
            value = direction @ runs.through(program.output, state)
    return runs.greatest(value)


def drawn(random, depth):
    """Return a set in the plane, made by operations of every kind."""

    def matrix(rows=2, columns=2):
        return random.normal(size=(rows, columns)) / 1.5

    def other():
        return drawn(random, random.integers(depth))

    def relus(inputs, outputs):
        return Network([matrix(2, inputs), matrix(outputs)], [matrix()[0], matrix(outputs)[:, 0]])

    def loop():
        return ClosedLoop(relus(2, 2), process_noise=random.choice([None, 0.2 * drawn(random, 0)]))

    if not depth:
        makers = [
            lambda: box(-random.uniform(0.3, 2, 2), random.uniform(0.3, 2, 2)),
            lambda: HybridZonotope.from_vertices(2 * matrix(random.integers(1, 6))),
            lambda: HybridZonotope.from_zonotope(matrix(2, random.integers(1, 4)), [0, 0]),
            lambda: bare(SQUARE.halfspace_intersection(matrix(1), 0.3)),
        ]
    else:
        Z = drawn(random, depth - 1)
        makers = [
            lambda: matrix() @ Z,
            lambda: Z + matrix()[0] / 2,
            lambda: Z + other(),
            lambda: Z | other(),
            lambda: Z & other(),
            lambda: other() & Z,
            lambda: Z.intersection(other(), matrix()),
            lambda: Z.halfspace_intersection(matrix(1), 0.3),
            lambda: Z.intersection(Polyhedron.from_halfspaces(matrix(1), 0.3), matrix()),
            lambda: matrix(2, 4) @ Z.cartesian_product(other()),
            lambda: SQUARE.intersection(Z.cartesian_product(other()), matrix(4)),
            lambda: matrix(2, 3) @ graph(relus(2, 1), Z),
            lambda: forward_sets(loop(), Z, 1)[1],
            lambda: backward_sets(loop(), Z, 2 * other(), 1)[1],
            lambda: backward_sets(loop(), 2 * other(), Z, 1)[1],
        ]
    return makers[random.integers(len(makers))]()


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_the_programs_together_are_the_set(first, monkeypatch):
    nonempty = 0
    for seed in range(first, first + 30):
        # In every third set, unions that multiply are too many at once.
        monkeypatch.setattr(compiling, "MAX_PROGRAMS", 1000 if seed % 3 else 0)
        random = np.random.default_rng(seed)
        Z, direction = drawn(random, 3), random.normal(size=2)
        (whole,) = programs(bare(Z)) or [None]
        expected = support(whole, direction)
        found = max((support(each, direction) for each in programs(Z)), default=-np.inf)
        assert found == pytest.approx(expected, abs=1e-3), seed
        nonempty += expected > -np.inf
    assert nonempty > 15


def test_a_backward_set_carries_nothing_and_repeats_one_step():
    P = backward_sets(double_integrator(), SQUARE, 9 * SQUARE, 40)[40]
    for Z in (P, P.halfspace_intersection([1, 1], 0), SQUARE & P, P.project(0) & box([0], [1])):
        (program,) = programs(Z)
        tail = program.steps[program.emit + 1 :]
        assert (program.source.dim, len(tail), len(set(tail))) == (2, 40, 2)
        assert {step.circuit.stages[0].inputs for step in tail} == {2}


def test_small_sums_need_no_noise_and_bounds_reach_the_source():
    P = backward_sets(double_integrator(), SQUARE, 9 * SQUARE, 3)[3]
    (program,) = programs(P + SQUARE)
    assert program.source.dim == 4 and all(step.noise is None for step in program.steps)
    H = graph(Network([[[1, 1]]], [[0]], ["relu"]), SQUARE)
    (program,) = programs(H & box([0, -5, 0], [0.1, 5, 5]))
    assert (program.source.lower.tolist(), program.source.upper.tolist()) == ([0, -1], [0.1, 1])


def test_unions_that_multiply_are_given_by_their_matrices():
    either = box([0], [0.1]) | box([1], [1.1])
    loop = ClosedLoop(Network([[[0.5]]], [[0]]), process_noise=either)
    assert len(programs(forward_sets(loop, either, 3)[3])) == 16
    many = programs(forward_sets(loop, either, 50)[50])
    assert len(many) == 2 and isinstance(many[0].steps[-1].noise, Lifted)
    (total,) = programs(sum([either] * 30, either))
    assert support(total, np.ones(1)) == pytest.approx(34.1)
    apart = HybridZonotope.union_of([box([k], [k + 0.5]) for k in range(1100)])
    assert len(programs(apart)) == 1100


def test_a_long_chain_needs_no_recursion():
    Z, turn = SQUARE, np.array([[0.6, -0.8], [0.8, 0.6]])
    for _ in range(2500):
        Z = turn @ Z + SQUARE
    (program,) = programs(Z)
    assert program.source.dim + 2 * sum(step.noise is not None for step in program.steps) == 5002


@pytest.mark.parametrize(
    "M", [[[0.1, 0], [0, -0.7]], [[0, 3], [0.3, 0]], [[0.6, -0.8], [0.8, 0.6]]]
)
@pytest.mark.parametrize("shift", [0.0, 0.1, 1e6 + 0.1])
def test_computed_faces_hold_the_exact_corners_and_little_more(M, shift):
    exact = np.vectorize(Fraction, [object])
    triangle = [[0.1, 0.2], [0.7, 0.3], [0.4, 1.1]]
    for Z, corners in (
        (box([0.1, 0.2], [0.7, 1.1]), list(product([0.1, 0.7], [0.2, 1.1]))),
        (HybridZonotope.from_vertices(triangle), triangle),
    ):
        (P,) = compiling.polyhedra(unwrap(M @ Z + np.full(2, shift)).description)
        points = exact(corners) @ exact(np.array(M, float).T) + Fraction(shift)
        H, h = np.vstack([np.eye(2), -np.eye(2), P.H]), np.hstack([P.upper, -P.lower, P.h])
        room = (exact(h) - points @ exact(H.T)).min(axis=0)
        assert (room >= 0).all() and (room[4 if P.h.size else 0 :] < 1e-13 * (1 + shift)).all()
