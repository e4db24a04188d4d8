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
from hz_engine.reach.abstraction.following import MAX_STEPS, Findings, Followed, Follower
from hz_engine.reach.abstraction.images import ANY_STEP, Cells, Images
from hz_engine.reach.abstraction.layout import Layout, Retires
from hz_engine.reach.abstraction.partition import Edges, Partition
from hz_engine.reach.abstraction.renewals import Renewal, RenewalFollower
from hz_engine.reach.abstraction.walks import Failures, Walks
from hz_engine.reach.abstraction.windows import Window, windows_of
from hz_engine.reach.horizon import Corners

#: So many cells are followed at once. Fewer than the second number cost no less than that many.
BATCH, FEW = 2048, 256
#: Each refinement splits this share of the cells through which a run may fail. A smaller one wastes
#: fewer splits, and needs more fixed points.
SPLIT_SHARE = 0.3
#: It is refined no further once it takes so many bytes. Its work needs as many again.
MAX_BYTES = 600_000_000
#: No cell is split along an axis on which it is less than this share of the runs' range.
FINEST = 1e-9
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
        windows: Sequence[Window] | None = None,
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
        layout, own = Layout.of(query, windows, retires, deadline, wraps=wraps), for_cells(query)
        self.follower = Follower(own, windows, layout, max_steps, retires)
        renewal = Renewal.of(own, deadline) if forgets else None
        if renewal is not None and not (renewal.forgotten & layout.clocks).any():
            layout = layout.without(renewal.forgotten, hull(query.source))
            self.follower = RenewalFollower(
                own, windows, layout, max_steps, retires, renewal=renewal
            )
        self._layout = layout
        self._windows = [*windows, Window(None, 0, max(each.last for each in windows))]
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
        self._exhausted, self._unwanted = False, np.empty(0, np.intp)
        #: No run fails before this step. It is infinite once no run fails at all.
        self.proved = 0.0
        #: No run has a score that is greater than both this and the follower's level.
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
        if not (taken := self.take(count)).size:
            self.refine(deadline)
            return
        followed = None
        try:
            followed = self.follower(self.cells(taken), deadline)
        finally:
            self.give(taken, followed)

    def cells(self, taken: Ints) -> Cells:
        return self._partition.nodes[taken]

    def take(self, count: int = BATCH) -> Ints:
        """Return the numbers of some cells that have to be followed before the next fixed point."""
        if not self.waiting:
            self.link()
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

    def give(self, taken: Ints, followed: Followed | None) -> None:
        """Take in what the follower has found of these cells, or with None take them back."""
        self._out -= taken.size
        if followed is None:
            self._fresh[taken] = True
            return
        self._findings[taken], images = followed.findings, followed.images
        images.owners = taken[images.owners]
        self._given.append(images)
        self.followed, self.effort = self.followed + taken.size, self.effort + followed.effort

    def link(self) -> None:
        """Find the edges of the images that have been given."""
        if not self._given:
            return
        images, nodes, self._given = Images.joined(self._given), self._partition.nodes, []
        # Rounding must not spread a constant to the neighbouring cells.
        constant, owners = self._layout.constant, images.owners
        images.lower[:, constant] = nodes.lower[owners][:, constant]
        images.upper[:, constant] = nodes.upper[owners][:, constant]
        roots, nodes = self._roots_of(images), self._partition.nodes
        inside = ((nodes.lower[roots] <= images.lower) & (images.upper <= nodes.upper[roots])).all(
            1
        )
        lost = np.uint64(2) << images.delays[~inside].astype(np.uint64)
        self._findings.bounds[owners[~inside], -1] = np.inf
        np.bitwise_or.at(self._findings.hits[:, -1], owners[~inside], lost)
        images = images[inside]
        edges = self._met(images, np.arange(len(images)), roots[inside])
        if self._images is not None:
            edges.images += len(self._images)
            images = Images.joined([self._images, images])
        self._images, self._edges = images, Edges.joined([self._edges, edges])

    def refine(self, deadline: Deadline) -> None:
        """Take the fixed point, once no cell is left to follow, and split where runs may fail."""
        assert not (self._out or self._given or self.waiting)
        failures, nodes = self._failures(deadline), self._partition.nodes
        self._open &= failures.at_first
        self.refinements += 1
        self.proved = max(self.proved, failures.earliest)
        self.bound = min(self.bound, self._findings.bounds[failures.flow > 0].max(initial=-np.inf))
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
            self._split(open_, _halvings(ranks, max(SPLIT_SHARE * 2 * open_.size, FEW)))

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
        new = self._met(
            self._images, edges.images[moved].astype(np.intp), edges.cells[moved].astype(np.intp)
        )
        self._edges = Edges.joined([edges[~moved], new])

    def _met(self, images: Images, rows: Ints, nodes: Ints) -> Edges:
        partition = self._partition
        edges = partition.met(images, rows, nodes)
        self._wanted[edges.cells] = True
        self.effort += effort.of_arrays(600, 20 * partition.visits + 150 * partition.tests)
        partition.visits = partition.tests = 0
        return edges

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
                zip(missing, self._partition.add(Cells.joined(roots)).tolist(), strict=True)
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
        tables = self._partition.nodes, self._findings, self._images, self._edges, self._edges
        return sum(each.nbytes for each in tables if each) + self._layout.horizon * self._fresh.size


def _halvings(ranks: Floats, parts: float) -> Ints:
    """Say how often to halve each cell, for about so many parts in all."""
    low, high = ranks.min() - 2 * MAX_HALVINGS, ranks.max()
    for _ in range(24):
        halvings = np.ceil((ranks - (middle := low / 2 + high / 2)) / HALVING).clip(0, MAX_HALVINGS)
        low, high = (middle, high) if np.exp2(halvings) @ (halvings > 0) > parts else (low, middle)
    return np.asarray(np.ceil((ranks - low) / HALVING).clip(0, MAX_HALVINGS), np.intp)


def _root(corners: Corners, previous: int, arrived: int, step: int) -> Cells:
    lower, upper = (each[None].copy() for each in corners)
    return Cells(lower, upper, np.array([previous]), np.array([bool(arrived)]), np.array([step]))
