"""One trajectory, followed on the loop as it was given, to its first violation.

In continuous time a validated enclosure of the run decides. A simulation beside it gives the states
that are shown, and must agree with it.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Final

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.analyses.labels import Labels
from hz_engine.analyses.results import Counterexample
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.errors import TimeLimitError, UndecidedError, contradiction
from hz_engine.milp import BackendLike
from hz_engine.model import wiring
from hz_engine.model.approximation.inside import Side, polyhedra
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.problem import PROPERTIES, Problem
from hz_engine.model.sublevel_set import SublevelSet
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.polyhedron import Polyhedron, padded
from hz_engine.numerics.tolerances import REPLAY
from hz_engine.reach import integration, single_run
from hz_engine.reach.dynamics import Dynamics
from hz_engine.reach.single_run import ACCURACIES, EnclosedPeriod, Peak, Scores, SingleRun
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.sets.pieces.leaves import Budget

_NEVER: Final = Deadline()
#: The deepest instant of a period is found to this much in the slack.
_PRECISION: Final = 1e-13
#: A simulated state may be off its enclosure by so many of its radii, and this share of its size.
_RADII, _AGREEMENT = 100, 1e-6
#: A run of so few substeps is enclosed again if that tells its deepest instant better.
_FEW_SEGMENTS: Final = 100

#: Says whether the last of these states breaks the set with this name.
Confirms = Callable[[str, Floats], bool]


def replay(
    problem: Problem,
    start: ArrayLike,
    process_noise: ArrayLike | None = None,
    sensor_noise: ArrayLike | None = None,
    *,
    steps: int | None = None,
    tolerance: float = 0.0,
    backend: BackendLike = None,
    deadline: Deadline = _NEVER,
    depths: Mapping[str, Scores] | None = None,
    confirms: Confirms = lambda name, states: True,
) -> Counterexample | None:
    """Return the trajectory up to its first violation, or None if none is confirmed.

    A noise has a row for each step, and its last row is kept for any further steps. `steps` ends
    the run before the horizon. In the last step, a state within `tolerance` of the unsafe set
    counts as in it. Of the first period with a violation, the instant of the deepest is reported. A
    trajectory that becomes undefined shows nothing from then on. Whether the start and the noise
    are in their sets is not checked. Under a controller in float32, the run must also fail when
    its network is evaluated in that.

    `depths` say how deep a state is in what each set forbids, by default from the set's faces. A
    violation that they show counts if `confirms` agrees.

    Raises `UndecidedError` if the simulation contradicts the enclosure.
    """
    system = problem.system
    end = problem.horizon if steps is None else min(steps, problem.horizon)
    assert math.isfinite(end)
    assert not problem.requirements
    w = _rows(process_noise, system.process_noise, end)
    v = _rows(sensor_noise, system.sensor_noise, end)
    if depths is None:
        depths = {}
        for name in filter(problem._members, PROPERTIES):
            slacks = _slacks(problem, name, Budget(backend, deadline))
            depths[name] = single_run.negated(slacks) if name in ("safe", "goal") else slacks
    found = None
    for runs in _attempts(problem, np.asarray(start, np.float64), end, w, v, deadline, deadline):
        run, settled = _violation(problem, runs, depths, confirms, end, tolerance)
        found = run or found
        if settled:
            break
    if found is None or not wiring.is_rounded(system) or problem.between_samples:
        return found
    if (dynamics := wiring.dynamics_of(system)).dt is not None:
        return found  # The search's enclosures have shown it for any rounding.
    runs = _follow(system, found.states[0], end, w, v, None, deadline, dynamics.emulated())
    return _violation(problem, runs, depths, confirms, end, tolerance)[0] and found


def _violation(
    problem: Problem,
    runs: Iterator["_ReplayedRun"],
    depths: Mapping[str, Scores],
    confirms: Confirms,
    end: int,
    tolerance: float,
) -> tuple[Counterexample | None, bool]:
    """Return the first violation that is confirmed, and whether the enclosure was close enough."""
    open_, segments, pending = False, 0, "reach" in depths and end == problem.horizon
    for t, run in enumerate(runs):
        segments += len(run.period.segments)
        for name in ("unsafe", "safe", "goal"):
            since, until = (problem.horizon,) * 2 if name == "goal" else problem.steps
            if name in depths and since <= t <= until:
                floor = -tolerance if name == "unsafe" and t == end else 0.0
                peak = run.peak(
                    depths[name], floor, between=name != "goal" and problem._lasts_until(t)
                )
                met = peak.lower >= floor if name == "unsafe" else peak.lower > 0
                if met and confirms(name, run.until(peak)):
                    assert peak.state is not None
                    blurred = peak.share < 1 and peak.state.radius.max() > REPLAY
                    return run.counterexample(name, peak), not blurred or segments > _FEW_SEGMENTS
                open_ |= peak.upper > floor
        if pending:
            peak = run.peak(depths["reach"], 0.0, between=True)
            pending, open_ = peak.upper < 0, open_ or peak.lower < 0 <= peak.upper
    if pending:
        return run.counterexample("reach", Peak(0.0, 0.0)), True
    return None, not open_ and run.period.state is not None


def closest(
    problem: Problem,
    start: Floats,
    noises: Sequence[Floats],
    end: int,
    depths: Mapping[str, Scores],
    precision: float,
    deadline: Deadline,
) -> tuple[float, Counterexample | None]:
    """Bound a run's least slack in its last period from above, and return the run up to there.

    A row of noise is the process noise and then the sensor noise. Each of `depths` is minus the
    slack to one set of the property. That of `reach` counts at the best time of the whole run.
    Until the deadline, the bound is brought within `precision` of the slack.
    """
    system, rows = problem.system, np.reshape(noises, (end, -1)) if noises else np.empty((end, 0))
    split = 0 if system.process_noise is None else system.process_noise.dim
    w, v = (
        _rows(rows[:, :split], system.process_noise, end),
        _rows(rows[:, split:], system.sensor_noise, end),
    )
    slack, found = math.inf, None
    with suppress(TimeLimitError):
        for runs in _attempts(problem, start, end, w, v, _NEVER, deadline):
            reached = possible = -math.inf
            for run in runs:
                if "reach" in depths:
                    peak = run.peak(single_run.negated(depths["reach"]), reached, between=True)
                    reached, possible = max(reached, peak.lower), max(possible, peak.upper)
            if len(run.states) <= end:
                continue
            lasting = problem._lasts_until(end)
            peaks = {
                name: Peak(-possible, -reached)
                if name == "reach"
                else run.peak(depth, -math.inf, between=name != "goal" and lasting)
                for name, depth in depths.items()
            }
            for name, peak in peaks.items():
                if -peak.lower < slack:
                    slack, found = -peak.lower, run.counterexample(name, peak)
            if all(peak.upper + slack <= precision for peak in peaks.values()):
                break
    return slack, found


def at_points(score: Callable[[Floats], Floats]) -> Scores:
    """Take a score in float64 for its own bounds, which it is in discrete time."""

    def scores(states: TaylorModels) -> tuple[Floats, Floats]:
        values = score(states.centre)
        return np.fmax(values, -np.inf), np.fmin(values, np.inf)

    return scores


def _slacks(problem: Problem, name: str, budget: Budget) -> Scores:
    """Bound how far states are inside a set, in the units of the deciding inequality."""
    members, side = problem._members(name), Side.INNER if name == "unsafe" else Side.OUTER
    curved = [each for each in members if isinstance(each, SublevelSet)]
    plain = [each for each in members if not isinstance(each, SublevelSet)]
    found = polyhedra(plain, side, name, budget)
    faces = [_faces(padded(each, problem.system.dim)) for each in found]
    if problem.between_samples:
        excesses: list[Callable[[TaylorModels], TaylorModels]] = [
            Formulas.of(it._function) for it in curved
        ]
        excesses += [partial(TaylorModels.mapped, W=H, b=-h) for H, h in faces]
        return single_run.greatest_of([partial(_within, each) for each in excesses])

    def slack(points: Floats) -> Floats:
        found = [np.full(len(points), -np.inf), *(each.slack(points) for each in curved)]
        return np.asarray(
            np.max(found + [(h - points @ H.T).min(axis=1) for H, h in faces], axis=0)
        )

    return at_points(slack)


def _faces(P: Polyhedron) -> tuple[Floats, Floats]:
    """Return the faces as they were given. The whole space has one, which every point is within."""
    eye = np.eye(P.dim)
    H, h = np.vstack([eye, -eye, P.H]), np.r_[P.upper, -P.lower, P.h]
    return (H[kept], h[kept]) if (kept := h < np.inf).any() else (np.zeros((1, P.dim)), np.ones(1))


def _within(
    excesses: Callable[[TaylorModels], TaylorModels], states: TaylorModels
) -> tuple[Floats, Floats]:
    values = excesses(states)
    return single_run.of_union(TaylorModels(-values.terms, values.remainder), np.zeros(1, np.intp))


@dataclass(frozen=True, eq=False)
class _ReplayedRun:
    """A trajectory so far, with what encloses its last period and what was held in it."""

    system: ClosedLoop
    w: Floats | None
    v: Floats | None
    states: list[Floats]
    actions: list[Ints | None]
    period: EnclosedPeriod
    held: Floats | None = None

    def peak(self, scores: Scores, floor: float, *, between: bool) -> Peak:
        return self.period.peak(scores, between=between, floor=floor, precision=_PRECISION)

    def until(self, peak: Peak) -> Floats:
        """Return the states, of which the last is that at the peak."""
        system, states = self.system, np.array(self.states)
        if peak.share < 1:
            assert system.dt is not None and self.held is not None and peak.state is not None
            start, held = states[-2, None], self.held[None]
            (last,) = integration.solved(system._resolution, start, held, peak.share * system.dt)
            states[-1] = _agreed(last, peak.state, len(states) - 1)
        return states

    def counterexample(self, violates: str, peak: Peak) -> Counterexample:
        """Add the inputs and times to the trajectory up to the peak."""
        system, states, actions = self.system, self.until(peak), self.actions
        step = len(states) - 1
        w, v = (None if each is None else each[:step] for each in (self.w, self.v))
        with np.errstate(all="ignore"):
            inputs = [
                system._control(states[t], None if v is None else v[t], before)[0]
                for t, before in enumerate([None, *actions][:step])
            ]
        instants = np.array([*range(step), step - 1 + peak.share], np.float64)
        return Counterexample(
            step,
            violates,
            states,
            w,
            v,
            np.reshape(inputs, (step, system.n_inputs)) if system.n_inputs else None,
            None if system.dt is None else system.dt * instants,
            np.array(actions, np.intp) if actions and actions[0] is not None else None,
            Labels.of(system),
        )


def _attempts(
    problem: Problem,
    start: Floats,
    steps: int,
    w: Floats | None,
    v: Floats | None,
    first: Deadline,
    later: Deadline,
) -> Iterator[Iterator[_ReplayedRun]]:
    """Yield the run, in continuous time again and again with closer enclosures."""
    system = problem.system
    if not problem.between_samples:
        yield _follow(system, start, steps, w, v, None, first)
        return
    dynamics = wiring.dynamics_of(system, between_samples=True)
    noises = np.hstack([np.empty((steps, 0)), *(each for each in (w, v) if each is not None)])
    for k, accuracy in enumerate(ACCURACIES):
        deadline = later if k else first
        enclose = partial(SingleRun(dynamics, accuracy, deadline).periods, start, noises)
        yield _follow(system, start, steps, w, v, enclose, deadline)


def _follow(
    system: ClosedLoop,
    x: Floats,
    steps: int,
    w: Floats | None,
    v: Floats | None,
    enclose: Callable[[list[Floats]], Iterator[EnclosedPeriod]] | None,
    deadline: Deadline,
    emulated: Dynamics | None = None,
) -> Iterator[_ReplayedRun]:
    """Yield the run up to step 0, 1, …, or to the first that is lost. They share their lists.

    The controller of `emulated` takes the place of the system's.
    """
    states, action, held = [x], None, None
    actions: list[Ints | None] = []
    periods = None if enclose is None else enclose(states)
    period = EnclosedPeriod(single_run.point(x)) if periods is None else next(periods)
    yield _ReplayedRun(system, w, v, states, actions, period)
    for t in range(steps):
        deadline.check()
        with np.errstate(all="ignore"):
            if emulated is None:
                u, action = system._control(x, None if v is None else v[t], action)
            else:
                noise = np.concatenate([[], *(each[t] for each in (w, v) if each is not None)])
                last = np.array([emulated.first_action if action is None else action])
                given, (action,) = emulated.held(x[None], noise[None], last)
                u = given[0, noise.size :]
            x = system._advance(x, u, None if w is None else w[t])
        if periods is None:
            period = EnclosedPeriod(single_run.point(x) if np.isfinite(x).all() else None)
        else:
            period, held = next(periods), np.r_[u, () if w is None or system._jumps else w[t]]
            x = x if period.state is None else _agreed(x, period.state, t + 1)
        states.append(x)
        actions.append(action)
        yield _ReplayedRun(system, w, v, states, actions, period, held)
        if period.state is None:
            return


def _agreed(simulated: Floats, enclosure: TaylorModels, step: int) -> Floats:
    """Return a simulated state, moved into its enclosure if its own error has taken it out."""
    centre, radius = enclosure.centre[0], enclosure.radius[0]
    if not np.isfinite(simulated).all():
        return np.array(centre)
    room = _RADII * radius.max() + _AGREEMENT * max(np.abs(centre).max(), 1e-6)
    if (error := np.abs(simulated - centre).max()) > room:
        proved = f"at step {step} a trajectory is enclosed to within {radius.max():.3g}"
        raise UndecidedError(contradiction(proved, f"its simulation is {error:.3g} away"))
    return simulated.clip(centre - radius, centre + radius)


def _rows(given: ArrayLike | None, allowed: HybridZonotope | None, steps: int) -> Floats | None:
    if allowed is None:
        return None
    rows = np.asarray(() if given is None else given, np.float64).reshape(-1, allowed.dim)
    rows = rows if len(rows) or not steps else allowed.sample(1, seed=0)
    return rows[np.minimum(np.arange(steps), len(rows) - 1)]
