"""The initial set and the safe set as invariants: a proof of one step then stands for all."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.numerics.polyhedron import Polyhedron, excess, faces
from hz_engine.programs.query import NO_TARGETS, Query, Target, Targets
from hz_engine.programs.steps import hull
from hz_engine.reach.points import PointDomain
from hz_engine.reach.slicing import sliced
from hz_engine.search import tuning


def inductions(query: Query, deadline: Deadline) -> Iterator[tuple[Polyhedron, list[Query]]]:
    """Yield each set that no sampled step leaves, with queries that prove it if they have no run.

    The set then holds the source, and every step from it ends in it. None of the query's targets
    is met in it or on such a step. All the query's steps after the first must be alike.
    """
    if query.unreached or not query.polyhedral or query.last < 0:
        return
    if not query.staged and not query.dynamics.memoryless:
        return
    source = hull(query.source)
    lasting = list(dict.fromkeys(it for targets in dict.fromkeys(query.between) for it in targets))
    each = (it for targets in query.distinct_targets for it in targets)
    hazards = list(dict.fromkeys([*lasting, *each]))
    for P in _candidates(source, hazards):
        if not _seems_invariant(query, P, deadline):
            continue
        width = hazards[0].faces[0].shape[1]
        normals, offsets = faces(P)
        normals = np.pad(normals, ((0, 0), (0, width - P.dim)))
        rows = zip(-normals[:, None], -offsets[:, None], strict=True)
        outside = [Target(polyhedron.halfspaces(*row)) for row in rows]
        # A strict target that only touches the set is not met in it.
        inner = [it for it in hazards if not (it.strict and _excludes(P, *it.faces).any())]
        step = replace(
            query,
            source=P,
            steps=query.steps[:2],
            targets=(Targets(inner), Targets([*lasting, *outside])),
            between=(NO_TARGETS, Targets(lasting))[: len(query.between)],
        )
        sticking = [outside[k] for k in np.flatnonzero(~_excludes(source, -normals, -offsets))]
        start = replace(step, source=source, targets=(Targets(sticking), NO_TARGETS))
        start = replace(start, between=(NO_TARGETS,) * len(step.between))
        yield P, sliced(step) + [start] * bool(sticking)


def _excludes(P: Polyhedron, normals: Floats, offsets: Floats) -> Bools:
    """Say for which half-spaces the polyhedron has a face that leaves it at most their edge."""
    ours, limits = faces(P)
    ours = np.pad(ours, ((0, 0), (0, normals.shape[1] - P.dim)))
    opposite = (normals[:, None] == -ours).all(axis=2) & (offsets[:, None] <= -limits)
    return np.asarray(opposite.any(axis=1))


def _candidates(source: Polyhedron, hazards: list[Target]) -> Iterator[Polyhedron]:
    """Yield the source, the polytope that the hazards' half-spaces leave, and one in between."""
    if (source.lower < source.upper).all():
        yield source
    n, walls = source.dim, [it.faces for it in hazards if it.strict and it.faces[1].size == 1]
    if not (walls := [(N[:, :n], h) for N, h in walls if not N[:, n:].any()]):
        return
    safe = polyhedron.halfspaces(*(-np.concatenate(each) for each in zip(*walls, strict=True)))
    if not np.isfinite([safe.lower, safe.upper]).all() or not (safe.lower < safe.upper).all():
        return
    normals, offsets = faces(source)
    same = (faces(safe)[0][:, None] == normals).all(axis=2)
    if same.any(axis=1).all():
        own = offsets[same.argmax(axis=1)]
        yield polyhedron.halfspaces(faces(safe)[0], faces(safe)[1] / 2 + own / 2)
    yield safe


@np.errstate(all="ignore")
def _seems_invariant(query: Query, P: Polyhedron, deadline: Deadline) -> bool:
    """Step points on the polytope's edge, which are found along rays from the middle of its box."""
    random, count, middle = np.random.default_rng(0), tuning.FIRST_RUNS, P.lower / 2 + P.upper / 2
    points, (normals, offsets) = sampled(P.lower, P.upper, count, random, faces=1.0), faces(P)
    if ((room := offsets - normals @ middle) > 0).all():
        gauges = ((points - middle) @ normals.T / room).max(axis=1, keepdims=True)
        points = middle + (points - middle) / (gauges * (1 + 1e-9) + 1e-300)
    if not len(points := points[excess(P, points) <= 0]):
        return True
    noise = np.empty((len(points), 0))
    if (given := query.steps[1].noise) is not None:
        noise = sampled(hull(given).lower, hull(given).upper, len(points), random, corners=1.0)
        inside = excess(hull(given), noise) <= 0
        points, noise = points[inside], noise[inside]
    domain = PointDomain(query)
    if not len(points):
        return True
    after = domain.step(domain.points(points), 1, (noise, noise), deadline).states
    return bool((excess(P, after) < 0).all())
