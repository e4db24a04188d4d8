"""Proving how far a step is from an affine one all over a region, by branch and bound."""

from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import bisected
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.reach.horizon import Flowpipe
from hz_engine.reach.hybridization.fitting import Fitter, meets
from hz_engine.reach.hybridization.regions import OperatingRegion, inversion_error
from hz_engine.reach.hybridization.tubes import AffineStep
from hz_engine.reach.taylor import TaylorDomain, TaylorSets

#: Flows are as exact as for a source that the search has halved this many times.
DEPTH = 2
#: While fewer boxes than this are open, each is halved several times in a round.
FEW = 64
#: With every so many boxes, the tolerances grow by a share of the remainder's range, up to a limit.
PATIENCE, COARSER, COARSEST = 1500, 0.02, 0.1
#: It gives up after this many.
MAX_BOXES = 20_000


def coarseness(boxes: int) -> float:
    """Return the share of its range by which a remainder may be off, after so many boxes."""
    return min(boxes // PATIENCE * COARSER, COARSEST)


class RemainderBound:
    """The query is of one step, whose targets no state of the region may lead into."""

    def __init__(
        self,
        query: Query,
        fitter: Fitter,
        region: OperatingRegion,
        step: AffineStep,
        tolerances: Floats,
    ) -> None:
        """The step has an estimate of the remainder, which may be exceeded by the tolerances."""
        self._domain, self._region, self._step = TaylorDomain(query, DEPTH), region, step
        self._tolerances, self._inverse = tolerances, np.asarray(np.linalg.inv(step.basis.T), float)
        n = region.dim
        self._open = np.array([region.lower[:n], region.upper[:n]])[:, None]
        #: The least and the greatest remainder that some state is thought to have.
        self._seen = np.array([step.lower, step.upper])
        #: The same over the boxes that are done, and a bound on the magnitudes there.
        self._proved, self._size = np.array([[np.inf], [-np.inf]]).repeat(n, 1), np.zeros(n)
        self.boxes, self._fitter, self._met = 0, fitter, False

    @property
    def effort(self) -> float:
        return self._domain.effort

    @property
    def busy(self) -> bool:
        return self._open.size > 0 and not self._met and self.boxes <= MAX_BOXES

    def proved(self) -> AffineStep | None:
        """Return the step with a remainder that holds all over the region, if no box is open."""
        if self._open.size or self._met:
            return None
        error = 2 * inversion_error(self._step.basis.T, self._inverse) @ self._size
        return replace(self._step, lower=self._proved[0], upper=self._proved[1], error=error)

    @np.errstate(all="ignore")
    def round(self, deadline: Deadline) -> None:
        domain, region, n = self._domain, self._region, self._region.dim
        (lower, upper), waiting = np.split(self._open, [domain.batch], axis=1)
        states = region.enclosed(lower, upper)
        near = ~region.misses(states)
        lower, upper, states = lower[near], upper[near], states[near]
        if not near.any():
            self._open = waiting
            return
        sets = Flowpipe(domain, domain.sets(states), [1], deadline).last()
        clear = domain.bound(sets, 1, 0.0) < 0
        rests = sets.states.beside(states[sets.owners])
        rests = rests.mapped(np.hstack([np.eye(n), -self._step.matrix]))
        values = rests.mapped(self._inverse)
        least, most = -values.mapped(-np.eye(n)).greatest(), values.greatest()
        self.boxes += len(lower)
        domain.effort += effort.of_arrays(800, 200 * values.terms.size)

        self._simulate(states.centre[region.contains(states.centre)])
        room = self._tolerances + coarseness(self.boxes) * (self._seen[1] - self._seen[0])
        excess = np.maximum(self._seen[0] - least, most - self._seen[1]) / room
        failed = np.zeros(len(lower), np.bool_)
        failed[sets.owners[~(clear & (excess <= 1).all(axis=1))]] = True
        done = ~failed[sets.owners]
        self._proved[0] = np.minimum(self._proved[0], least[done].min(axis=0, initial=np.inf))
        self._proved[1] = np.maximum(self._proved[1], most[done].max(axis=0, initial=-np.inf))
        self._size = np.maximum(self._size, rests.size[done].max(axis=0, initial=0.0))
        self._open = waiting
        if failed.any():
            scores = self._branching_scores(sets, values, excess, room, upper - lower)
            times = int(np.clip(np.log2(FEW / (failed.sum() + waiting.shape[1])), 1, 6))
            parts = bisected(lower[failed], upper[failed], scores[failed], times)[:2]
            self._open = np.concatenate([waiting, parts], axis=1)

    def _simulate(self, states: Floats) -> None:
        if len(states):
            following = self._fitter.following(states)
            values = (following - states @ self._step.matrix.T) @ self._inverse.T
            self._seen[0] = np.minimum(self._seen[0], values.min(axis=0))
            self._seen[1] = np.maximum(self._seen[1], values.max(axis=0))
            self._met = meets(self._domain.query, following) or not np.isfinite(values).all()

    def _branching_scores(
        self, sets: TaylorSets, values: TaylorModels, excess: Floats, room: Floats, widths: Floats
    ) -> Floats:
        """Score each box's axes by the remainder that is furthest out, in units of its `room`."""
        n, every = self._region.dim, np.arange(len(sets))
        widths = widths / (self._region.upper - self._region.lower)[:n]
        even = (widths / widths.max(axis=1, keepdims=True))[sets.owners]
        axes = (excess := np.nan_to_num(excess, nan=1e9)).argmax(axis=1)
        worst, excess = values[every, axes][:, None], np.clip(excess[every, axes], 0, 1e9)[:, None]
        own = np.abs(worst.linear) + (worst.bending() if worst.curved else 0.0)
        own = np.nan_to_num(own / np.maximum(worst.radius, excess * room[axes, None]))[..., 0].T
        errors = sets.branching_scores[:, :n]
        explained = errors.sum(axis=1, keepdims=True)
        # What the comparison of the scores does not explain is due to their errors.
        several = np.bincount(sets.owners)[sets.owners, None] > 1
        errors = errors + several * np.maximum(1 - explained, 0.0) * even / 2
        errors = errors / (errors.sum(axis=1, keepdims=True) + 1e-300)
        own += np.maximum(1 - own.sum(axis=1, keepdims=True), 0.2 * several) * errors
        scores = np.zeros(widths.shape)
        np.add.at(scores, sets.owners, (excess + 0.01) * (own + 0.02 * even))
        return scores
