"""Proved bounds on a few functions of the state, at every step, for any kind of loop."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from hz_engine.analyses.invariants import tubes as laws
from hz_engine.analyses.question import Question
from hz_engine.analyses.reachable import boxes, passes
from hz_engine.analyses.reachable.recursion import forward_steps
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.errors import LimitError, TimeLimitError, UndecidedError
from hz_engine.graphs.expressions import Function
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.lifting import started
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.problem import Problem
from hz_engine.model.starts import Initial
from hz_engine.model.wiring import Wiring, nonlinearity
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Query
from hz_engine.programs.steps import Step, hull
from hz_engine.reach.curved_source import curves_of
from hz_engine.reach.horizon import (
    Flowpipe,
    one_step,
)
from hz_engine.reach.taylor import TaylorDomain, beyond
from hz_engine.search.strategies.box_tree import Boxes
from hz_engine.sets.form import Form
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import programs
from hz_engine.sets.queries.supports import Supports

#: Bounds are narrowed to about this share of the range that the runs cover.
GAP = 0.02
#: Bounds that are so many such ranges too far out will not come back.
RUNAWAY = 4.0
#: So many boxes of starts are swept at a time.
BATCH = 32


@dataclass(frozen=True, eq=False)
class Tube:
    """Bounds as (part, step, function). Every run is in some part. What is unproved is ±inf."""

    lower: Floats
    upper: Floats
    #: False if narrowing stopped early, so that they may be much wider than the runs.
    narrowed: bool

    def whole(self) -> Floats:
        """Return the bounds on all parts together, as (function, side, step)."""
        sides = self.lower.min(axis=0, initial=np.inf), self.upper.max(axis=0, initial=-np.inf)
        return np.array(sides).transpose(2, 0, 1)


def has_exact_sets(system: ClosedLoop) -> bool:
    return nonlinearity(system) is None and not Wiring.of(system._augmented).policy.smooth


def tube(
    system: ClosedLoop,
    initial: Initial,
    measure: Function,
    runs: Floats,
    budget: Budget,
    ends: Sequence[Function] = (),
) -> Tube:
    """Bound the outputs of `measure`, for as many steps as the `runs` (run, step, state) have.

    The bounds need not hold for a run after a step at which one of the `ends` is ≤ 0 throughout.
    """
    if (plain := system._augmented) is not system:
        runs = np.pad(runs, [(0, 0), (0, 0), (0, plain.dim - system.dim)])
        measure, *ends = (each.of_first(plain.dim) for each in (measure, *ends))
        return tube(plain, started(system, initial), measure, runs, budget, ends)
    with np.errstate(all="ignore"):
        usable = np.asarray(np.isfinite(values := measure(runs)).all(axis=2))
        ranges = np.ptp(values[usable], axis=0) if usable.any() else np.ones(measure.n_outputs)
    # Scaling by powers of two rounds nothing.
    scales = np.tile(np.ldexp(1.0, np.frexp(np.clip(ranges, 1e-9, 1e100))[1] - 1), 2)
    affine = measure.affine()
    linear = affine is not None and not affine[1].any()
    if affine and linear and isinstance(initial, HybridZonotope) and has_exact_sets(system):
        directions = np.concatenate([-affine[0], affine[0]]) / scales[:, None]
        known = [Supports(directions) for _ in range(runs.shape[1])]
        for t, each in enumerate(known):
            each.offer(runs[usable[:, t], t])
        _by_sets(known, system, initial, budget)
        bounds = np.array([[each.upper for each in known]])
        narrowed = all(each.doubt is None for each in known)
    else:
        anything = polyhedron.box(np.zeros(system.dim), np.zeros(system.dim))
        problem = Problem(system, runs.shape[1] - 1, initial=initial, unsafe=anything)
        queries = Question.of(Approximation(problem, Side.OUTER, budget), staged=False).queries
        parts, narrowed = [np.empty((0, runs.shape[1], scales.size))], True
        with np.errstate(all="ignore"):
            sizes = np.ptp(runs[usable], axis=0) if usable.any() else np.zeros(system.dim)
        # The runs say nothing of the states that were added, such as parameters.
        widest = np.where(sizes > 0, RUNAWAY * sizes.max(), np.inf)
        for k, query in enumerate(queries):
            splitting = _Splitting(query, measure, scales, ends, widest)
            narrowed &= splitting.run(budget.deadline.part(len(queries) - k))
            parts.append(splitting.boxes.bounds)
        bounds = np.concatenate(parts)
    negated, upper = np.split(bounds * scales, 2, axis=2)
    return Tube(-negated, upper, narrowed)


def _by_sets(
    known: list[Supports], system: ClosedLoop, initial: HybridZonotope, budget: Budget
) -> None:
    origin, deadline = boxes.Origin(unwrap(initial), Wiring.of(system).step), budget.deadline
    assert origin.step is not None
    boxes.enclose(known, origin.form, origin.step)
    if origin.step.noise is not None:
        with suppress(TimeLimitError):
            _by_laws(known, origin.form, origin.step, deadline.part(2))
    forms = []
    with suppress(LimitError, UndecidedError):
        for sets in forward_steps(system, initial, len(known) - 1, deadline=deadline.part(4)):
            forms.append(unwrap(sets[-1]))
    boxes.narrow(known, forms, origin, GAP, budget)


def _by_laws(known: list[Supports], initial: Form, step: Step, deadline: Deadline) -> None:
    """Under noise the search pays anew for each step, and this pays once for all of them."""
    lower, upper = programs.enclosure(initial).box()
    query = one_step(polyhedron.box(lower[0], upper[0]), step)
    domain = laws.LinearizingDomain(query, laws.TUBE_GENERATORS)
    heights = passes.heights(domain, domain.enclose(lower, upper), known[0].directions, deadline)
    for each, bounds in islice(zip(known, heights, strict=False), 1, None):
        each.limit(bounds)
        if (bounds - each.lower).max() > RUNAWAY:
            return


class _Splitting:
    """Boxes of starts, whose `bounds` are (box, step, value): the negated outputs, then those."""

    def __init__(
        self,
        query: Query,
        measure: Function,
        scales: Floats,
        ends: Sequence[Function],
        widest: Floats,
    ) -> None:
        """A set is given up once its radius in a state passes `widest`."""
        self._query, self._measure, self._scales = query, Formulas.of(measure), scales
        self._ends, self._widest = [Formulas.of(each) for each in ends], widest
        self._axes = TaylorDomain(query).axes
        source, zero = hull(query.source), np.zeros(1, np.intp)
        unknown = np.full((1, len(query.steps), scales.size), np.inf)
        self.boxes = Boxes(source.lower[None], source.upper[None], unknown, zero, zero)

    @np.errstate(all="ignore")
    def run(self, deadline: Deadline) -> bool:
        """Split the boxes that reach furthest, and say whether that stopped paying in time."""
        idle = 0
        with suppress(TimeLimitError):
            branching_scores = self._follow(self.boxes, deadline)
            while idle < 3 and self._axes.size:
                before = (old := self.boxes).bounds.max(axis=0)
                ended = before == -np.inf
                outermost = np.sum((old.bounds >= before - GAP / 2) & ~ended, axis=(1, 2))
                # The largest come first, so that a few steps' loose bounds get their turn too.
                order = np.lexsort((-outermost, old.depths, outermost == 0))
                count = min(BATCH // 2, max(int(np.count_nonzero(outermost)), 1))
                chosen, kept = order[:count], order[count:]
                parts = old[chosen].halved(branching_scores[chosen], int(np.log2(BATCH / count)))
                try:
                    branching_scores = np.concatenate(
                        [branching_scores[kept], self._follow(parts, deadline)]
                    )
                finally:
                    self.boxes = Boxes.joined([old[kept], parts])
                gain = before - self.boxes.bounds.max(axis=0)
                idle = idle + 1 if ((gain < GAP / 2) | ended).all() else 0
            return True
        return False

    def _follow(self, starts: Boxes, deadline: Deadline) -> Floats:
        """Lower the boxes' bounds in place, step by step. Return branching scores for the rest."""
        query, axes, count = self._query, self._axes, len(starts)
        domain = TaylorDomain(query, float(np.median(starts.depths)) / max(axes.size, 1))
        source, sets = hull(query.source), domain.enclose(starts.lower, starts.upper)
        shares = (starts.upper - starts.lower) / (source.upper - source.lower + 1e-300)
        branching_scores, lost = np.zeros(shares.shape), np.zeros(count, np.bool_)
        signs = np.concatenate([-(unit := np.eye(self._scales.size // 2)), unit])
        empty = beyond(source, sets.states)
        if (curves := curves_of(query)) is not None:
            empty |= curves.misses(sets.states)
        starts.bounds[empty] = -np.inf
        for t in (pipe := Flowpipe(domain, sets[~empty], range(len(query.steps)), deadline)):
            wide = (pipe.sets.states.radius > self._widest).any(axis=1) & bool(axes.size and t)
            lost[pipe.sets.owners[domain.lost(pipe.sets) | wide]] = True
            pipe.keep(~lost[pipe.sets.owners])
            if not len(sets := pipe.sets):
                starts.bounds[~lost, t:] = -np.inf
                break
            bounds = np.full((count, self._scales.size), -np.inf)
            most = self._measure(sets.states).mapped(signs).greatest() / self._scales
            np.maximum.at(bounds, sets.owners, np.fmin(most, np.inf))
            branching_scores[sets.owners[:, None], axes] = sets.branching_scores[:, : axes.size]
            bounds[lost] = np.inf
            starts.bounds[:, t] = np.minimum(starts.bounds[:, t], bounds)
            for g in self._ends:
                if len(pipe.sets):
                    pipe.keep(~(g(pipe.sets.states).greatest().max(axis=1, initial=-np.inf) <= 0))
            if not len(pipe.sets):
                starts.bounds[~lost, t + 1 :] = -np.inf
        # No coordinate is left whole for ever, whatever the errors say.
        return np.asarray(
            shares
            * (0.1 + branching_scores / (branching_scores.max(axis=1, keepdims=True) + 1e-300))
        )
