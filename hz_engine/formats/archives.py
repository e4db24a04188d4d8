"""Packed files: gzip around any format, and zip archives, which .npz and .keras files are."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hz_engine import limits
from hz_engine.errors import InputError, LimitError


def without_gz(path: Path) -> Path:
    """Return the name that gives the format: net.onnx for net.onnx.gz."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def gunzip(content: bytes, limit: int) -> bytes:
    """Return the content, unpacked if it is gzip. Browsers unpack a file and keep its name."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(content)) as file:
            while block := file.read(2**20):
                unpacked.write(block)
                if unpacked.tell() > limit:
                    raise LimitError(
                        f"the file is too large when unpacked; the limit is {limit:,} bytes"
                    )
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"a damaged gzip file ({error})") from None
    return unpacked.getvalue()


def payload(content: bytes, limit: int, what: str) -> bytes:
    """Return the content without gzip, unless that cannot be the network or the matrix at all."""
    if not (content := gunzip(content, limit)):
        raise InputError("the file is empty")
    if content.startswith(b"version https://git-lfs"):
        raise InputError(f"this is a Git LFS pointer, not the {what}; run `git lfs pull`")
    return content


def cause_of(error: Exception) -> str:
    """Return another library's error as one short line."""
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]


@contextmanager
def parsing(expected: str) -> Iterator[None]:
    """Name the damage: other people's parsers raise nearly every type of exception on it."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise LimitError("the file asks for more memory than there is") from None
    except Exception as error:
        raise InputError(f"damaged, or not a {expected} ({cause_of(error)})") from error


def unzip(content: bytes) -> dict[str, bytes]:
    """Return the members by name, each checked against its checksum."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        total = sum(member.file_size for member in members)
        limits.check_limit(total, limits.UNPACKED_BYTES, "bytes when unpacked")
        unpacked = {}
        for member in members:
            if member.filename in unpacked:
                raise InputError(f"the archive holds {member.filename!r} twice")
            # The other methods cannot be stopped at the size that the member declares.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(
                    f"{member.filename!r} is compressed by a method other than deflate"
                )
            # A damaged comment length makes the directory swallow the members that follow.
            if member.comment:
                raise InputError(f"the archive's entry for {member.filename!r} is damaged")
            with archive.open(member) as stream:
                unpacked[member.filename] = stream.read(member.file_size + 1)
        return unpacked
