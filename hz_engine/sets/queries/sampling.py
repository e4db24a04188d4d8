"""Random points of a set."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hz_engine.errors import InputError, LimitError
from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.programs import compiling
from hz_engine.sets.form import Form
from hz_engine.sets.pieces.enumeration import all_pieces
from hz_engine.sets.pieces.leaves import Budget, Leaves
from hz_engine.sets.pieces.piece import SMALL_RANK, Piece

#: Past this many pieces, or faces of one, points are no longer spread uniformly.
MAX_UNIFORM_PIECES = 1000
_EMPTY = "the set is empty, so it has no points to sample"


def sample(Z: Form, count: int, random: np.random.Generator, budget: Budget) -> Floats:
    if not count:
        return np.empty((0, Z.dim))
    parts = compiling.polyhedra(Z.description)
    if (
        parts
        and len(parts) == 1
        and not parts[0].h.size
        and (parts[0].lower <= parts[0].upper).all()
    ):
        return sampled(parts[0].lower, parts[0].upper, count, random)
    try:
        small = replace(budget, limit=MAX_UNIFORM_PIECES, max_dimension=SMALL_RANK)
        pieces = [Piece(each.vertices, each.grain, small) for each in all_pieces(Z, small)]
    except LimitError:
        return _scattered(Z, count, random, budget)
    if not pieces:
        raise InputError(_EMPTY)
    rank = max(piece.frame.rank for piece in pieces)
    return _uniform([piece for piece in pieces if piece.frame.rank == rank], count, random, budget)


def _uniform(
    pieces: Sequence[Piece], count: int, random: np.random.Generator, budget: Budget
) -> Floats:
    """Draw from the pieces' simplices by size, and keep a point only for its first piece."""
    tiles = []
    for piece in pieces:
        budget.deadline.check()
        tiles.append(piece.frame.simplices(piece.points))
    corners, sizes = (np.concatenate(each) for each in zip(*tiles, strict=True))
    owners = np.arange(len(tiles)).repeat([len(tile[1]) for tile in tiles])
    found = np.empty((0, corners.shape[2]))
    while len(found) < count:
        budget.deadline.check()
        chosen = random.choice(sizes.size, count, p=sizes / sizes.sum())
        weights = random.dirichlet(np.ones(corners.shape[1]), count)
        points = np.einsum("ij,ijk->ik", weights, corners[chosen])
        repeated = np.zeros(count, dtype=bool)
        for k, piece in enumerate(pieces[:-1]):
            budget.deadline.check()
            H, h = piece.faces
            repeated |= (owners[chosen] > k) & (points @ H.T <= h + piece.slack(H)).all(axis=1)
        found = np.concatenate([found, points[~repeated]])
    return found[:count]


def _scattered(Z: Form, count: int, random: np.random.Generator, budget: Budget) -> Floats:
    """Draw the factors if they are free, and else mix extreme points of a random leaf."""
    if not Z.n_constraints:
        continuous = random.uniform(-1.0, 1.0, (count, Z.n_continuous))
        binary = random.choice([-1.0, 1.0], (count, Z.n_binary))
        Gc, Gb = blocks.assemble(Z.image.Gc), blocks.assemble(Z.image.Gb)
        return np.asarray(continuous @ Gc.T + binary @ Gb.T + Z.image.c)
    leaves, points = Leaves(Z, budget), np.empty((count, Z.dim))
    for k in range(count):
        if (pattern := next(leaves.patterns(random), None)) is None:
            raise InputError(_EMPTY)
        ends = [leaves.farthest(pattern, d) for d in random.normal(size=(3, Z.dim))]
        points[k] = random.dirichlet(np.ones(3)) @ np.array(ends)
    return points
