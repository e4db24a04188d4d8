"""Loops with parameters, for proofs for all time.

Such a proof needs a set whose image is strictly inside it, and a parameter never moves. Each loop
here has all the runs of the given one, and forgets a value that is out of its bounds.
"""

import numpy as np

from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.ops.kinks import MAX, MIN
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.nonlinear_plant import NonlinearPlant
from hz_engine.model.plant import LinearPlant
from hz_engine.model.problem import PROPERTIES, Problem
from hz_engine.model.variants import varied
from hz_engine.sets.hybrid_zonotope import HybridZonotope


def with_parameters_as_noise(problem: Problem) -> Problem | None:
    """Let the parameters take new values at every step, if the plant alone uses them."""
    system, plant, n = problem.system, problem.system.plant, problem.system.dim
    if not system.parameters or not isinstance(plant, NonlinearPlant):
        return None
    controller, sets = system.controller, (problem._members(name) for name in PROPERTIES)
    sizes = [problem._starts.dim, *(each.dim for members in sets for each in members)]
    if controller is not None:
        conditions = getattr(controller, "_conditions", ())
        sizes += [controller._n_states, *(each.n_inputs for each in conditions)]
    if max(sizes) > n:
        return None
    values = HybridZonotope.from_box(*np.transpose([*system.parameters.values()]))
    w = values if system.process_noise is None else system.process_noise.cartesian_product(values)
    law = plant._function.of_first(n + system.n_inputs + w.dim)
    noisy = _plant(law, system, w.dim)
    loop = ClosedLoop(noisy, controller, process_noise=w, sensor_noise=system.sensor_noise)
    return varied(problem, system=loop)


def with_parameters_clipped(problem: Problem, given: ClosedLoop) -> Problem:
    """Take an augmented problem. No run changes, since its parameters are within their bounds."""
    system, plant = problem.system, problem.system.plant
    noises = 0 if system.process_noise is None else system.process_noise.dim
    if given.parameters and isinstance(plant, NonlinearPlant):
        law = plant._function
    elif given.parameters and isinstance(plant, LinearPlant) and plant.dt is None:
        law = Function.from_affine(np.hstack([plant.A, plant.B, plant.E[:, :noises]]), plant.c)
    else:
        return problem
    builder = Builder(law.n_inputs, limit=None)
    outputs = builder.call(law, builder.inputs)
    for k, bounds in enumerate(given.parameters.values(), given.dim):
        lower, upper = map(builder.constant, bounds)
        outputs[k] = builder.apply(MIN, builder.apply(MAX, k, lower), upper)
        if (dt := system.dt) is not None:
            outputs[k] = builder.sum((1 / dt, builder.sum((1.0, outputs[k]), (-1.0, k))))
    loop = ClosedLoop(
        _plant(builder.function(outputs), system, noises),
        system.controller,
        process_noise=system.process_noise,
        sensor_noise=system.sensor_noise,
    )
    return varied(problem, system=loop)


def _plant(law: Function, like: ClosedLoop, noises: int) -> NonlinearPlant:
    step, rate = (law, None) if like.dt is None else (None, law)
    n, m = like.dim, like.n_inputs
    return NonlinearPlant(n, m, next=step, derivative=rate, dt=like.dt, disturbances=noises)
