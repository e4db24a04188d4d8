"""Small sets in the plane, and what they are by brute force, with no solver."""

import itertools

import numpy as np
import shapely
from hypothesis import strategies as st

from hz_engine.sets.hybrid_zonotope import HybridZonotope

DIRECTIONS = np.array([[np.cos(a), np.sin(a)] for a in np.arange(7) * 0.9 + 0.1])


def box(*corners):
    half = len(corners) // 2
    return HybridZonotope.from_box(corners[:half], corners[half:])


def bare(Z):
    """The same set, with nothing remembered but its six matrices."""
    return HybridZonotope(Z.Gc, Z.Gb, Z.c, Z.Ac, Z.Ab, Z.b)


def dense(Z):
    return Z.Gc.toarray(), Z.Gb.toarray(), Z.c, Z.Ac.toarray(), Z.Ab.toarray(), Z.b


def sizes(Z):
    return Z.n_continuous, Z.n_binary, Z.n_constraints


def brute_force(Gc, Gb, c, Ac, Ab, b):
    """For each choice of the binaries, the images of all basic solutions."""
    count, clouds = Gc.shape[1], []
    for signs in itertools.product([-1, 1], repeat=Gb.shape[1]):
        points = []
        for choice in itertools.product([-1.0, 0.0, 1.0], repeat=count):
            factors = np.array(choice)
            free = factors == 0
            if free.sum() > b.size:
                continue
            if free.any():
                factors[free] = np.linalg.lstsq(Ac[:, free], b - Ab @ signs - Ac @ factors)[0]
            residual = np.abs(Ac @ factors + Ab @ signs - b).max(initial=0)
            if residual < 1e-10 and np.abs(factors).max(initial=0) < 1 + 1e-10:
                points.append(Gc @ factors + Gb @ signs + c)
        if points:
            clouds.append(np.array(points))
    return clouds


def hull(points):
    return shapely.MultiPoint(np.round(points, 11)).convex_hull


def shape(clouds):
    """The union of the hulls, a hair wider so that flat ones survive polygon arithmetic."""
    return shapely.union_all([hull(points).buffer(1e-8, quad_segs=1) for points in clouds])


def clouds_of(Z):
    return [piece.vertices() for piece in Z.pieces()]


def assert_same_shape(found, expected):
    assert found.difference(expected.buffer(1e-6)).is_empty, (found.wkt, expected.wkt)
    assert expected.difference(found.buffer(1e-6)).is_empty, (found.wkt, expected.wkt)


def assert_is(Z, clouds):
    """Both what the set remembers and its bare matrices must be the union of these hulls."""
    for each in (Z, bare(Z)):
        assert_same_shape(shape(clouds_of(each)), shape(clouds))


def assert_equal(Z, W):
    assert_is(Z, clouds_of(W))


def grids(*shape, most=2):
    count = int(np.prod(shape))
    entries = st.lists(st.integers(-most, most), min_size=count, max_size=count)
    return entries.map(lambda values: np.array(values, dtype=float).reshape(shape))


@st.composite
def matrices(draw):
    """Small whole numbers make flat, touching and rank-deficient sets common."""
    nc, nb, m = (draw(st.sampled_from(each)) for each in ([3, 2, 4, 1, 0], [1, 0, 2], [1, 0, 2]))
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    Gc, Gb, c, Ac, Ab = (
        random.integers(-2, 3, each).astype(float)
        for each in [(2, nc), (2, nb), 2, (m, nc), (m, nb)]
    )
    b = Ac @ random.integers(-2, 3, nc) / 2 + Ab @ random.choice([-1, 1], nb)
    return Gc, Gb, c, Ac, Ab, b + 3 * (random.random() < 0.1)


@st.composite
def cases(draw):
    """A set, and point clouds whose hulls it is the union of."""
    kind = draw(st.sampled_from(["matrices"] * 4 + ["vertices", "boxes"] * 2 + ["point", "empty"]))
    if kind == "matrices":
        six = draw(matrices())
        return HybridZonotope(*six), brute_force(*six)
    if kind == "empty":
        return HybridZonotope.empty(2), []
    if kind == "point":
        point = draw(grids(2))
        return HybridZonotope.from_point(point), [point[None]]
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    if kind == "vertices":
        points = random.integers(-3, 4, (random.integers(2, 6), 2)).astype(float)
        return HybridZonotope.from_vertices(points), [points]
    corners = np.sort(random.integers(-3, 4, (random.integers(1, 4), 2, 2)), axis=1)
    Z = HybridZonotope.union_of(HybridZonotope.from_box(*each) for each in corners)
    return Z, [np.array(list(itertools.product(*each.T)), dtype=float) for each in corners]


def sets():
    return cases().map(lambda case: case[0])
