"""The paper's sets from ZonoOpt's own operations, a whole layer at a time."""

from typing import Any

import numpy as np
import zonoopt
from scipy import sparse

from hz_engine import HybridZonotope, Network


def box(Z: HybridZonotope) -> Any:
    return zonoopt.interval_2_zono(zonoopt.Box(*Z.bounding_box()))


def relus(n: int, bound: float) -> Any:
    """Return the graph of n ReLUs over [−bound, bound], inputs first."""
    half, one = bound / 2, sparse.identity(n, format="csc")

    def copies(*patterns: list[list[float]]) -> Any:
        return sparse.vstack([sparse.kron(one, sparse.csc_matrix(p)) for p in patterns], "csc")

    return zonoopt.HybZono(
        copies([[half, half, 0, 0, 0, 0]], [[0, half, 0, 0, 0, 0]]),
        copies([[-half]], [[-half / 2]]),
        np.repeat([0, half / 2], n),
        copies([[1, 0, 1, 0, 0, 0], [-1, 0, 0, 1, 0, 0], [0, 1, 0, 0, 1, 0], [0, -1, 0, 0, 0, 1]]),
        copies([[0.5], [0.5], [-0.5], [-0.5]]),
        np.full(4 * n, 0.5),
    )


def graph(network: Network, domain: HybridZonotope, bound: float) -> Any:
    """Algorithm 1. The set is (input, the present layer's values) throughout."""
    n = network.n_inputs
    layers = {
        b.size: relus(b.size, bound) for b in {b.size: b for b in network.biases[:-1]}.values()
    }
    H = zonoopt.affine_map(box(domain), sparse.csc_matrix(np.vstack([np.eye(n)] * 2)))
    for k, (W, b) in enumerate(zip(network.weights, network.biases, strict=True), 1):
        M = sparse.block_diag([sparse.identity(n), W], "csc")
        H = zonoopt.affine_map(H, M, np.append(np.zeros(n), b))
        if k < len(network.weights):
            m = b.size
            link = sparse.csc_matrix(np.hstack([np.zeros((m, n)), np.eye(m), -np.eye(m, 2 * m)]))
            both = zonoopt.cartesian_product(H, layers[m])
            both = zonoopt.intersection(both, zonoopt.Point(np.zeros(m)), link)
            H = zonoopt.project_onto_dims(both, [*range(n), *range(n + 2 * m, n + 3 * m)])
    return H


def backward(network: Network, target: Any, domain: Any, steps: int, bound: float) -> Any:
    """Return the last backward set of learned dynamics."""
    H, P, n = graph(network, domain, bound), box(target), network.n_inputs
    for _ in range(steps):
        P = zonoopt.intersection_over_dims(H, P, list(range(n, 2 * n)))
        P = zonoopt.project_onto_dims(P, list(range(n)))
    return P


def sizes(Z: Any) -> list[int]:
    return [Z.get_nGc(), Z.get_nGb(), Z.get_nC()]
