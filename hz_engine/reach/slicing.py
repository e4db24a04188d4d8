"""A query of one step as several smaller ones, each with only the states that its targets feel."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.expressions import Builder
from hz_engine.graphs.ops.affine import dense
from hz_engine.numerics import outward, polyhedron
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.query import Query, Target, Targets
from hz_engine.programs.steps import hull


def sliced(query: Query) -> list[Query]:
    """Return queries with no run in a target only if this one, of one step, has none.

    Their runs need not be runs of this one.
    """
    if query.staged or query.unreached or len(query.steps) != 2:
        return [query]
    loop = query.dynamics
    if loop.argmax or loop.observation or loop.jumps or loop.rounded:
        return [query]
    function, n = loop._function, loop.states
    uses = np.zeros((n, function.n_inputs), np.bool_)
    for k in range(n):
        uses[k, list(function.take([k]).used_inputs)] = True
    groups, others = defaultdict[bytes, set[Target]](set), set[Target]()
    for target in (each for targets in query.targets for each in targets):
        moving = target.faces[0][:, :n].any(axis=0)
        while loop.dt is not None and (uses[moving, :n].any(axis=0) > moving).any():
            moving = moving | uses[moving, :n].any(axis=0)
        plain = query.is_plain(target) and moving.any() and not moving.all()
        (groups[moving.tobytes()] if plain else others).add(target)
    parts = [
        _slice(query.only(targets), np.frombuffer(key, np.bool_), uses)
        for key, targets in groups.items()
    ]
    return parts + [query.only(others)] * bool(others)


def _slice(query: Query, moving: Bools, uses: Bools) -> Query:
    """Follow the `moving` states. The others that they depend on stay as they are."""
    loop, n, used = query.dynamics, moving.size, np.asarray(uses[moving].any(axis=0))
    width = loop.policies[0].stages[0].inputs
    # A policy has at least one output and one input.
    used[width] |= not used[width:].any()
    stages, seen = _pruned(loop.policies[0], used[width:])
    used[:width] |= seen
    used[:n] |= moving
    stages[0] = _part(stages[0], np.ones(stages[0].b.size, np.bool_), used[:width])

    builder, kept = Builder(int(used.sum()), limit=None), used[:n]
    zero, places = builder.constant(0.0), np.maximum(used.cumsum() - 1, 0)
    inputs = [builder.inputs[k] if own else zero for k, own in zip(places, used, strict=True)]
    moved = iter(builder.call(loop._function.take(np.flatnonzero(moving).tolist()), inputs))
    outputs = [
        next(moved) if moving[k] else inputs[k] if loop.dt is None else zero
        for k in np.flatnonzero(kept)
    ]
    plant = builder.function(outputs)

    columns = np.append(np.flatnonzero(kept), -1)
    own = {
        target: replace(target, region=_columns(hull(target.region), columns))
        for targets in query.targets
        for target in targets
    }
    noise, felt = query.steps[1].noise, used[n:width]
    noise = _shadow(hull(noise), felt) if noise and felt.any() else None
    policies = (Circuit.chain(stages),)
    return replace(
        query,
        source=_shadow(hull(query.source), kept),
        steps=(query.steps[0], replace(query.steps[1], noise=noise)),
        targets=tuple(Targets(map(own.__getitem__, each)) for each in query.targets),
        loop=replace(loop, policies=policies, plant=plant, control=None, circuit=None),
        measure=None,
        between=tuple(Targets(map(own.__getitem__, each)) for each in query.between),
    )


def _pruned(circuit: Circuit, outputs: Bools) -> tuple[list[Stage], Bools]:
    """Return the stages with only the values that these outputs need, and which inputs they do."""
    stages: list[Stage] = []
    for k, stage in reversed([*enumerate(circuit.stages)]):
        inputs = np.asarray(dense(stage.magnitudes[0])[outputs].any(axis=0))
        inputs[0] |= not inputs.any()
        stages.insert(0, _part(stage, outputs, inputs | (k == 0)))
        outputs = inputs
    return stages, outputs


def _part(stage: Stage, rows: Bools, columns: Bools) -> Stage:
    def taken(W: Floats, b: Floats) -> tuple[Floats, Floats]:
        return W[np.ix_(rows, columns)], b[rows]

    W, b = taken(dense(stage.W), stage.b)
    terms = stage.terms and taken(dense(stage.terms[0]), stage.terms[1])
    activation = stage.activation.select(np.flatnonzero(rows))
    return replace(stage, W=W, b=b, activation=activation, terms=terms)


def _columns(P: Polyhedron, columns: Ints) -> Polyhedron:
    return Polyhedron(P.lower[columns], P.upper[columns], P.H[:, columns], P.h)


def _shadow(P: Polyhedron, kept: Bools) -> Polyhedron:
    """Return a polyhedron that holds a bounded one's projection on some coordinates."""
    H, h = (each[P.H[:, kept].any(axis=1)] for each in (P.H, P.h))
    if (mixed := H[:, ~kept].any(axis=1)).any():
        rest = -H[np.ix_(mixed, ~kept)]
        most = outward.dot_up(rest, np.where(rest > 0, P.upper[~kept], P.lower[~kept]))
        h[mixed] = outward.sum_up(h[mixed], most)
    box = polyhedron.box(P.lower[kept], P.upper[kept])
    return replace(box, H=H[:, kept], h=h)
