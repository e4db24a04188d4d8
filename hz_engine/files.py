"""Writing a file so that a failure leaves the old one as it was, and no input is replaced."""

import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from hz_engine.errors import InputError

#: For each block of `inputs_protected` that is running, the paths opened for reading.
_readings: list[set[str]] = []


@contextmanager
def inputs_protected() -> Iterator[None]:
    """Refuse, within this block and on every thread, to write a file that was read in it.

    Python reports each file that it opens, so a reader has nothing to declare. Only one that
    hands a path to native code escapes that; ours hand over bytes.
    """
    _listen()
    _readings.append(set())
    try:
        yield
    finally:
        _readings.pop()


def check_not_input(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` if this is a protected input, by whatever link or spelling."""
    if (target := _identity(os.path.realpath(path))) is None:
        return
    for source in sorted(each for paths in _readings for each in paths.copy()):
        if _identity(source) == target:
            same = os.path.normpath(source) == os.path.normpath(path)
            raise InputError(
                f"{path}: cannot be written: this run reads it{'' if same else f' as {source}'}; "
                "choose another name for the output"
            )


@cache
def _listen() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _readings:
            path, _, flags = arguments
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_CREAT):
                for paths in _readings:
                    paths.add(os.fsdecode(path))

    sys.addaudithook(hear)


def _identity(path: str) -> tuple[int, int | str] | None:
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return None
    # Some network file systems number every file 0.
    return status.st_dev, status.st_ino or os.path.normcase(os.path.realpath(path))


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds.

    A symbolic link is written through, and a file that is replaced keeps its permissions.
    Any `OSError`, in the block too, becomes an `InputError` that names `path`.
    """
    check_not_input(path)
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".hz-{uuid.uuid4().hex}{Path(path).suffix}"
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        temporary.touch(exist_ok=False)
        yield temporary
        with suppress(FileNotFoundError):
            temporary.chmod(target.stat().st_mode & 0o777)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()
