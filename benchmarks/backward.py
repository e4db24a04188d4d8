"""The fifth backward set of a nonlinear problem: its box, and which points it holds.

`python benchmarks/backward.py PROBLEM SECONDS` prints JSON. The target is a box around where the
problem's runs are at that step, and the domain is the box of those runs, twice as wide.
"""

import json
import sys
import time
from typing import Any

import numpy as np

import hz_engine as hz

STEPS = 5


def grown(points: Any, share: float, least: float) -> Any:
    ends = np.array([points.min(axis=0), points.max(axis=0)])
    return ends + np.array([[-1], [1]]) * np.maximum(share * (ends[1] - ends[0]), least)


def measure(path: str, limit: float) -> dict[str, Any]:
    problem = hz.load_problem(path)
    runs = hz.simulate(problem.system, problem.initial, STEPS, runs=200).states
    domain = grown(runs.reshape(-1, runs.shape[2]), 0.5, 0.005)
    target, gap = grown(runs[:, -1], 0.05, 0.001), 0.01 * np.ptp(domain, axis=0).max()
    box, started, closed, wrong = hz.HybridZonotope.from_box, time.perf_counter(), False, False

    def left() -> float:
        return max(started + limit - time.perf_counter(), 0.0)

    try:
        sets = hz.backward_sets(problem.system, box(*target), box(*domain), STEPS)
        wrong = not all(sets[-1].contains(x, time_limit=left()) for x in runs[:5, 0])
        last = sets.boxes(gap, time_limit=left())[-1]
        wrong |= not ((last.lower <= runs[:, 0]) & (runs[:, 0] <= last.upper)).all()
        closed = last.reason is None
    except (hz.UndecidedError, hz.LimitError):
        pass
    verdict, seconds = "bounded" if closed else "unknown", time.perf_counter() - started
    return {"verdict": verdict, "seconds": seconds, "wrong": wrong, "states": runs.shape[2]}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], float(sys.argv[2]))))
