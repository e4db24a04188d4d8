"""The matrices of reachable sets for a loop that is not one piecewise-linear map, step by step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hz_engine.analyses.networks.graph import EncodingOptions
from hz_engine.analyses.reachable.branches import Branch, Branches
from hz_engine.analyses.reachable.transitions import (
    Transition,
    after,
    before,
    described,
    guarded,
)
from hz_engine.deadline import Deadline
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.model.regions import Part, within
from hz_engine.numerics import polyhedron
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.description import Description
from hz_engine.reach.piecewise import ranges
from hz_engine.sets.form import Form
from hz_engine.sets.hybrid_zonotope import unwrap
from hz_engine.sets.operations import identities
from hz_engine.sets.queries import programs


class Enclosures(ABC):
    """Where the last action matters, the recursion carries it as one more coordinate."""

    def __init__(self, loop: Branches, source: Form, options: EncodingOptions) -> None:
        self.loop, self.source, self.options = loop, source, options
        self.box = ranges.box_of(programs.enclosure(source))
        #: False once a set has had ReLUs relaxed for want of binaries.
        self.unrelaxed = True
        self._forms: list[Form] = []

    def form(self, step: int, deadline: Deadline) -> Form:
        """Return the set of a step from 1 on. What is finished by the deadline is kept."""
        while len(self._forms) < step:
            deadline.check()
            self._forms.append(self._next(deadline))
        return self._forms[step - 1]

    @abstractmethod
    def _next(self, deadline: Deadline) -> Form: ...

    def _transition(self, branches: list[Branch], X: Form, box: Polyhedron) -> Transition:
        if (actions := self.loop.remembered) is not None:
            box = polyhedron.times(box, actions)
        transition = Transition.of_branches(branches, X, ranges.whole(box), self.options)
        self.unrelaxed &= transition.exact
        return transition

    def _with(self, Z: Form, actions: Polyhedron | None) -> Form:
        if actions is None:
            return Z
        return identities.cartesian_product(Z, identities.box(actions.lower, actions.upper))

    def _states(self, Z: Form) -> Form:
        n = self.box.dim
        return Z if Z.dim == n else identities.affine(np.eye(n, Z.dim), Z, np.zeros(n))


@dataclass(frozen=True, eq=False)
class _Enclosed:
    """The step over the domain."""

    branches: list[Branch]
    transition: Transition
    sources: list[Description]
    #: A box around the domain and its successors.
    near: Polyhedron


class BackwardEnclosures(Enclosures):
    """The step is enclosed once, over the domain."""

    def __init__(
        self, loop: Branches, domain: Form, target: tuple[Part, ...], options: EncodingOptions
    ) -> None:
        super().__init__(loop, domain, options)
        self._target = target
        self._step: _Enclosed | None = None
        self._last: Form | None = None

    def enclosed(self, deadline: Deadline) -> _Enclosed:
        if self._step is None:
            loop, X = self.loop, self._with(self.source, self.loop.remembered)
            branches = loop.over(self.box, deadline)
            self._step = _Enclosed(
                branches,
                self._transition(branches, X, self.box),
                [guarded(X.description, branch) for branch in branches],
                ranges.around([self.box, loop.image(branches, self.box)]),
            )
        return self._step

    def _next(self, deadline: Deadline) -> Form:
        step, loop = self.enclosed(deadline), self.loop
        last = self._last or self._with(unwrap(within(self._target, step.near)), loop.remembered)
        P = step.transition.theorem_2(last, None)
        if step.transition.exact:
            pairs = zip(step.sources, step.branches, strict=True)
            P = described(P, [before(X, each, last.description) for X, each in pairs])
        self._last = P
        if (first := loop.first) is not None:
            around = polyhedron.box(first.lower - 0.5, first.upper + 0.5)
            P = identities.cut(P, around, np.eye(1, P.dim, P.dim - 1))
        return self._states(P)


class ForwardEnclosures(Enclosures):
    """Each step is enclosed anew, over a box around the last set."""

    def __init__(self, loop: Branches, initial: Form, options: EncodingOptions) -> None:
        super().__init__(loop, initial, options)
        #: Boxes around the first sets, from step 0 on.
        self.around = [self.box]
        self._last, self._box = self._with(initial, loop.first), self.box
        self._cells: Enclosure | None = None

    def _next(self, deadline: Deadline) -> Form:
        loop, box, last = self.loop, self._box, self._last
        branches = loop.over(box, deadline)
        if len(branches) == 1:
            transition = self._transition(branches, last, box)
            R = Form.bare(transition.successors, transition.factors)
        else:
            # The last set is tied on once, and not once for each branch.
            X = self._with(identities.box(box.lower, box.upper), loop.remembered)
            R = self._transition(branches, X, box).reversed().theorem_2(last, None)
        self._box, self._cells = loop.advanced(branches, box, self._cells or ranges.cells(box))
        if self.unrelaxed:
            each = [after(guarded(last.description, it), it) for it in branches]
            R = described(R, each)
            self.around.append(self._box)
        self._last = R
        return self._states(R)
