"""Set up a virtual environment in the checkout, then run a task in it. It needs only Python.

python scripts/run.py demo         verify a bundled example, and draw it
python scripts/run.py test         run the tests; further arguments go to pytest
python scripts/run.py lint         run ruff and mypy
python scripts/run.py docs         build the manual into site/; a warning or a broken link fails
python scripts/run.py wheel        try a built wheel and a git URL outside the checkout
python scripts/run.py reference    run the checks of a reference folder, given as an argument
python scripts/run.py benchmark    run the benchmarks; further arguments go to pytest
"""

import hashlib
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HOME = ROOT / ".venv"
# The search multiplies many small matrices, on which BLAS threads only get in each other's way.
ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", **os.environ}
#: Slow tests of Taylor models and flows, which run in numpy either way.
WITHOUT_MACHINE_CODE = "jumps", "hard_flows", "short_events", "undefined_terms", "replay", "direct"


def call(*command: object, cwd: Path = ROOT, **variables: str) -> None:
    status = subprocess.call([str(word) for word in command], cwd=cwd, env=ENVIRONMENT | variables)
    if status:
        sys.exit(status)


def program(home: Path, name: str) -> Path:
    return home / "Scripts" / f"{name}.exe" if os.name == "nt" else home / "bin" / name


def python_with(extras: str) -> Path:
    """Install the project with these extras, unless that was done for this pyproject.toml."""
    python = program(HOME, "python")
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extras.encode()).hexdigest()
    stamp = HOME / f"installed-{digest[:16]}"
    if not stamp.exists():
        print(f"Installing into {HOME.name}; this takes a minute or two.", flush=True)
        if not python.exists():
            venv.create(HOME, with_pip=True)
        call(python, "-m", "pip", "install", "--quiet", "-e", f".[{extras}]" if extras else ".")
        # pip leaves this out for an editable install, and each start would then compile it all.
        call(python, "-m", "compileall", "-q", "hz_engine", "backends")
        stamp.touch()
    return python


def demo(hz: Path, folder: Path, cwd: Path = ROOT) -> None:
    picture = folder / "double-integrator.png"
    call(hz, "example", "double-integrator", folder, cwd=cwd)
    call(hz, "verify", folder / "double-integrator.toml", "--plot", picture, cwd=cwd)
    if not (cwd / picture).stat().st_size:
        sys.exit(f"{picture} is empty")


def test(*arguments: str) -> None:
    pytest = [python_with("dev"), "-m", "pytest", "-q"]
    if arguments:
        call(*pytest, "-p", "no:benchmark", *arguments)
        return
    call(*pytest, "benchmarks", "--quick", "--benchmark-disable")
    pytest += ["-p", "no:benchmark", "-n", "auto", "--maxprocesses", "4"]
    call(*pytest)
    # Users' searches run in machine code. The tests of its loading choose their own mode.
    again = [f"tests/{each}" for each in ("domains", "reach", "search", "model", "analyses")]
    again += [f"--ignore-glob=*/test_{each}.py" for each in ("loading", *WITHOUT_MACHINE_CODE)]
    call(*pytest, *again, HZ_COMPILED="always")


def wheel() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        venv.create(home := folder / "venv", with_pip=True)
        pip = [program(home, "python"), "-m", "pip", "--quiet"]
        call(*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
        call(*pip, "install", *folder.glob("*.whl"))
        demo(program(home, "hz"), Path("from-wheel"), folder)
        files = folder / "from-wheel" / "double-integrator.toml", folder / "proof.hzc"
        call(program(home, "hz"), "verify", files[0], "--certificate", files[1])
        call(program(home, "hz-check"), *files)
        call(*pip, "install", "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
        demo(program(home, "hz"), Path("from-git"), folder)


def reference(folder: Path) -> None:
    """Check the promises of earlier releases, and loops with a planted violation."""
    python = python_with("dev")
    ENVIRONMENT["PATH"] = os.pathsep.join([str(python.parent), ENVIRONMENT.get("PATH", "")])
    call(python, folder / "released" / "check")
    # Seeds 19 and 2177 turn on rounding, and on 264 one solve of either solver loses the point.
    for first, count in ((0, 40), (264, 1), (2177, 1)):
        call(python, folder / "planted", first, count, "--time-limit", 0.3)


def main(task: str = "", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("hz-engine needs Python 3.11 or later")
    if task == "demo":
        python_with("")
        demo(program(HOME, "hz"), Path("demo"))
    elif task == "test":
        test(*arguments)
    elif task == "lint":
        for tool in (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"]):
            call(python_with("dev"), "-m", *tool)
    elif task == "docs":
        call(python_with("dev"), "-m", "zensical", "build", "--clean", "--strict")
    elif task == "wheel":
        wheel()
    elif task == "reference" and len(arguments) == 1:
        reference(Path(arguments[0]).resolve())
    elif task == "benchmark":
        python, results = python_with("benchmark,cbc,peers"), "benchmark-results.json"
        options = ["-q", "--benchmark-quiet", f"--results={results}", *arguments]
        call(python, "-m", "pytest", "benchmarks", *options)
        print(f"To draw docs/ from it: {python.relative_to(ROOT)} -m benchmarks.report {results}")
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
