from fractions import Fraction

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hz_engine import Polyhedron
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.domains.zonotopes.separation import Obstacle
from hz_engine.graphs.circuit import Stage
from hz_engine.graphs.ops.clip import Clip
from tests.loops import randoms


def random_stage(random, inputs, outputs, scale=1.0):
    kinks = np.sort(random.normal(size=(2, outputs)), axis=0) * scale
    lower = np.where(random.random(outputs) < 0.7, kinks[0], -np.inf)
    upper = np.where(random.random(outputs) < 0.3, kinks[1], np.inf)
    W = random.normal(size=(outputs, inputs)) / np.sqrt(inputs)
    return Stage(W, scale * random.normal(size=outputs), Clip(lower, upper))


def hulls(random, budget):
    vertices = random.normal(size=(3, 5, 2))
    points = random.dirichlet(np.full(5, 0.2), (3, 200)) @ vertices
    return Enclosure.of_hulls(vertices, np.full(3, 5), budget), points


@given(randoms, st.sampled_from([0, 3, 64]), st.booleans())
def test_bounds_hold_every_run(random, budget, boxes):
    enclosure, points = hulls(random, budget)
    if boxes:
        enclosure = Enclosure.of_boxes(points.min(axis=1), points.max(axis=1), budget)
    for width in random.integers(1, 7, 20):
        stage = random_stage(random, points.shape[2], width)
        lower, upper = enclosure.apply(stage)
        values = points @ stage.W.T + stage.b
        assert (lower <= values.min(axis=1)).all()
        assert (upper >= values.max(axis=1)).all()
        points = np.clip(values, stage.activation.lower, stage.activation.upper)


@given(randoms, st.sampled_from([1e-9, 1.0, 1e9]))
def test_bounds_hold_in_exact_arithmetic(random, scale):
    """From a point, all that separates the bounds is the padding for rounding."""
    start = scale * random.normal(size=(1, 4))
    enclosure = Enclosure.of_boxes(start, start, 4)
    exact = np.vectorize(lambda x: Fraction(x) if np.isfinite(x) else x, otypes=[object])
    point = exact(start[0])
    for _ in range(12):
        stage = random_stage(random, 4, 4, scale)
        (lower,), (upper,) = enclosure.apply(stage)
        values = exact(stage.W) @ point + exact(stage.b)
        assert (exact(lower) <= values).all()
        assert (values <= exact(upper)).all()
        assert (upper - lower).max() < 1e-8 * scale
        point = np.clip(values, exact(stage.activation.lower), exact(stage.activation.upper))


@settings(max_examples=100)
@given(randoms)
def test_a_set_that_a_run_reaches_is_never_missed(random):
    enclosure, points = hulls(random, 8)
    stage = random_stage(random, 2, 3)
    enclosure.apply(stage)
    reached = stage.activation(stage.before(points[0, 0]))
    H = random.normal(size=(4, 3))
    for polyhedron in (
        Polyhedron.from_box(reached, reached),
        Polyhedron.from_halfspaces(H, H @ reached),
    ):
        assert not Obstacle(polyhedron, 0.0, 1.0).missed_by(enclosure)[0]


def test_an_oblique_plane_separates_what_boxes_cannot():
    diagonal = Enclosure.of_hulls(np.array([[[0.0, 0.0], [1.0, 1.0]]]), np.array([2]), 0)
    corner = Obstacle(Polyhedron.from_box([0.6, 0], [1, 0.4]), 0.0, 1.0)
    assert not corner.missed_by(diagonal, oblique=False)[0]
    assert corner.missed_by(diagonal)[0]
