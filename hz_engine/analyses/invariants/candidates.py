"""Parallelotopes around the settled states, to which sampled runs come back in a few steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from hz_engine.analyses.invariants.samples import RUNS, Sampler, spread
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs.steps import Step
from hz_engine.sets.hybrid_zonotope import HybridZonotope

#: Sampled runs count as inside below this gauge, which leaves room for the others and for bounds.
INSIDE = 0.75
#: A proof shows that runs end within this gauge. The rest covers the rounding of the faces.
PROVED = 0.999
#: States that never settle fill their set, so it is also tried this many times larger.
ROOMS = 1.0, 1.5, 2.5
#: No side is shorter than this share of the longest, and no axes are conditioned worse than this.
THINNEST, MAX_CONDITION = 0.05, 1e3


@dataclass(frozen=True, eq=False, repr=False)
class Candidate:
    """The set {centre + axes ξ : |ξ| ≤ radii}.

    Runs from the initial set seem to be in it at step `entry`, and its own again after `period`.
    """

    centre: Floats
    axes: Floats
    radii: Floats
    entry: int = 0
    period: int = 0

    def __repr__(self) -> str:
        return f"Candidate(entry={self.entry}, period={self.period})"

    @cached_property
    def inverse(self) -> Floats:
        return np.asarray(np.linalg.inv(self.axes), np.float64)

    @property
    def factors(self) -> Polyhedron:
        return polyhedron.box(-self.radii, self.radii)

    @property
    def placing(self) -> Step:
        """The step from the factors to the set."""
        return Step(Circuit((Stage.affine(self.axes, self.centre),)))

    @property
    def core(self) -> Polyhedron:
        """A polyhedron inside the set, if that is `distinct`."""
        middle, room = self.inverse @ self.centre, PROVED * self.radii
        return polyhedron.halfspaces(
            np.concatenate([self.inverse, -self.inverse]), np.append(room + middle, room - middle)
        )

    @property
    def bounded_core(self) -> Polyhedron:
        """The core with the bounds of the set, which cut nothing off it."""
        reach = np.abs(self.axes) @ self.radii
        return polyhedron.meet(polyhedron.box(self.centre - reach, self.centre + reach), self.core)

    @property
    def distinct(self) -> bool:
        """Whether the errors of the inverse and of the faces are far less than the core leaves."""
        # A point x = centre + axes ξ of the core has ξ = inverse (x − centre) + missed ξ.
        terms, identity = np.abs(self.inverse) @ np.abs(self.axes), np.eye(self.radii.size)
        missed = np.abs(self.inverse @ self.axes - identity) + ROUNDING * terms
        errors = missed @ self.radii + ROUNDING * np.abs(self.inverse) @ np.abs(self.centre)
        return bool((errors < (1 - PROVED) / 10 * self.radii).all())

    def local(self, states: Floats) -> Floats:
        """Return the greatest |ξ| of the states, along each axis."""
        return np.asarray(np.abs((states - self.centre) @ self.inverse.T).max(axis=0))

    def gauge(self, states: Floats) -> float:
        """Return by what factor the set must grow to hold the states."""
        return float((self.local(states) / self.radii).max())

    def as_set(self) -> HybridZonotope:
        return HybridZonotope.from_zonotope(self.axes * self.radii, self.centre)

    def sampled(self) -> Floats:
        return self.centre + spread(self.factors) @ self.axes.T


def middle(history: Floats) -> Floats:
    """Return the middle of the late states of runs, which are given as (step, run, state)."""
    late = history[3 * len(history) // 4 :]
    return np.asarray(late.min(axis=(0, 1)) / 2 + late.max(axis=(0, 1)) / 2)


def candidates(
    sampler: Sampler, history: Floats, first: int, spent: Callable[[], bool]
) -> list[Candidate]:
    """Return parallelotopes that sampling cannot refute, those of the shortest proofs first.

    `history` has runs from the initial set. No candidate is entered before the step `first`.
    """
    centre = middle(history)
    # Runs that have all but met would give a set that is lost in rounding.
    least = 1e-4 * (float(np.abs(history[0] - centre).max()) or 1.0) + 1e-6 * np.abs(centre).max()
    found: list[Candidate] = []
    start, size = first, np.inf
    while start < len(history) // 2 and size > least and not spent():
        if found and start > 2 * min(each.entry + each.period for each in found):
            break
        chosen = np.unique(np.geomspace(1, len(history) - start, 40).astype(np.intp))
        cloud = history[start - 1 + chosen].reshape(-1, centre.size)
        width = max(float(np.linalg.norm(cloud - centre, axis=1).max()), least)
        if width < 0.7 * size or width == least:
            size = width
            for axes, groups in _frames(sampler, centre, cloud, least):
                candidate = Candidate(centre, axes, np.ones(centre.size))
                radii = np.array([candidate.local(cloud)[group].max() for group in groups]) / INSIDE
                radii = np.maximum(1.01 * radii, max(THINNEST * radii.max(), least))
                each = (replace(candidate, radii=room * radii) for room in ROOMS)
                tried = (_tried(sampler, one, history, first) for one in each)
                found += next(filter(None, tried), [])
        start += 1 + (start - first) // 4
    return sorted(found, key=lambda each: each.entry + 2 * each.period)


def _frames(
    sampler: Sampler, centre: Floats, cloud: Floats, least: float
) -> Iterator[tuple[Floats, Bools]]:
    """Yield axes as columns, with a row for each that marks the axes which share its radius.

    They come from the linear map that fits the loop over the cloud, and so span kinks: its real
    modes, and the axes of an ellipsoid that it maps into itself.
    """
    n = centre.size
    scales = np.abs(cloud - centre).max(axis=0)
    scales = np.maximum(scales, max(1e-3 * scales.max(), least))
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (max(RUNS, 4 * n), n))
    moved = sampler.following(centre + offsets * scales) - sampler.following(
        centre - offsets * scales
    )
    alone = np.eye(n, dtype=np.bool_)
    if np.isfinite(moved).all():
        A = np.linalg.lstsq(offsets, moved / scales / 2)[0].T
        values, vectors = np.linalg.eig(A)
        modes, groups = vectors.real.copy(), alone.copy()
        for k in np.flatnonzero(values.imag > 0):
            modes[:, k + 1], groups[k, k + 1], groups[k + 1, k] = vectors[:, k].imag, True, True
        if np.linalg.cond(modes) < MAX_CONDITION:
            yield _normalised(scales[:, None] * modes), groups
        if np.abs(values).max() < 1:
            P = np.eye(n)
            for _ in range(20):
                P, A = P + A @ P @ A.T, A @ A
            if np.isfinite(P).all() and np.linalg.cond(P) < MAX_CONDITION**2:
                variances, axes = np.linalg.eigh(P)
                yield _normalised(scales[:, None] * axes * np.sqrt(variances)), alone | True
    yield _normalised(np.diag(scales)), alone


def _normalised(axes: Floats) -> Floats:
    return np.asarray(axes / np.linalg.norm(axes, axis=0).max())


def _tried(sampler: Sampler, candidate: Candidate, history: Floats, first: int) -> list[Candidate]:
    """Return the candidate with its entry and period, if sampled runs come back to it safely."""
    if not candidate.distinct or sampler.failing(states := candidate.sampled()) is not None:
        return []
    for period, later in enumerate(islice(sampler.onward(states), len(history) // 2), 1):
        if sampler.failing(later) is not None:
            break
        if candidate.gauge(later) <= INSIDE:
            inside = (
                t for t in range(first, len(history)) if candidate.gauge(history[t]) <= INSIDE
            )
            entry = next(inside, None)
            return [] if entry is None else [replace(candidate, entry=entry, period=period)]
    return []
