"""Backward and forward reachable sets: Theorem 2 and its recursion."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.analyses.networks.graph import EncodingOptions
from hz_engine.analyses.reachable import boxes, outlines
from hz_engine.analyses.reachable.boxes import Box, Origin
from hz_engine.analyses.reachable.branches import Branches
from hz_engine.analyses.reachable.outlines import MAX_PIECES, Outline
from hz_engine.analyses.reachable.transitions import (
    Transition,
    described,
    guarded,
    preimage,
    successors,
)
from hz_engine.deadline import NEVER, Deadline
from hz_engine.display import Displayed, Table
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.errors import LimitError
from hz_engine.milp import BackendLike
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.problem import step_count
from hz_engine.model.regions import Part, SetLike, Shapes, bounded, checked, if_bounded, within
from hz_engine.model.wiring import Wiring, nonlinearity
from hz_engine.numerics import arrays, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import Query
from hz_engine.programs.steps import Step
from hz_engine.reach.piecewise import ranges
from hz_engine.reach.piecewise.circuits import checked_tolerance
from hz_engine.search.envelopes import envelopes
from hz_engine.search.workers.pool import Workers
from hz_engine.sets import arguments
from hz_engine.sets.form import Form
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap
from hz_engine.sets.operations import identities
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import programs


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
    #: For each state, the error allowed to one step where smooth functions are enclosed; else None.
    tolerance: Floats | None = None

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
        kind = "forward" if self._origin.step or self._origin.around else "backward"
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
        """Yield the pieces of steps 1, 2, …, from one enumeration where that is possible.

        Raises `LimitError` at a step with more than `limit` pieces, and `TimeLimitError`.
        """
        allowed = Budget.checked(backend, time_limit, limit)
        shortcut = self._shortcut(len(self) - 1) if self.exact else None
        return outlines.outlines([unwrap(Z) for Z in self[1:]], shortcut, allowed)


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
    tolerance: ArrayLike | None = None,
) -> ReachableSets:
    """Return P₀ = target and Pₜ = {x ∈ domain : x⁺ ∈ Pₜ₋₁ for some noise}, up to t = `steps`.

    Of an unbounded target, P₀ is the part in a box that holds the domain and its successors.
    `encoding`, `alpha` and `beta` are those of `graph`, and so, for each step, are `max_binaries`
    and `tolerance`. With a smooth plant or activation, the sets are outer ones.
    """
    *_, sets = backward_steps(
        system,
        target,
        domain,
        steps,
        encoding,
        alpha=alpha,
        beta=beta,
        max_binaries=max_binaries,
        tolerance=tolerance,
    )
    return sets


def forward_sets(
    system: ClosedLoop,
    initial: SetLike,
    steps: int,
    encoding: str = "compact",
    *,
    max_binaries: int | None = None,
    tolerance: ArrayLike | None = None,
) -> ReachableSets:
    """Return R₀ = initial and Rₜ = {x⁺ : x ∈ Rₜ₋₁, any noise}, up to t = `steps`.

    `encoding` is that of `graph`, and so, for each step, are `max_binaries` and `tolerance`. With a
    smooth plant or activation, the sets are outer ones.
    """
    *_, sets = forward_steps(
        system, initial, steps, encoding, max_binaries=max_binaries, tolerance=tolerance
    )
    return sets


def backward_steps(
    system: ClosedLoop,
    target: Shapes,
    domain: SetLike,
    steps: int,
    encoding: str = "compact",
    deadline: Deadline = NEVER,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    max_binaries: int | None = None,
    tolerance: ArrayLike | None = None,
) -> Iterator[ReachableSets]:
    """Yield the `backward_sets` up to step 0, 1, …. Past step 0 the deadline may raise."""
    arrays.check_type(system, ClosedLoop, "system")
    steps, options = (
        step_count(steps, "steps"),
        EncodingOptions.checked(encoding, alpha, beta, max_binaries),
    )
    X, allowed = (
        unwrap(bounded(domain, "domain", system.dim)),
        checked_tolerance(tolerance, system.dim),
    )
    members = checked(target, "target", system.dim)
    if (wiring := _exact_wiring(system)) is None:
        yield from _backward_by_branches(system, members, X, steps, options, allowed, deadline)
        return
    step, enclosure = wiring.step, programs.enclosure(X)
    transition = Transition.over(wiring, X, enclosure, options)
    # The recursion starts from the part that can be reached, so a vast target costs no precision.
    near = _around(enclosure, step)
    P = unwrap(within(members, near))
    sets = [within([if_bounded(each) for each in members], near)]
    shortcut = partial(outlines.backward, X, P, step)
    yield ReachableSets(sets, 1, shortcut, Origin(X))
    for _ in range(steps):
        deadline.check()
        known = preimage(X.description, wiring, P.description)
        P = transition.theorem_2(P, known if transition.exact else None)
        sets.append(wrap(P))
        yield ReachableSets(sets, len(sets), shortcut, Origin(X), transition.exact)


def forward_steps(
    system: ClosedLoop,
    initial: SetLike,
    steps: int,
    encoding: str = "compact",
    deadline: Deadline = NEVER,
    *,
    max_binaries: int | None = None,
    tolerance: ArrayLike | None = None,
) -> Iterator[ReachableSets]:
    """Yield the `forward_sets` up to step 0, 1, …. Past step 0 the deadline may raise."""
    arrays.check_type(system, ClosedLoop, "system")
    steps, options = (
        step_count(steps, "steps"),
        EncodingOptions.checked(encoding, None, None, max_binaries),
    )
    R, allowed = (
        unwrap(bounded(initial, "initial", system.dim)),
        checked_tolerance(tolerance, system.dim),
    )
    if (wiring := _exact_wiring(system)) is None:
        yield from _forward_by_branches(system, R, steps, options, allowed, deadline)
        return
    step = wiring.step
    sets, shortcut = [wrap(R)], partial(outlines.forward, R, step)
    yield ReachableSets(sets, 1, shortcut, origin := Origin(R, step))
    (lower,), (upper,) = programs.enclosure(R).box()
    chain, exact = (Step(), *[step] * steps)[:steps], True
    for enclosure in envelopes(Query(polyhedron.box(lower, upper), chain, (), 0.0), deadline):
        transition = Transition.over(wiring, R, enclosure, options)
        # The encodings hold only for the true states, so after an outer set all are bare.
        exact &= transition.exact
        matrices = transition.successors, transition.factors
        known = successors(R.description, wiring)
        R = Form(*matrices, known) if exact else Form.bare(*matrices)
        sets.append(wrap(R))
        yield ReachableSets(sets, len(sets), shortcut, origin, exact)


def _exact_wiring(system: ClosedLoop) -> Wiring | None:
    """Return the loop's step, if it is one piecewise-linear map."""
    if nonlinearity(system) is not None:
        return None
    return None if (wiring := Wiring.of(system)).policy.smooth else wiring


def _backward_by_branches(
    system: ClosedLoop,
    members: tuple[Part, ...],
    X: Form,
    steps: int,
    options: EncodingOptions,
    tolerance: Floats,
    deadline: Deadline,
) -> Iterator[ReachableSets]:
    """Enclose the step once, over the domain."""
    loop, box = Branches(system, tolerance, deadline), ranges.box_of(programs.enclosure(X))
    given = [if_bounded(each) for each in members]
    # Enclosing may take all the time. Until then, an unbounded target is cut to the domain's box.
    yield ReachableSets(sets := [within(given, box)], 1, _no_shortcut, Origin(X))
    branches = loop.over(box)
    transition = Transition.of_branches(branches, X, ranges.whole(box), options)
    near = ranges.around([box, loop.image(branches, box)])
    P, sets[0] = unwrap(within(members, near)), within(given, near)
    sources = [guarded(X.description, branch) for branch in branches]
    exact = all(branch.exact for branch in branches)
    known = exact and transition.exact, None if exact else tolerance
    for _ in range(steps):
        deadline.check()
        target, P = P.description, transition.theorem_2(P, None)
        if transition.exact:
            pairs = zip(sources, branches, strict=True)
            P = described(P, [preimage(source, each.wiring, target) for source, each in pairs])
        sets.append(wrap(P))
        yield ReachableSets(sets, len(sets), _no_shortcut, Origin(X), *known)


def _forward_by_branches(
    system: ClosedLoop,
    R: Form,
    steps: int,
    options: EncodingOptions,
    tolerance: Floats,
    deadline: Deadline,
) -> Iterator[ReachableSets]:
    """Enclose each step anew, over a box around the last set."""
    loop, box = Branches(system, tolerance, deadline), ranges.box_of(programs.enclosure(R))
    sets, around, cells = [wrap(R)], [box], ranges.cells(box)
    origin = Origin(R, around=around)
    yield ReachableSets(sets, 1, _no_shortcut, origin)
    exact = unrelaxed = True
    for _ in range(steps):
        deadline.check()
        branches, last = loop.over(box), R.description
        if len(branches) == 1:
            transition = Transition.of_branches(branches, R, ranges.whole(box), options)
            R = Form.bare(transition.successors, transition.factors)
        else:
            # The last set is tied on once, and not once for each branch.
            X = identities.box(box.lower, box.upper)
            transition = Transition.of_branches(branches, X, ranges.whole(box), options)
            R = transition.reversed().theorem_2(R, None)
        exact &= all(branch.exact for branch in branches)
        unrelaxed &= transition.exact
        box, cells = loop.advanced(branches, box, cells)
        if unrelaxed:
            R = described(R, [successors(guarded(last, each), each.wiring) for each in branches])
            around.append(box)
        sets.append(wrap(R))
        known = exact and unrelaxed, None if exact else tolerance
        yield ReachableSets(sets, len(sets), _no_shortcut, origin, *known)


def _no_shortcut(_: int) -> None:
    return None


def _around(enclosure: Enclosure, step: Step) -> Polyhedron:
    """Return a box that holds the enclosed states and their successors."""
    after = enclosure.copy()
    with np.errstate(all="ignore"):
        after.follow(step)
        boxes = np.concatenate([*enclosure.box(), *after.box()])
    if not np.isfinite(boxes).all():
        raise LimitError("the bounds on the next state grow past what float64 can hold")
    return polyhedron.box(boxes.min(axis=0), boxes.max(axis=0))
