"""A network as a circuit."""

import numpy as np

from hz_engine.networks.network import Network
from hz_engine.program.circuit import Circuit, Stage


def circuit_of(network: Network) -> Circuit:
    """Return the same function in stages that only clip. A leak is carried beside its neuron."""
    stages = []
    for W, b, activation in zip(network.weights, network.biases, network.activations, strict=True):
        W = W if isinstance(W, np.ndarray) else W.toarray()
        ones = np.ones(b.size)
        lower, upper = activation.lower * ones, activation.upper * ones
        slope = activation.slope * ones
        if not slope.any():
            stages.append(Stage(W, b, lower, upper))
            continue
        free = np.full(b.size, np.inf)
        limits = np.concatenate([lower, -free]), np.concatenate([upper, free])
        stages.append(Stage(np.vstack([W, W]), np.concatenate([b, b]), *limits))
        stages.append(Stage.affine(np.hstack([np.diag(1 - slope), np.diag(slope)]), 0 * ones))
    return Circuit.chain(stages)
