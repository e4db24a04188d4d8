"""Membership and boxes of a loop's backward or forward sets, from its runs."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hz_engine.analyses.reachable.direct.runs import RegionUnion, SampledRuns
from hz_engine.analyses.reachable.direct.tree import ExtentTree
from hz_engine.deadline import Deadline
from hz_engine.errors import LimitError, TimeLimitError, UndecidedError
from hz_engine.model.approximation import inside
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.regions import SetLike
from hz_engine.model.wiring import dynamics_of, noise_of
from hz_engine.numerics import outward, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.reach.curved_source import CurvedSource
from hz_engine.reach.dynamics import Dynamics
from hz_engine.reach.integration import ACCURATE, ROUGH
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries.supports import Supports

#: The most convex members of a set that runs are tested against.
MAX_MEMBERS = 256
#: The effort after which a point is left to the matrices, where the sets are outer or exact ones.
OUTER_MEMBERSHIP, EXACT_MEMBERSHIP = 3.0, 0.2
#: A backward step's search waits until the one before it has had this much effort, since the
#: earlier boxes spare it much.
HEAD_START = 2.0
#: Boxes are not split below this share of the gap, or of a point's tolerance.
FINEST = 1e-5
#: The error of a simulated period may be about this share of the gap.
SIMULATION_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class Direct:
    """Runs from `source`: to the `target` within it, or with no target, forward."""

    system: ClosedLoop
    source: HybridZonotope
    target: SetLike | None
    #: How far one step of the matrices may be from the loop's, and a choice from being a tie.
    errors: Floats
    slack: float
    #: For an augmented loop's backward sets: the box of the source that runs start in.
    start: Polyhedron | None = None
    #: The nonlinear inequalities that the starts of forward sets meet too.
    curves: CurvedSource | None = None

    def regions(self, budget: Budget) -> "LoopRegions | None":
        """Return the sets as polyhedra, or None if they have none or too many."""
        found: list[RegionUnion | None] = []
        for given in (self.source, self.target, noise_of(self.system)):
            if given is None:
                found.append(None)
                continue
            try:
                members = inside.polyhedra(given, inside.Side.OUTER, "a set", budget)
            except (LimitError, UndecidedError):
                return None
            if not 0 < len(members) <= MAX_MEMBERS:
                return None
            if given is not self.target:
                members = [inside.tightened(P, budget.deadline) for P in members]
            found.append(RegionUnion(tuple(members)))
        source, target, noise = found
        assert source is not None
        boxes = [each.box for each in (source, noise) if each is not None]
        if not all(np.isfinite([box.lower, box.upper]).all() for box in boxes):
            return None
        return LoopRegions(dynamics_of(self.system), source, target, noise, self.start, self.curves)

    def contains(
        self, step: int, point: Floats, tolerance: float, budget: Budget, outer: bool
    ) -> bool | None:
        """Say True if a run shows it, False if none can, and else None.

        For the `outer` set, False must hold for runs with the matrices' errors too.
        """
        if not outer:
            true = replace(self, errors=0 * self.errors, slack=0.0)
            return true._contains(step, point, tolerance, budget, OUTER_MEMBERSHIP)
        allowed = OUTER_MEMBERSHIP if self.errors.any() else EXACT_MEMBERSHIP
        return self._contains(step, point, tolerance, budget, allowed)

    def _contains(
        self, step: int, point: Floats, tolerance: float, budget: Budget, allowed: float
    ) -> bool | None:
        if (regions := self.regions(budget)) is None:
            return None
        reach = np.full(point.size, tolerance)
        near = polyhedron.box(outward.sum_down(point, -reach), outward.sum_up(point, reach))
        near = polyhedron.padded(near, self.system.dim)
        if (argmax := regions.dynamics.argmax) is not None:
            loosened = replace(regions.dynamics, argmax=replace(argmax, slack=self.slack))
            regions = replace(regions, dynamics=loosened)
        if self.target is None:
            runs = regions.runs([*[None] * (step - 1), RegionUnion((near,))])
        elif ((start := polyhedron.meet(near, regions.starts)).lower > start.upper).any():
            return False
        else:
            runs = regions.runs([*[regions.source] * (step - 1), regions.target], start)
        finest = FINEST * tolerance if self.target is None else 3 * tolerance
        tree = ExtentTree(runs, math.inf, finest, ahead=False, errors=self.errors)
        while tree.busy and not tree.stuck and tree.effort < allowed:
            tree.round(budget.deadline)
        if (tree.lower > -np.inf).any():
            return True
        return False if np.isneginf(tree.upper).any() else None


@dataclass(frozen=True, eq=False)
class LoopRegions:
    dynamics: Dynamics
    source: RegionUnion
    target: RegionUnion | None
    noise: RegionUnion | None
    start: Polyhedron | None = None
    curves: CurvedSource | None = None

    @property
    def starts(self) -> Polyhedron:
        return polyhedron.meet(self.source.box, *filter(None, [self.start]))

    @property
    def remembers(self) -> bool:
        """Whether a run's future depends on more than its state, or not every state is a start."""
        if self.start is not None:
            return True
        argmax = self.dynamics.argmax
        rules = () if argmax is None else argmax.rules
        return len(self.dynamics.policies) > 1 or any(it.previous is not None for it in rules)

    def runs(
        self, later: list[RegionUnion | None], start: Polyhedron | None = None, gap: float = 0.0
    ) -> SampledRuns:
        """Return the runs from the source, or its part in a box, through these sets.

        They are simulated no more exactly than the `gap` needs.
        """
        size = np.abs([self.source.box.lower, self.source.box.upper]).max() + 1e-300
        accuracy = float(np.clip(SIMULATION_ERROR * gap / size, 10 * ACCURATE, ROUGH))
        first = None if self.source.is_box else self.source
        return SampledRuns(
            self.dynamics, start or self.starts, self.noise, [first, *later], self.curves, accuracy
        )

    def successors(self, deadline: Deadline) -> Polyhedron | None:
        """Return a box around the source and its successors, if one is soon found."""
        found, argmax = [], self.dynamics.argmax
        for action in range(len(argmax.inputs)) if argmax and self.remembers else [0]:
            runs = replace(self, dynamics=replace(self.dynamics, first_action=action)).runs([None])
            tree = ExtentTree(runs, 0.0, 0.0, ahead=True)
            while tree.busy and tree.effort < OUTER_MEMBERSHIP and np.isinf(tree.upper).any():
                tree.round(deadline)
            found.append(tree.upper.max(axis=0))
        negated, upper = np.split(np.max(found, axis=0), 2)
        return polyhedron.box(-negated, upper) if np.isfinite(found).all() else None


class Extents:
    """Narrows what is `known` of the boxes of steps 1, 2, …. It can be resumed."""

    def __init__(self, regions: LoopRegions, known: list[Supports], gap: float) -> None:
        self._regions, self._known, self._gap = regions, known, gap
        self._trees: list[ExtentTree] = []
        self._ahead = regions.target is None

    @property
    def effort(self) -> float:
        return sum(tree.effort for tree in self._trees)

    @property
    def busy(self) -> bool:
        return self._waiting or any(tree.busy for tree in self._trees)

    @property
    def _waiting(self) -> bool:
        return len(self._trees) < (min(len(self._known), 1) if self._ahead else len(self._known))

    def work(self, effort: float, deadline: Deadline) -> None:
        """Go on for so much more effort. Each round goes to the step that has had the least."""
        until = self.effort + effort
        with suppress(TimeLimitError):
            while self.busy and self.effort < until:
                deadline.check()
                trees = self._trees
                if self._waiting and not (
                    trees and trees[-1].busy and trees[-1].effort < HEAD_START
                ):
                    trees.append(self._tree(len(trees) + 1))
                k = min((k for k, it in enumerate(trees) if it.busy), key=lambda k: trees[k].effort)
                if not self._ahead:
                    trees[k].runs.within[1:] = self._on_the_way(k + 1)
                trees[k].round(deadline)
                self._report(k)

    def _tree(self, step: int) -> ExtentTree:
        later = [None] * len(self._known) if self._ahead else self._on_the_way(step)
        runs = self._regions.runs(list(later), gap=self._gap)
        return ExtentTree(runs, self._gap, FINEST * self._gap, ahead=self._ahead)

    def _on_the_way(self, step: int) -> list[RegionUnion | None]:
        """A run into the target passes through the earlier backward sets, and so their boxes."""
        regions = self._regions
        if regions.remembers:
            return [*[regions.source] * (step - 1), regions.target]
        boxes = (polyhedron.box(*each.box()) for each in reversed(self._known[: step - 1]))
        return [*map(regions.source.within, boxes), regions.target]

    def _report(self, k: int) -> None:
        tree = self._trees[k]
        rows = slice(1, None) if self._ahead else slice(1)
        for each, lower, upper in zip(
            self._known[k:], tree.lower[rows], tree.upper[rows], strict=False
        ):
            each.lower = np.maximum(each.lower, lower)
            each.limit(-np.inf if np.isneginf(upper).any() else upper)
        if not self._regions.remembers and np.isneginf(self._known[k].upper).all():
            # Nothing leads to an empty set.
            for each in self._known[k:]:
                each.limit(-np.inf)
            self._known, self._trees = self._known[:k], self._trees[:k]
