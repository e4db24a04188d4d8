"""Outer sets that keep the matrices: binaries made continuous, and free generators boxed."""

from dataclasses import replace

import numpy as np

from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.sets.form import Form
from hz_engine.sets.operations import identities
from hz_engine.sets.operations.reduction import convex
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import problems

#: Binaries are judged along at most this many directions.
_DIRECTIONS = 8
#: So many more binaries than can be kept are tried, and at most so many in all.
_SPARE, _MAX_TRIED = 8, 32


def relaxed(Z: Form, keep: int, budget: Budget) -> Form:
    """Relax all binaries but those whose two values hold the set in most."""
    if keep >= Z.n_binary:
        return Z
    order = (-_worth(Z, keep, budget)).argsort(kind="stable")
    return identities.relaxed(identities.reordered(Z, order), keep)


def free_generators(Z: Form) -> int:
    """Count the continuous generators that are in no constraint."""
    return int(_free(Z).sum())


def boxed(Z: Form, size: int) -> Form:
    """Reduce the zonotope of the free generators, toward `size` continuous ones in all."""
    free, G = _free(Z), blocks.assemble(Z.image.Gc)
    if (room := size - int((~free).sum())) < Z.dim:
        return Z
    zeros = np.zeros(Z.dim)
    rest = convex.zonotope(G[:, free].toarray(), replace(Z.image, c=zeros), room)
    Ac = blocks.leaf(blocks.assemble(Z.factors.Ac)[:, ~free])
    tied = Form.bare(replace(Z.image, Gc=blocks.leaf(G[:, ~free])), replace(Z.factors, Ac=Ac))
    return identities.minkowski_sum(tied, rest)


def _free(Z: Form) -> Bools:
    return np.isin(np.arange(Z.n_continuous), blocks.assemble(Z.factors.Ac).indices, invert=True)


def _worth(Z: Form, keep: int, budget: Budget) -> Floats:
    """Score each binary by how far fixing it pulls the relaxation's support values in."""
    lengths = np.asarray(abs(blocks.assemble(Z.image.Gb)).sum(axis=0))
    if not keep or not Z.n_constraints:
        return lengths
    lifted, first = problems.lifted(Z.assembled(budget.deadline)), Z.n_continuous
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, Z.dim))
    costs = directions / np.maximum(Z.image.radius(), 1e-300) @ lifted.G
    with problems.emptiness_problem(lifted).relaxed().load(budget.backend) as session:

        def best(cost: Floats, fixed: int | None = None, bit: float = 0.0) -> Floats | None:
            budget.deadline.check()
            lower, upper = lifted.lower.copy(), lifted.upper.copy()
            if fixed is not None:
                lower[first + fixed] = upper[first + fixed] = bit
            left = budget.deadline.remaining
            return session.solve(
                cost, maximize=True, lower=lower, upper=upper, time_limit=left
            ).point

        solved = [(cost, point) for cost in costs if (point := best(cost)) is not None]
        doubts = [np.minimum(point[first:], 1 - point[first:]) for _, point in solved]
        # How fractional a binary is chooses those to try, and ranks the others below them.
        worth = 1e-9 * sum(doubts, np.zeros(Z.n_binary))
        for k in (-worth).argsort(kind="stable")[: min(keep + _SPARE, _MAX_TRIED)].tolist():
            for (cost, point), doubt in zip(solved, doubts, strict=True):
                if doubt[k] > 1e-6:
                    ends = [cost @ x for bit in (0, 1) if (x := best(cost, k, bit)) is not None]
                    worth[k] += max(cost @ point - max(ends, default=-np.inf), 0.0)
    return worth
