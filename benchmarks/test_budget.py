"""Tightness and time against the budget of binaries, on the double integrator's controller."""

import time

import numpy as np
import pytest

from benchmarks.models import example
from hz_engine import graph

BUDGETS = [
    pytest.param(k, marks=[] if k in (0, 4) else pytest.mark.full)
    for k in (0, 2, 4, 6, 8, 10, 12, 15)
]


def width(Z, network, points):
    """Return the mean width of the outputs that the set allows at these inputs; 0 if exact."""
    inputs = range(network.n_inputs)
    boxes = [Z.slice(inputs, x).project(range(len(x), Z.dim)).bounding_box() for x in points]
    return float(np.mean([upper - lower for lower, upper in boxes]))


@pytest.mark.parametrize("budget", BUDGETS)
def test_budget(record, request, budget):
    problem = example("double-integrator")
    network, domain = problem.system.controller.network, problem.domain
    points = domain.sample(4 if request.config.getoption("quick") else 50)

    def work():
        started = time.perf_counter()
        Z = graph(network, domain, max_binaries=budget)
        built = time.perf_counter()
        Z.bounding_box()
        return {
            "binaries": Z.n_binary,
            "build": built - started,
            "box": time.perf_counter() - built,
        }

    record.repeat(work, 5, budget=budget)
    chosen = width(graph(network, domain, max_binaries=budget), network, points)
    first = width(graph(network, domain).relaxed(budget), network, points)
    record.facts.update(width=chosen, relaxed_width=first)
    assert record.facts["binaries"] <= budget
    assert chosen <= first + 1e-6
