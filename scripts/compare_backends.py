"""Compare the CPU time of HiGHS and SCIP on the kinds of model that the engine sends.

Each model holds a random ReLU network over the box [-1, 1]³, and asks whether its output can
reach a level. The level is just under the maximum (feasible) or just over it (infeasible).
"""

import argparse
import time
from collections import Counter, defaultdict

import numpy as np
from scipy import sparse

from hz_engine.milp import MILPProblem, Status

MARGIN = 1e-4
INPUTS = 3


def network_model(seed, widths, big_m=None):
    """Return a problem that maximises the output: big-M rows, or factor form for a given M."""
    random = np.random.default_rng(seed)
    size = INPUTS + (2 if big_m is None else 5) * sum(widths) + 1
    unit, lower, upper = np.eye(size), -np.ones(size), np.ones(size)
    lower[-1] = 1  # The last column is the constant 1.
    one, integer, rows = unit[-1], np.zeros(size, dtype=bool), []
    values, low, high, free = unit[:INPUTS], lower[:INPUTS], upper[:INPUTS], INPUTS
    for width in widths:
        W = random.normal(size=(width, len(values))) / np.sqrt(len(values))
        bias = random.normal(size=width) / 4
        middle, radius = W @ (low + high) / 2 + bias, np.abs(W) @ (high - low) / 2
        outputs = []
        for v, a, b in zip(
            W @ values + np.outer(bias, one),
            np.maximum(radius - middle, 0),
            np.maximum(radius + middle, 0),
            strict=True,
        ):
            z, integer[free], lower[free] = unit[free], True, 0
            if big_m is None:
                y, lower[free + 1], upper[free + 1] = unit[free + 1], 0, b
                rows += [(v - y, -np.inf), (y - b * z, -np.inf), (y - v - a * (one - z), -np.inf)]
                free += 2
            else:
                on, off, on_slack, off_slack = (unit[free + 1 : free + 5] + one) / 2
                y, negative = max(b, big_m) * on, max(a, big_m) * off
                rows += [
                    (y - negative - v, 0),
                    (on + on_slack - z, 0),
                    (off + off_slack + z - one, 0),
                ]
                free += 5
            outputs.append(y)
        values = np.array(outputs)
        low, high = np.maximum(middle - radius, 0), np.maximum(middle + radius, 0)
    A, sides = zip(*rows, strict=True)
    output = random.normal(size=len(values)) @ values
    return MILPProblem(np.array(A), sides, 0, lower, upper, integer, output, maximize=True)


def reaching(problem, level):
    """Return the feasibility problem: the objective is at least `level`."""
    A = sparse.vstack([problem.A, problem.objective[None]])
    sides = np.append(problem.row_lower, level), np.append(problem.row_upper, np.inf)
    return MILPProblem(A, *sides, problem.lower, problem.upper, problem.integer)


def least_norm(problem):
    """Return Lemma 1's form: free continuous columns, the largest of which is minimised."""
    free = ~problem.integer & (problem.lower < problem.upper)
    pick, ones = sparse.eye_array(free.size, format="csr")[free], np.ones((free.sum(), 1))
    return MILPProblem(
        sparse.block_array([[problem.A, None], [pick, -ones], [-pick, -ones]]),
        np.append(problem.row_lower, np.full(2 * free.sum(), -np.inf)),
        np.append(problem.row_upper, np.zeros(2 * free.sum())),
        np.append(np.where(free, -np.inf, problem.lower), 0),
        np.append(np.where(free, np.inf, problem.upper), np.inf),
        np.append(problem.integer, False),
        np.append(np.zeros(free.size), 1),
    )


def cases(seed, widths):
    """Yield the kind, the problem and the status that it must have."""
    problem = network_model(seed, widths)
    top = problem.solve("highs").objective
    yield "big-M, maximum", problem, Status.OPTIMAL
    for big_m in None, 1, 1e2, 1e4:
        kind = "big-M, feasibility" if big_m is None else f"factor form, M = {big_m:g}"
        model = network_model(seed, widths, big_m)
        yield kind, reaching(model, top - MARGIN), Status.OPTIMAL
        yield kind, reaching(model, top + MARGIN), Status.INFEASIBLE
    yield (
        "least norm",
        least_norm(reaching(network_model(seed, widths, 1), top + 1)),
        Status.OPTIMAL,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--time-limit", type=float, default=20)
    given = parser.parse_args()
    seconds, misses = defaultdict(Counter), defaultdict(Counter)
    for seed in range(given.seeds):
        for widths in (8, 8), (12, 10, 8):
            for kind, problem, expected in cases(seed, widths):
                for backend in "highs", "scip":
                    start = time.process_time()
                    status = problem.solve(backend, time_limit=given.time_limit).status
                    seconds[kind][backend] += time.process_time() - start
                    if status is not expected:
                        misses[backend][f"{kind}: {status}, expected {expected}"] += 1
        relaxed = network_model(seed, (20, 20, 20)).relaxed()
        for backend in "highs", "scip":
            start = time.process_time()
            relaxed.solve_many(np.eye(relaxed.lower.size), backend)
            seconds["linear, warm"][backend] += time.process_time() - start
    for kind, times in seconds.items():
        print(f"{kind:26}", *(f"{name} {value:6.2f} s " for name, value in times.items()))
    for backend, counts in misses.items():
        for miss, count in counts.items():
            print(f"{backend}: {count} × {miss}")


if __name__ == "__main__":
    main()
