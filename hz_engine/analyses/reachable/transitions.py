"""One step of a loop as a set of pairs, and Theorem 2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hz_engine.analyses.networks import budget
from hz_engine.analyses.networks.graph import EncodingOptions, algorithm_1
from hz_engine.analyses.reachable.branches import Branch
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.model.wiring import Wiring
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import description as d
from hz_engine.programs.description import Description, Preimage, Successors
from hz_engine.programs.steps import hull
from hz_engine.sets.form import Bare, Factors, Form, Image
from hz_engine.sets.hybrid_zonotope import unwrap
from hz_engine.sets.operations import identities, unions


@dataclass(frozen=True, eq=False)
class Transition:
    """The pairs (x, x⁺) with x in a set, as two functions of the graph set's factors."""

    states: Image
    successors: Image
    factors: Factors
    #: False if it has other pairs too.
    exact: bool = True

    @classmethod
    def over(
        cls, wiring: Wiring, X: Form, enclosure: Enclosure, options: EncodingOptions
    ) -> "Transition":
        n, enclosure = X.dim, enclosure.copy()
        if wiring.noise is not None:
            assert wiring.step.noise is not None
            noise = hull(wiring.step.noise)
            enclosure.append_box(noise.lower, noise.upper)
            X = identities.cartesian_product(X, unwrap(wiring.noise))
        weights = wiring.D[:, X.dim :]
        relaxation = budget.within(options.max_binaries, wiring.policy, enclosure, weights)
        H = algorithm_1(wiring.policy, X, enclosure, options, relaxation)
        states, successors = H.image.mapped(np.eye(n, H.dim)), H.image.mapped(wiring.D, wiring.c)
        return cls(states, successors, H.factors, relaxation.exact)

    def theorem_2(self, target: Form, known: Description | None) -> Form:
        """Return the states whose successor is in the target."""
        factors = self.factors.tied(self.successors, target.factors, target.image)
        image = self.states.widened(factors)
        return Form.bare(image, factors) if known is None else Form(image, factors, known)

    @classmethod
    def of_branches(
        cls, branches: Sequence[Branch], X: Form, enclosure: Enclosure, options: EncodingOptions
    ) -> "Transition":
        """Return the union of each branch's pairs, from the states that its guards let through."""
        if (most := options.max_binaries) is not None and (len(branches) > 1 or branches[0].guards):
            parts = sum(1 + len(branch.guards) for branch in branches)
            options = replace(options, max_binaries=most // parts)
        found = []
        for branch in branches:
            allowed, exact = X, True
            for wiring, box in branch.guards:
                test = cls.over(wiring, allowed, enclosure, options)
                allowed = test.theorem_2(identities.box(box.lower, box.upper), None)
                exact &= test.exact
            one = cls.over(branch.wiring, allowed, enclosure, options)
            if branch.kept is not None:
                one = one._keeping(branch.kept)
            found.append(replace(one, exact=exact and one.exact))
        if len(found) == 1:
            return found[0]
        pairs = unions.union([Form.bare(T.states.above(T.successors), T.factors) for T in found])
        states, successors = (pairs.image.mapped(np.eye(X.dim, 2 * X.dim, k)) for k in (0, X.dim))
        return cls(states, successors, pairs.factors, all(T.exact for T in found))

    def _keeping(self, box: Polyhedron) -> "Transition":
        """Keep the pairs whose successor's first values are in a box, and leave those out."""
        first, rest = np.vsplit(np.eye(self.successors.c.size), [box.dim])
        allowed = identities.box(box.lower, box.upper)
        factors = self.factors.tied(self.successors.mapped(first), allowed.factors, allowed.image)
        states, successors = (
            it.widened(factors) for it in (self.states, self.successors.mapped(rest))
        )
        return replace(self, states=states, successors=successors, factors=factors)

    def reversed(self) -> "Transition":
        return replace(self, states=self.successors, successors=self.states)


def preimage(X: Description, wiring: Wiring, target: Description) -> Description:
    return Preimage(X, wiring.step.circuit, _noise(wiring), target)


def successors(X: Description, wiring: Wiring) -> Description:
    return Successors(X, wiring.step.circuit, _noise(wiring))


def before(X: Description, branch: Branch, target: Description) -> Description:
    """Describe the states of a guarded set from which the branch leads to the target."""
    if branch.kept is not None:
        target = d.Product(d.Polytope(branch.kept), target)
    return preimage(X, branch.wiring, target)


def after(X: Description, branch: Branch) -> Description:
    """Describe where the branch leads from a guarded set."""
    whole = successors(X, branch.wiring)
    if branch.kept is None:
        return whole
    first, rest = np.vsplit(np.eye(whole.dim), [branch.kept.dim])
    return d.Mapped(d.Cut(whole, branch.kept, first), rest, np.zeros(len(rest)))


def guarded(X: Description, branch: Branch) -> Description:
    """Describe the states from which the branch may be taken."""
    for wiring, box in branch.guards:
        X = preimage(X, wiring, d.Polytope(box))
    return X


def described(Z: Form, members: Sequence[Description]) -> Form:
    """Return the matrices with the union of these as their description."""
    whole = d.Opaque(Bare(Z.image, Z.factors))
    known = members[0] if len(members) == 1 else d.Union(tuple(members), whole)
    return Form(Z.image, Z.factors, known)


def _noise(wiring: Wiring) -> Description | None:
    return None if wiring.noise is None else unwrap(wiring.noise).description
