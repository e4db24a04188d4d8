import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import block_diag

from hz_engine.numerics import blocks


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_any_graph_of_blocks_assembles_to_its_dense_value(seed):
    random = np.random.default_rng(seed)

    def entries(*shape):
        return random.integers(-2, 3, shape).astype(float)

    start = [entries(*random.integers(0, 4, 2)) for _ in range(3)]
    pool = [(blocks.leaf(each), each) for each in start] + [(blocks.Leaf(start[0]), start[0])]
    for _ in range(10):
        (a, A), (b, B) = (pool[k] for k in random.integers(len(pool), size=2))
        kind = random.integers(4)
        if kind == 0:
            M = entries(random.integers(1, 4), len(A))
            left = M if random.random() < 0.5 else sparse.csr_array(M)
            pool.append((blocks.product(left, a), M @ A))
        elif kind == 1:
            pool.append((blocks.diagonal([a, b]), block_diag(A, B)))
        elif kind == 2:
            total = np.zeros(np.maximum(A.shape, np.add(B.shape, 1)))
            total[: A.shape[0], : A.shape[1]] += 2 * A
            total[1 : B.shape[0] + 1, 1 : B.shape[1] + 1] -= B
            pool.append((blocks.grid(total.shape, [(0, 0, 2.0, a), (1, 1, -1.0, b)]), total))
        else:
            blocks.assemble(a)
    for block, expected in reversed(pool):
        matrix = blocks.assemble(block)
        assert np.array_equal(matrix.toarray(), expected)
        assert matrix.nnz == np.count_nonzero(expected)


def test_a_deep_chain_needs_no_recursion():
    one = block = blocks.leaf([[1.0]])
    for _ in range(20_000):
        block = blocks.diagonal([block, one])
    assert (blocks.assemble(block) != sparse.eye_array(20_001)).nnz == 0


def test_a_block_that_is_used_twice_is_expanded_once():
    block = blocks.leaf([[1.0]])
    for _ in range(200):
        block = blocks.grid((1, 1), [(0, 0, 1.0, block), (0, 0, 1.0, block)])
    assert blocks.assemble(block)[0, 0] == 2.0**200


def test_a_product_with_a_wide_block_stays_sparse():
    wide = blocks.grid((2, 10**9), [(0, 10**9 - 2, 1.0, blocks.leaf(np.eye(2)))])
    assert blocks.assemble(blocks.product(np.ones((3, 2)), wide)).nnz == 6


def test_the_result_is_cached_and_read_only():
    block = blocks.leaf(np.eye(2))
    assert blocks.assemble(block) is blocks.assemble(block)
    with pytest.raises(ValueError, match="read-only"):
        blocks.assemble(block).data[0] = 2
