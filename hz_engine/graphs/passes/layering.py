"""Setting a graph's nodes in a chain of layers.

Each node goes in the first layer that can have it. What a later layer needs crosses those between
on identity neurons: either the values themselves, or the sums that the later layer would form of
them, whichever are fewer.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hz_engine import limits
from hz_engine.graphs import matrices
from hz_engine.graphs.graph import Graph, Sums, Term
from hz_engine.graphs.ops.activation import IDENTITY, Activation, of_operator, side_by_side
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.blocks import Matrix

#: An identity of up to this size is dense, so that a formula has no need of SciPy.
_FEW = 64


class Layer(NamedTuple):
    W: Matrix
    b: Floats
    activation: Activation
    #: As in an `Affine`.
    terms: tuple[Matrix, Floats] | None


@dataclass(eq=False)
class _Block:
    """Neurons with these numbers. Carrying rewrites their `sums`."""

    values: Ints
    sums: Sums
    parts: list[tuple[Activation, int]]


def layers_of(graph: Graph) -> list[Layer]:
    """Take a graph whose actions are all of one value."""
    depths, deepest = np.zeros(graph.starts[-1], np.intp), 0
    schedule, readers = defaultdict[int, list[_Block]](list), defaultdict[int, list[_Block]](list)
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        parts = [(f if isinstance(f, Activation) else of_operator(f), n) for f, n in node.parts]
        block = _Block(np.arange(start, start + node.size), node.operands, parts)
        below = np.concatenate([[], *(depths[term.columns] for term in node.operands.terms)])
        depth = 1 + (deepest if node is graph.nodes[-1] else int(below.max(initial=0)))
        depths[block.values], deepest = depth, max(depth, deepest)
        schedule[depth].append(block)
        if (first := 1 + int(below.min(initial=depth))) < depth:
            readers[first].append(block)

    layout, layers, carrier = np.arange(graph.n_inputs), [], _Carrier(depths)
    waiting: list[_Block] = []
    neurons = weights = 0
    for depth in range(1, deepest + 1):
        waiting = [each for each in waiting + readers[depth] if depths[each.values[0]] > depth]
        own = carrier.carried(waiting, depth, schedule[depth]) if waiting else schedule[depth]
        layers.append(_layer(own, layout))
        layout = np.concatenate([block.values for block in own])
        limits.check_limit(neurons := neurons + layout.size, limits.NEURONS, "neurons")
        matrices.check_entries(weights := weights + layers[-1].W.size)
    return layers


class _Carrier:
    """Knows the layer in which each value is made, and numbers the partial sums that it adds."""

    def __init__(self, depths: Ints) -> None:
        self._depths = depths

    def carried(self, waiting: list[_Block], depth: int, own: list[_Block]) -> list[_Block]:
        """Return a layer's blocks, with the neurons that take what the waiting ones need across."""
        needs: dict[_Block, Ints] = {}
        sums: dict[_Block, Bools] = {}
        for block in waiting:
            made = [t.columns[self._depths[t.columns] < depth] for t in block.sums.terms]
            needs[block] = np.concatenate(made)
            # A term that was multiplied out may read several layers.
            if block.sums.magnitudes is None:
                rows = [matrices.used_rows(t.W) for t in self._split(block, depth)[0]]
                sums[block] = np.logical_or.reduce(rows)
        values, demand = np.unique(np.concatenate(list(needs.values())), return_counts=True)
        summed = []
        for block, rows_used in sums.items():
            places = values.searchsorted(needs[block])
            if rows_used.sum() < (demand[places] == 1).sum():
                summed.append(block)
                demand[places] -= 1
        rest = sum(sums[block].sum() for block in sums if block not in summed)
        if len(sums) == len(waiting) and rest < np.count_nonzero(demand):
            summed, demand = waiting, 0 * demand

        carried = []
        if n := (kept := values[demand > 0]).size:
            copies = Term(kept, np.eye(n) if n <= _FEW else matrices.identity(n))
            carried.append(_Block(kept, Sums((copies,), np.zeros(n)), [(IDENTITY, n)]))
        carried += [self._partial(block, sums[block], depth) for block in summed]
        return own + carried if sums else carried + own

    def _split(self, block: _Block, depth: int) -> tuple[list[Term], list[Term]]:
        """Return the terms whose values are made before this layer, and the others."""
        both: tuple[list[Term], list[Term]] = [], []
        for term in block.sums.terms:
            both[int(self._depths[term.columns[0]] >= depth)].append(term)
        return both

    def _partial(self, block: _Block, rows: Bools, depth: int) -> _Block:
        (ready, later), kept = self._split(block, depth), np.flatnonzero(rows)
        values = self._depths.size + np.arange(n := kept.size)
        self._depths = np.concatenate([self._depths, np.full(n, depth)])
        spread = Term(values, matrices.selection(np.where(rows, rows.cumsum() - 1, -1), n))
        block.sums = block.sums._replace(terms=(*later, spread))
        terms = tuple(Term(term.columns, matrices.rows(term.W, kept)) for term in ready)
        return _Block(values, Sums(terms, np.zeros(n)), [(IDENTITY, n)])


def _layer(blocks: list[_Block], layout: Ints) -> Layer:
    order = layout.argsort()
    placed, top = [], 0
    for block in blocks:
        for term in block.sums.terms:
            placed.append((top, order[layout.searchsorted(term.columns, sorter=order)], term))
        top += block.values.size
    shape, b = (top, layout.size), np.concatenate([block.sums.b for block in blocks])
    W, terms = matrices.assembled([(i, j, term.W) for i, j, term in placed], shape), None
    if any(block.sums.magnitudes is not None for block in blocks):
        sizes = matrices.assembled([(i, j, term.sizes) for i, j, term in placed], shape)
        offsets = np.concatenate([block.sums.sizes for block in blocks])
        if (sizes != abs(W)).sum() or (offsets != np.abs(b)).any():
            terms = sizes, offsets
    return Layer(W, b, side_by_side([part for block in blocks for part in block.parts]), terms)
