"""Taylor models as a domain, for loops with formulas, an argmax or continuous time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor import policies
from hz_engine.domains.taylor.branching import branches, joined
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.circuit import Circuit
from hz_engine.graphs.ops.affine import Affine, dense
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.polyhedron import Polyhedron, faces
from hz_engine.programs import effort
from hz_engine.programs.query import Query, Target, Targets
from hz_engine.programs.steps import hull
from hz_engine.reach.flow import Pace, Segment
from hz_engine.reach.horizon import (
    Corners,
    SetDomain,
)
from hz_engine.reach.readings import Readings

#: The generators that a set keeps from step to step: so many for each state, and so many more.
TAYLOR_GENERATORS = 4, 8
#: Splitting cannot make up for wrapping many noises, so each past the second adds so many.
NOISE_GENERATORS = 8
#: A batch is sized so that its widest array has about this many numbers, within these limits.
NUMBERS, BATCH = 250_000, (16, 256)
#: A box is split rather than followed along more sequences of actions than this.
MAX_BRANCHES = 16
#: The share of a set's radius that the remainders of all periods may add to the whole source.
REMAINDERS = 0.02
#: Branches multiply, so only this many are worked on between two looks at the clock.
AT_ONCE = 1024
#: A set is tried at so many instants of each segment for being inside a target.
INSTANTS = 33


@dataclass(eq=False)
class TaylorSets:
    """The states of the boxes that are still followed, with a row for each branch of each."""

    states: TaylorModels
    owners: Ints
    previous: Ints
    #: No run of the set has a greater miss.
    misses: Floats
    #: For each parameter and then each factor of noise so far, its share in the errors.
    branching_scores: Floats
    #: The share of each factor of noise in the set's size.
    noise: Floats
    #: In continuous time, the way through the last step. None for a selection from such sets.
    segments: list[Segment] | None = None

    def __len__(self) -> int:
        return self.owners.size

    def __getitem__(self, chosen: Ints | Bools | slice) -> "TaylorSets":
        rows = (each for name, each in vars(self).items() if name != "segments")
        return TaylorSets(*(each[chosen] for each in rows))


class TaylorDomain(SetDomain[TaylorSets]):
    """Its flows are as exact as suits boxes for which each side was halved about `depth` times.

    `linear` models have no parameters and no branching scores, so each is a zonotope. Where all
    runs start in the query's source, `flush` may be the query's. Steps before `first` are known
    to meet no target.
    """

    def __init__(
        self,
        query: Query,
        depth: float = 0.0,
        *,
        linear: bool = False,
        flush: Bools | None = None,
        first: int = 0,
    ) -> None:
        super().__init__(query)
        self._dynamics, self._source = query.dynamics, hull(query.source)
        self._depth, self._linear, self.flush, self.first = depth, linear, flush, first
        self.readings = Readings(query)
        #: For each owner, how far it is inside the source's slanted faces. Bounds on scores hold
        #: only for the runs that start inside them.
        self.room: TaylorModels | None = None
        #: The coordinates of the start that vary.
        self.axes = np.flatnonzero(self._source.lower < self._source.upper)
        noises = 0 if linear or (noise := query.steps[-1].noise) is None else hull(noise).dim
        #: The generators that a set keeps.
        self.budget = TAYLOR_GENERATORS[0] * self._source.dim + TAYLOR_GENERATORS[1]
        self.budget += NOISE_GENERATORS * max(noises - 2, 0)

    @cached_property
    def batch(self) -> int:
        """How many sets are best followed at once."""
        terms = self.budget + min(self.axes.size, 12) ** 2 // 2 + 2 * self.axes.size
        width = max(stage.b.size for each in self._dynamics.policies for stage in each.exact.folded)
        return int(np.clip(NUMBERS // (terms * width), *BATCH))

    @cached_property
    def _pace(self) -> Pace:
        finer = 0.5 ** min(self._depth, 20)
        relative = REMAINDERS / max(self.query.last, 10) * max(finer, 0.01)
        substeps = self.query.substeps * 2 ** min(2 + self._depth / 2, 7)
        return Pace(relative, max(1e-7 * finer**2, 1e-13), int(substeps))

    def enclose(self, lower: Floats, upper: Floats) -> TaylorSets:
        if self._linear:
            return self.sets(TaylorModels.of_intervals(lower, upper).absorbed())
        return self.sets(TaylorModels.of_boxes(lower, upper, self.axes))

    def sets(self, states: TaylorModels) -> TaylorSets:
        """Begin to follow these sets."""
        count = len(states.remainder)
        previous, misses = np.full(count, self._dynamics.first_action), np.full(count, np.inf)
        branching_scores = np.zeros((count, states.parameters))
        return TaylorSets(
            states, np.arange(count), previous, misses, branching_scores, np.zeros((count, 0))
        )

    def reduce(self, sets: TaylorSets) -> TaylorSets:
        states = sets.states.absorbed() if sets.states.remainder.any() else sets.states
        return replace(sets, states=states.reduced(self.budget), segments=None)

    def mapped(self, sets: TaylorSets, affine: Affine) -> TaylorSets:
        return replace(sets, states=sets.states.mapped(dense(affine.W), affine.b), segments=None)

    def box(self, sets: TaylorSets) -> Corners:
        return sets.states.box()

    def zonotope(self, sets: TaylorSets) -> Floats:
        assert not sets.states.parameters
        return sets.states.absorbed().terms[:, 0]

    def scores(self, sets: TaylorSets, targets: Targets, level: float) -> Floats:
        if not targets:
            return np.full(len(sets), -np.inf)
        return self.readings.bounds(targets, sets.states, sets.misses, self._room(sets))

    def _room(self, sets: TaylorSets) -> TaylorModels | None:
        return None if self.room is None else self.room[sets.owners]

    def bound(self, sets: TaylorSets, t: int, level: float) -> Floats:
        """It also lowers the sets' misses by what this step shows."""
        query, readings, segments = self.query, self.readings, sets.segments
        assert segments is not None
        if query.unreached:
            sets.misses = readings.misses(sets.states, segments, sets.misses, level, self._depth)
        bounds = np.full(len(sets), -np.inf)
        if t >= self.first:
            bounds = self.scores(sets, query.targets[t], level)
            for segment in segments if query.between[t] else ():
                flush = self.flush if t == 1 and segment is segments[0] else None
                bounds = readings.along(
                    query.between[t], segment, bounds, level, self._depth, flush, self._room(sets)
                )
        self.count(sets)
        return bounds

    def count(self, sets: TaylorSets) -> None:
        """Add the work of the step that gave these sets to the effort. `bound` does so itself."""
        pace, readings = self._pace, self.readings
        calls = 150 + pace.calls + readings.calls
        self.effort += effort.of_arrays(calls, pace.elements + 20 * sets.states.terms.size)
        pace.calls = pace.elements = readings.calls = 0

    def inside(self, sets: TaylorSets, t: int) -> Bools:
        inside, lasting = self._inside(self.query.targets[t], sets.states), self.query.between[t]
        for segment in (sets.segments or ()) if lasting else ():
            inside |= self._passing(lasting, segment)
        return inside

    def lost(self, sets: TaylorSets) -> Bools:
        return np.asarray(self.crowded(sets) | ~(sets.states.radius < 1e150).all(axis=1))

    def crowded(self, sets: TaylorSets) -> Bools:
        """Say which sets have an owner with too many sequences of actions."""
        return np.bincount(sets.owners)[sets.owners] > MAX_BRANCHES * (1 + self._depth)

    def step(self, sets: TaylorSets, t: int, noise: Corners, deadline: Deadline) -> TaylorSets:
        if not t:
            return replace(sets, segments=[])
        dynamics, pace, known = self._dynamics, self._pace, sets.states
        n, noises = self._source.dim, noise[0].shape[1]
        of_noise = slice(len(known.terms), len(known.terms) + noises)
        if noises:
            known = known.beside(TaylorModels.of_intervals(*noise)).absorbed(n)
        scores = np.hstack([sets.branching_scores, np.zeros((len(sets), noises))])
        sets, seen = replace(sets, states=known, branching_scores=scores, segments=None), known
        if dynamics.observation_formulas is not None:
            sets, seen, _ = self._branched(dynamics.observation_formulas, sets, of_noise, deadline)
            known, seen = sets.states, seen.beside(sets.states[:, n:])
        of_policy = slice(len(known.terms), None)
        if dynamics.argmax is None:
            inputs, branching_scores = self._policy(seen, dynamics.policy(0))
            known = known.beside(_compact(inputs, len(known.terms)))
        else:
            rows, actions, chosen, branching_scores = self._choices(sets, seen, deadline)
            sets, branching_scores = replace(sets[rows], previous=actions), branching_scores[rows]
            inputs = TaylorModels.of_intervals(chosen, chosen)
            if dynamics.carried is not None:
                carried = self._policy(seen, dynamics.carried)[0]
                inputs = inputs.beside(_compact(carried, len(known.terms))[rows])
            known = sets.states.beside(inputs)
        sets.states, segments = known, list[Segment]()
        if dynamics.dt is None:
            sets, states, rows = self._branched(dynamics.plant_formulas, sets, of_noise, deadline)
            early, errors, branching_scores = states, states.remainder, branching_scores[rows]
        else:
            flow = dynamics.flow
            if dynamics.held_jumps is not None:
                formulas, flow = dynamics.held_jumps
                sets, levels, rows = self._branched(formulas, sets, of_noise, deadline)
                known, branching_scores = sets.states.beside(levels), branching_scores[rows]
            states, segments, errors = flow.period(known, pace, deadline, self.budget)
            early = segments[0].end() if len(segments) > 1 else states
        if dynamics.jumps:
            states = _jumped(states, known[:, n : 2 * n])
        if self._linear:
            return replace(sets, states=states, segments=segments)

        # What came in with this step, as a share of the new set's radius.
        scale = 1 / (states.radius + 1e-300)
        felt = np.abs(early.terms[of_noise.start : len(known.terms)]) * (
            scale * max(len(segments), 1)
        )
        by_policy = felt[of_policy.start - of_noise.start :].sum(axis=(0, 2))
        if dynamics.argmax is not None:
            by_policy = np.ones(len(sets))
        fresh = np.minimum(felt[:noises].mean(axis=2).T, 1.0)
        older = sets.noise * np.maximum(1 - fresh.sum(axis=1, keepdims=True), 0.0)
        sets = replace(sets, states=states, noise=np.hstack([older, fresh]), segments=segments)
        errors = errors * scale
        added = _by_plant(states, errors) + branching_scores * by_policy[:, None]
        added = np.hstack([added, sets.noise * (errors.sum(axis=1) + by_policy)[:, None]])
        added = np.where(np.isfinite(added), added, 0.0)
        sets.branching_scores = sets.branching_scores + added
        return sets

    def _branched(
        self, formulas: Formulas, sets: TaylorSets, of_noise: slice, deadline: Deadline
    ) -> tuple[TaylorSets, TaylorModels, Ints]:
        """Part the sets at the formulas' jumps. Return them, the values, and their old rows."""
        starts = deadline.watched(range(0, len(sets), AT_ONCE))
        found = joined([branches(formulas, sets.states[k : k + AT_ONCE], k) for k in starts])
        self._pace.calls += found.calls
        if found.sets.size == len(sets) and not found.shares.any():
            return sets, found.outputs, found.sets
        sets, count = replace(sets[found.sets], states=found.inputs), found.inputs.parameters
        if not self._linear:
            older = found.shares[:, found.inputs.named : of_noise.start].sum(axis=1, keepdims=True)
            each = found.shares[:, 1 : 1 + count], sets.noise * older, found.shares[:, of_noise]
            sets.branching_scores += np.hstack(each)
        return sets, found.outputs, found.sets

    def _policy(self, seen: TaylorModels, circuit: Circuit) -> tuple[TaylorModels, Floats]:
        self.effort += effort.of_circuit(
            circuit, seen.terms[..., 0].size + 40 * len(seen.remainder), 70, 5
        )
        self.effort += effort.of_arrays(*circuit.rounding_effort(len(seen.remainder)))
        return policies.enclosed(circuit, seen)

    def _choices(
        self, sets: TaylorSets, seen: TaylorModels, deadline: Deadline
    ) -> tuple[Ints, Ints, Floats, Floats]:
        """Return the set, action and input of each possibility, and each set's branching scores."""
        argmax, previous, parts = self._dynamics.argmax, sets.previous, []
        assert argmax is not None
        branching_scores = np.zeros((previous.size, seen.parameters))
        for action in np.flatnonzero(np.bincount(previous)).tolist():
            alike = np.flatnonzero(previous == action)
            for rows in np.split(alike, range(AT_ONCE, alike.size, AT_ONCE)):
                deadline.check()
                scores = self._policy(seen[rows], self._dynamics.policy(action))[0]
                found = argmax.choices(scores, sets.states[rows, : self._source.dim], action)
                parts.append((rows[found.sets], found.actions, found.inputs))
                branching_scores[rows] = found.branching_scores
        rows, actions, inputs = map(np.concatenate, zip(*parts, strict=True))
        return rows, actions, inputs, branching_scores

    def _passing(self, targets: Targets, segment: Segment) -> Bools:
        """Try each set at the instant at which its centre is deepest in a target."""
        centres, shares = segment.coefficients.centre, np.linspace(0, 1, INSTANTS)
        points = np.vander(shares, centres.shape[1], increasing=True) @ centres
        scores = self.query.scores(targets, points.reshape(len(centres) * INSTANTS, -1))
        scores = scores.max(axis=0).reshape(-1, INSTANTS)
        inside = np.asarray(scores.max(axis=1) > 0)
        if (sets := np.flatnonzero(inside)).size:
            instants = segment.around(sets, shares[scores[sets].argmax(axis=1)], 0.0)
            inside[sets] = self._inside(targets, instants)
        return inside

    def _inside(self, targets: Targets, states: TaylorModels) -> Bools:
        inside = np.zeros(len(states.remainder), np.bool_)
        for normals, offsets in (target.faces for target in targets):
            if not normals[:, -1].any():
                sides = zip(-normals[:, None], -offsets[:, None], strict=True)
                outside = Targets(Target(polyhedron.halfspaces(*side)) for side in sides)
                inside |= self.readings.bounds(outside, states) < 0
        return inside


def beyond(P: Polyhedron, states: TaylorModels) -> Bools:
    """Say which sets are wholly beyond a face of a polyhedron."""
    if not P.h.size:
        return np.zeros(len(states.remainder), np.bool_)
    normals, offsets = faces(P)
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
