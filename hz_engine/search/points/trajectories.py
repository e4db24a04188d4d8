"""Simulating many runs of a nonlinear query at once, and the gradients of their scores."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.polyhedron import Polyhedron, faces
from hz_engine.numerics.tolerances import COUPLING, KINK
from hz_engine.programs import effort
from hz_engine.programs.query import Query, Targets, Witness
from hz_engine.programs.steps import hull
from hz_engine.reach.curved_source import curves_of
from hz_engine.reach.integration import ROUGH, DenseOutput, Integrator
from hz_engine.search.points.confirmation import OF_GAP, RunValidator
from hz_engine.search.points.runs import Runs, Trial

#: The integrator's tolerance for a run that was lost.
FINE = 1e-11
#: A run has left a set only if it is out by this share of its states, which integrators agree on.
CLEARLY = 1e-9
#: A period is looked at in so many places, and then so many times more closely around the best.
SAMPLES, ZOOMS = 9, 8
#: The step of a difference quotient, as a share of the value.
NUDGE = 1e-7


class Period(NamedTuple):
    """How the runs began a period, and the shares of it at which they did best and missed least."""

    states: Floats
    previous: Ints
    best: Floats
    closest: Floats


@dataclass
class Course(Trial):
    periods: list[Period] = field(default_factory=list)
    #: The step at which each run had its miss.
    closest: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    #: For how many steps each run has not been in the set that it must reach.
    arrivals: Ints = field(default_factory=lambda: np.empty(0, np.intp))


def runs_of(query: Query, steps: range | None = None) -> Runs:
    return (Runs if query.staged else LoopRuns)(query, steps)


class LoopRuns(Runs):
    """Its numbers only guide the search: in continuous time, enclosures confirm a witness."""

    def __init__(self, query: Query, steps: range | None = None, accuracy: float = ROUGH) -> None:
        super().__init__(query, steps)
        self._integrator, self._deadline = Integrator(self.query.dynamics, accuracy), Deadline()
        #: The first step and the first run that the last simulation could not follow.
        self._lost: tuple[int, int] | None = None

    @property
    def lost(self) -> bool:
        """Whether the last simulation had a run that it could not follow."""
        return self._lost is not None

    def retried(self, runs: Floats, deadline: Deadline) -> tuple[Witness | None, int | None]:
        """Follow a run that the last simulation lost again, since it may only need more substeps.

        Return it if it is an answer, and the step at which it is still undefined.
        """
        if self._lost is None:
            return None, None
        exact = LoopRuns(self.query, range(self._lost[0] + 1), FINE)
        exact.record = self.record
        found = exact.best(runs[self._lost[1], None], 0.0, deadline)
        return found, None if exact._lost is None else exact._lost[0]

    def inside(self, runs: Floats) -> Floats:
        """Move the runs onto the polytopes too, which random numbers miss if they are thin."""
        runs, n = super().inside(runs), self._source.dim
        for box, part in zip(self._boxes, (runs[:, :n], runs[:, n:]), strict=False):
            if box.h.size:
                part[:] = _pulled_in(box, part.reshape(-1, box.dim)).reshape(part.shape)
        if (curves := curves_of(self.query)) is not None:
            runs[:, :n] = curves.pulled_in(runs[:, :n])
        return runs

    def _off_curves(self, runs: Floats) -> Floats:
        if (curves := curves_of(self.query)) is None:
            return np.zeros(len(runs))
        self.effort += effort.of_arrays(3 * len(curves.condition.instructions), 0)
        return curves.strays(runs[:, : self._source.dim])

    def witness(self, runs: Floats, trial: Trial, tolerance: float = 0.0) -> Witness | None:
        found = super().witness(runs, trial, tolerance)
        if found is None or self.query.dynamics.dt is None or not found.step:
            return found
        if found.score <= self.record + OF_GAP * (self.query.gap or 0.0):
            return None
        record, self.record = self.record, found.score
        run = np.concatenate([found.start, *(each for each in found.noises if each is not None)])
        return self._confirmed(run, found.step, tolerance, record)

    def confirmed(self, run: Floats, step: int, tolerance: float) -> Witness | None:
        """Ask the validated flow about a run up to a step, since simulation misses brief visits."""
        parts = zip(self._boxes, self._columns(), strict=True)
        if any(box.h.size and _beyond(box, run[None, at]).max() > 0 for box, at in parts):
            return None
        if self._off_curves(run[None]) > 0:
            return None
        return self._confirmed(run, step, tolerance, self.record)

    def _confirmed(self, run: Floats, step: int, tolerance: float, record: float) -> Witness | None:
        confirmation, steps = RunValidator(self.query), range(self.steps.start, step + 1)
        found = confirmation.witness(run, steps, tolerance, self._deadline, record)
        self.effort += confirmation.effort
        return found

    @np.errstate(all="ignore")
    def simulate(
        self,
        runs: Floats,
        tolerance: float = 0.0,
        deadline: Deadline | None = None,
        *,
        taped: bool = False,
        brief: bool = False,
    ) -> Course:
        """A `brief` one ends once no run can be an answer, and then has no scores for misses."""
        query, count, self._deadline = self.query, len(runs), deadline or Deadline()
        steps, targets, closest, arrivals = np.zeros((4, count), np.intp)
        # No tolerance lets a start be outside its curves: it could not be moved into them later.
        strays = np.where(self._off_curves(runs) > 0, np.inf, 0.0)
        trial = Course(steps, targets, np.full(count, -np.inf), strays, [], [], closest, arrivals)
        state, previous = runs[:, : self._source.dim], np.full(count, query.dynamics.first_action)
        for box, columns in zip(self._boxes, self._columns(), strict=True):
            if box.h.size:
                trial.strays = np.maximum(trial.strays, _beyond(box, runs[:, columns]).max(axis=1))
        miss, path, self._lost = np.full(count, np.inf), None, None
        for t in range(self.steps.stop):
            period = Period(state, previous, np.ones(count), np.ones(count))
            if t:
                state, previous, path = self._advance(state, previous, self._noise(runs, t))
            if self._lost is None and not (defined := self._defined(t, state)).all():
                watched = (trial.strays <= 0) & ((t <= query.last_watched) | (miss > 0))
                if (lost := watched & ~defined.all(axis=1)).any():
                    self._lost = t, int(lost.argmax())
            if query.unreached:
                now = self.query.scores(query.unreached, state).max(axis=0)
                if path is not None:
                    depth = partial(self._depth, query.unreached)
                    negated, period.closest[:] = _peak(path, depth, self._wanted(-miss))
                    now = np.minimum(now, -negated)
                trial.closest[now < miss] = t
                miss = np.where(miss < 0, np.fmin(miss, now), np.minimum(miss, now))
                trial.arrivals += ~(miss < 0)
            if t >= self.steps.start and query.targets[t]:
                scores = self._counted(query.targets[t], state, miss, tolerance)
                if path is not None and (lasting := query.between[t]):
                    height = partial(self._height, lasting)
                    period.best[:] = _peak(path, height, self._wanted(trial.scores))[1]
                    inside = self._counted(lasting, path(period.best[None])[0], miss, tolerance)
                    scores[: len(lasting)] = np.fmax(scores[: len(lasting)], inside)
                better = (best := scores.max(axis=0)) > trial.scores
                trial.scores[better], trial.steps[better] = best[better], t
                trial.targets[better] = scores.argmax(axis=0)[better]
            if taped:
                trial.periods.append(period)
            met = query.gap is None and ((trial.scores >= 0) & (trial.strays <= 0)).any()
            over = brief and t >= query.last_watched and (miss < 0).all()
            if met or over or (deadline is not None and deadline.passed):
                break
        return trial

    @np.errstate(all="ignore")
    def gradients(self, runs: Floats, trial: Trial, aims: Floats) -> tuple[Floats, Floats]:
        """Chain the difference quotients of the periods, from each run's target back."""
        assert isinstance(trial, Course)
        query, n, result = self.query, self._source.dim, np.zeros(runs.shape)
        last = len(query.targets[query.last]) - 1
        missing = (trial.steps == query.last) & (trial.targets == last) & bool(query.unreached)
        ends = np.minimum(np.where(missing, trial.closest, trial.steps), len(trial.periods) - 1)
        pull, columns = np.zeros((len(runs), n)), self._columns()
        for t in range(int(ends.max()), -1, -1):
            period, rows = trial.periods[t], np.flatnonzero(ends >= t)
            point = np.hstack([period.states, self._noise(runs, t)])[rows]
            sizes = np.abs(point)
            nudges = NUDGE * (sizes + 0.01 * sizes.max(axis=1, keepdims=True) + 1e-9)
            width = point.shape[1]
            nudged = point[:, None] + np.eye(width + 1, width) * nudges[:, None]
            state, each = nudged.reshape(-1, width), rows.repeat(width + 1)
            if t:
                state, _, path = self._advance(state[:, :n], period.previous[each], state[:, n:])
            values = (state * pull[each]).sum(axis=1)
            if (ending := ends[each] == t).any():
                if t and path is not None:
                    lasting = trial.targets < len(query.between[t])
                    shares = np.where(missing, period.closest, np.where(lasting, period.best, 1.0))
                    state = np.where(shares[each, None] < 1, path(shares[None, each])[0], state)
                if query.targets[t]:
                    scores = self.query.scores(query.targets[t], state)
                    own = np.minimum(trial.targets[each], len(scores) - 1)
                    values = np.where(ending, scores[own, np.arange(each.size)], values)
                if query.unreached:
                    misses = self._height(query.unreached, state)
                    values = np.where(ending & missing[each], misses, values)
            values = values.reshape(rows.size, width + 1)
            slopes = np.nan_to_num((values[:, :-1] - values[:, -1:]) / nudges, posinf=0, neginf=0)
            pull[rows] = slopes[:, :n]
            if width > n:
                result[rows, columns[t]] = slopes[:, n:]
        result[:, :n] = pull
        # As for linear runs, the length of the direction is that of the miss.
        short = np.nan_to_num(np.maximum(aims - trial.scores, 0.0), posinf=0.0)
        result *= np.where(trial.strays > 0, 0.0, np.where(short > 0, short, 1.0))[:, None]
        misses = np.where(trial.strays > 0, 0.0, short * short)
        for box, part in zip(self._boxes, columns, strict=True):
            if box.h.size:
                normals, offsets = faces(box)
                beyond = np.maximum(runs[:, part] @ normals.T - offsets, 0.0)
                result[:, part] -= beyond @ normals
                misses += (beyond * beyond).sum(axis=1)
        return result, misses

    def _defined(self, t: int, states: Floats) -> Bools:
        """Say which of each run's states are finite, and which of the formulas that t tests."""
        query = self.query
        if query.measure is not None and (used := query.measured(query.targets[t])) is not None:
            states = np.hstack([states, used.function(states)])
        return np.isfinite(states)

    def _columns(self) -> list[slice]:
        ends = np.cumsum([0, *(box.dim for box in self._boxes)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def _noise(self, runs: Floats, t: int) -> Floats:
        if (noise := self.query.steps[t].noise) is None:
            return runs[:, :0]
        width = hull(noise).dim
        return runs[:, self._source.dim + (t - 1) * width :][:, :width]

    def _advance(
        self, state: Floats, previous: Ints, noise: Floats
    ) -> tuple[Floats, Ints, DenseOutput | None]:
        dynamics = self.query.dynamics
        held, actions = dynamics.held(state, noise, previous)
        self.effort += effort.of_circuit(dynamics.policies[0], len(state), 8, 6)
        if dynamics.dt is None:
            self.effort += effort.of_arrays(80 + dynamics.operations, 0)
            return dynamics.plant_at(state, held), actions, None
        path = self._integrator(state, held)
        calls = 7 * (len(path.states) - 1) * (dynamics.operations + 20)
        self.effort += effort.of_arrays(300 + calls, 2 * calls * len(state))
        jump = noise[:, : state.shape[1]] if dynamics.jumps else 0.0
        return path.states[-1] + jump, actions, path

    def _wanted(self, records: Floats) -> float:
        """Return the value from which on a peak within a period is worth finding exactly."""
        return 0.0 if self.query.gap is None else float(records.max())

    def _counted(self, targets: Targets, states: Floats, miss: Floats, tolerance: float) -> Floats:
        """Return the scores, but negative for what only touches a strict target, or is lost."""
        scores = self.query.scores(targets, states, miss)
        if self.query.gap is None and targets.strict.any():
            depth = CLEARLY * _weights(targets, states.shape[1]).dot(np.abs(states.T))
            shallow = targets.strict[:, None] & (scores <= depth)
            scores = scores - shallow * (depth + 2 * tolerance + 1e-300)
        return np.where(np.isfinite(scores), scores, -np.inf)

    def _height(self, targets: Targets, states: Floats) -> Floats:
        highest: Floats = np.fmax.reduce(self.query.scores(targets, states))
        return highest

    def _depth(self, targets: Targets, states: Floats) -> Floats:
        return np.asarray(-self.query.scores(targets, states).max(axis=0))


def _weights(targets: Targets, n: int) -> Floats:
    """Return how much an error in each state may move each target's score."""
    normals, _, starts, _ = targets.stacked
    sizes = np.maximum.reduceat(np.abs(normals), starts)
    return np.asarray(sizes[:, :n] + np.maximum(sizes[:, n:].max(axis=1, keepdims=True), COUPLING))


def _beyond(P: Polyhedron, points: Floats) -> Floats:
    """Return how far each point is beyond each face, less what rounding can explain."""
    normals, offsets = faces(P)
    return np.asarray(points @ normals.T - offsets - KINK * np.abs(points) @ np.abs(normals.T))


def _pulled_in(P: Polyhedron, points: Floats) -> Floats:
    """Move each point onto its worst face, then along that onto the next worst, and so on."""
    (normals, offsets), span = faces(P), P.upper - P.lower
    lengths, fixed = np.linalg.norm(normals * span, axis=1) + 1e-100, list[Floats]()
    for _ in range(P.dim):
        heights = _beyond(P, points) / lengths
        worst, moving = heights.argmax(axis=1), heights.max(axis=1) > 0
        if not moving.any():
            break
        way = normals[worst] * span / lengths[worst, None]
        for each in fixed:
            way -= each * (each * way).sum(axis=1, keepdims=True)
        left = np.linalg.norm(way, axis=1)
        scale = (moving & (left > 1e-6)) / np.maximum(left, 1e-6)
        fixed.append(way * scale[:, None])
        height = ((points * normals[worst]).sum(axis=1) - offsets[worst]) / lengths[worst]
        points = points - fixed[-1] * span * (height * scale)[:, None]
    return points.clip(P.lower, P.upper)


def _peak(
    path: DenseOutput, value: Callable[[Floats], Floats], wanted: float
) -> tuple[Floats, Floats]:
    """Return each run's greatest value within a period, and the share at which it has it."""
    count, samples = path.states.shape[1], max(SAMPLES, 2 * len(path.states) - 1)
    first, last, runs = np.zeros(count), np.ones(count), np.arange(count)
    for _ in range(1 + ZOOMS):
        shares = first + np.linspace(0, 1, samples)[:, None] * (last - first)
        values = value(path(shares).reshape(samples * count, -1)).reshape(samples, count)
        best = np.fmax(values, -np.inf).argmax(axis=0)
        peaks, moments = values[best, runs], shares[best, runs]
        before, after = np.maximum(best - 1, 0), np.minimum(best + 1, samples - 1)
        rise = np.fmax.reduce(np.abs(values[1:] - values[:-1]))
        if not (peaks + rise >= wanted).any():
            break
        first, last, samples = shares[before, runs], shares[after, runs], SAMPLES
    return peaks, moments
