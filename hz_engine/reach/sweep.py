"""Carrying a batch of boxes through all steps of a nonlinear query, as Taylor models."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.basins import TimedBasin, retired, steps_to_arrive
from hz_engine.reach.curved_source import curves_of
from hz_engine.reach.horizon import Flowpipe, given_noise
from hz_engine.reach.subsumption import SPACING, SubsumptionCache
from hz_engine.reach.taylor import TaylorDomain, TaylorSets, beyond

#: A factor's share in a score counts this much beside its share in the errors.
SIZE_SCORE = 0.002
#: The same for its share in a nonlinear inequality of the source that cuts its box.
CURVE_SCORE = 0.02
#: A factor's branching score fades once it has been cut this many times finer than another.
UNEVEN = 64
#: A share in the errors below this is that of rounding.
FADING = 1e-6
#: With noise, up to so many boxes keep so many times the generators, which costs them little.
FEW_BOXES, ROOMY = 4, 3
#: Sets are held against the basins every so many steps.
RETIRING = 2
#: Where there are basins, a box is split once its errors are about so many times its own width.
SWOLLEN = 2.0


class Swept(NamedTuple):
    """For each box."""

    #: No run has a greater score. It is infinite where the sweep stopped early.
    bounds: Floats
    #: The first step at which a run may reach the level, or the number of steps.
    steps: Ints
    #: For each factor, how much splitting it is likely to help.
    branching_scores: Floats
    #: Whether a bound overflowed, or left the domain of a function.
    lost: Bools


class Aim(NamedTuple):
    """What a sweep is to show, and how exactly: the arguments of `Sweep.__call__`."""

    level: float
    deadline: Deadline
    depth: float
    first: int


class Sweep:
    """Boxes are rows of a start and then each step's noise, as `Runs` has them."""

    def __init__(self, query: Query) -> None:
        self.query, self._source, self.effort = query, hull(query.source), 0.0
        self._domain = TaylorDomain(query)
        self.axes, self.batch = self._domain.axes, self._domain.batch
        self._noise = noise = None if (given := query.steps[-1].noise) is None else hull(given)
        self._noises = 0 if noise is None else noise.dim
        boxes = [self._source] if noise is None else [self._source, *[noise] * query.last]
        self._whole = np.hstack([[box.lower, box.upper] for box in boxes])
        self.subsumption = SubsumptionCache()
        #: Sets that are proved to stay clear in one of these are not followed further.
        self.basins: tuple[TimedBasin, ...] = ()
        #: Every run of the boxes that were safe so far has been in the set to reach by this step.
        self.arrived_by = 0

    @np.errstate(all="ignore")
    def __call__(
        self,
        lower: Floats,
        upper: Floats,
        level: float,
        deadline: Deadline,
        depth: float = 0.0,
        first: int = 0,
    ) -> Swept:
        """Bound the scores from step `first` on. A box is safe if its bound is below the level.

        `depth` is about how often each coordinate of the source was halved to get these boxes.
        """
        n, aim = self._source.dim, Aim(level, deadline, depth, first)
        sets = self._domain.enclose(lower[:, :n], upper[:, :n])
        empty = beyond(self._source, sets.states)
        if self._noise is not None and self._noise.h.size and self.query.last:
            each = (ends[:, n:].reshape(-1, self._noises) for ends in (lower, upper))
            empty |= (
                beyond(self._noise, TaylorModels.of_intervals(*each)).reshape(len(lower), -1).any(1)
            )
        source, room = self._source, None
        if source.h.size and self.axes.size:
            room = sets.states.mapped(-source.H, source.h)
        if (curves := curves_of(self.query)) is not None:
            empty |= ((slacks := curves.room(sets.states)).greatest() < 0).any(axis=1)
            if self.axes.size:
                room = slacks if room is None else room.beside(slacks)
        swept = self._swept(sets[~empty], 0, lower, upper, aim, room)
        branching_scores = np.zeros(lower.shape)
        branching_scores[:, self.axes], branching_scores[:, n:] = np.hsplit(
            swept.branching_scores, [self.axes.size]
        )
        if curves is not None:
            branching_scores[:, self.axes] += CURVE_SCORE * curves.shares(sets.states)
        return swept._replace(branching_scores=self._evened(branching_scores, lower, upper))

    def _swept(
        self,
        sets: TaylorSets,
        since: int,
        lower: Floats,
        upper: Floats,
        aim: Aim,
        room: TaylorModels | None = None,
    ) -> Swept:
        """Take the steps from `since` on. Branching scores are for parameters and noise."""
        query, n, count, level = self.query, self._source.dim, len(lower), aim.level
        branching_scores = np.zeros((count, sets.states.parameters + lower.shape[1] - n))
        ends, lost = np.full(count, len(query.steps)), np.zeros(count, np.bool_)
        swept = Swept(np.full(count, -np.inf), ends, branching_scores, lost)
        domain = TaylorDomain(query, aim.depth, flush=query.flush, first=aim.first)
        domain.readings, domain.room = self._domain.readings, room
        if self._noises and count <= FEW_BOXES:
            domain.budget *= ROOMY
        noise = given_noise(query, lower[:, n:], upper[:, n:])
        pipe = Flowpipe(domain, sets, range(since, query.last + 1), aim.deadline, noise)
        peak, size, branching = np.zeros(n), 0.0, query.dynamics.branching
        arrivals = np.zeros(count)
        for t in pipe:
            bounds = domain.bound(sets := pipe.sets, t, level)
            radius, linear = sets.states.radius, sets.states.extents[0]
            size = max(size, np.fmax.reduce(np.abs(sets.states.centre) + linear, None, initial=0.0))
            widest = radius.max(axis=1)
            swept.lost[sets.owners[~(widest < 1e150) | (bounds == np.inf)]] = True
            # It is cheaper to split than to go on with a set that is far larger than any state.
            most = 1e150 if self._noises or not size else min(size * 2 ** (1 + aim.depth), 1e150)
            bounds[~(widest < most)] = np.inf
            if branching:
                bounds[domain.crowded(sets)] = np.inf
            if self.basins and not (since or branching or self._noises):
                bounds[self.swollen(sets.states, (upper - lower)[sets.owners])] = np.inf
            self._note(swept, sets, bounds, t, level)
            going = swept.bounds[sets.owners] < np.inf
            if t >= query.last_watched:
                going &= ~_finished(swept, sets, sets.misses, level)
            missing = ~(sets.misses < level) if query.unreached else False
            if query.unreached:
                np.maximum.at(arrivals, sets.owners[missing], t + 1)
            if self.basins and not t % RETIRING:
                resting = going & retired(self.basins, sets.states, t, missing)
                if (late := resting & missing).any():
                    more = steps_to_arrive(self.basins, sets.states[late])
                    np.maximum.at(arrivals, sets.owners[late], t + more)
                going &= ~resting
            pipe.keep(going)
            if not since and not branching and t + 2 * SPACING <= query.last:
                peak = np.maximum(peak, radius[going].mean(axis=0)) if going.any() else peak
                if t and not t % SPACING:
                    follow = partial(self._from_box, t, aim)
                    later = self.subsumption.bounds(t, pipe.sets.states, peak, level, follow)
                    pipe.keep(~_finished(swept, pipe.sets, later, level))
        self.effort += domain.effort
        # A set in a cached box arrives with that box, which was swept here too.
        latest = min(arrivals[swept.bounds < level].max(initial=0), query.last)
        self.arrived_by = max(self.arrived_by, int(latest))
        return swept

    def swollen(self, states: TaylorModels, widths: Floats) -> Bools:
        """Say which sets are mostly errors, and far larger than the boxes that they come from."""
        axes, sides = self.axes, (self._source.upper - self._source.lower)[self.axes]
        linear, errors, first = (
            (each[:, axes] / sides).max(axis=1, initial=0.0) for each in (*states.extents, widths)
        )
        # The root lets errors that are in proportion to a box, as at a kink, pass in the end.
        return np.asarray(errors > np.maximum(linear, SWOLLEN * (first + np.sqrt(first) / 16)))

    def _note(
        self,
        swept: Swept,
        sets: TaylorSets,
        bounds: Floats,
        t: int,
        level: float,
    ) -> None:
        """Take in the bounds of a step, and keep the branching scores of each box's worst."""
        worse = bounds > swept.bounds[sets.owners]
        if (rows := np.flatnonzero(worse & (bounds >= level))).size:
            failed = sets[rows[bounds[rows].argsort()]]
            sizes = np.hstack([self._domain.readings.shares(t, failed.states), failed.noise])
            branching_scores = failed.branching_scores + SIZE_SCORE * np.nan_to_num(sizes)
            swept.branching_scores[failed.owners, : branching_scores.shape[1]] = branching_scores
            swept.steps[failed.owners] = np.minimum(swept.steps[failed.owners], t)
        np.maximum.at(swept.bounds, sets.owners, bounds)
        if rows.size and self.query.gap is None and t < self.query.last:
            swept.bounds[swept.bounds >= level] = np.inf

    def _from_box(self, t: int, aim: Aim, lower: Floats, upper: Floats) -> float:
        """Bound the scores after step t of the runs that are in a box then, under any noise."""
        states = TaylorModels.of_boxes(lower[None], upper[None], np.arange(lower.size))
        least, most = self._whole[:, None]
        return float(self._swept(self._domain.sets(states), t + 1, least, most, aim).bounds[0])

    def _evened(self, branching_scores: Floats, lower: Floats, upper: Floats) -> Floats:
        """Score the faces of the source that cut a box too, and let no factor take every split."""
        n, source, widths = self._source.dim, self._source, upper - lower
        if source.h.size:
            spans = widths[:, None, :n] * np.abs(source.H) / 2
            reach = spans.sum(axis=2)
            cut = (lower + widths / 2)[:, :n] @ source.H.T + reach > source.h
            branching_scores[:, :n] += SIZE_SCORE * (
                spans * (cut / (reach + 1e-300))[..., None]
            ).sum(axis=1)
        shares = widths / (self._whole[1] - self._whole[0] + 1e-300)
        # A set that was lost before it had any errors to speak of says nothing about any factor.
        branching_scores += shares * (branching_scores.max(axis=1, keepdims=True) < FADING)
        widest = np.where(branching_scores > 0, shares, 0.0).max(axis=1, keepdims=True)
        return np.asarray(branching_scores * np.minimum(UNEVEN * shares / (widest + 1e-300), 1.0))


def _finished(swept: Swept, sets: TaylorSets, later: Floats, level: float) -> Bools:
    """Say which sets' later scores are below the level, and take those bounds in."""
    done = later < level
    np.maximum.at(swept.bounds, sets.owners[done], later[done])
    return done
