"""The best run so far, and what is known of the nodes that are gone."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hz_engine.numerics.tolerances import TIE
from hz_engine.programs.query import Query, Witness

if TYPE_CHECKING:
    from hz_engine.reach.basins import TimedBasin


@dataclass
class Incumbent:
    """What all parts of one search share. It is small, and travels to workers and back."""

    gap: float | None
    #: The size below which differences between scores are rounding.
    unit: float
    score: float = -math.inf
    witness: Witness | None = None
    #: The greatest bound of a node that was finished without falling below the level.
    closed: float = -math.inf
    #: The earliest step at which a node was given up, and why.
    doubt: tuple[int, str] | None = None
    #: Whether a run that was given up is itself too near the level, or is lost, for any bounds.
    grazed: bool = False
    #: The basins that are proved so far, in which sets may retire.
    basins: "tuple[TimedBasin, ...]" = ()
    #: Every run of the boxes that were dropped has been in the set to reach by this step.
    arrived_by: int = 0

    @classmethod
    def of(cls, query: Query, score: float = -math.inf) -> "Incumbent":
        """Start a search for runs that beat `score`."""
        return cls(query.gap, min(query.scale, 1.0), score)

    @property
    def level(self) -> float:
        """A node whose bound is below this is dropped."""
        if self.gap is None:
            return 0.0
        if self.score == -math.inf:
            return self.score
        # A little less than the gap, so that rounding cannot leave the interval too wide.
        return self.score + max(0.99 * self.gap, TIE * (abs(self.score) + self.unit))

    @property
    def settled(self) -> bool:
        """Whether a question of yes or no has its witness."""
        return self.gap is None and self.witness is not None

    def offer(self, witness: Witness | None) -> None:
        if witness is not None and witness.score > self.score:
            self.score, self.witness = witness.score, witness

    def close(self, bound: float) -> None:
        self.closed = max(self.closed, math.inf if math.isnan(bound) else bound)

    def give_up(self, step: int, reason: str, bound: float = math.inf) -> None:
        self.close(bound)
        if self.doubt is None or step < self.doubt[0]:
            self.doubt = step, reason

    def merge(self, other: "Incumbent") -> None:
        self.offer(other.witness)
        self.close(other.closed)
        self.grazed |= other.grazed
        self.arrived_by = max(self.arrived_by, other.arrived_by)
        if other.doubt is not None:
            self.give_up(*other.doubt, other.closed)
