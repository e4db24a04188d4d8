"""Simulating many runs of a query at once, and the gradients of their scores."""

from dataclasses import dataclass, field

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.polyhedron import Polyhedron, excess, faces
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs import effort
from hz_engine.programs.query import Query, Witness
from hz_engine.programs.steps import hull


@dataclass
class Trial:
    """For each run, the step and the target where it does best."""

    steps: Ints
    targets: Ints
    scores: Floats
    #: How far it has been outside the sets that it must stay in, by that step.
    strays: Floats
    #: The state after each step and the derivatives of its stages, if gradients are wanted.
    tape: list[tuple[Floats, list[Floats | Bools | None]]] = field(default_factory=list)


class Runs:
    """Runs as rows of numbers: the start, then each step's noise. It sees only hulls of sets."""

    def __init__(self, query: Query, steps: range | None = None) -> None:
        """Only the targets of `steps` count; by default all do."""
        self.query, self._source = query, hull(query.source)
        self.steps = range(query.last + 1) if steps is None else steps
        chain = query.steps[: self.steps.stop]
        self._boxes = [self._source, *(hull(s.noise) for s in chain if s.noise is not None)]
        self.lower = np.concatenate([box.lower for box in self._boxes])
        self.upper = np.concatenate([box.upper for box in self._boxes])
        self.effort = 0.0
        #: Only a run that beats this score is worth confirming, where that takes work.
        self.record = -np.inf

    def inside(self, runs: Floats) -> Floats:
        inside: Floats = np.minimum(np.maximum(runs, self.lower), self.upper)
        return inside

    def from_starts(self, starts: Floats) -> Floats:
        """Return the runs that begin with these numbers, with each later noise at its centre."""
        runs = np.tile(self.lower / 2 + self.upper / 2, (len(starts), 1))
        runs[:, : starts.shape[1]] = starts[:, : runs.shape[1]]
        return self.inside(runs)

    def best(
        self, runs: Floats, tolerance: float = 0.0, deadline: Deadline | None = None
    ) -> Witness | None:
        """Return the best run that counts as an answer, missing its sets by `tolerance` at most."""
        return self.witness(runs, self.simulate(runs, tolerance, deadline), tolerance)

    def witness(self, runs: Floats, trial: Trial, tolerance: float = 0.0) -> Witness | None:
        scores = np.where(trial.strays <= tolerance, trial.scores, -np.inf)
        k = scores.argmax()
        if not (scores[k] >= -tolerance if self.query.gap is None else np.isfinite(scores[k])):
            return None
        ends = np.cumsum([box.dim for box in self._boxes[:-1]], dtype=np.intp)
        start, *noises = np.split(runs[k].copy(), ends)
        each, steps = iter(noises), self.query.steps[: trial.steps[k] + 1]
        used = tuple(None if step.noise is None else next(each) for step in steps)
        return Witness(start, used, int(trial.steps[k]), float(scores[k]))

    @np.errstate(all="ignore")
    def simulate(
        self,
        runs: Floats,
        tolerance: float = 0.0,
        deadline: Deadline | None = None,
        *,
        taped: bool = False,
    ) -> Trial:
        """Where one witness is enough, stop at the first step that has one."""
        query, used, count = self.query, self._source.dim, len(runs)
        state, stray, merits = runs[:, :used], np.zeros(count), np.full(count, -np.inf)
        indices = np.zeros((2, count), np.intp)
        trial = Trial(indices[0], indices[1], merits.copy(), np.full(count, np.inf))
        if self._source.h.size:
            stray = np.maximum(stray, excess(self._source, state))
        for t in range(self.steps.stop):
            step, derivatives = query.steps[t], []
            if step.noise is not None:
                box = hull(step.noise)
                noise, used = runs[:, used : used + box.dim], used + box.dim
                state = np.concatenate([state, noise], axis=1)
                if box.h.size:
                    stray = np.maximum(stray, excess(box, noise))
            for stage in step.circuit.folded:
                state = stage.before(state)
                if taped:
                    derivatives.append(stage.activation.derivative(state) if stage.bends else None)
                state = stage.activation(state)
            if taped:
                trial.tape.append((state, derivatives))
            self.effort += effort.of_circuit(step.circuit, count, 5, 4) * (1 + taped)
            if step.require is not None:
                stray = np.maximum(stray, excess(step.require, state))
            if t >= self.steps.start and query.targets[t]:
                scores, targets = self._scores(t, state, tolerance)
                merit = scores
                if query.gap is None and stray.any():
                    merit = np.where(stray == 0, scores, np.minimum(scores, -stray))
                better = merit > merits
                merits[better], trial.steps[better] = merit[better], t
                trial.scores[better], trial.strays[better] = scores[better], stray[better]
                if targets is not None:
                    trial.targets[better] = targets[better]
                elif trial.targets.any():
                    trial.targets[better] = 0
                if query.gap is None and merits.max() >= 0:
                    break
            if deadline is not None and deadline.passed:
                break
        return trial

    @np.errstate(all="ignore")
    def gradients(self, runs: Floats, trial: Trial, aims: Floats) -> tuple[Floats, Floats]:
        """Return the directions in which the runs improve, and their sums of squared misses.

        Those are the misses of every face that a run must be within to have the score `aims`.
        """
        query, last = self.query, min(int(trial.steps.max()), len(trial.tape) - 1)
        result, misses = np.zeros(runs.shape), np.zeros(len(runs))
        pull = np.zeros(trial.tape[last][0].shape)
        used = self._source.dim + sum(hull(s.noise).dim for s in query.steps[: last + 1] if s.noise)

        def toward(P: Polyhedron, points: Floats, t: int) -> Floats:
            normals, offsets = faces(P)
            beyond = np.maximum(points @ normals.T - offsets, 0.0) * (trial.steps >= t)[:, None]
            misses[:] += (beyond * beyond).sum(axis=1)
            return np.asarray(-beyond @ normals)

        for t in range(last, -1, -1):
            step, (state, derivatives) = query.steps[t], trial.tape[t]
            if query.targets[t] and (rows := np.flatnonzero(trial.steps == t)).size:
                normals, offsets, _, owners = query.targets[t].stacked
                beyond = state[rows] @ normals.T - offsets + aims[rows, None]
                beyond[owners != trial.targets[rows, None]] = -np.inf
                worst = beyond.max(axis=1, keepdims=True)
                # Aiming a little inside, since steps that end on the edge never arrive.
                weights = np.maximum(beyond + 0.05 * np.maximum(worst, 0.0), 0.0)
                misses[rows] += (weights * weights).sum(axis=1)
                pull[rows] -= weights @ normals
            if step.require is not None:
                pull += toward(step.require, state, t)
            for stage, passes in zip(step.circuit.folded[::-1], derivatives[::-1], strict=True):
                pull = stage.pulled_back(pull if passes is None else pull * passes)
            if step.noise is not None:
                box = hull(step.noise)
                columns, used = slice(used - box.dim, used), used - box.dim
                result[:, columns], pull = pull[:, -box.dim :], pull[:, : -box.dim]
                if box.h.size:
                    result[:, columns] += toward(box, runs[:, columns], t)
        result[:, :used] = pull
        if self._source.h.size:
            result[:, :used] += toward(self._source, runs[:, :used], 0)
        return np.nan_to_num(result, posinf=0.0, neginf=0.0), misses

    def _scores(self, t: int, state: Floats, tolerance: float) -> tuple[Floats, Ints | None]:
        """Return each state's best score, and in which target if there are several."""
        targets = self.query.targets[t]
        scores, slacks = (
            self.query.scores(targets, state),
            targets.stacked.offsets.size * len(state),
        )
        if self.query.gap is None and targets.strict.any():
            depth = ROUNDING * np.abs(state).max(axis=1)
            shallow = targets.strict[:, None] & (scores <= depth)
            scores = scores - shallow * (depth + 2 * tolerance + 1e-300)
        self.effort += effort.of_arrays(14, 3 * slacks, slacks * state.shape[1])
        return (scores[0], None) if len(targets) == 1 else (scores.max(0), scores.argmax(0))
