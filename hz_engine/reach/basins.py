"""Ellipsoids that a loop is proved to shrink, and from when the sets in them need no following."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.programs.query import Targets
from hz_engine.reach.horizon import Flowpipe
from hz_engine.reach.taylor import TaylorDomain, TaylorSets

#: Norms and radii err outward by this share, which is far more than their rounding.
NORM_PADDING = 1e-9
#: Flows are as exact as for a source that the search has halved this many times.
FLOW_DEPTH = 6
#: Each substep of a flow is held against the targets in so many stretches of time.
STRETCHES = 8
#: The shares of a radius that are tried for being clear of targets: finely at first.
CLEAR_SHARES = 0.5 ** np.append(np.arange(0, 5, 1 / 12), np.arange(5, 24, 0.5))


@dataclass(frozen=True, eq=False)
class Ellipsoids:
    """A state's *local* coordinates are z = `matrix` (x − `centre`), and its *radius* is |z|.

    The matrix has no row for a state that is constant, such as a parameter, and its column is 0.
    Each run has that state within `spread` of the centre.
    """

    centre: Floats
    matrix: Floats
    spread: Floats

    @property
    def dim(self) -> int:
        return len(self.matrix)

    @cached_property
    def moving(self) -> Bools:
        return np.asarray(self.matrix.any(axis=0))

    @cached_property
    def axes(self) -> Floats:
        axes = np.zeros(self.matrix.T.shape)
        axes[self.moving] = np.linalg.inv(self.matrix[:, self.moving])
        return axes

    def radii(self, states: Floats) -> Floats:
        return np.asarray(np.linalg.norm((states - self.centre) @ self.matrix.T, axis=-1))

    def local(self, states: TaylorModels) -> TaylorModels:
        return states.mapped(np.eye(self.centre.size), -self.centre).mapped(self.matrix)

    def placed(self, local: TaylorModels) -> TaylorModels:
        """Enclose the states that have these local coordinates."""
        states = local.mapped(self.axes, self.centre)
        states.remainder += local.size.max(axis=1, keepdims=True) * self._inexactness
        if not self.spread.any():
            return states
        states.remainder += self.spread
        return states.absorbed()

    def greatest(self, states: TaylorModels) -> Floats:
        """Bound the radius over each set."""
        return greatest_norm(self.local(states))

    @cached_property
    def _inexactness(self) -> Floats:
        """Bound |x − centre − axes z| for |z| ≤ 1, since `axes` is not quite the inverse."""
        n, widths = self.centre.size, np.abs(self.axes).sum(axis=1)
        missed = np.abs(np.diag(self.moving) - self.axes @ self.matrix)
        missed += rounding(n) * np.abs(self.axes) @ np.abs(self.matrix)
        share = ((missed @ widths)[self.moving] / widths[self.moving]).max()
        return np.asarray(2 * share * widths if share < 0.25 else widths * np.nan)


@dataclass(frozen=True, eq=False)
class Basin:
    """Under any noise and after any action, a step keeps a state within `radii`[0] there.

    Between `radii`[k] and `radii`[k + 1], it multiplies the radius by at most `rates`[k]. The rates
    are below 1, and never fall.
    """

    shape: Ellipsoids
    radii: tuple[float, ...]
    rates: tuple[float, ...] = ()

    def before(self, radius: float) -> float:
        """Return a radius from within which one step leads within this one, or −∞."""
        if not radius >= self.radii[0]:
            return -math.inf
        shells = zip(self.radii[1:], self.rates, strict=True)
        each = (min(outer, (1 - NORM_PADDING) * radius / rate) for outer, rate in shells)
        return max([self.radii[0], *each])

    def after(self, radius: float) -> float:
        """Return a radius within which one step from within this one ends."""
        rate = (0.0, *self.rates)[bisect_left(self.radii, radius)]
        return max((1 + NORM_PADDING) * rate * radius, self.radii[0])

    def steps(self, outer: float, inner: float, most: int) -> int | None:
        """Return in how many steps, up to `most`, states get from one radius within the other."""
        for count in range(most + 1):
            if inner >= outer:
                return count
            if not inner < (inner := self.before(inner)):
                break
        return None


@dataclass(frozen=True, eq=False)
class Clearance:
    """For each step of a query, the radius within which states meet none of its targets."""

    #: At the step, and on the way to it from a state of the step before.
    at: Sequence[float]
    during: Sequence[float]
    #: The radius within which states are in the set to reach.
    arrived: float

    @classmethod
    def of(
        cls, domain: TaylorDomain, shape: Ellipsoids, most: float, deadline: Deadline
    ) -> "Clearance":
        """Try radii up to `most`. It is ∞ where there is no target, and −∞ where none is clear."""
        query, radii = domain.query, most * CLEAR_SHARES
        corners = radii[:, None].repeat(shape.dim, axis=1)
        states = shape.placed(TaylorModels.of_boxes(-corners, corners, np.arange(shape.dim)))

        def missed(targets: Targets, models: TaylorModels) -> Bools:
            slacks = domain.readings.slacks(targets, models)
            # The parameters range over a box, and the states only over the ball in it.
            ball = np.linalg.norm(slacks.linear, axis=0) + slacks.extents[1]
            ball = slacks.centre + ball + NORM_PADDING * slacks.size
            below = np.minimum(slacks.greatest(), ball) < 0
            return np.asarray(np.logical_or.reduceat(below, targets.stacked.starts, axis=1).all(1))

        @cache
        def at(targets: Targets) -> float:
            plain = Targets(each for each in targets if not each.faces[0][:, -1].any())
            return float(radii[missed(plain, states)].max(initial=-np.inf)) if plain else math.inf

        @cache
        def period() -> TaylorSets:
            return stepped(domain, states, deadline)

        @cache
        def during(targets: Targets) -> float:
            if not targets:
                return math.inf
            clear, sets = np.ones(radii.size, np.bool_), period()
            rows = np.arange(len(sets))
            for segment, k in product(sets.segments or (), range(STRETCHES)):
                deadline.check()
                half = 0.5 / STRETCHES
                along = segment.around(rows, np.full(rows.size, (2 * k + 1) * half), half)
                clear[sets.owners[~missed(targets, along)]] = False
            return float(radii[clear].max(initial=-np.inf))

        arrived = at(query.unreached) if query.unreached else math.inf
        return cls(list(map(at, query.targets)), list(map(during, query.between)), arrived)

    @property
    def least(self) -> float:
        """The smallest radius that matters, among those that there are."""
        return min(
            (each for each in {*self.at, *self.during, self.arrived} if each > 0), default=math.inf
        )


@dataclass(frozen=True, eq=False)
class TimedBasin:
    """A basin with the radii, for each step of one query, within which a run's rest is known."""

    basin: Basin
    clearance: Clearance
    #: It meets no later target, other than that of a miss.
    safe: Floats
    #: It is in the set to reach at a later step.
    arriving: Floats

    @classmethod
    def of(cls, basin: Basin, clearance: Clearance) -> "TimedBasin":
        before, safe, arriving = cache(basin.before), [math.inf], [-math.inf]
        for at, during in zip(clearance.at[:0:-1], clearance.during[:0:-1], strict=True):
            safe.append(min(during, before(min(at, safe[-1]))))
            arriving.append(before(max(clearance.arrived, arriving[-1])))
        return cls(basin, clearance, np.array(safe[::-1]), np.array(arriving[::-1]))


def retired(
    basins: Sequence[TimedBasin],
    states: TaylorModels,
    t: int | None = None,
    missing: Bools | bool = False,
) -> Bools:
    """Say from which sets of states at step t, or at any step, no run meets a later target.

    Those that are `missing` have yet to get to the query's set to reach.
    """
    done = np.zeros(len(states.remainder), np.bool_)
    for each in basins:
        when = slice(None) if t is None else t
        shape, safe = each.basin.shape, np.full(done.size, each.safe[when].min())
        limits = np.where(missing, np.minimum(safe, each.arriving[when].min()), safe)
        if (near := shape.radii(states.centre) < limits).any():
            done[near] |= shape.greatest(states[near]) < limits[near]
    return done


def steps_to_arrive(basins: Sequence[TimedBasin], states: TaylorModels) -> float:
    """Return a number of steps within which every run from these sets is in the set to reach."""
    steps = np.full(len(states.remainder), np.inf)
    for each in basins:
        enough = each.basin.shape.greatest(states)[:, None] < each.arriving[::-1]
        steps = np.minimum(steps, np.where(enough.any(axis=1), enough.argmax(axis=1), np.inf))
    return float(steps.max(initial=0.0))


def stepped(domain: TaylorDomain, states: TaylorModels, deadline: Deadline) -> TaylorSets:
    """Take one step from each set, under all noise and after every action that may matter."""
    count, argmax = len(states.remainder), domain.query.dynamics.argmax
    sets = domain.sets(states)
    if argmax is not None and not domain.query.dynamics.memoryless:
        sets = sets[np.tile(np.arange(count), len(argmax.inputs))]
        sets.previous = np.arange(len(argmax.inputs)).repeat(count)
    sets = Flowpipe(domain, sets, [1], deadline).last()
    domain.count(sets)
    return sets


def greatest_norm(values: TaylorModels) -> Floats:
    """Bound the Euclidean norm of each set's values."""
    centre, spans, remainder = values.centre, values.terms[1:], values.remainder
    along = np.abs((spans * centre).sum(axis=2)).sum(axis=0) + (np.abs(centre) * remainder).sum(1)
    lengths = np.linalg.norm(spans, axis=2).sum(axis=0) + np.linalg.norm(remainder, axis=1)
    spread = np.minimum(lengths, np.linalg.norm(values.radius, axis=1))
    norms = np.sqrt((centre * centre).sum(axis=1) + 2 * along + spread * spread)
    # Squares of smaller numbers than this underflow.
    return np.asarray(
        np.minimum(norms, np.linalg.norm(values.size, axis=1)) * (1 + NORM_PADDING) + 1e-150
    )
