"""Many small linear programs at once, by the dual simplex method with bound flipping."""

from typing import NamedTuple

import numpy as np

from hz_check.trusted.claim import Bools, Floats

#: A row may be broken by this share of its range.
TOLERANCE = 1e-13
#: The multiplier, in scaled units, of a row that cannot be met.
INFEASIBLE = 1e7
#: Tableaus are worked on in groups of about this many numbers, which stay in the cache.
NUMBERS = 200_000


class Optima(NamedTuple):
    """By cell and objective. Where an objective was not used, they are 0 and the box's corner."""

    multipliers: Floats
    points: Floats


@np.errstate(all="ignore")
def maximise(
    objectives: Floats, used: Bools, facts: Floats, lower: Floats, upper: Floats
) -> Optima:
    """Maximise each used row over its cell's box, where the cell's facts are at most 0.

    Objectives have no constant term. Facts have theirs first.
    """
    middle, radius = (upper + lower) / 2, (upper - lower) / 2
    costs = objectives * radius[:, None]
    multipliers, corners = np.zeros((*used.shape, facts.shape[1])), np.sign(costs)
    rows = facts[:, :, 1:] * radius[:, None]
    offsets = facts[:, :, 0] + (facts[:, :, 1:] @ middle[:, :, None])[:, :, 0]
    reach = np.abs(rows).sum(axis=2)
    # Each row is scaled so that it, like each variable, is to stay between −1 and 1.
    scales = np.where(offsets + reach > 0, 0.8 / (reach + np.maximum(offsets - reach, 0)), 0)
    scales[~np.isfinite(scales)] = 0
    rows = np.where(scales[:, :, None] > 0, rows * scales[:, :, None], 0)
    offsets = np.where(scales > 0, offsets * scales + 1, 0)
    cell, objective = (used & scales.any(axis=1, keepdims=True)).nonzero()
    group = max(NUMBERS // max(rows[0].size, 1), 16)
    for first in range(0, len(cell), group):
        at = cell[first : first + group], objective[first : first + group]
        sizes = np.abs(costs[at]).sum(axis=1, keepdims=True) + 1e-200
        duals, corners[at] = _solved(costs[at] / sizes, rows[at[0]], offsets[at[0]])
        multipliers[at] = duals * sizes * scales[at[0]]
    points = middle[:, None] + radius[:, None] * corners
    return Optima(multipliers, np.clip(points, lower[:, None], upper[:, None]))


def _solved(costs: Floats, tableau: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Maximise costs · x, where each entry of x and of tableau x + offsets is within ±1."""
    count, m, n = tableau.shape
    duals, values = np.zeros((count, n + m)), np.zeros((count, n + m))
    # Ties would let it cycle.
    costs = costs + np.where(costs < 0, -1e-13, 1e-13) * (1 + np.arange(n) * 0.618 % 1) / n
    free, basic = np.tile(np.arange(n), (count, 1)), np.tile(np.arange(n, n + m), (count, 1))
    alive, limit = np.arange(count), 3 * m + 10
    for iteration in range(limit + 1):
        each, x = np.arange(len(alive)), np.copysign(1.0, costs)
        rows = np.einsum("kij,kj->ki", tableau, x) + offsets
        leaving = np.abs(rows).argmax(axis=1)
        worst, row = rows[each, leaving], tableau[each, leaving]
        excess, side = np.abs(worst) - 1, np.sign(worst)
        # Flip the variables that help, the cheapest first. The one that is enough enters.
        helps = np.maximum(row * x * side[:, None], 0)
        order = np.where(helps > 1e-11, np.abs(costs) / helps, np.inf).argsort(axis=1)
        enough = 2 * helps[each[:, None], order].cumsum(axis=1) >= excess[:, None] - TOLERANCE / 2
        entering = order[each, enough.argmax(axis=1)]
        broken = excess > TOLERANCE
        going = broken & enough[:, -1] & (helps[each, entering] > 1e-11) & (iteration < limit)
        if not going.all():
            done = np.flatnonzero(~going)
            ray = np.where(broken[done] & ~enough[done, -1], INFEASIBLE * side[done], 0)
            at = alive[done][:, None]
            duals[at, free[done]] = costs[done] - ray[:, None] * row[done]
            duals[alive[done], basic[done, leaving[done]]] = ray
            values[at, free[done]], values[at, basic[done]] = x[done], rows[done]
            if not going.any():
                break
            alive, costs, tableau, offsets = (
                alive[going],
                costs[going],
                tableau[going],
                offsets[going],
            )
            free, basic, row = free[going], basic[going], row[going]
            leaving, entering, each = leaving[going], entering[going], each[: len(alive)]
        pivot = row[each, entering]
        row[each, entering] = -1
        row /= -pivot[:, None]
        offset, column = -offsets[each, leaving] / pivot, tableau[each, :, entering]
        tableau[each, :, entering] = 0
        tableau += np.einsum("ki,kj->kij", column, row)
        offsets += column * offset[:, None]
        tableau[each, leaving], offsets[each, leaving] = row, offset
        cost = costs[each, entering]
        costs[each, entering] = 0
        costs += cost[:, None] * row
        free[each, entering], basic[each, leaving] = basic[each, leaving], free[each, entering]
    return np.maximum(duals[:, n:], 0), np.clip(values[:, :n], -1, 1)
