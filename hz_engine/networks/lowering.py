"""A network as a circuit."""

import numpy as np

from hz_engine.networks.network import Network
from hz_engine.program.circuit import Circuit, Stage
from hz_engine.program.nodes import affine
from hz_engine.program.nodes.clip import Clip


def circuit_of(network: Network) -> Circuit:
    """Return the same function in stages that only clip. A leak is carried beside its neuron."""
    stages = []
    for W, b, activation in zip(network.weights, network.biases, network.activations, strict=True):
        ones = np.ones(b.size)
        clip, slope = (
            Clip(activation.lower * ones, activation.upper * ones),
            activation.slope * ones,
        )
        if not (leaky := np.flatnonzero(slope)).size:
            stages.append(Stage(W, b, clip))
            continue
        both = affine.assembled([[W[leaky]], [W]]), np.concatenate([b[leaky], b])
        stages.append(Stage(*both, clip.between(leaky.size, 0)))
        mixed = affine.assembled([[affine.diagonal(slope)[:, leaky], affine.diagonal(1 - slope)]])
        stages.append(Stage.affine(mixed, 0 * ones))
    return Circuit.chain(stages)
