"""Block-structured sparse matrices: shared CSR blocks, assembled only when asked for.

A `Block` is a node of a directed acyclic graph. Making one costs constant time, whatever its
children hold. `assemble` visits each node once, without recursion.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from hz_engine.arrays import Floats, Ints, Sparse

#: A CSR matrix, or a dense one where that is no larger (a vector, a layer's weights).
Matrix: TypeAlias = Any
#: Row, column, factor and block: `factor * block` with its corner at (row, column).
Part: TypeAlias = tuple[int, int, float, "Block"]
Triplets: TypeAlias = tuple[Ints, Ints, Floats]


class Block:
    """A matrix that may not have been computed yet. `assembled` caches it."""

    __slots__ = ("assembled", "shape")

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.assembled: Sparse | None = None

    def children(self) -> Iterable["Block"]:
        return ()


class Leaf(Block):
    """Stored entries. The matrix is never changed, so any number of sets can share it."""

    __slots__ = ("matrix",)

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix.shape)
        self.matrix = matrix


class Grid(Block):
    """The sum of blocks placed in a larger matrix that is zero elsewhere."""

    __slots__ = ("parts",)

    def __init__(self, shape: tuple[int, int], parts: tuple[Part, ...] = ()) -> None:
        super().__init__(shape)
        self.parts = parts

    def children(self) -> Iterable[Block]:
        return [part[3] for part in self.parts]


class Product(Block):
    """`left @ right`."""

    __slots__ = ("left", "right")

    def __init__(self, left: Matrix, right: Block) -> None:
        super().__init__((left.shape[0], right.shape[1]))
        self.left = left
        self.right = right

    def children(self) -> Iterable[Block]:
        return (self.right,)


def leaf(matrix: Matrix) -> Block:
    """Store a copy of a dense or sparse matrix as CSR."""
    stored = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    stored.sum_duplicates()
    stored.eliminate_zeros()
    return Leaf(stored) if stored.nnz else Grid(stored.shape)


def column(values: Floats) -> Block:
    """Store a vector as a block of one column."""
    return Leaf(values[:, None]) if values.size else Grid((0, 1))


def grid(shape: tuple[int, int], parts: Iterable[Part]) -> Block:
    """Place blocks. Zero blocks are left out and mere padding is undone, so neither piles up."""
    kept: list[Part] = []
    for part in parts:
        row, col, factor, block = part
        if type(block) is Grid and len(block.parts) <= 1:
            kept += [(row + r, col + c, factor * f, inner) for r, c, f, inner in block.parts]
        else:
            kept.append(part)
    return Grid(shape, tuple(kept))


def diagonal(blocks: Iterable[Block]) -> Block:
    """Return the block-diagonal matrix."""
    parts, rows, cols = [], 0, 0
    for block in blocks:
        parts.append((rows, cols, 1.0, block))
        rows, cols = rows + block.shape[0], cols + block.shape[1]
    return grid((rows, cols), parts)


def product(left: Matrix, right: Block) -> Block:
    """Return `left @ right`. The caller must not change `left` afterwards."""
    if type(right) is Grid and not right.parts:
        return Grid((left.shape[0], right.shape[1]))
    return Product(left, right)


def assemble(root: Block) -> Sparse:
    """Return the block as read-only CSR, in time linear in its nodes and entries."""
    if root.assembled is None:
        known: dict[Block, Triplets] = {}
        for node in _shared_nodes(root):
            known[node] = _expand(node, known)
        rows, cols, values = known[root]
        index = np.int32 if max(*root.shape, values.size) < 2**31 else np.int64
        entries = (values, (rows.astype(index), cols.astype(index)))
        matrix = sparse.coo_array(entries, shape=root.shape).tocsr()
        matrix.eliminate_zeros()
        for array in (matrix.data, matrix.indices, matrix.indptr):
            array.flags.writeable = False
        root.assembled = matrix
    return root.assembled


def vector(block: Block) -> Floats:
    """Return a block of one column as a dense vector."""
    return np.asarray(assemble(block).toarray().ravel())


def _shared_nodes(root: Block) -> list[Block]:
    """List the nodes that are used more than once, children first, and then the root."""
    uses: dict[Block, int] = defaultdict(int)
    order: list[Block] = []
    stack = [(root, False)]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
            continue
        uses[node] += 1
        if uses[node] == 1:
            stack.append((node, True))
            if node.assembled is None:
                stack += [(child, False) for child in node.children()]
    return [node for node in order if uses[node] > 1 or node is root]


def _expand(top: Block, known: dict[Block, Triplets]) -> Triplets:
    """Collect the entries below `top`.

    Left factors are multiplied together on the way down, so a chain x ← M x + w touches each
    generator once and not once for every later map.
    """
    found: list[Triplets] = []
    copies: dict[Block, list[tuple[int, int, float]]] = defaultdict(list)
    stack: list[tuple[Block, Matrix | None, int, int, float]] = [(top, None, 0, 0, 1.0)]
    while stack:
        node, left, row, col, factor = stack.pop()
        if node in known or node.assembled is not None or isinstance(node, Leaf):
            if left is None:
                copies[node].append((row, col, factor))
            else:
                rows, cols, values = _multiply(left, _stored(node, known))
                found.append((rows + row, cols + col, values * factor))
        elif isinstance(node, Product):
            both = node.left if left is None else left @ node.left
            stack.append((node.right, both, row, col, factor))
        elif isinstance(node, Grid):
            for r, c, f, child in reversed(node.parts):
                if left is None:
                    stack.append((child, None, row + r, col + c, factor * f))
                else:
                    whole = child.shape[0] == node.shape[0]
                    share = left if whole else left[:, r : r + child.shape[0]]
                    stack.append((child, share, row, col + c, factor * f))
    for node, places in copies.items():
        rows, cols, values = _stored(node, known)
        if len(places) == 1:
            row, col, factor = places[0]
            found.append((rows + row, cols + col, values * factor))
        else:
            down, across, factors = (np.array(each)[:, None] for each in zip(*places, strict=True))
            found.append(
                ((rows + down).ravel(), (cols + across).ravel(), (values * factors).ravel())
            )
    if not found:
        return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
    rows, cols, values = (np.concatenate(each) for each in zip(*found, strict=True))
    height, width = top.shape
    if values.size > height * width:
        # Parts overlap, and their repeated entries would multiply at each level of sharing.
        summed = np.bincount(rows * width + cols, values, height * width)
        return _triplets(summed.reshape(height, width))
    return rows, cols, values


def _stored(node: Block, known: dict[Block, Triplets]) -> Triplets:
    if node in known:
        return known[node]
    return _triplets(node.matrix if isinstance(node, Leaf) else node.assembled)


def _triplets(matrix: Matrix) -> Triplets:
    if isinstance(matrix, np.ndarray):
        rows, cols = matrix.nonzero()
        return rows, cols, matrix[rows, cols]
    rows = np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
    return rows, matrix.indices.astype(np.intp), matrix.data


def _multiply(left: Matrix, right: Triplets) -> Triplets:
    """Multiply over the columns that hold entries, of which there may be few among millions."""
    rows, cols, values = right
    used, packed = np.unique(cols, return_inverse=True)
    shape = (left.shape[1], used.size)
    if isinstance(left, np.ndarray) and shape[0] <= max(4 * left.shape[0], 128):
        # No larger than a few times the product, which is dense in these columns.
        flat = np.bincount(rows * used.size + packed, values, shape[0] * shape[1])
        result = left @ flat.reshape(shape)
    else:
        result = sparse.csr_array(left) @ sparse.csr_array((values, (rows, packed)), shape=shape)
    rows, packed, values = _triplets(result)
    return rows, used[packed], values
