"""The tree whose nodes are boxes of states, step by step: for noisy loops with few states.

Noise adds dimensions at every step, so splitting the factors cannot keep bounds tight for long.
Splitting the states anew at each step can, at a cost that is linear in the horizon. A sweep
forward covers the states by a grid, a sweep back drops the boxes that lead to no target, and the
next sweep divides only what is left.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from hz_engine.deadline import NEVER, Deadline
from hz_engine.geometry.grids import Grid
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.horizon import (
    Flowpipe,
)
from hz_engine.reach.lookahead import LOOKAHEAD_GENERATORS
from hz_engine.reach.zonotopes import ZonotopeDomain
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.falsification import Falsifier
from hz_engine.search.strategies.tree import Sweeping


@dataclass(frozen=True, eq=False)
class _GridStep:
    """One step of a sweep: its grid, each box's image, and which images may be in a target."""

    grid: Grid
    images: Floats
    hits: Bools


class GridTree(Sweeping):
    def __init__(self, query: Query, best: Incumbent) -> None:
        super().__init__(query, best)
        self._domain = ZonotopeDomain(query, LOOKAHEAD_GENERATORS)
        #: For each step, the boxes from which a run may reach a target that is still open.
        self._alive: list[Grid] | None = None
        #: After each sweep, runs that are steered through those boxes start a short ascent.
        self._steered, self._falsifier = False, Falsifier(query, best, growth=1.2)

    @staticmethod
    def accepts(query: Query) -> bool:
        plain = query.staged and not query.remainders
        return plain and query.noisy and dimension(query) <= tuning.GRID_MAX_DIMENSION

    @np.errstate(all="ignore")
    def _runs(self) -> Floats:
        """Return runs whose noise is chosen, a step at a time, to keep them in the open boxes."""
        random, source = np.random.default_rng(self.nodes), hull(self.query.source)
        runs = states = sampled(source.lower, source.upper, tuning.GRID_RUNS, random, faces=1.0)
        for step, grid in zip(self.query.steps, self._alive or (), strict=False):
            if not (inside := np.flatnonzero(grid.meets(states, states))).size:
                break
            chosen = random.choice(inside, len(runs))
            runs, states = runs[chosen], states[chosen]
            if step.noise is not None:
                box = hull(step.noise)
                noise = sampled(box.lower, box.upper, len(runs), random, faces=1.0)
                runs, states = np.hstack([runs, noise]), np.hstack([states, noise])
            states = step.circuit(states)
        return runs

    @np.errstate(all="ignore")
    def round(self, deadline: Deadline) -> None:
        if self._steered:
            before, self._steered = self._falsifier.experience.effort, False
            self._falsifier.ascend(self._runs(), self._proved, deadline)
            self.effort += self._falsifier.experience.effort - before
        else:
            self._go_on()

    def _sweeps(self) -> Iterator[None]:
        query, resolution, end = self.query, tuning.GRID_FIRST_RESOLUTION, -1
        while resolution ** dimension(query) <= tuning.GRID_MAX_BOXES:
            self._proved = query.next_target(max(self._proved, self.first))
            if self._proved > query.last:
                self._bound = -math.inf
                return
            if self._proved > end:
                end, self._alive = min(2 * self._proved + tuning.GRID_WINDOW, query.last), None
                resolution = max(tuning.GRID_FIRST_RESOLUTION, resolution // 4)
            swept = yield from self._forward(end, resolution, self._alive)
            self._alive = self._alive if swept is None else _backward(swept)
            resolution += resolution // 2
            self._steered = self._alive is not None and self._proved <= end

    def _forward(
        self, end: int, resolution: int, alive: list[Grid] | None
    ) -> Generator[None, None, list[_GridStep] | None]:
        """Cover the states before each step, as far as they may lead to a target up to `end`."""
        query, source = self.query, hull(self.query.source)
        lower, upper, bound, size = source.lower[None], source.upper[None], -math.inf, 0
        swept: list[_GridStep] = []
        for t in range(end + 1):
            if alive is not None:
                lower, upper = _cropped(lower, upper, alive[t] if t < len(alive) else None)
            if not len(lower):
                break
            grid = Grid.covering(lower, upper, resolution if query.steps[t].circuit.stages else 1)
            if alive is not None:
                grid = grid.only(alive[t].meets(*grid.boxes()))
            self.effort += effort.of_arrays(150, 40 * grid.marked.size + 200 * lower.size)
            images, scores = yield from self._images(t, *grid.boxes())
            hits, gone = scores >= self.best.level, np.isnan(scores)
            if not np.abs(images).max(initial=0.0) < 1e150:
                return None
            hits &= scores > -math.inf
            bound = max(bound, float(scores[hits].max(initial=-math.inf)))
            if self._proved == t and not hits.any():
                self._proved = query.next_target(t + 1)
            if (size := size + images.nbytes + grid.marked.size) <= tuning.GRID_MAX_BYTES:
                swept.append(_GridStep(grid.only(~gone), images[:, ~gone], hits[~gone]))
            elif self._proved <= t:
                return None
            lower, upper = images[:, ~gone]
        if bound == -math.inf:
            self._proved = max(self._proved, end + 1)
        if end == query.last:
            self._bound = min(self._bound, bound)
        return swept if size <= tuning.GRID_MAX_BYTES else None

    def _images(
        self, t: int, lower: Floats, upper: Floats
    ) -> Generator[None, None, tuple[Floats, Floats]]:
        """Return the boxes' images and bounds on their scores, which are NaN for none."""
        domain, step, size = (
            self._domain,
            self.query.steps[t],
            1 + tuning.GRID_BATCH // self.query.width,
        )
        images, scores = [], np.full(len(lower), -np.inf)
        for first in range(0, len(lower), size):
            yield
            batch = slice(first, first + size)
            sets = Flowpipe(domain, domain.enclose(lower[batch], upper[batch]), [t], NEVER).last()
            images.append(np.array(domain.box(sets)))
            if t >= self._proved:
                scores[batch] = domain.bound(sets, t, self.best.level)
            if step.require is not None:
                gone = domain.obstacles[step.require].missed_by(sets.enclosure, oblique=False)
                scores[batch][gone] = np.nan
            count, terms = sets.owners.size, len(sets.enclosure.terms)
            self.nodes += count
            self.effort += effort.of_circuit(step.circuit, count * terms, 40, 10)
        return np.concatenate(images or [np.empty((2, 0, 1))], axis=1), scores


def _backward(swept: list[_GridStep]) -> list[Grid]:
    """Return for each step the boxes from which a run may reach a target."""
    alive: list[Grid] = []
    for step in reversed(swept):
        onward = bool(alive) and alive[-1].meets(step.images[0], step.images[1])
        alive.append(step.grid.only(step.hits | onward))
    return alive[::-1]


def _cropped(lower: Floats, upper: Floats, alive: Grid | None) -> tuple[Floats, Floats]:
    if alive is None or not len(lower):
        return lower[:0], upper[:0]
    kept = alive.meets(lower, upper)
    return np.maximum(lower[kept], alive.extent[0]), np.minimum(upper[kept], alive.extent[1])


def dimension(query: Query) -> int:
    """Return the most states that a grid for the query would have."""
    dims = [hull(query.source).dim]
    for step in query.distinct_steps:
        if step.circuit.stages:
            dims.append(step.circuit.stages[-1].b.size)
        elif step.noise is not None:
            return tuning.GRID_MAX_DIMENSION + 1
    return max(dims)
