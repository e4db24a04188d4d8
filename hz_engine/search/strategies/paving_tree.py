"""A tree that only bounds, for loops with noise or an argmax: it splits states, not factors.

All runs are followed together. Whenever their sets have grown, they are covered anew by the cells
of one lattice, so that sets which overlap are followed once. The lattice lies along the principal
axes of what is reached, and each sweep has a finer one.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.horizon import (
    Flowpipe,
)
from hz_engine.reach.taylor import TaylorDomain, TaylorSets
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.tree import Sweeping


class PavingTree(Sweeping):
    def __init__(self, query: Query, best: Incumbent) -> None:
        super().__init__(query, best)
        self._deadline = Deadline()

    @staticmethod
    def accepts(query: Query) -> bool:
        branching = not query.staged and (query.noisy or query.dynamics.branching)
        return branching and hull(query.source).dim <= tuning.PAVING_MAX_DIMENSION

    @np.errstate(all="ignore")
    def round(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self._go_on()

    def _sweeps(self) -> Iterator[None]:
        resolution = tuning.PAVING_FIRST_RESOLUTION
        while self._proved <= self.query.last and (yield from self._forward(resolution)):
            if (resolution := resolution + resolution // 2) > tuning.PAVING_MAX_RESOLUTION:
                return

    def _forward(self, resolution: int) -> Generator[None, None, bool]:
        """Sweep until a target may be met. Say whether a finer lattice would fit."""
        query, source, greatest = self.query, hull(self.query.source), -math.inf
        domain = TaylorDomain(query, math.log2(resolution), flush=query.flush)
        whole = TaylorModels.of_boxes(source.lower[None], source.upper[None], np.arange(source.dim))
        batches, most = [domain.sets(whole)], 1
        for t in range(query.last + 1):
            count = sum(map(len, batches))
            if t and count and (t == 1 or count > most or _overgrown(batches, resolution)):
                if (cells := self._covered(domain, batches, resolution)) is None:
                    return False
                batches = [cells[k : k + domain.batch] for k in range(0, len(cells), domain.batch)]
                most = tuning.PAVING_BRANCHING * len(cells)
            after = []
            for sets in batches:
                level, domain.first = self.best.level, max(self.first, self._proved)
                sets = Flowpipe(domain, sets, [t], self._deadline).last()
                bounds = domain.bound(sets, t, level)
                self.effort, domain.effort, sets.segments = self.effort + domain.effort, 0.0, None
                self.nodes, greatest = self.nodes + len(sets), max(greatest, float(bounds.max()))
                yield
                if not (sets.states.radius < 1e150).all() or (query.gap is None and greatest >= 0):
                    return True
                if t >= query.last_watched and (arrived := sets.misses < level).any():
                    greatest, sets = max(greatest, sets.misses[arrived].max()), sets[~arrived]
                after += [sets] if len(sets) else []
            batches = after
            if greatest < self.best.level:
                self._proved = max(self._proved, t + 1)
        self._bound = min(self._bound, greatest)
        if self._proved > query.last:
            self._proved = len(query.steps)
        return True

    def _covered(
        self, domain: TaylorDomain, batches: list[TaylorSets], resolution: int
    ) -> TaylorSets | None:
        """Return the cells that the sets meet, each shrunk to their parts in it."""
        origin, scale, axes = _frame(batches, deadline := self._deadline)
        turn, shift = axes.T / scale, -(origin / scale) @ axes
        turned = (each.states.mapped(turn, shift) for each in deadline.watched(batches))
        lower, upper, normals, reach = map(np.concatenate, zip(*map(_outline, turned), strict=True))
        corner, width = lower.min(axis=0), upper.max(axis=0) - lower.min(axis=0) + 1e-300
        counts = np.ceil(resolution * (width / width.max()))
        edges = corner + np.minimum(np.arange(resolution + 1)[:, None] / counts, 1.0) * width
        edges[0], edges[np.arange(resolution + 1)[:, None] >= counts] = -np.inf, np.inf
        first, last = (
            np.column_stack(list(map(np.searchsorted, edges[1:].T, each.T)))
            for each in (lower, upper)
        )
        if (last - first + 1.0).prod(axis=1).sum() > tuning.PAVING_MAX_PAIRS:
            return None
        owners, places = _each_cell(first, last)
        every = np.arange(scale.size)
        centres = (lower / 2 + upper / 2)[owners]
        lower = np.maximum(lower[owners], edges[places, every])
        upper = np.minimum(upper[owners], edges[places + 1, every])
        # A set that lies aslant, as noise makes it, misses most cells of its box.
        parts, normals = TaylorModels.of_intervals(lower, upper), normals[owners]
        away = np.abs(np.einsum("pv,pvk->pk", parts.centre - centres, normals))
        spans = np.einsum("pv,pvk->pk", parts.radius, np.abs(normals))
        met = np.flatnonzero((away <= (1 + ROUNDING) * (reach[owners] + spans)).all(axis=1))
        deadline.check()
        previous = np.concatenate([each.previous for each in batches])[owners]
        misses = np.concatenate([each.misses for each in batches])[owners]
        keys = np.column_stack([places, previous])
        order = met[np.lexsort(keys[met].T)]
        keys = keys[order]
        starts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(axis=1)))
        lower = np.minimum.reduceat(lower[order], starts)
        upper = np.maximum.reduceat(upper[order], starts)
        local = TaylorModels.of_boxes(lower, upper, every)
        states = local.mapped(scale[:, None] * axes, origin)
        # The axes are orthogonal only to rounding.
        states.remainder += rounding(scale.size**2) * local.size.sum(axis=1, keepdims=True) * scale
        self.effort += effort.of_arrays(100 + 40 * len(batches), 150 * places.size)
        misses = np.maximum.reduceat(misses[order], starts)
        return replace(domain.sets(states), previous=keys[starts, -1], misses=misses)


def _outline(sets: TaylorModels) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each set's box, its own principal axes as columns, and its radius along those."""
    spans = sets.terms[1:].swapaxes(0, 1)
    normals = np.linalg.eigh(spans.swapaxes(1, 2) @ spans)[1]
    remainder = sets.remainder + rounding(len(sets.terms)) * sets.size
    reach = np.abs(spans @ normals).sum(axis=1) + (remainder[:, None] @ np.abs(normals))[:, 0]
    return *sets.box(), normals, reach


def _hull(batches: list[TaylorSets]) -> tuple[Floats, Floats]:
    lower, upper = map(np.concatenate, zip(*(each.states.box() for each in batches), strict=True))
    return lower.min(axis=0), upper.max(axis=0)


def _overgrown(batches: list[TaylorSets], resolution: int) -> bool:
    # Covering wraps the sets too, so it waits until they have bent.
    if (
        np.concatenate([each.branching_scores.sum(axis=1) for each in batches]).mean() * resolution
        < tuning.PAVING_ERRORS
    ):
        return False
    lower, upper = _hull(batches)
    radii = np.concatenate([each.states.radius for each in batches])
    varies = upper - lower > 1e-9 * np.maximum(upper, -lower)
    share = (2 * radii.mean(axis=0) / (upper - lower))[varies].max(initial=0.0)
    return bool(share * resolution > tuning.PAVING_GROWTH)


def _frame(batches: list[TaylorSets], deadline: Deadline) -> tuple[Floats, Floats, Floats]:
    """Return the middle and the size of each coordinate, and the principal axes in those units."""
    lower, upper = _hull(batches)
    origin, scale = lower / 2 + upper / 2, upper - lower + 1e-6 * np.maximum(upper, -lower) + 1e-100
    moments = np.zeros((scale.size, scale.size))
    for each in deadline.watched(batches):
        centres, spans = (each.states.centre - origin) / scale, each.states.terms[1:] / scale
        spans = spans.reshape(-1, scale.size)
        moments += centres.T @ centres + spans.T @ spans / 3
    # Rounding must not turn a box.
    moments[np.abs(moments) < 1e-9 * moments.max()] = 0.0
    return origin, scale, np.linalg.eigh(moments)[1]


def _each_cell(first: Ints, last: Ints) -> tuple[Ints, Ints]:
    """Return every place from `first` to `last` in each row, and the row that it is for."""
    spans = last - first + 1
    sizes = spans.prod(axis=1)
    owners = np.arange(len(first)).repeat(sizes)
    rest, places = np.arange(owners.size) - (sizes.cumsum() - sizes)[owners], first[owners]
    for axis in range(first.shape[1]):
        rest, offsets = np.divmod(rest, spans[owners, axis])
        places[:, axis] += offsets
    return owners, places
