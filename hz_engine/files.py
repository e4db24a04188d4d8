"""Writing a file so that it is whole or the old one stays, and no input is replaced."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from hz_engine.errors import InputError

#: For each block of `inputs_protected` that is running, the paths opened for reading.
_readings: list[set[str]] = []
#: For each block of `provisional` that is running, by the list's identity, its files.
_provisional: dict[int, list[Path]] = {}
#: Held while a file gets a name, so that none appears after `abandon`.
_naming = threading.RLock()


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
def provisional() -> Iterator[list[Path]]:
    """Yield a list of files that are removed, the last first, if the block does not succeed.

    A file is to be listed before it is made.
    """
    paths: list[Path] = []
    try:
        _provisional[id(paths)] = paths
        yield paths
    except BaseException:
        _remove(paths)
        raise
    finally:
        with _naming:
            _provisional.pop(id(paths), None)


def abandon() -> None:
    """Remove what other threads have not finished, and stop them there. The process must end."""
    _naming.acquire(timeout=2)
    for paths in list(_provisional.values()):
        _remove(paths)


def _remove(paths: list[Path]) -> None:
    for path in paths[::-1]:
        with suppress(OSError):
            path.unlink()


def rename(source: Path, target: Path) -> None:
    with _naming:
        source.replace(target)


def create(path: Path) -> BinaryIO:
    """Open a file that must not exist yet."""
    with _naming:
        return path.open("xb")


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield an open file, which replaces `path` if the block succeeds.

    Where the system allows, it has no name until then, so that even a process that is killed
    leaves nothing. A symbolic link is written through, and a file that is replaced keeps its
    permissions. Any `OSError`, in the block too, becomes an `InputError` that names `path`.
    """
    check_not_input(path)
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".hz-{os.urandom(16).hex()}.part"
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        with provisional() as unfinished:
            unfinished.append(temporary)
            nameless = _nameless(target.parent)
            with nameless or create(temporary) as file:
                yield file
                file.flush()
                # Some file systems report a full disk only now.
                os.fsync(file.fileno())
                if nameless is not None:
                    _name(nameless, temporary)
            with suppress(FileNotFoundError):
                temporary.chmod(target.stat().st_mode & 0o777)
            rename(temporary, target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def _nameless(folder: Path) -> BinaryIO | None:
    if hasattr(os, "O_TMPFILE"):
        with suppress(OSError):
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "r+b")
    return None


def _name(file: BinaryIO, path: Path) -> None:
    try:
        with _naming:
            # Only with a folder's descriptor, which goes unused, does Python follow the link.
            os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())
    except OSError:
        import shutil

        file.seek(0)
        with create(path) as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            os.fsync(copy.fileno())


def _after_fork() -> None:
    global _naming
    _naming = threading.RLock()  # The thread that held it is not in the child.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
