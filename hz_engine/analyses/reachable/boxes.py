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
from hz_engine.analyses.reachable.deferred import built
from hz_engine.analyses.reachable.direct.answers import Direct, Extents
from hz_engine.deadline import NEVER, Deadline
from hz_engine.display import Displayed
from hz_engine.errors import InputError, TimeLimitError, UndecidedError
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
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import programs, supports
from hz_engine.sets.queries.supports import Supports

#: So many simulated runs give the first points of forward sets.
RUNS = 64
#: Seconds past the time limit for the first bounds of outer forward sets.
GRACE = 1.0
#: The effort of the loop's own search: for those first bounds, and then before the matrices have a
#: turn, if they are outer sets or exact ones. Each later turn is twice as long.
FIRST_BOUNDS, FIRST_TURN, EXACT_TURN = 0.1, 2.0, 0.2
#: With no gap and exact sets, that search stops at this share of the first set's width.
ROUGH_GAP = 1e-3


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
    #: False if a set may have points though the one before it has none.
    chained: bool = True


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
    narrow(known, forms, origin if exact else None, gap, budget, workers, chained=origin.chained)
    return [Box.of(each) for each in known]


def directly(
    sets: Sequence[HybridZonotope],
    direct: Direct,
    origin: Origin,
    gap: float,
    budget: Budget,
    workers: Workers,
) -> list[Box]:
    """Return boxes around the true sets, from the loop itself.

    The matrices hold those sets, so their bounds serve too. They get turns where they may be the
    faster way: if they are exact, or have noise or a choice in them, or the loop's search is over.
    """
    deadline, exact = budget.deadline, not direct.errors.any()
    late = replace(budget, deadline=Deadline(deadline.end + GRACE))
    known = [Supports(supports.axes(origin.form.dim)) for _ in sets]
    for each in known:
        each.doubt = TimeLimitError()
    try:
        _enclose_set(known[:1], first := built(sets[0], late.deadline))
        narrow(known[:1], [first], None, gap, budget, workers)
    except (InputError, UndecidedError) as error:
        known[0].doubt = UndecidedError(str(error))
    if origin.around is None:
        _enclose_set(known[1:], origin.form)
    gap = max(gap, direct.errors.max())

    def unfinished() -> list[int]:
        for each in known[1:]:
            each.doubt = None if _gap(each) <= gap else each.doubt
        return [t for t, each in enumerate(known) if t and each.doubt is not None]

    def by_matrices(until: Deadline) -> bool:
        """Say whether another turn may help."""
        own = replace(budget, deadline=until)
        _by_matrices({t: known[t] for t in unfinished()}, sets, origin, gap, own, workers)
        return any(isinstance(known[t].doubt, TimeLimitError) for t in unfinished())

    hopeful = True
    if (regions := direct.regions(late)) is not None:
        size = float((regions.source.box.upper - regions.source.box.lower).max()) or 1.0
        extents = Extents(regions, known[1:], gap or ROUGH_GAP * size)
        extents.work(FIRST_BOUNDS, deadline if origin.around is None else late.deadline)
        helpful = exact or regions.noise is not None or regions.dynamics.argmax is not None
        effort, share = (EXACT_TURN, 2.0) if exact else (FIRST_TURN, 0.5)
        while extents.busy and unfinished() and not deadline.passed:
            started = time.monotonic()
            extents.work(effort, deadline)
            if extents.busy and helpful and hopeful:
                hopeful = by_matrices(deadline.within(share * (time.monotonic() - started)))
            effort *= 2
    if hopeful:
        by_matrices(deadline)
    unfinished()
    return [Box.of(each) for each in known]


def _by_matrices(
    known: dict[int, Supports],
    sets: Sequence[HybridZonotope],
    origin: Origin,
    gap: float,
    budget: Budget,
    workers: Workers,
) -> None:
    """Build the sets of these steps in half of the time, and narrow their bounds."""
    forms, failure, deadline = [], None, budget.deadline.part(2)
    try:
        for t in known:
            forms.append(built(sets[t], deadline))
            if t < len(around := origin.around or ()):
                known[t].limit(np.append(-around[t].lower, around[t].upper))
    except TimeLimitError:
        pass
    except InputError as error:
        failure = UndecidedError(str(error))
    steps = list(known.values())
    narrow(steps[: len(forms)], forms, None, gap, budget, workers, chained=origin.chained)
    for each in steps[len(forms) :]:
        each.doubt = failure or each.doubt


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
    *,
    chained: bool = True,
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
            if t and chained and np.isneginf(known[t - 1].upper).all():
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
