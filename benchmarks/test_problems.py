"""Whole problems, each run in a fresh process."""

import importlib.util
import json

import pytest

from benchmarks import processes
from benchmarks.models import EXAMPLES
from benchmarks.processes import TIME_LIMIT

#: Seconds for a problem that no known verdict is recorded for.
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
    assert record.facts["verdict"] in ("safe", "unsafe", "unknown")


@pytest.mark.full
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("name", ["quadrotor-avoid", "quadrotor-avoid-128"])
def test_workers(record, suite_file, name, workers):
    path, options = suite_file(name), ["--workers", workers]
    record.repeat(
        lambda: processes.verify(path, *options, time_limit=LONG_TIME_LIMIT),
        5,
        problem=name,
        workers=workers,
    )
    assert record.facts["verdict"] == "safe"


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
    record.repeat(lambda: {"text": processes.run("hz_engine", "--help")[0]}, 9)
    assert "verify" in record.facts.pop("text")


@pytest.fixture
def suite_file(request):
    def find(name):
        folder = request.config.getoption("problems")
        if folder is None or not (folder / f"{name}.toml").exists():
            pytest.skip(f"--problems has no {name}.toml")
        return folder / f"{name}.toml"

    return find
