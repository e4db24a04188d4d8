"""Sampled trajectories. They illustrate a verdict, and prove nothing."""

from dataclasses import dataclass

import numpy as np

from hz_engine import arrays
from hz_engine.arrays import Floats
from hz_engine.errors import LimitError
from hz_engine.systems.loop import ClosedLoop
from hz_engine.systems.problem import step_count
from hz_engine.systems.regions import SetLike, bounded

#: The most numbers that a simulation's states may hold.
MAX_VALUES = 200_000_000


@dataclass(frozen=True, eq=False)
class Trajectories:
    """`states` is (run, step, state). A noise, where the loop has it, has one step fewer."""

    states: Floats
    process_noise: Floats | None
    sensor_noise: Floats | None


def simulate(
    system: ClosedLoop, initial: SetLike, steps: int, runs: int = 100, *, seed: int = 0
) -> Trajectories:
    """Simulate from points sampled in the initial set, with noise sampled anew at every step."""
    arrays.check_type(system, ClosedLoop, "system")
    steps, runs = step_count(steps, "steps"), arrays.whole(runs, "runs", 1)
    seed = arrays.whole(seed, "seed")
    if runs * (steps + 1) * system.dim > MAX_VALUES:
        raise LimitError(
            f"{runs:,} runs of {steps:,} steps pass the limit of {MAX_VALUES:,} values"
        )
    states = np.empty((runs, steps + 1, system.dim))
    states[:, 0] = bounded(initial, "initial", system.dim).sample(runs, seed=seed)
    w, v = (
        None if Z is None else Z.sample(runs * steps, seed=seed + k).reshape(runs, steps, Z.dim)
        for k, Z in enumerate((system.process_noise, system.sensor_noise), 1)
    )
    with np.errstate(all="ignore"):
        for t in range(steps):
            noises = (None if each is None else each[:, t] for each in (w, v))
            states[:, t + 1] = system.step(states[:, t], *noises)
    return Trajectories(states, w, v)
