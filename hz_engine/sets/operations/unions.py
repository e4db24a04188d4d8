"""Unions, and the convex hulls that are their relaxations.

Each operand gets a switch λ = (σ + 1) / 2, and the switches sum to 1. With u = (ξ + 1) / 2, an
operand reads G u + c λ subject to A u = b λ, and a switch that is off holds u at 0.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy

from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import Block, BlockSum, Leaf, grid
from hz_engine.programs import description as d
from hz_engine.sets.form import Bare, Factors, Form, Image, OpenUnion, stacked
from hz_engine.sets.operations import identities


def union(operands: Sequence[Form], *, sharp: bool = False) -> Form:
    """Return the union. An operand that is a union itself gives its branches, not a new one.

    If `sharp`, its relaxation is the convex hull of theirs (Balas's formulation).
    """
    if len(operands) == 1:
        return operands[0]
    origin = _origin(operands)
    each = [
        _moved(Z.branches, origin)
        if Z.branches and (Z.branches.sharp or not sharp)
        else _branch(Z, origin, sharp=sharp)
        for Z in operands
    ]
    branches = _gathered(each)
    image, factors = _one_of(branches)
    members = tuple(Z.description for Z in operands)
    return Form(image, factors, d.Union(members, d.Opaque(Bare(image, factors))), branches)


def hull(operands: Sequence[Form]) -> Form:
    """Return the convex hull of forms that have no binaries."""
    return identities.relaxed(union(operands, sharp=True), 0)


def _origin(operands: Sequence[Form]) -> Floats:
    """Return the origin of the largest union, or else the point among the centres nearest to 0."""
    if unions := [Z.branches for Z in operands if Z.branches is not None]:
        return max(unions, key=lambda each: each.factors.Ab.shape[1]).origin
    centres = np.array([Z.image.c for Z in operands])
    return np.asarray(np.clip(0.0, centres.min(axis=0), centres.max(axis=0)))


def _one_of(branches: OpenUnion) -> tuple[Image, Factors]:
    one = branches.switches.mapped(None, -np.ones(1))
    return branches.image.mapped(None, branches.origin), branches.factors.where_zero(one)


def _moved(branches: OpenUnion, origin: Floats) -> OpenUnion:
    """Return the same branches, measured from another origin."""
    if origin is branches.origin or not (shift := branches.origin - origin).any():
        return branches
    image, extra = branches.image, branches.switches.mapped(shift[:, None])
    Gb = grid(image.Gb.shape, [(0, 0, 1.0, image.Gb), (0, 0, 1.0, extra.Gb)])
    rounding = image.rounding.rearranged(image.c, extra.terms, 2)
    image = Image(image.Gc, Gb, image.c + extra.c, rounding)
    return replace(branches, image=image, origin=origin)


def _gathered(each: Sequence[OpenUnion]) -> OpenUnion:
    return OpenUnion(
        Image.total([one.image for one in each]),
        Factors.joined([one.factors for one in each]),
        Image.total([one.switches for one in each]),
        each[0].origin,
        all(one.sharp for one in each),
    )


def _branch(Z: Form, origin: Floats, *, sharp: bool) -> OpenUnion:
    """Return Z − origin where its switch is on, and 0 where it is off."""
    nc, nb = Z.n_continuous, Z.n_binary
    factors, switch = _switched(Z.factors, sharp) if Z.n_constraints else _free(nc, nb, sharp)
    G1, c = _row_sums(Z.image.Gc) + _row_sums(Z.image.Gb), Z.image.c - origin
    image = Image(
        grid((Z.dim, factors.Ac.shape[1]), [(0, 0, 1.0, Z.image.Gc)]),
        grid((Z.dim, nb + 1), [(0, 0, 1.0, Z.image.Gb), (0, nb, 0.5, blocks.column(c - G1))]),
        (c + G1) / 2,
        Z.image.rounding.rearranged(c, np.abs(c) + np.abs(G1), nc + nb + 2),
    )
    return OpenUnion(image, factors, switch, origin, sharp)


@lru_cache(maxsize=16)
def _free(continuous: int, binary: int, sharp: bool) -> tuple[Factors, Image]:
    """Operands of one size with no constraints, such as boxes, share these blocks."""
    return _switched(Factors.free(continuous, binary), sharp)


def _switched(own: Factors, sharp: bool) -> tuple[Factors, Image]:
    """Return the factors with a switch that holds them at 0 when it is off, and the switch.

    `sharp` spends a slack on each factor, u + s = λ, so that λ may be a fraction. Otherwise one
    slack serves all n of them, Σ u + n s = n λ, and nested unions do not double in size.
    """
    (m, nc), nb = own.Ac.shape, own.Ab.shape[1]
    A1, b = _row_sums(own.Ac) + _row_sums(own.Ab), _row_sums(own.b)
    if sharp:
        identity = scipy.sparse.eye_array(nc + nb, format="csr")
        on_continuous, on_binary = blocks.leaf(identity[:, :nc]), blocks.leaf(identity[:, nc:])
        on_slack, counts = blocks.leaf(identity), np.ones(nc + nb)
    else:
        on_continuous, on_binary = Leaf(np.ones((1, nc))), Leaf(np.ones((1, nb)))
        counts = np.array([max(nc + nb, 1.0)])
        on_slack = blocks.column(counts)
    continuous, rows = nc + counts.size, m + counts.size
    factors = own.extended(
        grid(
            (rows, continuous),
            [(0, 0, 1.0, stacked(own.Ac, on_continuous)), (m, nc, 1.0, on_slack)],
        ),
        grid(
            (rows, nb + 1),
            [
                (0, 0, 1.0, stacked(own.Ab, on_binary)),
                (0, nb, -1.0, blocks.column(np.concatenate([(b + A1) / 2, counts]))),
            ],
        ),
        blocks.column(np.concatenate([(b - A1) / 2, -counts * bool(nc + nb)])),
    )
    half = np.array([0.5])
    switch = grid((1, nb + 1), [(0, nb, 1.0, blocks.column(half))])
    return factors, Image.of(BlockSum((1, continuous)), switch, half, 2 * half)


def _row_sums(block: Block) -> Floats:
    if 0 in block.shape:
        return np.zeros(block.shape[0])
    matrix = block.matrix if isinstance(block, Leaf) else blocks.assemble(block)
    return np.asarray(matrix @ np.ones(block.shape[1]))
