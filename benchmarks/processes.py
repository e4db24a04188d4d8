"""Running a program as a user would, in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
#: Seconds past its time limit at which a program is ended.
GRACE = 20

# A child's peak memory starts at its parent's, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, threading, time
started = time.perf_counter()
child = subprocess.Popen(sys.argv[2:])
timer = threading.Timer(float(sys.argv[1]), child.terminate)
timer.start()
child.wait()
timer.cancel()
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run(
    module: str | Path, *arguments: object, limit: float, checkout: Path = ROOT
) -> tuple[str, dict[str, Any]]:
    """Return the output of a module or script on a checkout, its wall time and peak memory."""
    program = [sys.executable, *["-m"] * isinstance(module, str), *map(str, (module, *arguments))]
    paths = [str(checkout), str(checkout / "backends"), os.environ.get("PYTHONPATH", "")]
    printed = subprocess.check_output(
        [sys.executable, "-Sc", _LAUNCHER, str(limit + GRACE), *program],
        text=True,
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))},
    )
    output, _, last = printed.rstrip().rpartition("\n")
    seconds, peak = map(float, last.split())
    if not output:
        error = TimeoutError if seconds >= limit + GRACE else RuntimeError
        raise error(f"{' '.join(program)} gave no answer in {seconds:.1f} s")
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return output, {"process_seconds": seconds, "megabytes": megabytes, "limit": limit}


def verify(path: Path, *options: object, limit: float, checkout: Path = ROOT) -> dict[str, Any]:
    """Run `hz verify`, and check its verdict against the folder's expected.json, if any."""
    arguments = ["verify", path, "--json", "--time-limit", limit, *options]
    output, facts = run("hz_engine", *arguments, limit=limit, checkout=checkout)
    return judged(path, json.loads(output)) | facts


def expected(path: Path) -> dict[str, Any]:
    reference = path.parent / "expected.json"
    return json.loads(reference.read_text()).get(path.stem, {}) if reference.exists() else {}


def judged(path: Path, answer: dict[str, Any]) -> dict[str, Any]:
    right = expected(path).get("verdict")
    wrong = right is not None and answer["verdict"] not in (right, "unknown")
    kept = {name: answer[name] for name in ("verdict", "seconds")}
    return {"problem": path.stem, "wrong": wrong, **kept}
