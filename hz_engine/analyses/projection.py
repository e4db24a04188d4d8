"""What was found of an augmented loop, in the terms of the loop that the user gave."""

from dataclasses import replace

import numpy as np

from hz_engine.analyses.labels import Labels
from hz_engine.analyses.question import covers
from hz_engine.analyses.results import Counterexample, Verification
from hz_engine.model.augmentation import StateLayout
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.problem import Problem
from hz_engine.numerics.arrays import Floats


def own_verdict(result: Verification, problem: Problem) -> Verification:
    system, invariant = problem.system, result.invariant
    if system.parameters or problem._curved is not None:
        # The search's share is of its box, which is then not that of the starts.
        result = replace(result, proved_share=None)
    if system._is_plain:
        return result
    return replace(
        result,
        covers=covers(problem),
        counterexample=own_run(result.counterexample, system),
        invariant=None if invariant is None else replace(invariant, _states=system.dim),
    )


def own_run(run: Counterexample | None, system: ClosedLoop) -> Counterexample | None:
    if run is None or system._is_plain:
        return run
    values = run.states[0, system.dim :].tolist()
    w, noise = run.process_noise, system.process_noise
    return replace(
        run,
        states=run.states[:, : system.dim],
        process_noise=None if w is None or noise is None else w[:, : noise.dim],
        inputs=own_inputs(run.inputs, system),
        parameters=dict(zip(system.parameters, values, strict=False)) or None,
        _labels=Labels.of(system),
    )


def own_inputs(commands: Floats | None, system: ClosedLoop) -> Floats | None:
    """Return what the plant gets. The last two axes are the steps and the augmented inputs."""
    if commands is None or not system.n_inputs:
        return None
    commands = commands[..., :: 1 + system._phased, :]
    inputs, delay = np.zeros((*commands.shape[:-1], system.n_inputs)), StateLayout.of(system).delay
    inputs[..., delay:, :] = commands[..., : max(inputs.shape[-2] - delay, 0), : system.n_inputs]
    return inputs
