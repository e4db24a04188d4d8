"""Bounds on each of a sequence of reachable sets: cheap ones for all, and then narrower ones."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hz_engine.analyses.reachable import passes
from hz_engine.deadline import NEVER, Deadline
from hz_engine.display import Displayed
from hz_engine.errors import TimeLimitError
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.boxes import sampled
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import compiling
from hz_engine.programs.steps import Lifted, Region, Step
from hz_engine.reach.horizon import (
    Corners,
    Flowpipe,
    endless,
    one_step,
)
from hz_engine.reach.points import PointDomain
from hz_engine.search.workers.pool import Workers
from hz_engine.sets.form import Form
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import programs, supports
from hz_engine.sets.queries.supports import Supports

#: So many simulated runs give the first points of forward sets.
RUNS = 64
#: Seconds past the time limit for the first bounds of outer forward sets.
GRACE = 1.0


@dataclass(frozen=True, eq=False)
class Box(Displayed):
    """Corners that hold a set: +inf and −inf if it is empty. It unpacks as `lower, upper`."""

    lower: Floats
    upper: Floats
    #: No side is further out than this. It is inf while no point of the set is known.
    gap: float
    #: Why that is more than was asked for, or None.
    reason: str | None = None

    @classmethod
    def of(cls, known: Supports) -> "Box":
        reason = None if known.doubt is None else str(known.doubt)
        return cls(*known.box(), _gap(known), reason)

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.lower, self.upper))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return (self.lower, self.upper)[index]


class Origin(NamedTuple):
    """Forward sets follow by `step` from `form`. With no step, `form` is backward sets' domain.

    Forward sets whose steps differ have instead boxes `around` the first of them.
    """

    form: Form
    step: Step | None = None
    around: Sequence[Polyhedron] | None = None


def boxes(
    forms: Sequence[Form], origin: Origin, exact: bool, gap: float, budget: Budget, workers: Workers
) -> list[Box]:
    """Return a box around each of the sets of steps 0, 1, …."""
    known = [Supports(directions) for directions in [supports.axes(origin.form.dim)] * len(forms)]
    first = len(forms)
    if origin.around is not None:
        for each, box in zip(known, origin.around, strict=False):
            each.limit(np.append(-box.lower, box.upper))
        first = len(origin.around)
    elif origin.step is None:
        _enclose_set(known[:1], forms[0])
        _enclose_set(known[1:], origin.form)
    elif exact:
        enclose(known, origin.form, origin.step)
    else:
        first = 0  # Outer sets hold more than the runs, so bounds on those will not do.
    for t in range(first, len(forms)):
        if time.monotonic() < budget.deadline.end + GRACE:
            _enclose_set([known[t]], forms[t])
    if origin.step is not None:
        for each, points in zip(known, _runs(origin.form, origin.step), strict=False):
            each.offer(points)
    narrow(known, forms, origin if exact else None, gap, budget, workers)
    return [Box.of(each) for each in known]


def enclose(known: Sequence[Supports], initial: Form, step: Step) -> None:
    """Bound the states of every step, in time that is linear in their number."""
    bounds = passes.by_zonotopes(programs.enclosure(initial), step, known[0].directions)
    for each, bound in zip(known, bounds, strict=False):
        each.limit(bound)


def substitute(known: Sequence[Supports], initial: Form, step: Step, deadline: Deadline) -> None:
    """Do better than `enclose`, for as many steps as there is time for."""
    (lower,), (upper,) = programs.enclosure(initial).box()
    bounds = passes.by_duality(lower, upper, step, known[0].directions, deadline)
    with suppress(TimeLimitError):
        for each, bound in zip(known[1:], bounds, strict=False):
            each.limit(bound)


def narrow(
    known: Sequence[Supports],
    forms: Sequence[Form],
    origin: Origin | None,
    gap: float,
    budget: Budget,
    workers: Workers | None = None,
) -> None:
    """Close each step's intervals to the gap. One that stays wider is left with its `doubt`.

    There may be fewer `forms` than steps. A search cannot be resumed, so a step that is
    come back to gets at least twice the time.
    """
    deadline, shares = budget.deadline, [0.0] * len(forms)
    for each in known:
        each.doubt = None if _gap(each) <= gap else TimeLimitError()
    for turn in itertools.count():
        waiting = [t for t, each in enumerate(known) if isinstance(each.doubt, TimeLimitError)]
        if not waiting or deadline.passed:
            break
        if turn == 1 and origin is not None and origin.step is not None:
            substitute(known[: waiting[-1] + 1], origin.form, origin.step, deadline.part(1.25))
        if not (waiting := [t for t in waiting if t < len(forms)]) and turn:
            break
        # The first turn shows which steps are easy.
        whole = deadline if turn else deadline.part(6)
        for k, t in enumerate(waiting):
            if whole.passed:
                break
            if t and np.isneginf(known[t - 1].upper).all():
                known[t].limit(-np.inf)  # Nothing leads to an empty set, or comes from one.
            if _gap(known[t]) <= gap:
                known[t].doubt = None
                continue
            shares[t] = max(2 * shares[t], (whole.end - time.monotonic()) / (len(waiting) - k))
            own = replace(budget, deadline=deadline.within(shares[t]))
            supports.narrow(known[t], forms[t], gap, own, workers, fair=True)
    for each in known:
        if _gap(each) <= gap:
            each.doubt = None


def _gap(known: Supports) -> float:
    if np.isneginf(known.upper).all():
        return 0.0
    with np.errstate(all="ignore"):
        return float(np.fmin(math.inf, (known.upper - known.lower).max()))


def _enclose_set(known: Sequence[Supports], form: Form) -> None:
    (lower,), (upper,) = programs.enclosure(form).box()
    for each in known:
        each.limit(np.append(-lower, upper))


def _runs(initial: Form, step: Step) -> Iterator[Floats]:
    """Yield states of steps 0, 1, …, of runs through the corners of the sets, if they are boxes."""
    random, parts = np.random.default_rng(0), compiling.polyhedra(initial.description)

    def is_box(P: Region) -> bool:
        return not isinstance(P, Lifted) and not P.h.size and bool((P.lower <= P.upper).all())

    def corners(P: Any) -> Floats:
        return sampled(P.lower, P.upper, RUNS, random, corners=1.0)

    if not parts or not all(is_box(P) for P in (parts[0], step.noise) if P is not None):
        return

    def noise(t: int, owners: Ints) -> Corners:
        rows = corners(step.noise) if t and step.noise is not None else np.empty((RUNS, 0))
        return rows, rows

    domain = PointDomain(one_step(parts[0], step))
    for _ in (pipe := Flowpipe(domain, domain.points(corners(parts[0])), endless(), NEVER, noise)):
        if not np.isfinite(pipe.sets.states).all():
            return
        yield pipe.sets.states
