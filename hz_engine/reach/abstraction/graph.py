"""A graph of cells that has every run of a loop, refined until none of its paths fails.

Each cell is followed once, and has an edge to every cell that its images meet. So runs that meet
are followed together from then on, whatever their steps.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.abstraction.domain import for_cells
from hz_engine.reach.abstraction.following import MAX_STEPS, Findings, FollowedCells, Follower
from hz_engine.reach.abstraction.images import ANY_STEP, GraphCells, Images
from hz_engine.reach.abstraction.layout import CellLayout, Retires
from hz_engine.reach.abstraction.partition import Edges, Partition
from hz_engine.reach.abstraction.renewals import Renewal, RenewalFollower
from hz_engine.reach.abstraction.walks import Failures, Walks
from hz_engine.reach.abstraction.windows import StepWindow, windows_of
from hz_engine.reach.horizon import Corners

#: So many cells are followed at once. Fewer than the second number cost no less than that many.
BATCH, FEW = 2048, 256
#: A refinement makes as many cells as take so many times its own effort to follow, within these
#: shares of those through which a run may fail. Fewer waste fewer splits, and take more rounds.
FOLLOWING, SPLIT_SHARES = 5.0, (0.05, 0.6)
#: It is refined no further once it takes so many bytes. Its work needs as many again, if each edge
#: counts as the second number.
MAX_BYTES, EDGE_BYTES = 600_000_000, 40
#: No cell is split along an axis on which it is less than this share of the runs' range.
FINEST = 1e-9
#: A tilt below 1 favours cells that runs do get to over those from which they would fail, which no
#: split helps. Under noise it would favour the many runs that are far from the worst.
TILT = 0.5
#: A cell's rank is the logarithm of its flow times its width. A halving takes about this off it.
HALVING = 1.4
#: A cell is halved at most so many times at once.
MAX_HALVINGS = 6


class CellGraph:
    """The graph of a query with a loop. All its steps after the first must be alike.

    Call `advance` while it is `busy`. Or follow the cells that `take` returns elsewhere, by the
    `follower`, and `give` back what that finds. A `TimeLimitError` leaves it whole.
    """

    def __init__(
        self,
        query: Query,
        deadline: Deadline,
        *,
        windows: Sequence[StepWindow] | None = None,
        retires: Retires | None = None,
        max_steps: int = MAX_STEPS,
        wraps: bool = True,
        forgets: bool = False,
    ) -> None:
        """By default the `windows` are the query's own. Sets that `retires` accepts are dropped.

        If it `wraps`, states that differ by whole turns of an angle may share a cell. If it
        `forgets`, cells may leave out states that the next step does not read.
        """
        windows = windows_of(query) if windows is None else windows
        wraps &= all(each.step is not None for each in windows)
        layout, own = (
            CellLayout.of(query, windows, retires, deadline, wraps=wraps),
            for_cells(query),
        )
        self.follower = Follower(own, windows, layout, max_steps, retires)
        renewal = Renewal.of(own, deadline) if forgets else None
        if renewal is not None and not (renewal.forgotten & layout.clocks).any():
            layout = layout.without(renewal.forgotten, hull(query.source))
            self.follower = RenewalFollower(
                own, windows, layout, max_steps, retires, renewal=renewal
            )
        self._layout = layout
        self._windows = [*windows, StepWindow(None, 0, max(each.last for each in windows))]
        dynamics, source = query.dynamics, hull(query.source)
        self._remembers, self._first_action = not dynamics.memoryless, dynamics.first_action
        self._partition = Partition(
            _root((source.lower, source.upper), self._first_action, False, 0)
        )
        self._roots: dict[tuple[int, ...], int] = {}
        self._findings = Findings.none(1, len(windows), source.dim)
        self._images: Images | None = None
        self._edges = Edges.none()
        #: For each node: whether it is yet to be followed, whether an edge leads to it, and whether
        #: it holds starts that are not proved.
        self._fresh, self._wanted, self._open = np.ones((3, 1), np.bool_)
        #: The cells that have been taken, and what has been given back but has no edges yet.
        self._out = 0
        self._given: list[Images] = []
        #: Images and nodes that they meet, below which their cells are yet to be found.
        self._unlinked: list[tuple[Ints, Ints]] = []
        self._exhausted, self._unwanted = False, np.empty(0, np.intp)
        #: The effort and the count of followed cells after the last refinement.
        self._before = layout.effort, 0
        #: How many batches are followed at the same time. A refinement makes enough cells for all.
        self.batches = 1
        #: No run fails before this step. It is infinite once no run fails at all.
        self.proved = 0.0
        #: With a gap, no run has a score that is greater than both this and the follower's level.
        self.bound = math.inf
        #: How many cells have been followed and fixed points taken, and the counted work.
        self.followed, self.refinements, self.effort = 0, 0, layout.effort

    @property
    def busy(self) -> bool:
        return self.proved < math.inf and not self._exhausted

    def starts(self, *, proved: bool) -> Corners:
        """Return the boxes of starts from which no run fails, or else the other ones.

        Together they tile the box around the source. Those that lie outside it count as proved.
        """
        nodes = self._partition.nodes
        chosen = self._partition.leaves & (nodes.steps == 0) & (self._open != proved)
        return nodes.lower[chosen], nodes.upper[chosen]

    @property
    def longest(self) -> int:
        """The most steps from a cell to one of its images."""
        return 1 if self._images is None else int(self._images.delays.max(initial=1))

    def visited(self, first: int, deadline: Deadline) -> list[Corners]:
        """Return the cells that runs may be in at each step before `first`, and last at any later.

        Between two cells, a run is in neither. No cell may be waiting.
        """
        nodes, images, edges = self._partition.nodes, self._images, self._edges
        assert images is not None
        at = np.zeros((first + 1, len(nodes)), np.bool_)
        at[0, images.owners] = nodes.steps[images.owners] == 0
        owners, delays = images.owners[edges.images], images.delays[edges.images]
        for t in deadline.watched(range(first)):
            used = np.flatnonzero(at[t, owners])
            at[np.minimum(t + delays[used], first), edges.cells[used]] = True
        while (used := at[first, owners] & ~at[first, edges.cells]).any():
            deadline.check()
            at[first, edges.cells[used]] = True
        return [(nodes.lower[each], nodes.upper[each]) for each in at]

    def arrived_by(self) -> float:
        """Return a step by which every run has been in the set to reach, in a graph that is proved.

        That is the longest walk through cells that have not arrived. The miss is in the last of the
        query's own windows.
        """
        nodes, images, edges = self._partition.nodes, self._images, self._edges
        assert images is not None
        owners, delays = images.owners[edges.images], images.delays[edges.images]
        missing = ~(nodes.arrived[owners] | nodes.arrived[edges.cells])
        owners, delays, cells = owners[missing], delays[missing], edges.cells[missing]
        later = self._partition.leaves & (nodes.steps == 0)
        latest, last = np.where(later, 0, -1), self.follower.query.last
        while (used := np.flatnonzero(later[owners])).size:
            before = latest.copy()
            np.maximum.at(latest, cells[used], latest[owners[used]] + delays[used])
            if latest.max() >= last:
                return last
            later = latest > before
        misses, lost = self._findings.hits[latest >= 0, -2:].T
        if lost.any():
            return last
        # The highest bit is the last step at which a run of the cell may be missing.
        ends = latest[latest >= 0] + np.frexp(misses.astype(np.float64))[1]
        return min(int(ends.max(initial=0)), last)

    @property
    def waiting(self) -> int:
        """How many cells are known to need following, and are not taken."""
        return int(np.count_nonzero(self._fresh & self._wanted))

    def narrow(self, wanted: Callable[[Floats, Floats], Bools]) -> None:
        """Give no weight, in the choice of what to split, to the starts that are not wanted."""
        nodes = self._partition.nodes
        starts = np.flatnonzero(self._partition.leaves & (nodes.steps == 0) & self._open)
        self._unwanted = starts[~wanted(nodes.lower[starts], nodes.upper[starts])]

    def advance(self, deadline: Deadline, count: int = BATCH) -> None:
        """Follow a batch of cells. If none is waiting, take the fixed point and split some."""
        if self._unlinked or not self.waiting:
            self.link(deadline)
        if self._exhausted:
            return
        if not (taken := self.take(count)).size:
            self.refine(deadline)
            return
        followed = None
        try:
            followed = self.follower(self.cells(taken), deadline)
        finally:
            self.give(taken, followed)

    def cells(self, taken: Ints) -> GraphCells:
        return self._partition.nodes[taken]

    def take(self, count: int = BATCH) -> Ints:
        """Return the numbers of some cells that have to be followed before the next fixed point."""
        waiting = np.flatnonzero(self._fresh & self._wanted)
        if 0 < waiting.size < FEW:
            # These may be wanted next, and would then cost a batch of their own.
            waiting = np.append(waiting, np.flatnonzero(self._fresh & ~self._wanted)[-FEW:])
        nodes = self._partition.nodes
        if self.follower.query.flush is not None and (nodes.steps[waiting] == 0).any():
            waiting = waiting[nodes.steps[waiting] == 0]
        taken = waiting[nodes.previous[waiting].argsort(kind="stable")[:count]]
        self._fresh[taken], self._out = False, self._out + taken.size
        return taken

    def give(self, taken: Ints, followed: FollowedCells | None) -> None:
        """Take in what the follower has found of these cells, or with None take them back."""
        self._out -= taken.size
        if followed is None:
            self._fresh[taken] = True
            return
        self._findings[taken], images = followed.findings, followed.images
        images.owners = taken[images.owners]
        self._given.append(images)
        self.followed, self.effort = self.followed + taken.size, self.effort + followed.effort

    def link(self, deadline: Deadline) -> None:
        """Find the edges that are missing: of the images that were given, and into split cells."""
        if self._given:
            self._add(Images.joined(self._given))
            self._given = []
        partition, images, found = self._partition, self._images, [self._edges]
        try:
            while self._unlinked and images is not None and not self._exhausted:
                deadline.check()
                found.append(partition.met(images, *self._unlinked.pop()))
                self._wanted[found[-1].cells] = True
                self.effort += effort.of_arrays(400, 20 * partition.visits + 150 * partition.tests)
                partition.visits = partition.tests = 0
                self._exhausted = EDGE_BYTES * sum(map(len, found)) > 1.25 * MAX_BYTES
        finally:
            self._edges = Edges.joined(found) if len(found) > 1 else self._edges

    def _add(self, images: Images) -> None:
        """Put each image at the root of its tree. One that is not within that counts as lost."""
        # Rounding must not spread a constant to the neighbouring cells.
        constant, owners, nodes = self._layout.constant, images.owners, self._partition.nodes
        images.lower[:, constant] = nodes.lower[owners][:, constant]
        images.upper[:, constant] = nodes.upper[owners][:, constant]
        roots, nodes = self._roots_of(images), self._partition.nodes
        within = (nodes.lower[roots] <= images.lower) & (images.upper <= nodes.upper[roots])
        inside = within.all(axis=1)
        lost = np.uint64(2) << images.delays[~inside].astype(np.uint64)
        self._findings.bounds[owners[~inside], -1] = np.inf
        np.bitwise_or.at(self._findings.hits[:, -1], owners[~inside], lost)
        known = [] if self._images is None else [self._images]
        self._images = Images.joined([*known, images[inside]])
        self._defer(sum(map(len, known)) + np.arange(inside.sum()), roots[inside], BATCH)

    def _defer(self, rows: Ints, nodes: Ints, size: int) -> None:
        """Note that these images meet these nodes, in parts of a size."""
        parts = (slice(k, k + size) for k in range(0, rows.size, size))
        self._unlinked += [(rows[each], nodes[each]) for each in parts]

    def refine(self, deadline: Deadline) -> None:
        """Take the fixed point, once no cell is left to follow, and split where runs may fail."""
        assert not (self._out or self._given or self._unlinked or self.waiting)
        before = self.effort
        failures, nodes = self._failures(deadline), self._partition.nodes
        self._open &= failures.at_first
        self.refinements += 1
        self.proved = max(self.proved, failures.earliest)
        if self.follower.query.gap is not None:
            passed = self._findings.bounds[failures.flow > 0]
            self.bound = min(self.bound, passed.max(initial=-np.inf))
        if not self.busy:
            return
        axes = self._layout.axes
        widths = ((nodes.upper - nodes.lower) / self._layout.scale)[:, axes]
        open_ = np.flatnonzero((failures.flow > 0) & (widths > FINEST).any(axis=1))
        widths = widths[open_]
        widths = np.where(widths > 0, widths, widths.max(axis=1, keepdims=True, initial=0.0))
        ranks = np.log2(failures.flow[open_]) + np.log2(widths).mean(axis=1)
        self._exhausted = not open_.size or self._bytes() > MAX_BYTES
        if not self._exhausted:
            each = (before - self._before[0]) / max(self.followed - self._before[1], 1)
            least, most = (share * open_.size for share in SPLIT_SHARES)
            parts = max(
                FOLLOWING * (self.effort - before) / (each + 1e-9), least, BATCH * self.batches
            )
            self._split(open_, _halvings(ranks, max(min(parts, most), FEW)))
            self._before = self.effort, self.followed

    def _failures(self, deadline: Deadline) -> Failures:
        """Take the fixed point on the cells that have been followed."""
        nodes, images, edges = self._partition.nodes, self._images, self._edges
        assert images is not None
        known = np.flatnonzero(self._partition.leaves & ~self._fresh)
        places = np.full(len(nodes), -1, np.int32)
        places[known] = np.arange(known.size)
        walks = Walks(
            places[images.owners].astype(np.intp),
            images.delays,
            Edges(edges.images, places[edges.cells], edges.weights),
            self._findings.hits[known] * (self._findings.bounds[known] >= self.follower.level),
            self._windows,
            self._layout.horizon,
            absorbing=self.follower.query.gap is None,
            tilt=1.0 if self.follower.query.noisy else TILT,
        )
        source = nodes[:1]
        shares = (nodes.upper - nodes.lower)[known] / (source.upper - source.lower + 1e-300)
        volumes = np.where(source.lower < source.upper, shares, 1.0).prod(axis=1)
        volumes[np.isin(known, self._unwanted)] = 0.0
        found = walks.failures(np.where(self._open[known], volumes + 1e-100, 0.0), deadline)
        self.effort += effort.of_arrays(
            200 + 25 * walks.passes, 1.5 * walks.entries + 30 * len(edges)
        )
        whole = Failures(np.ones(len(nodes), np.bool_), np.zeros(len(nodes)), found.earliest)
        whole.at_first[known], whole.flow[known] = found[:2]
        return whole

    def _split(self, chosen: Ints, halvings: Ints) -> None:
        partition, images, edges = self._partition, self._images, self._edges
        assert images is not None
        scores, before = self._findings.branching_scores[chosen], len(partition.nodes)
        while (more := halvings > 0).any():
            chosen, scores, parents = partition.split(chosen[more], scores[more])
            halvings = halvings[more][parents] - 1
        self._exhausted = len(partition.nodes) == before
        self._grow()
        leaves = partition.leaves
        self._fresh &= leaves
        self._open &= leaves
        kept = leaves[images.owners]
        self._images, edges = images[kept], edges[kept[edges.images]]
        edges.images = (kept.cumsum() - 1).astype(np.int32)[edges.images]
        moved = ~leaves[edges.cells]
        self._edges, rows, nodes = edges[~moved], edges.images[moved], edges.cells[moved]
        self._defer(rows.astype(np.intp), nodes.astype(np.intp), 8 * BATCH)

    def _roots_of(self, images: Images) -> Ints:
        """Return the root of the tree that each image lies in, and plant those that are missing."""
        keys = np.empty((len(images), 3), np.intp)
        keys[:, 0] = images.previous if self._remembers else self._first_action
        keys[:, 1], keys[:, 2] = images.arrived, ANY_STEP
        if self._layout.clocks.any():
            keys[:, 2] = self._partition.nodes.steps[images.owners] + images.delays
        codes = (keys[:, 2] << 32) + 2 * keys[:, 0] + keys[:, 1]
        _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
        distinct = [tuple(each) for each in keys[firsts].tolist()]
        if missing := [key for key in distinct if key not in self._roots]:
            roots = [_root(self._layout.region(key[2]), *key) for key in missing]
            self._roots.update(
                zip(missing, self._partition.add(GraphCells.joined(roots)).tolist(), strict=True)
            )
            self._grow()
        return np.array([self._roots[key] for key in distinct], np.intp)[places]

    def _grow(self) -> None:
        """Make room for the nodes that are new."""
        new = self._partition.nodes[self._fresh.size :]
        none = Findings.none(len(new), len(self._windows) - 1, new.lower.shape[1])
        self._findings = Findings.joined([self._findings, none])
        self._fresh = np.append(self._fresh, np.ones(len(new), np.bool_))
        self._wanted = np.append(self._wanted, new.steps == 0)
        self._open = np.append(self._open, new.steps == 0)

    def _bytes(self) -> int:
        tables = self._partition.nodes, self._findings, self._images
        chances = self._layout.horizon * self._fresh.size
        return sum(it.nbytes for it in tables if it) + EDGE_BYTES * len(self._edges) + chances


def _halvings(ranks: Floats, parts: float) -> Ints:
    """Say how often to halve each cell, for about so many parts in all."""
    low, high = ranks.min() - 2 * MAX_HALVINGS, ranks.max()
    for _ in range(24):
        halvings = np.ceil((ranks - (middle := low / 2 + high / 2)) / HALVING).clip(0, MAX_HALVINGS)
        low, high = (middle, high) if np.exp2(halvings) @ (halvings > 0) > parts else (low, middle)
    return np.asarray(np.ceil((ranks - low) / HALVING).clip(0, MAX_HALVINGS), np.intp)


def _root(corners: Corners, previous: int, arrived: int, step: int) -> GraphCells:
    lower, upper = (each[None].copy() for each in corners)
    return GraphCells(
        lower, upper, np.array([previous]), np.array([bool(arrived)]), np.array([step])
    )
