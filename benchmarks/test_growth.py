"""The paper's claims of linear growth, against depth and against horizon."""

import time
import tracemalloc

import pytest

from benchmarks.models import SQUARE, assembled, deep_network, example, sizes
from hz_engine import backward_sets, graph

LENGTHS = [
    1,
    10,
    pytest.param(100, marks=pytest.mark.full),
    pytest.param(1000, marks=pytest.mark.full),
]


def measure(record, build, **facts):
    def work():
        started = time.perf_counter()
        Z = build()
        built = time.perf_counter()
        entries = assembled(Z)
        times = {"build": built - started, "assemble": time.perf_counter() - built}
        return {"sizes": sizes(Z), "nonzeros": entries, **times}

    record.repeat(work, 7, **facts)
    tracemalloc.start()
    work()
    record.facts["megabytes"] = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return record.facts["sizes"]


@pytest.mark.parametrize("depth", LENGTHS)
@pytest.mark.parametrize("width", [10, 30, 100])
def test_graph(record, width, depth):
    network, N = deep_network(depth, width), depth * width
    found = measure(record, lambda: graph(network, SQUARE, "paper"), width=width, length=depth)
    assert found == [2 + 6 * N, N, 5 * N]
    continuous, binary, constraints = record.facts["compact"] = sizes(graph(network, SQUARE))
    assert (continuous, constraints) == (2 + 4 * binary, 3 * binary)
    assert binary <= N


@pytest.mark.parametrize("steps", LENGTHS)
def test_backward(record, steps):
    problem, N = example("pendulum"), 12

    def last(encoding):
        return backward_sets(problem.system, problem.target, problem.domain, steps, encoding)[-1]

    found = measure(record, lambda: last("paper"), length=steps)
    assert found == [steps * (2 + 6 * N) + 2, steps * N, steps * (5 * N + 2)]
    record.facts["compact"] = sizes(last("compact"))
