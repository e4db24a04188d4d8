"""The time of a verdict against the number of states and against the horizon."""

import time

import pytest

from benchmarks.models import chain
from hz_engine import verify


def cases(smallest, *others):
    return [smallest, *(pytest.param(each, marks=pytest.mark.full) for each in others)]


def measure(record, problem, limit, baseline_limit, quick, **facts):
    def decide(seconds, **options):
        started = time.perf_counter()
        verdict = str(verify(problem, time_limit=seconds, **options).verdict)
        return {"verdict": verdict, "seconds": time.perf_counter() - started, "limit": seconds}

    record.repeat(lambda: decide(limit), 3, **facts)
    if quick:
        assert record.facts["verdict"] == "safe"
    else:
        alone = record.facts["alone"] = decide(baseline_limit, method="milp", backend="highs")
        assert {record.facts["verdict"], alone["verdict"]} != {"safe", "unsafe"}


@pytest.mark.parametrize("states", cases(4, 8, 12, 20, 30, 40))
def test_states(record, request, states, limit, baseline_limit):
    quick = request.config.getoption("quick")
    measure(record, chain(states, 20), limit, baseline_limit, quick, size=states)


@pytest.mark.parametrize("horizon", cases(10, 30, 100, 300, 1000))
def test_horizon(record, request, horizon, limit, baseline_limit):
    quick = request.config.getoption("quick")
    measure(record, chain(4, horizon), limit, baseline_limit, quick, size=horizon)
