"""Back-substitution in machine code, against the one in numpy and against runs."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from hz_engine.deadline import Deadline
from hz_engine.domains.backsubstitution.duality import RATE, Dual
from hz_engine.domains.backsubstitution.layers import UnrolledLayer
from hz_engine.domains.backsubstitution.objectives import LeastValue, Values
from hz_engine.domains.native import packed
from hz_engine.domains.native.packed import PackedRelaxation
from hz_engine.domains.tightening import Pass, Subdomains
from hz_engine.domains.zonotopes.enclosure import HalfSpaces
from hz_engine.graphs.circuit import Stage
from hz_engine.graphs.lowering import circuit_of
from hz_engine.graphs.ops.affine import Affine
from hz_engine.numerics import polyhedron
from tests.loops import random_network, randoms

KINDS = st.sampled_from(["relu", "hardtanh", "tanh", "abs"])


@pytest.fixture(autouse=True, scope="module")
def machine_code():
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setenv("HZ_COMPILED", "always")
        yield


class Case:
    """Noisy steps from a few boxes. Each layer's first neuron is kept to the higher runs."""

    def __init__(self, random, kind, steps=2, gain=1.0, centre=0.0):
        self.dim, self.nodes = dim, nodes = int(random.integers(1, 7)), int(random.integers(1, 12))
        hidden = random.integers(1, 20, 2)
        first, *rest = circuit_of(
            random_network(random, dim + 1, dim, hidden, [kind, kind, "identity"])
        ).folded
        first = Stage(gain * first.W, first.b - gain * centre * first.W[:, 0], first.activation)
        rest[-1] = Stage(rest[-1].W, rest[-1].b + centre * np.eye(dim)[0], rest[-1].activation)
        noise = polyhedron.box(np.array([-0.1]), np.array([0.2]))
        layers = [UnrolledLayer(first, noise), *map(UnrolledLayer, rest)] * steps
        lower = random.uniform(-1, 0, (nodes, dim)) + centre * np.eye(dim)[0]
        upper = lower + random.uniform(0, 1, (nodes, dim))
        states = lower + (upper - lower) * random.uniform(-1, 2, (300, nodes, dim)).clip(0, 1)
        self.kept, least, constrained = (
            np.ones((300, nodes), bool),
            [lower],
            [np.zeros(lower.shape, bool)],
        )
        for k, layer in enumerate(layers):
            if layer.noise is not None:
                states = np.dstack([states, random.choice([-0.1, 0.2], (300, nodes))])
            z = layer.stage.before(states)
            least.append(np.full(z.shape[1:], -np.inf))
            constrained.append(np.zeros(z.shape[1:], bool))
            if k < 2:
                least[-1][:, 0], constrained[-1][:, 0] = np.quantile(z[..., 0], 0.3, axis=0), True
                self.kept &= z[..., 0] >= least[-1][:, 0]
            states = layer.stage.activation(z)
        most = np.full(np.hstack(least).shape, np.inf)
        most[:, :dim] = upper
        each = Pass(Subdomains(np.hstack(least), most, np.hstack(constrained)), dim, 40, Deadline())
        each.run(layers, None, len(layers))
        self.relaxation, self.states = each.relaxation, states
        self.last = Affine(random.normal(size=(3, dim)), random.normal(size=3))
        self.owners, self.chosen = random.integers(0, nodes, 19), random.integers(0, 3, 19)
        self.signs, self.normals = random.choice([-1.0, 1.0], 19), random.normal(size=(nodes, 3))
        self.packed = PackedRelaxation(self.relaxation)
        assert self.packed.ready()

    def values(self, *, cut):
        """Return the objectives, and the greatest of each on the runs."""
        z, objective = self.last.before(self.states), self.relaxation.map(self.last)
        objective, kept = Values(objective, self.chosen, self.signs), self.kept
        if cut:
            heights = (z * self.normals).sum(axis=2)
            offsets = np.median(heights, axis=0) - 1e-9
            objective.cut(HalfSpaces(self.normals, offsets), self.owners, np.full(19, 0.1))
            kept = kept & (heights >= offsets + 1e-9)
        found = z[:, self.owners, self.chosen] * self.signs
        return objective, np.where(kept[:, self.owners], found, -np.inf).max(axis=0)

    def in_numpy(self, rounds, *, cut):
        dual = Dual(self.relaxation, self.values(cut=cut)[0], self.owners)
        dual.improve(rounds, Deadline())
        return dual.certify()


@given(randoms, KINDS, st.booleans())
def test_the_bounds_hold_every_run_and_are_those_of_numpy(random, kind, cut):
    case = Case(random, kind)
    objective, greatest = case.values(cut=cut)
    bounds = case.packed.bounds(objective, case.owners, 6, Deadline())
    assert (greatest <= bounds).all()
    # A gradient that is 0 but for rounding may send the two different ways.
    assert np.median(np.abs(bounds - case.in_numpy(6, cut=cut).bounds)) < 1e-6


@given(randoms, KINDS, st.booleans())
def test_the_same_slopes_give_the_same_allowance_for_rounding(random, kind, cut):
    case = Case(random, kind, centre=1e6)
    bounds = case.packed.bounds(case.values(cut=cut)[0], case.owners, 0, Deadline())
    known = case.in_numpy(0, cut=cut)
    assert (np.abs(bounds - known.bounds) <= 0.02 * known.padding).all()


@given(randoms, KINDS)
def test_forgetting_the_first_steps_of_a_stable_loop_costs_little(random, kind):
    case = Case(random, kind, steps=25, gain=0.3)
    objective, greatest = case.values(cut=False)
    bounds = case.packed.bounds(objective, case.owners, 0, Deadline())
    whole = case.in_numpy(0, cut=False).bounds
    assert (greatest <= bounds).all()
    assert bounds == pytest.approx(whole, abs=0.01)


@given(randoms, KINDS)
def test_the_slopes_for_a_mean_of_faces_are_those_of_numpy(random, kind):
    case, found = Case(random, kind), []
    for compiled in (False, True):
        weights, ranges = np.full((3, case.nodes), 1 / 3), np.arange(1.0, 4)[:, None]
        objective = LeastValue(case.relaxation.map(case.last), weights, ranges + 0 * weights)
        dual = Dual(case.relaxation, objective, np.arange(case.nodes))
        dual.multipliers += 0.1
        if compiled:
            case.packed.improve(dual, objective, 2, Deadline(), RATE)
        else:
            dual.improve(2, Deadline())
        found.append(np.vstack([dual.certify().bounds, objective.weights, dual.multipliers]))
    assert np.quantile(np.abs(found[1] - found[0]), 0.5) < 1e-6
    assert found[1][1:4].sum(axis=0) == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("spoilt", [np.inf, np.nan])
def test_overflow_and_a_passed_time_limit_prove_nothing(spoilt):
    case = Case(np.random.default_rng(0), "relu")
    objective, _ = case.values(cut=True)
    assert (case.packed.bounds(objective, case.owners, 3, Deadline.after(0)) == np.inf).all()
    case.relaxation.relaxed_layers[1].map.terms[:] = spoilt
    again = PackedRelaxation(case.relaxation)
    assert again.ready()
    assert (again.bounds(objective, case.owners, 3, Deadline()) == np.inf).all()


def test_a_large_sparse_layer_is_left_to_numpy(monkeypatch):
    W, size = scipy.sparse.csr_array(np.tri(6) - 0.5 * np.eye(6)), 24
    relu = circuit_of(random_network(np.random.default_rng(0), 6, 6, [6])).folded[0].activation
    found = []
    for most in (36, 35):
        monkeypatch.setattr(packed, "MAX_SPARSE", most)
        upper = np.where(np.arange(size) < 6, 1.0, np.inf)[None]
        each = Pass(Subdomains(-upper, upper, np.zeros((1, size), bool)), 6, 6, Deadline())
        each.run(
            [UnrolledLayer(Stage(sign * W, np.full(6, 0.1), relu)) for sign in (1, -1, 1)], None, 0
        )
        assert PackedRelaxation(each.relaxation).ready() == (most == 36)
        found.append(upper)
    assert found[0] == pytest.approx(found[1])
