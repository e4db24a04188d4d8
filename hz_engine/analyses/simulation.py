"""Sampled trajectories. They illustrate a verdict, and prove nothing."""

from dataclasses import dataclass

import numpy as np

from hz_engine.display import Displayed
from hz_engine.errors import LimitError
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.problem import step_count
from hz_engine.model.regions import Shapes, bounded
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


def simulate(
    system: ClosedLoop, initial: Shapes, steps: int, runs: int = 100, *, seed: int = 0
) -> Trajectories:
    """Simulate from points sampled in the initial set, with noise sampled anew at every step.

    Raises `LimitError` if the states and inputs would hold over 200,000,000 numbers.
    """
    arrays.check_type(system, ClosedLoop, "system")
    steps, runs = step_count(steps, "steps"), arrays.whole(runs, "runs", 1)
    seed = arrays.whole(seed, "seed")
    if runs * (steps + 1) * (system.dim + system.n_inputs) > MAX_VALUES:
        raise LimitError(
            f"{runs:,} runs of {steps:,} steps pass the limit of {MAX_VALUES:,} values"
        )
    starts = bounded(initial, "initial", system.dim).sample(runs, seed=seed)
    w, v = (
        None if Z is None else Z.sample(runs * steps, seed=seed + k).reshape(runs, steps, Z.dim)
        for k, Z in enumerate((system.process_noise, system.sensor_noise), 1)
    )
    return follow(system, starts, steps, w, v)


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
