"""The one way from a graph, and so from a network or a formula, to a circuit."""

from typing import Protocol

import numpy as np

from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.graph import Graph
from hz_engine.graphs.ops import affine
from hz_engine.graphs.ops.activation import curves_of
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.ops.mixed import node_of
from hz_engine.graphs.passes.calls import spliced
from hz_engine.graphs.passes.encoding import encoded
from hz_engine.graphs.passes.layering import Layer, layers_of
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.blocks import Matrix


class HasGraph(Protocol):
    """A network."""

    @property
    def _graph(self) -> Graph: ...


def circuit_of(
    function: HasGraph | Function | Graph, samples: Floats | None = None, fixed: Bools | None = None
) -> Circuit:
    """Return the same function in stages, whose `terms` cover the rounding of their weights.

    Samples are rows of likely inputs, and `fixed` says which inputs never vary. They make the
    bounds on products tighter, and no more.
    """
    given = spliced(function) if isinstance(function, Function) else function
    graph = given if isinstance(given, Graph) else given._graph
    layers = layers_of(encoded(graph, samples, fixed))
    return Circuit.chain(stage for layer in layers for stage in _stages(layer))


def _stages(layer: Layer) -> list[Stage]:
    """A leak is carried beside its neuron."""
    (W, b, activation, terms), ones = layer, np.ones(layer.b.size)
    clip = Clip(activation.lower * ones, activation.upper * ones)
    node, slope = node_of(curves_of(activation, b.size), clip), activation.slope * ones
    if not (leaky := np.flatnonzero(slope)).size:
        return [Stage(W, b, node, terms=terms)]

    def both(W: Matrix, b: Floats) -> tuple[Matrix, Floats]:
        return affine.assembled([[W[leaky]], [W]]), np.concatenate([b[leaky], b])

    mixed = affine.assembled([[affine.diagonal(slope)[:, leaky], affine.diagonal(1 - slope)]])
    first = Stage(*both(W, b), node.between(leaky.size, 0), terms=terms and both(*terms))
    return [first, Stage.affine(mixed, 0 * ones)]
