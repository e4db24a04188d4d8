"""The compiled enclosure of a policy holds every output, and is as tight as numpy's."""

from itertools import pairwise

import numpy as np
import pytest

from hz_engine.domains.native.policy import PackedPolicy
from hz_engine.domains.taylor import policies
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops.clip import Clip

pytestmark = pytest.mark.usefixtures("compiled")


def circuit_of(random, sizes):
    """Most neurons are ReLUs, some saturate, and some carry their value."""
    stages = []
    for inputs, width in pairwise(sizes):
        kind = random.choice(3, width, p=[0.7, 0.2, 0.1])
        clip = Clip(np.array([0, -0.3, -np.inf])[kind], np.array([np.inf, 0.4, np.inf])[kind])
        W = random.normal(size=(width, inputs)) * np.sqrt(2 / inputs)
        stages.append(Stage(W, 0.3 * random.normal(size=width), clip))
    return Circuit(tuple(stages))


@pytest.mark.parametrize("sizes", [(1, 1), (3, 17, 5), (2, 40, 33, 9, 3), (20, 90, 90, 90, 18)])
@pytest.mark.parametrize("width", [0.0, 0.01, 1.0])
@pytest.mark.parametrize("leads", [False, True])
def test_it_holds_each_point_at_its_own_factors(sizes, width, leads):
    random = np.random.default_rng(len(sizes))
    circuit, terms = circuit_of(random, sizes), random.normal(size=(5, 12, sizes[0]))
    terms[1:] *= width / 4
    inputs = TaylorModels(terms, width / 20 * random.random(terms.shape[1:]), 1)
    assert PackedPolicy.accepts(circuit)
    found = PackedPolicy(circuit).enclosed(inputs, leads=leads)[0]
    for _ in range(40):
        factors = np.append(1, random.uniform(-2, 2, 4).clip(-1, 1))
        errors = inputs.remainder * random.choice([-1, 1], inputs.remainder.shape)
        values = circuit(np.tensordot(factors, terms, 1) + errors)
        missed = np.abs(values - np.tensordot(factors, found.terms, 1))
        if leads:
            # Where several outputs are flat, any of them may be the one that was subtracted.
            each = (
                values[:, None] - values[..., None] - np.tensordot(factors, found.terms, 1)[:, None]
            )
            assert (np.abs(each) <= found.remainder[:, None]).all(axis=2).any(axis=1).all()
        else:
            assert (missed <= found.remainder).all()
    if not leads and width < 1:
        assert (
            found.radius.sum() <= 1.05 * policies.enclosed(circuit, inputs)[0].radius.sum() + 1e-5
        )


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e308])
@np.errstate(all="ignore")
def test_a_set_that_is_lost_stays_lost_and_spoils_no_other(bad):
    circuit = circuit_of(np.random.default_rng(0), (2, 20, 20, 2))
    inputs = TaylorModels(np.ones((1, 3, 2)), np.array([[0.1, 0.1], [bad, bad], [0.1, 0.1]]))
    radius = PackedPolicy(circuit).enclosed(inputs, leads=False)[0].radius
    assert not (radius[1] < 1e150).any() and (radius[0] == radius[2]).all()
