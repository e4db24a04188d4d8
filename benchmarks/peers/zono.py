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
    """Algorithm 1, with two operations for each layer, since each one copies the whole set."""
    layers = {width: relus(width, bound) for width in {b.size for b in network.biases[:-1]}}
    X = box(domain)
    Z = zonoopt.affine_map(X, sparse.csc_matrix(network.weights[0]), network.biases[0])
    for W, b in zip(network.weights[1:], network.biases[1:], strict=True):
        width = W.shape[1]
        G = zonoopt.intersection_over_dims(layers[width], Z, list(range(width)))
        Z = zonoopt.affine_map(G, sparse.csc_matrix(np.hstack([0 * W, W])), b)
    # The domain's factors have ended up last.
    n, before = X.get_n(), Z.get_nGc() - X.get_nGc()
    Gc = sparse.vstack([sparse.hstack([sparse.csc_matrix((n, before)), X.get_Gc()]), Z.get_Gc()])
    Gb = sparse.vstack([sparse.csc_matrix((n, Z.get_nGb())), Z.get_Gb()])
    c = np.append(X.get_c(), Z.get_c())
    return zonoopt.HybZono(Gc.tocsc(), Gb.tocsc(), c, Z.get_Ac(), Z.get_Ab(), Z.get_b())


def backward(network: Network, target: Any, domain: Any, steps: int, bound: float) -> Any:
    """Return the last backward set of learned dynamics."""
    H, P, n = graph(network, domain, bound), box(target), network.n_inputs
    for _ in range(steps):
        P = zonoopt.intersection_over_dims(H, P, list(range(n, 2 * n)))
        P = zonoopt.project_onto_dims(P, list(range(n)))
    return P


def sizes(Z: Any) -> list[int]:
    return [Z.get_nGc(), Z.get_nGb(), Z.get_nC()]
