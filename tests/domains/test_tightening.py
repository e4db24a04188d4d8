"""Subdomains and dual bounds, against samples and against a linear program."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from hz_engine.deadline import Deadline
from hz_engine.domains.backsubstitution.duality import Dual
from hz_engine.domains.backsubstitution.layers import UnrolledLayer
from hz_engine.domains.backsubstitution.objectives import Values
from hz_engine.domains.tightening import Pass, Subdomains
from hz_engine.domains.zonotopes import enclosure
from hz_engine.domains.zonotopes.enclosure import Enclosure, HalfSpaces
from hz_engine.graphs.circuit import Stage
from hz_engine.graphs.lowering import circuit_of
from hz_engine.graphs.ops.clip import Clip
from hz_engine.search.points.solver import Encoded
from tests.loops import random_network, randoms

DIM = 4


def layers_and_values(random, activations=None):
    """Return layers, and the source and pre-activations of many runs."""
    stages = circuit_of(random_network(random, DIM, 2, [7, 6, 5], activations)).folded
    points = np.clip(random.uniform(-1.5, 1.5, (4000, DIM)), -1, 1)
    values = [points]
    for stage in stages:
        values.append(stage.before(points))
        points = stage(points)
    return [UnrolledLayer(stage) for stage in stages], values


def narrowed(layers, cuts=None):
    size = DIM + sum(layer.width for layer in layers)
    upper = np.where(np.arange(size) < DIM, 1.0, np.inf)[None]
    each = Pass(Subdomains(-upper, upper, np.zeros((1, size), bool)), DIM, 7, Deadline())
    with np.errstate(all="ignore"):
        each.run(layers, cuts, 0)
    return each


@given(randoms, st.sampled_from(["relu", "hardtanh", "abs"]))
def test_ranges_hold_every_run_that_the_cuts_hold(random, activation):
    layers, values = layers_and_values(random, [activation] * 3 + ["identity"])
    cuts, kept = [], np.ones(len(values[0]), bool)
    for z in values[1:]:
        normal = random.normal(size=z.shape[1])
        offset = np.quantile(z[kept] @ normal, 0.5)
        cuts.append(HalfSpaces(normal[None], np.array([offset])))
        kept &= z @ normal >= offset
    each, runs = narrowed(layers, cuts), np.hstack(values)[kept]
    assert not each.empty[0]
    assert (each.subdomains.lower <= runs).all() and (runs <= each.subdomains.upper).all()
    assert np.ptp([each.subdomains.lower, each.subdomains.upper], axis=0).sum() < np.ptp(
        [(plain := narrowed(layers).subdomains).lower, plain.upper], axis=0
    ).sum() * (1 + 1e-2)


@given(randoms)
def test_the_dual_bound_comes_down_to_the_linear_program(random):
    (*layers, last), _ = layers_and_values(random)
    each = narrowed(layers)
    objective = Values(each.relaxation.map(last.stage), np.array([0]), np.ones(1))
    dual = Dual(each.relaxation, objective, np.array([0]))
    dual.improve(150, Deadline())
    encoded = Encoded.of(DIM, layers, each.subdomains.lower[0], each.subdomains.upper[0])
    output = encoded.state.mapped(last.stage.W[:1], last.stage.b[:1])
    costs = np.bincount(output.columns, output.M[0], encoded.model.lower.size)
    relaxed = encoded.model.problem().relaxed()
    value = relaxed.solve_many([costs], maximize=True)[0].objective + output.v[0]
    # The program also keeps each neuron in its range, and the dual only the constrained ones.
    assert value - 1e-7 <= dual.certify().bounds[0] <= value + 0.1


@given(randoms)
def test_sparse_generators_give_the_bounds_of_dense_ones(random):
    width, stages = 300, []
    for _ in range(3):
        W = scipy.sparse.diags_array(random.normal(size=(2, width - 1)), offsets=[0, 1],
                                     shape=(width - 1, width)).tocsr()  # fmt: skip
        width -= 1
        stages.append(Stage(W, random.normal(size=width), Clip(np.zeros(width), np.full(width, 9))))
    found = []
    for numbers in (1 << 23, 10 * width):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(enclosure, "MAX_NUMBERS", numbers)
            each = Enclosure.of_boxes(-np.ones((1, 300)), np.ones((1, 300)), 10**4)
            found.append([each.apply(stage) for stage in stages][-1])
    assert len(each.terms) == 1
    assert np.allclose(*found, rtol=1e-9, atol=1e-9)
