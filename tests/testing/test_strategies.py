import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import Phase, find, given, settings
from hypothesis import strategies as st

from hz_engine import HybridZonotope, InputError, Network, backward_sets, graph
from hz_engine.testing import (
    assert_sets_equal,
    boxes,
    closed_loops,
    hybrid_zonotopes,
    networks,
    points,
)

SEARCH = settings(max_examples=300, phases=[Phase.generate])


def affine_dimension(Z):
    corners = np.concatenate([piece.vertices() for piece in Z.pieces()])
    return np.linalg.matrix_rank(corners - corners[0], tol=1e-7)


def has_dependent_rows(Z):
    A = np.hstack([Z.Ac.toarray(), Z.Ab.toarray()])
    return A.any() and np.linalg.matrix_rank(A) < min(A.shape)


KINDS = {
    "plainly empty": lambda Z: Z.n_continuous == 0 and Z.is_empty(),
    "empty by its constraints": lambda Z: Z.n_continuous > 0 and Z.is_empty(),
    "point": lambda Z: not Z.is_empty() and affine_dimension(Z) == 0,
    "flat": lambda Z: Z.n_binary and not Z.is_empty() and affine_dimension(Z) == 1,
    "rank-deficient": has_dependent_rows,
    "not convex": lambda Z: 0 < Z.volume() < 0.9 * Z.convex_hull().volume(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_set_is_drawn(kind):
    assert find(hybrid_zonotopes(), KINDS[kind], settings=SEARCH).dim == 2


@pytest.mark.parametrize(
    "kind",
    [
        lambda loop: isinstance(loop.plant, Network),
        lambda loop: loop.controller and np.isfinite(loop.controller.saturation).all(),
        lambda loop: loop.controller and np.isinf(loop.controller.saturation).all(),
        lambda loop: loop.process_noise is not None and loop.sensor_noise is not None,
    ],
)
def test_every_kind_of_loop_is_drawn(kind):
    assert find(closed_loops(3, allow_noise=True), kind, settings=SEARCH).dim == 3


@settings(max_examples=30)
@given(st.integers(1, 4), st.data())
def test_sets_keep_to_their_arguments(dim, data):
    Z = data.draw(hybrid_zonotopes(dim, allow_empty=False))
    assert Z.dim == dim and 1 <= len(Z.pieces()) <= 4
    lower, upper = data.draw(boxes(dim, allow_flat=False)).bounding_box()
    assert lower.size == dim and (upper - lower > 0.4).all()


@given(networks(3, 2, max_hidden_layers=3, max_width=2), points(3))
def test_networks_keep_to_their_arguments(network, x):
    assert network(x).shape == (2,)
    assert 2 <= len(network.weights) <= 4 and all(b.size <= 2 for b in network.biases)


@settings(max_examples=10)
@given(hybrid_zonotopes(), hybrid_zonotopes(), points())
def test_a_true_law_passes(Z, W, v):
    assert_sets_equal((Z | W) + v, (W + v) | (Z + v))


def test_a_false_law_fails_with_a_report_that_rebuilds_the_set():
    @settings(phases=[Phase.generate], report_multiple_bugs=False)
    @given(hybrid_zonotopes().filter(lambda Z: Z.n_binary and Z.n_constraints < 3))
    def relaxing_changes_nothing(Z):
        drawn.append(Z)
        assert_sets_equal(Z, Z.relaxed())

    drawn = []
    with pytest.raises(AssertionError, match="in the second set but not") as caught:
        relaxing_changes_nothing()
    source = [note[5:] for note in caught.value.__notes__ if note.startswith("drew ")][-1]
    assert_sets_equal(eval(source, {"HybridZonotope": HybridZonotope}), drawn[-1])


@given(networks(1, 1), boxes(1))
def test_both_encodings_of_a_drawn_network_hold_its_values(network, domain):
    x = domain.sample(1)[0]
    for encoding in ("paper", "compact"):
        assert graph(network, domain, encoding).contains([*x, *network(x)])


@given(closed_loops(), points())
def test_a_drawn_loop_has_backward_sets(loop, x):
    after = loop.step(loop.step(x))
    target = HybridZonotope.from_box(after - 0.1, after + 0.1)
    assert backward_sets(loop, target, HybridZonotope.from_box([-99] * 2, [99] * 2), 2)[2].contains(
        x
    )


@pytest.mark.parametrize("strategy", [points, boxes, hybrid_zonotopes, networks, closed_loops])
def test_a_wrong_size_is_refused_at_once(strategy):
    with pytest.raises(InputError, match="is 0; expected a whole number, 1 or more"):
        strategy(0)


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)


def test_without_hypothesis_the_assertion_works_and_the_strategies_name_the_extra():
    result = run(
        "import sys; sys.modules['hypothesis'] = None\n"
        "from hz_engine.testing import assert_sets_equal; print('imported')\n"
        "from hz_engine.testing import boxes"
    )
    assert result.stdout == "imported\n"
    assert "extra 'testing'" in result.stderr.splitlines()[-1]


def test_the_conformance_suite_does_not_import_the_sets():
    result = run("import sys, hz_engine.testing.conformance; print(*sys.modules)")
    assert "hz_engine.milp" in result.stdout
    assert not re.search(r"hz_engine\.(sets|systems|networks)|matplotlib", result.stdout)
