"""Train the networks of the bundled examples: python scripts/train_examples.py [NAME ...]

The runs are seeded, but another BLAS may round differently and end at other weights. Verify the
examples again after retraining.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from scipy.optimize import lsq_linear
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor

EXAMPLES = Path(__file__).resolve().parents[1] / "hz_engine" / "examples"


def double_integrator(rng):
    """States, and the first move of a ten-step MPC with |u| <= 1."""
    A, B, steps = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([0.5, 1.0]), 10
    powers = [np.linalg.matrix_power(A, t) for t in range(steps + 1)]
    free = np.vstack(powers[1:])
    forced = np.block(
        [[(powers[t - k] @ B * (k <= t))[:, None] for k in range(steps)] for t in range(steps)]
    )
    # The cost, the sum of |x|² + u², is a least-squares problem in the moves.
    cost = np.vstack([forced, np.eye(steps)])
    states = np.vstack([rng.uniform(-1, 1, (1500, 2)) * size for size in ([4, 2], [25, 8])])
    moves = [
        lsq_linear(cost, np.r_[-free @ x, np.zeros(steps)], (-1, 1), method="bvls").x[0]
        for x in states
    ]
    return states, np.array(moves), (10, 5)


def pendulum(rng):
    """States (rad, rad/s) of a damped pendulum, and where they are 0.1 s later."""

    def rate(x):
        return np.column_stack([x[:, 1], -4.9 * np.sin(x[:, 0]) - 0.9 * x[:, 1]])

    states = rng.uniform(-1, 1, (3000, 2)) * [2, 2.5]
    x, h = states, 0.001
    for _ in range(100):
        x = x + h * rate(x + h / 2 * rate(x))
    return states, x, (12,)


def ground_robot(rng):
    """Positions, and a velocity that leads east, round an obstacle at the origin.

    The teacher joins its lane too slowly for starts that are far to the south.
    """
    states = rng.uniform(-1, 1, (4000, 2)) * [7, 4]
    east, north = states.T
    # It aims for a lane that passes north of the obstacle, and returns to the axis behind it.
    lane = 1.6 * np.exp(-((east / 3) ** 2))
    ahead = 1.6 * np.exp(-(((east + 0.5) / 3) ** 2))
    climb = 2 * (ahead - lane) + 0.25 * (lane - north)
    return states, np.column_stack([np.ones(len(states)), np.clip(climb, -1, 1)]), (12, 8)


def maglev(rng):
    """Gaps (cm) and speeds (cm/s), and the current that makes the ball a damped spring."""
    states = rng.uniform([0.7, -12], [1.8, 8], (2000, 2))
    gap, speed = states.T
    wanted = -(25**2) * (gap - 1) - 2 * 0.9 * 25 * speed
    return states, gap * np.sqrt(np.maximum(1 - wanted / 981, 0.1)), (8,)


def mountain_car(rng):
    """Return a policy for MountainCarContinuous-v0, found by the cross-entropy method."""
    hidden, population, steps, scale = 8, 200, 150, np.array([1.0, 0.02])
    resets = np.tile(np.linspace(-0.6, -0.4, 21), (population, 1))

    def layers(policies):
        W, b, V, c = np.split(policies, np.cumsum([2 * hidden, hidden, hidden]), axis=1)
        return W.reshape(-1, hidden, 2) / scale, b, V[:, None], c

    def worst_returns(policies):
        W, b, V, c = layers(policies)
        x, v, reward, best = resets, 0 * resets, 0 * resets, resets
        for _ in range(steps):
            action = (V @ np.tanh(W @ np.stack([x, v], 1) + b[..., None]))[:, 0] + c
            # The environment's reward, with a small cost for each step.
            reward = reward - (best < 0.45) * (0.1 * action**2 + 0.1)
            v = np.clip(v + 0.0015 * action.clip(-1, 1) - 0.0025 * np.cos(3 * x), -0.07, 0.07)
            x, v = np.clip(x + v, -1.2, 0.6), np.where(x + v <= -1.2, np.maximum(v, 0), v)
            best = np.maximum(best, x)
        # The height that a failed run reaches shows the way.
        return (reward + np.where(best < 0.45, 50 * best, 100)).min(axis=1)

    mean, spread = np.zeros(4 * hidden + 1), 0.5
    for _ in range(60):
        policies = rng.normal(mean, spread, (population, mean.size))
        elite = policies[np.argsort(-worst_returns(policies))[: population // 10]]
        mean, spread = elite.mean(axis=0), elite.std(axis=0) + 0.01
    W, b, V, c = (each[0] for each in layers(mean[None]))
    return [W, V], [b, c]


def fit(inputs, outputs, hidden, activation):
    """Return the layers of the best of a few fits, with the scaling of the inputs folded in."""
    scale = inputs.std(axis=0)
    settings = {"hidden_layer_sizes": hidden, "solver": "lbfgs", "alpha": 1e-3, "max_iter": 800}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fits = [
            MLPRegressor(**settings, activation=activation, random_state=seed).fit(
                inputs / scale, outputs
            )
            for seed in range(3)
        ]
    best = min(fits, key=lambda model: model.loss_)
    error = np.sqrt(np.mean((best.predict(inputs / scale) - outputs) ** 2))
    weights = [best.coefs_[0].T / scale, *(W.T for W in best.coefs_[1:])]
    return weights, best.intercepts_, error


def to_onnx(weights, biases, name, activation):
    nodes, tensors, last = [], [], "input"
    for k, (W, b) in enumerate(zip(weights, biases, strict=True)):
        if k:
            nodes.append(
                helper.make_node(activation.title(), [last], [last := f"{activation}{k - 1}"])
            )
        result = "output" if k == len(weights) - 1 else f"layer{k}"
        nodes.append(helper.make_node("Gemm", [last, f"weight{k}", f"bias{k}"], [result], transB=1))
        tensors.append(numpy_helper.from_array(W.astype(np.float32), f"weight{k}"))
        tensors.append(numpy_helper.from_array(b.astype(np.float32), f"bias{k}"))
        last = result
    entry = helper.make_tensor_value_info("input", TensorProto.FLOAT, ["n", weights[0].shape[1]])
    end = helper.make_tensor_value_info("output", TensorProto.FLOAT, ["n", len(weights[-1])])
    graph = helper.make_graph(nodes, name, [entry], [end], tensors)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=7)


def main(names):
    teachers = {
        "double-integrator": double_integrator,
        "pendulum": pendulum,
        "ground-robot": ground_robot,
        "maglev": maglev,
    }
    for name in names or [*teachers, "mountain-car"]:
        activation = "tanh" if name in ("maglev", "mountain-car") else "relu"
        if name in teachers:
            weights, biases, error = fit(*teachers[name](np.random.default_rng(0)), activation)
            print(f"{name}: root-mean-square error {error:.4f} on the training data")
        else:
            weights, biases = mountain_car(np.random.default_rng(0))
        onnx.save(to_onnx(weights, biases, name, activation), EXAMPLES / name / f"{name}.onnx")


if __name__ == "__main__":
    main(sys.argv[1:])
