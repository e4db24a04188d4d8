"""The question that the search answers: does some run of these steps meet a target?"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.polyhedron import box
from hz_engine.program.steps import Lifted, Region, Step, hull
from hz_engine.tolerances import KINK, SEPARATION


@dataclass(frozen=True, eq=False)
class Target:
    """A set to look for. A run that only touches a `strict` one has not met it."""

    region: Region
    strict: bool = False

    @classmethod
    def anywhere(cls, dim: int) -> "Target":
        return cls(box(np.full(dim, -np.inf), np.full(dim, np.inf)))


@dataclass(frozen=True, eq=False)
class Query:
    """Runs start in `source`, which is bounded. `targets[t]` is tested after `steps[t]`.

    A witness may miss its sets by `tolerance`.
    """

    source: Region
    steps: tuple[Step, ...]
    targets: tuple[tuple[Target, ...], ...]
    tolerance: float

    @cached_property
    def scale(self) -> float:
        """The size to which margins are relative: the source's, or more if large terms cancel."""
        source = hull(self.source)
        size = float(np.maximum(source.upper, -source.lower).max(initial=0.0)) or 1.0
        circuits = {step.circuit for step in self.steps}
        terms = max((each.term_size(size) for each in circuits), default=0.0)
        return min(max(size, terms * KINK / SEPARATION), 1e300)

    def until(self, step: int, *targets: Target) -> "Query":
        """Return the question whether one of these targets is met after this step."""
        return replace(self, steps=self.steps[: step + 1], targets=((),) * step + (targets,))

    @cached_property
    def last(self) -> int:
        """The last step that has a target, or −1."""
        return max((t for t, targets in enumerate(self.targets) if targets), default=-1)

    @cached_property
    def width(self) -> int:
        """The most values that any stage has."""
        circuits = {step.circuit for step in self.steps}
        return max((stage.b.size for each in circuits for stage in each.stages), default=1)

    @cached_property
    def noisy(self) -> bool:
        return any(step.noise is not None for step in self.steps)

    @cached_property
    def polyhedral(self) -> bool:
        """Whether the hulls of all its sets are the sets themselves."""
        regions = [self.source, *(step.noise for step in self.steps)]
        regions += [target.region for targets in self.targets for target in targets]
        return not any(isinstance(region, Lifted) for region in regions)


@dataclass(frozen=True, eq=False)
class Witness:
    """A run that meets a target after `steps[step]`. `noises` has an entry for each step to it."""

    start: Floats
    noises: tuple[Floats | None, ...]
    step: int

    def states(self, query: Query) -> list[Floats]:
        """Return the state after each step."""
        state, states = self.start, []
        for step, noise in zip(query.steps, self.noises, strict=False):
            state = step.circuit(state if noise is None else np.concatenate([state, noise]))
            states.append(state)
        return states


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a search found. With no witness and no doubt, no run meets a target."""

    #: How many of the first steps are proved to meet no target.
    proved: int
    witness: Witness | None = None
    #: Why there is neither a witness nor a proof.
    doubt: str | None = None
    timed_out: bool = False
    #: The share of the source from which no run meets a target, where a search stopped early.
    share: float | None = None

    @classmethod
    def combined(cls, outcomes: Iterable["Outcome"], count: int, steps: int) -> "Outcome":
        """Merge the outcomes for `count` sources, stopping at the first witness or time-out."""
        result = cls(steps)
        for k, outcome in enumerate(outcomes, 1):
            if count == 1:
                return outcome
            proved = min(result.proved, outcome.proved)
            if outcome.witness is not None or outcome.timed_out:
                return replace(outcome, proved=proved if k == count else 0, share=None)
            result = cls(proved, doubt=result.doubt or outcome.doubt)
        return result


def unconfirmed(step: int, target: Target) -> str:
    """Say why a target could be neither ruled out nor shown to be met."""
    if target.strict:
        return (
            f"at step {step} a trajectory may touch the edge of the set that it must be in;"
            " none was found that leaves it, but that is within rounding error"
        )
    return f"step {step} could not be ruled out, but no trajectory replays in float64"
