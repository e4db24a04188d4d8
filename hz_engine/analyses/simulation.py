"""Sampled trajectories. They illustrate a verdict, and prove nothing."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hz_engine.analyses.projection import own_inputs
from hz_engine.display import Displayed
from hz_engine.errors import LimitError
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.augmentation import added_at_start
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.problem import step_count
from hz_engine.model.regions import Shapes
from hz_engine.model.starts import starts_of
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Floats, Ints

#: The most numbers that a simulation's states and inputs may hold.
MAX_VALUES = 200_000_000


@dataclass(frozen=True, eq=False)
class Trajectories(Displayed):
    """`states` is (run, step, state). Noises, inputs and actions have one step fewer.

    Each is None where the loop has no such thing. A run is NaN from where a formula is undefined or
    its solution escapes.
    """

    states: Floats
    process_noise: Floats | None
    sensor_noise: Floats | None
    inputs: Floats | None = None
    #: The time of each step, where the plant has a `dt`.
    times: Floats | None = None
    #: (run, step): what an argmax controller chose.
    actions: Ints | None = None
    #: Each run's value of each parameter, by name.
    parameters: Mapping[str, Floats] | None = None


def simulate(
    system: ClosedLoop, initial: Shapes, steps: int, runs: int = 100, *, seed: int = 0
) -> Trajectories:
    """Simulate from points sampled in the initial set, with noise sampled anew at every step.

    Each run draws its parameters once.

    Raises `LimitError` if the states and inputs would hold over 200,000,000 numbers.
    """
    arrays.check_type(system, ClosedLoop, "system")
    steps, runs = step_count(steps, "steps"), arrays.whole(runs, "runs", 1)
    seed = arrays.whole(seed, "seed")
    plain = system._augmented
    if runs * (steps + 1) * (plain.dim + plain.n_inputs) > MAX_VALUES:
        raise LimitError(
            f"{runs:,} runs of {steps:,} steps pass the limit of {MAX_VALUES:,} values"
        )
    starts = starts_of(system, initial).sample(runs, seed=seed)
    w, v = (
        None if Z is None else Z.sample(runs * steps, seed=seed + k).reshape(runs, steps, Z.dim)
        for k, Z in enumerate((system.process_noise, system.sensor_noise), 1)
    )
    if plain is system:
        return follow(system, starts, steps, w, v)
    added, lacking = added_at_start(system), slice(starts.shape[1] - system.dim, None)
    drawn = np.random.default_rng(seed + 3).uniform(added.lower, added.upper, (runs, added.dim))
    found = follow(plain, starts := np.hstack([starts, drawn[:, lacking]]), steps, w, v)
    return replace(
        found,
        states=found.states[..., : system.dim],
        inputs=own_inputs(found.inputs, system),
        parameters=dict(zip(system.parameters, starts.T[system.dim :], strict=False)) or None,
    )


def follow(
    system: ClosedLoop, starts: Floats, steps: int, w: Floats | None, v: Floats | None
) -> Trajectories:
    """Simulate from each row of `starts`, with noises that are (run, step, entry)."""
    runs = len(starts)
    states, inputs = (
        np.empty((runs, steps + 1, system.dim)),
        np.empty((runs, steps, system.n_inputs)),
    )
    chooses = isinstance(system.controller, ArgmaxController)
    actions, action = np.empty((runs, steps), np.intp) if chooses else None, None
    states[:, 0] = starts
    with np.errstate(all="ignore"):
        for t in range(steps):
            u, action = system._control(states[:, t], None if v is None else v[:, t], action)
            states[:, t + 1] = system._advance(states[:, t], u, None if w is None else w[:, t])
            inputs[:, t] = u
            if actions is not None and action is not None:
                actions[:, t] = action
    times = None if system.dt is None else system.dt * np.arange(steps + 1.0, dtype=np.float64)
    return Trajectories(states, w, v, inputs if system.n_inputs else None, times, actions)
