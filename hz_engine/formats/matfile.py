"""The structure of MATLAB's files of versions 5 to 7, which hold both networks and sets.

`scipy.io.loadmat` trusts it: a damaged file can crash the interpreter, or unpack without limit.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import Final, TypeAlias

from hz_engine import limits
from hz_engine.errors import InputError

#: A type of data, and its bytes.
Element: TypeAlias = tuple[int, memoryview]

#: numpy's letters for the types of data that are numbers.
NUMBER_TYPES: Final = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True))
MATRIX: Final = 14
#: Classes of array, and a flag beside them.
SPARSE_CLASS, DENSE_CLASSES, OPAQUE_CLASS, COMPLEX_FLAG = 5, range(6, 16), 17, 0x800
DAMAGED: Final = "the file is truncated or damaged"

_COMPRESSED: Final = 15
_HEADER_BYTES: Final = 128


def byte_order(content: bytes) -> str | None:
    """Return "<" or ">", or None if the header is not that of such a file."""
    return {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES])


def variables(content: bytes, order: str) -> Iterator[memoryview]:
    """Yield the unpacked bytes of each variable."""
    unpacked = 0
    for kind, body in elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            (size,) = struct.unpack_from(order + "I", zlib.decompressobj().decompress(body, 8), 4)
            unpacked += size
            limits.check_limit(unpacked, limits.UNPACKED_BYTES, "bytes when unpacked")
            stream = zlib.decompressobj()
            inner = list(elements(memoryview(stream.decompress(body, size + 16)), order, 2))
            if not stream.eof or len(inner) != 1:
                raise InputError(DAMAGED)
            kind, body = inner[0]
        if kind != MATRIX:
            raise InputError(DAMAGED)
        yield body


def elements(data: memoryview, order: str, most: int = -1) -> Iterator[Element]:
    """Yield each tagged element, or the first `most`."""
    at = 0
    while at < len(data) and most:
        if at + 8 > len(data):
            raise InputError(DAMAGED)
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # Up to four bytes share their tag.
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, end = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(data)):
            raise InputError(DAMAGED)
        yield kind, data[start : start + size]
        at, most = end, most - 1
