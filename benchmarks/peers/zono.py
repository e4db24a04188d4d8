"""The same work by ZonoOpt's own operations, with its default settings and a time limit.

The paper's sets are built a whole layer at a time.
"""

from typing import Any

import numpy as np
import zonoopt
from scipy import sparse

from benchmarks.tasks import Estimation, Planning
from hz_engine import HybridZonotope, Network
from hz_engine.numerics.arrays import Floats


def box(Z: HybridZonotope) -> Any:
    return between(*Z.bounding_box())


def between(lower: Floats, upper: Floats) -> Any:
    return zonoopt.interval_2_zono(zonoopt.Box(lower, upper))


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


def converted(Z: HybridZonotope) -> Any:
    Gc, Gb, Ac, Ab = map(sparse.csc_matrix, (Z.Gc, Z.Gb, Z.Ac, Z.Ab))
    return zonoopt.HybZono(Gc, Gb, Z.c, Ac, Ab, Z.b)


def settings(limit: float) -> Any:
    chosen = zonoopt.OptSettings()
    chosen.t_max = limit
    return chosen


def union(clouds: list[Floats]) -> Any:
    return zonoopt.vrep_2_hybzono(clouds)


def grid(cells: Floats) -> Any:
    return zonoopt.zono_union_2_hybzono([between(corner, corner + 1) for corner in cells])


def projections(Z: Any, points: Floats, limit: float) -> Floats:
    return np.array([Z.project_point(x, settings=settings(limit)) for x in points])


def supports(Z: Any, directions: Floats, limit: float) -> Floats:
    return np.array([Z.support(each, settings=settings(limit)) for each in directions])


def plans(task: Planning) -> Any:
    free = zonoopt.zono_union_2_hybzono([between(*corners) for corners in task.free])
    stage = zonoopt.cartesian_product(between(-task.thrust, task.thrust), free)
    stage = zonoopt.cartesian_product(stage, between(-task.speed, task.speed))
    Z, zero = zonoopt.Point(task.start), zonoopt.Point(np.zeros(4))
    for _ in range(task.steps):
        Z = zonoopt.cartesian_product(Z, stage)
        Z = zonoopt.intersection(Z, zero, task.dynamics(Z.get_n()))
    return Z


def plan(Z: Any, task: Planning, limit: float) -> Floats:
    return Z.optimize_over(*task.cost(), settings=settings(limit))


def estimates(task: Estimation, coarse: bool = False) -> list[tuple[Floats, Floats]]:
    """Return each step's box: of its exact set, or if `coarse` of the zonotope around that."""
    n, ones, boxes = task.states, np.ones(task.states), []
    A, C, same = map(sparse.csc_matrix, (task.A, task.C, np.eye(n // 2)))
    X, W = between(-ones, ones), between(-task.process * ones, task.process * ones)
    V = between(-task.sensor * ones[::2], task.sensor * ones[::2])
    for y in task.readings:
        predicted = zonoopt.minkowski_sum(zonoopt.affine_map(X, A), W)
        exact = zonoopt.intersection(predicted, zonoopt.affine_map(V, same, y), C)
        # A zonotope has no constraints, so it gets more generators than hz-engine's estimate.
        X = exact.to_zono_approx().reduce_order(5 * n)
        found = (X if coarse else exact).bounding_box()
        boxes.append((found.lower(), found.upper()))
    return boxes
