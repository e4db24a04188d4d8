"""Bounds on the scores of Taylor models, at an instant and along a segment."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hz_engine.domains.taylor.branching import branches
from hz_engine.domains.taylor.faces import greatest_within
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.programs.query import Query, Target, Targets
from hz_engine.reach import single_run
from hz_engine.reach.flow import Segment

#: A stretch of time that is not ruled out is cut into so many, at least so many times.
CUTS, REFINEMENTS = 4, 3
#: No more stretches than this are bounded at once.
MAX_STRETCHES = 4096
#: The instants of a period, at least, at which sets are tried against a set that they must reach.
INSTANTS = 4


class Readings:
    """A bound that is not known is infinite."""

    def __init__(self, query: Query) -> None:
        self._query = query
        self._formulas: dict[bytes, Formulas] = {}
        #: Calls of numpy so far.
        self.calls = 0

    def bounds(
        self,
        targets: Targets,
        states: TaylorModels,
        misses: Floats | None = None,
        room: TaylorModels | None = None,
    ) -> Floats:
        """Only those parameters of each set count for which none of its `room` is negative."""
        sets, slacks = self._greatest_slacks(targets, states, room)
        if misses is not None:
            slacks[:, targets.stacked.normals[:, -1] != 0] = misses[sets, None]
        return _scores(targets, sets, slacks)

    def shares(self, t: int, states: TaylorModels) -> Floats:
        """Return each parameter's share in the slacks of the target that each set is nearest to."""
        query, shares = self._query, np.zeros((len(states.remainder), states.parameters))
        for targets in filter(None, (query.targets[t], query.unreached)):
            normals, _, starts, owners = targets.stacked
            slacks = self.slacks(targets, states)
            most = np.where(normals[:, -1] != 0, -np.inf, slacks.greatest())
            nearest = np.minimum.reduceat(most, starts, axis=1).argmax(axis=1)
            weights = (owners == nearest[:, None]) / (slacks.radius + 1e-300)
            sizes = np.abs(slacks.linear) + (slacks.bending() if slacks.curved else 0.0)
            shares += np.nan_to_num(sizes * weights).sum(axis=2).T
        if query.measure is not None:
            # A band that is flat hides what a formula depends on.
            used = states[:, sorted(query.measure.used_inputs)]
            shares += 0.1 * (np.abs(used.linear) / (used.radius + 1e-300)).sum(axis=2).T
        return shares

    def slacks(self, targets: Targets, states: TaylorModels) -> TaylorModels:
        """Each set's model holds both sides of a jump."""
        return self._slacks(targets, states, apart=False)[1]

    def scores(self, targets: Sequence[Target]) -> single_run.Scores:
        """Bound one run's score. Targets with formulas, which may be undefined, go singly."""

        def of_union(some: Targets, states: TaylorModels) -> tuple[Floats, Floats]:
            return single_run.of_union(self.slacks(some, states), some.stacked.starts)

        apart = [each for each in targets if self._query.measured(Targets([each])) is not None]
        groups = [[each for each in targets if each not in apart], *([each] for each in apart)]
        return single_run.greatest_of([partial(of_union, Targets(each)) for each in groups if each])

    def along(
        self,
        targets: Targets,
        segment: Segment,
        known: Floats,
        level: float,
        depth: float,
        flush: Bools | None = None,
        room: TaylorModels | None = None,
    ) -> Floats:
        """Raise the `known` bounds to hold all along a segment.

        Time is divided only where that may bring a bound below the level, or below the known one.
        It may start on the `flush` faces, which are not met where it has moved away from them.
        """

        def around(sets: Ints, middles: Floats, half: float) -> Floats:
            states, own = segment.around(sets, middles, half), room and room[sets]
            rows, slacks = self._greatest_slacks(targets, states, own)
            if flush is not None:
                moves = segment.secants().around(sets, middles, half)
                toward = moves.mapped(
                    -targets.stacked.normals[:, : moves.remainder.shape[1]]
                ).greatest()
                slacks = np.where(flush & (toward[rows] < 0), np.minimum(slacks, -1e-300), slacks)
            return _scores(targets, rows, slacks)

        bounds = self.bounds(targets, TaylorModels.of_intervals(segment.lower, segment.upper))
        result, enough = known.copy(), np.maximum(known, level)
        if self._query.gap is None:
            enough[known >= level] = np.inf
        sets, middles, half = np.arange(known.size), np.full(known.size, 0.5), 0.5
        for round_ in range(REFINEMENTS + 1 + int(depth / 2)):
            open_ = bounds >= enough[sets]
            if round_ > 1 and open_.any():
                instants = around(sets[open_], middles[open_], 0.0)
                if self._query.gap is None:
                    enough[sets[open_][instants >= level]] = np.inf
                else:
                    np.maximum.at(enough, sets[open_], instants + 0.25 * self._query.gap)
                open_ = bounds >= enough[sets]
            open_ &= enough[sets] < np.inf
            if not 0 < CUTS * open_.sum() <= MAX_STRETCHES:
                break
            np.maximum.at(result, sets[~open_], bounds[~open_])
            cuts = CUTS if round_ else 1
            half /= cuts
            sets = sets[open_].repeat(cuts)
            middles = (middles[open_, None] + half * np.arange(1 - cuts, cuts, 2)).ravel()
            bounds = around(sets, middles, half)
        np.maximum.at(result, sets, bounds)
        return result

    def misses(
        self,
        states: TaylorModels,
        segments: list[Segment],
        known: Floats,
        level: float,
        depth: float,
    ) -> Floats:
        """Lower the bounds on the misses, by the states after a step and by instants before it."""
        outside = self._query.unreached
        misses = np.minimum(known, self.bounds(outside, states))
        for segment in segments:
            # The centres choose the one instant at which each whole set is tried.
            count = max(int(INSTANTS * 2 ** min(1 + depth, 8)) // len(segments), 2)
            shares, sets = np.arange(1, count + 1) / count, np.flatnonzero(misses >= level)
            if not sets.size:
                break
            wanted = np.full(sets.size, level) if self._query.gap is None else misses[sets]
            best, scores = self._nearest(
                segment.coefficients.centre[sets], shares, wanted, int(depth)
            )
            if (near := scores < wanted).any():
                sets, instants = sets[near], segment.around(sets[near], best[near], 0.0)
                misses[sets] = np.minimum(misses[sets], self.bounds(outside, instants))
        return misses

    def _greatest_slacks(
        self, targets: Targets, states: TaylorModels, room: TaylorModels | None
    ) -> tuple[Ints, Floats]:
        sets, slacks = self._slacks(targets, states, apart=True)
        most = slacks.greatest()
        if room is not None:
            open_ = most >= (0.0 if self._query.gap is None else -np.inf)
            cut = np.asarray((room.centre < room.radius).any(axis=1))
            rows, columns = (open_ & cut[sets, None]).nonzero()
            if rows.size:
                each = slacks[rows, columns, None]
                most[rows, columns] = greatest_within(each, room[sets[rows]])[:, 0]
                self.calls += 60 + room.centre.shape[1] * (50 + each.linear.size // 20)
        return sets, most

    def _slacks(
        self, targets: Targets, states: TaylorModels, *, apart: bool
    ) -> tuple[Ints, TaylorModels]:
        """Return the slacks, perhaps for each side of a jump `apart`, and the set of each row."""
        (normals, offsets, _, _), sets = targets.stacked, np.arange(len(states.remainder))
        self.calls += 35
        weights = normals[:, : states.remainder.shape[1]]
        if (used := self._query.measured(targets)) is not None:
            if (key := used.columns.tobytes()) not in self._formulas:
                self._formulas[key] = Formulas.of(used.function)
            if apart:
                sets, states, values, _, calls = branches(self._formulas[key], states)
            else:
                values, calls = self._formulas[key](states), self._formulas[key].calls
            states, weights = states.beside(values), np.hstack([weights, normals[:, used.columns]])
            self.calls += calls
        return sets, states.mapped(-weights, offsets)

    def _nearest(
        self, centres: Floats, shares: Floats, wanted: Floats, zooms: int
    ) -> tuple[Floats, Floats]:
        """Return the share at which each polynomial misses the set to reach least, and by how much.

        It looks more closely around that share while a thin part of the set may lie in between.
        """
        rows, step = np.arange(len(centres)), shares[0]
        shares = np.tile(shares, (rows.size, 1))
        for _ in range(1 + zooms // 2):
            points = (shares[..., None] ** np.arange(centres.shape[1])) @ centres
            scores = self._query.scores(self._query.unreached, points.reshape(shares.size, -1))
            scores = scores.max(axis=0).reshape(shares.shape)
            best, least = shares[rows, scores.argmin(axis=1)], scores.min(axis=1)
            if not (least - np.abs(np.diff(scores)).max(axis=1) < wanted).any():
                break
            shares, step = (best[:, None] + step * np.linspace(-1, 1, 17)).clip(0, 1), step / 8
        return best, least


def _scores(targets: Targets, sets: Ints, slacks: Floats) -> Floats:
    """Turn bounds on the slacks, as (branch, face), into one on each set's score."""
    slacks[np.isnan(slacks)] = np.inf
    bounds: Floats = np.minimum.reduceat(slacks, targets.stacked.starts, axis=1).max(axis=1)
    if sets.size and sets.size > sets[-1] + 1:
        return np.maximum.reduceat(bounds, np.flatnonzero(np.diff(sets, prepend=-1)))
    return bounds
