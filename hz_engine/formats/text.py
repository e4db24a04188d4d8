"""Reading users' files: the one place that opens them and decodes their text."""

import codecs
import os
import stat
from pathlib import Path
from typing import BinaryIO

from hz_engine import limits
from hz_engine.errors import InputError, LimitError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """Return a file's content. Raises `InputError`, or `LimitError` past `limit` bytes."""
    try:
        status = Path(path).stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: is a folder; expected a file")
        content = b""
        if status.st_size <= limit:
            with Path(path).open("rb") as file:
                content = file.read(status.st_size + 1) if status.st_size else _drained(file, limit)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {reason}") from None
    if max(status.st_size, len(content)) > limit:
        raise LimitError(f"{path}: the file is too large; the limit is {limit:,} bytes")
    return content


def _drained(file: BinaryIO, limit: int) -> bytes:
    """Read a pipe, which has no size to go by, without setting aside memory for the limit."""
    content = bytearray()
    while len(content) <= limit and (chunk := file.read(2**20)):
        content += chunk
    return bytes(content)


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, with no byte-order mark and with `\\n` for every line end.

    UTF-8 and UTF-16 are told apart with or without a mark. A legacy code page cannot be told
    from another, so it raises `InputError`, as does a missing file or a folder.
    """
    content = read_bytes(path, limits.TEXT_BYTES)
    try:
        return decode(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def decode(content: bytes, errors: str = "strict") -> str:
    """Return the text in a file's bytes. `errors` is that of `bytes.decode`."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"line {line} is not {encoding.upper()} text (byte 0x{content[error.start]:02x}); "
            "save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError("holds binary data; expected text")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # UTF-8 text has no zero byte, and UTF-16 has one in the high half of each ASCII character.
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
