"""Starting the process that builds the machine code.

numba never runs in the caller's process, where it would follow the settings that the user has made
for other code.
"""

import logging
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from hz_engine import processes
from hz_engine.domains.native import machine_code, ownership
from hz_engine.domains.native.machine_code import Routines
from hz_engine.errors import InputError

logger = logging.getLogger(__name__)

#: A build that was begun longer ago than this is taken to have died.
BUILD_SECONDS = 120.0


def built(*, must_store: bool = True) -> Routines:
    """Return the routines, which are first compiled if need be, and stored if that can be done."""
    library = machine_code.path(".so")
    with suppress(OSError):
        damaged = library.exists() and machine_code.read(library) is None
        if not (damaged and must_store) and (found := machine_code.stored()) is not None:
            return found
    if processes.python() is None:
        advice = "run `hz compile` once, or unset HZ_COMPILED"
        raise InputError(f"the machine code cannot be built: {processes.NO_PYTHON}; {advice}")
    try:
        _prepare_folder()
        _output("store")
        if (found := machine_code.stored()) is None:
            raise _unstorable(f"others may write to the files in {library.parent}")
        return found
    except InputError as error:
        if must_store:
            raise
        logger.warning("%s", error)
    return Routines.of_object(bytes.fromhex(_output("print")))


def running() -> bool:
    """Say whether the file that marks a build is there, and remove one that is too old."""
    flag = machine_code.path(".building")
    with suppress(OSError):
        ownership.check_folder(flag.parent)
        if 0 <= time.time() - flag.stat().st_mtime + 1 < BUILD_SECONDS:
            return True
        flag.unlink()
    return False


def start() -> "processes.Process | None":
    """Start a build in the background, unless another process just has."""
    if processes.python() is None:
        raise RuntimeError(processes.NO_PYTHON)
    _prepare_folder()
    try:
        (flag := machine_code.path(".building")).touch(0o644, exist_ok=False)
    except FileExistsError:
        return None
    logger.info("machine code for the search is being built in the background, this once")
    try:
        process = _process("store", str(flag), stdout=subprocess.DEVNULL)
    except BaseException:
        flag.unlink(missing_ok=True)
        raise
    processes.let_outlast(process)
    return process


def _prepare_folder() -> None:
    try:
        ownership.check_folder(machine_code.path().parent, make=True)
    except OSError as error:
        raise _unstorable(error) from None


def _unstorable(cause: object) -> InputError:
    advice = "set HZ_CACHE to a folder that only you can write to"
    return InputError(f"the machine code cannot be stored: {cause}; {advice}")


def _process(*arguments: str, **options: Any) -> processes.Process:
    # numba reads settings from a file in the working folder, and this one has none.
    return processes.start(
        *("-m", str(__package__), *arguments),
        variables={"HZ_CACHE": str(machine_code.path().parent)},
        cwd=Path(__file__).parent,
        start_new_session=True,
        **options,
    )


def _output(task: str) -> str:
    """Wait for a build, and return the last line that it prints."""
    with _process(task, stderr=subprocess.STDOUT) as process:
        assert process.stdout is not None
        text = process.stdout.read().decode(errors="replace").strip()
        status, last = process.wait(), text.rpartition("\n")[2].strip()
    if status == 2:
        raise _unstorable(last)
    if status:
        raise RuntimeError(f"the machine code could not be built, with status {status}:\n{text}")
    return last
