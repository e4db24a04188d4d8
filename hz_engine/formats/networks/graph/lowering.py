"""Setting a graph's neurons in a chain of layers.

Neurons that the output does not use are dropped, and each of the others goes in the first layer
that can have it. What a later layer needs crosses those between on identity neurons: either the
values themselves, or the sums that the later layer would form of them, whichever are fewer.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from hz_engine import limits
from hz_engine.formats.networks.graph import matrices
from hz_engine.formats.networks.graph.matrices import Matrix
from hz_engine.formats.networks.graph.signals import Signal, Source
from hz_engine.model.activations import Activation, of_neurons, side_by_side
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import Bools, Floats, Ints

#: The neurons of a layer, in order: which entries of which sources.
_Layout: TypeAlias = dict[Source, Ints]


@dataclass(eq=False)
class _Block:
    """The entries `kept` of a source, and how they are computed. Carrying rewrites `terms`."""

    source: Source
    kept: Ints
    terms: dict[Source, Matrix]
    offset: Floats
    activation: Activation


def lowered(inputs: Sequence[Source], output: Signal, notes: Iterable[str] = ()) -> Network:
    *blocks, last = _needed(output)
    depths = dict.fromkeys(inputs, 0)
    schedule = defaultdict[int, list[_Block]](list)
    readers = defaultdict[Source, list[_Block]](list)
    for block in (*blocks, last):
        depths[block.source] = 1 + max((depths[source] for source in block.terms), default=0)
        schedule[depths[block.source]].append(block)
        for source in block.terms:
            readers[source].append(block)

    layout = {source: np.arange(source.size) for source in inputs}
    layers: list[tuple[Matrix, Floats, Activation]] = []
    waiting: dict[_Block, None] = {}
    neurons = weights = 0
    for depth in range(1, depths[last.source] + 1):
        waiting |= dict.fromkeys(block for source in layout for block in readers.pop(source, ()))
        waiting = {block: None for block in waiting if depths[block.source] > depth}
        own = schedule[depth] + _carried(list(waiting), layout)
        placed = _placed(own, layout)
        offset = np.concatenate([block.offset for block in own])
        shape = offset.size, sum(kept.size for kept in layout.values())
        if layers and last in own and not offset.any() and _changes_nothing(placed, shape):
            break
        f = side_by_side([(block.activation, block.kept.size) for block in own])
        layers.append((matrices.assembled(placed, shape), offset, f))
        limits.check_limit(neurons := neurons + offset.size, limits.NEURONS, "neurons")
        matrices.check_entries(weights := weights + layers[-1][0].size)
        layout = {block.source: block.kept for block in own}
    return Network(*zip(*layers, strict=True), notes=notes)


def _needed(output: Signal) -> list[_Block]:
    """Return the neurons that the output uses, each after what it depends on, and the output."""
    end = Source(output.size, output)
    used, queue, blocks = {end: np.ones(end.size, bool)}, [(-end.birth, end)], []
    while queue:
        _, source = heapq.heappop(queue)
        if source.argument is None:
            continue
        kept = np.flatnonzero(used.pop(source))
        terms = {s: matrices.rows(M, kept) for s, M in source.argument.terms.items()}
        terms = {s: M for s, M in terms.items() if M.size}
        for earlier, M in terms.items():
            if earlier not in used:
                heapq.heappush(queue, (-earlier.birth, earlier))
            used[earlier] = used.get(earlier, False) | matrices.used_columns(M)
        offset, f = source.argument.offset[kept], of_neurons(source.activation, kept)
        blocks.append(_Block(source, kept, terms, offset, f))
    return blocks[::-1]


def _carried(waiting: list[_Block], layout: _Layout) -> list[_Block]:
    """Return the identity neurons that take what the waiting blocks need across one layer."""
    needs = {
        block: {s: matrices.used_columns(M) for s, M in block.terms.items() if s in layout}
        for block in waiting
    }
    sums: dict[_Block, Bools] = {}
    for block in waiting:
        sums[block] = np.zeros(block.kept.size, bool)
        for source in needs[block]:
            sums[block] |= matrices.used_rows(block.terms[source])
    demand: dict[Source, Ints] = {}
    for need in needs.values():
        for source, columns in need.items():
            demand[source] = demand.get(source, 0) + columns.astype(np.intp)

    summed = []
    for block, need in needs.items():
        if sums[block].sum() < sum((demand[s][columns] == 1).sum() for s, columns in need.items()):
            summed.append(block)
            for source, columns in need.items():
                demand[source] -= columns
    n_values = sum(np.count_nonzero(counts) for counts in demand.values())
    if sum(sums[block].sum() for block in waiting if block not in summed) < n_values:
        summed, demand = waiting, {}

    carried, linear = [], Activation.identity()
    for source, counts in demand.items():
        if (kept := np.flatnonzero(counts)).size:
            terms = {source: matrices.selection(kept, source.size)}
            carried.append(_Block(source, kept, terms, np.zeros(kept.size), linear))
    for block in summed:
        if (kept := np.flatnonzero(sums[block])).size:
            partial = Source(block.kept.size)
            terms = {s: matrices.rows(block.terms.pop(s), kept) for s in needs[block]}
            places = np.where(sums[block], np.arange(partial.size), -1)
            block.terms[partial] = matrices.selection(places, partial.size)
            carried.append(_Block(partial, kept, terms, np.zeros(kept.size), linear))
    return carried


def _placed(blocks: list[_Block], layout: _Layout) -> list[tuple[int, int, Matrix]]:
    """Return the terms of a layer's blocks, each with its first row and its first column."""
    lefts = dict(zip(layout, np.cumsum([0, *map(len, layout.values())]).tolist(), strict=False))
    placed, top = [], 0
    for block in blocks:
        placed += [(top, lefts[s], matrices.columns(M, layout[s])) for s, M in block.terms.items()]
        top += block.kept.size
    return placed


def _changes_nothing(placed: list[tuple[int, int, Matrix]], shape: tuple[int, int]) -> bool:
    return len(placed) == 1 and placed[0][2].shape == shape and matrices.is_identity(placed[0][2])
