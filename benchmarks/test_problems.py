"""Whole problems, each run in a fresh process."""

import importlib.util
import json

import pytest

from benchmarks import processes
from benchmarks.models import EXAMPLES
from benchmarks.processes import TIME_LIMIT

#: Seconds for the comparison of workers, which needs both runs to finish.
LONG_TIME_LIMIT = 600


def test_auto(record, problem_file):
    record.repeat(lambda: processes.verify(problem_file), 5, problem=problem_file.stem)
    assert not record.facts["wrong"]
    if EXAMPLES in problem_file.parents:
        safe = problem_file.stem == "double-integrator"
        assert record.facts["verdict"] == "safe" if safe else record.facts["verdict"] != "unknown"


@pytest.mark.full
def test_paper(record, problem_file):
    options = ["--method", "paper", "--backend", "highs"]
    record.repeat(lambda: processes.verify(problem_file, *options), 1, problem=problem_file.stem)
    assert not record.facts["wrong"]


@pytest.mark.full
def test_marabou(record, problem_file):
    if importlib.util.find_spec("maraboupy") is None:
        pytest.skip("maraboupy is not installed")

    def work():
        output, _ = processes.run("benchmarks.peers.marabou", problem_file.resolve(), TIME_LIMIT)
        return processes.judged(problem_file, json.loads(output))

    record.repeat(work, 1, problem=problem_file.stem)
    assert record.facts["seconds"] > 0 or record.facts["verdict"] == "unsafe"


@pytest.mark.full
@pytest.mark.parametrize("name", ["quadrotor-avoid", "quadrotor-avoid-128"])
def test_workers(record, suite_file, name):
    def work():
        # In turns, so that a drift in the machine's speed falls on both alike.
        one, two = (
            processes.verify(suite_file(name), "--workers", count, time_limit=LONG_TIME_LIMIT)
            for count in (1, 2)
        )
        assert one["verdict"] == two["verdict"] == "safe"
        return one | {"shared": two["seconds"]}

    record.repeat(work, 9, problem=name)


@pytest.mark.full
def test_pieces(record, suite_file):
    path = suite_file("pendulum").resolve()

    def work():
        output, facts = processes.run("hz_engine", "reach", path, "--pieces", "--json")
        steps = json.loads(output)["steps"]
        return {"pieces": [step["pieces"] for step in steps], **facts}

    record.repeat(work, 5)
    assert record.facts["pieces"][:5] == [3, 7, 15, 25, 31]


@pytest.mark.full
def test_help(record):
    def work():
        output, facts = processes.run("hz_engine", "--help")
        assert "verify" in output
        return facts

    record.repeat(work, 9)


@pytest.fixture
def suite_file(request):
    def find(name):
        folder = request.config.getoption("problems")
        if folder is None or not (folder / f"{name}.toml").exists():
            pytest.skip(f"--problems has no {name}.toml")
        return folder / f"{name}.toml"

    return find
