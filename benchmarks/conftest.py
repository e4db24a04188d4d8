"""Options, and the one way in which a measurement is recorded."""

import compileall
import json
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import pytest

from benchmarks import processes

#: A measurement is repeated only while its rounds so far have taken less than this.
REPEAT_SECONDS = 2.0
FOLDERS = {
    "problems": "problems with an expected.json",
    "scale": "problems with noise, many states or long horizons",
    "nonlinear": "nonlinear problems, whose expected.json may have published times",
    "forever": "problems with no last step",
    "loops": "problems with jumps, delays, memory or several requirements",
    "ranges": "problems over whole operating ranges, whose expected.json may have published times",
    "episodes": "whole episodes of Gymnasium's tasks",
    "regions": "problems whose starts are to be divided",
    "vnnlib": "ACAS Xu instances, listed in an expected.csv",
    "vnncomp": "further VNN-LIB instances, listed in the same way",
    "older": "another checkout, to be compared with this one",
}
STARTED = time.monotonic()


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.addoption
    add("--quick", action="store_true", help="small sizes, one round, no peers")
    for name, contents in FOLDERS.items():
        add(f"--{name}", type=_existing, metavar="FOLDER", help=contents)
    add("--parallel", type=_existing, action="append", help="a problem for one and two workers")
    add("--limit", type=float, default=30.0, help="seconds for each problem")
    add("--baseline-limit", type=float, default=2.0, help="the same for a peer or a backend alone")
    add("--stop-after", type=float, help="skip what has not begun after so many seconds")
    add("--results", type=Path, help="a JSON file that each measurement is merged into")


def _existing(name: str) -> Path:
    if not Path(name).exists():
        raise pytest.UsageError(f"{name} does not exist")
    return Path(name).resolve()


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("full")])
        items[:] = [item for item in items if not item.get_closest_marker("full")]


def pytest_runtest_setup(item: pytest.Item) -> None:
    seconds = item.config.getoption("stop_after")
    if seconds is not None and time.monotonic() - STARTED > seconds:
        pytest.skip("--stop-after has passed")


@pytest.fixture(scope="session", autouse=True)
def machine_code(request: pytest.FixtureRequest) -> None:
    """Build it and Python's bytecode first, as an installed package has them."""
    if request.config.getoption("quick"):
        os.environ.setdefault("HZ_COMPILED", "never")
        return
    for checkout in filter(None, [processes.ROOT, request.config.getoption("older")]):
        compileall.compile_dir(checkout / "hz_engine", quiet=1)
    compileall.compile_dir(processes.ROOT / "hz_check", quiet=1)
    processes.run("hz_engine", "compile", limit=300)


@pytest.fixture
def limit(request: pytest.FixtureRequest) -> float:
    return request.config.getoption("limit")


@pytest.fixture
def baseline_limit(request: pytest.FixtureRequest) -> float:
    return request.config.getoption("baseline_limit")


class Recorder:
    """Runs work under pytest-benchmark, and keeps facts about it for the report."""

    def __init__(self, benchmark: Any, quick: bool, older: Path | None) -> None:
        self._benchmark, self._quick, self._older = benchmark, quick, older
        self.facts: dict[str, Any] = benchmark.extra_info

    def repeat(self, work: Callable[[], dict[str, Any]], rounds: int, /, **facts: Any) -> None:
        """Record what `work` returns: the median of each float, and the last of anything else.

        Work that times itself returns `seconds`. Slow work runs fewer rounds.
        """
        results: list[dict[str, Any]] = []

        def timed() -> None:
            started = time.perf_counter()
            found = work()
            results.append({"seconds": time.perf_counter() - started, **found})

        end = time.perf_counter() + REPEAT_SECONDS
        self._benchmark.pedantic(timed, rounds=1)
        while not self._quick and len(results) < rounds and time.perf_counter() < end:
            timed()
        for name, last in results[-1].items():
            middle = all(isinstance(each.get(name), float) for each in results)
            self.facts[name] = statistics.median(r[name] for r in results) if middle else last
        if any(each.get("wrong") for each in results):
            self.facts["wrong"] = True
        self.facts.update(facts)

    def compared(
        self, work: Callable[[Path], dict[str, Any]], rounds: int, /, **facts: Any
    ) -> None:
        """Like `repeat`, for work on a checkout. An older one has a turn after each of ours."""
        theirs = []

        def both() -> dict[str, Any]:
            ours = work(processes.ROOT)
            # It may not read the problem, or not stop in time.
            with suppress(TimeoutError, RuntimeError):
                theirs.extend(map(work, filter(None, [self._older])))
            return ours

        self.repeat(both, rounds, **facts)
        if self._older is not None:
            theirs.sort(key=lambda each: each["seconds"])
            refused = {"verdict": "unknown", "limit": self.facts["limit"]}
            self.facts["older"] = theirs[(len(theirs) - 1) // 2] if theirs else refused


@pytest.fixture
def record(benchmark: Any, request: pytest.FixtureRequest) -> Iterator[Recorder]:
    yield (recorder := Recorder(benchmark, *map(request.config.getoption, ("quick", "older"))))
    if recorder.facts and (path := request.config.getoption("results")) is not None:
        kept = json.loads(path.read_text(encoding="utf-8"))["facts"] if path.exists() else {}
        kept[request.node.name] = recorder.facts
        # A run that is stopped here must not lose the earlier ones.
        (draft := path.with_suffix(".part")).write_text(
            json.dumps({"machine": _machine(), "facts": kept}, indent=1), encoding="utf-8"
        )
        draft.replace(path)


@cache
def _machine() -> str:
    from pytest_benchmark.plugin import get_cpu_info

    wanted = {"numpy", "scipy", "highspy", "pyscipopt", "mip", "maraboupy", "zonoopt"}
    found = {each.name.lower(): each.version for each in metadata.distributions()}
    versions = ", ".join(f"{name} {found[name]}" for name in sorted(wanted & found.keys()))
    cpu = get_cpu_info()
    return (
        f"{cpu.get('count')} logical processors of {cpu.get('brand_raw')}; "
        f"Python {platform.python_version()}, {versions}."
    )
