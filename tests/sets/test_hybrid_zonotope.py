import copy
import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

from hz_engine.errors import InputError
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from tests.sets.reference import assert_is, bare, box, brute_force, dense, matrices, sizes

SQUARE = box(0, 0, 1, 1)


@given(matrices())
def test_dense_and_sparse_matrices_come_back_as_given(six):
    thin = [sparse.coo_matrix(each) if each.ndim == 2 else each[:, None] for each in six]
    for given_six in (six, thin):
        for found, expected in zip(dense(HybridZonotope(*given_six)), six, strict=True):
            assert np.array_equal(found, expected)


@pytest.mark.parametrize("absent", [None, [], np.empty((0, 0)), sparse.csr_array((2, 0))])
def test_blocks_may_be_absent(absent):
    assert sizes(HybridZonotope(np.eye(2), absent, [0, 0], absent, absent, None)) == (2, 0, 0)


def test_inputs_are_copied_and_outputs_are_read_only():
    G, c, M = sparse.csr_array(np.eye(2)), np.zeros(2), np.eye(2)
    Z = M @ HybridZonotope(G, None, c)
    G.data[:], c[:], M[:] = 5, 5, 5
    assert np.array_equal(Z.Gc.toarray(), np.eye(2))
    assert Z.support([1, 0]) == pytest.approx(1)
    assert Z.Gc.format == "csr"
    assert Z.Gc is Z.Gc
    for array in (Z.Gc.data, Z.c):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 7
    with pytest.raises(AttributeError):
        Z._form = None
    assert copy.deepcopy(Z) is Z


@given(matrices())
def test_factors_from_zero_to_one(six):
    Z = HybridZonotope(*six)
    Gc, Gb, c, Ac, Ab, b = Z.to_zero_one()
    u, v = np.linspace(0, 1, Z.n_continuous), np.arange(Z.n_binary) % 2
    assert Gc @ u + Gb @ v + c == pytest.approx(
        six[0] @ (2 * u - 1) + six[1] @ (2 * v - 1) + six[2]
    )
    assert Ac @ u + Ab @ v - b == pytest.approx(
        six[3] @ (2 * u - 1) + six[4] @ (2 * v - 1) - six[5]
    )
    assert_is(HybridZonotope.from_zero_one(Gc, Gb, c, Ac, Ab, b), brute_force(*six))


def test_polytopes_from_halfspaces():
    H = [[-1, 0], [1, -1], [1, 1]]
    assert_is(HybridZonotope.from_halfspaces(H, [0, 1, 1]), [np.array([[0, 1], [0, -1], [1, 0]])])
    assert_is(HybridZonotope.from_halfspaces(H, [-1, 1, 1]), [np.array([[1, 0]])])
    assert_is(HybridZonotope.from_halfspaces(H, [-2, 1, 1]), [])
    assert bare(HybridZonotope.from_halfspaces([[1], [-1]], [0, -1])).is_empty()


def test_a_constrained_zonotope():
    Z = HybridZonotope.from_constrained_zonotope(np.eye(2), [0, 0], [[1, 1]], [1])
    assert_is(Z, [np.array([[0, 1], [1, 0]])])


def test_numpy_and_scipy_defer_to_the_set():
    Z = np.ones(2) + sparse.csr_array([[0, 1], [2, 0]]) @ (np.float64(-1) * SQUARE) - [1, 0]
    assert np.array(Z.bounding_box()) == pytest.approx(np.array([[-1, -1], [0, 1]]))


def test_a_set_survives_pickling_and_a_file(tmp_path):
    Z = SQUARE | box(2, 0, 4, 1)
    Z.save(tmp_path / "Z.npz")
    for copied in (pickle.loads(pickle.dumps(Z)), HybridZonotope.load(tmp_path / "Z.npz")):
        assert sizes(copied) == sizes(Z)
        assert bare(copied | SQUARE + np.full(2, 9)).volume() == pytest.approx(4)


def test_repr_is_short():
    assert repr(SQUARE | SQUARE) == "<HybridZonotope: dim 2, 6 continuous, 2 binary, 3 constraints>"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HybridZonotope(np.eye(3), None, [0, 0]), "Gc has 3 rows; expected 2"),
        (lambda: HybridZonotope(np.eye(2), None, [0, 0], [[1]], None, [0]), "Ac has 1 columns"),
        (lambda: HybridZonotope(np.eye(2), None, [0, 0], [[1, 1]]), "Ac has 1 rows; expected 0"),
        (lambda: HybridZonotope(sparse.csr_array([[np.nan]]), None, [0]), "Gc contains NaN"),
        (lambda: HybridZonotope([1, 2], None, [0, 0]), "Gc has shape (2,)"),
        (lambda: HybridZonotope(None, None, []), "c has no coordinates"),
        (lambda: box(1, 0), "lower is above upper"),
        (lambda: box(0, np.inf), "infinite"),
        (lambda: HybridZonotope.from_halfspaces([[1, 1]], [0]), "expected a bounded one"),
        (lambda: HybridZonotope.union_of([]), "sets is empty"),
        (lambda: HybridZonotope.union_of([SQUARE, box(0, 1)]), "sets[1] has dimension 1"),
        (lambda: HybridZonotope.from_piecewise_affine([(SQUARE, [[1]], [0])]), "A of modes[0]"),
        (lambda: np.eye(3) @ SQUARE, "3 columns; expected 2"),
        (lambda: SQUARE + np.ones(3), "3 entries; expected 2"),
        (lambda: SQUARE & box(0, 1), "dimension 1; expected 2"),
        (lambda: SQUARE | Polyhedron.from_box([0, 0], [1, 1]), "is a Polyhedron"),
        (lambda: SQUARE - SQUARE, "ambiguous"),
        (lambda: SQUARE.project([2]), "expected 0 to 1"),
        (lambda: SQUARE.project([0.5]), "whole number"),
        (lambda: SQUARE.relaxed(-1), "keep is -1"),
        (lambda: SQUARE.contains([0, 0], tolerance=-1), "tolerance is -1"),
        (lambda: SQUARE.nearest_point([0, 0], 3), "norm is 3; expected 1, 2 or"),
        (lambda: SQUARE.nearest_point_milp([0, 0], 2), "norm is 2; expected 1 or"),
        (lambda: SQUARE.support([np.nan, 0]), "NaN"),
        (lambda: SQUARE.is_empty(time_limit=-1), "time limit"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=re.escape(message)):
        call()
