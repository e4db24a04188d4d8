"""Taking the networks out of a formula, so that each stays a few products of matrices."""

from typing import NamedTuple

import numpy as np

from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.graph import Graph, Node
from hz_engine.graphs.ops.call import Call
from hz_engine.graphs.passes.algebra import graph_of
from hz_engine.numerics.arrays import Ints


class Called(NamedTuple):
    """A network's arguments, as formulas of the inputs and the outputs of the calls before it."""

    arguments: Function
    graph: Graph


def separated(function: Function) -> tuple[list[Called], Function]:
    """Return the calls in order, and the function of its inputs and then of all their outputs."""
    firsts: dict[tuple[Graph, tuple[int, ...]], int] = {}
    width = function.n_inputs
    for operator, operands, _ in function.instructions:
        if isinstance(operator, Call) and (operator.graph, operands) not in firsts:
            firsts[operator.graph, operands], width = width, width + operator.graph.n_outputs
    if not firsts:
        return [], function
    builder, moved = Builder(width, limit=None), list(range(function.n_inputs))
    for operator, operands, constant in function.instructions[function.n_inputs :]:
        if isinstance(operator, Call):
            moved.append(firsts[operator.graph, operands] + operator.output)
        elif operator is None:
            moved.append(builder.constant(constant or 0.0))
        else:
            moved.append(builder.apply(operator, *(moved[k] for k in operands)))
    calls = [
        Called(builder.function([moved[k] for k in operands]).of_first(first), graph)
        for (graph, operands), first in firsts.items()
    ]
    return calls, builder.function([moved[k] for k in function.outputs])


def spliced(function: Function) -> Graph:
    """Return a formula's graph, which has the nodes of its networks as they are."""
    calls, rest = separated(function)
    if not calls:
        return graph_of(function)
    known, nodes = np.arange(function.n_inputs), list[Node]()

    def add(graph: Graph, inputs: Ints) -> Ints:
        start = function.n_inputs + sum(node.size for node in nodes)
        numbers = np.append(inputs, start + np.arange(graph.starts[-1] - graph.n_inputs))
        for parts, sums in graph.nodes:
            terms = tuple(term._replace(columns=numbers[term.columns]) for term in sums.terms)
            nodes.append(Node(parts, sums._replace(terms=terms)))
        return numbers[graph.starts[-2] :]

    for arguments, graph in calls:
        known = np.append(known, add(graph, add(graph_of(arguments), known)))
    add(graph_of(rest), known)
    return Graph(function.n_inputs, tuple(nodes))
