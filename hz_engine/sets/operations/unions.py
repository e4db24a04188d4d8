"""Unions, and the convex hulls that are their relaxations.

Each operand gets a switch λ = (σ + 1) / 2, and the switches sum to 1. With u = (ξ + 1) / 2, an
operand reads G u + c λ subject to A u = b λ, and a switch that is off holds u at 0.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from hz_engine import blocks
from hz_engine.arrays import Floats
from hz_engine.blocks import Block, Grid, Leaf, grid
from hz_engine.program import description as d
from hz_engine.sets.form import Bare, Branches, Factors, Form, Image, stacked
from hz_engine.sets.operations import identities


def union(operands: Sequence[Form]) -> Form:
    """Return the union. An operand that is a union itself gives its branches, not a new one."""
    if len(operands) == 1:
        return operands[0]
    branches = _gathered([Z.branches or _branch(Z, tight=False) for Z in operands])
    image, factors = branches.image, _one_of(branches)
    members = tuple(Z.description for Z in operands)
    return Form(image, factors, d.Union(members, d.Opaque(Bare(image, factors))), branches)


def hull(operands: Sequence[Form]) -> Form:
    """Return the convex hull of forms that have no binaries (Balas's formulation)."""
    branches = _gathered([_branch(Z, tight=True) for Z in operands])
    return identities.relaxed(Form.bare(branches.image, _one_of(branches)), 0)


def _one_of(branches: Branches) -> Factors:
    return branches.factors.where_zero(branches.switches.mapped(None, -1.0))


def _gathered(each: Sequence[Branches]) -> Branches:
    return Branches(
        Image.total([one.image for one in each]),
        Factors.joined([one.factors for one in each]),
        Image.total([one.switches for one in each]),
    )


def _branch(Z: Form, *, tight: bool) -> Branches:
    """Return Z where its switch is on, and the origin where it is off.

    `tight` spends a slack on each factor, u + s = λ, so that λ may be a fraction. Otherwise one
    slack serves all n of them, Σ u + n s = n λ, and nested unions do not double in size.
    """
    nc, nb, m = Z.n_continuous, Z.n_binary, Z.n_constraints
    G1 = _row_sums(Z.image.Gc) + _row_sums(Z.image.Gb)
    A1 = _row_sums(Z.factors.Ac) + _row_sums(Z.factors.Ab)
    b = blocks.vector(Z.factors.b)
    on_binary: Block
    if tight:
        identity = blocks.leaf(scipy.sparse.eye_array(nc))
        on_continuous, on_binary, on_slack = identity, Grid((nc, nb)), identity
        counts = np.ones(nc)
    else:
        on_continuous, on_binary = Leaf(np.ones((1, nc))), Leaf(np.ones((1, nb)))
        counts = np.array([max(nc + nb, 1.0)])
        on_slack = blocks.column(counts)
    continuous, rows = nc + counts.size, m + counts.size
    image = Image(
        grid((Z.dim, continuous), [(0, 0, 1.0, Z.image.Gc)]),
        grid(
            (Z.dim, nb + 1),
            [(0, 0, 1.0, Z.image.Gb), (0, nb, 0.5, blocks.column(Z.image.c - G1))],
        ),
        (Z.image.c + G1) / 2,
    )
    factors = Factors(
        grid(
            (rows, continuous),
            [(0, 0, 1.0, stacked(Z.factors.Ac, on_continuous)), (m, nc, 1.0, on_slack)],
        ),
        grid(
            (rows, nb + 1),
            [
                (0, 0, 1.0, stacked(Z.factors.Ab, on_binary)),
                (0, nb, -1.0, blocks.column(np.concatenate([(b + A1) / 2, counts]))),
            ],
        ),
        blocks.column(np.concatenate([(b - A1) / 2, -counts * bool(nc + nb)])),
    )
    half = np.array([0.5])
    switch = grid((1, nb + 1), [(0, nb, 1.0, blocks.column(half))])
    return Branches(image, factors, Image(Grid((1, continuous)), switch, half))


def _row_sums(block: Block) -> Floats:
    if 0 in block.shape:
        return np.zeros(block.shape[0])
    return np.asarray(blocks.assemble(block) @ np.ones(block.shape[1]))
