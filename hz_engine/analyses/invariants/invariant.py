"""The sets that a proof for all time leaves behind."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import or_
from typing import TYPE_CHECKING, Any, overload

from hz_engine.analyses.invariants.tubes import Zonotope
from hz_engine.analyses.tiles import fused
from hz_engine.display import Displayed
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.starts import Initial
from hz_engine.numerics.arrays import Floats
from hz_engine.sets.hybrid_zonotope import HybridZonotope, wrap
from hz_engine.sets.operations import unions

if TYPE_CHECKING:
    from hz_engine.analyses.invariants.funnel import BasinChain, Funnel
    from hz_engine.reach.hybridization.tubes import RelayTube


@dataclass(frozen=True, eq=False)
class Forward:
    """A set and its next forward sets, `count` in all after those that are `skipped`."""

    system: ClosedLoop
    start: Initial
    count: int
    skipped: int = 0

    def sets(self) -> Sequence[HybridZonotope]:
        from hz_engine.analyses.reachable.recursion import forward_sets

        if not self.count:
            return ()
        sets = forward_sets(self.system, self.start, self.skipped + self.count - 1)
        return list(sets)[self.skipped :]


@dataclass(frozen=True, eq=False)
class Listed:
    """The zonotopes of a tube."""

    members: tuple[Zonotope, ...]

    @property
    def count(self) -> int:
        return len(self.members)

    def sets(self) -> Sequence[HybridZonotope]:
        return [Z.as_set() for Z in self.members]


@dataclass(frozen=True, eq=False)
class Tiled:
    """Unions of boxes, each given by the rows of their lower and of their upper corners."""

    members: tuple[tuple[Floats, Floats], ...]

    @property
    def count(self) -> int:
        return len(self.members)

    def sets(self) -> Sequence[HybridZonotope]:
        return [wrap(unions.union(fused(*corners))) for corners in self.members]


@dataclass(frozen=True, eq=False)
class Onward:
    """One set: some boxes, to which runs return within `steps`, and all states on the way."""

    system: ClosedLoop
    boxes: Tiled
    steps: int
    count = 1

    def sets(self) -> Sequence[HybridZonotope]:
        return [reduce(or_, Forward(self.system, self.boxes.sets()[0], self.steps).sets())]


@dataclass(frozen=True, eq=False)
class Followed:
    """Some sets of the tube of an affine step. Each has more generators than the one before."""

    tube: "RelayTube"
    steps: range

    @property
    def count(self) -> int:
        return len(self.steps)

    def at(self, index: int) -> HybridZonotope:
        return Zonotope.of(self.tube.zonotope(self.steps[index])).as_set()


#: Legs of sets. Each set leads into the next, and the very last into the first of the last leg.
Chain = tuple["Forward | Listed | Tiled | Onward | Followed | Funnel | BasinChain", ...]


@dataclass(frozen=True, eq=False, repr=False)
class Invariant(Displayed, Sequence[HybridZonotope]):
    """Sets that together hold the states of every step. They are built on first use.

    Under any noise, one step takes the set k into the set `successors[k]`. With parameters, a
    delay, memory or a last action that holds only along runs, since the sets leave those out.
    Where a state is a counter, it holds from the whole numbers.
    """

    _chains: tuple[Chain, ...]
    #: For an augmented loop, how many of its states are the user's.
    _states: int | None = None

    @cached_property
    def successors(self) -> tuple[int, ...]:
        """For each set, the position of the one that a step takes it into."""
        found: list[int] = []
        for chain in self._chains:
            end = len(found) + sum(leg.count for leg in chain)
            found += [*range(len(found) + 1, end), end - chain[-1].count]
        return tuple(found)

    def _facts(self) -> dict[str, Any]:
        return {"sets": len(self.successors)}

    @cached_property
    def _sets(self) -> tuple[HybridZonotope | partial[HybridZonotope], ...]:
        """Those that would be too large together are built each time."""
        found: list[HybridZonotope | partial[HybridZonotope]] = []
        for leg in (leg for chain in self._chains for leg in chain):
            if isinstance(leg, Followed):
                found += (partial(leg.at, k) for k in range(leg.count))
            else:
                found += leg.sets()
        return tuple(found)

    @overload
    def __getitem__(self, index: int) -> HybridZonotope: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[HybridZonotope]: ...
    def __getitem__(self, index: int | slice) -> HybridZonotope | Sequence[HybridZonotope]:
        if isinstance(index, slice):
            return tuple(self[k] for k in range(len(self))[index])
        found = self._sets[index]
        Z = found() if isinstance(found, partial) else found
        return Z.project(range(self._states)) if self._states else Z

    def __len__(self) -> int:
        return len(self.successors)

    def __repr__(self) -> str:
        return f"Invariant(sets={len(self)})"
