"""The tree whose nodes are boxes of starts and noise: for loops that are not piecewise linear.

A batch of boxes is swept through all steps. One that may reach the level is split along the
factors that add most to its looseness, and its parts start again from step 0.
"""

import math
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.boxes import bisected
from hz_engine.programs.query import Query, Witness
from hz_engine.programs.steps import hull
from hz_engine.reach.horizon import Corners
from hz_engine.reach.sweep import Sweep, Swept
from hz_engine.search import doubts, tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.trajectories import LoopRuns
from hz_engine.search.strategies.tree import Divisible, NodeBatch

_ROUNDED = (
    "at step {} the answer depends on less than float32 may add to the controller's output, by a"
    " bound that holds for any order of summation"
)


@dataclass(frozen=True, eq=False)
class Boxes:
    """Rows of runs as `Runs` has them. None beats `bounds`, or the level before `steps`."""

    lower: Floats
    upper: Floats
    bounds: Floats
    steps: Ints
    depths: Ints

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, chosen: Any) -> "Boxes":
        return Boxes(*(getattr(self, each.name)[chosen] for each in fields(self)))

    @classmethod
    def joined(cls, parts: list["Boxes"]) -> "Boxes":
        names = (each.name for each in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    @property
    def centres(self) -> Floats:
        return self.lower / 2 + self.upper / 2

    def halved(self, branching_scores: Floats, times: int) -> "Boxes":
        """Halve each box so many times, each time where the branching score is highest."""
        lower, upper, parents = bisected(self.lower, self.upper, branching_scores, times)
        # A point has no halves, but a greater depth makes its flow more exact.
        depths = self.depths[parents] + times
        return Boxes(lower, upper, self.bounds[parents], self.steps[parents], depths)


class BoxTree(Divisible):
    """For a verdict it goes deep first, which ends at a witness or at a box that is too small.

    In a long search, every other round takes the largest boxes, to have the most to show if it is
    stopped.
    """

    keeps_witnesses = True

    def __init__(self, query: Query, best: Incumbent, *, whole: bool = True) -> None:
        super().__init__(query, best)
        self._sweep, runs = Sweep(query), LoopRuns(query)
        zero = np.zeros(1, np.intp)
        root = Boxes(runs.lower[None], runs.upper[None], np.full(1, np.inf), zero, zero)
        self._open = root if whole else root[:0]
        self._probed, self._patience, self._widths = 0, math.inf, runs.upper - runs.lower
        #: Under a controller in float32: no splitting is likely to bring a bound below this.
        self._floor = -math.inf
        #: The depth past which the next single run is bounded, to find that out.
        self._pointed = tuning.MAX_HALVINGS
        self._confirm_from, self._rounds = 0.0, 0

    @staticmethod
    def accepts(query: Query) -> bool:
        return not query.staged

    @property
    def busy(self) -> bool:
        return len(self._open) > 0

    @property
    def proved(self) -> int:
        return int(self._open.steps.min(initial=len(self.query.steps)))

    @property
    def bound(self) -> float:
        return float(self._open.bounds.max(initial=-math.inf))

    def starts(self, count: int) -> Floats:
        return self._open[self._order()[: min(count, tuning.BOX_PROBES)]].centres

    def open_starts(self) -> Corners:
        starts = slice(hull(self.query.source).dim)
        return self._open.lower[:, starts], self._open.upper[:, starts]

    def arrived_by(self) -> float:
        return self.best.arrived_by

    @property
    def open_volume(self) -> float:
        """The share of the box of all starts and noise that the open boxes here fill."""
        boxes, varying = self._open, self._widths > 0
        shares = (boxes.upper - boxes.lower)[:, varying] / self._widths[varying]
        return float(shares.prod(axis=1).sum())

    def give(self, parts: int, batches: int) -> NodeBatch:
        # A small batch is mostly overhead, so it is better to send none.
        count = min(
            max(len(self._open) // parts, tuning.FEW_BOXES // 2), batches * self._sweep.batch
        )
        return (
            [self._taken(self._order()[1::2][:count])]
            if len(self._open) >= tuning.FEW_BOXES
            else []
        )

    def accept(self, batch: NodeBatch) -> None:
        self._open = Boxes.joined([self._open, *batch])

    def leftovers(self) -> NodeBatch:
        return [self._open] if self.busy else []

    def twin(self) -> "BoxTree":
        twin = BoxTree(self.query, replace(self.best), whole=False)
        twin.first, twin._probed = self.first, self._probed
        twin._sweep.subsumption = deepcopy(self._sweep.subsumption)
        return twin

    def round(self, deadline: Deadline) -> None:
        best, sweep = self.best, self._sweep
        if best.doubt is not None and (best.gap is None or best.closed == math.inf):
            self._patience = min(self._patience, 2 * self.effort + tuning.LAST_EFFORT)
            if self.effort > self._patience:
                best.give_up(self.proved, best.doubt[1])
                self._open = self._open[:0]
        self._open = self._open[self._open.bounds >= best.level]
        if not self.busy:
            return
        chosen, sweep.basins = self._order()[: sweep.batch], best.basins
        boxes, before = self._open[chosen], sweep.effort
        depth = float(np.median(boxes.depths)) / max(sweep.axes.size, 1)
        swept = sweep(boxes.lower, boxes.upper, best.level, deadline, depth, self.first)
        self._taken(chosen)
        self._rounds, best.arrived_by = self._rounds + 1, max(best.arrived_by, sweep.arrived_by)
        self.nodes, self.effort = self.nodes + len(boxes), self.effort + sweep.effort - before
        bounds, steps = np.minimum(boxes.bounds, swept.bounds), np.maximum(boxes.steps, swept.steps)
        self._branch(replace(boxes, bounds=bounds, steps=steps), swept, deadline)

    def _order(self) -> Ints:
        boxes = self._open
        if self.query.gap is None:
            broad = self.effort > tuning.BOX_DEEP_EFFORT and self._rounds % 2
            return np.argsort(boxes.depths if broad else -boxes.depths, kind="stable")
        return np.lexsort((-boxes.depths, -boxes.bounds))

    def _taken(self, chosen: Ints) -> Boxes:
        kept = np.ones(len(self._open), np.bool_)
        kept[chosen] = False
        taken, self._open = self._open[chosen], self._open[kept]
        return taken

    def _branch(self, boxes: Boxes, swept: Swept, deadline: Deadline) -> None:
        best = self.best
        if not (failed := boxes.bounds >= best.level).any():
            return
        n = hull(self.query.source).dim
        noises = ((boxes.upper - boxes.lower)[:, n:] < self._widths[n:]).sum(axis=1)
        small = failed & (
            boxes.depths >= tuning.BOX_MAX_DEPTH * np.maximum(self._sweep.axes.size + noises, 1)
        )
        if (blurred := failed & (boxes.bounds < self._floor)).any():
            step = int(boxes.steps[blurred].min())
            best.give_up(step, _ROUNDED.format(step), float(boxes.bounds[blurred].max()))
        if (split := failed & ~small & ~blurred).any():
            room = (tuning.FEW_BOXES - len(self._open)) / split.sum()
            times = int(np.clip(math.log2(max(room, 1)), 1, tuning.MAX_HALVINGS))
            self.accept([boxes[split].halved(swept.branching_scores[split], times)])
        for k in np.flatnonzero(small):
            step = int(boxes.steps[k])
            doubt = self._lost(step, boxes[[k]].centres) if swept.lost[k] else doubts.touching(step)
            best.give_up(step, doubt, float(boxes.bounds[k]))
        depth = int(boxes.depths[failed].max())
        due = depth > self._probed + tuning.MAX_HALVINGS or (not depth and swept.lost.any())
        if due or small.any() or best.gap is not None:
            self._probed = max(self._probed, depth)
            runs, left = LoopRuns(self.query), boxes[failed]
            centres = runs.inside(
                left.centres[np.lexsort((-left.bounds, -left.depths))[: tuning.BOX_PROBES]]
            )
            tolerance, runs.record = self.query.tolerance if small.any() else 0.0, best.score
            trial = runs.simulate(centres, tolerance, deadline)
            best.offer(runs.witness(centres, trial, tolerance))
            near = best.level - tuning.GRAZING * self.query.scale - 2 * tolerance
            best.grazed |= bool(small.any() and (runs.lost or (trial.scores >= near).any()))
            if not best.settled:
                best.offer(self._confirmed(runs, centres[0], left, tolerance))
            if best.doubt is None and not best.settled:
                witness, lost = runs.retried(centres, deadline)
                best.offer(witness)
                if lost is not None:
                    best.grazed = True
                    best.give_up(min(lost, int(left.steps.min())), self._lost(lost, centres))
            self.effort += runs.effort
            if self.query.dynamics.rounded and depth > self._pointed and not best.settled:
                self._pointed = depth + tuning.MAX_HALVINGS
                self._try_point(centres[:1], deadline)

    def _lost(self, step: int, runs: Floats) -> str:
        """Say why runs were lost. That takes a simulation, and only the earliest doubt is told."""
        known = self.best.doubt
        return known[1] if known and known[0] <= step else doubts.lost(self.query, step, runs)

    def _try_point(self, run: Floats, deadline: Deadline) -> None:
        """Bound one run. What float32 may do to it, no splitting of a box takes away."""
        best, sweep = self.best, Sweep(self.query)
        swept = sweep(run, run, best.level, deadline, tuning.BOX_MAX_DEPTH, self.first)
        self.effort += sweep.effort
        bound, step = float(swept.bounds[0]), int(swept.steps[0])
        if best.gap is None and bound >= 0 and not swept.lost[0]:
            best.give_up(step, _ROUNDED.format(step))
        elif best.gap is not None and math.isfinite(excess := bound - best.score):
            self._floor = max(self._floor, bound + tuning.ROUNDED_GAP * excess)

    def _confirmed(
        self, runs: LoopRuns, centre: Floats, left: Boxes, tolerance: float
    ) -> Witness | None:
        """Now and then follow a small box's centre by enclosures, which miss no thin target."""
        query, halvings = self.query, left.depths.max() / max(self._sweep.axes.size, 1)
        if (
            query.dynamics.dt is None
            or halvings < tuning.CONFIRMING_DEPTH
            or self.effort < self._confirm_from
        ):
            return None
        before, runs.record = runs.effort, self.best.score
        last = query.last if query.gap is not None else min(int(left.steps.max()), query.last)
        found = runs.confirmed(centre, last, tolerance)
        self._confirm_from = self.effort + (runs.effort - before) / tuning.CONFIRMING_SHARE
        return found
