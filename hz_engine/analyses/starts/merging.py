"""A graph of cells beside the boxes of starts: it proves more where runs meet on their way."""

from functools import partial

import numpy as np

from hz_engine.analyses.starts import remainder
from hz_engine.analyses.starts.bisection import Bisection
from hz_engine.analyses.starts.division import Divider, Tally
from hz_engine.deadline import Deadline
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.graph_tree import GraphTree, varying_states

MAX_STATES = 3
#: The graph starts after this much of the boxes' effort, and is judged after so much of its own.
DELAY, TRIAL = 0.7, 3.0
#: Its share of the boxes' effort while it decides starts faster than they do, and while not.
SHARES = 3.0, 0.25
#: What it has proved is taken over each time that its effort has grown by this factor.
SPACING = 1.25
#: A box is not divided for the sake of less than this share of it.
WORTH = 0.25


class Merging:
    def __init__(self, boxes: Bisection) -> None:
        self._boxes, self._tree = boxes, GraphTree(boxes.query, Incumbent.of(boxes.query))
        self._allowed, self._seen, self._share = 0.0, DELAY, SHARES[0]
        #: When the graph was last looked at: its effort, the boxes', and the decided share.
        self._last = 0.0, 0.0, 0.0

    @classmethod
    def beside(cls, divider: Divider) -> "Merging | None":
        query = divider.query
        few = GraphTree.accepts(query) and varying_states(query) <= MAX_STATES
        return cls(divider) if few and isinstance(divider, Bisection) else None

    def turn(self, tally: Tally, deadline: Deadline) -> None:
        """Catch up with the boxes' effort, and move the starts that are proved into the tally."""
        tree, boxes = self._tree, self._boxes
        self._allowed += self._share * max(boxes.effort - self._seen, 0.0)
        self._seen = max(self._seen, boxes.effort)
        while tree.busy and tree.effort < self._allowed and tally.open_:
            tree.best.basins = boxes.basins(deadline)
            tree.round(deadline)
            if tree.effort > SPACING * self._last[0] + 0.2 or not tree.busy:
                self._take_over(tally, deadline)

    def _take_over(self, tally: Tally, deadline: Deadline) -> None:
        tree, boxes, (own, theirs, decided) = self._tree, self._boxes, self._last
        if (unproved := tree.open_starts()) is None:
            return
        before = tally.safe.share + tally.unsafe.share
        boxes.take_over(tally, [unproved], deadline, WORTH)
        now = tally.safe.share + tally.unsafe.share
        faster = (now - before) * (boxes.effort - theirs) >= (before - decided) * (
            tree.effort - own
        )
        self._share = SHARES[not faster and tree.effort > TRIAL]
        self._last = tree.effort, boxes.effort, now
        if tally.open_:
            left = np.concatenate([np.stack(each[:2]) for each in tally.open_], axis=1)
            tree.narrow(partial(remainder.meeting, left, boxes.source.free))
