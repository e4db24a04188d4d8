"""Formulas on Taylor models, with a set of its own for each side of a jump."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Floats, Ints

#: A jump with more levels on a set than this stays open, and so does any past so many branches.
MAX_LEVELS, MAX_BRANCHES = 8, 32
#: A set is narrowed to its side if that leaves no more than this share of the operand's range.
NARROWING = 0.7


class BranchedModels(NamedTuple):
    """Each point of a set is in one of its branches, with the same parameters and generators."""

    #: The set that each branch comes from. They ascend.
    sets: Ints
    #: What is left of the inputs, which may have further generators, and the outputs there.
    inputs: TaylorModels
    outputs: TaylorModels
    #: For each branch and each term of the sets, its share in the jumps that were open.
    shares: Floats
    #: Calls of numpy.
    calls: int


def branches(formulas: Formulas, inputs: TaylorModels, start: int = 0) -> BranchedModels:
    """The formulas take the first of the inputs, whose sets are numbered from `start`.

    Each round fixes one open jump of each branch.
    """
    count, terms = len(inputs.remainder), len(inputs.terms)
    sets, shares = np.arange(count), np.zeros((count, terms))
    if not formulas.jumps:
        outputs = formulas(inputs[:, : formulas.inputs])
        return BranchedModels(start + sets, inputs, outputs, shares, formulas.calls)
    levels, made = np.full((len(formulas.jumps), count), np.nan), np.ones(count)
    found: list[BranchedModels] = []
    while True:
        outputs, guards, open_ = formulas.at_levels(inputs[:, : formulas.inputs], levels)
        (least, most), rows = guards.box(), np.arange(sets.size)
        first, last = np.transpose(
            [f.levels(a, b) for f, a, b in zip(formulas.jumps, least, most, strict=True)], (1, 0, 2)
        )
        open_ &= np.isfinite(guards.radius)
        usable = open_ & (last - first < MAX_LEVELS) & (made[sets] < MAX_BRANCHES)
        jump, going = usable.argmax(axis=0), usable.any(axis=0)
        counted = np.where(going, np.arange(len(levels))[:, None] == jump, open_)
        each = np.abs(guards.terms[1:terms]) / (guards.radius + 1e-300)
        shares[:, 1:] += np.where(counted, each, 0.0).sum(axis=1).T
        done, calls = ~going if going.any() else slice(None), 2 * formulas.calls + 100
        found.append(
            BranchedModels(start + sets[done], inputs[done], outputs[done], shares[done], calls)
        )
        if not going.any():
            return joined(found)
        sizes = np.where(going, (last - first)[jump, rows] + 1, 0).astype(np.intp)
        np.add.at(made, sets[going], sizes[going] - 1)
        rows = rows.repeat(sizes)
        jump, sets, shares, levels = jump[rows], sets[rows], shares[rows], levels[:, rows]
        level = first[jump, rows] + np.arange(rows.size) - (sizes.cumsum() - sizes)[rows]
        levels[jump, np.arange(rows.size)] = level
        lower, upper = np.empty((2, rows.size))
        for k in np.unique(jump).tolist():
            lower[jump == k], upper[jump == k] = formulas.jumps[k].span(level[jump == k])
        inputs = narrowed(inputs[rows], guards[jump, rows], lower, upper)


def narrowed(
    values: TaylorModels,
    guard: TaylorModels,
    lower: Floats,
    upper: Floats,
    left_over: float = NARROWING,
) -> TaylorModels:
    """Return models that hold wherever each set's guard is between these bounds.

    There g = m + r η for a new generator η. So x = x − λ (g − m) + λ r η, whatever λ is, and least
    squares chooses the λ that cancels most of x.
    """
    (least, most), count = guard.box(), len(values.terms)
    left = TaylorModels.of_intervals(np.maximum(lower, least), np.minimum(upper, most))
    g, error = guard.terms.copy(), guard.remainder
    worth = left.remainder + 2 * error <= left_over * guard.radius
    if not worth.any():
        return values
    unit = g[1:] / (guard.radius + 1e-300)
    gains = (values.terms[1:] * unit[..., None]).sum(axis=0) / (g[1:] * unit).sum(axis=0)[:, None]
    gains = np.where(worth[:, None] & np.isfinite(gains), gains, 0.0)
    g[0] -= left.centre
    terms = np.concatenate([values.terms - gains * g[..., None], [gains * left.remainder[:, None]]])
    share = rounding(count)
    errors = np.abs(gains) * (error + 2 * share * guard.size)[:, None] + share * values.size
    return TaylorModels(terms, values.remainder + errors, values.parameters)


def joined(parts: Sequence[BranchedModels]) -> BranchedModels:
    if len(parts) == 1:
        return parts[0]
    sets, inputs, outputs, shares, calls = zip(*parts, strict=True)
    whole = np.concatenate(sets)
    order = whole.argsort(kind="stable") if (np.diff(whole) < 0).any() else slice(None)
    return BranchedModels(
        whole[order],
        TaylorModels.stacked(inputs)[order],
        TaylorModels.stacked(outputs)[order],
        np.concatenate(shares)[order],
        sum(calls),
    )
