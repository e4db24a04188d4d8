"""Running a program as a user would, in a process of its own."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

#: Seconds that each tool gets for each problem.
TIME_LIMIT = 30


# A child's peak memory starts at its parent's, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.call(sys.argv[1:])
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run(module: str, *arguments: object) -> tuple[str, dict[str, Any]]:
    """Return the program's output, and its wall time and peak memory."""
    command = [sys.executable, "-Sc", _LAUNCHER, sys.executable, "-m", module, *map(str, arguments)]
    printed = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[1])
    output, _, last = printed.rstrip().rpartition("\n")
    seconds, peak = map(float, last.split())
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return output, {"process_seconds": seconds, "megabytes": megabytes}


def verify(path: Path, *options: object, time_limit: float = TIME_LIMIT) -> dict[str, Any]:
    """Run `hz verify`, and check its verdict against the folder's expected.json, if any."""
    arguments = ["verify", path.resolve(), "--json", "--time-limit", time_limit, *options]
    output, facts = run("hz_engine", *arguments)
    return judged(path, json.loads(output)) | facts


def judged(path: Path, answer: dict[str, Any]) -> dict[str, Any]:
    reference, expected = path.parent / "expected.json", None
    if reference.exists():
        expected = json.loads(reference.read_text())[path.stem]["verdict"]
    wrong = expected is not None and answer["verdict"] not in (expected, "unknown")
    kept = ("verdict", "seconds", "safe_through")
    return {"wrong": wrong, **{name: answer.get(name) for name in kept}}
