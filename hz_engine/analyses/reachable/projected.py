"""The reachable sets of a loop with parameters, a delay or memory, from its augmented loop's."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from hz_engine.analyses.reachable.added_states import added_bounds
from hz_engine.analyses.reachable.deferred import DeferredSet, built
from hz_engine.deadline import Deadline
from hz_engine.errors import InputError
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.augmentation import StateLayout, added_at_start
from hz_engine.model.lifting import beside, started
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.regions import Part, Shapes, if_bounded
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.form import Form
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap

if TYPE_CHECKING:
    from hz_engine.analyses.reachable.recursion import ReachableSets

Growing: TypeAlias = Iterator["ReachableSets"]


def augmented_for_sets(system: ClosedLoop, tolerance: Floats) -> tuple[ClosedLoop, Floats]:
    """Return the augmented loop, and a tolerance for each of its states."""
    controller = (plain := system._augmented).controller
    if isinstance(controller, ArgmaxController) and controller._carried is not None:
        raise InputError(
            "reachable sets cannot be built for an argmax controller with `memory`, or with a"
            " `delay` in continuous time; `verify` and `simulate` take it"
        )
    return plain, np.append(tolerance, np.full(plain.dim - system.dim, tolerance.min()))


def backward_from_starts(
    system: ClosedLoop,
    members: tuple[Part, ...],
    domain: HybridZonotope,
    steps: int,
    build: Callable[[Shapes, HybridZonotope, int], Growing],
    deadline: Deadline,
) -> Growing:
    """Yield the part of each of the augmented loop's backward sets in which a run may start."""
    n, added = system.dim, added_bounds(system, domain, steps, deadline)
    target = [
        polyhedron.padded(each, n + added.dim)
        if isinstance(each, Polyhedron)
        else beside(each, added, n)
        for each in map(if_bounded, members)
    ]
    growing = build(target, beside(domain, added, n), steps)
    if not StateLayout.of(system).stored:
        yield from growing
        return
    free = np.full(n, np.inf)
    start = polyhedron.times(polyhedron.box(-free, free), added_at_start(system))
    sets, exact = list[HybridZonotope](), True
    for whole in growing:
        direct = None if whole._direct is None else replace(whole._direct, start=start)
        for t, Z in enumerate(whole._sets[len(sets) :], len(sets)):
            if t and isinstance(Z, DeferredSet):
                membership = None if direct is None else partial(direct.contains, t)
                Z = DeferredSet(Z.dim, partial(_cut, Z, start), membership)
            elif t:
                # With the starts as its domain, the set's pieces are found in fewer dimensions.
                *_, first = build(whole[t - 1], started(system, domain), 1)
                Z, exact = first[1], exact and first.exact
            sets.append(Z)
        _build_last(sets, whole, deadline)
        origin, exact = whole._origin._replace(chained=False), exact and whole.exact
        yield replace(whole, _sets=sets, _origin=origin, exact=exact, _direct=direct)


def projected(growing: Growing, n: int, deadline: Deadline) -> Growing:
    """Yield the same sets in their first n coordinates."""
    sets: list[HybridZonotope] = []
    for whole in growing:
        for Z in whole._sets[len(sets) :]:
            deferred = isinstance(Z, DeferredSet) and partial(_first, Z, n)
            membership = getattr(Z, "_membership", None)
            sets.append(DeferredSet(n, deferred, membership) if deferred else Z.project(range(n)))
        _build_last(sets, whole, deadline)
        tolerance = None if whole.tolerance is None else whole.tolerance[:n]
        yield replace(whole, _sets=sets, _shortcut=_none, tolerance=tolerance, _whole=whole)


def _build_last(sets: list[HybridZonotope], whole: "ReachableSets", deadline: Deadline) -> None:
    if len(whole) > 1:
        built(sets[len(whole) - 1], deadline)


def _cut(Z: HybridZonotope, P: Polyhedron, deadline: Deadline) -> Form:
    return unwrap(wrap(built(Z, deadline)) & P)


def _first(Z: HybridZonotope, n: int, deadline: Deadline) -> Form:
    return unwrap(wrap(built(Z, deadline)).project(range(n)))


def _none(_: int) -> None:
    return None
