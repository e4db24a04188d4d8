"""Interval arithmetic on the rows, which rules out members and fixes binaries with no solver."""

import numpy as np

from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.tolerances import SOLVER_FLOOR
from hz_engine.search.quadratic.disjunctive import Disjunctive

MAX_PASSES = 50
#: Passes go on while some column loses this much of its range, which is at most 2.
PROGRESS = 0.02


class Propagation:
    """Narrows the bounds of columns by the rows that hold whatever is chosen."""

    def __init__(self, problem: Disjunctive) -> None:
        model, common = problem.model, problem.common
        entries = model.A[common].tocoo()
        self._row, self._column, self._data = entries.row, entries.col, entries.data
        # Far more than rounding, on rows of unit size: a node is dropped only where it is plain.
        self._least = (model.row_lower[common] - SOLVER_FLOOR)[self._row]
        self._most = (model.row_upper[common] + SOLVER_FLOOR)[self._row]
        self._integer, self._choices = model.integer, problem.choices

    @np.errstate(over="ignore")
    def __call__(
        self, lower: Floats, upper: Floats, members: tuple[Ints, ...]
    ) -> tuple[Floats, Floats, tuple[Ints, ...]] | None:
        """Return narrower bounds and the members that meet them, or None if no point is left."""
        row, column, data = self._row, self._column, self._data
        lower, upper = lower.copy(), upper.copy()
        for _ in range(MAX_PASSES):
            widths, ends = upper - lower, (data * lower[column], data * upper[column])
            low, high = np.minimum(*ends), np.maximum(*ends)
            first = (self._least - (np.bincount(row, high)[row] - high)) / data
            second = (self._most - (np.bincount(row, low)[row] - low)) / data
            np.maximum.at(lower, column, np.minimum(first, second))
            np.minimum.at(upper, column, np.maximum(first, second))
            lower[self._integer] = np.ceil(lower[self._integer])
            upper[self._integer] = np.floor(upper[self._integer])
            if (lower > upper).any():
                return None
            if (widths - (upper - lower)).max() < PROGRESS:
                break
        kept = []
        for choice, left in zip(self._choices, members, strict=True):
            meets = (choice.lower <= upper[choice.columns]) & (
                choice.upper >= lower[choice.columns]
            )
            kept.append(left[meets[left].all(axis=1)])
        return (lower, upper, tuple(kept)) if all(each.size for each in kept) else None
