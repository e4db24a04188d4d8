"""Backward and forward reachable sets: Theorem 2 and its recursion."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, overload

import numpy as np

from hz_engine import arrays, polyhedron
from hz_engine.deadline import Deadline
from hz_engine.display import Displayed, Table
from hz_engine.errors import LimitError
from hz_engine.milp import BackendLike
from hz_engine.networks import budget
from hz_engine.networks.graph import Options, algorithm_1
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.description import Description, Preimage, Successors
from hz_engine.program.steps import Step, hull
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.search.bounding.envelopes import envelopes
from hz_engine.search.query import Query
from hz_engine.search.workers.pool import Workers
from hz_engine.sets import arguments
from hz_engine.sets.form import Factors, Form, Image
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap
from hz_engine.sets.operations import identities
from hz_engine.sets.queries import programs
from hz_engine.systems import boxes, outlines
from hz_engine.systems.boxes import Box, Origin
from hz_engine.systems.loop import ClosedLoop
from hz_engine.systems.outlines import MAX_PIECES, Outline
from hz_engine.systems.problem import step_count
from hz_engine.systems.regions import SetLike, Shapes, bounded, checked, if_bounded, within
from hz_engine.systems.wiring import Wiring

_NEVER = Deadline()


@dataclass(frozen=True, eq=False, repr=False)
class ReachableSets(Displayed, Sequence[HybridZonotope]):
    """The sets of steps 0, 1, …, T. They share their blocks."""

    #: The first `_count` of these are its sets. The list is shared with those of later steps.
    _sets: list[HybridZonotope]
    _count: int
    _shortcut: Callable[[int], outlines.Shortcut | None]
    _origin: Origin
    #: False if some of the sets are outer ones.
    exact: bool = True

    @overload
    def __getitem__(self, index: int) -> HybridZonotope: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[HybridZonotope]: ...
    def __getitem__(self, index: int | slice) -> HybridZonotope | Sequence[HybridZonotope]:
        steps = range(self._count)[index]
        return self._sets[steps] if isinstance(steps, int) else tuple(self._sets[t] for t in steps)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"ReachableSets(steps={len(self) - 1}, last={self[-1]!r})"

    def _facts(self) -> dict[str, Any]:
        sizes = [(t, Z.n_continuous, Z.n_binary, Z.n_constraints) for t, Z in enumerate(self)]
        kind = "backward" if self._origin.step is None else "forward"
        return {
            "kind": f"{'exact' if self.exact else 'outer'} {kind} sets",
            "dimensions": self[0].dim,
            "sizes": Table(["step", "continuous", "binary", "constraints"], sizes),
        }

    def boxes(
        self,
        gap: float = 0.0,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        workers: int = 1,
        executor: Executor | None = None,
    ) -> list[Box]:
        """Return a box around each set, step 0 included, with no side more than `gap` too far out.

        At the time limit each still holds its set, and its `gap` and `reason` say what it lacks.
        """
        gap, allowed = arguments.tolerance(gap, "gap"), Budget.checked(backend, time_limit)
        forms = [unwrap(Z) for Z in self]
        with Workers(workers, executor) as pool:
            return boxes.boxes(forms, self._origin, self.exact, gap, allowed, pool)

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
        allowed = Budget.checked(backend, time_limit, limit)
        shortcut = self._shortcut(len(self) - 1) if self.exact else None
        return outlines.outlines([unwrap(Z) for Z in self[1:]], shortcut, allowed)


@dataclass(frozen=True, eq=False)
class Transition:
    """The pairs (x, x⁺) with x in a set, as two functions of the graph set's factors."""

    states: Image
    successors: Image
    factors: Factors
    #: False if it has other pairs too.
    exact: bool = True

    @classmethod
    def over(cls, wiring: Wiring, X: Form, enclosure: Enclosure, options: Options) -> "Transition":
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


def backward_sets(
    system: ClosedLoop,
    target: Shapes,
    domain: SetLike,
    steps: int,
    encoding: str = "compact",
    *,
    alpha: float | None = None,
    beta: float | None = None,
    max_binaries: int | None = None,
) -> ReachableSets:
    """Return P₀ = target and Pₜ = {x ∈ domain : x⁺ ∈ Pₜ₋₁ for some noise}, up to t = `steps`.

    Of an unbounded target, P₀ is the part in a box that holds the domain and its successors.
    `encoding`, `alpha`, `beta` and `max_binaries`, which is for each step, are those of `graph`.
    """
    *_, sets = backward_steps(
        system, target, domain, steps, encoding, alpha=alpha, beta=beta, max_binaries=max_binaries
    )
    return sets


def forward_sets(
    system: ClosedLoop,
    initial: SetLike,
    steps: int,
    encoding: str = "compact",
    *,
    max_binaries: int | None = None,
) -> ReachableSets:
    """Return R₀ = initial and Rₜ = {x⁺ : x ∈ Rₜ₋₁, any noise}, up to t = `steps`.

    `encoding` and `max_binaries`, which is for each step, are those of `graph`.
    """
    *_, sets = forward_steps(system, initial, steps, encoding, max_binaries=max_binaries)
    return sets


def backward_steps(
    system: ClosedLoop,
    target: Shapes,
    domain: SetLike,
    steps: int,
    encoding: str = "compact",
    deadline: Deadline = _NEVER,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    max_binaries: int | None = None,
) -> Iterator[ReachableSets]:
    """Yield the `backward_sets` up to step 0, 1, …. Past step 0 the deadline may raise."""
    arrays.check_type(system, ClosedLoop, "system")
    steps, options = (
        step_count(steps, "steps"),
        Options.checked(encoding, alpha, beta, max_binaries),
    )
    X, wiring = unwrap(bounded(domain, "domain", system.dim)), Wiring.of(system)
    step, noise, enclosure = wiring.step, _noise(wiring), programs.enclosure(X)
    transition = Transition.over(wiring, X, enclosure, options)
    members = checked(target, "target", system.dim)
    # The recursion starts from the part that can be reached, so a vast target costs no precision.
    near = _around(enclosure, step)
    P = unwrap(within(members, near))
    sets = [within([if_bounded(each) for each in members], near)]
    shortcut = partial(outlines.backward, X, P, step)
    yield ReachableSets(sets, 1, shortcut, Origin(X))
    for _ in range(steps):
        deadline.check()
        known = Preimage(X.description, step.circuit, noise, P.description)
        P = transition.theorem_2(P, known if transition.exact else None)
        sets.append(wrap(P))
        yield ReachableSets(sets, len(sets), shortcut, Origin(X), transition.exact)


def forward_steps(
    system: ClosedLoop,
    initial: SetLike,
    steps: int,
    encoding: str = "compact",
    deadline: Deadline = _NEVER,
    *,
    max_binaries: int | None = None,
) -> Iterator[ReachableSets]:
    """Yield the `forward_sets` up to step 0, 1, …. Past step 0 the deadline may raise."""
    arrays.check_type(system, ClosedLoop, "system")
    steps, options = step_count(steps, "steps"), Options.checked(encoding, None, None, max_binaries)
    R, wiring = unwrap(bounded(initial, "initial", system.dim)), Wiring.of(system)
    step, noise = wiring.step, _noise(wiring)
    sets, shortcut = [wrap(R)], partial(outlines.forward, R, step)
    yield ReachableSets(sets, 1, shortcut, origin := Origin(R, step))
    (lower,), (upper,) = programs.enclosure(R).box()
    chain, exact = (Step(), *[step] * steps)[:steps], True
    for enclosure in envelopes(Query(polyhedron.box(lower, upper), chain, (), 0.0), deadline):
        transition = Transition.over(wiring, R, enclosure, options)
        # The encodings hold only for the true states, so after an outer set all are bare.
        exact &= transition.exact
        matrices = transition.successors, transition.factors
        known = Successors(R.description, step.circuit, noise)
        R = Form(*matrices, known) if exact else Form.bare(*matrices)
        sets.append(wrap(R))
        yield ReachableSets(sets, len(sets), shortcut, origin, exact)


def _noise(wiring: Wiring) -> Description | None:
    return None if wiring.noise is None else unwrap(wiring.noise).description


def _around(enclosure: Enclosure, step: Step) -> Polyhedron:
    """Return a box that holds the enclosed states and their successors."""
    after = enclosure.copy()
    with np.errstate(all="ignore"):
        after.follow(step)
        boxes = np.concatenate([*enclosure.box(), *after.box()])
    if not np.isfinite(boxes).all():
        raise LimitError("the bounds on the next state grow past what float64 can hold")
    return polyhedron.box(boxes.min(axis=0), boxes.max(axis=0))
