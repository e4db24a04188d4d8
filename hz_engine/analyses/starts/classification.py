"""From which starts a loop is safe: the public call and its result."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from hz_engine.analyses.question import Question, check_complete
from hz_engine.analyses.results import Verdict, parts_dict, parts_table
from hz_engine.analyses.starts import backward, questions
from hz_engine.analyses.starts.bisection import Bisection
from hz_engine.analyses.starts.division import Divider, Part, Tally, share_work, work
from hz_engine.analyses.starts.joining import joined
from hz_engine.analyses.starts.linear_regions import RegionDivider
from hz_engine.analyses.starts.merging import Merging
from hz_engine.analyses.starts.sources import StartSource, sources_of
from hz_engine.analyses.verification import endless_verdict
from hz_engine.deadline import Deadline
from hz_engine.display import Displayed
from hz_engine.errors import (
    OUT_OF_MEMORY,
    BackendError,
    InputError,
    LimitError,
    TimeLimitError,
    UndecidedError,
)
from hz_engine.milp import BackendLike, find_backend
from hz_engine.model import contracting
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.augmentation import added_at_start
from hz_engine.model.lifting import augmented
from hz_engine.model.problem import Problem
from hz_engine.model.variants import check_endless, narrowed, until, varied
from hz_engine.numerics import arrays, polyhedron
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.reach.horizon import Corners
from hz_engine.search import branch_and_bound
from hz_engine.search.progress import Listener, Progress
from hz_engine.search.strategies.linear_regions import enumerable
from hz_engine.search.workers.pool import Workers
from hz_engine.sets import arguments
from hz_engine.sets.form import Form
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap
from hz_engine.sets.operations import unions
from hz_engine.sets.pieces.leaves import DEFAULT_MAX_DIMENSION, Budget

logger = logging.getLogger(__name__)

#: Where the division is not exact, it stops by default with this share undecided.
GAP = 1e-3
#: An exact division may lose this share to rounding, and counts as having none undecided.
NEGLIGIBLE = 1e-8
#: It stops with this many pieces and open cells of one source.
MAX_PIECES = 500_000
#: The sources take turns of this many seconds. Workers join after the second number.
TURN, ALONE = 0.25, 1.0
#: A verdict's search has this share of the time, unless it finds an unsafe start. Before backward
#: sets in the plane, and on inner sets, it has the second share.
SEARCHING, TRYING = 0.9, 0.125

_ON_AN_EDGE = "the other starts come within rounding error of an edge, or their states overflow"
_UNSETTLED = "runs from the other starts were seen neither to fail nor to get into a proved basin"


@dataclass(frozen=True, eq=False, repr=False)
class Starts(Displayed):
    """The starts from which every trajectory has the property, and those from which one has not.

    The shares are of the volume of `divided`, and sum to 1. The safe one is 1 only if every start
    is proved safe. The sets are built on first use.
    """

    #: The initial set, or the domain of a problem that has none.
    divided: HybridZonotope
    safe_share: float
    unsafe_share: float
    undecided_share: float
    seconds: float
    #: Why more is undecided than was asked.
    reason: str | None
    _safe: Sequence[Callable[[], list[Form]]]
    _unsafe: Sequence[Callable[[], list[Form]]]
    #: If the problem has requirements: each one's own division by its name, and that of the
    #: problem's own sets, if it has any. A start is safe if it is so in all of them.
    requirements: "Mapping[str, Starts] | None" = None
    sets: "Starts | None" = None

    def _facts(self) -> dict[str, Any]:
        shares = "safe_share", "unsafe_share", "undecided_share"
        return super()._facts() | parts_table(self, *shares)

    @cached_property
    def safe(self) -> HybridZonotope:
        """The starts from which every trajectory is proved to have the property."""
        return self._united(self._safe)

    @cached_property
    def unsafe(self) -> HybridZonotope:
        """The starts from which some trajectory breaks it."""
        return self._united(self._unsafe)

    def to_dict(self) -> dict[str, Any]:
        """Return what `hz starts --json` prints."""
        names = "safe_share", "unsafe_share", "undecided_share", "seconds", "reason"
        return {name: getattr(self, name) for name in names} | parts_dict(self)

    def __repr__(self) -> str:
        return (
            f"Starts(safe={self.safe_share:.6g}, unsafe={self.unsafe_share:.6g},"
            f" undecided={self.undecided_share:.6g})"
        )

    def _united(self, makers: Sequence[Callable[[], list[Form]]]) -> HybridZonotope:
        forms = [form for make in makers for form in make()]
        n = self.divided.dim
        Z = wrap(unions.union(forms)) if forms else HybridZonotope.empty(n)
        return Z if Z.dim == n else Z.project(range(n))


def classify_starts(
    problem: Problem,
    gap: float = GAP,
    *,
    backend: BackendLike = None,
    time_limit: float | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: Listener | None = None,
) -> Starts:
    """Divide the initial set, or else the domain, into safe and unsafe starts.

    A start is unsafe if some noise or some value of the parameters makes it so, wherever its
    trajectory goes on the way. For a piecewise-linear loop in few dimensions the division is exact.
    Elsewhere both parts are proved, and grow until the undecided share is `gap`. If it stops
    before, `reason` says why. Workers and `progress` are as in `verify`.

    With no last step, safe starts are safe for all time, and get to `reach` at some time.

    Raises `InputError` if a set is missing or empty.
    """
    arrays.check_type(problem, Problem, "problem")
    if problem.requirements:
        ask = partial(
            classify_starts, backend=backend, workers=workers, executor=executor, progress=progress
        )
        gap = arguments.tolerance(gap, "gap")
        return joined(problem, lambda it, own, left: ask(it, own, time_limit=left), gap, time_limit)
    name = "domain" if problem.initial is None else "initial"
    if getattr(problem, name) is None:
        raise InputError("dividing the starts needs the set `initial`, or else `domain`")
    divided = check_complete(problem := varied(problem, initial=getattr(problem, name)))
    if endless := problem.horizon == math.inf:
        check_endless(problem)
    if problem._curved is not None:
        raise InputError(
            "`initial` has a nonlinear inequality, and only a set with flat faces can be divided;"
            " leave the inequality out, to divide the set around it"
        )
    if divided.dim > problem.system.dim:
        raise InputError("`initial` uses a parameter; only a set of states alone can be divided")
    gap = arguments.tolerance(gap, "gap")
    budget = replace(Budget.checked(None, time_limit), backend=backend and find_backend(backend))
    divide = partial(_divided, divided, name, gap, workers, executor, progress)
    if not endless or (noisy := contracting.with_parameters_as_noise(problem)) is None:
        return divide(problem, budget)
    # Each value of a parameter has its own equilibrium, and as noise they share a basin.
    first = divide(noisy, _shared(budget, 2))
    if first.safe_share == 1:
        return first
    found = divide(problem, budget)
    safer = max(first, found, key=lambda each: each.safe_share)
    undecided = max(0.0, 1 - safer.safe_share - found.unsafe_share)
    return replace(
        found,
        safe_share=safer.safe_share,
        undecided_share=undecided,
        seconds=first.seconds + found.seconds,
        reason=None if undecided <= gap else found.reason,
        _safe=safer._safe,
    )


def _divided(
    divided: HybridZonotope,
    name: str,
    gap: float,
    workers: int,
    executor: Executor | None,
    progress: Listener | None,
    problem: Problem,
    budget: Budget,
) -> Starts:
    system, problem, added = problem.system, augmented(problem), added_at_start(problem.system)
    if endless := problem.horizon == math.inf:
        problem = contracting.with_parameters_clipped(problem, system)
    started, sets = time.perf_counter(), Approximation(problem, Side.OUTER, budget)
    outer = inner = _Division(divided, added, name, gap, progress)
    lost = 0.0
    with Workers(workers, executor) as pool:
        with outer.attempt():
            outer.begin(sets)
            if not outer.members:
                raise InputError(f"`{name}` is empty, so it has no starts to divide")
            # Where the sets are not known closely, outer ones show only what is safe.
            if not sets.is_tight:
                inner, lost = _Division(divided, added, name, gap, progress), 1.0
                with inner.attempt():
                    inner.begin(replace(sets, side=Side.INNER))
                    lost = 1 - inner.share_of(outer)
            outer.finish(_shared(budget, 1 if inner is outer else 2), pool)
        if apart := inner is not outer and not outer.is_safe:
            with inner.attempt():
                inner.finish(budget, pool)
    safe, unsafe, undecided, reason = outer.share(0), inner.share(1), outer.undecided, outer.reason
    if apart:
        safe, unsafe = max(0.0, safe - lost), unsafe * (1 - lost)
        undecided, reason = max(0.0, 1 - safe - unsafe), outer.reason or inner.reason
        if reason is None and undecided > max(gap, NEGLIGIBLE):
            with suppress(UndecidedError):
                reason = sets.doubt()
    if endless and reason == _ON_AN_EDGE:
        reason = _UNSETTLED
    if not outer.is_safe:
        safe = min(safe, math.nextafter(1.0, 0.0))
    safe_sets = [each.maker(each.tally.safe) for each in outer.members]
    unsafe_sets = [each.maker(each.tally.unsafe) for each in inner.members]
    seconds = time.perf_counter() - started
    return Starts(divided, safe, unsafe, undecided, seconds, reason, safe_sets, unsafe_sets)


@dataclass
class _Division:
    """The division with all sets erring to one side."""

    divided: HybridZonotope
    #: The box in which the further states of an augmented loop start.
    added: Polyhedron
    name: str
    gap: float
    listener: Listener | None
    members: list["_Member"] = field(default_factory=list)
    reason: str | None = None

    @contextmanager
    def attempt(self) -> Iterator[None]:
        try:
            yield
        except (UndecidedError, BackendError) as error:
            self.reason = str(error)
        except MemoryError:
            self.reason = OUT_OF_MEMORY

    def begin(self, sets: Approximation) -> None:
        sources = sources_of(sets.polyhedra(self.divided, self.name), sets.budget)
        self.members = [_Member(sets, it, self.added, weight) for it, weight in sources]

    def finish(self, budget: Budget, workers: Workers) -> None:
        for k, member in enumerate(self.members):
            member.shortcut(_shared(budget, len(self.members) - k), workers, self.listener)
        for member in self.members:
            member.go_on()
        self.reason = _divide(self.members, self.gap, budget.deadline, workers, self.listener)

    def share(self, side: int) -> float:
        return float(sum(each.weight * each.shares[side] for each in self.members))

    @property
    def undecided(self) -> float:
        return float(sum(it.weight * it.undecided for it in self.members)) if self.members else 1.0

    @property
    def is_safe(self) -> bool:
        return bool(self.members) and all(each.is_all(each.tally.safe) for each in self.members)

    def share_of(self, other: "_Division") -> float:
        """Return the share of the other's starts that these are."""
        if not self.members:
            return 0.0
        largest = (max(each.members, key=lambda it: it.weight) for each in (self, other))
        (rank, mine), (theirs_rank, theirs) = (
            (size[0], size[1] - math.log(each.weight))
            for each in largest
            for size in [each.divider.source.size]
        )
        return math.exp(min(0.0, mine - theirs)) if rank == theirs_rank else 0.0


class _Member:
    """One source, with its share of the whole.

    The query's parameters vary. In the source they are fixed, so that they have no volume.
    """

    def __init__(
        self, sets: Approximation, source: StartSource, added: Polyhedron, weight: float
    ) -> None:
        own, budget = source.polyhedron, sets.budget
        problem = narrowed(sets.problem, polyhedron.times(own, added) if added.dim else own)
        if added.dim:
            fixed = polyhedron.box(added.lower, added.lower)
            source = StartSource(polyhedron.times(own, fixed), source.deadline)
        self.weight, self._sets = weight, replace(sets, problem=problem)
        self._bisection = partial(Bisection, source=source, backend=budget.backend, added=added)
        self._endless = problem.horizon == math.inf
        if self._endless:
            # This only measures boxes. What divides them is slow to prepare, and may not be needed.
            problem = until(problem, problem.steps[0])
        (query,) = Question.of(replace(sets, problem=problem)).queries
        if self._endless:
            self.divider: Divider = self._bisection(questions.Sides(query, None))
        else:
            query = branch_and_bound.simplified(query, budget.backend, budget.deadline.part(4))
            few = query.staged and enumerable(query) and source.free.sum() <= DEFAULT_MAX_DIMENSION
            self.divider = (
                RegionDivider(query, source)
                if few and (added.lower == added.upper).all()
                else self._bisection(questions.for_a_horizon(self._sets, query))
            )
        self.tally = Tally(self.divider.begin())

    @property
    def undecided(self) -> float:
        rest = max(0.0, 1 - self.tally.safe.share - self.tally.unsafe.share)
        return rest if self.tally.open_ or rest > NEGLIGIBLE else 0.0

    @property
    def shares(self) -> tuple[float, float]:
        """The safe and the unsafe share, without the rounding errors of the many volumes."""
        safe, unsafe = self.tally.safe.share, self.tally.unsafe.share
        total = (safe + unsafe) or 1.0
        return safe / total * (1 - self.undecided), unsafe / total * (1 - self.undecided)

    def shortcut(self, budget: Budget, workers: Workers, listener: Listener | None) -> None:
        """Try what divides the source in one go: a verdict, and in the plane backward sets.

        What a verdict has proved by the end of its time is kept.
        """
        query, source, system = self.divider.query, self.divider.source, self._sets.problem.system
        planar = query.noisy and system.dim <= backward.MAX_DIMENSION and not self._endless
        planar = planar and query.staged and not self.divider.parameters.size
        planar = planar and enumerable(query.with_steps(partial(replace, noise=None)))
        share = TRYING if planar or self._sets.side is Side.INNER else SEARCHING
        safe, unproved = self._verdict(_shared(budget, 1 / share), workers, listener)
        if safe:
            self.tally = Tally([], Part([], 1.0))
            return
        if planar:
            try:
                self.tally = backward.divide(system, query, source, _shared(budget, 1.5))
                self.divider = RegionDivider(query, source)
                return
            except (LimitError, UndecidedError) as error:
                logger.info("backward sets did not divide the starts: %s", error)
        if unproved:
            bisection = self.divider
            if not isinstance(bisection, Bisection):
                bisection = self._bisection(questions.Sides(query, query))
            tally = Tally(bisection.begin())
            bisection.take_over(tally, unproved, self._sets.budget.deadline)
            if tally.safe.share > 0:
                self.divider, self.tally = bisection, tally

    def go_on(self) -> None:
        """For all time, prepare the division of what is left."""
        if self._endless and self.tally.open_:
            self.divider = bisection = self._bisection(questions.for_all_time(self._sets))
            self.tally.open_ = [
                it for old in self.tally.open_ for it in bisection.batches(*old[:2])
            ]

    def _verdict(
        self, budget: Budget, workers: Workers, listener: Listener | None
    ) -> tuple[bool, tuple[Corners, ...]]:
        """Return whether all starts are safe, and else what a search that was stopped has left."""
        query, how = self.divider.query, (budget.backend, budget.deadline, workers, listener)
        if not self._endless:
            outcome = branch_and_bound.decide_all([query], len(query.steps), *how)
            return outcome.witness is None and outcome.doubt is None, outcome.unproved
        if self._sets.side is Side.OUTER:
            # Boxes take some loops that a verdict for all time refuses.
            with suppress(InputError):
                result = endless_verdict(self._sets.problem, *how)
                return result.verdict is Verdict.SAFE, result._unproved
        return False, ()

    def is_all(self, part: Part) -> bool:
        """Say whether every start is in this part, also those that have no volume."""
        tally = self.tally
        other = tally.unsafe if part is tally.safe else tally.safe
        rest = (
            self.undecided or tally.open_ or tally.late or tally.lost or other.pieces or other.share
        )
        return bool(part.share and not rest)

    def maker(self, part: Part) -> Callable[[], list[Form]]:
        if self.is_all(part):
            return partial(_whole, self.divider.source)
        return partial(self.divider.forms, part.pieces) if part.pieces else list


def _whole(source: StartSource) -> list[Form]:
    return [unwrap(HybridZonotope.from_polyhedron(source.polyhedron))]


def _shared(budget: Budget, parts: float) -> Budget:
    """Return the budget with one of so many parts of the time that is left."""
    return replace(budget, deadline=budget.deadline.part(parts))


def _divide(
    members: Sequence[_Member],
    gap: float,
    deadline: Deadline,
    workers: Workers,
    listener: Listener | None,
) -> str | None:
    """Give the open sources turns. Return why too much is left undecided, if it is."""
    alone = Deadline.after(ALONE)
    graphs = {each: Merging.beside(each.divider) for each in members if each.tally.open_}
    while open_ := [
        each
        for each in members
        if each.tally.open_ and (each.divider.exact or each.undecided - each.tally.lost > gap)
    ]:
        for member in open_:
            deadline.check()
            divider, tally = member.divider, member.tally
            pieces = len(tally.safe.pieces) + len(tally.unsafe.pieces)
            if pieces + sum(map(divider.count, tally.open_)) > MAX_PIECES:
                return f"the division has more than {MAX_PIECES:,} pieces"
            if workers.size and alone.passed:
                share_work(divider, tally, 2 * TURN, deadline, workers)
            else:
                # An inexact division looks at its gap after every round.
                work(divider, tally, TURN * divider.exact, deadline.remaining)
            if listener is not None:
                listener(Progress(0, 0, pieces))
            if tally.late:
                raise TimeLimitError
            if (graph := graphs[member]) is not None:
                graph.turn(tally, deadline)
    if sum(each.weight * each.undecided for each in members) > max(gap, NEGLIGIBLE):
        return _ON_AN_EDGE
    return None
