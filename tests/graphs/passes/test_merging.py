"""Merging neurons keeps the function, exactly or within the rounding that it records."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hz_engine import Case, Network, NetworkProperty, Polyhedron, verify_network
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.lowering import circuit_of
from hz_engine.graphs.ops.affine import dense
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.passes.merging import merged
from hz_engine.programs.steps import Step
from tests.loops import random_network, randoms

LIMITS = np.array(
    [[0, np.inf], [0, np.inf], [-np.inf, 0], [-np.inf, np.inf], [-1, 0.5], [1, np.inf]]
)


def exactly(circuit, point):
    values = list(map(Fraction, point))
    for stage in circuit.stages:
        rows = zip(dense(stage.W), stage.b, stage.clip.lower, stage.clip.upper, strict=True)
        sums = (
            (Fraction(b) + sum(map(lambda w, x: Fraction(w) * x, row, values)), low, high)
            for row, b, low, high in rows
        )
        values = [Fraction(min(max(z, low), high)) for z, low, high in sums]
    return values


def repetitive(random, kind):
    stages, inputs = [], 2
    for _ in range(3):
        rows = random.normal(size=(3, inputs + 1)).astype(kind).astype(float)
        rows = rows[random.integers(3, size=9)] * random.choice([-1, 1], (9, 1))
        limits = LIMITS[random.integers(len(LIMITS), size=9)]
        stages.append(Stage(rows[:, 1:], rows[:, 0], Clip(*limits.T)))
        inputs = 9
    return Circuit.chain(stages)


@given(randoms, st.sampled_from([np.float16, np.float64]))
def test_the_bounds_of_a_merged_circuit_hold_the_exact_values(random, kind):
    circuit, point = repetitive(random, kind), random.normal(size=2)
    found, expected = merged(circuit), exactly(circuit, point)
    enclosure = Enclosure.of_boxes(point[None], point[None], 8)
    enclosure.follow(Step(found))
    (lower,), (upper,) = enclosure.box()
    assert (lower <= expected).all() and (upper >= expected).all() and (upper - lower < 1e-8).all()
    if kind is np.float16:
        assert exactly(found, point) == expected


def lattice(slopes, groups):
    """The greatest, over two groups, of the least of two affine functions: by mirrored ReLUs."""
    pairs, halves = np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]]), np.array([[1, -1, -1, -1]]) / 2
    first = np.vstack([pairs @ slopes[each] for each in groups])
    weights = [first, pairs @ np.kron(np.eye(2), halves), halves * [1, 1, -1, -1]]
    return Network(weights, [np.zeros(len(W)) for W in weights])


def test_a_minimum_keeps_one_of_its_four_relus():
    slopes = np.array([[1.0, 2], [-3, 0.5], [0.25, -1]])
    points = np.random.default_rng(0).normal(size=(50, 2))
    for groups, relus in (([[0, 1], [1, 2]], [2, 1, 0]), ([[0, 1], [1, 0]], [1, 1, 0])):
        found = merged(circuit_of(lattice(slopes, groups)))
        assert [(~stage.activation.carried).sum() for stage in found.stages] == relus
        expected = (points @ slopes.T)[:, groups].min(axis=2).max(axis=1)
        assert found(points)[:, 0] == pytest.approx(expected)


def test_a_trained_network_stays_and_an_empty_layer_becomes_sparse():
    circuit = circuit_of(random_network(np.random.default_rng(0), 3, 2, [20, 20]))
    assert merged(circuit) is circuit
    (stage,) = merged(Circuit((Stage.affine(np.diag(np.arange(300.0)), np.ones(300)),))).stages
    assert stage.W.nnz == 299


@pytest.mark.parametrize(("least", "answer"), [(1.27, "sat"), (1.28, "unsat")])
def test_a_lattice_is_decided_at_its_greatest_value(least, answer):
    # The second group is 1.275 at (−0.9, −1.5), and the first stays below that.
    network = lattice(np.array([[1.0, 2], [-3, 0.5], [0.25, -1]]), [[0, 1], [1, 2]])
    inputs, high = (
        Polyhedron.from_box([-1, -1.5], [-0.9, 1]),
        Polyhedron.from_halfspaces([0, 0, -1], -least),
    )
    assert verify_network(network, NetworkProperty((Case(inputs, (high,)),))).answer == answer
