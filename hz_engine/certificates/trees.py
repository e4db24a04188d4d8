"""The search for the tree of one stage, with the checker's own rules."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import TypeAlias, TypeVar

import numpy as np

from hz_check.guessing.guide import ROUNDS, Guesser
from hz_check.trusted import rules
from hz_check.trusted.certificate import Node
from hz_check.trusted.claim import Bools, Claim, Floats, Ints
from hz_check.trusted.proof import Agenda
from hz_check.trusted.rules import Cells
from hz_engine.certificates import runs
from hz_engine.certificates.branching import Diagnosis, Observer
from hz_engine.deadline import Deadline

Result = TypeVar("Result")
#: A search that yields the work of each of its passes, so that several can take turns.
Attempt: TypeAlias = Generator[float, None, Result]

#: With up to this many starts that vary, and base variables in all, splits are cheaper than better
#: slopes.
FEW_STARTS, FEW_VARIABLES = 8, 24
#: A pass has made progress if it has left less than this share of the gap.
PROGRESS = 0.8
#: A cell starts again from a later step once the loop is affine on it for this many, or for fewer
#: in which it stretches the cell by this much.
RESTART, STRETCH = 6, 1e5
#: The search gives up at a cell that has nothing to split and no progress so many times, at this
#: depth, or with a tree that would not fit into a certificate.
STALLS, DEPTH, NODES = 5, 2000, 400_000


class StuckError(Exception):
    """No proof was found, and why."""


class EnteredError(StuckError):
    """A run enters a target. It is given by its base variables."""

    def __init__(self, point: Floats, step: int) -> None:
        super().__init__(f"a run seems to break the property at step {step}")
        self.point, self.step = point, step


@dataclass
class _Branch:
    """A node of the tree. It is a leaf while its cell waits."""

    gap: float = np.inf
    depth: int = 0
    stalls: int = 0
    #: After a restart, the affine map that takes the cell's states back to about their starts.
    origin: Floats | None = None
    node: Node = field(default=Node("leaf"))
    children: tuple[int, ...] = ()


class TreeSearch:
    """`widen` sees the last states of the worst runs, and may move targets out of their way."""

    def __init__(
        self, claim: Claim, deadline: Deadline, widen: Callable[[Floats], None] | None = None
    ) -> None:
        self._claim, self._deadline, self._widen = claim, deadline, widen
        self._branches, self._agenda = [_Branch()], Agenda()
        root = Cells.of(claim)
        varying = root.lower[0] < root.upper[0]
        starts = varying[: len(claim.start.lower)]
        self._few = starts.sum() <= FEW_STARTS and varying.sum() <= FEW_VARIABLES
        self._wait(0, root, np.zeros(1, np.intp))

    def run(self) -> Attempt[list[Node]]:
        for negated_effort, cells, at in self._agenda:
            with np.errstate(all="ignore"):
                work = self._pass(-negated_effort, cells, at)
            yield work
        nodes, stack = [], [0]
        while stack:
            branch = self._branches[stack.pop()]
            nodes.append(branch.node)
            stack += reversed(branch.children)
        return nodes

    def _pass(self, effort: int, cells: Cells, at: Ints) -> float:
        observer = Observer(effort, self._deadline)
        cells = rules.derive(cells, observer)
        for k in at:
            self._branches[k].node = Node("leaf", effort)
        if (left := ~cells.proved).any():
            found, at = Diagnosis(cells, observer), at.copy()
            self._try(found.points[left], at[left], cells.open.shape[1] - 1)
            (at[left],) = self._grow(at[left], [Node("derive", effort)] * left.sum(), 1)
            self._go_on(effort, found, at, observer)
        return observer.work

    def _go_on(self, effort: int, found: Diagnosis, at: Ints, observer: Observer) -> None:
        """Give each open cell the first of these rules that suits it."""
        cells, left = found.cells, ~found.cells.proved

        def take(chosen: Bools) -> Bools:
            chosen = chosen & left
            left[chosen] = False
            return chosen

        branches, targets = [self._branches[k] for k in at], cells.open.sum(axis=(1, 2))
        closer = found.gaps < PROGRESS * np.array([each.gap for each in branches])
        planes, bent = found.planes()
        for k in np.flatnonzero(left):
            branch = branches[k]
            branch.gap, branch.stalls = (
                found.gaps[k],
                0 if bent[k] or closer[k] else branch.stalls + 1,
            )
            if branch.stalls > STALLS or branch.depth > DEPTH:
                raise StuckError("a run comes within rounding of breaking the property")
        if self._few:
            steps = _restart_steps(observer, found)
            for step in np.unique(steps[left & (steps > 0)]).tolist():
                chosen = take(steps == step)
                self._restart(
                    cells[chosen], at[chosen], step, observer.states[step].coefficients[chosen]
                )
        else:
            chosen = take((targets == 1) & closer)
            self._wait(effort, cells[chosen], at[chosen])
            chosen = take(np.where(targets == 1, effort + 1 < len(ROUNDS), effort < 1) & bent)
            self._wait(effort + 1, cells[chosen], at[chosen])
        if (chosen := take((targets > 1) & (~bent | (not self._few)))).any():
            self._focus(
                effort, cells[chosen], at[chosen], found.steps[chosen], found.targets[chosen]
            )
        chosen = take(~bent)
        self._wait(effort, cells[chosen], at[chosen])
        if left.any():
            planes = planes[left] / np.abs(planes[left, 1:]).max(axis=1, keepdims=True)
            children = self._grow(at[left], [Node("split", 0, plane) for plane in planes], 2)
            for part, numbers in zip(rules.split(cells[left], planes), children, strict=True):
                self._wait(min(effort, 2), part, numbers)

    def _try(self, points: Floats, at: Ints, steps: int) -> None:
        """Follow the runs at which the bounds are worst."""
        claim, last = self._claim, int(self._claim.last)
        if steps < last:
            origins = np.array([self._branches[k].origin for k in at])
            points = origins[:, :, 0] + (origins[:, :, 1:] @ points[:, :, None])[:, :, 0]
            points = np.clip(points, claim.start.lower, claim.start.upper)
        points = points[[runs.is_run(claim, point) for point in points]]
        for step, states in enumerate(runs.followed(claim, points, last)):
            if self._widen is not None and step == last:
                self._widen(states)
            if (entered := runs.entering(claim, step, states)).any():
                raise EnteredError(points[entered.argmax()], step)

    def _wait(self, effort: int, cells: Cells, at: Ints) -> None:
        self._agenda.add(-effort, cells[~cells.proved], at[~cells.proved])

    def _grow(self, at: Ints, nodes: list[Node], count: int) -> list[Ints]:
        """Give the branches these rules, and return the numbers of their children."""
        children = len(self._branches) + np.arange(len(at) * count).reshape(-1, count)
        for k, node, own in zip(at, nodes, children.tolist(), strict=True):
            parent = self._branches[k]
            self._branches += [
                replace(parent, depth=parent.depth + 1, node=Node("leaf")) for _ in own
            ]
            parent.node, parent.children = node, tuple(own)
        if len(self._branches) > NODES:
            raise StuckError(f"the proof has more than {NODES:,} nodes")
        return list(children.T)

    def _focus(self, effort: int, cells: Cells, at: Ints, steps: Ints, targets: Ints) -> None:
        for k in at:
            self._branches[k].gap = np.inf
        nodes = [Node("focus", int(t), int(k)) for t, k in zip(steps, targets, strict=True)]
        children = self._grow(at, nodes, 2)
        for part, numbers in zip(rules.focus(cells, steps, targets), children, strict=True):
            self._wait(effort, part, numbers)

    def _restart(self, cells: Cells, at: Ints, step: int, states: Floats) -> None:
        """Take the faces of each cell to the step, through the map that the loop is on it."""
        n = cells.lower.shape[1]
        left, values, right = np.linalg.svd(states[:, :, 1 : 1 + n])
        values = np.maximum(values, 1e-12 * values[:, :1] + 1e-100)
        inverse = right.swapaxes(1, 2) / values[:, None] @ left.swapaxes(1, 2)
        axes = np.broadcast_to(np.vstack([np.eye(n), -np.eye(n)]), (len(cells), 2 * n, n))
        thin = left[:, None, :, -1]
        normals = np.hstack([np.hstack([axes, cells.facts[:, :, 1:]]) @ inverse, thin, -thin])
        normals = np.nan_to_num(normals / np.abs(normals).max(axis=2, keepdims=True))
        middle = (cells.lower + cells.upper)[:, :, None] / 2
        image = states[:, :, :1] + states[:, :, 1 : 1 + n] @ middle
        for k, back in zip(at, np.dstack([middle - inverse @ image, inverse]), strict=True):
            branch = self._branches[k]
            earlier = np.eye(n, 1 + n, 1) if branch.origin is None else branch.origin
            branch.origin = earlier @ np.vstack([np.eye(1, 1 + n), back])
        (children,) = self._grow(at, [Node("restart", step, each) for each in normals], 1)
        self._wait(0, rules.restart(cells, step, normals, Guesser(0)), children)


def _restart_steps(observer: Observer, found: Diagnosis) -> Ints:
    """Return the step from which each cell is to start again, or 0. No target is open before it."""
    enclosure, cells = found.enclosure, found.cells
    steps = np.zeros(len(cells), np.intp)
    if cells.claim.mixture is not None or cells.claim.noise.lower.size:
        return steps
    radius, base = (enclosure.upper - enclosure.lower) / 2, enclosure.n_base
    # The variables that only stand for rounding errors have no input.
    for each in enclosure.neurons:
        radius[:, each.first : each.first + each.error.shape[1]] *= each.corners.any(axis=0)
    affine = np.ones(len(cells), np.bool_)
    for step, state in enumerate(observer.states[: cells.open.shape[1] - 1]):
        parts = np.abs(state.coefficients) * radius[:, None, : state.coefficients.shape[2]]
        affine &= parts[:, :, base:].sum(axis=(1, 2)) <= 1e-11 * state.size.sum(axis=1)
        affine &= step <= found.steps
        stretch = np.abs(state.coefficients[:, :, 1:base]).max(axis=(1, 2))
        steps[affine & ((step >= RESTART) | (stretch > STRETCH))] = step
    return steps
