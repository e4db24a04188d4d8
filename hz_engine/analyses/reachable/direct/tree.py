"""Branch and bound for the boxes around the states of some runs, all sides at once."""

import math

import numpy as np

from hz_engine.analyses.reachable.direct.enclosing import enclosed
from hz_engine.analyses.reachable.direct.runs import SampledRuns, Simulated
from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.boxes import sampled
from hz_engine.reach.taylor import TaylorDomain
from hz_engine.search.strategies.box_tree import Boxes
from hz_engine.sets.queries.supports import axes

#: So many runs are drawn at first.
SAMPLES = 128
#: The local search gets this share of the effort of the bounds.
POINTS = 0.25
#: It takes so many steps, each this much shorter than the last, and simulates so many runs in each.
ITERATIONS, SHORTER, RUNS = 8, 0.55, 400
#: A box is bounded again before it is split, if its bounds have cut the sides that matter to this
#: share of their length.
CONTRACTED = 0.6
#: The open boxes hold no more numbers than this.
MAX_NUMBERS = 10_000_000


class ExtentTree:
    """Bounds the runs' starts, or if `ahead` the states of all steps, to within `gap`.

    Arrays are (step, side), with the sides of `axes`. With an infinite gap, any run is the answer.
    Each step may add the `errors`, but the runs that are found have none. Boxes are not split once
    they are as narrow as `finest`.
    """

    def __init__(
        self,
        runs: SampledRuns,
        gap: float,
        finest: float,
        *,
        ahead: bool,
        errors: Floats | None = None,
    ) -> None:
        self.runs, self._gap, self._finest, self._ahead, self._errors = (
            runs,
            gap,
            finest,
            ahead,
            errors,
        )
        shape, box = (runs.steps + 1 if ahead else 1, 2 * runs.dim), runs.factors
        #: What runs have attained, and the greatest bounds of the boxes that are gone.
        self.lower, self._closed = np.full((2, *shape), -np.inf)
        self._best = np.full((*shape, box.dim), np.nan)
        bounds, zero = np.full((1, *shape), np.inf), np.zeros(1, np.intp)
        bounds[0, 0] = np.append(-box.lower[: runs.dim], box.upper[: runs.dim])
        self._open = Boxes(box.lower[None], box.upper[None], bounds, zero, zero)
        self._widths, self._batch = box.upper - box.lower, TaylorDomain(runs.query).batch
        self._bounding, self._random = 0.0, np.random.default_rng(0)
        #: Whether a box was given up.
        self.stuck = False
        self.nodes = 0

    @property
    def effort(self) -> float:
        return self._bounding + self.runs.effort

    @property
    def upper(self) -> Floats:
        most = np.maximum(self._closed, self._open.bounds.max(axis=0, initial=-np.inf))
        return np.asarray(np.maximum(most, self.lower))

    @property
    def busy(self) -> bool:
        return len(self._open) > 0

    @np.errstate(all="ignore")
    def round(self, deadline: Deadline) -> None:
        """Bound a batch of boxes, and look for runs in them. At the deadline nothing is lost."""
        if not self.runs.effort:
            box = self.runs.factors
            drawn = sampled(box.lower, box.upper, SAMPLES, self._random, corners=0.5, centre=True)
            self._offer(drawn, self.runs.simulated(drawn, deadline))
            self._open = self._pruned(self._open)
            return
        order = self._order()
        boxes, kept = self._open[order[: self._batch]], self._open[order[self._batch :]]
        shares = (boxes.upper - boxes.lower) / (self._widths + 1e-300)
        starts = self.runs.varying[self.runs.varying < self.runs.dim]
        depth = float(np.median(boxes.depths)) / max(starts.size, 1)
        corners = boxes.lower, boxes.upper
        found = enclosed(self.runs, corners, depth, self._errors, deadline, ahead=self._ahead)
        self._bounding, self.nodes = self._bounding + found.effort, self.nodes + len(boxes)
        bounds = np.minimum(boxes.bounds, found.bounds)
        bounded = Boxes(boxes.lower, boxes.upper, bounds, boxes.steps, boxes.depths)
        if self._gap == math.inf and len(centres := bounded.centres[bounds[:, 0, 0] > -np.inf]):
            self._offer(centres, self.runs.simulated(centres, deadline))
        if self.runs.effort <= POINTS * self._bounding or self.nodes == 1:
            self._ascend(bounded, found.starts, deadline)
        scores = found.branching_scores
        scores = shares * 0.05 + scores / (scores.max(axis=1, keepdims=True) + 1e-300)
        self._open = self._pruned(Boxes.joined([kept, self._branched(bounded, scores, len(kept))]))
        if self._open.bounds.size + 2 * self._open.lower.size > MAX_NUMBERS:
            self._give_up(self._open)
            self._open = self._open[:0]

    @property
    def _level(self) -> Floats:
        """A box whose bounds are all within this is dropped."""
        return np.where(self.lower > -np.inf, self.lower + 0.99 * self._gap, -np.inf)

    def _beyond(self, boxes: Boxes) -> Bools:
        return np.asarray(boxes.bounds > self._level)

    def _order(self) -> Ints:
        """Those that hold a bound come first, or for any run at all, the deepest."""
        boxes = self._open
        if self._gap == math.inf:
            return np.argsort(-boxes.depths, kind="stable")
        behind = np.nan_to_num(boxes.bounds.max(axis=0) - boxes.bounds, nan=0.0)
        behind = np.where(self._beyond(boxes), behind, np.inf).min(axis=(1, 2))
        return np.lexsort((boxes.depths, behind))

    def _pruned(self, boxes: Boxes) -> Boxes:
        needed = self._beyond(boxes).any(axis=(1, 2))
        self._close(boxes.bounds[~needed])
        return boxes[needed]

    def _close(self, bounds: Floats) -> None:
        self._closed = np.maximum(self._closed, bounds.max(axis=0, initial=-np.inf))

    def _give_up(self, boxes: Boxes) -> None:
        self._close(boxes.bounds)
        self.stuck |= len(boxes) > 0

    def _branched(self, boxes: Boxes, scores: Floats, waiting: int) -> Boxes:
        """Cut the boxes down to the starts that matter, and split those that stay large."""
        n, beyond = self.runs.dim, self._beyond(boxes)
        self._close(boxes.bounds[~(needed := beyond.any(axis=(1, 2)))])
        boxes, scores, beyond = boxes[needed], scores[needed], beyond[needed]
        lower, upper, sides = boxes.lower.copy(), boxes.upper.copy(), boxes.bounds[:, 0].copy()
        if not self._ahead:
            # Where only one side is open, the starts within its level need no more work.
            level, alone = self._level[0], beyond[:, 0] & (beyond.sum(axis=2) == 1)
            self._close(np.minimum(boxes.bounds, level)[alone.any(axis=1)])
            sides = np.minimum(sides, np.roll(np.where(alone, -level, np.inf), n, axis=1))
        lower[:, :n] = np.maximum(lower[:, :n], -sides[:, :n])
        upper[:, :n] = np.minimum(upper[:, :n], sides[:, n:])
        left = np.nan_to_num((upper - lower) / (boxes.upper - boxes.lower), nan=1.0)
        depths = boxes.depths - np.log2(left.clip(0.1, 1)).sum(axis=1).astype(np.intp)
        boxes = Boxes(lower, upper, boxes.bounds, boxes.steps, depths)
        some = (lower <= upper).all(axis=1)
        boxes, left, scores = boxes[some], left[some], (scores * left)[some]
        wide = boxes.upper - boxes.lower > self._finest
        again = (left < 0.9).any(axis=1, where=wide) & (
            (scores).sum(axis=1) < CONTRACTED * (scores / left).sum(axis=1)
        )
        self._give_up(boxes[~wide.any(axis=1)])
        split = wide.any(axis=1) & ~again
        room = (self._batch - waiting) / max(split.sum(), 1)
        times = int(np.clip(math.log2(max(room, 1)), 1, 3))
        parts = Boxes.joined([boxes[again], boxes[split].halved((scores * wide)[split], times)])
        parts.bounds[:, 0] = np.minimum(
            parts.bounds[:, 0], np.hstack([-parts.lower[:, :n], parts.upper[:, :n]])
        )
        return parts

    def _ascend(self, boxes: Boxes, starts: Floats, deadline: Deadline) -> None:
        """For some of the open sides, search from the best run and from boxes that reach far."""
        runs, n, random = self.runs, self.runs.dim, self._random
        chosen, steps, sides = self._beyond(boxes).nonzero()
        if not chosen.size or not runs.varying.size:
            return
        # Each open side comes once, in a random order, before any comes twice.
        order = random.permutation(chosen.size)
        aims = (steps * 2 * n + sides)[order]
        ranks = np.empty(order.size, np.intp)
        ranked = np.argsort(aims, kind="stable")
        ranks[ranked] = np.arange(order.size) - np.searchsorted(aims[ranked], aims[ranked])
        taken = np.argsort(ranks, kind="stable")[: max(RUNS // (1 + runs.varying.size), 2)]
        chosen, steps, sides = (each[order[taken]] for each in (chosen, steps, sides))
        factors = boxes.centres[chosen]
        if not self._ahead:
            factors[:, :n] = starts[chosen, sides]
        radii = (boxes.upper - boxes.lower)[chosen] / 2 + 0.02 * self._widths
        known = self._best[steps, sides]
        again = np.isfinite(known).all(axis=1) & (
            random.random(chosen.size) < 0.5 / (1 + ranks[taken])
        )
        factors = np.where(again[:, None], known, factors).clip(
            runs.factors.lower, runs.factors.upper
        )
        for k in range(ITERATIONS):
            moved, tried = runs.improved(
                factors, radii * SHORTER**k, (steps, axes(n)[sides]), deadline
            )
            self._offer(factors, tried)
            if not self._beyond(boxes).any() or np.array_equal(moved, factors):
                return
            factors = moved
        self._offer(factors, runs.simulated(factors, deadline))

    def _offer(self, factors: Floats, found: Simulated) -> None:
        states = found.states[:, : len(self.lower)]
        counts = found.belongs[:, None] & np.isfinite(states).all(axis=2)
        values = np.where(counts[..., None], np.dstack([-states, states]), -np.inf)
        better = (most := values.max(axis=0)) > self.lower
        self.lower[better], self._best[better] = (
            most[better],
            factors[values.argmax(axis=0)[better]],
        )
