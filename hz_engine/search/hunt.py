"""A walk in search of a witness. Whatever it finds in a target is simulated before it counts."""

from dataclasses import dataclass

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.program.steps import hull
from hz_engine.search.branching.walk import BROAD, Frontier, Hit, Walk
from hz_engine.search.points.falsification import Attack
from hz_engine.search.query import Outcome, Query, Witness, unconfirmed

#: Starts of one hit that are simulated, at most.
CANDIDATES = 2048


@dataclass(frozen=True, eq=False)
class Report:
    """All that a hunt knows, to be merged into another."""

    frontier: Frontier
    nodes: int
    witness: Witness | None
    doubt: Outcome | None


class Hunt:
    """A walk, with the first witness or the earliest doubt that it has met."""

    def __init__(self, query: Query, frontier: Frontier, broad: int = BROAD) -> None:
        self.query = query
        self.walk = Walk(query, hull(query.source).dim, broad=broad)
        self.witness: Witness | None = None
        self.doubt: Outcome | None = None
        self.merge(Report(frontier, 0, None, None))

    @property
    def settled(self) -> bool:
        """Whether more walking cannot change the result. It cannot tell a set from its hull."""
        return self.witness is not None or (self.doubt is not None and not self.query.polyhedral)

    def round(self, deadline: Deadline) -> None:
        for hit in self.walk.round(deadline):
            if not self.settled:
                self._examine(hit)
        if self.walk.overflow is not None:
            self._note(Outcome(self.walk.overflow, doubt="the states grow past what float64 holds"))

    def report(self) -> Report:
        return Report(self.walk.frontier, self.walk.nodes, self.witness, self.doubt)

    def merge(self, report: Report) -> None:
        for step, pool in report.frontier.items():
            for cells in pool:
                self.walk.add(step, cells)
        self.walk.nodes += report.nodes
        self.witness = self.witness or report.witness
        if report.doubt is not None:
            self._note(report.doubt)

    def starts(self, count: int) -> Floats:
        """Return the centres of about this many open cells, as starts."""
        kept = self.walk.kept
        each = [cells.means(cells.data[:, :kept]) for cells in self.walk.open_cells()]
        centres = np.concatenate([np.empty((0, kept)), *each])
        return centres[:: 1 + len(centres) // count]

    def _examine(self, hit: Hit) -> None:
        corners = hit.cells.data[:, : self.walk.kept]
        starts = np.concatenate([hit.cells.means(corners), corners])[:CANDIDATES]
        # Whatever is found, this step is no longer proved.
        self._note(Outcome(hit.step, doubt=unconfirmed(hit.step, hit.target)))
        if self.query.polyhedral:
            attack = Attack(self.query.until(hit.step, hit.target))
            self.witness = attack.test(attack.from_starts(starts), self.query.tolerance)

    def _note(self, doubt: Outcome) -> None:
        if self.doubt is None or doubt.proved < self.doubt.proved:
            self.doubt = doubt


def explore(query: Query, frontier: Frontier, seconds: float) -> Report:
    """Hunt in these cells for a while. This is the task that workers get."""
    # Going deep keeps small what has to be sent back.
    hunt, pause = Hunt(query, frontier, broad=BROAD // 16), Deadline.after(seconds)
    while hunt.walk.frontier and not hunt.settled:
        hunt.round(Deadline())
        if pause.passed:
            break
    return hunt.report()
