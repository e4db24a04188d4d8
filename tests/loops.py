"""Seeded random networks and loops, and plain simulation to hold results against."""

import numpy as np
from hypothesis import strategies as st

from hz_engine import ClosedLoop, Controller, HybridZonotope, LinearPlant, Network
from hz_engine.analyses.question import Question
from hz_engine.deadline import Deadline
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.sets.pieces.leaves import Budget

randoms = st.integers(0, 2**32 - 1).map(np.random.default_rng)
box = HybridZonotope.from_box


def random_network(random, inputs, outputs, hidden=None, activations=None):
    if hidden is None:
        hidden = random.integers(1, 5, random.integers(1, 3))
    sizes = [inputs, *hidden, outputs]
    shapes = list(zip(sizes[1:], sizes, strict=False))
    weights = [random.normal(size=shape) / np.sqrt(shape[1]) for shape in shapes]
    return Network(weights, [0.3 * random.normal(size=size) for size in sizes[1:]], activations)


def random_loop(random, dim=2, **noises):
    """Learned dynamics one time in four; else a linear plant, saturated half of the time."""
    if random.random() < 0.25 and "sensor_noise" not in noises:
        return ClosedLoop(random_network(random, dim, dim), **noises)
    A = 0.7 * np.eye(dim) + 0.3 * random.normal(size=(dim, dim))
    plant = LinearPlant(A, random.normal(size=(dim, 1)), 0.1 * random.normal(size=dim))
    saturation = (-0.3, 0.4) if random.random() < 0.5 else None
    return ClosedLoop(plant, Controller(random_network(random, dim, 1), saturation), **noises)


def trajectories(system, starts, steps):
    """Return states as (step, run, state)."""
    states = [np.asarray(starts, float)]
    for _ in range(steps):
        states.append(system.step(states[-1]))
    return np.array(states)


def depth_in_box(points, lower, upper):
    """Positive inside, negative outside."""
    return np.minimum(points - lower, upper - points).min(axis=-1)


def double_integrator(**noises):
    """A saturated linear law, written as ReLUs, on the paper's second plant."""
    network = Network([[[0.4, 1.0], [-0.4, -1.0]], [[-1.0, 1.0]]], [[0, 0], [0]])
    plant = LinearPlant([[1, 1], [0, 1]], [0.5, 1])
    return ClosedLoop(plant, Controller(network, (-1, 1)), **noises)


def bare(Z):
    """The same matrices, with no memory of how they were made."""
    return HybridZonotope(Z.Gc, Z.Gb, Z.c, Z.Ac, Z.Ab, Z.b)


def sizes(Z):
    return Z.n_continuous, Z.n_binary, Z.n_constraints


def queries_of(problem):
    """Return what the search is asked for a verdict."""
    sets = Approximation(problem, Side.OUTER, Budget(None, Deadline()), listed=())
    return Question.of(sets).queries
