"""Block-structured sparse matrices: shared CSR blocks, assembled only when asked for.

A `Block` is a node of a directed acyclic graph. Making one costs constant time, whatever its
children hold. `assemble` visits each node once, without recursion.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from hz_engine.deadline import NEVER, Deadline
from hz_engine.numerics.arrays import Floats, Sparse

#: A CSR matrix, or a dense one where that is no larger (a vector, a layer's weights).
Matrix: TypeAlias = Any
#: Row, column, factor and block: `factor * block` with its corner at (row, column).
Part: TypeAlias = tuple[int, int, float, "Block"]
Place: TypeAlias = tuple[int, int, float]
#: Rows, columns and values. The indices are 32 or 64 bits wide.
Triplets: TypeAlias = tuple[NDArray[Any], NDArray[Any], Floats]
#: So many parts are put together without a look at the clock.
_FEW = 32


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


class BlockSum(Block):
    """The sum of blocks placed in a larger matrix that is zero elsewhere."""

    __slots__ = ("parts",)

    def __init__(self, shape: tuple[int, int], parts: tuple[Part, ...] = ()) -> None:
        super().__init__(shape)
        self.parts = parts

    def children(self) -> Iterable[Block]:
        return [part[3] for part in self.parts]


class MatrixProduct(Block):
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
    stored = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
    stored.sum_duplicates()
    stored.eliminate_zeros()
    return Leaf(stored) if stored.nnz else BlockSum(stored.shape)


def column(values: Floats) -> Block:
    """Store a vector as a block of one column."""
    return Leaf(values[:, None]) if values.size else BlockSum((0, 1))


def grid(shape: tuple[int, int], parts: Iterable[Part]) -> Block:
    """Place blocks. Zero blocks are left out and mere padding is undone, so neither piles up."""
    kept: list[Part] = []
    for part in parts:
        row, col, factor, block = part
        if type(block) is BlockSum and len(block.parts) <= 1:
            kept += [(row + r, col + c, factor * f, inner) for r, c, f, inner in block.parts]
        else:
            kept.append(part)
    return BlockSum(shape, tuple(kept))


def diagonal(blocks: Iterable[Block]) -> Block:
    """Return the block-diagonal matrix."""
    parts, rows, cols = [], 0, 0
    for block in blocks:
        parts.append((rows, cols, 1.0, block))
        rows, cols = rows + block.shape[0], cols + block.shape[1]
    return grid((rows, cols), parts)


def product(left: Matrix, right: Block) -> Block:
    """Return `left @ right`. The caller must not change `left` afterwards."""
    if type(right) is BlockSum and not right.parts:
        return BlockSum((left.shape[0], right.shape[1]))
    return MatrixProduct(left, right)


def assemble(root: Block, deadline: Deadline = NEVER) -> Sparse:
    """Return the block as read-only CSR, in time linear in its nodes and entries.

    A large one may raise `TimeLimitError`.
    """
    if root.assembled is None:
        known: dict[Block, Triplets] = {}
        for node in deadline.watched(_shared_nodes(root)):
            known[node] = _expand(node, known, deadline)
        rows, cols, values = known[root]
        matrix = scipy.sparse.coo_array((values, (rows, cols)), shape=root.shape).tocsr()
        matrix.eliminate_zeros()
        root.assembled = frozen(matrix)
    return root.assembled


def frozen(matrix: Sparse) -> Sparse:
    """Make a CSR matrix read-only, and return it."""
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix


def vector(block: Block) -> Floats:
    """Return a block of one column as a dense vector."""
    return np.asarray(assemble(block).toarray().ravel())


def dense(block: Block, depth: int = 8) -> Floats:
    """Return a small block as an array, which must not be changed, at a tenth of CSR's cost."""
    if type(block) is Leaf:
        matrix = block.matrix
        return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())
    if not depth or block.assembled is not None:
        return np.asarray(assemble(block).toarray())
    if type(block) is MatrixProduct:
        return np.asarray(block.left @ dense(block.right, depth - 1))
    assert type(block) is BlockSum
    result = np.zeros(block.shape)
    for row, col, factor, part in block.parts:
        entries = dense(part, depth - 1)
        place = result[row : row + part.shape[0], col : col + part.shape[1]]
        place += entries if factor == 1 else factor * entries
    return result


def _shared_nodes(root: Block) -> list[Block]:
    """List the nodes that are used more than once, children first, and then the root."""
    seen: set[Block] = set()
    shared, order = {root}, []
    stack = [(root, False)]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node in seen:
            shared.add(node)
        else:
            seen.add(node)
            stack.append((node, True))
            if node.assembled is None:
                stack += [(child, False) for child in node.children() if type(child) is not Leaf]
    return [node for node in order if node in shared]


def _expand(top: Block, known: dict[Block, Triplets], deadline: Deadline) -> Triplets:
    """Collect the entries below `top`.

    Left factors are multiplied together on the way down, so a chain x ← M x + w touches each
    generator once and not once for every later map.
    """
    tiles: list[_Tile] = []
    copies: dict[Block, list[Place]] = defaultdict(list)
    stack: list[tuple[Block, Matrix | None, int, int, float]] = [(top, None, 0, 0, 1.0)]
    while stack:
        node, left, row, col, factor = stack.pop()
        if type(node) is Leaf or node in known or node.assembled is not None:
            if left is None:
                copies[node].append((row, col, factor))
            else:
                if len(tiles) > _FEW:
                    deadline.check()
                tiles.append(_Tile(_multiply(left, _stored(node, known)), row, col, factor))
        elif type(node) is MatrixProduct:
            both = node.left if left is None else left @ node.left
            stack.append((node.right, both, row, col, factor))
        elif type(node) is BlockSum:
            for r, c, f, child in reversed(node.parts):
                if left is None:
                    stack.append((child, None, row + r, col + c, factor * f))
                else:
                    whole = child.shape[0] == node.shape[0]
                    share = left if whole else left[:, r : r + child.shape[0]]
                    stack.append((child, share, row, col + c, factor * f))
    vectors: list[tuple[Floats, Place]] = []
    for node, places in copies.items():
        if len(places) > 1:
            down, across, factors = (np.array(each)[:, None] for each in zip(*places, strict=True))
            tiles.append(_Tile(_stored(node, known), down, across, factors))
        elif type(node) is Leaf and node.shape[1] == 1 and isinstance(node.matrix, np.ndarray):
            vectors.append((node.matrix, places[0]))
        else:
            tiles.append(_Tile(_stored(node, known), *places[0]))
    if vectors:
        tiles.append(_Tile(_gathered(vectors), 0, 0, 1.0))
    return _written(tiles, top.shape)


class _Tile(NamedTuple):
    """Entries with their offsets and factor. All six broadcast to one shape."""

    entries: Triplets
    row: Any
    col: Any
    factor: Any


def _written(tiles: list[_Tile], shape: tuple[int, int]) -> Triplets:
    """Write each tile straight to its place, since copies of large arrays are most of the cost."""
    extents = [np.broadcast(tile.entries[2], tile.factor) for tile in tiles]
    size = sum(extent.size for extent in extents)
    index = np.int32 if max(*shape, size) < 2**31 else np.int64
    rows, cols, values = np.empty(size, index), np.empty(size, index), np.empty(size)
    end = 0
    for ((down, across, numbers), row, col, factor), extent in zip(tiles, extents, strict=True):
        span, end = slice(end, end + extent.size), end + extent.size
        rows[span].reshape(extent.shape)[:] = down.astype(np.int64, copy=False) + row
        cols[span].reshape(extent.shape)[:] = across.astype(np.int64, copy=False) + col
        np.multiply(numbers, factor, values[span].reshape(extent.shape))
    height, width = shape
    if size > height * width:
        # Parts overlap, and their repeated entries would multiply at each level of sharing.
        summed = np.bincount(
            cols.astype(np.int64) + rows.astype(np.int64) * width, values, height * width
        )
        return _triplets(summed.reshape(height, width))
    return rows, cols, values


def _gathered(vectors: list[tuple[Floats, Place]]) -> Triplets:
    """Return the entries of many dense columns at once."""
    each, places = zip(*vectors, strict=True)
    rows, cols, factors = (np.array(part) for part in zip(*places, strict=True))
    sizes = np.array([len(one) for one in each])
    rows = (rows + sizes - sizes.cumsum()).repeat(sizes) + np.arange(sizes.sum())
    return rows, cols.repeat(sizes), np.concatenate(each)[:, 0] * factors.repeat(sizes)


def _stored(node: Block, known: dict[Block, Triplets]) -> Triplets:
    if node in known:
        return known[node]
    return _triplets(node.matrix if isinstance(node, Leaf) else node.assembled)


def _triplets(matrix: Matrix) -> Triplets:
    if isinstance(matrix, np.ndarray):
        rows, cols = matrix.nonzero()
        return rows, cols, matrix[rows, cols]
    rows = np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
    return rows, matrix.indices, matrix.data


def _multiply(left: Matrix, right: Triplets) -> Triplets:
    """Multiply over the columns that hold entries, of which there may be few among millions.

    A full product keeps its two axes, with rows and columns that broadcast over them.
    """
    rows, cols, values = right
    used, packed = np.unique(cols, return_inverse=True)
    shape = (left.shape[1], used.size)
    if isinstance(left, np.ndarray) and shape[0] <= max(4 * left.shape[0], 128):
        # No larger than a few times the product, which is dense in these columns.
        flat = np.bincount(rows.astype(np.int64) * used.size + packed, values, shape[0] * shape[1])
        result = left @ flat.reshape(shape)
        if result.all():
            return np.arange(len(result))[:, None], used, result
    else:
        entries = scipy.sparse.csr_array((values, (rows, packed)), shape=shape)
        result = scipy.sparse.csr_array(left) @ entries
    rows, packed, values = _triplets(result)
    return rows, used[packed], values
