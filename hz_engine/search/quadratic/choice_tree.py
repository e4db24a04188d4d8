"""Branching on the choices and binaries of a disjunctive program, with quadratic relaxations."""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hz_engine.milp import Model
from hz_engine.milp.solving.convex import ALLOWANCE, ConvexProgram, Solvers
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.tolerances import FEASIBILITY, SOLVER_FLOOR
from hz_engine.search.quadratic.disjunctive import Disjunctive, MemberChoice
from hz_engine.search.quadratic.envelope import Envelope
from hz_engine.search.quadratic.least import Least
from hz_engine.search.quadratic.propagation import Propagation

#: With more binaries, in so few dimensions that tangents soon fit, linear programs branch.
FEW_BINARIES, FEW_DIMENSIONS = 4, 8
UNSOLVED = "a quadratic program could not be solved accurately"


@dataclass(frozen=True, eq=False)
class ChoiceNode:
    """Bounds on the columns, and the members that each choice has left."""

    bound: float
    lower: Floats
    upper: Floats
    members: tuple[Ints, ...]


class ChoiceTree:
    """A node's relaxation has, for each choice, the box around the members that are left."""

    def __init__(self, problem: Disjunctive, least: Least, solvers: Solvers) -> None:
        self._problem, self._least, self._deadline = problem, least, solvers.deadline
        self._convex = ConvexProgram(least.objective, problem.image, solvers)
        self._order = itertools.count()
        self._open: list[tuple[float, int, ChoiceNode]] = []
        self._binaries = np.flatnonzero(problem.model.integer)
        branches = problem.choices or self._binaries.size
        self._propagation = Propagation(problem) if branches else None
        many = self._binaries.size > FEW_BINARIES and not problem.choices
        self._linear = many and problem.image.c.size <= FEW_DIMENSIONS
        self._envelope = Envelope(problem.model, self._convex, solvers)

    def search(self) -> None:
        """Close every node. At the time limit, close those that are open with what is known."""
        model = self._problem.model
        members = tuple(np.arange(len(choice.lower)) for choice in self._problem.choices)
        self._push(ChoiceNode(-math.inf, model.lower, model.upper, members))
        try:
            while self._open and self._open[0][2].bound < self._least.level:
                self._deadline.check()
                self._visit(heapq.heappop(self._open)[2])
        finally:
            self._envelope.close()
            self._least.close(min((node.bound for *_, node in self._open), default=math.inf))

    def _push(self, node: ChoiceNode) -> None:
        objective = self._least.objective
        lower, upper = self._problem.image.box(node.lower, node.upper)
        floor = objective.floor(np.clip(objective.origin, lower, upper), lower, upper)
        node = replace(node, bound=max(node.bound, floor))
        # The newest first among equals, so that a flat objective leads to a leaf.
        heapq.heappush(self._open, (node.bound, -next(self._order), node))

    def _visit(self, node: ChoiceNode) -> None:
        """Solve a node. Until there is a point, go on with its nearest child, depth first."""
        stack = [node]
        try:
            while stack and (stack[-1] is node or self._least.point is None):
                stack[-1:] = reversed(self._children(stack[-1]))
        finally:
            for each in stack:
                self._push(each)

    def _children(self, node: ChoiceNode) -> list[ChoiceNode]:
        """Bound a node, and close it or return its children, the nearest first."""
        least = self._least
        self._deadline.check()
        if self._propagation is not None:
            if (tight := self._propagation(node.lower, node.upper, node.members)) is None:
                return []
            node = ChoiceNode(node.bound, *tight)
        if self._linear:
            bound, vertex = self._envelope.solve(node.lower, node.upper)
            node = replace(node, bound=max(node.bound, bound))
            if node.bound >= least.level:
                least.close(node.bound)
                return []
            if vertex is not None and least.objective(self._problem.image(vertex)) >= least.level:
                self._envelope.suggest(vertex)
            if vertex is not None and (children := list(self._split(node, vertex, FEASIBILITY))):
                return children
        found = self._convex.rough(model := self._relaxation(node))
        if self._linear and found.point is not None:
            self._envelope.add(found.point)
        if found.point is not None and found.value < least.level:
            node = replace(node, bound=max(node.bound, found.bound))
            if children := list(self._split(node, found.point, FEASIBILITY)):
                return children
        if found.bound < least.level:
            found = self._convex.refined(model, found)
        node = replace(node, bound=max(node.bound, found.bound))
        solved = self._convex.closes(found)
        if node.bound >= least.level or (
            found.value >= least.level and self._convex.closes(found, SOLVER_FLOOR)
        ):
            least.close(node.bound)
            return []
        x = (node.lower + node.upper) / 2 if found.point is None else found.point
        if children := list(self._split(node, x, ALLOWANCE if solved else -math.inf)):
            return children
        if found.point is not None:
            least.offer(self._problem.image(x))
        least.close(node.bound, None if solved else UNSOLVED)
        return []

    def _relaxation(self, node: ChoiceNode) -> Model:
        problem, model = self._problem, self._problem.model
        lower, upper, rows = model.lower.copy(), model.upper.copy(), problem.common.copy()
        # The bounds that follow from the rows are left out: they would make the model degenerate.
        for choice, members in zip(problem.choices, node.members, strict=True):
            lower[choice.columns] = choice.lower[members].min(axis=0)
            upper[choice.columns] = choice.upper[members].max(axis=0)
            if members.size == 1:
                rows[choice.rows[choice.owners == members[0]]] = True
        binaries = self._binaries
        lower[binaries], upper[binaries] = node.lower[binaries], node.upper[binaries]
        A, whole = model.A if rows.all() else model.A[rows], np.zeros(lower.size, np.bool_)
        return Model(A, model.row_lower[rows], model.row_upper[rows], lower, upper, whole)

    def _split(self, node: ChoiceNode, x: Floats, allowance: float) -> Iterator[ChoiceNode]:
        """Branch on the choice that the point misses by most, or else on a binary."""
        model, choices = self._problem.model, self._problem.choices
        excess = model.A @ x - model.row_upper
        misses = {
            k: _misses(choices[k], x, excess)[members]
            for k, members in enumerate(node.members)
            if members.size > 1
        }
        worst = max(misses, key=lambda k: misses[k].min(), default=None)
        if worst is not None and misses[worst].min() > allowance:
            choice, members = choices[worst], node.members[worst][misses[worst].argsort()]
            for group in _groups(choice, members, x):
                lower, upper = node.lower.copy(), node.upper.copy()
                columns, left = choice.columns, members[group]
                lower[columns] = np.maximum(lower[columns], choice.lower[left].min(axis=0))
                upper[columns] = np.minimum(upper[columns], choice.upper[left].max(axis=0))
                rest = (*node.members[:worst], left, *node.members[worst + 1 :])
                yield ChoiceNode(node.bound, lower, upper, rest)
            return
        free = self._binaries[node.lower[self._binaries] < node.upper[self._binaries]]
        fractions = np.minimum(x[free], 1 - x[free])
        # A binary is multiplied by large numbers, so it must be whole to the last digits.
        if free.size and fractions.max() > allowance * 1e-4:
            # A backward set's last binaries are next to its target, where most is ruled out.
            column = free[fractions >= min(FEASIBILITY, fractions.max())][-1]
            for value in (round(x[column]), 1 - round(x[column])):
                lower, upper = node.lower.copy(), node.upper.copy()
                lower[column] = upper[column] = value
                yield ChoiceNode(node.bound, lower, upper, node.members)


def _gaps(choice: MemberChoice, x: Floats) -> Floats:
    """Return how far the point is beyond each side of each member's box, and a column of zeros."""
    point, zeros = x[choice.columns], np.zeros((len(choice.lower), 1))
    return np.hstack([zeros, choice.lower - point, point - choice.upper])


def _misses(choice: MemberChoice, x: Floats, excess: Floats) -> Floats:
    misses = _gaps(choice, x).max(axis=1)
    np.maximum.at(misses, choice.owners, excess[choice.rows])
    return np.asarray(misses)


def _groups(choice: MemberChoice, members: Ints, x: Floats) -> list[Bools]:
    """Group members by the side of the point that they lie on, so that no group's box holds it.

    A member whose own box holds the point stands alone, and then its faces count.
    """
    sides, alone = _gaps(choice, x)[members].argmax(axis=1), -1 - np.arange(members.size)
    labels = np.where(sides > 0, sides, alone)
    if (labels == labels[0]).all():
        labels = alone
    return [labels == label for label in dict.fromkeys(labels.tolist())]
