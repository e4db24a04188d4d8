"""Runs of the loop as the checker has read it, in plain float64."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hz_check.guessing.simplex import maximise
from hz_check.trusted.claim import Affine, Bools, Bounded, Claim, Floats
from hz_engine.numerics.boxes import sampled

#: A point counts as within a face that it breaks by no more than this share of its terms.
NEARLY = 1e-12


def first_states(claim: Claim, starts: Floats) -> Floats:
    return starts if claim.mixture is None else starts @ claim.mixture.T


def following(claim: Claim, states: Floats, noise: Floats) -> Floats:
    values = [states, noise]
    for operation in claim.operations:
        if isinstance(operation, Affine):
            terms = (values[k] * W if W.ndim == 1 else values[k] @ W.T for W, k in operation.terms)
            values.append(np.asarray(sum(terms, operation.bias)))
        else:
            values.append(np.clip(values[operation.source], operation.lower, operation.upper))
    return values[-1]


def followed(claim: Claim, points: Floats, steps: int) -> Iterator[Floats]:
    """Yield the states of steps 0 to `steps`, from rows of base variables."""
    width = len(claim.noise.lower)
    starts, *noises = np.hsplit(points, len(claim.start.lower) + width * np.arange(steps + 1))
    yield (states := first_states(claim, starts))
    for noise in noises[:steps]:
        yield (states := following(claim, states, noise))


def simulated(claim: Claim, count: int) -> Iterator[Floats]:
    """Yield the states of runs from step 0 on. Their noise is held for random spells."""
    random = np.random.default_rng(0)
    states = first_states(claim, points_of(claim.start, count, random))
    choices, noise = (
        points_of(claim.noise, count, random),
        np.zeros((count, len(claim.noise.lower))),
    )
    changes, anew = np.geomspace(0.01, 1, count), np.ones(count, np.bool_)
    while True:
        yield states
        noise[anew] = random.permutation(choices)[anew]
        states, anew = following(claim, states, noise), random.random(count) < changes


def calm(claim: Claim) -> Claim:
    """Return the loop with its noise held in the middle of its set."""
    middle = points_of(claim.noise, 64, np.random.default_rng(0))
    middle = (middle.min(axis=0) + middle.max(axis=0)) / 2
    return replace(claim, noise=Bounded(middle, middle, claim.noise.faces[:0]))


def driven(claim: Claim, cloud: Floats, normals: Floats, steps: int) -> Floats:
    """Return states that the noise drives far along each normal, which random runs fall short of.

    Each gets the noise that is worst for the linear map which fits the loop on the cloud.
    """
    random, centre = np.random.default_rng(0), cloud.mean(axis=0)
    choices = points_of(claim.noise, 64, random)
    noise = choices[random.integers(len(choices), size=len(cloud))]
    inputs = np.hstack([cloud - centre, noise - noise.mean(axis=0)])
    after = following(claim, cloud, noise)
    A, E = np.vsplit(np.linalg.lstsq(inputs, after - after.mean(axis=0))[0], [len(centre)])
    worst = []
    for _ in range(steps):
        worst.append((normals @ (choices @ E).T).argmax(axis=1))
        normals = np.nan_to_num(normals @ A.T)
    states = np.tile(centre, (len(normals), 1))
    for chosen in reversed(worst):
        states = following(claim, states, choices[chosen])
    return np.where(np.abs(states) < 1e50, states, centre)


def points_of(region: Bounded, count: int, random: np.random.Generator) -> Floats:
    """Return points of a polytope, half of them vertices."""
    lower, upper, faces = region
    if not len(faces):
        return sampled(lower, upper, count, random, corners=0.5)
    # Across a face's normal, a thin polytope is as wide as any other.
    directions = random.normal(size=(1, count, len(faces))) @ faces[:, 1:]
    directions += 1e-3 * random.normal(size=directions.shape) / (upper - lower + 1e-100)
    used = np.ones((1, count), np.bool_)
    points = maximise(directions, used, faces[None], lower[None], upper[None]).points[0]
    shares = np.where(np.arange(count) % 2, random.random(count), 0)[:, None]
    return np.asarray(points + shares * (random.permutation(points) - points))


def within(faces: Floats, points: Floats, slack: float = 0.0) -> Bools:
    terms = np.abs(faces[:, 0]) + np.abs(points) @ np.abs(faces[:, 1:].T)
    return np.asarray((faces[:, 0] + points @ faces[:, 1:].T <= slack * terms).all(axis=1))


def entering(claim: Claim, step: int, states: Floats) -> Bools:
    """Say which states of a step are strictly within a target."""
    each = (within(t.faces, states, -NEARLY) for t in claim.targets if t.first <= step <= t.last)
    return np.asarray(np.any([np.zeros(len(states), np.bool_), *each], axis=0))


def is_run(claim: Claim, point: Floats) -> bool:
    """Say whether base variables, which are within their box, are within their faces too."""
    start, noises = np.split(point, [len(claim.start.lower)])
    noises = noises.reshape(-1, len(claim.noise.lower)) if noises.size else np.empty((0, 0))
    faced = (claim.start.faces, start[None]), (claim.noise.faces, noises)
    return all(within(faces, rows, NEARLY).all() for faces, rows in faced if rows.size)
