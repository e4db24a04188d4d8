"""Carrying a batch of boxes through all steps of a nonlinear query, as Taylor models."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor import policies
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.polyhedron import Polyhedron, faces
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.flow import Pace, Segment
from hz_engine.reach.readings import Readings
from hz_engine.reach.subsumption import SPACING, SubsumptionCache

#: The generators that a set keeps from step to step: so many for each state, and so many more.
GENERATORS = 4, 8
#: A batch is sized so that its widest array has about this many numbers, within these limits.
NUMBERS, BATCH = 250_000, (16, 256)
#: A box is split rather than followed along more sequences of actions than this.
MAX_BRANCHES = 16
#: The share of a set's radius that the remainders of all periods may add to the whole source.
REMAINDERS = 0.02
#: A factor's share in a score counts this much beside its share in the errors.
SIZE_SCORE = 0.002
#: A factor's branching score fades once it has been cut this many times finer than another.
UNEVEN = 64
#: Branches multiply, so only this many are worked on between two looks at the clock.
AT_ONCE = 1024
#: A share in the errors below this is that of rounding.
FADING = 1e-6


class Swept(NamedTuple):
    """For each box."""

    #: No run has a greater score. It is infinite where the sweep stopped early.
    bounds: Floats
    #: The first step at which a run may reach the level, or the number of steps.
    steps: Ints
    #: For each factor, how much splitting it is likely to help.
    branching_scores: Floats
    #: Whether a bound overflowed, or left the domain of a function.
    lost: Bools


#: Branches multiply, so only this many are worked on between two looks at the clock.
AT_ONCE = 1024


class Aim(NamedTuple):
    """What a sweep is to show, and how exactly: the arguments of `Sweep.__call__`."""

    level: float
    deadline: Deadline
    depth: float
    first: int


@dataclass(eq=False)
class Sets:
    """The states of the boxes that are still followed, with a row for each sequence of actions."""

    states: TaylorModels
    owners: Ints
    previous: Ints
    #: No run of the set has a greater miss.
    misses: Floats
    #: For each parameter and then each factor of noise so far, its share in the errors.
    branching_scores: Floats
    #: The share of each factor of noise in the set's size.
    noise: Floats

    def __len__(self) -> int:
        return self.owners.size

    def __getitem__(self, chosen: Ints | Bools | slice) -> "Sets":
        return Sets(*(each[chosen] for each in vars(self).values()))


class Sweep:
    """Boxes are rows of a start and then each step's noise, as `Runs` has them."""

    def __init__(self, query: Query) -> None:
        self.query, self._dynamics, self._source = query, query.dynamics, hull(query.source)
        self._readings, self.effort = Readings(query), 0.0
        #: The coordinates of the start that vary.
        self.axes = np.flatnonzero(self._source.lower < self._source.upper)
        self._noise = noise = None if (given := query.steps[-1].noise) is None else hull(given)
        self._noises = 0 if noise is None else noise.dim
        boxes = [self._source] if noise is None else [self._source, *[noise] * query.last]
        self._whole = np.hstack([[box.lower, box.upper] for box in boxes])
        self.subsumption = SubsumptionCache()
        self._budget = GENERATORS[0] * self._source.dim + GENERATORS[1]
        terms = self._budget + min(self.axes.size, 12) ** 2 // 2 + 2 * self.axes.size
        width = max(stage.b.size for each in self._dynamics.policies for stage in each.folded)
        #: How many boxes are best swept at once.
        self.batch = int(np.clip(NUMBERS // (terms * width), *BATCH))

    @np.errstate(all="ignore")
    def __call__(
        self,
        lower: Floats,
        upper: Floats,
        level: float,
        deadline: Deadline,
        depth: float = 0.0,
        first: int = 0,
    ) -> Swept:
        """Bound the scores from step `first` on. A box is safe if its bound is below the level.

        `depth` is about how often each coordinate of the source was halved to get these boxes.
        """
        n, aim = self._source.dim, Aim(level, deadline, depth, first)
        states = TaylorModels.of_boxes(lower[:, :n], upper[:, :n], self.axes)
        empty = _misses(self._source, states)
        if self._noise is not None and self._noise.h.size and self.query.last:
            each = (ends[:, n:].reshape(-1, self._noises) for ends in (lower, upper))
            empty |= (
                _misses(self._noise, TaylorModels.of_intervals(*each))
                .reshape(len(lower), -1)
                .any(1)
            )
        sets = self.sets(states)[~empty]
        swept = self._swept(sets, 0, lower, upper, aim)
        branching_scores = np.zeros(lower.shape)
        branching_scores[:, self.axes], branching_scores[:, n:] = np.hsplit(
            swept.branching_scores, [self.axes.size]
        )
        return swept._replace(branching_scores=self._evened(branching_scores, lower, upper))

    def _swept(self, sets: Sets, since: int, lower: Floats, upper: Floats, aim: Aim) -> Swept:
        """Take the steps from `since` on. Branching scores are for parameters and noise."""
        query, n, count, level = self.query, self._source.dim, len(lower), aim.level
        branching_scores = np.zeros((count, sets.states.parameters + lower.shape[1] - n))
        ends, lost = np.full(count, len(query.steps)), np.zeros(count, np.bool_)
        swept, pace = (
            Swept(np.full(count, -np.inf), ends, branching_scores, lost),
            self.pace(aim.depth),
        )
        peak, size = np.zeros(n), 0.0
        for t in range(since, query.last + 1):
            if not len(sets):
                break
            aim.deadline.check()
            columns = slice(n + (t - 1) * self._noises, n + t * self._noises) if t else slice(0)
            noise = lower[sets.owners, columns], upper[sets.owners, columns]
            sets, bounds = self.step(sets, t, noise, pace, aim)
            radius, linear = sets.states.radius, sets.states.extents[0]
            size = max(size, np.fmax.reduce(np.abs(sets.states.centre) + linear, None, initial=0.0))
            widest = radius.max(axis=1)
            swept.lost[sets.owners[~(widest < 1e150) | (bounds == np.inf)]] = True
            # It is cheaper to split than to go on with a set that is far larger than any state.
            most = 1e150 if self._noises or not size else min(size * 2 ** (1 + aim.depth), 1e150)
            bounds[~(widest < most)] = np.inf
            if len(sets) > MAX_BRANCHES and self._dynamics.argmax is not None:
                bounds[np.bincount(sets.owners)[sets.owners] > MAX_BRANCHES * (1 + aim.depth)] = (
                    np.inf
                )
            self._note(swept, sets, bounds, t, level)
            going = swept.bounds[sets.owners] < np.inf
            if t >= query.last_watched:
                going &= ~_finished(swept, sets, sets.misses, level)
            sets = sets if going.all() else sets[going]
            if not since and self._dynamics.argmax is None and t + 2 * SPACING <= query.last:
                peak = np.maximum(peak, radius[going].mean(axis=0)) if len(sets) else peak
                if t and not t % SPACING:
                    follow = partial(self._from_box, t, aim)
                    later = self.subsumption.bounds(t, sets.states, peak, level, follow)
                    sets = sets[~_finished(swept, sets, later, level)]
        return swept

    def _note(self, swept: Swept, sets: Sets, bounds: Floats, t: int, level: float) -> None:
        """Take in the bounds of a step, and keep the branching scores of each box's worst."""
        worse = bounds > swept.bounds[sets.owners]
        if (rows := np.flatnonzero(worse & (bounds >= level))).size:
            failed = sets[rows[bounds[rows].argsort()]]
            sizes = np.hstack([self._readings.shares(t, failed.states), failed.noise])
            branching_scores = failed.branching_scores + SIZE_SCORE * np.nan_to_num(sizes)
            swept.branching_scores[failed.owners, : branching_scores.shape[1]] = branching_scores
            swept.steps[failed.owners] = np.minimum(swept.steps[failed.owners], t)
        np.maximum.at(swept.bounds, sets.owners, bounds)
        if rows.size and self.query.gap is None and t < self.query.last:
            swept.bounds[swept.bounds >= level] = np.inf

    def _from_box(self, t: int, aim: Aim, lower: Floats, upper: Floats) -> float:
        """Bound the scores after step t of the runs that are in a box then, under any noise."""
        states = TaylorModels.of_boxes(lower[None], upper[None], np.arange(lower.size))
        least, most = self._whole[:, None]
        return float(self._swept(self.sets(states), t + 1, least, most, aim).bounds[0])

    def _evened(self, branching_scores: Floats, lower: Floats, upper: Floats) -> Floats:
        """Score the faces of the source that cut a box too, and let no factor take every split."""
        n, source, widths = self._source.dim, self._source, upper - lower
        if source.h.size:
            spans = widths[:, None, :n] * np.abs(source.H) / 2
            reach = spans.sum(axis=2)
            cut = (lower + widths / 2)[:, :n] @ source.H.T + reach > source.h
            branching_scores[:, :n] += SIZE_SCORE * (
                spans * (cut / (reach + 1e-300))[..., None]
            ).sum(axis=1)
        shares = widths / (self._whole[1] - self._whole[0] + 1e-300)
        # A set that was lost before it had any errors to speak of says nothing about any factor.
        branching_scores += shares * (branching_scores.max(axis=1, keepdims=True) < FADING)
        widest = np.where(branching_scores > 0, shares, 0.0).max(axis=1, keepdims=True)
        return np.asarray(branching_scores * np.minimum(UNEVEN * shares / (widest + 1e-300), 1.0))

    def sets(self, states: TaylorModels) -> Sets:
        """Begin to follow these sets."""
        count = len(states.remainder)
        previous, misses = np.full(count, self._dynamics.first_action), np.full(count, np.inf)
        branching_scores = np.zeros((count, states.parameters))
        return Sets(
            states, np.arange(count), previous, misses, branching_scores, np.zeros((count, 0))
        )

    def pace(self, depth: float) -> Pace:
        finer = 0.5 ** min(depth, 20)
        relative = REMAINDERS / max(self.query.last, 10) * max(finer, 0.01)
        substeps = self.query.substeps * 2 ** min(2 + depth / 2, 7)
        return Pace(relative, max(1e-7 * finer**2, 1e-13), int(substeps))

    def step(
        self, sets: Sets, t: int, noise: tuple[Floats, Floats], pace: Pace, aim: Aim
    ) -> tuple[Sets, Floats]:
        """Return the sets after step t, and a bound on the scores of each during that step."""
        query, readings, (level, deadline, depth, first) = self.query, self._readings, aim
        segments: list[Segment] = []
        if t:
            sets, segments = self.advanced(sets, TaylorModels.of_intervals(*noise), pace, deadline)
        if query.unreached:
            sets.misses = readings.misses(sets.states, segments, sets.misses, level, depth)
        bounds = np.full(len(sets), -np.inf)
        if t >= first and query.targets[t]:
            bounds = readings.bounds(query.targets[t], sets.states, sets.misses)
            for segment in segments if query.between[t] else ():
                flush = query.flush if t == 1 and segment is segments[0] else None
                bounds = readings.along(query.between[t], segment, bounds, level, depth, flush)
        calls = 150 + pace.calls + readings.calls
        self.effort += effort.of_arrays(calls, pace.elements + 20 * sets.states.terms.size)
        pace.calls = pace.elements = readings.calls = 0
        return sets, bounds

    def advanced(
        self, sets: Sets, noise: TaylorModels, pace: Pace, deadline: Deadline
    ) -> tuple[Sets, list[Segment]]:
        """Return the sets a period later, and in continuous time the segments on the way."""
        dynamics, n = self._dynamics, self._source.dim
        known = sets.states.absorbed().reduced(self._budget)
        of_noise = slice(len(known.terms), len(known.terms) + self._noises)
        if self._noises:
            known = known.beside(noise).absorbed(n)
        of_policy = slice(len(known.terms), None)
        if dynamics.argmax is None:
            inputs, branching_scores = self._policy(known, 0)
            known = known.beside(_compact(inputs, len(known.terms)))
        else:
            rows, actions, chosen, branching_scores = self._choices(known, sets.previous, deadline)
            sets, branching_scores = replace(sets[rows], previous=actions), branching_scores[rows]
            known = known[rows].beside(TaylorModels.of_intervals(chosen, chosen))
        segments: list[Segment] = []
        if dynamics.dt is None:
            states = early = self._next(known, deadline)
            errors = states.remainder
            pace.calls += dynamics.plant_formulas.calls
        else:
            states, segments, errors = dynamics.flow.period(known, pace, deadline, self._budget)
            early = segments[0].end() if len(segments) > 1 else states
        if dynamics.jumps:
            states = _jumped(states, known[:, n : 2 * n])

        # What came in with this step, as a share of the new set's radius.
        scale = 1 / (states.radius + 1e-300)
        felt = np.abs(early.terms[of_noise.start : len(known.terms)]) * (
            scale * max(len(segments), 1)
        )
        by_policy = felt[of_policy.start - of_noise.start :].sum(axis=(0, 2))
        if dynamics.argmax is not None:
            by_policy = np.ones(len(sets))
        fresh = np.minimum(felt[: self._noises].mean(axis=2).T, 1.0)
        older = sets.noise * np.maximum(1 - fresh.sum(axis=1, keepdims=True), 0.0)
        sets = replace(sets, states=states, noise=np.hstack([older, fresh]))
        errors = errors * scale
        added = _by_plant(states, errors) + branching_scores * by_policy[:, None]
        added = np.hstack([added, sets.noise * (errors.sum(axis=1) + by_policy)[:, None]])
        added = np.where(np.isfinite(added), added, 0.0)
        added[:, : sets.branching_scores.shape[1]] += sets.branching_scores
        sets.branching_scores = added
        return sets, segments

    def _next(self, known: TaylorModels, deadline: Deadline) -> TaylorModels:
        formulas, count = self._dynamics.plant_formulas, len(known.remainder)
        if count <= AT_ONCE:
            return formulas(known)
        parts = [
            formulas(known[k : k + AT_ONCE]) for k in deadline.watched(range(0, count, AT_ONCE))
        ]
        terms = np.concatenate([each.terms for each in parts], axis=1)
        return TaylorModels(
            terms, np.concatenate([each.remainder for each in parts]), known.parameters
        )

    def _policy(self, known: TaylorModels, previous: int) -> tuple[TaylorModels, Floats]:
        dynamics, n = self._dynamics, self._source.dim
        if dynamics.observation_formulas is not None:
            seen = dynamics.observation_formulas(known[:, :n])
            known = seen.beside(known[:, n:])
        circuit = dynamics.policy(previous)
        self.effort += effort.of_circuit(
            circuit, known.terms[..., 0].size + 40 * len(known.remainder), 70, 5
        )
        return policies.enclosed(circuit, known)

    def _choices(
        self, known: TaylorModels, previous: Ints, deadline: Deadline
    ) -> tuple[Ints, Ints, Floats, Floats]:
        """Return the set, action and input of each possibility, and each set's branching scores."""
        argmax, parts = self._dynamics.argmax, []
        assert argmax is not None
        branching_scores = np.zeros((previous.size, known.parameters))
        for action in np.flatnonzero(np.bincount(previous)).tolist():
            alike = np.flatnonzero(previous == action)
            for rows in np.split(alike, range(AT_ONCE, alike.size, AT_ONCE)):
                deadline.check()
                own = known[rows]
                scores = self._policy(own, action)[0]
                found = argmax.choices(scores, own[:, : self._source.dim], action)
                parts.append((rows[found.sets], found.actions, found.inputs))
                branching_scores[rows] = found.branching_scores
        rows, actions, inputs = map(np.concatenate, zip(*parts, strict=True))
        return rows, actions, inputs, branching_scores


def _finished(swept: Swept, sets: Sets, later: Floats, level: float) -> Bools:
    """Say which sets' later scores are below the level, and take those bounds in."""
    done = later < level
    np.maximum.at(swept.bounds, sets.owners[done], later[done])
    return done


def _misses(source: Polyhedron, states: TaylorModels) -> Bools:
    """Say which sets are wholly beyond a face."""
    if not source.h.size:
        return np.zeros(len(states.remainder), np.bool_)
    normals, offsets = faces(source)
    return np.asarray((states.mapped(-normals, offsets).greatest() < 0).any(axis=1))


def _compact(inputs: TaylorModels, shared: int) -> TaylorModels:
    """Put the errors that only the inputs have into a few generators."""
    own = TaylorModels(np.concatenate([inputs.terms[:1], inputs.terms[shared:]]), inputs.remainder)
    if (width := inputs.remainder.shape[1]) == 1:
        return TaylorModels(inputs.terms[:shared], own.radius, inputs.parameters).absorbed()
    own = own.absorbed().reduced(3 * width)
    terms = np.concatenate([inputs.terms[:shared], own.terms[1:]])
    return TaylorModels(terms, own.remainder, inputs.parameters)


def _jumped(states: TaylorModels, noise: TaylorModels) -> TaylorModels:
    """Add noise that comes at the end of a period, and so is independent of the flow."""
    n = states.remainder.shape[1]
    both = states.beside(TaylorModels.of_intervals(*noise.box()))
    return both.mapped(np.hstack([np.eye(n), np.eye(n)]))


def _by_plant(states: TaylorModels, errors: Floats) -> Floats:
    """Divide each state's error among the parameters, by how much each one bends that state."""
    shares = 1e-3 * np.abs(states.linear)
    if states.curved:
        shares = shares + states.bending()
    weights = errors * states.extents[0] / (states.radius * shares.sum(axis=0) + 1e-300)
    branching_scores: Floats = (shares * weights).sum(axis=2).T
    return branching_scores
