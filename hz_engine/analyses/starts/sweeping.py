"""The bisection of the starts for loops that are not a chain of linear pieces."""

import numpy as np

from hz_engine.analyses.starts.bisection import Bisection, Boxes
from hz_engine.analyses.starts.sources import Source
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.milp import BackendLike
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.programs.query import Query, Target, Targets
from hz_engine.programs.steps import hull
from hz_engine.reach.flow import Segment
from hz_engine.reach.readings import Readings
from hz_engine.reach.sweep import MAX_BRANCHES, Sweep
from hz_engine.search.points.runs import Runs

#: A set is tried at so many instants of each segment.
INSTANTS = 33


class Sweeping(Bisection):
    """`avoiding` has the `reach` set as its unsafe one, to prove that starts never get there."""

    def __init__(
        self,
        query: Query,
        source: Source,
        backend: BackendLike,
        avoiding: Query | None,
    ) -> None:
        super().__init__(query, source, backend)
        self._avoiding, self._size = avoiding, Sweep(query).batch
        # One sweep is all that the search would do for a box, unless it has noise to split.
        self._search_share *= query.noisy

    def _proved_safe(self, boxes: Boxes, deadline: Deadline) -> Bools:
        runs, n = Runs(self._scored), boxes.lower.shape[1]
        lower, upper = (np.tile(each, (len(boxes.lower), 1)) for each in (runs.lower, runs.upper))
        lower[:, :n], upper[:, :n] = boxes.lower, boxes.upper
        return Sweep(self.query)(lower, upper, 0.0, deadline, self._depth(boxes)).bounds < 0

    def _proved_unsafe(self, boxes: Boxes, deadline: Deadline) -> Bools:
        proved = self._entering(boxes, deadline)
        if self._avoiding is not None and not proved.all():
            lower, upper = (np.hstack([each, boxes.noises])[~proved] for each in boxes[:2])
            swept = Sweep(self._avoiding)(lower, upper, 0.0, deadline, self._depth(boxes))
            proved[~proved] = swept.bounds < 0
        return proved

    def _entering(self, boxes: Boxes, deadline: Deadline) -> Bools:
        """Say which boxes are wholly in a target at some instant, along all their actions."""
        query, count, depth = self.query, len(boxes.lower), self._depth(boxes)
        sweep, failed = Sweep(query), np.zeros(count, np.bool_)
        states, pace = (
            TaylorModels.of_boxes(boxes.lower, boxes.upper, sweep.axes),
            sweep.pace(depth),
        )
        sets = sweep.sets(states)
        for t in range(query.last_watched + 1):
            deadline.check()
            segments: list[Segment] = []
            if t:
                width = 0 if (box := query.steps[t].noise) is None else hull(box).dim
                noise = boxes.noises[sets.owners, (t - 1) * width : t * width]
                sets, segments = sweep.advanced(
                    sets, TaylorModels.of_intervals(noise, noise), pace, deadline
                )
            inside = self._inside(query.targets[t], sets.states)
            for segment in segments if query.between[t] else ():
                inside |= self._passing(query.between[t], segment)
            lost = ~(sets.states.radius < 1e150).all(axis=1)
            lost |= np.bincount(sets.owners)[sets.owners] > MAX_BRANCHES * (1 + depth)
            failed[sets.owners[lost & ~inside]] = True
            if not len(sets := sets[~inside & ~failed[sets.owners]]):
                break
        failed[sets.owners] = True
        return ~failed

    def _passing(self, targets: Targets, segment: Segment) -> Bools:
        """Try each set at the instant at which its centre is deepest in a target."""
        centres, shares = segment.coefficients.centre, np.linspace(0, 1, INSTANTS)
        points = np.vander(shares, centres.shape[1], increasing=True) @ centres
        scores = self.query.scores(targets, points.reshape(len(centres) * INSTANTS, -1))
        scores = scores.max(axis=0).reshape(-1, INSTANTS)
        inside = np.asarray(scores.max(axis=1) > 0)
        if (sets := np.flatnonzero(inside)).size:
            instants = segment.around(sets, shares[scores[sets].argmax(axis=1)], 0.0)
            inside[sets] = self._inside(targets, instants)
        return inside

    def _inside(self, targets: Targets, states: TaylorModels) -> Bools:
        inside, readings = np.zeros(len(states.remainder), np.bool_), Readings(self.query)
        for normals, offsets in (target.faces for target in targets):
            if not normals[:, -1].any():
                sides = zip(-normals[:, None], -offsets[:, None], strict=True)
                beyond = Targets(Target(polyhedron.halfspaces(*side)) for side in sides)
                inside |= readings.bounds(beyond, states) < 0
        return inside

    def _depth(self, boxes: Boxes) -> float:
        """Return about how often each side was halved."""
        P, free = self.source.polyhedron, self.source.free
        shares: Floats = (boxes.upper - boxes.lower)[:, free] / (P.upper - P.lower)[free]
        return float(-np.log2(shares).mean()) if shares.size else 8.0
