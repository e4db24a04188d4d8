"""The question that the search answers: how deep in a target can a run of these steps get?

A run's *score* is the slack of the target's tightest face, so it is negative outside.
"""

import math
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hz_engine.graphs.circuit import Circuit
from hz_engine.graphs.expressions import Function
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.polyhedron import box, faces
from hz_engine.numerics.tolerances import KINK, SEPARATION
from hz_engine.programs.steps import Lifted, Region, Step, hull

if TYPE_CHECKING:
    from hz_engine.reach.dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class Target:
    """A set to look for. A run that only touches a `strict` one has not met it."""

    region: Region
    strict: bool = False

    @classmethod
    def anywhere(cls, dim: int) -> "Target":
        return cls(box(np.full(dim, -np.inf), np.full(dim, np.inf)))

    @cached_property
    def faces(self) -> tuple[Floats, Floats]:
        """Normals and offsets. A target with none gets one that every run has a slack of 1 in."""
        normals, offsets = faces(hull(self.region))
        return (normals, offsets) if offsets.size else (np.zeros((1, normals.shape[1])), np.ones(1))


class Stacked(NamedTuple):
    """The faces of several targets, with each target's first face and each face's target."""

    normals: Floats
    offsets: Floats
    starts: Ints
    owners: Ints


class Targets(tuple[Target, ...]):
    """The targets of one step. Steps and queries that share the object share its arrays."""

    @cached_property
    def stacked(self) -> Stacked:
        normals, offsets = zip(*(target.faces for target in self), strict=True)
        counts = np.array([each.size for each in offsets])
        starts, owners = counts.cumsum() - counts, np.arange(counts.size).repeat(counts)
        return Stacked(np.concatenate(normals), np.concatenate(offsets), starts, owners)

    @cached_property
    def strict(self) -> Bools:
        return np.array([target.strict for target in self])

    @cached_property
    def polyhedral(self) -> bool:
        return not any(isinstance(target.region, Lifted) for target in self)


NO_TARGETS = Targets()


class Measured(NamedTuple):
    """Some of a run's outputs, as formulas of its state."""

    columns: Ints
    function: Function


@dataclass(frozen=True, eq=False)
class Query:
    """Runs start in `source`, which is bounded. `targets[t]` is tested after `steps[t]`.

    With no `gap`, the question is whether any run has a score of 0 or more. With one, it is the
    greatest score, to within that gap.

    Targets are polyhedra over a run's *outputs*. In a `staged` query those are its state. With a
    `loop` they are its state, then the values of `measure`, and last its *miss*: the least score in
    `unreached` that it has had so far. Only the last target of the last step may be about the miss.
    """

    source: Region
    steps: tuple[Step, ...]
    targets: tuple[Targets, ...]
    #: How far a witness may miss its sets, once they could not be ruled out.
    tolerance: float
    gap: float | None = None
    #: For a set: a step, and the map from the state after it to the set's point.
    emit: tuple[int, Circuit] | None = None
    #: If there is one, each step but the first is a period of it, and only gives its noise.
    loop: "Dynamics | None" = None
    measure: Function | None = None
    #: `between[t]` is the first few of `targets[t]`, which also count since step t − 1.
    between: tuple[Targets, ...] = ()
    #: The outside of a set that each run must be in at some time.
    unreached: Targets = NO_TARGETS
    _measured: dict[bytes, Measured] = field(default_factory=dict, init=False)

    @property
    def staged(self) -> bool:
        """Whether the steps' circuits are the whole system, and the outputs are its state."""
        return self.loop is None

    @property
    def dynamics(self) -> "Dynamics":
        """The loop, for the strategies that accept only a query with one."""
        assert self.loop is not None
        return self.loop

    @cached_property
    def scale(self) -> float:
        """The size to which margins are relative: the source's, or more if large terms cancel."""
        source = hull(self.source)
        size = float(np.maximum(source.upper, -source.lower).max(initial=0.0)) or 1.0
        terms = max((step.circuit.term_size(size) for step in self.distinct_steps), default=0.0)
        return min(max(size, terms * KINK / SEPARATION), 1e300)

    @property
    def slack(self) -> float:
        """By what share of their size the targets are widened: for a verdict, but not for a set."""
        return SEPARATION if self.gap is None and self.emit is None else 0.0

    def until(self, step: int, *targets: Target) -> "Query":
        """Return the same question of these targets alone, after this step."""
        only = (NO_TARGETS,) * step + (Targets(targets),)
        return replace(self, steps=self.steps[: step + 1], targets=only)

    def before(self, step: int) -> "Query":
        return replace(self, steps=self.steps[:step], targets=self.targets[:step])

    def only(self, kept: Container[Target]) -> "Query":
        """Return the same question of some of the targets."""

        @cache
        def some(targets: tuple[Target, ...]) -> Targets:
            return Targets(each for each in targets if each in kept)

        missing = self.unreached and self.targets[self.last][-1] in kept
        return replace(
            self,
            targets=tuple(map(some, self.targets)),
            between=tuple(
                some(targets[: len(lasting)])
                for targets, lasting in zip(self.targets, self.between, strict=False)
            ),
            unreached=self.unreached if missing else NO_TARGETS,
        )

    def is_plain(self, target: Target) -> bool:
        """Say whether a target is about the state alone."""
        return not target.faces[0][:, hull(self.source).dim :].any() or self.staged

    def with_steps(self, change: Callable[[Step], Step]) -> "Query":
        """Return the same question with each step changed. Steps that were shared still are."""
        steps = {step: change(step) for step in self.distinct_steps}
        if all(new is old for old, new in steps.items()):
            return self
        return replace(self, steps=tuple(steps[step] for step in self.steps))

    def with_remainders_as_noise(self) -> "Query":
        return self.with_steps(Step.with_remainder_as_noise)

    def of_hulls(self) -> "Query":
        """Return the same question of the boxes around the sets that have no known faces."""
        targets = {
            id(each): Targets(replace(one, region=hull(one.region)) for one in each)
            for each in self.distinct_targets
        }
        return replace(
            self.with_steps(lambda step: replace(step, noise=step.noise and hull(step.noise))),
            source=hull(self.source),
            targets=tuple(targets[id(each)] for each in self.targets),
        )

    @cached_property
    def distinct_steps(self) -> set[Step]:
        return set(self.steps)

    @cached_property
    def distinct_targets(self) -> list[Targets]:
        return list(dict(zip(map(id, self.targets), self.targets, strict=True)).values())

    @cached_property
    def last(self) -> int:
        """The last step that has a target, or −1."""
        return next((t for t in reversed(range(len(self.targets))) if self.targets[t]), -1)

    def next_target(self, first: int) -> int:
        """Return the first step from this one on that has a target, or the number of steps."""
        return next((t for t in range(first, self.last + 1) if self.targets[t]), len(self.steps))

    @cached_property
    def single(self) -> bool:
        """Whether there is one target in all."""
        return self.next_target(0) == self.last and len(self.targets[self.last]) == 1

    @cached_property
    def width(self) -> int:
        """The most values that any stage has."""
        stages = (stage for step in self.distinct_steps for stage in step.circuit.folded)
        return max((stage.b.size for stage in stages), default=1)

    @cached_property
    def noisy(self) -> bool:
        return any(step.noise is not None for step in self.distinct_steps)

    @cached_property
    def remainders(self) -> bool:
        return any(step.remainder is not None for step in self.distinct_steps)

    @cached_property
    def polyhedral(self) -> bool:
        """Whether the hulls of all its sets are the sets themselves."""
        regions = [self.source, *(step.noise for step in self.distinct_steps)]
        if any(isinstance(region, Lifted) for region in regions):
            return False
        return all(each.polyhedral for each in self.distinct_targets)

    @cached_property
    def flush(self) -> Bools | None:
        """Which faces of `between[1]` the source may touch, but is exactly known not to cross."""
        if self.gap is not None or len(self.between) < 2 or not (targets := self.between[1]):
            return None
        (ours, limits), (normals, offsets, _, owners) = faces(hull(self.source)), targets.stacked
        ours = np.pad(ours, ((0, 0), (0, normals.shape[1] - ours.shape[1])))
        shared = (normals[:, None] == -ours).all(axis=2) & (offsets[:, None] == -limits)
        found: Bools = shared.any(axis=1) & targets.strict[owners]
        return found if found.any() else None

    @cached_property
    def last_watched(self) -> int:
        """The last step with a target other than that of a miss, or −1."""
        if not self.unreached or len(self.targets[self.last]) > 1:
            return self.last
        return next((t for t in reversed(range(self.last)) if self.targets[t]), -1)

    @cached_property
    def substeps(self) -> int:
        """How many substeps the source's centre needs in the first period: a sign of stiffness."""
        source, noise = hull(self.source), self.steps[-1].noise
        held = np.empty(0) if noise is None else hull(noise).lower
        return self.dynamics.substeps(source.lower / 2 + source.upper / 2, held)

    def measured(self, targets: Targets) -> Measured | None:
        """Return the part of `measure` that these targets use. The rest may be undefined."""
        if self.measure is None or not targets:
            return None
        first = hull(self.source).dim
        if not (used := targets.stacked.normals[:, first:-1].any(axis=0)).any():
            return None
        if (key := used.tobytes()) not in self._measured:
            function = self.measure.take(rows := np.flatnonzero(used))
            self._measured[key] = Measured(first + rows, function)
        return self._measured[key]

    def scores(self, targets: Targets, states: Floats, miss: Floats | None = None) -> Floats:
        """Return the scores as (target, run): NaN where a target's formulas are undefined."""
        normals, offsets, starts, _ = targets.stacked
        slacks: Floats = offsets[:, None] - normals[:, : states.shape[1]].dot(states.T)
        if (used := self.measured(targets)) is not None:
            weights, values = normals[:, used.columns], used.function(states).T
            undefined = ~np.isfinite(values)
            slacks -= weights.dot(np.where(undefined, 0.0, values))
            if undefined.any():
                slacks[(weights != 0).dot(undefined)] = np.nan
        if miss is not None and (faced := normals[:, -1] != 0).any():
            slacks[faced] -= normals[faced, -1:] * miss
        if len(starts) == len(slacks):
            return slacks
        # Faces come first, since numpy reduces fastest over the outer axis.
        least: Floats = (
            np.minimum.reduceat(slacks, starts) if len(starts) > 1 else slacks.min(0, keepdims=True)
        )
        return least


def widened(normals: Floats, offsets: Floats, slack: float, scale: float) -> Floats:
    """Return the offsets of faces moved out by a share of their own size and of `scale`."""
    # No state that the search keeps is this large, and sums of such numbers cannot overflow.
    offsets = offsets.clip(-1e200, 1e200)
    moved: Floats = offsets + slack * (np.abs(offsets) + scale * np.abs(normals).sum(axis=1))
    return moved


@dataclass(frozen=True, eq=False)
class Witness:
    """A run that has this score after `steps[step]`. `noises` has an entry for each step to it."""

    start: Floats
    noises: tuple[Floats | None, ...]
    step: int
    score: float
    #: The set's point, where it is known better than by simulating the start.
    emitted: Floats | None = None

    def states(self, query: Query) -> list[Floats]:
        """Return the state after each step."""
        state, states = self.start, []
        for step, noise in zip(query.steps, self.noises, strict=False):
            state = step.circuit(state if noise is None else np.concatenate([state, noise]))
            states.append(state)
        return states

    def point(self, query: Query) -> Floats:
        """Return the run's point of the set that the query is about."""
        assert query.emit is not None
        step, output = query.emit
        return output(self.states(query)[step]) if self.emitted is None else self.emitted


@dataclass(frozen=True, eq=False)
class SearchOutcome:
    """What a search found. With no witness and no doubt, no run meets a target."""

    #: How many of the first steps are proved to meet no target.
    proved: int
    #: A run that meets a target, or the best run.
    witness: Witness | None = None
    #: Why the question is still open.
    doubt: str | None = None
    timed_out: bool = False
    #: The share of the source from which no run meets a target, where a search stopped early.
    share: float | None = None
    #: No run has a greater score. It is known only for a query with a gap.
    bound: float = math.inf
    #: Beside a `share`: each entry has the corners of boxes, and a start that is not inside one of
    #: them is proved.
    unproved: tuple[tuple[Floats, Floats], ...] = ()
    #: With no witness and no doubt: every run has been in the set to reach by this step.
    arrived_by: float = math.inf

    @classmethod
    def combined(
        cls, outcomes: Iterable["SearchOutcome"], count: int, steps: int
    ) -> "SearchOutcome":
        """Merge the outcomes for `count` sources, stopping at the first witness or time-out."""
        result = cls(steps, arrived_by=0)
        for k, outcome in enumerate(outcomes, 1):
            if count == 1:
                return outcome
            proved = min(result.proved, outcome.proved)
            if outcome.witness is not None or outcome.timed_out:
                return replace(outcome, proved=proved if k == count else 0, share=None, unproved=())
            arrived_by = max(result.arrived_by, outcome.arrived_by)
            result = cls(proved, doubt=result.doubt or outcome.doubt, arrived_by=arrived_by)
        return result


def unconfirmed(step: int, target: Target) -> str:
    """Say why a target could be neither ruled out nor shown to be met."""
    if target.strict:
        return (
            f"at step {step} a trajectory may touch the edge of the set that it must be in;"
            " none was found that leaves it, but that is within rounding error"
        )
    return f"step {step} could not be ruled out, but no trajectory replays in float64"
