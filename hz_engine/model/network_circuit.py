"""A network as a circuit."""

import numpy as np

from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops import affine
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.ops.mixed import node_of
from hz_engine.model.activations import curves_of
from hz_engine.model.network import Network


def circuit_of(network: Network) -> Circuit:
    """Return the same function in stages. A leak is carried beside its neuron."""
    stages = []
    for W, b, activation in zip(network.weights, network.biases, network.activations, strict=True):
        ones = np.ones(b.size)
        clip = Clip(activation.lower * ones, activation.upper * ones)
        node, slope = node_of(curves_of(activation, b.size), clip), activation.slope * ones
        if not (leaky := np.flatnonzero(slope)).size:
            stages.append(Stage(W, b, node))
            continue
        both = affine.assembled([[W[leaky]], [W]]), np.concatenate([b[leaky], b])
        stages.append(Stage(*both, node.between(leaky.size, 0)))
        mixed = affine.assembled([[affine.diagonal(slope)[:, leaky], affine.diagonal(1 - slope)]])
        stages.append(Stage.affine(mixed, 0 * ones))
    return Circuit.chain(stages)
