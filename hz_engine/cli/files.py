"""The files that a command reads, and checks on those that it will write after long work."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING

from hz_engine.cli import console
from hz_engine.errors import InputError, located
from hz_engine.files import check_not_input

if TYPE_CHECKING:
    from hz_engine.model.network import Network
    from hz_engine.model.problem import Problem


def read_problem(path: str, purpose: str, *needed: str | tuple[str, ...]) -> "Problem":
    """Read a problem that has each needed set; of a tuple of names, any one will do."""
    from hz_engine.formats.problem import load_problem
    from hz_engine.model.network import Network

    problem = load_problem(path)
    for need in needed:
        names = (need,) if isinstance(need, str) else need
        any_property = "safe" in names
        if any_property and problem.requirements:
            continue
        if all(getattr(problem, name) is None for name in names):
            wanted = " or ".join(f"`{name}`" for name in names)
            unused = "; it does not use [[require]]" * (
                names == ("unsafe",) and bool(problem.requirements)
            )
            raise InputError(f"{path}: {purpose} needs {wanted} in [sets]{unused}")
    for note in problem.notes:
        console.tell("note", f"{path}: {note}")
    system = problem.system
    for network in system._networks:
        tell_notes(f"the network of {path}", network)
    if system.controller is not None and isinstance(system.plant, Network):
        tell_notes(f"the plant's network of {path}", system.plant)
    for name, network in system.networks.items():
        tell_notes(f"the network `{name}` of {path}", network)
    return problem


def last_step(path: str, problem: "Problem", steps: int | None) -> int:
    """Return `--steps`, or else the horizon, which must be finite."""
    if steps is None and problem.horizon == math.inf:
        raise InputError(f"{path}: the horizon is inf; give a number of steps with --steps")
    return int(problem.horizon) if steps is None else steps


def with_steps(path: str, problem: "Problem", steps: int | None) -> "Problem":
    """Return the problem with the horizon of `--steps`, if that was given. It must be finite."""
    from hz_engine.model.problem import step_count
    from hz_engine.model.variants import until

    if steps is None:
        last_step(path, problem, None)
        return problem
    if steps < problem.steps[0]:
        raise InputError(f"--steps is {steps}, and {path} checks from step {problem.steps[0]} on")
    steps = step_count(steps, "--steps")
    with located(path):
        return until(problem, steps)


def tell_unchecked(path: str, problem: "Problem", why: str) -> None:
    """Say that a command gives no verdict on the requirements, if there are any."""
    if problem.requirements:
        console.tell("note", f"{path}: {why}; `hz verify` checks [[require]]")


def tell_notes(name: str, network: "Network") -> None:
    for note in network.notes:
        console.tell("note", f"{name}: {note}")


def check_file(path: str) -> None:
    """Refuse a path where no file can be written, or that the run has read."""
    check_not_input(path)
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not target.is_file():  # noqa: PTH110 (never raises)
        raise InputError(f"{path}: cannot be written: it is not a regular file")
    _check_writable(target.parent, path)


def check_folder(path: str | Path, *patterns: str) -> None:
    """Refuse a path where no folder can be made, or written to, or that holds an input.

    The patterns match the names of the files that will be written there.
    """
    check_not_input(path)
    target = Path(os.path.realpath(path))
    _check_writable(next(p for p in (target, *target.parents) if os.path.lexists(p)), path)
    for pattern in patterns:
        for file in target.glob(pattern):
            check_not_input(Path(path, file.name))


def make_folder(path: str | Path) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make this folder: {error.strerror}") from None
    return Path(path)


def _check_writable(folder: Path, path: str | Path) -> None:
    import tempfile

    try:
        tempfile.TemporaryFile(dir=folder).close()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: cannot be written: there is no folder {folder}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
