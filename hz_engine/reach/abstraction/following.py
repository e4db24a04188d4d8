"""Following cells, each for as long as its enclosure stays tight.

To cover a set by cells widens it by up to a cell. On a slow loop that is more than a step moves
it, so the steps between two coverings must be many.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hz_engine.deadline import Deadline
from hz_engine.domains.native.policy import PackedPolicy
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.circuit import Circuit
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.reach.abstraction.domain import CellDomain
from hz_engine.reach.abstraction.images import GraphCells, Images, wrapped
from hz_engine.reach.abstraction.layout import CellLayout, Retires, outside_source
from hz_engine.reach.abstraction.tables import Columns
from hz_engine.reach.abstraction.windows import StepWindow
from hz_engine.reach.horizon import Flowpipe
from hz_engine.reach.taylor import TaylorSets

#: A cell is followed for at most so many steps, and no further once it has more branches than this.
MAX_STEPS, MAX_BRANCHES = 32, 2
#: It is followed until its errors are this share of its width. A step that takes them past the
#: second share is taken back.
LOOSE, TOO_LOOSE = 0.5, 2.0
#: It is also followed no further once it has shrunk or grown by these factors.
SHRUNK, GROWN = 0.25, 4.0
#: Nor are the last few of a batch, since a step costs about as much for one set as for a hundred.
STRAGGLERS = 0.1
#: In the choice of where to split, a side's share in an image's errors counts this much beside its
#: share in that image's size, and its own width the second.
ERROR_SCORE, WIDTH_SCORE = 2.0, 0.5
#: A set that has branched counts as having errors of this share of its size.
BRANCH_SCORE = 0.5
#: A side's score fades once it is this many times thinner than another.
UNEVEN = 16


@dataclass(eq=False)
class Findings(Columns):
    """What may happen to the runs from each cell, before they are in its images."""

    #: For each window, bit j says that they may reach the level j steps on. A last column says the
    #: same of being lost.
    hits: NDArray[np.uint64]
    #: For each of those columns, a bound on their scores.
    bounds: Floats
    #: How much splitting each coordinate is likely to help.
    branching_scores: Floats

    @classmethod
    def none(cls, count: int, windows: int, states: int) -> "Findings":
        shape = count, windows + 1
        return cls(np.zeros(shape, np.uint64), np.full(shape, -np.inf), np.zeros((count, states)))


class FollowedCells(NamedTuple):
    """The images' owners are rows of the cells that were followed."""

    findings: Findings
    images: Images
    effort: float


@dataclass(eq=False)
class Follower:
    """What it returns depends on no earlier call, so a worker may have a copy."""

    query: Query
    windows: Sequence[StepWindow]
    layout: CellLayout
    max_steps: int
    #: These two may be changed between calls, but the level may only rise.
    retires: Retires | None = None
    level: float = 0.0
    _packed: dict[Circuit, PackedPolicy] = field(default_factory=dict, init=False)

    def copy(self) -> "Follower":
        """Return one that is lighter to send."""
        return replace(self)

    @np.errstate(all="ignore")
    def __call__(self, cells: GraphCells, deadline: Deadline) -> FollowedCells:
        query, layout, starting = self.query, self.layout, cells.steps == 0
        found = Findings.none(len(cells), len(self.windows), layout.scale.size)
        widths = np.zeros(cells.lower.shape)
        widths[:, layout.axes] = ((cells.upper - cells.lower) / layout.scale)[:, layout.axes]
        widest = widths.max(axis=1, keepdims=True, initial=1e-12)
        depth = float(np.clip(-np.log2(np.median(widest)), 0, 20))
        flush = query.flush if starting.all() else None
        domain = CellDomain(query, depth, flush, layout.scale, self._packed)
        states = TaylorModels.of_boxes(cells.lower, cells.upper, layout.axes)
        misses = np.where(cells.arrived, -np.inf, np.inf)
        sets = replace(domain.sets(states), previous=cells.previous, misses=misses)
        if starting.any():
            sets = sets[~(starting & outside_source(query, states))]
        # Errors and growth are measured in these, so that a thin side does not end all at once.
        units = np.maximum(widths, widest / 4) * layout.scale / 2
        parts = [Images.of(sets[:0], 0, self.level)]
        for ended, delay in self._ends(domain, cells, sets, units, found, deadline):
            if len(ended):
                self._score(found, ended)
                parts += [Images.of(ended, delay, self.level)] if delay else []
        images = Images.joined(parts)
        for axis in np.flatnonzero(layout.periodic):
            images = wrapped(images, int(axis))
        scores, shares = found.branching_scores, widths / widest
        scores *= np.minimum(UNEVEN * shares, 1.0) / (scores.max(axis=1, keepdims=True) + 1e-300)
        scores += WIDTH_SCORE * shares
        spent = domain.effort + effort.of_arrays(100 * len(parts), 3000 * len(images))
        return FollowedCells(found, images, spent)

    def _ends(
        self,
        domain: CellDomain,
        cells: GraphCells,
        sets: TaylorSets,
        units: Floats,
        found: Findings,
        deadline: Deadline,
    ) -> Iterator[tuple[TaylorSets, int]]:
        """Yield sets as they are left, with their steps, or with 0 if they need no image."""
        for j in range(self.max_steps + 1):
            if not len(before := sets):
                return
            sets = replace(before, owners=np.arange(len(before)))
            sets = Flowpipe(domain, sets, [min(j, 1)], deadline).last()
            parents, owners = sets.owners, before.owners[sets.owners]
            sets.owners, (bounds, retired) = owners, self._bounds(domain, sets, j)
            domain.flush = None if j else domain.flush
            errors = (sets.states.extents[1] / units[owners]).max(axis=1)
            sizes = (sets.states.radius / units[owners]).max(axis=1)
            back = np.zeros(len(before), np.bool_)
            if j > 1:
                back[parents[~(errors < TOO_LOOSE) | (bounds[:, -1] > 0)]] = True
                yield before[back], j - 1
            going = ~back[parents]
            counted = going if j else cells.steps[owners] == 0
            hit, done = self._noted(found, cells, owners, bounds, counted, j)
            done |= retired
            yield sets[going & done & hit], 0
            ends = (errors > LOOSE) | (sizes > GROWN) | (sizes < SHRUNK) | (j == self.max_steps)
            ends = (ends | (np.bincount(owners)[owners] > MAX_BRANCHES)) & (j > 0)
            going &= ~done
            ends |= j > 0 and np.count_nonzero(going & ~ends) < min(STRAGGLERS * len(cells), 100)
            if (going & ends).any():
                yield sets[going & ends], j
            if not (going := going & ~ends).all():
                sets = sets[going]

    def _noted(
        self,
        found: Findings,
        cells: GraphCells,
        owners: Ints,
        bounds: Floats,
        counted: Bools,
        j: int,
    ) -> tuple[Bools, Bools]:
        """Take in the bounds of sets j steps on. Say which may fail, and which need no image."""
        last = max(each.last for each in self.windows)
        hits = (bounds >= self.level) & (bounds > -np.inf) & counted[:, None]
        rows, columns = hits.nonzero()
        found.hits[owners[rows], columns] |= np.uint64(1 << j)
        np.maximum.at(found.bounds, (owners[rows], columns), bounds[rows, columns])
        # What fails whenever a run gets there has no need of an image, unless the level rises.
        always = [
            self.query.gap is None and it.first <= j and it.last == last for it in self.windows
        ]
        failed = hits[:, [*always, True]].any(axis=1)
        over = np.maximum(cells.steps[owners], 0) + j >= last
        return np.asarray(hits.any(axis=1)), failed | over

    def _bounds(self, domain: CellDomain, sets: TaylorSets, j: int) -> tuple[Floats, Bools]:
        """Bound the scores for each column of the findings, and say which sets retire."""
        query, bounds = self.query, np.full((len(sets), len(self.windows) + 1), -np.inf)
        for k, (step, first, last) in enumerate(self.windows):
            if step is not None and (last > 0 if j else first == 0 or query.unreached):
                bounds[:, k] = np.nan_to_num(
                    domain.bound(sets, step, self.level), False, np.inf, np.inf, -np.inf
                )
        domain.count(sets)
        lost, missing = ~(sets.states.radius < 1e150).all(axis=1), ~(sets.misses < self.level)
        retired = ~missing & (query.last_watched < 0)
        if self.retires is not None:
            retired |= self.retires(sets.states, missing & bool(query.unreached)) & ~lost
        bounds[lost, -1] = np.inf
        for k, window in enumerate(self.windows):
            if window.step is None:
                bounds[~retired, k] = np.inf
        return bounds, retired

    def _score(self, found: Findings, sets: TaylorSets) -> None:
        """Add each coordinate's share in the sets' sizes and in their errors."""
        states, scale = sets.states, self.layout.scale
        sizes = (np.abs(states.linear) @ (1 / scale)).T
        shares = sets.branching_scores[:, : states.parameters]
        errors = (states.extents[1] @ (1 / scale)) / (shares.sum(axis=1) + 1e-300)
        branched = np.bincount(sets.owners)[sets.owners] > 1
        errors = np.maximum(
            errors, branched * BRANCH_SCORE * sizes.sum(axis=1) / (shares.sum(axis=1) + 1e-300)
        )
        scores = np.nan_to_num(sizes + ERROR_SCORE * errors[:, None] * shares, posinf=0.0)
        np.add.at(found.branching_scores, (sets.owners[:, None], self.layout.axes), scores)
