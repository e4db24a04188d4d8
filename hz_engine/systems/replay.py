"""One trajectory, followed accurately on the loop as it was given, to its first violation."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Final

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.arrays import Floats, Ints
from hz_engine.deadline import Deadline
from hz_engine.milp import BackendLike
from hz_engine.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.systems.approximation.inside import outer_members
from hz_engine.systems.integration import Arc
from hz_engine.systems.labels import Labels
from hz_engine.systems.loop import ClosedLoop
from hz_engine.systems.nonlinear_plant import NonlinearPlant
from hz_engine.systems.problem import PROPERTIES, Problem
from hz_engine.systems.regions import Shape
from hz_engine.systems.results import Counterexample
from hz_engine.systems.sublevel_set import SublevelSet
from hz_engine.tolerances import COUPLING, INTEGRATION, REPLAY

Depth = Callable[[Floats], Floats]
_NEVER: Final = Deadline()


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
) -> Counterexample | None:
    """Return the trajectory up to its first violation, or None if it shows none.

    A noise has a row for each step, and its last row is kept for any further steps. `steps` ends
    the run before the horizon. In the last step, a state within `tolerance` of the unsafe set
    counts as in it. Of the first period with a violation, the instant of the deepest is reported. A
    trajectory that becomes undefined shows nothing from then on. Whether the start and the noise
    are in their sets is not checked.
    """
    system, (first, last) = problem.system, problem.steps
    end = problem.horizon if steps is None else min(steps, problem.horizon)
    assert math.isfinite(end)
    w = _rows(process_noise, system.process_noise, end)
    v = _rows(sensor_noise, system.sensor_noise, end)
    slacks = {
        name: partial(slack, _faced(members), backend=backend)
        for name in PROPERTIES
        if (members := problem._members(name))
    }
    # Without faces there is no slack to refine, so a brief visit between samples could be missed.
    faceless = any(isinstance(each, HybridZonotope) for each in _faced(problem._members("reach")))
    pending = "reach" in slacks and not (faceless and problem.between_samples)
    x, sizes = np.asarray(start, np.float64), np.ones(system.dim)
    for run in _follow(system, x, end, w, v, arcs=problem.between_samples):
        deadline.check()
        t, x = len(run.states) - 1, run.states[-1]
        # What an integrator's own error could explain is no violation of an open condition.
        doubts = np.zeros(x.size)
        if run.arc is not None:
            sizes = np.maximum(sizes, np.abs(run.states[-2]))
            doubts = INTEGRATION * np.maximum(sizes, COUPLING * sizes.max())
        for name, sign in (("unsafe", 1), ("safe", -1), ("goal", -1)):
            since, until = (problem.horizon,) * 2 if name == "goal" else (first, last)
            if name in slacks and since <= t <= until:
                depth, share, state = run.deepest(slacks[name], sign, between=since < t)
                if name == "unsafe":
                    broken = depth >= -tolerance * (t == end)
                else:
                    broken = depth > 0 and _clearly_outside(slacks[name], state, doubts)
                if broken:
                    states = np.array([*run.states[:-1], state])
                    return counterexample(system, name, states, w, v, run.actions, share)
        if not np.isfinite(x).all():
            return None
        if pending:
            depth, _, _ = run.deepest(slacks["reach"], 1, between=True, undefined=np.inf)
            pending = depth < -doubts.max()
    if pending and end == problem.horizon:
        return counterexample(system, "reach", np.array(run.states), w, v, run.actions)
    return None


@np.errstate(all="ignore")
def _clearly_outside(slack: Depth, state: Floats, doubts: Floats) -> bool:
    """Say whether a state stays outside if any one coordinate is off by its doubt."""
    moves = np.diag(doubts)[doubts > 0]
    return not (slack(np.vstack([state + moves, state - moves])) >= 0).any()


def closest(
    problem: Problem, start: Floats, noises: Sequence[Floats], end: int, depths: Mapping[str, Depth]
) -> tuple[float, Counterexample | None]:
    """Return a run's least slack in its last period, and the run up to there.

    A row of noise is the process noise and then the sensor noise. Each of `depths` is minus the
    slack to one set of the property. That of `reach` counts at the best time of the whole run.
    """
    system, rows = problem.system, np.reshape(noises, (end, -1)) if noises else np.empty((end, 0))
    split = 0 if system.process_noise is None else system.process_noise.dim
    w, v = (
        _rows(rows[:, :split], system.process_noise, end),
        _rows(rows[:, split:], system.sensor_noise, end),
    )
    nearest, found = -np.inf, []
    for run in _follow(system, start, end, w, v, arcs=problem.between_samples):
        if "reach" in depths:
            nearest = max(
                nearest, run.deepest(depths["reach"], -1, between=True, undefined=np.inf)[0]
            )
    for name, depth in depths.items():
        between = name != "goal" and problem.steps[0] < end
        deepest, share, state = (
            (-nearest, 1.0, run.states[-1])
            if name == "reach"
            else run.deepest(depth, 1, between=between)
        )
        if deepest > -np.inf:
            states = np.array([*run.states[:-1], state])
            found.append((-deepest, counterexample(system, name, states, w, v, run.actions, share)))
    return min(found, key=lambda each: each[0], default=(np.inf, None))


def counterexample(
    system: ClosedLoop,
    violates: str,
    states: Floats,
    w: Floats | None,
    v: Floats | None,
    actions: Sequence[Ints | None] = (),
    share: float = 1.0,
) -> Counterexample:
    """Add the inputs and times to a trajectory whose last state is at this share of its period."""
    step = len(states) - 1
    w, v = (None if each is None else each[:step] for each in (w, v))
    before = [None, *actions] if actions else [None] * step
    with np.errstate(all="ignore"):
        inputs = [
            system._control(states[t], None if v is None else v[t], before[t])[0]
            for t in range(step)
        ]
    instants = np.array([*range(step), step - 1 + share], np.float64)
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


def slack(members: Sequence[Shape], points: Floats, backend: BackendLike = None) -> Floats:
    """Return how far each row is inside a union, in the units of the deciding inequality.

    For a hybrid zonotope, whose inequalities are not known, it is ±inf.
    """
    each = [np.full(len(points), -np.inf)]
    for member in members:
        if isinstance(member, SublevelSet):
            each.append(member.slack(points))
        elif isinstance(member, Polyhedron):
            gaps = [points - member.lower, member.upper - points, member.h - points @ member.H.T]
            each.append(np.hstack(gaps).min(axis=1))
        else:
            inside = (member.contains(x, tolerance=REPLAY / 2, backend=backend) for x in points)
            each.append(np.where(list(inside), np.inf, -np.inf))
    return np.asarray(np.max(each, axis=0))


@dataclass(frozen=True, eq=False)
class _Run:
    """A trajectory so far, with its last period where that is followed."""

    states: list[Floats]
    actions: list[Ints | None]
    arc: Arc | None = None

    def deepest(
        self, slack: Depth, sign: int, *, between: bool, undefined: float = -np.inf
    ) -> tuple[float, float, Floats]:
        """Return the greatest sign · slack, its share of the last period, and the state there."""

        def depth(points: Floats) -> Floats:
            values, finite = np.full(len(points), np.nan), np.isfinite(points).all(axis=1)
            with np.errstate(all="ignore"):
                values[finite] = sign * slack(points[finite])
            return np.where(np.isnan(values), undefined, values)

        found = float(depth(self.states[-1][None])[0]), 1.0, self.states[-1]
        if between and self.arc is not None and (inner := self.arc.greatest(depth))[0] > found[0]:
            return inner
        return found


def _follow(
    system: ClosedLoop, x: Floats, steps: int, w: Floats | None, v: Floats | None, *, arcs: bool
) -> Iterator[_Run]:
    """Yield the run up to step 0, 1, …. They share their lists."""
    states, action, arc = [x], None, None
    actions: list[Ints | None] = []
    yield _Run(states, actions)
    for t in range(steps):
        with np.errstate(all="ignore"):
            u, action = system._control(x, None if v is None else v[t], action)
            if arcs and (derivative := system._derivative) is not None and system.dt is not None:
                held = np.concatenate([u, () if w is None else w[t]])
                arc = Arc(derivative, x, held[: derivative.n_inputs - x.size], system.dt)
            if arc is not None and isinstance(system.plant, NonlinearPlant):
                x = arc.end
            else:
                x = system._advance(x, u, None if w is None else w[t])
        states.append(x)
        actions.append(action)
        yield _Run(states, actions, arc)


def _rows(given: ArrayLike | None, allowed: HybridZonotope | None, steps: int) -> Floats | None:
    if allowed is None:
        return None
    rows = np.asarray(() if given is None else given, np.float64).reshape(-1, allowed.dim)
    rows = rows if len(rows) else allowed.sample(1, seed=0)
    return rows[np.minimum(np.arange(steps), len(rows) - 1)]


def _faced(members: Sequence[Shape]) -> list[Shape]:
    """Return the members by their faces where those are known, which spares a solver."""
    return [
        part
        for each in members
        for part in (outer_members(each) if isinstance(each, HybridZonotope) else (each,))
    ]
