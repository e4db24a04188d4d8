import numpy as np
import pytest

from hz_engine import Network
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor import maxima
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.lowering import circuit_of
from hz_engine.numerics import polyhedron
from hz_engine.programs.query import Query, Target, Targets
from hz_engine.programs.steps import Step
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.taylor_tree import TaylorTree


def polynomials(random, count):
    """Return random models of three parameters, and their values on a grid."""
    a, b, c = (each.ravel() for each in np.meshgrid(*[np.linspace(-1, 1, 21)] * 3))
    basis = [a**0, a, b, c, 2 * a * a - 1, 2 * b * b - 1, 2 * c * c - 1, a * b, a * c, b * c]
    terms = random.normal(size=(10, 200, count)) * 10 ** random.uniform(-1, 1, (10, 200, 1))
    return TaylorModels(terms, np.zeros((200, count)), 3), np.tensordot(terms, basis, (0, 0))


@np.errstate(all="ignore")
def test_the_bound_on_a_quadratic_holds_and_is_often_tighter():
    models, values = polynomials(np.random.default_rng(0), 1)
    found, plain = maxima.greatest(models[:, 0]), models[:, 0].greatest()
    assert (values.max(axis=(1, 2)) <= found).all()
    assert (found <= plain).all() and (found < plain).mean() > 0.3


@np.errstate(all="ignore")
def test_a_mixture_is_negative_only_if_the_values_are_never_all_positive():
    models, values = polynomials(np.random.default_rng(1), 3)
    ruled_out = maxima.greatest(maxima.mixed(models)) < 0
    assert (values.min(axis=1).max(axis=1)[ruled_out] < 0).all()
    assert ruled_out.sum() > (models.greatest().min(axis=1) < 0).sum()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("excess", "proved"), [(1e-2, 1), (-1e-9, 0)])
def test_it_proves_a_miss_and_never_a_hit(seed, excess, proved):
    """The target is a corner, which both outputs of the best point of a grid are just within."""
    random = np.random.default_rng(seed)
    weights = [random.normal(size=shape) for shape in ((6, 2), (4, 6), (2, 4))]
    network = Network(
        weights, [random.normal(size=len(W)) for W in weights], ["tanh", "sin", "identity"]
    )
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 401)] * 2), axis=-1).reshape(-1, 2)
    corner = np.full(2, network(grid).min(axis=1).max() + excess)
    targets = Targets([Target(polyhedron.box(corner, np.full(2, np.inf)))])
    query = Query(
        polyhedron.box(-np.ones(2), np.ones(2)), (Step(circuit_of(network)),), (targets,), 0.0
    )
    assert TaylorTree.accepts(query)
    tree = TaylorTree(query, Incumbent(query.gap, 1.0))
    for _ in range(80):
        if tree.busy:
            tree.round(Deadline())
    assert tree.proved == proved
