"""A tree that only bounds, for a smooth network with few inputs: Taylor models of boxes of them.

A Lyapunov condition is a small difference of two large quadratic forms. Lines bound each of those
far too loosely, and a model of second order holds them exactly.
"""

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor import maxima, policies
from hz_engine.domains.taylor.models import MAX_CURVED, TaylorModels
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import bisected
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.taylor import BATCH, NUMBERS, beyond
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.tree import Tree


class TaylorTree(Tree):
    """It goes deep first, and stops at a box that is too small."""

    def __init__(self, query: Query, best: Incumbent) -> None:
        super().__init__(query, best)
        self._source = source = hull(query.source)
        self._lower, self._upper = source.lower[None], source.upper[None]
        self._axes, self._stuck = np.flatnonzero(source.lower < source.upper), False
        self._terms = (self._axes.size + 2) ** 2 // 2 + policies.MAX_KINKS
        self._batch = int(np.clip(2 * NUMBERS // (self._terms * query.width), *BATCH))

    @staticmethod
    def accepts(query: Query) -> bool:
        if not query.staged or query.last or query.gap is not None or query.noisy:
            return False
        source = hull(query.source)
        free = (source.lower < source.upper).sum()
        return query.steps[0].circuit.smooth and bool(0 < free <= MAX_CURVED)

    @property
    def busy(self) -> bool:
        return len(self._lower) > 0 and not self._stuck

    @property
    def proved(self) -> int:
        return int(not len(self._lower))

    def starts(self, count: int) -> Floats:
        return self._lower[-count:] / 2 + self._upper[-count:] / 2

    @np.errstate(all="ignore")
    def round(self, deadline: Deadline) -> None:
        deadline.check()
        first, circuit = -self._batch, self.query.steps[0].circuit
        lower, upper = self._lower[first:], self._upper[first:]
        boxes = TaylorModels.of_boxes(lower, upper, self._axes)
        outputs, errors = policies.enclosed(circuit, boxes)
        normals, offsets, starts, _ = self.query.targets[0].stacked
        slacks = outputs.mapped(-normals, offsets)
        open_ = ~(np.minimum.reduceat(slacks.greatest(), starts, axis=1) < 0)
        open_[beyond(self._source, boxes)] = False
        scores, ends = np.zeros(lower.shape), [*starts[1:], offsets.size]
        for k in np.flatnonzero(open_.any(axis=0)):
            rows = np.flatnonzero(open_[:, k])
            slack = maxima.mixed(slacks[rows, starts[k] : ends[k]])
            open_[rows, k] = failed = ~(maxima.greatest(slack) < 0)
            shares = tuning.TAYLOR_SIZE_SCORE * np.abs(slack.linear) + slack.bending()
            shares = shares.T + errors[rows] * slack.of_first(slack.named).remainder[:, None]
            scores[rows[:, None], self._axes] += np.nan_to_num(shares * failed[:, None], posinf=0.0)
            self.effort += effort.of_arrays(250, 40 * self._terms * rows.size)
        self.effort += effort.of_circuit(circuit, (self._terms + 40) * len(lower), 70, 5)
        self.nodes, failed = self.nodes + len(lower), np.asarray(open_.any(axis=1))
        widths = (upper - lower) / (self._source.upper - self._source.lower + 1e-300)
        self._stuck = bool(
            (widths[failed][:, self._axes].min(axis=1) < 0.5**tuning.BOX_MAX_DEPTH).any()
        )
        # No coordinate is left whole for ever, whatever the scores say.
        scores /= scores.max(axis=1, keepdims=True) + 1e-300
        scores += tuning.TAYLOR_EVENING * widths / (widths.max(axis=1, keepdims=True) + 1e-300)
        lower, upper, _ = bisected(lower[failed], upper[failed], scores[failed], 1)
        self._lower = np.concatenate([self._lower[:first], lower])
        self._upper = np.concatenate([self._upper[:first], upper])
