"""Starting Python processes of our own. Each ends when its pipe from this one closes."""

import atexit
import os
import re
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Final, TypeAlias

NO_PYTHON: Final = "this program is frozen or embeds Python, and sys.executable is no interpreter"
#: The search multiplies many small matrices, and threads only slow that down.
THREAD_COUNTS: Final = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
#: What a process reads, before the end of its input, if it may finish without this one.
GO_ON: Final = b"+"
_INTERPRETER: Final = re.compile(r"(platform-)?(python|pypy)[\d.]*[a-z_]{0,2}(\.exe)?", re.I)
#: Settings that are meant for the user's own code, and would stop or alter ours.
_NOT_INHERITED: Final = ("NUMBA_", "PYTHONINSPECT", "PYTHONOPTIMIZE", "PYTHONWARNINGS")

Process: TypeAlias = "subprocess.Popen[bytes]"

_outlasting: list[Process] = []


def python() -> str | None:
    """Return the interpreter, unless `sys.executable` is empty or names the host's program."""
    if getattr(sys, "frozen", False) or not (file := sys.executable):
        return None
    named = any(_INTERPRETER.fullmatch(Path(each).name) for each in (file, os.path.realpath(file)))
    return file if named and os.access(file, os.X_OK) else None


def start(*arguments: str, variables: Mapping[str, str] | None = None, **options: Any) -> Process:
    """Run Python with these arguments, one BLAS thread, and the modules that this process finds."""
    if (interpreter := python()) is None:
        raise OSError(NO_PYTHON)
    folders = (str(Path(each).absolute()) for each in sys.path if isinstance(each, str))
    environment = {
        **{k: v for k, v in os.environ.items() if not k.startswith(_NOT_INHERITED)},
        **dict.fromkeys(THREAD_COUNTS, "1"),
        "PYTHONPATH": os.pathsep.join(folders),
        **(variables or {}),
    }
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, **options}
    command = [interpreter, "-P", *arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, **options)


def end(process: Process) -> None:
    process.kill()
    with suppress(OSError), process:
        pass


def let_outlast(process: Process) -> None:
    """Let it finish if this process ends of its own accord, and not by a signal."""
    _outlasting.append(process)


def dismiss(word: bytes = b"") -> None:
    """Close the pipes of the processes that might outlast this one. Without `GO_ON`, they end."""
    while _outlasting:
        process = _outlasting.pop()
        assert process.stdin is not None
        with suppress(OSError), process.stdin as pipe:
            if word and process.poll() is None:
                pipe.write(word)
        process.returncode = 0  # That it still runs is nothing for Python to warn of.


@atexit.register
def _at_exit() -> None:
    dismiss(b"" if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) else GO_ON)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=dismiss)  # Its copy would hold the pipe open.
