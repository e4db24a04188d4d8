"""All that is done to one node before it is dropped, cut or split."""

from typing import Any

import numpy as np

from hz_engine.domains.native import dual, forward, polytopes
from hz_engine.domains.native.lanes import kernel, load, splat, store
from hz_engine.domains.native.memory import ENTRIES, FACE, NEURON, Ledger, Zonotopes
from hz_engine.domains.native.tables import LANES, SHARE, STAGE, TARGET, Records, Tables
from hz_engine.numerics.arrays import Floats

#: Rounds of the dual for one target. A node's parts go on from where it stopped.
ROUNDS = 8
#: Bounds are given up at a layer with this share of its values open, if generators make up the
#: second share of their ranges.
MOSTLY_OPEN, MOSTLY_LOOSE = 0.6, 0.95
#: What a face's weight starts from.
FIRST_WEIGHT = 0.1


@kernel
def excluded(
    tables: Tables,
    start: int,
    level: float,
    node: Any,
    known: Records,
    corners: Floats,
    Z: Zonotopes,
    ledger: Ledger,
) -> bool:
    """Say whether no run of the node reaches the level in a target, from the layer `start` on.

    If not, the ledger goes as far as the first target that is open, and has the deepest cut.
    """
    state, last = ledger.states[0], tables.layers.size - 1
    state.turn, state.moving, state.terms = 0, tables.layers[start].inputs, node.dimension
    state.entries, state.depth = LANES, 0.0
    for k in range(LANES):
        ledger.columns[k] = k
    for index in range(start, last + 1):
        layer, before = tables.layers[index], state.entries
        for at in range(max(node.reached, layer.first), layer.first + layer.width):
            known[at].lower, known[at].upper, known[at].dual = -np.inf, np.inf, -1.0
            node.reached = at + 1
        if layer.kind == TARGET and index < node.aim:
            continue
        new = 1 + (state.turn == 1)
        wanted = forward.mapped(tables, layer, Z, state, new, known)
        count = forward.multiplied(tables.weights, layer, Z, state, new, wanted, ledger.columns)
        if layer.kind == STAGE:
            if count > layer.surplus + wanted and before + wanted < ENTRIES:
                count = forward.reduced(Z, new, wanted, count, node.dimension, ledger)
            if not _through(tables, index, node, known, corners, Z, new, wanted, count, ledger):
                return False
            continue
        shift, final = level if layer.kind == TARGET else 0.0, index == last
        slack = _slack(layer, index, shift, final, node, known, corners, Z, new, count, ledger)
        if layer.kind != TARGET:
            if slack < 0:
                return True
            continue
        if final:
            node.bound = min(node.bound, slack)
        if not (slack < level or _separated(tables, index, level, node, known, corners, ledger)):
            return False
        node.aim, state.entries = index + 1, before
    return True


@kernel
def _narrow(
    own: Any, row: Floats, centre: float, size: float, node: Any, corners: Floats
) -> tuple[float, float, float]:
    """Narrow a value's bounds. Return the range of its part in ξ, and the size of the rest."""
    spread = size * (1 + SHARE) - abs(centre)
    for k in range(node.dimension):
        spread -= abs(row[k])
    least, most = polytopes.extent(corners, node.vertices, node.dimension, row)
    own.lower = max(own.lower, centre + least - spread)
    own.upper = min(own.upper, centre + most + spread)
    return least, most, spread


@kernel
def _through(
    tables: Tables,
    index: int,
    node: Any,
    known: Records,
    corners: Floats,
    Z: Zonotopes,
    new: int,
    wanted: int,
    count: int,
    ledger: Ledger,
) -> bool:
    """Bound a stage's values and apply their clips. Say whether it is worth going on."""
    state, layer = ledger.states[0], tables.layers[index]
    n, moving, before, loose, whole = 0, 0, state.entries, 0.0, 0.0
    for j in range(layer.width):
        own, clip = known[layer.first + j], tables.clips[layer.first + j]
        if n == wanted or Z.moving[new, n] != j:
            forward.rest(Z, new, j, clip, own)
            continue
        n += 1
        row, centre, remainder = Z.terms[new, j], Z.centres[new, j], Z.remainder[new, j]
        Z.values[new, j].size = size = forward.length(row, count) + abs(centre) + remainder
        if not size < 1e150 or state.entries >= ENTRIES:
            return False
        if own.lower < clip.floor or own.upper > clip.cap:
            least, most, spread = _narrow(own, row, centre, size, node, corners)
            state.work += 50 + node.vertices
            if own.lower < clip.floor < own.upper or own.lower < clip.cap < own.upper:
                entry = forward.entered(ledger, NEURON, row, count, centre, remainder)
                entry.layer, entry.place, entry.spread = index, layer.first + j, spread
                loose, whole = loose + 2 * spread, whole + most - least + 2 * spread
        if forward.activate(Z, new, j, count, clip, own, ledger):
            Z.moving[new, moving] = j
            moving += 1
    state.turn, state.moving, state.terms = new, moving, count
    return bool(
        loose <= MOSTLY_LOOSE * whole or state.entries - before <= MOSTLY_OPEN * layer.width
    )


@kernel
def _slack(
    layer: Any,
    index: int,
    shift: float,
    final: bool,
    node: Any,
    known: Records,
    corners: Floats,
    Z: Zonotopes,
    new: int,
    count: int,
    ledger: Ledger,
) -> float:
    """Bound the least slack of some faces, and enter those that may be below `shift`."""
    state, slack = ledger.states[0], np.inf
    for j in range(layer.width):
        own = known[layer.first + j]
        row, centre, remainder = Z.terms[new, j], Z.centres[new, j], Z.remainder[new, j]
        size = forward.length(row, count) + abs(centre) + remainder
        if own.lower < shift and size < 1e150:
            least, most, spread = _narrow(own, row, centre, size, node, corners)
            state.work += 50 + node.vertices
            if own.lower < shift <= own.upper and state.entries < ENTRIES:
                error = SHARE * (size + abs(shift))
                entry = forward.entered(ledger, FACE, row, count, centre - shift, remainder + error)
                entry.layer, entry.place = index, layer.first + j
                entry.inverse = 1 / (own.upper - own.lower)
                own.dual = own.dual if own.dual >= 0 else FIRST_WEIGHT
                # What misses an earlier target may still meet a later one.
                if final or layer.kind != TARGET:
                    plane = ledger.rows[state.entries]
                    _offer(ledger, plane, entry.centre + spread + error, least, most)
                state.entries += 1
        slack = min(slack, own.upper)
    return slack


@kernel
def _separated(
    tables: Tables,
    index: int,
    level: float,
    node: Any,
    known: Records,
    corners: Floats,
    ledger: Ledger,
) -> bool:
    """Say whether the dual rules out the target of the layer `index`."""
    state, count, d = ledger.states[0], node.vertices, node.dimension
    for turn in range(ROUNDS):
        state.work += state.entries * (40 + state.entries // 4) + 2 * count
        constant = dual.substitute(ledger, tables.clips, known)
        least, most = polytopes.extent(corners, count, d, ledger.pulls)
        if not forward.length(ledger.pulls, LANES) + abs(constant) < 1e150:
            return False
        if most + constant < 0:
            return True
        if index == tables.layers.size - 1:
            _offer(ledger, ledger.pulls, constant, least, most)
            weight, g = 0.0, state.entries - 1
            while (
                g >= LANES and ledger.entries[g].kind == FACE and ledger.entries[g].layer == index
            ):
                weight, g = weight + ledger.entries[g].pull, g - 1
            if weight > 0:
                excess = (most + constant) / weight
                node.bound = min(node.bound, level + excess + SHARE * (abs(level) + excess))
        top = polytopes.summit(corners, count, d, ledger.pulls)
        for k in range(LANES):
            ledger.factors[k] = corners[k, top]
        dual.improve(ledger, tables.clips, known, turn)
    return False


@kernel
def _offer(ledger: Ledger, plane: Floats, constant: float, least: float, most: float) -> None:
    """Note that `plane` · ξ + `constant` is not negative, if that removes the most so far."""
    state, depth = ledger.states[0], -(least + constant) / (most - least)
    if depth > state.depth:
        store(ledger.cut, 0, splat(-1.0) * load(plane, 0))
        state.constant, state.depth = -constant, depth
