"""The graph of a signal: the neurons that it uses, each after what it depends on."""

import heapq
from collections.abc import Sequence

import numpy as np

from hz_engine.formats.networks.graph.signals import Signal, Source
from hz_engine.graphs import matrices
from hz_engine.graphs.graph import Graph, Node, Sums, Term
from hz_engine.graphs.ops.activation import Activation, of_neurons
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.blocks import Matrix


def graph_of(inputs: Sequence[Source], output: Signal) -> Graph:
    numbers: dict[Source, Ints] = {}
    count, nodes = 0, []
    for source in inputs:
        numbers[source], count = np.arange(count, count + source.size), count + source.size
    for source, used, terms, offset in _needed(_last(output)):
        action, kept = source.action, np.flatnonzero(used)
        action = of_neurons(action, kept) if isinstance(action, Activation) else action
        own = []
        for earlier, M in terms.items():
            columns = np.flatnonzero(matrices.used_columns(M))
            own.append(Term(numbers[earlier][columns], matrices.columns(M, columns)))
        nodes.append(Node(((action, kept.size),), Sums(tuple(own), offset)))
        numbers[source], count = count + used.cumsum() - 1, count + kept.size
    return Graph(sum(source.size for source in inputs), tuple(nodes))


def _last(output: Signal) -> tuple[Source, Bools]:
    """Return the neurons that are the outputs. A last map that changes nothing takes none."""
    if len(output.terms) == 1 and not output.offset.any():
        ((source, M),) = output.terms.items()
        picked = matrices.picked(M)
        plain = source.argument is not None and source.action.arity == 1
        if plain and picked is not None and (np.diff(picked) > 0).all():
            return source, matrices.used_columns(M)
    return Source(output.size, output), np.ones(output.size, bool)


def _needed(
    last: tuple[Source, Bools],
) -> list[tuple[Source, Bools, dict[Source, Matrix], Floats]]:
    """Return which neurons of each source are used, with the terms and the offset of those."""
    used, queue, found = dict([last]), [(-last[0].birth, last[0])], []
    while queue:
        _, source = heapq.heappop(queue)
        if source.argument is None:
            continue
        rows = np.flatnonzero(np.tile(used[source], source.action.arity))
        terms = {s: matrices.rows(M, rows) for s, M in source.argument.terms.items()}
        terms = {s: M for s, M in terms.items() if M.size}
        for earlier, M in terms.items():
            if earlier not in used:
                heapq.heappush(queue, (-earlier.birth, earlier))
            used[earlier] = used.get(earlier, False) | matrices.used_columns(M)
        found.append((source, used.pop(source), terms, source.argument.offset[rows]))
    return found[::-1]
