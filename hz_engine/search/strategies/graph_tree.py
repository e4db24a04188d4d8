"""The tree whose nodes are cells of states: for loops of few states, where runs meet.

The graph itself is in `reach/abstraction`. This gives it its turns, and its batches to workers.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.basins import TimedBasin, retired
from hz_engine.reach.horizon import Corners
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.points.trajectories import LoopRuns
from hz_engine.search.strategies.box_tree import BoxTree
from hz_engine.search.strategies.tree import Tree
from hz_engine.search.workers.pool import Workers

if TYPE_CHECKING:
    from hz_engine.reach.abstraction.graph import CellGraph
    from hz_engine.search.workers.following import Distribution


def varying_states(query: Query) -> int:
    """Return how many states of a loop are not the same number throughout."""
    source = hull(query.source)
    return int(((source.lower < source.upper) | ~query.dynamics.constant).sum())


class GraphTree(Tree):
    complete = True

    def __init__(
        self,
        query: Query,
        best: Incumbent,
        boxes: BoxTree | None = None,
        workers: Workers | None = None,
    ) -> None:
        """It waits while the `boxes` are about to finish, and keeps the `workers` to itself."""
        super().__init__(query, best)
        self._boxes, self._workers = boxes, workers
        #: The boxes' effort and open volume when it last looked, and the effort that it waits for.
        self._seen, self._promised = (0.0, 1.0), 0.0
        self._graph: CellGraph | None = None
        self._distribution: Distribution | None = None
        #: The effort of its own simulations, and that at which it gives up.
        self._probing, self._patience = 0.0, math.inf

    @staticmethod
    def accepts(query: Query) -> bool:
        if query.staged or query.last < 2:
            return False
        merging = query.noisy or query.dynamics.branching
        return varying_states(query) <= tuning.GRAPH_MAX_DIMENSION[merging]

    @property
    def busy(self) -> bool:
        boxes = self._boxes
        if self.best.grazed or (self.best.doubt is not None and self.query.dynamics.rounded):
            return False
        if boxes and boxes.busy and self.best.doubt is None and boxes.effort < self._promised:
            return False
        return self.effort < self._patience and (self._graph is None or self._graph.busy)

    @property
    def proved(self) -> int:
        return 0 if self._graph is None else int(min(self._graph.proved, len(self.query.steps)))

    @property
    def bound(self) -> float:
        return math.inf if self._graph is None else self._graph.bound

    @property
    def uses_workers(self) -> bool:
        return self._distribution is not None and self.busy

    def starts(self, count: int) -> Floats:
        if self._graph is None or not len((boxes := self._graph.starts(proved=False))[0]):
            return super().starts(count)
        random = np.random.default_rng(self.nodes)
        rows = random.integers(len(boxes[0]), size=min(count, tuning.GRAPH_PROBES))
        return sampled(boxes[0][rows], boxes[1][rows], rows.size, random, corners=0.5)

    def open_starts(self) -> Corners | None:
        return None if self._graph is None else self._graph.starts(proved=False)

    def arrived_by(self) -> float:
        return math.inf if self._graph is None else self._graph.arrived_by()

    def narrow(self, wanted: Callable[[Floats, Floats], Bools]) -> None:
        """Refine no more for the boxes of starts that are not wanted. They stay unproved."""
        if self._graph is not None:
            self._graph.narrow(wanted)

    def round(self, deadline: Deadline) -> None:
        from hz_engine.reach.abstraction.graph import CellGraph
        from hz_engine.search.workers.following import Distribution

        if self._waits():
            return
        if (graph := self._graph) is None:
            graph = self._graph = CellGraph(self.query, deadline, forgets=True)
        graph.follower.level = self.best.level
        if self.best.basins:
            graph.follower.retires = partial(_retired, self.best.basins)
        workers, refinements = self._workers, graph.refinements
        if (
            self._distribution is None
            and workers
            and workers.size
            and self.effort > tuning.GRAPH_SHARED_EFFORT
        ):
            self._distribution = Distribution(graph, workers)
        (self._distribution or graph).advance(deadline)
        if graph.refinements > refinements and graph.busy and self.best.doubt is not None:
            self._alone(graph, deadline)
        self.nodes, self.effort = graph.followed, graph.effort + self._probing

    def close(self) -> None:
        if self._distribution is not None:
            self._distribution.recall()

    def _waits(self) -> bool:
        """Look at the boxes' pace, each time that their effort has doubled."""
        boxes, (before, volume) = self._boxes, self._seen
        if (
            boxes is None
            or self._promised
            or self.query.gap is not None
            or boxes.effort <= 2 * before
        ):
            return False
        self._seen = now, left = boxes.effort, boxes.open_volume
        if not left * (now - before) < (tuning.GRAPH_PROMISE - 1) * now * (volume - left):
            return False
        self._promised = tuning.GRAPH_GRACE * (now + left * (now - before) / (volume - left))
        return True

    def _alone(self, graph: "CellGraph", deadline: Deadline) -> None:
        """Once the boxes have given up, look for runs too, and do not go on for ever."""
        self._patience = min(self._patience, self.effort + tuning.GRAPH_LAST_EFFORT)
        runs, (lower, upper) = LoopRuns(self.query), graph.starts(proved=False)
        runs.record = self.best.score
        self.best.offer(
            runs.best(runs.from_starts(self.starts(tuning.GRAPH_PROBES)), 0.0, deadline)
        )
        self._probing += runs.effort
        if (upper - lower).max() < tuning.GRAPH_NARROWEST * self.query.scale:
            self._patience = 0.0


def _retired(basins: tuple[TimedBasin, ...], states: TaylorModels, missing: Bools) -> Bools:
    return retired(basins, states, None, missing)
