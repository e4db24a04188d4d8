"""A validated enclosure of one run in continuous time, and bounds on its greatest score."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor import policies
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.tolerances import TIED
from hz_engine.programs import effort
from hz_engine.reach.dynamics import Dynamics
from hz_engine.reach.flow import Pace, Segment

#: What is tried in turn: a substep's relative remainder, and the substeps that it is worth.
ACCURACIES = ((1e-7, 4), (1e-10, 64), (1e-13, 512))
#: A stretch of time that may hold a greater score is cut into so many, at most so many times.
CUTS, REFINEMENTS = 16, 12
#: Of those stretches, so many with the greatest bounds are cut.
MAX_STRETCHES = 128

#: Bounds from below and from above on the score of each set. What is not known is infinite.
Scores = Callable[[TaylorModels], tuple[Floats, Floats]]


def of_union(slacks: TaylorModels, starts: Ints) -> tuple[Floats, Floats]:
    """Bound the score in a union, from the slacks of its faces and each member's first face."""
    lower, upper = slacks.box()
    lower, upper = (
        np.minimum.reduceat(each, starts, axis=1).max(axis=1)
        for each in (np.fmax(lower, -np.inf), np.fmin(upper, np.inf))
    )
    return lower, upper


def greatest_of(each: list[Scores]) -> Scores:
    def scores(states: TaylorModels) -> tuple[Floats, Floats]:
        nothing = np.full((2, len(states.remainder)), -np.inf)
        lower, upper = np.max([nothing, *(np.array(one(states)) for one in each)], axis=0)
        return lower, upper

    return scores


def negated(scores: Scores) -> Scores:
    def opposite(states: TaylorModels) -> tuple[Floats, Floats]:
        lower, upper = scores(states)
        return -upper, -lower

    return opposite


class Peak(NamedTuple):
    """A run's score is `lower` or more at this share of a period, and never above `upper`."""

    lower: float
    upper: float
    share: float = 1.0
    #: What holds the state at that instant.
    state: TaylorModels | None = None


@dataclass(frozen=True, eq=False)
class EnclosedPeriod:
    """The state after a step, or None if the run was lost, and the segments of that step."""

    state: TaylorModels | None
    segments: Sequence[Segment] = ()
    dt: float = math.nan

    @np.errstate(all="ignore")
    def peak(self, scores: Scores, *, between: bool, floor: float, precision: float) -> Peak:
        """Bound the score at the step, or its greatest since the step before.

        Time is divided where the score may be `floor` or more, until the bounds are `precision`
        further apart than at an instant. So no visit to a set is too brief to count.
        """
        best = Peak(-math.inf, math.inf)
        if self.state is not None:
            lows, highs = scores(self.state)
            best = Peak(float(lows[0]), float(highs[0]), 1.0, self.state)
        if not between or not self.segments:
            return best
        (lower, upper, share, state), segments = best, self._side_by_side
        lengths = np.array([segment.length for segment in self.segments]) / self.dt
        sets, middles, half = np.arange(lengths.size), np.full(lengths.size, 0.5), 0.5
        tops, met = scores(TaylorModels.of_intervals(segments.lower, segments.upper))[1], upper
        futile = np.zeros(tops.size, np.bool_)
        for _ in range(REFINEMENTS):
            enough = met + precision if met < math.inf else lower + precision
            open_ = np.flatnonzero((tops >= floor) & (tops > enough) & ~futile)
            open_ = open_[np.argsort(-tops[open_], kind="stable")[:MAX_STRETCHES]]
            if not open_.size:
                break
            upper, half = max(upper, np.delete(tops, open_).max(initial=-np.inf)), half / CUTS
            sets = sets[open_].repeat(CUTS)
            middles = (middles[open_, None] + half * np.arange(1 - CUTS, CUTS, 2)).ravel()
            lows, highs = scores(instants := segments.around(sets, middles, 0.0))
            if lows[k := int(lows.argmax())] > lower:
                share = lengths[: sets[k]].sum() + middles[k] * lengths[sets[k]]
                lower, met, state = lows[k], highs[k], instants[k : k + 1]
                share = min(share, 1 - 2.0**-53)
            tops = scores(segments.around(sets, middles, half))[1]
            # Cuts do not help where the enclosure itself is wide, or a formula is undefined.
            spread = tops - highs
            futile = (lows + spread < lower) & (spread < 0.1 * (highs - lows))
            futile |= (highs == np.inf) & (half < 1 / CUTS**2)
        return Peak(float(lower), float(max(upper, tops.max())), float(share), state)

    @cached_property
    def _side_by_side(self) -> Segment:
        """The segments as the sets of one, with intervals for coefficients."""
        each = [(a.coefficients.centre, a.coefficients.radius) for a in self.segments]
        centres, radii = map(np.concatenate, zip(*each, strict=True))
        lower, upper = np.concatenate([[a.lower, a.upper] for a in self.segments], axis=1)
        return Segment(TaylorModels(centres[None], radii), lower, upper, math.nan)


class SingleRun:
    """The enclosure goes through the controller too, so feedback shrinks its errors again."""

    def __init__(self, dynamics: Dynamics, accuracy: tuple[float, int], deadline: Deadline) -> None:
        self._dynamics, self._deadline = dynamics, deadline
        self._pace = Pace(0.0, *accuracy, grade=0)

    @property
    def effort(self) -> float:
        return effort.of_arrays(2 * self._pace.calls, self._pace.elements)

    def periods(
        self, start: Floats, noises: Floats, simulated: Sequence[Floats] = ()
    ) -> Iterator[EnclosedPeriod]:
        """Yield step 0, and a step for each row of noise, or fewer if the run is lost.

        A tie goes as it does for the step's state in `simulated`, which may grow meanwhile, or
        else for the enclosure's centre.
        """
        dynamics, n = self._dynamics, start.size
        assert dynamics.dt is not None
        state: TaylorModels | None = point(start)
        yield EnclosedPeriod(state)
        action, size = dynamics.first_action, 1e-70
        for t, noise in enumerate(noises):
            if state is None:
                return
            size = max(size, state.size.max())
            typical = simulated[t][None] if simulated else state.centre
            with np.errstate(all="ignore"):
                known = state.absorbed().reduced(4 * n + 8).beside(point(noise))
                inputs, action = self._inputs(known, action, typical, size)
                state, segments = None, list[Segment]()
                if inputs is not None and np.isfinite(inputs.radius).all():
                    held = known.beside(inputs).absorbed()
                    budget = 3 * held.remainder.shape[1] + 8
                    state, segments = dynamics.flow.run(held, self._pace, self._deadline, budget)
                if state is not None and dynamics.jumps:
                    state = state.mapped(np.eye(n), noise[:n])
            yield EnclosedPeriod(state, segments, dynamics.dt)

    def _inputs(
        self, known: TaylorModels, previous: int, typical: Floats, size: float
    ) -> tuple[TaylorModels | None, int]:
        """Return the input and the action. There is none if it is not known which is chosen."""
        dynamics, seen, n = self._dynamics, known, typical.size
        if dynamics.observation_formulas is not None:
            seen = dynamics.observation_formulas(known[:, :n]).beside(known[:, n:])
        circuit = dynamics.policy(previous)
        self._pace.calls += 200 + 50 * len(circuit.exact.folded)
        outputs, states = policies.enclosed(circuit, seen)[0], known[:, :n]
        if dynamics.argmax is None:
            return outputs, previous
        _, actions, inputs, _ = dynamics.argmax.choices(outputs, states, previous)
        if len(actions) > 1:
            # No enclosure parts a tie. One that is as narrow as rounding leaves it to float64.
            flat = outputs.radius.max() <= TIED * max(outputs.size.max(), 1e-70)
            narrow = states.radius.max() <= TIED * size or (flat and not dynamics.argmax.rules)
            if np.isnan(inputs).any() or not narrow or dynamics.rounded:
                return None, previous
            held, actions = dynamics.held(typical, known.centre[:, n:], np.array([previous]))
            inputs = held[:, known.remainder.shape[1] - n :][:, : inputs.shape[1]]
        chosen = point(inputs[0])
        if dynamics.carried is not None:
            chosen = chosen.beside(policies.enclosed(dynamics.carried, seen)[0])
        return chosen, int(actions[0])


def point(values: Floats) -> TaylorModels:
    return TaylorModels(values[None, None], np.zeros((1, values.size)))
