"""The tree of subdomains, which bound every value: for any dimension, and with noise.

A node aims at one target. It is bounded by duality, and then either narrowed by the cut that this
gives, or split in two, or, when splitting can do no more, finished by the solver.
"""

import heapq
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError, UndecidedError
from hz_engine.milp import BackendLike
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import LP_TIE
from hz_engine.programs import effort
from hz_engine.programs.milp_model import LARGEST
from hz_engine.programs.query import Query, unconfirmed
from hz_engine.programs.steps import hull
from hz_engine.reach.horizon import Corners
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points import solver
from hz_engine.search.points.runs import Runs
from hz_engine.search.strategies.batch import SubdomainBatch
from hz_engine.search.strategies.root_bounds import Layers, RootBounds
from hz_engine.search.strategies.subdomain import Subdomain
from hz_engine.search.strategies.tree import Divisible, NodeBatch


class SubdomainTree(Divisible):
    """Without `branching`, it stops at the first node that would have to be split."""

    bulky = True

    def __init__(
        self,
        query: Query,
        best: Incumbent,
        backend: BackendLike,
        *,
        branching: bool = True,
        whole: bool = True,
    ) -> None:
        super().__init__(query, best)
        self._backend, self._branching = backend, branching
        #: The level and the first open step at which it could do no more without branching.
        self._stuck: tuple[float, int] | None = None
        self._layers = Layers(query)
        self._root_bounds = RootBounds(query, self._layers) if whole else None
        self._heap: list[tuple[int, int, float, int, Subdomain]] = []
        self._count, self._deep, self._size = 0, False, 1
        self._starts = np.empty((0, 0))

    @staticmethod
    def accepts(query: Query) -> bool:
        return query.staged and not query.remainders

    @property
    def busy(self) -> bool:
        return self._stuck != (self.best.level, self.first) and (bool(self._heap) or self._growing)

    @property
    def _growing(self) -> bool:
        return self._root_bounds is not None and not self._root_bounds.ended

    @property
    def proved(self) -> int:
        if self._heap:
            return self._heap[0][0]
        return (
            self._root_bounds.steps
            if self._root_bounds and self._growing
            else len(self.query.steps)
        )

    @property
    def bound(self) -> float:
        if self._growing:
            return math.inf
        return max((node.bound for node in self.leftovers()), default=-math.inf)

    def starts(self, count: int) -> Floats:
        return self._starts[:count]

    def open_starts(self) -> Corners:
        source, nodes = hull(self.query.source), self.leftovers()
        if self._growing or not nodes:
            return source.lower[None], source.upper[None]
        lower = np.array([node.lower[: source.dim] for node in nodes])
        return lower, np.array([node.upper[: source.dim] for node in nodes])

    def give(self, parts: int, batches: int) -> NodeBatch:
        if len(self._heap) < 2:
            return []
        count = min(max(len(self._heap) // parts, 1), batches * tuning.SUBDOMAIN_BATCH)
        first = [heapq.heappop(self._heap) for _ in range(2 * count)]
        for entry in first[::2]:
            heapq.heappush(self._heap, entry)
        return [entry[-1] for entry in first[1::2]]

    def accept(self, batch: NodeBatch) -> None:
        for node in batch:
            self._count += 1
            rank = -node.depth if self._deep else -node.bound
            heapq.heappush(self._heap, (node.step, node.target, rank, -self._count, node))

    def leftovers(self) -> list[Subdomain]:
        return [entry[-1] for entry in self._heap]

    def twin(self) -> "SubdomainTree":
        twin = SubdomainTree(self.query, replace(self.best), self._backend, whole=False)
        twin._size, twin.first = self._size, self.first
        return twin

    @np.errstate(all="ignore")
    def round(self, deadline: Deadline) -> None:
        if not self._heap or (self.query.gap is not None and self._growing):
            self._grow(deadline)
        elif nodes := self._popped():
            before, count = self.effort, len(nodes)
            try:
                nodes = self._worked(nodes, deadline)
            finally:
                self.accept(nodes)
            self._size = int(
                np.clip(
                    count * tuning.SUBDOMAIN_ROUND / (self.effort - before),
                    2,
                    tuning.SUBDOMAIN_BATCH,
                )
            )

    def _grow(self, deadline: Deadline) -> None:
        """Take the root bounds on to the next step with a target that it cannot rule out."""
        root_bounds, level = self._root_bounds, self.best.level
        assert root_bounds is not None
        before = root_bounds.effort
        roots: list[Subdomain] = []
        while not (
            roots
            or root_bounds.ended
            or deadline.passed
            or root_bounds.effort > before + tuning.SUBDOMAIN_ROUND / 5
        ):
            t, bounds = root_bounds.steps, root_bounds.advance(level, deadline)
            if t >= self.first and (open_ := np.flatnonzero(bounds >= level)).size:
                subdomains = root_bounds.subdomains()
                rows = subdomains.lower[0], subdomains.upper[0], subdomains.constrained[0]
                roots = [Subdomain(t, int(k), *rows, float(bounds[k])) for k in open_]
        self.accept(roots)
        self.nodes, self.effort = self.nodes + 1, self.effort + root_bounds.effort - before

    def _popped(self) -> list[Subdomain]:
        """Remove the next nodes that aim at one target."""
        aim, level = self._heap[0][:2], self.best.level
        nodes: list[Subdomain] = []
        numbers = len(self._heap) * self._heap[0][-1].lower.size
        if self._deep != (
            deep := numbers > tuning.SUBDOMAIN_BROAD / (1 + self._deep) or level == -math.inf
        ):
            self._deep, waiting, self._heap = deep, self.leftovers(), []
            self.accept(waiting)
        while self._heap and self._heap[0][:2] == aim and len(nodes) < self._size:
            node = heapq.heappop(self._heap)[-1]
            if node.bound >= level and node.step >= self.first:
                nodes.append(node)
        return nodes

    def _worked(self, nodes: list[Subdomain], deadline: Deadline) -> list[Subdomain]:
        """Return what is left of the nodes after one round."""
        query, best, t = self.query, self.best, nodes[0].step
        batch = SubdomainBatch(query, self._layers(t), nodes, best.level, deadline)
        runs = Runs(query.until(t, batch.target))
        self._starts = runs.inside(np.nan_to_num(batch.candidates))
        best.offer(runs.best(self._starts))
        left: list[Subdomain] = []
        narrowing: list[tuple[Subdomain, int]] = []
        planned = 0.0
        for k in np.flatnonzero(batch.bounds >= best.level).tolist():
            after, due = ([nodes[k]], False) if best.settled else self._next(batch, k, deadline)
            if due and planned > tuning.LONG_ROUND:
                left.append(batch.node(k))
            elif due:
                narrowing += [(node, k) for node in after]
                planned += len(after) * nodes[k].cost
            else:
                left += after
        if narrowing:
            each, parents = zip(*narrowing, strict=True)
            left += batch.narrowed(each, np.array(parents), best.level)
        self.nodes, self.effort = self.nodes + len(nodes), self.effort + batch.effort + runs.effort
        return left

    def _next(
        self, batch: SubdomainBatch, k: int, deadline: Deadline
    ) -> tuple[list[Subdomain], bool]:
        """Return what takes the place of a node that is still open, and whether to narrow that."""
        node, root_bounds = batch.node(k), self._root_bounds
        gap, open_ = node.bound - self.best.level, batch.open_neurons[k]
        if open_ and not node.depth:
            if gap < tuning.NARROWING_PROGRESS * node.gap:
                return [node], True
            if not node.thorough:
                node = node._replace(thorough=True, gap=math.inf)
                if root_bounds is None or self.query.single:
                    return [node], True
                before = root_bounds.effort
                root_bounds.tighten(deadline)
                self.effort += root_bounds.effort - before
                return self._within_root_bounds(node), False
        if not node.depth and self._ties(node, deadline):
            return [], False
        if not self._branching:
            self._stuck = self.best.level, self.first
            return [node], False
        hopeless = not batch.sizes[k] < LARGEST
        if batch.curved[k] and not hopeless:
            straight = batch.looseness[k] < tuning.NEARLY_STRAIGHT * gap
            # No split takes away the part of the gap that is there for rounding.
            touches = gap < 2 * (node.padding + batch.widening(k)) < math.inf
            if straight and self._solve(node, deadline, final=touches):
                return [], False
        elif (
            open_ <= tuning.FEW_OPEN
            or hopeless
            or (open_ <= tuning.SOME_OPEN and batch.looseness[k] < gap / 2)
        ):
            self._solve(node, deadline)
            return [], False
        return batch.children(k, node)

    def _ties(self, node: Subdomain, deadline: Deadline) -> bool:
        """Close a root whose linear program has the best score as its value.

        Saturations make that common, and gradient steps only ever come near it.
        """
        query, best, t = self.query, self.best, node.step
        size = abs(best.score) + best.unit
        if query.gap is None or not node.bound - best.level < tuning.NEAR_TIE * size < math.inf:
            return False
        self.effort += effort.of_arrays(3000, 5000 * node.lower.size)
        with suppress(UndecidedError):
            encoded = solver.Encoded.of(
                hull(query.source).dim, self._layers(t), node.lower, node.upper
            )
            aim = t, query.targets[t][node.target], best.score - LP_TIE * size
            _, bound = solver.optimum(query, encoded, *aim, self._backend, deadline, relaxed=True)
            if bound <= best.level + LP_TIE * size:
                self._close(node, bound)
                return True
        return False

    def _close(self, node: Subdomain, bound: float) -> None:
        """Take the solver's bound. It knows nothing of the rounding in its rows' making."""
        self.best.close(min(node.bound, max(bound, self.best.level) + node.padding))

    def _within_root_bounds(self, node: Subdomain) -> list[Subdomain]:
        assert self._root_bounds is not None
        subdomains, size = self._root_bounds.subdomains(), node.lower.size
        lower = np.fmax(node.lower, subdomains.lower[0, :size])
        upper = np.fmin(node.upper, subdomains.upper[0, :size])
        return [] if (lower > upper).any() else [node._replace(lower=lower, upper=upper)]

    def _solve(self, node: Subdomain, deadline: Deadline, *, final: bool = True) -> bool:
        """Say whether the node is done with. Unless `final`, a relaxation may leave it open."""
        query, best, t, backend = self.query, self.best, node.step, self._backend
        target, dim = query.targets[t][node.target], hull(query.source).dim
        self.effort += effort.of_arrays(3000 + 100 * len(self._layers(t)), 2000 * node.lower.size)
        try:
            encoded = solver.Encoded.of(dim, self._layers(t), node.lower, node.upper)
            if query.gap is None:
                if found := solver.witness(query, encoded, t, target, backend, deadline):
                    best.offer(found)
                    best.give_up(t, unconfirmed(t, target))
            else:
                found, bound = solver.optimum(
                    query, encoded, t, target, best.level, backend, deadline
                )
                best.offer(found)
                if not final and bound > best.level:
                    return False
                self._close(node, bound)
        except TimeLimitError:
            raise
        except UndecidedError as error:
            if not final:
                return False
            best.give_up(t, str(error), node.bound)
        return True
