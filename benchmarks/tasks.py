"""What a controller or an estimator asks of its sets: the numbers, and the work in hz-engine."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hz_engine import HybridZonotope
from hz_engine.numerics.arrays import Floats

box = HybridZonotope.from_box


def polygons(side: int) -> list[Floats]:
    """Return the vertices of side² seeded hexagons, one in each cell of a grid."""
    random, found = np.random.default_rng(0), []
    for cell in np.ndindex(side, side):
        angles = np.sort(random.uniform(0, 2 * np.pi, 6))
        spokes = random.uniform(0.25, 0.45) * np.column_stack([np.cos(angles), np.sin(angles)])
        found.append(np.add(cell, 0.5) + spokes)
    return found


def free_cells(side: int) -> Floats:
    """Return the lower corners of the unit cells of a grid that seeded obstacles leave free."""
    return 1.0 * np.argwhere(np.random.default_rng(0).random((side, side)) > 0.3)


def circle(count: int) -> Floats:
    angles = 0.1 + np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Planning:
    """A double integrator in the plane heads for a goal, in the boxes around two obstacles.

    The plan is (x₀, u₀, x₁, u₁, …), and a state is a position and a velocity.
    """

    steps: int
    A = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
    B = np.kron([[0.5], [1.0]], np.eye(2))
    start, goal = np.array([0.5, 4.0, 0.0, 0.0]), np.array([9.5, 5.5, 0.0, 0.0])
    thrust, speed = np.full(2, 0.5), np.full(2, 1.2)
    free = np.array(
        [
            [[0, 0], [2, 10]],
            [[2, 0], [4, 2]],
            [[2, 6], [4, 10]],
            [[4, 0], [6, 10]],
            [[6, 0], [8, 4]],
            [[6, 8], [8, 10]],
            [[8, 0], [10, 10]],
        ],
        dtype=float,
    )

    def dynamics(self, dim: int) -> sparse.csc_matrix:
        """Return the rows A x + B u − x⁺ on the last ten of so many coordinates."""
        rows = np.hstack([np.zeros((4, dim - 10)), self.A, self.B, -np.eye(4)])
        return sparse.csc_matrix(rows)

    def cost(self) -> tuple[sparse.csc_matrix, Floats, float]:
        """Return Q, q and the constant of the weighted squares of the distance to the goal."""
        weights = np.concatenate([np.zeros(4), *[[1, 1, 0.1, 0.1, 0.1, 0.1]] * self.steps])
        aim = np.concatenate([self.start, *[[0, 0, *self.goal]] * self.steps])
        return sparse.diags(weights, format="csc"), -weights * aim, weights @ aim**2 / 2

    def violation(self, z: Floats) -> float:
        """Return by how much a plan breaks the dynamics, a limit or the free space."""
        stages = z[4:].reshape(-1, 6)
        u, x = stages[:, :2], np.vstack([z[:4], stages[:, 2:]])
        positions = x[1:, None, :2]
        outside = np.maximum(self.free[:, 0] - positions, positions - self.free[:, 1])
        each = [
            np.abs(x[0] - self.start),
            np.abs(x[:-1] @ self.A.T + u @ self.B.T - x[1:]),
            np.abs(u) - self.thrust,
            np.abs(x[1:, 2:]) - self.speed,
            outside.max(axis=2).min(axis=1),
        ]
        return float(np.max([np.max(one) for one in each]))


class Estimation:
    """Damped oscillators with noise, of which only the positions are measured, for 200 steps."""

    process, sensor = 0.02, 0.1

    def __init__(self, states: int) -> None:
        random, self.states = np.random.default_rng(0), states
        self.A = np.kron(np.eye(states // 2), [[0.97, 0.2], [-0.2, 0.97]])
        self.C = np.eye(states)[::2]
        run = [np.full(states, 0.5)]
        for _ in range(200):
            run.append(self.A @ run[-1] + random.uniform(-self.process, self.process, states))
        self.run = np.array(run[1:])
        noise = random.uniform(-self.sensor, self.sensor, (200, states // 2))
        self.readings = self.run @ self.C.T + noise


def union(clouds: list[Floats]) -> HybridZonotope:
    return HybridZonotope.union_of(map(HybridZonotope.from_vertices, clouds))


def grid(cells: Floats) -> HybridZonotope:
    return HybridZonotope.union_of(box(corner, corner + 1) for corner in cells)


def projections(Z: HybridZonotope, points: Floats, limit: float) -> Floats:
    return np.array([Z.nearest_point(x, 2, time_limit=limit) for x in points])


def supports(Z: HybridZonotope, directions: Floats, limit: float) -> Floats:
    return np.array([Z.support(direction, time_limit=limit) for direction in directions])


def plans(task: Planning) -> HybridZonotope:
    free = HybridZonotope.union_of(box(*corners) for corners in task.free)
    stage = box(-task.thrust, task.thrust).cartesian_product(free)
    stage = stage.cartesian_product(box(-task.speed, task.speed))
    Z, zero = HybridZonotope.from_point(task.start), HybridZonotope.from_point(np.zeros(4))
    for _ in range(task.steps):
        Z = Z.cartesian_product(stage)
        Z = Z.intersection(zero, task.dynamics(Z.dim))
    return Z


def plan(Z: HybridZonotope, task: Planning, limit: float) -> Floats | None:
    return Z.minimize(*task.cost()[:2], time_limit=limit).point


def estimates(task: Estimation) -> list[tuple[Floats, Floats]]:
    """Return the box around each step's estimate, which has two generators for each state."""
    n, boxes = task.states, []
    X = box([-1] * n, [1] * n)
    W = box([-task.process] * n, [task.process] * n)
    V = box([-task.sensor] * (n // 2), [task.sensor] * (n // 2))
    for y in task.readings:
        X = (task.A @ X + W).intersection(V + y, task.C).outer(n_continuous=2 * n)
        boxes.append(X.bounding_box())
    return boxes
