"""The graph of n scalar ReLUs over [−α, β] as a hybrid zonotope, in two encodings, and its hull."""

import copy
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats, Sparse
from hz_engine.numerics.blocks import Block, BlockSum
from hz_engine.sets.form import Factors, Image


class Encoding(StrEnum):
    """How many continuous generators, binaries and constraints a ReLU costs."""

    #: 4, 1 and 3 where its sign is open, and nothing where it is fixed.
    COMPACT = "compact"
    #: 6, 1 and 5, as in the paper.
    PAPER = "paper"


#: One neuron's Ac, Ab and the entry that fills b. They do not depend on α and β.
_CONSTRAINTS: dict[Encoding, tuple[ArrayLike, ArrayLike, float]] = {
    Encoding.PAPER: (
        [[1, 0, 1, 0, 0, 0], [-1, 0, 0, 1, 0, 0], [0, 1, 0, 0, 1, 0], [0, -1, 0, 0, 0, 1]],
        [[0.5], [0.5], [-0.5], [-0.5]],
        0.5,
    ),
    Encoding.COMPACT: ([[1, 0, 1, 0], [0, 1, 0, 1]], [[1], [-1]], -1.0),
}


@dataclass(frozen=True, eq=False)
class Rectifiers:
    """Inputs and outputs as functions of the same factors: Lemma 2's P · Hⁿ, in two halves."""

    inputs: Image
    outputs: Image
    factors: Factors


def paper(alpha: Floats, beta: Floats) -> Rectifiers:
    """The union of the two segments, as printed in the paper."""
    return Rectifiers(
        Image.of(
            _rows(6, {0: alpha / 2, 1: beta / 2}),
            _rows(1, {0: -(alpha + beta) / 4}),
            (beta - alpha) / 4,
            alpha + beta,
        ),
        Image.of(_rows(6, {1: beta / 2}), _rows(1, {0: -beta / 4}), beta / 4, beta),
        _factors(Encoding.PAPER, alpha.size),
    )


def compact(alpha: Floats, beta: Floats) -> Rectifiers:
    """The input is β p − α q and the output β p, with p and q in [0, 1]. The binary zeroes one."""
    n = alpha.size
    return Rectifiers(
        Image.of(
            _rows(4, {0: -alpha / 2, 1: beta / 2}),
            BlockSum((n, n)),
            (beta - alpha) / 2,
            alpha + beta,
        ),
        Image.of(_rows(4, {1: beta / 2}), BlockSum((n, n)), beta / 2, beta),
        _factors(Encoding.COMPACT, n),
    )


def triangles(alpha: Floats, beta: Floats) -> Rectifiers:
    """The convex hull of each graph: as `compact`, with p + q ≤ 1 in place of the binary."""
    n = alpha.size
    none = BlockSum((n, 0))
    return Rectifiers(
        Image.of(_rows(3, {0: -alpha / 2, 1: beta / 2}), none, (beta - alpha) / 2, alpha + beta),
        Image.of(_rows(3, {1: beta / 2}), none, beta / 2, beta),
        Factors(blocks.Leaf(_repeated([[1, 1, 1]], n)), none, blocks.column(-np.ones(n))),
    )


@lru_cache(maxsize=16)
def _factors(encoding: Encoding, n: int) -> Factors:
    """Layers of one width share these blocks."""
    Ac, Ab, b = _CONSTRAINTS[encoding]
    continuous, binary = blocks.Leaf(_repeated(Ac, n)), blocks.Leaf(_repeated(Ab, n))
    return Factors(continuous, binary, blocks.column(np.full(continuous.shape[0], b)))


def _rows(width: int, entries: dict[int, Floats]) -> Block:
    """One row for each neuron, with `entries` at these places among its `width` columns."""
    values = np.column_stack(list(entries.values()))
    # scipy's constructor costs more than the rest of a layer, so only the numbers are new.
    matrix = copy.copy(_pattern(len(values), width, tuple(entries)))
    matrix.data = values.ravel()
    return blocks.Leaf(matrix)


@lru_cache(maxsize=32)
def _pattern(n: int, width: int, places: tuple[int, ...]) -> Sparse:
    return _repeated([[column in places for column in range(width)]], n)


def _repeated(pattern: ArrayLike, n: int) -> Sparse:
    """The block-diagonal matrix of n copies of a pattern whose rows are equally full."""
    dense = np.array(pattern, np.float64)
    height, width = dense.shape
    rows, columns = dense.nonzero()
    parts = (
        np.tile(dense[rows, columns], n),
        (width * np.arange(n)[:, None] + columns).ravel(),
        rows.size // height * np.arange(height * n + 1),
    )
    return scipy.sparse.csr_array(parts, shape=(height * n, width * n))
