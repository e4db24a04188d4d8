"""Exact backward and forward reachable sets: Theorem 2 and its recursion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from hz_engine import arrays, polyhedron
from hz_engine.deadline import Deadline
from hz_engine.errors import LimitError
from hz_engine.milp import BackendLike
from hz_engine.networks.graph import Options, algorithm_1
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.description import Description, Preimage, Successors
from hz_engine.program.steps import Step, hull
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.search.branching.enumeration import envelopes
from hz_engine.search.query import Query
from hz_engine.sets.form import Factors, Form, Image
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap
from hz_engine.sets.operations import identities
from hz_engine.sets.queries import shortcuts
from hz_engine.systems import outlines
from hz_engine.systems.loop import ClosedLoop
from hz_engine.systems.outlines import MAX_PIECES, Outline
from hz_engine.systems.problem import step_count
from hz_engine.systems.regions import SetLike, bounded, checked, within
from hz_engine.systems.wiring import Wiring


@dataclass(frozen=True, eq=False, repr=False)
class ReachableSets(Sequence[HybridZonotope]):
    """The sets of steps 0, 1, …, T. They share their blocks."""

    _sets: tuple[HybridZonotope, ...]
    _shortcut: outlines.Shortcut | None

    @overload
    def __getitem__(self, index: int) -> HybridZonotope: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[HybridZonotope]: ...
    def __getitem__(self, index: int | slice) -> HybridZonotope | Sequence[HybridZonotope]:
        return self._sets[index]

    def __len__(self) -> int:
        return len(self._sets)

    def __repr__(self) -> str:
        return f"ReachableSets(steps={len(self) - 1}, last={self[-1]!r})"

    def outlines(
        self,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        limit: int = MAX_PIECES,
    ) -> Iterator[Outline]:
        """Yield the pieces of steps 1, 2, …, from one walk where that is possible.

        Raises `LimitError` at a step with more than `limit` pieces, and `TimeLimitError`.
        """
        budget = Budget.checked(backend, time_limit, limit)
        return outlines.outlines([unwrap(Z) for Z in self._sets[1:]], self._shortcut, budget)


@dataclass(frozen=True, eq=False)
class Transition:
    """The pairs (x, x⁺) with x in a set, as two functions of the graph set's factors."""

    states: Image
    successors: Image
    factors: Factors

    @classmethod
    def over(cls, wiring: Wiring, X: Form, enclosure: Enclosure, options: Options) -> "Transition":
        n, enclosure = X.dim, enclosure.copy()
        if wiring.noise is not None:
            assert wiring.step.noise is not None
            noise = hull(wiring.step.noise)
            enclosure.append_box(noise.lower, noise.upper)
            X = identities.cartesian_product(X, unwrap(wiring.noise))
        H = algorithm_1(wiring.policy, X, enclosure, options)
        return cls(H.image.mapped(np.eye(n, H.dim)), H.image.mapped(wiring.D, wiring.c), H.factors)

    def theorem_2(self, target: Form, known: Description | None) -> Form:
        """Return the states whose successor is in the target."""
        factors = self.factors.tied(self.successors, target.factors, target.image)
        image = self.states.widened(factors)
        return Form.bare(image, factors) if known is None else Form(image, factors, known)


def backward_sets(
    system: ClosedLoop,
    target: SetLike,
    domain: SetLike,
    steps: int,
    encoding: str = "compact",
    *,
    alpha: float | None = None,
    beta: float | None = None,
) -> ReachableSets:
    """Return P₀ = target and Pₜ = {x ∈ domain : x⁺ ∈ Pₜ₋₁ for some noise}, up to t = `steps`.

    Of an unbounded target, P₀ is the part in a box that holds the domain and its successors.
    `encoding`, `alpha` and `beta` are those of `graph`.
    """
    arrays.check_type(system, ClosedLoop, "system")
    steps, options = step_count(steps, "steps"), Options.checked(encoding, alpha, beta)
    X, wiring = unwrap(bounded(domain, "domain", system.dim)), Wiring.of(system)
    step, enclosure = wiring.step, shortcuts.enclosure(X)
    transition = Transition.over(wiring, X, enclosure, options)
    members = checked(target, "target", system.dim)
    sets = [unwrap(within(members, _around(enclosure, step)))]
    noise = None if wiring.noise is None else unwrap(wiring.noise).description
    for _ in range(steps):
        known = Preimage(X.description, step.circuit, noise, sets[-1].description)
        sets.append(transition.theorem_2(sets[-1], known))
    return ReachableSets(tuple(map(wrap, sets)), outlines.backward(X, sets[0], step, steps))


def forward_sets(
    system: ClosedLoop, initial: SetLike, steps: int, encoding: str = "compact"
) -> ReachableSets:
    """Return R₀ = initial and Rₜ = {x⁺ : x ∈ Rₜ₋₁, any noise}, up to t = `steps`."""
    arrays.check_type(system, ClosedLoop, "system")
    steps, options = step_count(steps, "steps"), Options.checked(encoding, None, None)
    sets, wiring = [unwrap(bounded(initial, "initial", system.dim))], Wiring.of(system)
    step = wiring.step
    (lower,), (upper,) = shortcuts.enclosure(sets[0]).box()
    noise = None if wiring.noise is None else unwrap(wiring.noise).description
    chain = (Step(), *[step] * steps)[:steps]
    for enclosure in envelopes(Query(polyhedron.box(lower, upper), chain, (), 0.0), Deadline()):
        transition = Transition.over(wiring, sets[-1], enclosure, options)
        known = Successors(sets[-1].description, step.circuit, noise)
        sets.append(Form(transition.successors, transition.factors, known))
    return ReachableSets(tuple(map(wrap, sets)), outlines.forward(sets[0], step, steps))


def _around(enclosure: Enclosure, step: Step) -> Polyhedron:
    """Return a box that holds the enclosed states and their successors."""
    after = enclosure.copy()
    with np.errstate(all="ignore"):
        after.follow(step)
        boxes = np.concatenate([*enclosure.box(), *after.box()])
    if not np.isfinite(boxes).all():
        raise LimitError("the bounds on the next state grow past what float64 can hold")
    return polyhedron.box(boxes.min(axis=0), boxes.max(axis=0))
