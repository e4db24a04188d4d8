"""Where the cells lie, and up to which step time is counted. Simulated runs suggest both.

No proof rests on them: a set that leaves the region of the cells counts as failing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import TypeAlias

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.passes.angles import turns
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.boxes import sampled
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.abstraction.windows import StepWindow
from hz_engine.reach.curved_source import curves_of
from hz_engine.reach.horizon import Corners, Flowpipe
from hz_engine.reach.points import PointDomain
from hz_engine.reach.taylor import beyond

#: Says from which of some sets no run fails later, whatever its step and its last action. It is
#: told which of them have yet to get to the query's set to reach.
Retires: TypeAlias = Callable[[TaylorModels, Bools], Bools]

#: So many runs are simulated, for at most so many steps.
RUNS, STEPS = 128, 1024
#: The cells go this many times the runs' range beyond it, on either side.
MARGIN = 3.3
#: Time is counted up to any step that is no later than this one.
COUNTED_STEPS = 512
#: The least float that is no less than π.
HALF_TURN = math.nextafter(math.pi, 4)


@dataclass(frozen=True, eq=False)
class CellLayout:
    #: The box that the cells divide, and the range of the runs along each axis.
    lower: Floats
    upper: Floats
    scale: Floats
    #: The coordinates that no step changes.
    constant: Bools
    #: The angles to which a whole turn makes no difference. Their cells go from −π to π.
    periodic: Bools
    #: The coordinates that depend only on the step, and their values as (step, clock). If there are
    #: any, each step has cells of its own.
    clocks: Bools
    readings: Floats
    #: From this step on, all steps are alike: a window that has not ended is open for all time.
    horizon: int
    effort: float

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls,
        query: Query,
        windows: Sequence[StepWindow],
        retires: Retires | None,
        deadline: Deadline,
        *,
        wraps: bool,
    ) -> "CellLayout":
        """Only if it `wraps` are angles taken modulo a turn."""
        last, source = max(each.last for each in windows), hull(query.source)
        history, latest, effort = _simulated(query, windows, retires, deadline)
        horizon = int(max(map(_counted, windows, latest)))
        constant, spread = query.dynamics.constant, np.ptp(history, axis=1)
        clocks = (spread == 0).all(axis=0) & ~constant & (len(history) > last == horizon)
        known = np.where(np.abs(history) < 1e100, history, source.lower)
        lower, upper = known.min(axis=(0, 1)), known.max(axis=(0, 1))
        lower, upper = np.minimum(lower, source.lower), np.maximum(upper, source.upper)
        scale = np.maximum(upper - lower, 1e-6 * np.maximum(upper, -lower)) + 1e-9 * query.scale
        # Along an axis on which runs hardly differ, bounds still do.
        scale[scale < 1e-7 * scale.max()] = 1e-2 * scale.max()
        lower = np.where(constant, source.lower, lower - MARGIN * scale)
        upper = np.where(constant, source.upper, upper + (7 - MARGIN) * scale)
        periodic = (scale > math.pi) & ~constant & ~clocks & wraps
        periodic[periodic] = [_is_periodic(query, int(k)) for k in np.flatnonzero(periodic)]
        lower[periodic], upper[periodic] = -HALF_TURN, HALF_TURN
        scale[periodic] = np.minimum(scale[periodic], math.tau)
        return cls(
            lower, upper, scale, constant, periodic, clocks, history[:, 0, clocks], horizon, effort
        )

    @property
    def axes(self) -> Ints:
        """The coordinates along which cells are divided."""
        return np.flatnonzero((self.lower < self.upper) & ~self.clocks)

    def without(self, axes: Bools, source: Polyhedron) -> "CellLayout":
        """Leave these coordinates as they are in the source. Only if they are never read."""
        lower, upper = (
            np.where(axes, source.lower, self.lower),
            np.where(axes, source.upper, self.upper),
        )
        constant, periodic = self.constant | axes, self.periodic & ~axes
        return replace(self, lower=lower, upper=upper, constant=constant, periodic=periodic)

    def region(self, step: int) -> Corners:
        """Return the box that the cells of a step divide."""
        lower, upper = self.lower.copy(), self.upper.copy()
        if self.clocks.any():
            # It widens with each step, to hold the rounding errors of the earlier ones.
            size = self.scale[self.clocks] + np.abs(self.readings).max(axis=0)
            room = size * 1e-10 * 1e5 ** (step / self.horizon)
            lower[self.clocks] = self.readings[step] - room
            upper[self.clocks] = self.readings[step] + room
        return lower, upper


def outside_source(query: Query, states: TaylorModels) -> Bools:
    """Say which sets, within the box around the source, hold no start."""
    outside = beyond(hull(query.source), states)
    if (curves := curves_of(query)) is not None:
        outside |= curves.misses(states)
    return outside


def _simulated(
    query: Query, windows: Sequence[StepWindow], retires: Retires | None, deadline: Deadline
) -> tuple[Floats, list[int], float]:
    """Return states as (step, run, state), each window's last step with a hit, and the effort.

    A run that is over stays where it is.
    """
    random, source, domain = np.random.default_rng(0), hull(query.source), PointDomain(query)
    states = sampled(source.lower, source.upper, 8 * RUNS, random, corners=0.1, faces=0.3)
    states = random.permutation(states)
    states = states[
        outside_source(query, TaylorModels.of_intervals(states, states)).argsort(kind="stable")[
            :RUNS
        ]
    ]
    box = None if (given := query.steps[1].noise) is None else hull(given)
    ends = (np.empty(0), np.empty(0)) if box is None else (box.lower, box.upper)
    steady = sampled(*ends, RUNS, random, corners=1.0)

    def noise(_: int, runs: Ints) -> Corners:
        drawn = np.where(runs[:, None] % 2, steady[runs], sampled(*ends, runs.size, random))
        return drawn, drawn

    history, latest, arrived = [states], [0] * len(windows), np.zeros(RUNS, np.bool_)
    steps = repeat(1, int(min(max(each.last for each in windows), STEPS)))
    late = [k for k, each in enumerate(windows) if each.first > COUNTED_STEPS]
    for _ in (pipe := Flowpipe(domain, domain.points(states), steps, deadline, noise)):
        states, runs = pipe.sets.states, pipe.sets.owners
        history.append(history[-1].copy())
        history[-1][runs] = states
        if query.unreached:
            arrived[runs] |= query.scores(query.unreached, states).max(axis=0) < 0
        for k in late:
            if (t := windows[k].step) is None or (
                query.scores(query.targets[t], states, 1.0 - 2 * arrived[runs]) >= 0
            ).any():
                latest[k] = len(history) - 1
        over = arrived[runs] & (query.last_watched < 0)
        if retires is not None:
            over |= retires(
                TaylorModels.of_intervals(states, states), ~arrived[runs] & bool(query.unreached)
            )
        pipe.keep(~over)
    return np.array(history), latest, domain.effort


def _counted(window: StepWindow, latest: int) -> float:
    """Return the step up to which time must be counted, for a window that runs hit until then."""
    if window.last <= COUNTED_STEPS:
        return window.last
    if window.first <= COUNTED_STEPS:
        return window.first
    return min(window.first, 2 * latest + 32)


def _is_periodic(query: Query, axis: int) -> bool:
    """Say whether runs that differ by a turn in this coordinate evidently fare alike."""
    loop = query.dynamics
    if not isinstance(loop.plant, Function) or loop.observation is None:
        return False
    carried = [int(k == axis and loop.dt is None) for k in range(loop.states)]
    rules = [rule.excesses for rule in loop.argmax.rules] if loop.argmax else []
    readers = filter(None, [loop.observation, query.measure, *rules])
    targets = filter(None, [*query.distinct_targets, query.unreached])
    return (
        turns(loop.plant, axis) == carried
        and all(each == 0 for function in readers for each in turns(function, axis))
        and not any(each.stacked.normals[:, axis].any() for each in targets)
    )
