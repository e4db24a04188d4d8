"""Writing a file so that a failure leaves the old one as it was."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hz_engine.errors import InputError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds.

    A symbolic link is written through, and a file that is replaced keeps its permissions.
    Any `OSError`, in the block too, becomes an `InputError` that names `path`.
    """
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
