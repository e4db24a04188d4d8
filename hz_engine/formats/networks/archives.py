"""Zip archives, which .npz and .keras files are."""

import io
import zipfile

from hz_engine import limits
from hz_engine.errors import InputError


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
