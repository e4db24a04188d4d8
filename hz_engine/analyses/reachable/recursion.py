"""Backward and forward reachable sets: Theorem 2 and its recursion."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.analyses.networks.graph import EncodingOptions, graph
from hz_engine.analyses.reachable import boxes, outlines
from hz_engine.analyses.reachable.boxes import Box, Origin
from hz_engine.analyses.reachable.branches import Branches
from hz_engine.analyses.reachable.deferred import DeferredSet, built, is_built
from hz_engine.analyses.reachable.direct.answers import Direct
from hz_engine.analyses.reachable.enclosures import (
    BackwardEnclosures,
    Enclosures,
    ForwardEnclosures,
)
from hz_engine.analyses.reachable.outlines import MAX_PIECES, Outline
from hz_engine.analyses.reachable.projected import (
    augmented_for_sets,
    backward_from_starts,
    projected,
)
from hz_engine.analyses.reachable.transitions import Transition, preimage, successors
from hz_engine.deadline import NEVER, Deadline
from hz_engine.display import Displayed, Table
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.errors import InputError, LimitError, located
from hz_engine.graphs.passes.calls import spliced
from hz_engine.milp import BackendLike
from hz_engine.model.lifting import started
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.network import network_of
from hz_engine.model.problem import step_count
from hz_engine.model.regions import Part, SetLike, Shapes, checked, if_bounded, within
from hz_engine.model.starts import CurvedStarts, bounded_domain, hull_of, starts_of
from hz_engine.model.wiring import Wiring, nonlinearity
from hz_engine.numerics import arrays, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.description import Polytope
from hz_engine.programs.query import Query
from hz_engine.programs.steps import Step
from hz_engine.reach.piecewise.circuits import checked_tolerance
from hz_engine.search.envelopes import envelopes
from hz_engine.search.workers.pool import Workers
from hz_engine.sets import arguments
from hz_engine.sets.form import Form
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap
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
    #: The way to answers without the matrices, for sets that are built on demand.
    _direct: Direct | None = None
    #: The sets of an augmented loop, of which these are projections.
    _whole: "ReachableSets | None" = None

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
        sizes = [
            (t, Z.n_continuous, Z.n_binary, Z.n_constraints) if is_built(Z) else (t, *"---")
            for t, Z in enumerate(self)
        ]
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
        Where the sets are outer ones because of smooth functions, a box holds the true set, and
        need not hold the outer one. A gap below the `tolerance` then counts as that.
        """
        if self._whole is not None:
            n, whole = self[0].dim, replace(self._whole, _count=self._count)
            found = whole.boxes(
                gap, backend=backend, time_limit=time_limit, workers=workers, executor=executor
            )
            return [replace(box, lower=box.lower[:n], upper=box.upper[:n]) for box in found]
        gap, allowed = arguments.tolerance(gap, "gap"), Budget.checked(backend, time_limit)
        with Workers(workers, executor) as pool:
            if self._direct is not None:
                return boxes.directly(self[:], self._direct, self._origin, gap, allowed, pool)
            forms = [unwrap(Z) for Z in self]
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
        return outlines.outlines((built(Z, allowed.deadline) for Z in self[1:]), shortcut, allowed)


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

    Pₜ holds the states from which a run gets there for some value of the parameters, if it starts
    as any run does: with no input on its way, and a memory of zeros.
    """
    return _all(
        backward_steps(
            system,
            target,
            domain,
            steps,
            encoding,
            tolerance=tolerance,
            alpha=alpha,
            beta=beta,
            max_binaries=max_binaries,
        )
    )


def forward_sets(
    system: ClosedLoop,
    initial: Shapes,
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
    return _all(
        forward_steps(
            system, initial, steps, encoding, max_binaries=max_binaries, tolerance=tolerance
        )
    )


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
        unwrap(bounded_domain(system, domain)),
        checked_tolerance(tolerance, system.dim),
    )
    members = checked(target, "target", system.dim, len(system.parameters))
    if not system._is_plain:
        plain, allowed = augmented_for_sets(system, allowed)
        build = partial(
            backward_steps,
            plain,
            encoding=encoding,
            deadline=deadline,
            alpha=alpha,
            beta=beta,
            max_binaries=max_binaries,
            tolerance=allowed,
        )
        whole = backward_from_starts(system, members, wrap(X), steps, build, deadline)
        yield from projected(whole, system.dim, deadline)
        return
    if (wiring := _exact_wiring(system)) is None:
        matrices = BackwardEnclosures(Branches(system, allowed), X, members, options)
        given = [if_bounded(each) for each in members]
        first = within(given, matrices.box)
        if any(isinstance(each, Polyhedron) for each in given):
            first = DeferredSet(system.dim, partial(_near_part, matrices, system, given))
        yield from _by_branches(matrices, first, members, system, steps, allowed, deadline)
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
    initial: Shapes,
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
    starts, allowed = starts_of(system, initial), checked_tolerance(tolerance, system.dim)
    if not system._is_plain:
        (plain, allowed), start = augmented_for_sets(system, allowed), started(system, starts)
        whole = forward_steps(
            plain, start, steps, encoding, deadline, max_binaries=max_binaries, tolerance=allowed
        )
        yield from projected(whole, system.dim, deadline)
        return
    curved = starts if isinstance(starts, CurvedStarts) else None
    R = unwrap(hull_of(starts) if curved is None else _straightened(curved, allowed.min()))
    if (wiring := _exact_wiring(system)) is None:
        box = R.description.polyhedron if isinstance(R.description, Polytope) else None
        matrices = ForwardEnclosures(Branches(system, allowed, box), R, options)
        growing = _by_branches(matrices, wrap(R), None, system, steps, allowed, deadline, curved)
    else:
        growing = _forward_by_wiring(wiring, R, steps, options, deadline)
    outer = curved is not None and not all(curved.condition.is_piecewise_linear)
    yield from (replace(it, exact=False, tolerance=allowed) if outer else it for it in growing)


def _forward_by_wiring(
    wiring: Wiring, R: Form, steps: int, options: EncodingOptions, deadline: Deadline
) -> Iterator[ReachableSets]:
    step = wiring.step
    sets, shortcut = [wrap(R)], partial(outlines.forward, R, step)
    yield ReachableSets(sets, 1, shortcut, origin := Origin(R, step))
    (lower,), (upper,) = programs.enclosure(R).box()
    links, exact = (Step(), *[step] * steps)[:steps], True
    for enclosure in envelopes(Query(polyhedron.box(lower, upper), links, (), 0.0), deadline):
        transition = Transition.over(wiring, R, enclosure, options)
        # The encodings hold only for the true states, so after an outer set all are bare.
        exact &= transition.exact
        six = transition.successors, transition.factors
        known = successors(R.description, wiring)
        R = Form(*six, known) if exact else Form.bare(*six)
        sets.append(wrap(R))
        yield ReachableSets(sets, len(sets), shortcut, origin, exact)


def _straightened(starts: CurvedStarts, tolerance: float) -> HybridZonotope:
    """Return a set that holds the starts, and breaks no inequality by more than this."""
    g, n = starts.condition, starts.dim
    if g.jumps:
        raise InputError("forward sets cannot be built from an `initial` whose inequalities jump")
    with located("initial"):
        values = graph(network_of(spliced(g)), starts.hull, tolerance=tolerance)
    met = values.halfspace_intersection(np.eye(g.n_outputs, values.dim, n), np.zeros(g.n_outputs))
    return met.project(range(n))


def _exact_wiring(system: ClosedLoop) -> Wiring | None:
    """Return the loop's step, if it is one piecewise-linear map."""
    if nonlinearity(system) is not None:
        return None
    return None if (wiring := Wiring.of(system)).policy.smooth else wiring


def _by_branches(
    matrices: Enclosures,
    first: HybridZonotope,
    target: SetLike | None,
    system: ClosedLoop,
    steps: int,
    tolerance: Floats,
    deadline: Deadline,
    curved: CurvedStarts | None = None,
) -> Iterator[ReachableSets]:
    """Yield the sets up to step 0, 1, …, once they are built. `unbuilt` has them sooner."""
    loop, source, direct = matrices.loop, matrices.source, None
    origin = Origin(source, chained=loop.remembered is None)
    if isinstance(matrices, ForwardEnclosures):
        origin = Origin(source, around=matrices.around)
    if matrices.options.max_binaries is None:
        slack = 0.0 if loop.chooses_exactly else float(tolerance.min())
        direct = Direct(system, wrap(source), target, tolerance * (not loop.exact), slack)
        if curved is not None:
            exact = loop.exact and all(curved.condition.is_piecewise_linear)
            errors = tolerance * (not exact)
            direct = Direct(system, curved.hull, None, errors, slack, curves=curved.source)
    if steps:
        loop.check_defined(matrices.box)
    sets = [first]
    for t in range(1, steps + 1):
        membership = None if direct is None else partial(direct.contains, t)
        sets.append(DeferredSet(source.dim, partial(matrices.form, t), membership))
    for t, Z in enumerate(sets):
        if t:
            built(Z, deadline)
        known = loop.exact and matrices.unrelaxed, None if loop.exact else tolerance
        yield ReachableSets(sets, t + 1, _no_shortcut, origin, *known, direct)


def unbuilt(sets: ReachableSets) -> ReachableSets | None:
    """Return the sets of all steps, from those of the first few, if they need not be built."""
    return None if sets._direct is None else replace(sets, _count=len(sets._sets))


def _all(growing: Iterator[ReachableSets]) -> ReachableSets:
    first = next(growing)
    return unbuilt(first) or deque(chain([first], growing), maxlen=1)[0]


def _near_part(
    matrices: BackwardEnclosures, system: ClosedLoop, target: list[Part], deadline: Deadline
) -> Form:
    """Return the part of an unbounded target in a box around the domain and its successors."""
    direct = Direct(system, wrap(matrices.source), None, np.zeros(system.dim), 0.0)
    regions = direct.regions(Budget(None, deadline))
    near = regions and regions.successors(deadline)
    return unwrap(within(target, near or matrices.enclosed(deadline).near))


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
