"""The loop over the horizon, and what it needs of a domain: points, zonotopes or Taylor models."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, chain, repeat
from typing import Generic, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.graphs.ops.affine import Affine
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.programs.query import NO_TARGETS, Query, Targets
from hz_engine.programs.steps import Region, Step, hull

#: The lower and the upper corners of boxes, as rows.
Corners: TypeAlias = tuple[Floats, Floats]
#: Gives the noise of a step for the sets that have these owners.
Noise: TypeAlias = Callable[[int, Ints], Corners]


class OwnedSets(Protocol):
    """Sets of states, each of which comes from one of the first sets: its owner.

    A step may turn a set into several, as an argmax does.
    """

    @property
    def owners(self) -> Ints: ...

    def __getitem__(self, chosen: Bools) -> Self: ...


B = TypeVar("B", bound=OwnedSets)


class Domain(ABC, Generic[B]):
    """A way to carry states through the steps of a query. Callers ignore numpy's warnings."""

    def __init__(self, query: Query) -> None:
        self.query = query
        #: The counted work so far.
        self.effort = 0.0

    @abstractmethod
    def step(self, sets: B, t: int, noise: Corners, deadline: Deadline) -> B:
        """Take step t, whatever it requires, with a box of noise for each set."""

    def reduce(self, sets: B) -> B:
        """Return sets that hold these, and are simple enough for another step."""
        return sets


class SetDomain(Domain[B]):
    """A domain whose sets hold every run from their owners. A NaN or +∞ proves nothing."""

    @abstractmethod
    def enclose(self, lower: Floats, upper: Floats) -> B:
        """Return a set for each box, whose row is its owner."""

    @abstractmethod
    def mapped(self, sets: B, affine: Affine) -> B: ...

    @abstractmethod
    def box(self, sets: B) -> Corners: ...

    @abstractmethod
    def zonotope(self, sets: B) -> Floats:
        """Return the centre and the generators of a lone set, as rows.

        The next step holds the image of all of this zonotope.
        """

    @abstractmethod
    def scores(self, sets: B, targets: Targets, level: float) -> Floats:
        """Bound each set's greatest score. Where that is below the level, it may say no more."""

    def bound(self, sets: B, t: int, level: float) -> Floats:
        """Bound the scores during step t, of sets as that step has just returned them."""
        return self.scores(sets, self.query.targets[t], level)

    @abstractmethod
    def inside(self, sets: B, t: int) -> Bools:
        """Say which of such sets were wholly inside a target, at some instant of step t."""

    @abstractmethod
    def lost(self, sets: B) -> Bools:
        """Say which sets are not worth following, since they have overflowed or multiplied."""


@dataclass(eq=False)
class Flowpipe(Generic[B]):
    """Iterating takes the `steps` and yields each one's index, for as long as any set is left.

    Meanwhile `sets` are those after that step. The caller may drop some, or put others in their
    place. By default each set gets all the noise. It raises `TimeLimitError`.
    """

    domain: Domain[B]
    sets: B
    steps: Iterable[int]
    deadline: Deadline
    noise: Noise | None = None

    def __iter__(self) -> Iterator[int]:
        domain, noise = self.domain, self.noise or self._all_noise
        for t in self.steps:
            if not self.sets.owners.size:
                return
            self.deadline.check()
            with np.errstate(all="ignore"):
                sets = domain.reduce(self.sets) if t else self.sets
                self.sets = domain.step(sets, t, noise(t, sets.owners), self.deadline)
            yield t

    def last(self) -> B:
        """Take all the steps, and return the sets after them."""
        for _ in self:
            pass
        return self.sets

    def keep(self, chosen: Bools) -> None:
        if not chosen.all():
            self.sets = self.sets[chosen]

    def _all_noise(self, t: int, owners: Ints) -> Corners:
        if (noise := self.domain.query.steps[t].noise) is None:
            return (none := np.empty((owners.size, 0))), none
        box = hull(noise)
        return box.lower[None].repeat(owners.size, 0), box.upper[None].repeat(owners.size, 0)


def given_noise(query: Query, lower: Floats, upper: Floats) -> Noise:
    """Take each owner's noise from its row of these boxes, which have all steps side by side."""
    widths = (0 if step.noise is None else hull(step.noise).dim for step in query.steps)
    ends = [0, *accumulate(widths)]
    return lambda t, owners: (
        lower[owners, ends[t] : ends[t + 1]],
        upper[owners, ends[t] : ends[t + 1]],
    )


def one_step(source: Region, step: Step) -> Query:
    """Return the query with no targets whose step 0 does nothing, and whose step 1 is this one."""
    return Query(source, (Step(), step), (NO_TARGETS, NO_TARGETS), 0.0)


def endless() -> Iterator[int]:
    """Return the steps that take a query of one step on for all time."""
    return chain([0], repeat(1))
