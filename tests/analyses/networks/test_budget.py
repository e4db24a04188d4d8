from importlib.resources import files
from itertools import pairwise

import numpy as np
import pytest

from hz_engine import (
    HybridZonotope,
    InputError,
    Network,
    backward_sets,
    forward_sets,
    graph,
    load_problem,
)
from tests.loops import bare

LINE = HybridZonotope.from_box([-1], [1])
SQUARE = HybridZonotope.from_box([-1, -1], [1, 1])


def loop(name):
    return load_problem(str(files("hz_engine") / "examples" / name / f"{name}.toml"))


@pytest.mark.parametrize("encoding", ["compact", "paper"])
def test_the_relu_that_matters_least_becomes_its_triangle(encoding):
    network = Network([[[1], [-1], [1]], [[0.01, 5, 9]]], [[0, 0, 3], [0]])
    areas = [graph(network, LINE, encoding, max_binaries=k).volume() for k in range(3)]
    assert areas == pytest.approx([5.01 / 2, 0.01 / 2, 0], abs=1e-7)


def test_a_relu_whose_paths_cancel_is_cheap():
    weights = [[[1], [-1]], [[10, 1], [10, 0]], [[1, -1]]]
    network = Network(weights, [[0, 0], [50, 50], [0]])
    assert graph(network, LINE, max_binaries=1).volume() == pytest.approx(0, abs=1e-7)


def test_graphs_shrink_to_the_exact_one():
    random = np.random.default_rng(1)
    sizes = [2, 4, 3, 1]
    network = Network(
        [random.normal(size=(m, n)) for n, m in pairwise(sizes)],
        [random.normal(0, 0.3, m) for m in sizes[1:]],
    )
    exact, directions = graph(network, SQUARE), random.normal(size=(6, 3))
    budgets = [0, 2, 4, exact.n_binary]
    sets = [graph(network, SQUARE, max_binaries=k) for k in budgets]
    assert [Z.n_binary for Z in sets] == budgets
    values = np.array([Z.support_points(directions)[0] for Z in sets])
    assert (np.diff(values, axis=0) < 1e-6).all()
    assert values[-1] == pytest.approx(exact.support_points(directions)[0], abs=1e-6)
    assert values[1] == pytest.approx(bare(sets[1]).support_points(directions)[0], abs=1e-6)
    assert values[0].sum() > values[-1].sum() + 0.01


def test_outer_backward_sets_have_their_own_outlines():
    problem = loop("pendulum")
    exact, outer, ample = (
        backward_sets(problem.system, problem.target, problem.domain, 2, max_binaries=k)
        for k in (None, 1, 99)
    )
    assert (exact.exact, outer.exact, ample.exact) == (True, False, True)
    assert outer[2].n_binary == 2
    assert exact[2].is_subset_of(outer[2])
    *_, outline = outer.outlines()
    assert outline.volume == pytest.approx(bare(outer[2]).volume())
    assert outline.volume > exact[2].volume() + 1e-3


def test_outer_forward_sets_hold_the_exact_ones():
    problem = loop("double-integrator")
    exact, outer = (forward_sets(problem.system, SQUARE, 2, max_binaries=k) for k in (None, 1))
    assert not outer.exact
    assert outer[2].n_binary <= 2
    assert exact[2].is_subset_of(outer[2])


@pytest.mark.parametrize("budget", [-1, 1.5, "3"])
def test_a_budget_is_a_whole_number(budget):
    with pytest.raises(InputError, match="max_binaries"):
        graph(Network([[[1]], [[1]]], [[0], [0]]), LINE, max_binaries=budget)
