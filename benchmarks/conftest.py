"""Options, and the one way in which a measurement is recorded."""

import statistics
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import pytest

from benchmarks.models import EXAMPLES


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--quick", action="store_true", help="small sizes, one round, no peers")
    parser.addoption("--problems", type=Path, help="a folder of problems with an expected.json")
    parser.addoption("--vnnlib", type=Path, help="a folder of instances with an expected.csv")


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("full")])
        items[:] = [item for item in items if not item.get_closest_marker("full")]


def pytest_benchmark_update_machine_info(machine_info: dict[str, Any]) -> None:
    wanted = {"numpy", "scipy", "highspy", "pyscipopt", "mip", "maraboupy", "zonoopt"}
    found = {each.name.lower(): each.version for each in metadata.distributions()}
    machine_info["versions"] = {name: found[name] for name in sorted(wanted & found.keys())}


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "problem_file" in metafunc.fixturenames:
        folder = metafunc.config.getoption("problems")
        paths = sorted(EXAMPLES.glob("*/*.toml") if folder is None else folder.glob("*.toml"))
        metafunc.parametrize("problem_file", paths, ids=[path.stem for path in paths])


class Recorder:
    """Runs work under pytest-benchmark, and keeps facts about it for the report."""

    def __init__(self, benchmark: Any, quick: bool) -> None:
        self._benchmark, self._quick = benchmark, quick
        self.facts: dict[str, Any] = benchmark.extra_info

    def repeat(self, work: Callable[[], dict[str, Any]], rounds: int, /, **facts: Any) -> None:
        """Record what `work` returns: the median of each float, and the last of anything else.

        Work that times itself returns `seconds`. Work that is slow or undecided runs once.
        """
        results: list[dict[str, Any]] = []

        def timed() -> None:
            started = time.perf_counter()
            found = work()
            results.append({"seconds": time.perf_counter() - started, **found})

        self._benchmark.pedantic(timed, rounds=1)
        if not self._quick and results[0]["seconds"] < 20:
            for _ in range(rounds - 1):
                timed()
        for name, last in results[-1].items():
            middle = isinstance(last, float)
            self.facts[name] = statistics.median(r[name] for r in results) if middle else last
        self.facts.update(facts)


@pytest.fixture
def record(benchmark: Any, request: pytest.FixtureRequest) -> Recorder:
    return Recorder(benchmark, request.config.getoption("quick"))
