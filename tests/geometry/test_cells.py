import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from hz_engine.geometry.cells import Cells
from tests.loops import randoms


def each_cell(cells):
    return np.split(cells.data, cells.counts.cumsum()[:-1])


@given(randoms, st.integers(2, 4))
def test_splits_keep_the_volume(random, dim):
    cells = Cells.box(-np.ones(dim), np.ones(dim))
    for _ in range(4):
        cells = cells.split(cells.data @ random.normal(size=dim) + 0.3 * random.normal())
    volume = sum(ConvexHull(points).volume for points in each_cell(cells))
    assert volume == pytest.approx(2**dim, rel=1e-9)


@given(randoms, st.integers(1, 6), st.sampled_from([0.0, 1e-16, 1e-13]))
def test_degenerate_cuts_lose_nothing(random, dim, noise):
    """Planes through vertices, with signs decided by noise, give the polytope that an LP sees."""
    cells = Cells.box(-np.ones(dim), np.ones(dim))
    normals = random.integers(-1, 2, (8, dim)).astype(float)
    normals[~normals.any(axis=1), 0] = 1
    offsets = random.integers(1, 3, 8) / 2
    for normal, offset in [*zip(normals, offsets, strict=True)] * 2:
        heights = cells.data @ normal - offset + noise * random.normal(size=len(cells.data))
        cells = cells.split(heights, keep_above=False)
    for direction in random.normal(size=(5, dim)):
        expected = -linprog(-direction, normals, offsets, bounds=(-1, 1)).fun
        assert (cells.data @ direction).max() == pytest.approx(expected, abs=1e-8)


def test_a_sliver_keeps_its_own_precision():
    cells = Cells.box(np.zeros(1), np.ones(1))
    sliver = cells.split(cells.data[:, 0] - 1e-40, keep_above=False)
    assert sorted(sliver.data[:, 0]) == pytest.approx([0, 1e-40], rel=1e-12, abs=0)


def test_ranges_of_a_large_batch():
    random = np.random.default_rng(0)
    cells = Cells.box(-np.ones(5), np.ones(5))
    for _ in range(7):
        cells = cells.split(cells.data @ random.normal(size=5))
    least, most = cells.ranges(cells.data)
    assert np.array_equal(least, [points.min(axis=0) for points in each_cell(cells)])
    assert np.array_equal(most, [points.max(axis=0) for points in each_cell(cells)])
